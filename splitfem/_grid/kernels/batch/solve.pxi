# Solves the problems of a batch from their maturities to today, with no return to Python.
#
# Each lane holds one problem at one level, with its own nodes, steps and dates. The generator
# ½ variance · u'' + drift · u' − rate · u is taken by central differences in the spot itself, which
# are exact for a forward. At the ends of the mesh u'' = 0.

# Far from the strike the values would fall to subnormal numbers, on which processors are slow.
cdef double ABOVE_UNDERFLOW = 1e-200
# In deviations: where the prices beside the spot are read, unless a barrier is near.
cdef double BESIDE = 0.3
# A share of all that an obstacle adds in a step. Less than this beyond the boundary is rounding.
cdef double STRAY_LIFT = 1e-6
# The exercise boundary is sought within so many deviations of the spot. Near a spot of zero, cash
# dividends leave kinks that would pass for it.
cdef double REMOTE = 4.0

cdef enum:
    # Today's values are interpolated on so many nodes, which gives gamma the order four.
    READ_NODES = 6
    # The arrays of nodal values that a date needs.
    DATE_ARRAYS = 5

cdef struct Lane:
    const Terms* terms
    const Period* periods
    const Mesh* mesh
    const Pace* paces
    # The coefficients as [time, (variance, drift, rate), node], or NULL for a lognormal spot. The
    # times are those of all steps, or one for each period.
    const double* table
    bint table_by_step
    int level
    double* nodes
    Py_ssize_t count
    # The exercised nodes must come first, so those of a call are in falling order in the block.
    bint flipped
    # The nodes from `first` to `last` are not past a barrier that is being watched.
    Py_ssize_t first, last
    # The nodes at the start of the block that are `REMOTE`.
    Py_ssize_t remote
    Py_ssize_t period, step, steps_done
    Reading* reading


cdef inline Py_ssize_t in_block(const Lane* lane, Py_ssize_t i) noexcept nogil:
    return lane.count - 1 - i if lane.flipped else i


cdef inline double spot_beside(const Lane* lane, double deviations) noexcept nogil:
    cdef const Mesh* mesh = lane.mesh
    return mesh.origin + (lane.terms.spot - mesh.origin) * exp(deviations * mesh.deviation)


cdef void set_obstacle(Lane* lane, Node* block, Py_ssize_t j) noexcept nogil:
    cdef double side = lane.terms.side, remote = spot_beside(lane, side * REMOTE)
    cdef Py_ssize_t i
    for i in range(lane.count):
        block[in_block(lane, i)].obstacle[j] = side * (lane.nodes[i] - lane.terms.strike)
        lane.remote += side * (lane.nodes[i] - remote) > 0


cdef void set_generator(const Lane* lane, Node* block, Py_ssize_t j) noexcept nogil:
    """Nodes on or past a barrier get empty rows, and so keep their values."""
    cdef const Period* period = lane.periods + lane.period
    cdef const double* x = lane.nodes
    cdef const double* table = lane.table
    cdef Py_ssize_t i, n = lane.count
    cdef double variance, drift, rate, down, up, left, right
    cdef Node* node
    if table != NULL:
        table += 3 * n * (lane.steps_done if lane.table_by_step else lane.period)
    for i in range(n):
        if table == NULL:
            variance, drift, rate = period.variance * x[i] * x[i], period.growth * x[i], period.rate
        else:
            variance, drift, rate = table[i], table[n + i], table[2 * n + i]
        down = up = 0
        if period.watched and not lane.terms.lower < x[i] < lane.terms.upper:
            rate = 0
        elif i == 0:
            up = drift / (x[1] - x[0])
        elif i == n - 1:
            down = -drift / (x[i] - x[i - 1])
        else:
            left, right = x[i] - x[i - 1], x[i + 1] - x[i]
            down = (variance - drift * right) / (left * (left + right))
            up = (variance + drift * left) / (right * (left + right))
        node = block + in_block(lane, i)
        node.lower[j], node.upper[j] = (up, down) if lane.flipped else (down, up)
        node.diagonal[j] = -down - up - rate


