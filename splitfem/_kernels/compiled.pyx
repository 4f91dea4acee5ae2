# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True
# cython: initializedcheck=False, auto_pickle=False, warn.multiple_declarators=False
"""One extension holds all kernels, so that they can inline each other and load in one go."""

import numpy as np

from libc.math cimport INFINITY, NAN, exp, expm1, fabs, isfinite, sqrt
from libc.stdlib cimport free, qsort, realloc
from libc.string cimport memcpy, memset

from splitfem._kernels.reference import reference_cell

cdef enum:
    MOST_AXES = 4
    # The nodes that a row of degree 16 couples.
    WIDEST_ROW = 33

include "dense.pxi"
include "line.pxi"
include "cuts.pxi"
include "nodal.pxi"
include "fronts.pxi"
include "krylov.pxi"
include "bands.pxi"
include "contact.pxi"
include "straight.pxi"
include "alternating.pxi"
include "divided.pxi"
include "paths.pxi"
include "adjoint.pxi"
