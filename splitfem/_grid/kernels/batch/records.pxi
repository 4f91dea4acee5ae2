# What a batch of one-factor problems consists of. `batch/batch.py` fills these records as arrays.

cdef struct Terms:
    # At the maturity it pays `constant`, and slope · |S − strike| + level on `side` of the strike.
    double spot, strike, side, slope, level, constant
    # Whether side · (S − strike) may be taken at any time.
    double american
    # The barriers, which are infinite if there are none, and what a hit pays.
    double lower, upper, rebate
    # Its periods, from the maturity back to today.
    Py_ssize_t first, periods

cdef struct Period:
    double start, end
    # Of a lognormal spot: the variance a year, the growth rate and the interest rate. For another
    # model the first two only guide the mesh.
    double variance, growth, rate
    # What happens at its end: the spot becomes max(kept · S − cash, 0); the holder may exercise
    # before that; and the barriers are looked at afterwards.
    double kept, cash, exercise, look
    # Whether the barriers are watched all through it.
    double watched
    # The steps that coefficients which change within it need on the first level.
    double least_steps

cdef struct Extent:
    # The truncation bounds without dividends, and the natural bound below which no mesh may go.
    double low, high, floor
    # The mesh is made in log(S − origin).
    double origin
    # In that logarithm, the size of the narrowest feature of the coefficients.
    double feature

cdef struct Mesh:
    # Node i of the first level lies at origin + exp(centre + width · sinh(start + i · spacing)).
    double origin, centre, width, start, spacing
    # The standard deviation of log(S − origin) at the maturity.
    double deviation
    # Those of the first level. No cells means that the problem does not suit a batch.
    Py_ssize_t cells, steps

cdef struct Pace:
    # A period's steps on the first level. They are uniform in the root of the time since the values
    # were last rough, which at the period's end is `head_start` times that at its start.
    Py_ssize_t steps
    double head_start

cdef struct Reading:
    # At the spot.
    double price, delta, gamma, exercised
    # The prices at two points beside it, and an error that the levels' differences may not show.
    double below, above, hidden_error


def record_types():
    cdef Terms terms
    cdef Period period
    cdef Extent extent
    cdef Mesh mesh
    cdef Pace pace
    cdef Reading reading
    views = (
        <Terms[:1]> &terms, <Period[:1]> &period, <Extent[:1]> &extent,
        <Mesh[:1]> &mesh, <Pace[:1]> &pace, <Reading[:1]> &reading,
    )
    return tuple([np.asarray(view).dtype for view in views])


cdef inline bint has_dividend(const Period* period) noexcept nogil:
    return period.cash != 0 or period.kept != 1