cdef void begin_period(
    Lane* lane, Node* block, Py_ssize_t j, Boundary* boundary, double* scratch
) noexcept nogil:
    """Crosses the date at the period's end."""
    cdef const Terms* terms = lane.terms
    cdef const Period* period = lane.periods + lane.period
    cdef Py_ssize_t i, n = lane.count
    cdef Date date
    date.terms, date.period, date.nodes = terms, period, lane.nodes
    date.first, date.last = lane.first, lane.last
    date.knocks = period.look or period.watched or (lane.period and (period - 1).watched)
    lane.first, lane.last, lane.step = 0, n - 1, 0
    if period.watched:
        while lane.last - lane.first > READ_NODES and lane.nodes[lane.first + 1] <= terms.lower:
            lane.first += 1
        while lane.last - lane.first > READ_NODES and lane.nodes[lane.last - 1] >= terms.upper:
            lane.last -= 1

    if has_dividend(period) or ends_roughly(terms, lane.periods, lane.period):
        for i in range(4):
            date.later[i] = scratch + (i + 1) * n if lane.period else NULL
        for i in range(n if lane.period else 0):
            date.later[0][i] = block[in_block(lane, i)].value[j]
        cross_date(&date, lane.mesh, lane.level, lane.first, lane.last, scratch)
        for i in range(n):
            if period.watched and not terms.lower < lane.nodes[i] < terms.upper:
                scratch[i] = terms.rebate
                if terms.american:
                    scratch[i] = max(terms.rebate, block[in_block(lane, i)].obstacle[j])
            block[in_block(lane, i)].value[j] = scratch[i] + ABOVE_UNDERFLOW

    if terms.american:
        boundary.first = in_block(lane, lane.last if lane.flipped else lane.first)
        boundary.last = boundary.first + lane.last - lane.first
        boundary.first = min(max(boundary.first, lane.remote), boundary.last - 1)
        boundary.free = min(max(boundary.free, boundary.first + 1), boundary.last)
    if not lane.table_by_step and not (
        lane.period
        and lane.table == NULL
        and period.variance == (period - 1).variance
        and period.growth == (period - 1).growth
        and period.rate == (period - 1).rate
        and period.watched == (period - 1).watched
    ):
        set_generator(lane, block, j)


