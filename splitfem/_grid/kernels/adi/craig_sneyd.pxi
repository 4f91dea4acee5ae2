# ADI time steps: the modified Craig–Sneyd scheme, of order two; see [ADI] in docs/bibliography.md.
#
# The generator is A = A₀ + Σ Aᵢ, where Aᵢ acts along axis i and A₀ has the mixed terms. With P the
# product over the axes of 1 − θ h Aᵢ, a step of size h is
#
#     Δ = P⁻¹ h A u,    u ← u + P⁻¹ (h A u + θ h A₀ Δ + (½ − θ) h A Δ).
#
# Jumps are explicit, like A₀. The first axis is solved first: its diffusion may vanish on some grid
# lines, and another axis would spread stiff components onto those. With obstacles it comes last,
# and solves a complementarity problem that keeps u between them. The other axes then see the
# obstacles through the last known Lagrange multiplier, as in Ikonen and Toivanen's splitting.



def least_theta(int dimension, double coupling):
    """L-stable for one axis. Beyond, in 't Hout and Mishra's bound for stability, where `coupling`
    is the largest eigenvalue of the correlation matrix. More than a third hardly damps kinks."""
    if dimension == 1:
        return 1 - sqrt(0.5)
    return max(1.0 / 3, coupling / (2 + 2 * (dimension / (dimension - 1.0)) ** (dimension - 1)))


from libc.string cimport memcmp

include "sweeps.pxi"

cdef enum:
    # The places along the second axis of the obstacles, and of an adjoint's record.
    FLOOR = 0
    CEILING = 1
    RATE = 0
    OBSTACLE = 1


