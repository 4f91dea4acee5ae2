# One time step of several one-factor problems, side by side in the lanes of the vector registers.
#
# With the tridiagonal generator L and γ = 1 − 1/√2, the L-stable two-stage method of order two is
#
#     (I − γ Δt L) U = u,        (I − γ Δt L) u⁺ = u + (1 − γ)/γ · (U − u)
#
# (Alexander, 1977). Under an obstacle each stage is a complementarity problem, which the sweep of
# Brennan and Schwartz (1977) solves if the exercised nodes come first. A lane's arithmetic never
# involves another lane, so its result does not depend on its neighbours.

cdef enum:
    # Two AVX2 registers. A sweep waits for each result, and the second register fills that wait.
    LANES = 8

BLOCK_LANES = LANES
cdef double GAMMA = 1 - sqrt(0.5)

cdef struct Node:
    # A row of L.
    double lower[LANES]
    double diagonal[LANES]
    double upper[LANES]
    double obstacle[LANES]
    double value[LANES]
    # After the elimination a node's value is `partial` + `backward` · (the value before it).
    double partial[LANES]
    double backward[LANES]
    # What the second elimination keeps of the first.
    double forward[LANES]
    double inverse[LANES]

cdef struct Boundary:
    # The nodes between which it is sought, which are none without an obstacle.
    Py_ssize_t first, last
    # The first node that is not exercised, and how far before it the boundary lies, in cells.
    Py_ssize_t free
    double gap
    # Whether a node beyond `free` has been exercised, which the sweep cannot handle.
    bint broken


cdef void factorise(Node* nodes, Py_ssize_t count, const double* lengths) noexcept nogil:
    """Also eliminates the first stage's right-hand side."""
    cdef double[LANES] length, backward, partial
    cdef double upper, inverse
    cdef Node* node
    cdef Py_ssize_t i, j
    for j in range(LANES):
        length[j], backward[j], partial[j] = GAMMA * lengths[j], 0, 0
    for i in range(count - 1, -1, -1):
        node = nodes + i
        for j in range(LANES):
            upper = length[j] * node.upper[j]
            inverse = 1 / (1 - length[j] * node.diagonal[j] - upper * backward[j])
            backward[j] = length[j] * node.lower[j] * inverse
            partial[j] = node.value[j] * inverse + upper * inverse * partial[j]
            node.backward[j], node.partial[j] = backward[j], partial[j]
            node.forward[j], node.inverse[j] = upper * inverse, inverse


cdef void second_stage(Node* nodes, Py_ssize_t count) noexcept nogil:
    """Completes the first stage, and eliminates the second one's right-hand side."""
    cdef double[LANES] last
    cdef double weight = (1 - GAMMA) / GAMMA, free, obstacle
    cdef Node* node
    cdef Py_ssize_t i, j
    for j in range(LANES):
        last[j] = 0
    for i in range(count):
        node = nodes + i
        for j in range(LANES):
            free, obstacle = node.partial[j] + node.backward[j] * last[j], node.obstacle[j]
            last[j] = free if free > obstacle else obstacle
            node.partial[j] = (node.value[j] + weight * (last[j] - node.value[j])) * node.inverse[j]
    for j in range(LANES):
        last[j] = 0
    for i in range(count - 1, -1, -1):
        node = nodes + i
        for j in range(LANES):
            last[j] = node.partial[j] + node.forward[j] * last[j]
            node.partial[j] = last[j]


cdef void substitute(Node* nodes, Py_ssize_t count, double* lifts) noexcept nogil:
    """`lifts` gets the sums of what the obstacles have added."""
    cdef double[LANES] last, lifted
    cdef double free, obstacle
    cdef Node* node
    cdef Py_ssize_t i, j
    for j in range(LANES):
        last[j] = lifted[j] = 0
    for i in range(count):
        node = nodes + i
        for j in range(LANES):
            free, obstacle = node.partial[j] + node.backward[j] * last[j], node.obstacle[j]
            last[j] = free if free > obstacle else obstacle
            lifted[j] += last[j] - free
            node.value[j] = last[j]
    for j in range(LANES):
        lifts[j] = lifted[j]


cdef inline double excess(const Node* node, Py_ssize_t j) noexcept nogil:
    """A node's value over its obstacle, if the node before it is exercised."""
    return node.partial[j] + node.backward[j] * (node - 1).obstacle[j] - node.obstacle[j]


cdef inline double bend(const Node* node, Py_ssize_t j) noexcept nogil:
    """The excess one cell from the free boundary, where the diffusion makes up for the obstacle's
    own rate of loss."""
    cdef double loss = -(
        node.lower[j] * (node - 1).obstacle[j]
        + node.diagonal[j] * node.obstacle[j]
        + node.upper[j] * (node + 1).obstacle[j]
    )
    return loss / (node.lower[j] + node.upper[j])


cdef void place_boundary(Node* nodes, Py_ssize_t j, Boundary* boundary) noexcept nogil:
    """Lets the first free node see the solution's smooth continuation past the boundary.

    Otherwise the error would depend on where in its cell the boundary lies, and could not be
    extrapolated. Beside the boundary the excess is b x², with x in cells. So with the boundary θ
    before the node, the node's equation is b θ² = q + m b (1 − θ)², for q = `excess`.
    """
    cdef Py_ssize_t i = boundary.free
    while i > boundary.first + 1 and excess(nodes + i - 1, j) > 0:
        i -= 1
    while i < boundary.last and excess(nodes + i, j) <= 0:
        i += 1
    boundary.free, boundary.gap = i, 1
    if i <= boundary.first + 2 or i == boundary.last:
        return
    cdef double b = bend(nodes + i, j), q = excess(nodes + i, j)
    if q > b:
        i -= 1
        b, q = bend(nodes + i, j), excess(nodes + i, j)
    cdef double m = nodes[i].backward[j]
    if not (b > 0 and 0 < m < 1 and q + m * b > 0):
        return
    q = q / b + m
    boundary.free, boundary.gap = i, q / (m + sqrt(m * m + (1 - m) * q))
    nodes[i].partial[j] += m * b * (1 - boundary.gap) * (1 - boundary.gap)


cdef double lift_before(const Node* nodes, Py_ssize_t j, Py_ssize_t free) noexcept nogil:
    """What the last substitution added to the nodes before `free`."""
    cdef double lifted = nodes[0].value[j] - nodes[0].partial[j]
    cdef Py_ssize_t i
    for i in range(1, free):
        lifted += nodes[i].value[j] - (nodes[i].partial[j] + nodes[i].backward[j] * nodes[i - 1].value[j])
    return lifted


cdef void advance(
    Node* nodes, Py_ssize_t count, const double* lengths, Boundary* boundaries, double* lifts
) noexcept nogil:
    """A lane whose length is zero keeps its values."""
    cdef Py_ssize_t j
    factorise(nodes, count, lengths)
    for j in range(LANES):
        if lengths[j] and boundaries[j].last:
            place_boundary(nodes, j, boundaries + j)
    second_stage(nodes, count)
    for j in range(LANES):
        if lengths[j] and boundaries[j].last:
            place_boundary(nodes, j, boundaries + j)
    substitute(nodes, count, lifts)
