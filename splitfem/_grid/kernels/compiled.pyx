# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True
# cython: initializedcheck=False, auto_pickle=False, warn.multiple_declarators=False
"""The kernels of the spectral elements. In one extension, they can inline each other."""

import numpy as np

from libc.math cimport INFINITY, NAN, exp, expm1, fabs, isfinite, sqrt
from libc.stdlib cimport free, qsort, realloc
from libc.string cimport memcpy, memset

from splitfem._core.quadrature import reference_cell

cdef enum:
    MOST_AXES = 4
    # The nodes that a row of degree 16 couples.
    WIDEST_ROW = 33

include "exponential/dense.pxi"
include "elements/line.pxi"
include "elements/cuts.pxi"
include "elements/generator.pxi"
include "exponential/dissection.pxi"
include "exponential/krylov.pxi"
include "exponential/modes.pxi"
include "adi/bands.pxi"
include "adi/complementarity.pxi"
include "adi/p1.pxi"
include "adi/craig_sneyd.pxi"
include "adi/partitioned.pxi"
include "planning.pxi"
include "elements/adjoint.pxi"
