# Cut-cell quadrature along grid lines: the roots of level-set functions, and Gauss's rule between
# them. `space/projection.py` has the formula.

cdef struct Root:
    int grid_line, gap, row, source
    double x

cdef enum:
    # Regula falsi on a polynomial between neighbouring nodes settles well within this.
    ROOT_ITERATIONS = 40
    # So many grid lines fit in the fastest cache together.
    OUTER_BLOCK = 32

# Sign changes below this share of a level-set function's largest value on the grid line are
# rounding.
cdef double LEVEL_SET_ROUNDING = 1e-14


cdef int by_grid_line_and_position(const void* one, const void* other) noexcept nogil:
    cdef Root *a = <Root*> one, *b = <Root*> other
    if a.grid_line != b.grid_line or a.gap != b.gap:
        return a.grid_line - b.grid_line if a.grid_line != b.grid_line else a.gap - b.gap
    return (a.x > b.x) - (a.x < b.x)


cdef double root_in(Line line, const double* values, Py_ssize_t stride, int gap) noexcept nogil:
    """The zero of the interpolant between nodes `gap` and `gap` + 1, by the Illinois method."""
    cdef double a = line.node[gap], b = line.node[gap + 1], x = a, found, width = b - a
    cdef double at_a = values[gap * stride], at_b = values[(gap + 1) * stride]
    cdef double weights[WIDEST_ROW]
    cdef int count, start, i
    for _ in range(ROOT_ITERATIONS):
        x = (a * at_b - b * at_a) / (at_b - at_a)
        if not fabs(x - b) > 1e-12 * width or at_a == 0:
            break
        start, found = line.window(x, 0, weights, &count), 0
        for i in range(count):
            found += weights[i] * values[(start + i) * stride]
        if not isfinite(found):
            break
        if found * at_b < 0:
            a, at_a = b, at_b
        else:
            at_a /= 2
        b, at_b = x, found
    return min(max(x, line.node[gap]), line.node[gap + 1])


def find_roots(Line line, level_sets):
    """The sign changes of each level_set[row, node, grid_line], in order along each grid line.

    Returns the grid line, the node before it, and the row among all level-set functions of each
    root; the positions; and whether two level-set functions share a cell, in which case one may
    have a kink that misplaces its root.
    """
    cdef const double[:, :, ::1] values
    cdef Root* roots = NULL
    cdef int count = 0, room = 0, rows = 0, source, row, grid_line, i, grid_lines
    cdef double rounding, here, next
    cdef bint crowded = False
    cdef int[:, ::1] places
    cdef double[::1] positions
    try:
        for source in range(len(level_sets)):
            values = level_sets[source]
            grid_lines = values.shape[2]
            for row in range(values.shape[0]):
                for grid_line in range(grid_lines):
                    rounding = -1
                    for i in range(line.size - 1):
                        here, next = values[row, i, grid_line], values[row, i + 1, grid_line]
                        if not (here * next <= 0 and isfinite(here - next)):
                            continue
                        if rounding < 0:
                            rounding = LEVEL_SET_ROUNDING * usual_size(&values[row, 0, grid_line], grid_lines, line.size)
                        if fabs(here - next) <= rounding:
                            continue
                        if count == room:
                            room = 2 * room + 64
                            roots = <Root*> realloc(roots, room * sizeof(Root))
                            if roots == NULL:
                                raise MemoryError
                        roots[count] = Root(
                            grid_line, i, rows + row, source,
                            root_in(line, &values[row, 0, grid_line], grid_lines, i),
                        )
                        count += 1
            rows += values.shape[0]
        if count > 1:
            qsort(roots, count, sizeof(Root), by_grid_line_and_position)
        places = places_array = np.empty((3, count), np.intc)
        positions = positions_array = np.empty(count)
        for i in range(count):
            places[0, i], places[1, i], places[2, i] = roots[i].grid_line, roots[i].gap, roots[i].row
            positions[i] = roots[i].x
            if i and roots[i].source != roots[i - 1].source and roots[i].grid_line == roots[i - 1].grid_line:
                crowded |= roots[i].gap // line.degree == roots[i - 1].gap // line.degree
        return places_array, positions_array, crowded
    finally:
        free(roots)


