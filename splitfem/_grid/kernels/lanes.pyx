# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True
# cython: initializedcheck=False, auto_pickle=False, warn.multiple_declarators=False
"""The kernels of a batch: one-factor problems, side by side in the lanes of vector registers."""

import numpy as np

from libc.math cimport INFINITY, NAN, asinh, ceil, exp, fabs, floor, log, sqrt
from libc.stdlib cimport calloc, free
from libc.string cimport memset

include "batch/records.pxi"
include "batch/mesh.pxi"
include "batch/step.pxi"
include "batch/dates.pxi"
include "batch/solve.pxi"
