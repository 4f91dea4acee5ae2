# Brennan and Schwartz's sweep of `complementarity.pxi`, on all grid lines of a P1 first axis at
# once.
#
# A sweep along one grid line waits for its own recurrence. The first axis is the slowest in memory,
# so the nodes with one place on it form a contiguous plane, and a sweep from plane to plane fills
# the vector registers. The grid lines on which it fails are then solved one by one.

cdef struct Sweeps:
    Py_ssize_t places, plane  # the nodes along the first axis, and the grid lines
    int way
    double implicit  # the matrix is 1 − implicit · A
    double *below, *middle, *above  # the diagonals of A, by node
    double *inverse, *x, *multiplier
    double* misfits  # the largest on each grid line


cdef void sweeps_generator(Sweeps* s, Line line, const double* c, int dimension) noexcept nogil:
    cdef Py_ssize_t size = s.places * s.plane, i, n
    cdef const double *drift = c + drift_row(0) * size
    cdef const double *diffusion = c + diffusion_row(dimension, 0) * size
    cdef double *diagonal, first, second
    cdef int side
    for side in range(-1, 2):
        diagonal = s.middle if side == 0 else s.below if side < 0 else s.above
        for i in range(s.places):
            first = second = 0
            if 0 <= i + side < s.places:
                first, second = line.first[3 * i + side], line.second[3 * i + side]
            for n in range(i * s.plane, (i + 1) * s.plane):
                diagonal[n] = first * drift[n] + second * diffusion[n]
    for n in range(size):
        s.middle[n] -= c[n]


cdef void sweeps_pivots(Sweeps* s) noexcept nogil:
    """Eliminate toward the end at which the active set lies."""
    cdef Py_ssize_t plane = s.plane, step = plane if s.way == FROM_BELOW else -plane, l
    cdef Py_ssize_t n = (s.places - 1) * plane if s.way == FROM_BELOW else 0
    cdef double *toward = s.below if s.way == FROM_BELOW else s.above
    cdef double *away = s.above if s.way == FROM_BELOW else s.below
    for l in range(n, n + plane):
        s.inverse[l] = 1 / (1 - s.implicit * s.middle[l])
    for _ in range(s.places - 1):
        n -= step
        plane_pivots(
            plane, s.implicit, s.middle + n, away + n, toward + n + step, s.inverse + n + step,
            s.inverse + n,
        )


cdef void sweeps_solve(
    Sweeps* s, const double* right, const double* u, const double* floor, const double* ceiling
) noexcept nogil:
    """The change `x` that keeps u between the obstacles, with its multipliers and misfits."""
    cdef Py_ssize_t plane = s.plane, step = plane if s.way == FROM_BELOW else -plane, l, i
    cdef Py_ssize_t n = (s.places - 1) * plane if s.way == FROM_BELOW else 0
    cdef double *toward = s.below if s.way == FROM_BELOW else s.above
    cdef double *away = s.above if s.way == FROM_BELOW else s.below
    cdef double *x = s.x, *inverse = s.inverse, k = s.implicit
    for l in range(n, n + plane):
        x[l] = right[l] * inverse[l]
        if toward[l] == 0:  # An end that the others do not move is settled first.
            x[l] = min(max(x[l], floor[l] - u[l]), ceiling[l] - u[l])
    for _ in range(s.places - 1):
        n -= step
        plane_eliminated(plane, k, right + n, away + n, inverse + n, x + n + step, x + n)
    for l in range(n, n + plane):
        x[l] = min(max(x[l], floor[l] - u[l]), ceiling[l] - u[l])
    for _ in range(s.places - 1):
        n += step
        plane_projected(
            plane, k, toward + n, inverse + n, u + n, floor + n, ceiling + n, x + n - step, x + n
        )
    memset(s.misfits, 0, plane * sizeof(double))
    for i in range(s.places):
        n = i * plane  # At the ends, the missing neighbour has a zero in the matrix.
        plane_checked(
            plane, k, s.below + n, s.middle + n, s.above + n, inverse + n, right + n, u + n,
            floor + n, ceiling + n, x + n - plane * (i > 0), x + n,
            x + n + plane * (i + 1 < s.places), s.multiplier + n, s.misfits,
        )


cdef inline void plane_pivots(
    Py_ssize_t count, double k, Read middle, Read away, Read toward_next, Read inverse_next,
    Written inverse,
) noexcept nogil:
    cdef Py_ssize_t l
    for l in range(count):
        inverse[l] = 1 / (1 - k * (middle[l] + k * away[l] * toward_next[l] * inverse_next[l]))


cdef inline void plane_eliminated(
    Py_ssize_t count, double k, Read right, Read away, Read inverse, Read x_next, Written x
) noexcept nogil:
    cdef Py_ssize_t l
    for l in range(count):
        x[l] = (right[l] + k * away[l] * x_next[l]) * inverse[l]


cdef inline void plane_projected(
    Py_ssize_t count, double k, Read toward, Read inverse, Read u, Read floor, Read ceiling,
    Read x_before, Written x,
) noexcept nogil:
    cdef Py_ssize_t l
    cdef double free
    for l in range(count):
        free = x[l] + k * toward[l] * inverse[l] * x_before[l]
        x[l] = min(max(free, floor[l] - u[l]), ceiling[l] - u[l])


cdef inline void plane_checked(
    Py_ssize_t count, double k, Read below, Read middle, Read above, Read inverse, Read right,
    Read u, Read floor, Read ceiling, Read x_below, Read x, Read x_above, Written multiplier,
    Written misfits,
) noexcept nogil:
    """The multipliers, which are zero off the obstacles, and the misfits as in `misfit`."""
    cdef Py_ssize_t l
    cdef double residual, low, high, moved, room
    for l in range(count):
        residual = x[l] - right[l] - k * (
            below[l] * x_below[l] + middle[l] * x[l] + above[l] * x_above[l]
        )
        low, high = floor[l] - u[l], ceiling[l] - u[l]
        moved = min(max(x[l] - residual * inverse[l], low), high)
        misfits[l] = max(misfits[l], fabs(x[l] - moved) - 1e-12 * fabs(x[l]))
        room = min(x[l] - low, high - x[l])
        multiplier[l] = 0 if room > 0 else residual
