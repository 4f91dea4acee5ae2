# The generator on a tensor grid, from its coefficients at the nodes:
#
#     L u = −discount u + Σᵢ (driftᵢ D¹ᵢ u + diffusionᵢ D²ᵢ u) + Σₖ mixedₖ D¹ᵢ D¹ⱼ u
#
# D¹ᵢ and D²ᵢ are the weak derivatives along axis i, from `line.pxi`. Each coefficient multiplies
# after the derivative, so none is ever differentiated. The rows are those of `space/rows.py`.

cdef enum:
    MOST_PAIRS = 6
    DISCOUNT = 0

# Arrays that are written overlap no others. Told so, the compiler vectorises short loops over them.
cdef extern from *:
    ctypedef const double* Read "const double* __restrict"
    ctypedef double* Written "double* __restrict"

# The cell Péclet number, drift · width / diffusion, above which a cut-off with an inward drift gets
# no boundary condition. One would make a layer too thin for the cell, which pollutes all cells.
cdef double INFLOW_PECLET = 6


cdef inline int drift_row(int axis) noexcept nogil:
    return 1 + axis


cdef inline int diffusion_row(int dimension, int axis) noexcept nogil:
    return 1 + dimension + axis


cdef inline int mixed_row(int dimension, int pair) noexcept nogil:
    return 1 + 2 * dimension + pair


cdef inline void add_three_planes(
    Py_ssize_t count, Read c, double a, Read below, double b, Read middle, double d, Read above,
    Written out,
) noexcept nogil:
    cdef Py_ssize_t l
    for l in range(count):
        out[l] += c[l] * (a * below[l] + b * middle[l] + d * above[l])


cdef inline void two_sums_of_four(
    Py_ssize_t count, Read weights, Read others, Read lanes, Written sums, Written other_sums
) noexcept nogil:
    cdef Py_ssize_t j, l
    for l in range(4):
        sums[l] = other_sums[l] = 0
    for j in range(count):
        for l in range(4):
            sums[l] += weights[j] * lanes[4 * j + l]
            other_sums[l] += others[j] * lanes[4 * j + l]


