# What a date does to the nodal values of a one-factor problem: the payoff, a dividend, an exercise
# and a look at the barriers, all as one function of the spot.
#
# That function has smooth *branches*, and kinks or jumps where it changes from one to another. The
# steps weigh the nodal values as the trapezoidal rule would, whose error there depends on where in
# its cell the change lies. By the Euler–Maclaurin formula, a change by J(x) at c, in the cell before
# the node n, needs the correction
#
#     ∫ from c to n of φ  −  φ(n)/2  +  φ'(n)/12  −  φ'''(n)/720,        φ = weight · J,
#
# with x counted in cells. Interpolating φ on four nodes turns that into a change of their values.

# A branch is a set of these conditions.
cdef enum:
    IN_THE_MONEY = 1
    AT_ZERO = 2
    BELOW = 4
    ABOVE = 8
    EXERCISED = 16
    # In place of a branch: the one that the spot lies on.
    OWN_BRANCH = -1

# Bisection finds a change of branch to a billionth of its cell. More changes in one are rounding.
cdef int BISECTIONS = 30, MOST_CHANGES = 5
# Relative to the strike. In the exercise region the two choices differ by rounding alone.
cdef double INDIFFERENT = 1e-12

cdef struct Date:
    const Terms* terms
    const Period* period
    # Whether a spot past a barrier after the dividend ends the contract.
    bint knocks
    const double* nodes
    # The values after the date with their divided differences of order 1 to 3, or NULL at the
    # maturity. They hold from the node `first` to `last`, each of which may lie on a barrier.
    double* later[4]
    Py_ssize_t first, last
    # The cell in which a value was last looked up.
    Py_ssize_t cell


cdef void divide_differences(Date* date) noexcept nogil:
    cdef Py_ssize_t order, i
    cdef const double* nodes = date.nodes
    cdef double* source
    cdef double* target
    for order in range(1, 4):
        source, target = date.later[order - 1], date.later[order]
        for i in range(date.first, date.last + 1 - order):
            target[i] = (source[i + 1] - source[i]) / (nodes[i + order] - nodes[i])


cdef inline double later_value(Date* date, double spot) noexcept nogil:
    """Cubic, but linear below a cut-off, as the boundary condition there is."""
    cdef const double* x = date.nodes
    cdef Py_ssize_t i = date.cell
    while i > date.first and spot < x[i]:
        i -= 1
    while i < date.last and spot >= x[i + 1]:
        i += 1
    date.cell = i
    if spot == x[i] or (spot < x[i] and x[i] != date.terms.lower):
        return date.later[0][i] + (date.later[1][i] * (spot - x[i]) if spot != x[i] else 0)
    i = min(max(i - 1, date.first), date.last - 3)
    return date.later[0][i] + (spot - x[i]) * (
        date.later[1][i] + (spot - x[i + 1]) * (date.later[2][i] + (spot - x[i + 2]) * date.later[3][i])
    )


cdef inline double earlier_value(Date* date, double spot, int* branch) noexcept nogil:
    """The value just before the date on a branch, continued smoothly if the spot lies off it."""
    cdef const Terms* terms = date.terms
    cdef const Period* period = date.period
    cdef bint own = branch[0] == OWN_BRANCH
    cdef int found = 0 if own else branch[0]
    cdef double after = period.kept * spot - period.cash, value, gain
    if own and period.cash and after < 0:
        found |= AT_ZERO
    if found & AT_ZERO:
        after = 0
    if own and date.knocks:
        found |= BELOW if after <= terms.lower else ABOVE if after >= terms.upper else 0

    if found & (BELOW | ABOVE):
        value = terms.rebate
    elif date.later[0] != NULL:
        value = later_value(date, after)
    else:
        gain = terms.side * (after - terms.strike)
        if own and gain > 0:
            found |= IN_THE_MONEY
        value = terms.constant + (terms.slope * gain + terms.level if found & IN_THE_MONEY else 0)

    # A look comes before an exercise of its date, but after the last moment of an American one.
    if terms.american or (period.exercise and not (period.look and found & (BELOW | ABOVE))):
        gain = terms.side * (spot - terms.strike)
        if own and gain > value + INDIFFERENT * fabs(terms.strike):
            found = EXERCISED
        if found & EXERCISED:
            value = gain
    branch[0] = found
    return value


cdef inline int branch_at(Date* date, double spot) noexcept nogil:
    cdef int branch = OWN_BRANCH
    earlier_value(date, spot, &branch)
    return branch


cdef void correct(
    Date* date, Py_ssize_t start, Py_ssize_t node, double change, int left, int right, double* values
) noexcept nogil:
    """For a change of branch at the fractional index `change`, on the four nodes from `start`."""
    cdef double n = node - start, half = (node - change) / 2, offset = half / sqrt(3.0)
    cdef double a, b, c, x, weight, spot
    cdef Py_ssize_t k, side
    for k in range(4):
        # Lagrange's polynomial of this node is (x − a)(x − b)(x − c), over its value there.
        a, b, c = (k + 1) % 4, (k + 2) % 4, (k + 3) % 4
        weight = ((n - a) * (n - b) + (n - b) * (n - c) + (n - c) * (n - a)) / 12 - 6.0 / 720
        weight -= (n - a) * (n - b) * (n - c) / 2
        for side in range(-1, 2, 2):
            x = n - half + side * offset
            weight += half * (x - a) * (x - b) * (x - c)
        weight /= (k - a) * (k - b) * (k - c)
        spot = date.nodes[start + k]
        # The lowest node may hold the paths that were absorbed, whose weight is no smooth density.
        if start + k:
            values[start + k] += weight * (
                earlier_value(date, spot, &right) - earlier_value(date, spot, &left)
            )


cdef void cross_date(
    Date* date, const Mesh* mesh, int level, Py_ssize_t first, Py_ssize_t last, double* values
) noexcept nogil:
    """Fills the values before the date, from the node `first` to `last`."""
    cdef Py_ssize_t i, _, _change
    cdef int before = OWN_BRANCH, branch, beyond
    cdef double low, high, middle
    if date.later[0] != NULL:
        divide_differences(date)
    date.cell = date.first
    memset(values + first, 0, (last + 1 - first) * sizeof(double))
    for i in range(first, last + 1):
        branch = OWN_BRANCH
        values[i] += earlier_value(date, date.nodes[i], &branch)
        low = date.nodes[max(i - 1, first)]
        for _change in range(MOST_CHANGES):
            if i == first or before == branch:
                break
            high = date.nodes[i]
            for _ in range(BISECTIONS):
                middle = (low + high) / 2
                if branch_at(date, middle) == before:
                    low = middle
                else:
                    high = middle
            beyond, low = branch_at(date, high), high
            middle = (position(mesh, high) - mesh.start) / mesh.spacing * (1 << level)
            correct(date, min(max(i - 2, first), last - 3), i, middle, before, beyond, values)
            before = beyond
        before = branch
