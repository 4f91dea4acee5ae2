# The time step of `alternating.pxi` for a single axis of degree 1 between obstacles.
#
# This is the commonest job of all. It is bound by the latency of its recurrences, so everything
# else is done in their shadow. Rows are counted from the end at which the contact lies.

cdef struct Straight:
    int size
    double *below, *middle, *above  # the generator's three diagonals
    double *rate, *right, *reduced, *inverse, *carry, *stage


cdef void straight_generator(Line line, const double* c, Straight* s) noexcept nogil:
    cdef int n = line.size, i
    cdef const double *drift = c + n, *noise = c + 2 * n, *first = line.first, *second = line.second
    for i in range(n):
        s.middle[i] = noise[i] * second[3 * i] + drift[i] * first[3 * i] - c[i]
    s.below[0] = s.above[n - 1] = 0
    for i in range(1, n):
        s.below[i] = noise[i] * second[3 * i - 1] + drift[i] * first[3 * i - 1]
        s.above[i - 1] = noise[i - 1] * second[3 * i - 2] + drift[i - 1] * first[3 * i - 2]


cdef inline void straight_product(
    Straight* s, const double* u, const double* plus, double weight, double* out
) noexcept nogil:
    """out = plus + weight · A u."""
    cdef int n = s.size, i
    cdef const double *below = s.below, *middle = s.middle, *above = s.above
    out[0] = plus[0] + weight * (middle[0] * u[0] + above[0] * u[1])
    for i in range(1, n - 1):
        out[i] = plus[i] + weight * (below[i] * u[i - 1] + middle[i] * u[i] + above[i] * u[i + 1])
    out[n - 1] = plus[n - 1] + weight * (below[n - 1] * u[n - 2] + middle[n - 1] * u[n - 1])


cdef bint straight_step(
    Straight* s, double* u, const double* source, const double* floor, const double* ceiling,
    double h, double theta, double slack, int way,
) noexcept nogil:
    """One step in place. False, with u as it was, if a sweep this way does not solve it."""
    cdef int n = s.size, i
    cdef double *rate = s.rate, *right = s.right
    if source == NULL:
        straight_product(s, u, u, (1 - theta) * h, right)
        for i in range(n):
            rate[i] = u[i] + (right[i] - u[i]) * (0.5 / (1 - theta))
    else:
        straight_product(s, u, u, h / 2, rate)
        for i in range(n):
            right[i] = u[i] + 2 * (1 - theta) * (rate[i] - u[i]) + h * source[i]
            rate[i] += h * source[i]
    if not straight_sweep(s, floor, ceiling, theta * h, slack, way, True):
        return False
    straight_product(s, s.stage, rate, (0.5 - theta) * h, right)
    if not straight_sweep(s, floor, ceiling, theta * h, slack, way, False):
        return False
    memcpy(u, s.stage, n * sizeof(double))
    return True


cdef inline bint straight_sweep(
    Straight* s, const double* floor, const double* ceiling, double k, double slack, int way,
    bint afresh,
) noexcept nogil:
    """Solve (1 − k A) stage = right + push by Brennan and Schwartz's method, and check it."""
    cdef int n = s.size, step = 1 if way == FROM_BELOW else -1, count, free = 0
    cdef int near = 0 if way == FROM_BELOW else n - 1, i = n - 1 - near
    cdef const double *toward = s.below if way == FROM_BELOW else s.above, *middle = s.middle
    cdef const double *away = s.above if way == FROM_BELOW else s.below, *right = s.right
    cdef double *inverse = s.inverse, *carry = s.carry, *reduced = s.reduced, *x = s.stage
    cdef double pivot = 1 / (1 - k * middle[i]), value = right[i], push, before
    cdef bint wrong = False
    if toward[i] == 0:  # An end that the others do not move is settled first.
        value = min(max(value * pivot, floor[i]), ceiling[i]) / pivot
    inverse[i], reduced[i] = pivot, value
    if afresh:
        for count in range(n - 1):
            i -= step
            carry[i] = k * away[i] * pivot
            pivot = 1 / (1 - k * middle[i] - k * away[i] * k * toward[i + step] * pivot)
            value = right[i] + carry[i] * value
            inverse[i], reduced[i] = pivot, value
    else:
        for count in range(n - 1):
            i -= step
            value = right[i] + carry[i] * value
            reduced[i] = value
    # The contact, with a first end that may be free because nothing else moves it.
    before = 0
    for free in range(n + 1):
        if free == n:
            break
        value = (reduced[i] + k * toward[i] * before) * inverse[i]
        if value < floor[i]:
            value = floor[i]
        elif value > ceiling[i]:
            value = ceiling[i]
        elif away[i] != 0:
            break
        x[i] = before = value
        i += step
    for count in range(free, n):
        before = reduced[i] * inverse[i] + k * toward[i] * inverse[i] * before
        x[i] = before
        wrong |= (before < floor[i] - slack) | (before > ceiling[i] + slack)
        i += step
    i = near
    for count in range(min(free, n - 1)):
        push = x[i] - right[i] - k * (middle[i] * x[i] + away[i] * x[i + step])
        push = (push - k * toward[i] * x[i - step] if count else push) * inverse[i]
        value = slack + 1e-12 * fabs(x[i])
        wrong |= (push < -value and x[i] < ceiling[i]) | (push > value and x[i] > floor[i])
        i += step
    return not wrong
