# The linear complementarity problem on one grid line, with the Lagrange multiplier μ:
#
#     M x = b + μ,    floor ≤ x ≤ ceiling,    μ > 0 only on the floor,    μ < 0 only at the ceiling.
#
# The nodes on an obstacle are the active set. If that is one stretch at an end, Brennan and
# Schwartz's projected substitution solves the problem in one sweep. Otherwise Howard's policy
# iteration does.

cdef enum:
    # How a grid line is solved. It falls to the next way when one fails, and stays there.
    FROM_BELOW = 0
    FROM_ABOVE = 1
    BY_POLICY = 2
    # Policy iteration frees at least a node each time, so this is ample for one step's movement.
    MOST_POLICIES = 200

cdef struct LineProblem:
    double *matrix, *right, *floor, *ceiling, *x, *multiplier
    double* inverse  # the pivots of a sweep
    double* work
    double slack


cdef void sweep_pivots(int n, double* matrix, double* inverse, int way) noexcept nogil:
    """Eliminate a tridiagonal matrix toward the end at which the active set lies."""
    cdef int s = 1 if way == FROM_BELOW else -1, i = n - 1 if way == FROM_BELOW else 0
    cdef double pivot = 1 / matrix[3 * i]
    inverse[i] = pivot
    for _ in range(n - 1):
        i -= s
        pivot = 1 / (matrix[3 * i] - matrix[3 * i + s] * matrix[3 * i + 2 * s] * pivot)
        inverse[i] = pivot


cdef bint sweep(int n, LineProblem* grid_line, int way) noexcept nogil:
    """Brennan and Schwartz's projected substitution. True if it has solved the problem, which it
    does when the active set is one stretch at the end from which it starts."""
    cdef int s = 1 if way == FROM_BELOW else -1, i = n - 1 if way == FROM_BELOW else 0, k
    cdef double *matrix = grid_line.matrix, *inverse = grid_line.inverse, *x = grid_line.x, *multiplier = grid_line.multiplier
    cdef double value = grid_line.right[i], free, worst = 0
    if matrix[3 * i - s] == 0:  # An end that the others do not move is settled first.
        value = min(max(value * inverse[i], grid_line.floor[i]), grid_line.ceiling[i]) * matrix[3 * i]
    x[i] = value
    for k in range(n - 1):
        i -= s
        value = grid_line.right[i] - matrix[3 * i + s] * inverse[i + s] * value
        x[i] = value
    value = x[i] = min(max(value * inverse[i], grid_line.floor[i]), grid_line.ceiling[i])
    for k in range(n - 1):
        i += s
        free = x[i] * inverse[i] - matrix[3 * i - s] * inverse[i] * value
        value = x[i] = min(max(free, grid_line.floor[i]), grid_line.ceiling[i])
    multiplier[0] = matrix[0] * x[0] + matrix[1] * x[1] - grid_line.right[0]
    for i in range(1, n - 1):
        multiplier[i] = (
            matrix[3 * i - 1] * x[i - 1] + matrix[3 * i] * x[i] + matrix[3 * i + 1] * x[i + 1]
            - grid_line.right[i]
        )
    multiplier[n - 1] = matrix[3 * n - 4] * x[n - 2] + matrix[3 * n - 3] * x[n - 1] - grid_line.right[n - 1]
    for i in range(n):
        worst = max(worst, misfit(grid_line, i, multiplier[i] * inverse[i]))
    return worst <= grid_line.slack


cdef inline double misfit(LineProblem* grid_line, int i, double move) noexcept nogil:
    """How far a node would go if its multiplier, which is worth `move`, were taken away."""
    cdef double x = grid_line.x[i]
    return fabs(x - min(max(x - move, grid_line.floor[i]), grid_line.ceiling[i])) - 1e-12 * fabs(x)


cdef void iterate_policies(Line line, LineProblem* grid_line) noexcept nogil:
    """Solve with the active set that `multiplier` suggests, and mend that guess until it is right.
    """
    cdef int n = line.size, i, side
    cdef double *matrix = grid_line.matrix, *sides = grid_line.work, *factors = grid_line.work + n
    cdef bint changed
    for i in range(n):
        sides[i] = (
            (grid_line.multiplier[i] > 0 and grid_line.floor[i] > -INFINITY)
            - (grid_line.multiplier[i] < 0 and grid_line.ceiling[i] < INFINITY)
        )
    for _ in range(MOST_POLICIES):
        memcpy(factors, matrix, line.entries * sizeof(double))
        for i in range(n):
            grid_line.x[i] = grid_line.right[i]
            if sides[i]:
                fix_row(line, factors, i)
                grid_line.x[i] = grid_line.floor[i] if sides[i] > 0 else grid_line.ceiling[i]
        factorise_band(line, <One*> factors)
        solve_band(line, <One*> factors, <One*> grid_line.x)
        changed = False
        for i in range(n):
            grid_line.multiplier[i] = 0
            if sides[i]:
                grid_line.multiplier[i] = dot(
                    matrix + line.place[i] + line.low[i], grid_line.x + line.low[i],
                    line.high[i] - line.low[i],
                ) - grid_line.right[i]
                if sides[i] * grid_line.multiplier[i] < -grid_line.slack * fabs(matrix[line.place[i] + i]):
                    sides[i], changed = 0, True
            else:
                side = (grid_line.x[i] < grid_line.floor[i] - grid_line.slack) - (grid_line.x[i] > grid_line.ceiling[i] + grid_line.slack)
                sides[i], changed = side, changed or side != 0
        if not changed:
            break
    for i in range(n):
        grid_line.x[i] = min(max(grid_line.x[i], grid_line.floor[i]), grid_line.ceiling[i])


cdef void solve_complementarity(Line line, LineProblem* grid_line, int* way) noexcept nogil:
    cdef int i
    while line.degree == 1 and way[0] != BY_POLICY:
        sweep_pivots(line.size, grid_line.matrix, grid_line.inverse, way[0])
        if sweep(line.size, grid_line, way[0]):
            return
        way[0] += 1
        if way[0] == BY_POLICY:
            for i in range(line.size):
                grid_line.multiplier[i] = (grid_line.x[i] <= grid_line.floor[i]) - (grid_line.x[i] >= grid_line.ceiling[i])
    iterate_policies(line, grid_line)
