# A function of commuting operators, one along each axis, in the basis of their real modes.
#
# The operator of axis i turns each pair of its modes by λᵢ J, with J = [[0, −1], [1, 0]]. An even
# function of them all is then Σ_q c_q(λ) Πᵢ Jᵢ, over the sets q of an even number of axes i. It only
# mixes the 2^d entries that belong to one pair on each axis. `steppers/correlated.py` has the use.


def mix_modes(double[:, ::1] modes, const double[:, ::1] factors, pairs):
    """Multiply modes[state, entry] by that sum, in place.

    Args:
        factors: c_q as [set, combination of pairs]. A set is a number with a bit for each axis, the
            last axis lowest, and the sets are in rising order.
        pairs: How many each axis has. It lists the first modes of all of them, and then the second.
    """
    cdef int d = len(pairs), corners = 1 << d, axis, corner, term
    cdef Py_ssize_t count[MOST_AXES]
    cdef Py_ssize_t stride[MOST_AXES]
    cdef Py_ssize_t offset[1 << MOST_AXES]
    cdef int source[1 << MOST_AXES][1 << MOST_AXES]
    cdef double sign[1 << MOST_AXES][1 << MOST_AXES]
    cdef Py_ssize_t size = 1, state, plane, rest, start, rows, length, area, row, k
    cdef const double *u, *v, *a, *b
    cdef double *out, *total
    cdef double one, two
    if not 2 <= d <= MOST_AXES:
        raise ValueError("modes are mixed along 2 to 4 axes")
    for axis in range(d - 1, -1, -1):
        count[axis], stride[axis] = pairs[axis], size
        size *= 2 * count[axis]
    if modes.shape[1] != size or 2 * factors.shape[0] != corners or factors.shape[1] << d != size:
        raise ValueError("the arrays do not fit the modes")
    even = [each for each in range(corners) if each.bit_count() % 2 == 0]
    for corner in range(corners):
        offset[corner] = 0
        for axis in range(d):
            offset[corner] += (corner >> (d - 1 - axis) & 1) * count[axis] * stride[axis]
        for term in range(corners // 2):
            source[corner][term] = corner ^ even[term]
            # J takes a second mode to minus the first.
            sign[corner][term] = -1 if (even[term] & ~corner).bit_count() % 2 else 1
    rows, length = count[d - 2], count[d - 1]
    area = rows * length
    # Rows are too short for vector instructions to pay, so planes of them are packed together.
    cdef double[:, ::1] packed = np.empty((corners + 1, area))
    total = &packed[corners, 0]
    with nogil:
        for plane in range(factors.shape[1] // area):
            rest, start = plane, 0
            for axis in range(d - 3, -1, -1):
                start += rest % count[axis] * stride[axis]
                rest //= count[axis]
            for state in range(modes.shape[0]):
                for corner in range(corners):
                    out = &modes[state, start + offset[corner]]
                    for row in range(rows):
                        memcpy(&packed[corner, row * length], out + 2 * row * length, length * sizeof(double))
                for corner in range(corners):
                    memset(total, 0, area * sizeof(double))
                    for term in range(0, corners // 2, 2):
                        u, v = &packed[source[corner][term], 0], &packed[source[corner][term + 1], 0]
                        a, b = &factors[term, plane * area], &factors[term + 1, plane * area]
                        one, two = sign[corner][term], sign[corner][term + 1]
                        for k in range(area):
                            total[k] += one * a[k] * u[k] + two * b[k] * v[k]
                    out = &modes[state, start + offset[corner]]
                    for row in range(rows):
                        memcpy(out + 2 * row * length, total + row * length, length * sizeof(double))