cdef void interpolate(
    const double* nodes, const double* values, Py_ssize_t first, Py_ssize_t last, double spot,
    double* derivatives,
) noexcept nogil:
    """The value and two derivatives by Newton's form, on the nearest of these nodes."""
    cdef double[READ_NODES] c
    cdef Py_ssize_t i = first, k, order
    while i + READ_NODES <= last and nodes[i + READ_NODES // 2] < spot:
        i += 1
    for k in range(READ_NODES):
        c[k] = values[i + k]
    for order in range(1, READ_NODES):
        for k in range(READ_NODES - 1, order - 1, -1):
            c[k] = (c[k] - c[k - 1]) / (nodes[i + k] - nodes[i + k - order])
    derivatives[0] = derivatives[1] = derivatives[2] = 0
    for k in range(READ_NODES - 1, -1, -1):
        derivatives[2] = derivatives[2] * (spot - nodes[i + k]) + 2 * derivatives[1]
        derivatives[1] = derivatives[1] * (spot - nodes[i + k]) + derivatives[0]
        derivatives[0] = derivatives[0] * (spot - nodes[i + k]) + c[k]


cdef void read_today(
    const Lane* lane, const Node* block, Py_ssize_t j, const Boundary* boundary, double* values
) noexcept nogil:
    """Values are not smooth across the exercise boundary, so no interpolation reaches across it."""
    cdef const Terms* terms = lane.terms
    cdef const double* x = lane.nodes
    cdef Reading* reading = lane.reading
    cdef Py_ssize_t i, first = lane.first, last = lane.last, free = boundary.free
    cdef double edge = terms.side * INFINITY, cell = 0, depth, spot
    cdef double[3] found
    for i in range(lane.count):
        values[i] = block[in_block(lane, i)].value[j]
    reading.hidden_error = 0
    if terms.american and free > boundary.first + 1:
        i = in_block(lane, free)
        cell = x[in_block(lane, free - 1)] - x[i]
        edge = x[i] + boundary.gap * cell
        first, last = (first, i) if lane.flipped else (i, last)
        # All levels agree on a spot that they exercise, though it may lie just outside the region.
        depth = (terms.spot - edge) / cell
        if 0 <= depth < 1:
            reading.hidden_error = fabs(bend(block + free - 1, j)) * (1 - depth) * (1 - depth) / 4
    for i in range(-1, 2):
        spot = spot_beside(lane, i * BESIDE)
        spot = min(max(spot, (terms.spot + x[lane.first]) / 2), (terms.spot + x[lane.last]) / 2)
        spot = spot if i else terms.spot
        if terms.side * (spot - edge) >= 0:
            found[0], found[1], found[2] = terms.side * (spot - terms.strike), terms.side, 0
        elif last - first + 1 < READ_NODES:
            found[0] = found[1] = found[2] = NAN
        else:
            interpolate(x, values, first, last, spot, found)
        if i < 0:
            reading.below = found[0]
        elif i > 0:
            reading.above = found[0]
        else:
            reading.price, reading.delta, reading.gamma = found[0], found[1], found[2]
            reading.exercised = terms.side * (spot - edge) >= 0
    if boundary.broken or not x[lane.first] < terms.spot < x[lane.last]:
        reading.price = NAN


cdef int solve_block(Lane* lanes, Py_ssize_t used) noexcept nogil:
    """Lanes that are short of nodes or of steps are padded with ones that do nothing."""
    cdef Py_ssize_t i, j, count = 0, running = used
    cdef Boundary[LANES] boundaries
    cdef double[LANES] lengths, lifts
    cdef Lane* lane
    cdef const Pace* pace
    for j in range(used):
        count = max(count, lanes[j].count)
    cdef size_t arrays = (LANES + DATE_ARRAYS) * sizeof(double)
    cdef char* memory = <char*> calloc(count + 1, sizeof(Node) + arrays)
    if memory == NULL:
        return -1
    # A vector that straddled two cache lines would take two loads.
    cdef Node* block = <Node*> (memory + (-<size_t> memory) % 64)
    cdef double* scratch = <double*> (block + count)
    memset(boundaries, 0, sizeof(boundaries))
    memset(lengths, 0, sizeof(lengths))
    for j in range(used):
        lane = lanes + j
        lane.nodes = scratch + (DATE_ARRAYS + j) * count
        place_nodes(lane.terms, lane.mesh, lane.level, lane.nodes)
        for i in range(count):
            block[i].obstacle[j] = -INFINITY
        if lane.terms.american:
            set_obstacle(lane, block, j)
        begin_period(lane, block, j, boundaries + j, scratch)

    while running:
        count = 0
        for j in range(used):
            lane, lengths[j] = lanes + j, 0
            if lane.period < lane.terms.periods:
                pace, count = lane.paces + lane.period, max(count, lane.count)
                lengths[j] = (lane.periods[lane.period].end - lane.periods[lane.period].start) * (
                    elapsed(pace, lane.level, lane.step + 1) - elapsed(pace, lane.level, lane.step)
                )
                if lane.table_by_step:
                    set_generator(lane, block, j)
        advance(block, count, lengths, boundaries, lifts)
        for j in range(used):
            lane = lanes + j
            if lane.period == lane.terms.periods:
                continue
            lane.step, lane.steps_done = lane.step + 1, lane.steps_done + 1
            # The exercise region changes its shape slowly, so the first level's times will do.
            if boundaries[j].free < boundaries[j].last and not lane.step % (1 << lane.level):
                boundaries[j].broken |= (
                    lifts[j] - lift_before(block, j, boundaries[j].free)
                    > STRAY_LIFT * lifts[j] + INDIFFERENT * fabs(lane.terms.strike)
                )
            if lane.step == lane.paces[lane.period].steps << lane.level:
                lane.period += 1
                if lane.period < lane.terms.periods:
                    begin_period(lane, block, j, boundaries + j, scratch)
                else:
                    read_today(lane, block, j, boundaries + j, scratch)
                    running -= 1
    free(memory)
    return 0


def solve_batch(
    const Terms[::1] terms, const Period[:, ::1] periods, const Mesh[::1] meshes,
    const Pace[::1] paces, const Py_ssize_t[:, ::1] jobs, tables, Reading[::1] readings,
):
    """Each job is a variant of the `periods`, a row and a level. Neighbours share a block, so
    they should be of similar size. `tables` has each job's coefficients, or is None."""
    cdef Py_ssize_t job, row, count = jobs.shape[0]
    cdef const double[:, :, ::1] table
    cdef Lane* lane
    cdef Lane* lanes = <Lane*> calloc(count + 1, sizeof(Lane))
    if lanes == NULL:
        raise MemoryError
    try:
        for job in range(count):
            lane, row = lanes + job, jobs[job, 1]
            lane.terms, lane.mesh, lane.reading = &terms[row], &meshes[row], &readings[job]
            lane.periods, lane.paces = &periods[jobs[job, 0], terms[row].first], &paces[terms[row].first]
            lane.level = jobs[job, 2]
            lane.count = (lane.mesh.cells << lane.level) + 1
            lane.flipped = lane.terms.american and lane.terms.side > 0
            if tables is not None and tables[job] is not None:
                table = tables[job]
                lane.table, lane.table_by_step = &table[0, 0, 0], table.shape[0] != lane.terms.periods
        with nogil:
            job = 0
            while job < count:
                if solve_block(lanes + job, min(count - job, LANES)):
                    raise MemoryError
                job += LANES
    finally:
        free(lanes)
