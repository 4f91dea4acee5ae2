# The mesh and the time steps of each problem in a batch.
#
# Nodes are uniform in ξ, with log(S − origin) = centre + width · sinh ξ (Tavella and Randall, 2000).
# Each level halves the cells of the one before, so a barrier that lies on a node stays on one, and
# the error has an expansion in the cell size that Richardson's method can use.

# In deviations: the least width of the finely meshed part, and how far from the spot a strike or a
# barrier still draws it.
cdef double WIDTH = 0.6, INTEREST = 3.0
# Central differences need a diffusion that keeps up with the drift. The drift may carry the paths
# by this many deviations.
cdef double MOST_DRIFT = 3.0
# The first level has at least this many cells in the deviation that follows a kink or a jump, in a
# feature of the coefficients, and where the contract is alive.
cdef double CELLS_AFTER_DATE = 1.5, CELLS_IN_FEATURE = 6, CELLS_BETWEEN = 12
# And at least this many steps between the earliest kink or jump and today, and after any jump.
cdef double LAST_STEPS = 4, JUMP_STEPS = 2
# Shares of the steps that would follow a maturity: those after a later kink or jump, and those
# after a dividend under American exercise.
cdef double LATER_STEPS = 0.5, RETURN_STEPS = 0.7
# No first level is larger, which keeps its size within an integer.
cdef double MOST_CELLS = 1e5


cdef inline double position(const Mesh* mesh, double spot) noexcept nogil:
    return asinh((log(spot - mesh.origin) - mesh.centre) / mesh.width)


cdef inline double spot_at(const Mesh* mesh, double xi) noexcept nogil:
    cdef double grown = exp(xi)
    return mesh.origin + exp(mesh.centre + 0.5 * mesh.width * (grown - 1 / grown))


cdef inline bint ends_roughly(const Terms* terms, const Period* periods, Py_ssize_t k) noexcept nogil:
    """Whether a period starts, backward in time, from values with a kink or a jump."""
    cdef const Period* period = periods + k
    if k == 0 or period.exercise or period.look or period.watched > periods[k - 1].watched:
        return True
    return has_dividend(period) and (period.watched or (terms.american and terms.side > 0))


cdef Extent lognormal_extent(
    const Terms* terms, const Period* periods, double deviations
) noexcept nogil:
    """A call weighs the paths by the spot, which moves them up by the variance."""
    cdef double variance = 0, drift = 0, least = 0, most = 0, duration
    cdef Py_ssize_t k
    for k in range(terms.periods - 1, -1, -1):
        duration = periods[k].end - periods[k].start
        variance += periods[k].variance * duration
        drift += periods[k].growth * duration
        least, most = min(least, drift), max(most, drift)
    cdef double reach = deviations * sqrt(variance) + variance / 2
    return Extent(terms.spot * exp(least - reach), terms.spot * exp(most + reach), 0, 0, INFINITY)


cdef double plan_steps(
    const Terms* terms, const Period* periods, double variance, double steps, Mesh* mesh, Pace* paces
) noexcept nogil:
    """The clock counts time and variance alike, so that a volatile day gets its share of `steps`.

    Returns the least variance that rough values get before they are interpolated: at the next such
    date, at a dividend, where a barrier's window opens, or today.
    """
    cdef double maturity = periods[0].end, clock = 0, since = 0, least = variance
    cdef double duration, before, needed, after_dates = LATER_STEPS * steps
    cdef Py_ssize_t k, last_rough = 0
    for k in range(terms.periods):
        if ends_roughly(terms, periods, k):
            last_rough = k
    mesh.steps = 0
    for k in range(terms.periods):
        if k and (has_dividend(periods + k) or periods[k].watched < periods[k - 1].watched):
            least = min(least, since)
        if k and ends_roughly(terms, periods, k):
            least, since, clock, steps = min(least, since), 0, 0, after_dates
        duration, before = periods[k].end - periods[k].start, sqrt(clock)
        since += periods[k].variance * duration
        clock += (duration / maturity + periods[k].variance * duration / variance) / 2
        paces[k].head_start = before / sqrt(clock)
        needed = max(steps * (sqrt(clock) - before), periods[k].least_steps, 1.0)
        # A dividend sweeps an American put's boundary away, and it comes back all at once.
        if terms.american and has_dividend(periods + k):
            needed = max(needed, RETURN_STEPS * steps * sqrt(duration / maturity))
        if periods[k].look:
            needed = max(needed, JUMP_STEPS)
        if k >= last_rough:
            needed = max(needed, LAST_STEPS * (1 - paces[k].head_start))
        paces[k].steps = <Py_ssize_t> ceil(needed - 1e-6)
        mesh.steps += paces[k].steps
    return min(least, since)