cdef double usual_size(const double* values, Py_ssize_t stride, int size) noexcept nogil:
    """A level-set function's usual size. The ends are left out, where prices may be astronomic."""
    return max(fabs(values[size // 4 * stride]), fabs(values[size // 2 * stride]))


def cut_cells(Line line, int grid_lines, const int[:, ::1] places, const double[::1] roots, bint all_cells):
    """A quadrature for the cells with roots, and how it enters the nodal values.

    A function f is projected as keep · f(nodes) + scatter(f(points)). Its moments are then exact in
    the lumped inner product, which is the one that a price is. With `all_cells`, every cell is
    projected, by its consistent mass, so that a polynomial stays as it is.

    Returns the points' grid lines, positions, first nodes and weights, and keep[node, grid_line].
    """
    cdef int p = line.degree, order = p + 2, count = roots.shape[0], cells = 0
    cdef int n = 0, point = 0, grid_line = 0, cell = -1, q, i, j
    cdef double left, right, width, x, total
    cdef double values[WIDEST_ROW]
    cdef bint more
    for i in range(count):
        cells += i == 0 or places[0, i] != places[0, i - 1] or (
            places[1, i] // p != places[1, i - 1] // p
        )
    if all_cells:
        cells = grid_lines * line.cells
    total_points = (cells + count) * order
    indices_array, positions_array = np.empty((2, total_points), np.intc), np.empty(total_points)
    weights_array, keep_array = np.empty((total_points, p + 1)), np.empty((line.size, grid_lines))
    cdef int[:, ::1] indices = indices_array
    cdef double[::1] positions = positions_array
    cdef double[:, ::1] weights = weights_array, keep = keep_array
    keep[:, :] = 1
    for j in range(cells):
        if all_cells:
            grid_line, cell = j // line.cells, j % line.cells
        else:
            grid_line, cell = places[0, n], places[1, n] // p
        left, width, more = line.edge[cell], line.edge[cell + 1] - line.edge[cell], True
        for i in range(p + 1):
            keep[cell * p + i, grid_line] -= width * line.mass[i] / line.weight[cell * p + i]
        while more:
            more = n < count and places[0, n] == grid_line and places[1, n] // p == cell
            right = roots[n] if more else line.edge[cell + 1]
            n += more
            for q in range(order):
                x = left + (right - left) * line.gauss[q]
                indices[0, point], indices[1, point], positions[point] = grid_line, cell * p, x
                line.basis((x - line.edge[cell]) / width, values)
                for i in range(p + 1):
                    total = dot(line.unlumped + i * (p + 1), values, p + 1) if all_cells else values[i]
                    weights[point, i] = (
                        total * (right - left) * line.gauss[order + q] / line.weight[cell * p + i]
                    )
                point += 1
            left = right
    return indices_array[0], positions_array, indices_array[1], weights_array, keep_array


def banded_product(const double[:, :] matrix, const double[:, :, ::1] values):
    """A matrix times values[outer, node, inner] along their nodes. The zeros at both ends of each
    row cost nothing, and most rows of an axis's quadrature have a single entry."""
    cdef Py_ssize_t rows = matrix.shape[0], inner = values.shape[2], block, outer, row, j, k
    cdef Py_ssize_t[::1] low = np.zeros(rows, np.intp), high = np.full(rows, matrix.shape[1], np.intp)
    cdef const double* u
    cdef double* out
    cdef double weight
    if matrix.shape[1] != values.shape[1]:
        raise ValueError("the matrix does not fit the values")
    result = np.empty((values.shape[0], rows, inner))
    cdef double[:, :, ::1] found = result
    with nogil:
        for row in range(rows):
            while low[row] + 1 < high[row] and matrix[row, low[row]] == 0:
                low[row] += 1
            while low[row] + 1 < high[row] and matrix[row, high[row] - 1] == 0:
                high[row] -= 1
        if inner == 1:  # The loop over a few outer places is then the one to put inside.
            for block in range((values.shape[0] + OUTER_BLOCK - 1) // OUTER_BLOCK):
                outer = block * OUTER_BLOCK
                inner = min(<Py_ssize_t> OUTER_BLOCK, values.shape[0] - outer)
                for row in range(rows):
                    out, u, weight = &found[outer, row, 0], &values[outer, low[row], 0], matrix[row, low[row]]
                    for k in range(inner):
                        out[k * rows] = weight * u[k * values.shape[1]]
                    for j in range(low[row] + 1, high[row]):
                        u, weight = &values[outer, j, 0], matrix[row, j]
                        for k in range(inner):
                            out[k * rows] += weight * u[k * values.shape[1]]
        else:
            for outer in range(values.shape[0]):
                for row in range(rows):
                    out, u, weight = &found[outer, row, 0], &values[outer, low[row], 0], matrix[row, low[row]]
                    for k in range(inner):
                        out[k] = weight * u[k]
                    for j in range(low[row] + 1, high[row]):
                        u, weight = &values[outer, j, 0], matrix[row, j]
                        for k in range(inner):
                            out[k] += weight * u[k]
    return result


cdef inline double dot(const double* one, const double* other, int count) noexcept nogil:
    cdef double total = 0
    cdef int i
    for i in range(count):
        total += one[i] * other[i]
    return total