cdef class CraigSneyd:
    """The work arrays for a generator's steps."""

    cdef GridGenerator generator
    cdef Line first_axis
    cdef Py_ssize_t size, grid_lines
    cdef double[::1] store
    cdef double* factors[MOST_AXES]
    cdef double *lanes, *explicit, *change, *right, *grid_line_work
    # Whether all grid lines of an axis have one matrix, and whether the first axis suits `sweeps`.
    cdef bint shared[MOST_AXES]
    cdef bint swept
    cdef Sweeps sweeps
    cdef const double* frozen  # the coefficients that have been factorised
    cdef public double theta
    cdef double[:, ::1] jumps

    def __init__(self, GridGenerator generator, jumps=None):
        """`jumps` is the dense generator along the first axis of jumps at the intensity one."""
        cdef Line line
        cdef Py_ssize_t offsets[MOST_AXES]
        cdef Py_ssize_t total = 0, longest = 0, size = generator.size
        cdef int axis
        self.generator, self.size = generator, size
        self.theta = least_theta(generator.dimension, generator.dimension)
        self.first_axis, self.jumps = generator._lines[0], jumps
        self.grid_lines = size // self.first_axis.size
        for axis in range(generator.dimension):
            line = generator._lines[axis]
            offsets[axis], longest = total, max(longest, line.size)
            total += line.entries * (1 if size == line.size else size // line.size + LANES)
        self.store = np.empty(
            total + LANES * longest + 3 * size + 7 * self.first_axis.size + self.first_axis.entries
        )
        for axis in range(generator.dimension):
            self.factors[axis] = &self.store[offsets[axis]]
        self.lanes = &self.store[total]
        self.explicit = self.lanes + LANES * longest
        self.change, self.right = self.explicit + size, self.explicit + 2 * size
        self.grid_line_work, self.swept = self.explicit + 3 * size, self.first_axis.degree == 1

    cdef double[:, ::1] _prepare_sweeps(self):
        """The arrays that only obstacles need. They last as long as the result is kept."""
        cdef double[:, ::1] arrays = np.empty((7, self.size))
        cdef Sweeps* s = &self.sweeps
        s.places, s.plane, s.way = self.first_axis.size, self.grid_lines, FROM_BELOW
        s.below, s.middle, s.above, s.inverse = &arrays[0, 0], &arrays[1, 0], &arrays[2, 0], &arrays[3, 0]
        s.x, s.multiplier, s.misfits = &arrays[4, 0], &arrays[5, 0], &arrays[6, 0]
        self.frozen = NULL
        return arrays

    cdef bint _same_on_grid_lines(self, int axis, const double* row) noexcept nogil:
        cdef Py_ssize_t inner = self.generator.inner[axis], n = (<Line> self.generator.line[axis]).size, i
        for i in range(n):
            if memcmp(row + i * inner, row + i * inner + 1, (inner - 1) * sizeof(double)):
                return False
        return not memcmp(row, row + n * inner, (self.size - n * inner) * sizeof(double))

    cdef void _starts(self, int axis, Py_ssize_t first, Py_ssize_t* starts) noexcept nogil:
        """Where a block of grid lines begins. A short last block repeats its last grid line."""
        cdef Py_ssize_t n = (<Line> self.generator.line[axis]).size, l
        cdef Py_ssize_t inner = self.generator.inner[axis], count = self.size // n
        cdef Py_ssize_t within = first % inner, start = first // inner * n * inner + within
        for l in range(LANES):
            starts[l] = start
            if first + l + 1 < count:
                within, start = within + 1, start + 1
                if within == inner:
                    within, start = 0, start + (n - 1) * inner

    cdef void _factorise(self, const double* c, double step, bint singly) noexcept nogil:
        """With `singly`, the first axis is prepared for complementarity problems instead."""
        cdef int d = self.generator.dimension, axis, entries
        cdef Py_ssize_t size = self.size, first, stride
        cdef Py_ssize_t starts[LANES]
        cdef const double *discount, *drift, *diffusion
        cdef double* matrix
        for axis in range(d):
            entries, stride = (<Line> self.generator.line[axis]).entries, self.generator.inner[axis]
            discount = NULL
            if axis == 0:
                discount = c
            drift, diffusion = c + drift_row(axis) * size, c + diffusion_row(d, axis) * size
            first = 0
            if axis == 0 and singly:
                if self.swept and c != self.frozen:
                    sweeps_generator(&self.sweeps, self.first_axis, c, d)
                self.frozen, self.sweeps.implicit = c, step
                if self.swept:
                    sweeps_pivots(&self.sweeps)
                continue
            if d == 1:
                matrix = self.factors[0]
                assemble_band(self.first_axis, <One*> matrix, step, discount, drift, diffusion, &first, stride)
                factorise_band(self.first_axis, <One*> matrix)
                continue
            self.shared[axis] = (
                self._same_on_grid_lines(axis, diffusion)
                and self._same_on_grid_lines(axis, drift)
                and (axis > 0 or self._same_on_grid_lines(axis, discount))
            )
            while first < (1 if self.shared[axis] else size // (<Line> self.generator.line[axis]).size):
                self._starts(axis, first, starts)
                matrix = self.factors[axis] + first * entries
                assemble_band(
                    <Line> self.generator.line[axis], <Several*> matrix, step, discount, drift,
                    diffusion, starts, stride,
                )
                factorise_band(<Line> self.generator.line[axis], <Several*> matrix)
                first += LANES

    cdef void _solve(self, int axis, double* x, bint transposed) noexcept nogil:
        cdef Py_ssize_t n = (<Line> self.generator.line[axis]).size, first = 0, i, l
        cdef Py_ssize_t stride = self.generator.inner[axis]
        cdef Py_ssize_t starts[LANES]
        cdef Several *matrix, *lanes = <Several*> self.lanes
        if n == self.size:
            if transposed:
                solve_band_transposed(self.first_axis, <One*> self.factors[0], <One*> x)
            else:
                solve_band(self.first_axis, <One*> self.factors[0], <One*> x)
            return
        while first < self.size // n:
            self._starts(axis, first, starts)
            matrix = <Several*> self.factors[axis]
            if not self.shared[axis]:
                matrix += first // LANES * (<Line> self.generator.line[axis]).entries
            for i in range(n):
                for l in range(LANES):
                    lanes[i].lane[l] = x[starts[l] + i * stride]
            if transposed:
                solve_band_transposed(<Line> self.generator.line[axis], matrix, lanes)
            else:
                solve_band(<Line> self.generator.line[axis], matrix, lanes)
            for i in range(n):
                for l in range(LANES):
                    x[starts[l] + i * stride] = lanes[i].lane[l]
            first += LANES

    cdef void _solve_complementarity(
        self, const double* u, const double* floor, const double* ceiling, double* multiplier, double step,
        double slack, int* ways,
    ) noexcept nogil:
        """The change along the first axis. `multiplier` is a rate, and is already part of `change`.
        """
        cdef Py_ssize_t n = self.first_axis.size, grid_lines = self.grid_lines, first, i, node
        cdef Py_ssize_t size = self.size, failed = 0
        cdef Sweeps* sweeps = &self.sweeps
        cdef double *change = self.change, *found = sweeps.multiplier, rate = 1 / step
        cdef LineProblem grid_line
        for node in range(size):
            change[node] -= step * multiplier[node]
        if self.swept:
            sweeps_solve(sweeps, change, u, floor, ceiling)
        grid_line.right, grid_line.floor, grid_line.ceiling = self.grid_line_work, self.grid_line_work + n, self.grid_line_work + 2 * n
        grid_line.x, grid_line.multiplier, grid_line.inverse = self.grid_line_work + 3 * n, self.grid_line_work + 4 * n, self.grid_line_work + 5 * n
        grid_line.work, grid_line.matrix, grid_line.slack = self.grid_line_work + 6 * n, self.factors[0], slack
        for first in range(grid_lines):
            if self.swept and sweeps.misfits[first] <= slack:
                continue
            failed += 1
            assemble_band(
                self.first_axis, <One*> grid_line.matrix, sweeps.implicit, self.frozen,
                self.frozen + drift_row(0) * size,
                self.frozen + diffusion_row(self.generator.dimension, 0) * size, &first, grid_lines,
            )
            for i in range(n):
                node = first + i * grid_lines
                grid_line.right[i], grid_line.multiplier[i] = change[node], multiplier[node]
                grid_line.floor[i], grid_line.ceiling[i] = floor[node] - u[node], ceiling[node] - u[node]
            solve_complementarity(self.first_axis, &grid_line, ways + first)
            for i in range(n):
                node = first + i * grid_lines
                sweeps.x[node] = grid_line.x[i]
                found[node] = (
                    grid_line.multiplier[i] if grid_line.x[i] <= grid_line.floor[i] or grid_line.x[i] >= grid_line.ceiling[i] else 0
                )
        memcpy(change, sweeps.x, size * sizeof(double))
        for node in range(size):
            multiplier[node] = rate * found[node]
        if self.swept and 2 * failed > grid_lines:
            sweeps.way = 1 - sweeps.way
            sweeps_pivots(sweeps)

    cdef void _add_jumps(self, double weight, double* u, double* out, bint transposed) noexcept nogil:
        cdef int n = self.first_axis.size, grid_lines = self.grid_lines
        cdef double one = 1
        if grid_lines == 1:
            gemv(PLAIN if transposed else TRANSPOSED, n, n, weight, &self.jumps[0, 0], u, one, out)
        else:
            dgemm(
                &PLAIN, &TRANSPOSED if transposed else &PLAIN, &grid_lines, &n, &n, &weight, u, &grid_lines,
                &self.jumps[0, 0], &n, &one, out, &grid_lines,
            )

    cdef bint _p1_step(
        self, P1Step* s, double* u, const double* income, const double* rate, int way
    ) noexcept nogil:
        """One step in place. False, with u as it was, if sweeps this way do not solve it."""
        cdef Py_ssize_t size = self.size, n
        cdef double* jumped = self.right
        cdef int stage
        for stage in range(2):
            if rate != NULL:  # The second stage takes the mean of the jumps before and after.
                for n in range(size):
                    jumped[n] = jumped[n] / 2 if stage else 0
                self._add_jumps(1.0 / (1 + stage), s.stage if stage else u, jumped, False)
            for n in range(size if s.source != NULL else 0):
                s.source[n] = (income[n] if income else 0) + (rate[n] * jumped[n] if rate else 0)
            if not (second_stage(s, way) if stage else first_stage(s, u, way)):
                return False
        memcpy(u, s.stage, size * sizeof(double))
        return True

    def advance(
        self, double[:, ::1] values, const double[:, :, ::1] coefficients, const double[::1] steps,
        intensities=None, sources=None, obstacles=None, double slack=0, held=None, given=None,
        record=None, bint damped=False,
    ):
        """Take steps of the given sizes in place, on values[state, node].

        Args:
            coefficients: As [step, row, node]. Here and below, one step may stand for all.
            intensities: Of the jumps, as [step, node]. They are explicit, like the mixed terms.
            sources: Rates that are added, as [step, state, node].
            obstacles: As [step, floor or ceiling, state, node], at the end of each step.
            slack: By how much a node may miss its complementarity condition.
            held, given: Nodes whose coefficients are zero, and their values after each step, as
                [step, state, node].
            record: Receives the values after each step, as [step, state, node].
            damped: Whether the first step is a fully implicit first stage alone. Beyond one axis
                the scheme hardly damps the stiffest parts of a kink, and that step does.
        """
        cdef const double[:, :, :, ::1] limits = obstacles
        cdef const double[:, :, ::1] income = sources, fixed = given
        cdef const double[:, ::1] rates = intensities
        cdef const int[::1] nodes = held
        cdef double[:, :, ::1] history = record
        cdef bint bounded = obstacles is not None, recorded = record is not None
        cdef bint jumping = intensities is not None, paying = sources is not None
        cdef Py_ssize_t size = self.size, grid_lines = self.grid_lines, states = values.shape[0], n
        cdef int count = 0 if held is None else len(held), d = self.generator.dimension
        cdef int index, state, stage, stages, axis, k
        self._require(values, coefficients, steps.shape[0], intensities)
        cdef double[:, ::1] multipliers = np.zeros((states, size)) if bounded else None
        cdef int[::1] ways = np.zeros(grid_lines, np.intc)
        cdef double[:, ::1] kept = self._prepare_sweeps() if bounded else None
        cdef const double *c, *floor = NULL, *ceiling = NULL, *added, *rate
        cdef double *u, *multiplier = NULL, *change = self.change, *explicit = self.explicit
        cdef double *jumped = self.right
        cdef double h, theta = self.theta
        cdef bint fresh = False, done, plain = d == self.first_axis.degree == 1 and bounded and not (count or damped)
        cdef double[:, ::1] bands = np.empty((10, size)) if plain else None
        cdef P1Step p1
        cdef int way = FROM_BELOW
        if plain:
            p1.size, p1.slack = size, slack
            p1.below, p1.middle, p1.above = &bands[0, 0], &bands[1, 0], &bands[2, 0]
            p1.half, p1.right, p1.reduced = &bands[3, 0], &bands[4, 0], &bands[5, 0]
            p1.inverse, p1.carry, p1.stage = &bands[6, 0], &bands[7, 0], &bands[8, 0]
            p1.source = &bands[9, 0] if jumping or paying else NULL
        with nogil:
            for index in range(steps.shape[0]):
                h, c = steps[index], &coefficients[index % coefficients.shape[0], 0, 0]
                if index == 0 or coefficients.shape[0] > 1:
                    fresh = False
                    if plain:
                        p1_generator(self.first_axis, c, &p1)
                elif h != steps[index - 1] or (damped and index == 1):
                    fresh = False
                stages, theta = (1, 1.0) if damped and index == 0 else (2, self.theta)
                for state in range(states):
                    u = &values[state, 0]
                    added = &income[index % income.shape[0], state, 0] if paying else NULL
                    if bounded:
                        floor = &limits[index % limits.shape[0], FLOOR, state, 0]
                        ceiling = &limits[index % limits.shape[0], CEILING, state, 0]
                        multiplier = &multipliers[state, 0]
                    rate = &rates[index % rates.shape[0], 0] if jumping else NULL
                    if plain:
                        k = max(index - 1, 0) % limits.shape[0]
                        p1.floor, p1.floor_before = floor, &limits[k, FLOOR, state, 0]
                        p1.ceiling, p1.ceiling_before = ceiling, &limits[k, CEILING, state, 0]
                        p1.step, p1.implicit = h, theta * h
                        done = self._p1_step(&p1, u, added, rate, way)
                        if not done:
                            way = 1 - way
                            done = self._p1_step(&p1, u, added, rate, way)
                        if done and recorded:
                            memcpy(&history[index, state, 0], u, size * sizeof(double))
                        if done:
                            continue
                    if not fresh:
                        self._factorise(c, theta * h, bounded)
                        fresh = True
                    for n in range(size):
                        explicit[n] = h * added[n] if paying else 0
                    for k in range(count):
                        explicit[nodes[k]] = fixed[index, state, k] - u[nodes[k]]
                    for stage in range(stages):
                        if stage:
                            self.generator.add(c, change, (0.5 - theta) * h, 0.5 * h, explicit)
                        else:
                            self.generator.add(c, u, h, h, explicit)
                        if jumping:
                            memset(jumped, 0, size * sizeof(double))
                            self._add_jumps(h / (1 + stage), change if stage else u, jumped, False)
                            for n in range(size):
                                explicit[n] += rate[n] * jumped[n]
                        if bounded:
                            for n in range(size if index == 0 and stage == 0 else 0):
                                if u[n] <= floor[n] + slack and explicit[n] < 0 or (
                                    u[n] >= ceiling[n] - slack and explicit[n] > 0
                                ):
                                    multiplier[n] = -explicit[n] / h
                            for n in range(size):
                                change[n] = explicit[n] + h * multiplier[n]
                        else:
                            memcpy(change, explicit, size * sizeof(double))
                        for axis in range(bounded, d):
                            self._solve(axis, change, False)
                        if bounded:
                            self._solve_complementarity(u, floor, ceiling, multiplier, h, slack, &ways[0])
                    for n in range(size):
                        u[n] += change[n]
                    if recorded:
                        memcpy(&history[index, state, 0], u, size * sizeof(double))

    def advance_adjoint(
        self, double[:, ::1] adjoints, const double[:, :, ::1] coefficients, const double[::1] steps,
        intensities=None, stopped=None, record=None, bint damped=False,
    ):
        """The adjoint of `advance`, in place: its last step comes first.

        Args:
            stopped: Flags [step, node] of the nodes that end a step on an obstacle. Their
                coefficients must be zero. What arrives there is taken out.
            record: Receives [step, 0, state, node], the adjoints of the step's rate of change times
                its size, and [step, 1, state, node], what was taken out.
        """
        cdef double[:, :, :, ::1] history = record
        cdef const double[:, ::1] rates = intensities
        cdef const unsigned char[:, ::1] ends = stopped
        cdef bint recorded = record is not None, jumping = intensities is not None
        cdef bint stops = stopped is not None, single
        cdef Py_ssize_t size = self.size, n
        cdef int last = steps.shape[0] - 1, index, state, stage, axis
        cdef const double *c, *rate
        cdef double *first = self.change, *second = self.explicit, *scaled = self.right
        cdef double *adjoint, *given, *found
        cdef double h, theta = self.theta
        self._require(adjoints, coefficients, last + 1, intensities)
        with nogil:
            for index in range(last, -1, -1):
                h, c = steps[index], &coefficients[index % coefficients.shape[0], 0, 0]
                single = damped and index == 0
                if single or index == last or coefficients.shape[0] > 1 or h != steps[index + 1]:
                    self._factorise(c, h if single else theta * h, False)
                for state in range(adjoints.shape[0]):
                    adjoint = &adjoints[state, 0]
                    memcpy(first, adjoint, size * sizeof(double))
                    memset(second, 0, size * sizeof(double))
                    for stage in range(2):
                        given, found = (second, adjoint) if stage else (first, second)
                        if not (single and stage):
                            if stops:
                                self._solve(0, given, True)
                            for axis in range(self.generator.dimension - 1, stops - 1, -1):
                                self._solve(axis, given, True)
                        if single and not stage:
                            continue
                        for n in range(size if stage else 0):
                            second[n] += first[n]
                        self.generator.add_transposed(
                            c, given, h if stage else (0.5 - theta) * h, h / (2 - stage), found
                        )
                        if jumping:
                            rate = &rates[index % rates.shape[0], 0]
                            for n in range(size):
                                scaled[n] = rate[n] * given[n]
                            self._add_jumps(h / (2 - stage), scaled, found, True)
                    for n in range(size if recorded else 0):
                        history[index, RATE, state, n] = 0 if stops and ends[index, n] else h * second[n]
                        history[index, OBSTACLE, state, n] = adjoint[n] if stops and ends[index, n] else 0
                    for n in range(size if stops else 0):
                        if ends[index, n]:
                            adjoint[n] = 0

    cdef _require(
        self, double[:, ::1] values, const double[:, :, ::1] coefficients, int steps, intensities
    ):
        self.generator._require(coefficients.shape[1], coefficients.shape[2], values.shape[1])
        if coefficients.shape[0] not in (1, steps):
            raise ValueError("the coefficients do not fit the steps")
        if intensities is not None and (self.jumps is None or intensities.shape[1] != self.size):
            raise ValueError("the intensities do not fit the jumps")