cdef void plan_one(
    const Terms* terms, const Period* periods, Extent extent, double cells, double steps,
    Mesh* mesh, Pace* paces,
) noexcept nogil:
    """`cells` are those in a deviation, and `steps` those of a contract without dates."""
    cdef double variance = 0, drift = 0, kept = 1, cash = 0, duration
    cdef bint always = True, ever = False
    cdef Py_ssize_t k
    mesh.cells = 0
    for k in range(terms.periods):
        duration = periods[k].end - periods[k].start
        variance += periods[k].variance * duration
        drift += fabs(periods[k].growth) * duration
        kept, cash = kept * periods[k].kept, cash + periods[k].cash
        # An obstacle would cut off the corrections at the jump that these leave.
        if terms.american and (periods[k].look or (periods[k].watched and has_dividend(periods + k))):
            return
        always, ever = always and periods[k].watched, ever or periods[k].watched
    if not (variance > 0 and drift <= MOST_DRIFT * sqrt(variance)):
        return
    cdef double after_date = sqrt(plan_steps(terms, periods, variance, steps, mesh, paces))

    # Cash dividends may carry the spot to zero, which needs an origin below that.
    mesh.origin = extent.origin - cash
    cdef double stretch = (terms.spot - extent.origin) / (terms.spot - mesh.origin)
    cdef double deviation = stretch * sqrt(variance)
    mesh.deviation = deviation
    cdef double low = extent.low, high = extent.high
    if cash or kept != 1:
        low = max(low * kept - cash, extent.floor)
    cdef bint floored = low <= extent.floor
    if always:
        floored, low, high = floored and terms.lower <= low, max(low, terms.lower), min(high, terms.upper)

    # The finely meshed part covers the spot, where dividends take it, the strike and the barriers.
    cdef double here = log(terms.spot - mesh.origin), y
    cdef double left = log(max(terms.spot * kept - cash, low) - mesh.origin), right = here
    cdef double lowest = left - INTEREST * deviation, highest = here + INTEREST * deviation
    cdef double[3] levels = [terms.strike if terms.slope or terms.level else NAN, terms.lower, terms.upper]
    for k in range(3):
        if low <= levels[k] <= high:
            y = min(max(log(levels[k] - mesh.origin), lowest), highest)
            left, right = min(left, y), max(right, y)
    mesh.centre, mesh.width = (left + right) / 2, WIDTH * deviation + (right - left) / 2
    # A drift presses the values into a layer at a barrier or an exercise boundary.
    cdef double size = deviation / cells / max(1.0, drift / sqrt(variance))
    size = min(size, stretch * min(after_date / CELLS_AFTER_DATE, extent.feature / CELLS_IN_FEATURE))
    for k in range(terms.periods):  # The cell Péclet number.
        if not fabs(periods[k].growth) * size < stretch * periods[k].variance:
            return
    mesh.spacing = size / mesh.width
    if not (position(mesh, high) - position(mesh, low)) / mesh.spacing < MOST_CELLS:
        return

    # At most two levels can lie on nodes. A strike need not, but gains from it under an obstacle.
    cdef double[4] anchors
    cdef Py_ssize_t count = 0
    if floored:
        anchors[count], count = position(mesh, low), count + 1
    for k in range(1, 3):
        if ever and low <= levels[k] <= high:
            anchors[count], count = position(mesh, levels[k]), count + 1
    if count > 2:
        return
    if count == 2:
        y = anchors[1] - anchors[0]
        mesh.spacing = y / max(ceil(y / mesh.spacing), CELLS_BETWEEN)
    elif low < levels[0] < high:
        anchors[count] = position(mesh, levels[0])
        if count and (y := fabs(anchors[1] - anchors[0])) > 2 * mesh.spacing:
            mesh.spacing = y / ceil(y / mesh.spacing)
    elif not count:
        anchors[0] = 0
    cdef double below = ceil((anchors[0] - position(mesh, low)) / mesh.spacing - 1e-6)
    cdef double above = ceil((position(mesh, high) - anchors[0]) / mesh.spacing - 1e-6)
    if not floored and spot_at(mesh, anchors[0] - below * mesh.spacing) <= extent.floor:
        below -= 1
    mesh.start = anchors[0] - below * mesh.spacing
    # Barriers that are watched from a later time on may leave hardly any of the mesh alive.
    low, high = mesh.start, anchors[0] + above * mesh.spacing
    if ever and terms.lower > mesh.origin:
        low = max(low, position(mesh, terms.lower))
    if ever:
        high = min(high, position(mesh, terms.upper)) if terms.upper > mesh.origin else low
    if (high - low) / mesh.spacing > CELLS_BETWEEN - 0.5 and below + above < MOST_CELLS:
        mesh.cells = <Py_ssize_t> (below + above)