cdef class GridGenerator:
    """Applies the generator without a matrix, and assembles it cell by cell."""

    cdef readonly int dimension
    cdef readonly Py_ssize_t size
    cdef int pairs
    cdef int pair[MOST_PAIRS][2]
    cdef Py_ssize_t inner[MOST_AXES]
    cdef void* line[MOST_AXES]
    cdef object _lines
    cdef double[:, ::1] work

    def __init__(self, lines, pairs):
        self._lines, self.dimension, self.pairs, self.size = tuple(lines), len(lines), len(pairs), 1
        if not 1 <= self.dimension <= MOST_AXES:
            raise ValueError("a grid has 1 to 4 axes")
        for axis in range(self.dimension - 1, -1, -1):
            self.line[axis], self.inner[axis] = <void*> <Line?> lines[axis], self.size
            self.size *= lines[axis].size
        for number_, (one, other) in enumerate(pairs):
            self.pair[number_][0], self.pair[number_][1] = one, other
        self.work = np.empty((3, self.size))

    cdef void derive(self, int axis, double* band, const double* u, double* out) noexcept nogil:
        cdef int n = (<Line> self.line[axis]).size, i, j
        cdef int *low = (<Line> self.line[axis]).low, *high = (<Line> self.line[axis]).high
        cdef int* place = (<Line> self.line[axis]).place
        cdef Py_ssize_t inner = self.inner[axis], outer = self.size // (n * inner), o, l
        cdef const double *a, *b
        cdef double* row
        cdef double weight, next, total[4]
        if inner == 1:
            for o in range(0, outer - 3, 4):  # Four sums at once hide the latency of each.
                a = u + o * n
                for i in range(n):
                    total[0] = total[1] = total[2] = total[3] = 0
                    for j in range(low[i], high[i]):
                        for l in range(4):
                            total[l] += band[place[i] + j] * a[l * n + j]
                    for l in range(4):
                        out[(o + l) * n + i] = total[l]
            for o in range(outer - outer % 4, outer):
                for i in range(n):
                    out[o * n + i] = dot(band + place[i] + low[i], u + o * n + low[i], high[i] - low[i])
            return
        for o in range(outer):
            for i in range(n):
                row, j = out + (o * n + i) * inner, low[i]
                weight, next = band[place[i] + j], band[place[i] + j + 1]
                a, b = u + (o * n + j) * inner, u + (o * n + j + 1) * inner
                for l in range(inner):
                    row[l] = weight * a[l] + next * b[l]
                for j in range(low[i] + 2, high[i], 2):
                    weight, a = band[place[i] + j], u + (o * n + j) * inner
                    next, b = (band[place[i] + j + 1], a + inner) if j + 1 < high[i] else (0.0, a)
                    for l in range(inner):
                        row[l] += weight * a[l] + next * b[l]

    cdef void add(
        self, const double* c, const double* u, double along, double across, double* out
    ) noexcept nogil:
        """out += (along · the terms of single axes + across · the mixed terms) u."""
        cdef Py_ssize_t size = self.size, n
        cdef int d = self.dimension, axis, k
        cdef double *first = &self.work[0, 0], *second = &self.work[1, 0]
        cdef const double *drift, *diffusion
        for n in range(size):
            out[n] -= along * c[n] * u[n]
        for axis in range(d):
            drift, diffusion = c + drift_row(axis) * size, c + diffusion_row(d, axis) * size
            if axis == 0 and self._has_p1_planes():
                self._add_across_planes(along, drift, (<Line> self.line[0]).first, u, out)
                self._add_across_planes(along, diffusion, (<Line> self.line[0]).second, u, out)
                continue
            self._derive_twice(axis, u, first, second)
            for n in range(size):
                out[n] += along * (drift[n] * first[n] + diffusion[n] * second[n])
            for k in range(self.pairs):
                if self.pair[k][1] == axis:
                    self._add_mixed(self.pair[k][0], across, c + mixed_row(d, k) * size, first, out)

    cdef void _add_mixed(
        self, int axis, double weight, const double* mixed, const double* slopes, double* out
    ) noexcept nogil:
        cdef double* derived = &self.work[1, 0]
        cdef Py_ssize_t n
        if axis == 0 and self._has_p1_planes():
            self._add_across_planes(weight, mixed, (<Line> self.line[0]).first, slopes, out)
            return
        self.derive(axis, (<Line> self.line[axis]).first, slopes, derived)
        for n in range(self.size):
            out[n] += weight * mixed[n] * derived[n]

    cdef inline bint _has_p1_planes(self) noexcept nogil:
        return self.dimension > 1 and (<Line> self.line[0]).degree == 1

    cdef void _add_across_planes(
        self, double weight, const double* c, const double* band, const double* u, double* out
    ) noexcept nogil:
        """out += weight · c · (a tridiagonal band along the first axis) u, in one pass."""
        cdef Py_ssize_t plane = self.inner[0], last = (<Line> self.line[0]).size - 1, i, n
        for i in range(last + 1):
            n = i * plane
            add_three_planes(
                plane, c + n, weight * band[3 * i - 1] if i else 0, u + n - plane * (i > 0),
                weight * band[3 * i], u + n, weight * band[3 * i + 1] if i < last else 0,
                u + n + plane * (i < last), out + n,
            )

    cdef void _derive_twice(self, int axis, const double* u, double* first, double* second) noexcept nogil:
        """Both derivatives. Along the last axis, four grid lines at a time are put side by side."""
        cdef int n = (<Line> self.line[axis]).size, i, j, l
        cdef int *low = (<Line> self.line[axis]).low, *high = (<Line> self.line[axis]).high
        cdef int* place = (<Line> self.line[axis]).place
        cdef double *once = (<Line> self.line[axis]).first, *twice = (<Line> self.line[axis]).second
        cdef double* lanes = &self.work[2, 0]
        cdef double slopes[4]
        cdef double bends[4]
        cdef Py_ssize_t block, start, count = self.size // n
        if self.inner[axis] > 1 or count < 4:
            self.derive(axis, once, u, first)
            self.derive(axis, twice, u, second)
            return
        for block in range(0, count, 4):
            start = min(block, count - 4) * n  # The last block may overlap the one before.
            for i in range(n):
                for l in range(4):
                    lanes[4 * i + l] = u[start + l * n + i]
            for i in range(n):
                two_sums_of_four(
                    high[i] - low[i], once + place[i] + low[i], twice + place[i] + low[i],
                    lanes + 4 * low[i], slopes, bends,
                )
                for l in range(4):
                    first[start + l * n + i], second[start + l * n + i] = slopes[l], bends[l]

    cdef void add_transposed(
        self, const double* c, const double* u, double along, double across, double* out
    ) noexcept nogil:
        cdef Py_ssize_t size = self.size, n
        cdef int d = self.dimension, axis, k, other, skip
        cdef double *scaled = &self.work[0, 0], *derived = &self.work[1, 0]
        cdef double* flux = &self.work[2, 0]
        for n in range(size):
            out[n] -= along * c[n] * u[n]
        for axis in range(d):
            for n in range(size):
                flux[n] = along * c[drift_row(axis) * size + n] * u[n]
            for k in range(self.pairs):
                if self.pair[k][1] == axis:
                    other = self.pair[k][0]
                    for n in range(size):
                        scaled[n] = across * c[mixed_row(d, k) * size + n] * u[n]
                    skip = (<Line> self.line[other]).entries
                    self.derive(other, (<Line> self.line[other]).first + skip, scaled, derived)
                    for n in range(size):
                        flux[n] += derived[n]
            skip = (<Line> self.line[axis]).entries
            self.derive(axis, (<Line> self.line[axis]).first + skip, flux, derived)
            for n in range(size):
                scaled[n] = along * c[diffusion_row(d, axis) * size + n] * u[n]
            self.derive(axis, (<Line> self.line[axis]).second + skip, scaled, flux)
            for n in range(size):
                out[n] += derived[n] + flux[n]

    def apply(self, const double[:, ::1] coefficients, const double[::1] u, bint transposed=False):
        """The generator, or its transpose, times u."""
        self._require(coefficients.shape[0], coefficients.shape[1], u.shape[0])
        result = np.zeros(self.size)
        cdef double[::1] out = result
        if transposed:
            self.add_transposed(&coefficients[0, 0], &u[0], 1, 1, &out[0])
        else:
            self.add(&coefficients[0, 0], &u[0], 1, 1, &out[0])
        return result

    cdef _require(self, Py_ssize_t rows, Py_ssize_t nodes, Py_ssize_t values):
        if rows != mixed_row(self.dimension, self.pairs) or not nodes == values == self.size:
            raise ValueError("the arrays do not fit the grid")

    def close_ends(self, double[:, :, ::1] coefficients, logarithmic, closed=None, bint growths=False):
        """Impose the boundary conditions, by changing the coefficients at the ends of each axis.

        The condition is linearity: the second and mixed derivatives across an end are dropped, and
        so is a drift that points outward. That is exact at a natural bound. Along a logarithm the
        values are linear in the variable, and an outward drift at the upper end makes them grow in
        proportion to it. Only a strong inward drift leaves the whole equation as it is.

        Args:
            coefficients: As [time, row, node].
            closed: For each axis, whether its ends must lose their diffusion however strong the
                drift.
            growths: Whether the drifts of logarithms still lack Itô's term, which is then added.
                Where the diffusion is huge, the variable's own drift could not be got back from
                them.
        """
        cdef int d = self.dimension, axis, side, k
        cdef Py_ssize_t time, n, inner, outer, l, node
        cdef double drift, ito
        cdef double *drifts, *diffusions
        cdef bint logs
        cdef double reach[2]
        cdef Line line
        self._require(coefficients.shape[1], coefficients.shape[2], self.size)
        for axis in range(d):
            line, inner, logs = self._lines[axis], self.inner[axis], logarithmic[axis]
            n = line.size
            for side in range(2):  # Signed, to point inside.
                k = side * line.cells
                reach[side] = line.edge[k + 1 - 2 * side] - line.edge[k]
                if line.degree == 1 or (closed is not None and closed[axis][side]):
                    reach[side] = 0
            for time in range(coefficients.shape[0]):
                drifts, diffusions = &coefficients[time, drift_row(axis), 0], &coefficients[time, diffusion_row(d, axis), 0]
                for outer in range(self.size // (n * inner)):
                    for side in range(2):
                        for l in range(inner):
                            node = (outer * n + side * (n - 1)) * inner + l
                            ito = diffusions[node] if logs else 0
                            drift = drifts[node] if growths else drifts[node] + ito
                            if (drift if side else drift - ito) * reach[side] > INFLOW_PECLET * fabs(diffusions[node]):
                                continue
                            if drift > 0 if side else drift < 0:
                                coefficients[time, DISCOUNT, node] -= drift if logs and side else 0
                                drift = 0
                            drifts[node], diffusions[node] = drift, 0
                            for k in range(self.pairs):
                                if self.pair[k][0] == axis or self.pair[k][1] == axis:
                                    coefficients[time, mixed_row(d, k), node] = 0
                for node in range(self.size if logs and growths else 0):
                    drifts[node] -= diffusions[node]

    def cell_matrices(self, const double[:, ::1] coefficients):
        """Each cell's share of the identity, as [cell, node], and of the generator, as [cell, row,
        column]. Cells and their nodes are counted with the last axis fastest."""
        cdef int d = self.dimension, cells = 1, m = 1, cell, row, axis, rest, k, i, j, a, b
        cdef int degree[MOST_AXES]
        cdef int corner[MOST_AXES]
        cdef int local[MOST_AXES]
        cdef int step[MOST_AXES]
        cdef double width[MOST_AXES]
        cdef double* slope[MOST_AXES]
        cdef double *weak, *entries
        cdef double share, drift, diffusion
        cdef Py_ssize_t node
        cdef Line line
        self._require(coefficients.shape[0], coefficients.shape[1], self.size)
        for axis in range(d - 1, -1, -1):
            line = self._lines[axis]
            degree[axis], step[axis] = line.degree, m
            cells, m = cells * line.cells, m * (line.degree + 1)
        shares_array, matrices_array = np.empty((cells, m)), np.zeros((cells, m, m))
        cdef double[:, ::1] shares = shares_array
        cdef double[:, :, ::1] matrices = matrices_array
        for cell in range(cells):
            rest = cell
            for axis in range(d - 1, -1, -1):
                line = <Line> self.line[axis]
                corner[axis], rest = rest % line.cells, rest // line.cells
                width[axis] = line.edge[corner[axis] + 1] - line.edge[corner[axis]]
            for row in range(m):
                share, node, entries = 1, 0, &matrices[cell, row, row]
                for axis in range(d):
                    local[axis] = row // step[axis] % (degree[axis] + 1)
                    i = corner[axis] * degree[axis] + local[axis]
                    node += i * self.inner[axis]
                    share *= (
                        width[axis] * (<Line> self.line[axis]).mass[local[axis]]
                        / (<Line> self.line[axis]).weight[i]
                    )
                shares[cell, row] = share
                entries[0] = -share * coefficients[DISCOUNT, node]
                for axis in range(d):
                    slope[axis] = (<Line> self.line[axis]).slope + local[axis] * (degree[axis] + 1)
                    weak = (<Line> self.line[axis]).curvature(corner[axis], local[axis])
                    drift = share * coefficients[drift_row(axis), node] / width[axis]
                    diffusion = share * coefficients[diffusion_row(d, axis), node] / (width[axis] * width[axis])
                    for j in range(degree[axis] + 1):
                        entries[(j - local[axis]) * step[axis]] += (
                            drift * slope[axis][j] + diffusion * weak[j]
                        )
                for k in range(self.pairs):
                    a, b = self.pair[k][0], self.pair[k][1]
                    diffusion = share * coefficients[mixed_row(d, k), node] / (width[a] * width[b])
                    for i in range(degree[a] + 1):
                        for j in range(degree[b] + 1):
                            entries[(i - local[a]) * step[a] + (j - local[b]) * step[b]] += (
                                diffusion * slope[a][i] * slope[b][j]
                            )
        return shares_array, matrices_array