def plan_batch(
    const Terms[::1] terms, const Period[::1] periods, const Extent[::1] extents,
    const double[::1] deviations, const double[::1] cells, const double[::1] steps,
    Mesh[::1] meshes, Pace[::1] paces,
):
    """An extent without a width is that of a lognormal spot, and reaches so many `deviations`."""
    cdef Py_ssize_t row, first
    cdef Extent extent
    with nogil:
        for row in range(terms.shape[0]):
            first, extent = terms[row].first, extents[row]
            if extent.low == extent.high:
                extent = lognormal_extent(&terms[row], &periods[first], deviations[row])
            plan_one(
                &terms[row], &periods[first], extent, cells[row], steps[row], &meshes[row], &paces[first]
            )


cdef void place_nodes(const Terms* terms, const Mesh* mesh, int level, double* nodes) noexcept nogil:
    """Rounding must not move a node off the level that it is meant for."""
    cdef Py_ssize_t i, k, cells = mesh.cells << level
    cdef double spacing = mesh.spacing / (1 << level), index
    cdef double[4] levels = [terms.strike, terms.lower, terms.upper, 0]
    for i in range(cells + 1):
        nodes[i] = spot_at(mesh, mesh.start + i * spacing)
    for k in range(4):
        if mesh.origin < levels[k] < INFINITY:
            index = (position(mesh, levels[k]) - mesh.start) / spacing
            if -0.5 < index < cells + 0.5 and fabs(index - floor(index + 0.5)) < 1e-7:
                nodes[<Py_ssize_t> (index + 0.5)] = levels[k]


cdef inline double elapsed(const Pace* pace, int level, Py_ssize_t step) noexcept nogil:
    """The share of a period that so many steps cover."""
    cdef double share = <double> step / (pace.steps << level), head = pace.head_start
    return share * (2 * head + (1 - head) * share) / (1 + head)


def batch_grid(
    const Terms[::1] terms, const Period[::1] periods, const Mesh[::1] meshes, const Pace[::1] paces,
    Py_ssize_t row, int level, bint by_step,
):
    """A level's nodes, and the (middle, end, start) of each step or period from the maturity back."""
    cdef double[::1] nodes = np.empty((meshes[row].cells << level) + 1)
    cdef double[:, ::1] times = np.empty((meshes[row].steps << level if by_step else terms[row].periods, 3))
    cdef Py_ssize_t k, step, side, count = 0
    cdef double share
    place_nodes(&terms[row], &meshes[row], level, &nodes[0])
    for k in range(terms[row].first, terms[row].first + terms[row].periods):
        for step in range(paces[k].steps << level if by_step else 1):
            for side in range(2):
                share = elapsed(&paces[k], level, step + side) if by_step else side
                times[count, 1 + side] = periods[k].end - share * (periods[k].end - periods[k].start)
            times[count, 0] = (times[count, 1] + times[count, 2]) / 2
            count += 1
    return np.asarray(nodes), np.asarray(times)
