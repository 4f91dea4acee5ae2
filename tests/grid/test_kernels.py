"""The compiled loops against dense linear algebra, on operators that do not commute."""

from functools import reduce
from itertools import combinations

import numpy as np
import pytest
from scipy.linalg import expm
from scipy.optimize import nnls

from splitfem._grid.kernels.compiled import CraigSneyd, GridGenerator, Line
from splitfem._grid.space.grid import Grid
from splitfem._grid.space.projection import Projection
from splitfem._grid.steppers.chebyshev import ChebyshevFlow
from splitfem._grid.steppers.flow import FlowProblem
from splitfem._grid.steppers.krylov import KrylovFlow, dissection

SHAPES = {"line": [(5, 4)], "plane": [(3, 3), (2, 4)], "box": [(2, 3), (3, 2), (2, 2)]}
SHAPES |= {"P1 plane": [(8, 1), (2, 4)], "P1 box": [(4, 1), (2, 2), (2, 3)]}


def problem(name):
    """A grid with uneven cells, random coefficients, and their generator as a dense matrix."""
    random, shape = np.random.default_rng(7), SHAPES[name]
    edges = [np.cumsum(random.uniform(0.5, 1.5, cells + 1)) for cells, _ in shape]
    grid = Grid([Line(each, degree) for each, (_, degree) in zip(edges, shape, strict=True)])
    d = grid.dimension
    pairs = [(i, j) for i in range(d) for j in range(i + 1, d)]
    ranges = [(0, 0.2), *[(-0.3, 0.3)] * d, *[(0.2, 0.4)] * d, *[(-0.1, 0.1)] * len(pairs)]
    waves = np.sin(sum(grid.coordinates)).ravel()
    rows = np.array([random.uniform(*each) * (1 + 0.3 * waves) for each in ranges])
    generator = GridGenerator(grid.lines, pairs)
    generator.close_ends(rows[None], [False] * d)

    def along(axis, order):
        factors = [np.eye(size) for size in grid.shape]
        factors[axis] = grid.lines[axis].matrices()[order]
        return reduce(np.kron, factors)

    derivatives = [-np.eye(grid.size), *(along(i, k) for k in (0, 1) for i in range(d))]
    derivatives += [along(i, 0) @ along(j, 0) for i, j in pairs]
    dense = sum(row[:, None] * each for row, each in zip(rows, derivatives, strict=True))
    return grid, generator, rows, dense, np.cos(sum(grid.coordinates)).ravel()


@pytest.mark.parametrize("degree", [1, 2, 5, 16])
def test_line_differentiates_and_integrates_its_polynomials(degree):
    line = Line(np.array([-1.0, -0.3, 0.1, 0.8, 2.0]), degree)
    first, second = line.matrices()
    x = line.nodes
    assert first @ x**degree == pytest.approx(degree * x ** (degree - 1), rel=1e-9, abs=1e-7)
    curved = degree * (degree - 1) * x ** max(degree - 2, 0)
    assert second @ x**degree == pytest.approx(curved, rel=1e-8, abs=1e-5)
    assert line.weights @ x ** (2 * degree - 1) == pytest.approx((4**degree - 1) / (2 * degree))
    assert line.functional(1.3, 1) @ x**degree == pytest.approx(degree * 1.3 ** (degree - 1))


@pytest.mark.parametrize("name", SHAPES)
def test_products_and_factorisation_are_those_of_the_dense_matrix(name):
    grid, generator, rows, dense, u = problem(name)
    assert generator.apply(rows, u) == pytest.approx(dense @ u, abs=1e-11)
    assert generator.apply(rows, u, True) == pytest.approx(dense.T @ u, abs=1e-11)
    tree = dissection(*zip(*SHAPES[name], strict=True))
    for shift in (0.7, 0.3 + 0.2j):
        factors = tree.factorise(*generator.cell_matrices(rows), shift)
        for transposed, matrix in ((False, dense), (True, dense.T)):
            x = u.astype(type(shift))
            tree.solve(factors, x, transposed)
            assert x - shift * matrix @ x == pytest.approx(u, abs=1e-11)
    assert tree.factorise(*generator.cell_matrices(rows * np.nan), 0.7) is None
    assert grid.size == tree.size


@pytest.mark.parametrize("flow", [KrylovFlow, ChebyshevFlow])
@pytest.mark.parametrize("name", SHAPES)
def test_flows_are_the_dense_exponential(name, flow):
    grid, _, rows, dense, u = problem(name)
    made = flow(FlowProblem(grid, list(combinations(range(grid.dimension), 2)), rows, 1e-10, 1.0))
    for time in (2.0, 0.4 + 0.2j):
        assert made.advance(u[None].copy(), time)[0] == pytest.approx(
            expm(time * dense) @ u, abs=1e-8
        )
    adjoint = made.adjoint(u[None].copy(), 2.0, np.ones((1, grid.size)))
    assert adjoint[0] == pytest.approx(expm(2.0 * dense).T @ u, abs=1e-8)


@pytest.mark.parametrize("name", SHAPES)
def test_time_steps_have_order_two_with_jumps_and_a_source(name):
    grid, generator, rows, dense, u = problem(name)
    n = grid.shape[0]
    jumps = np.random.default_rng(1).dirichlet(np.ones(n), n) - np.eye(n)
    rates, source = np.linspace(0.2, 0.9, grid.size), np.sin(3 * u)
    whole = np.zeros((grid.size + 1,) * 2)
    whole[:-1, :-1] = dense + rates[:, None] * np.kron(jumps, np.eye(grid.size // n))
    whole[:-1, -1] = source
    exact, errors = (expm(whole) @ np.append(u, 1))[:-1], []
    for count in (200, 400):
        values, steps = u[None].copy(), np.full(count, 1 / count)
        CraigSneyd(generator, jumps).advance(
            values, rows[None], steps, rates[None], source[None, None]
        )
        errors.append(np.abs(values[0] - exact).max())
    assert np.log2(errors[0] / errors[1]) == pytest.approx(2, abs=0.1)


@pytest.mark.parametrize("damped", [False, True])
@pytest.mark.parametrize("name", SHAPES)
def test_transposed_time_steps_are_exact(name, damped):
    grid, generator, rows, _, u = problem(name)
    random, n = np.random.default_rng(2), grid.shape[0]
    kernel = CraigSneyd(generator, random.dirichlet(np.ones(n), n) - np.eye(n))
    keys = (
        np.array([rows, 2 * rows, rows / 2]),
        np.array([0.1, 0.3, 0.2]),
        random.random((1, grid.size)),
    )
    adjoint = random.normal(size=(1, grid.size))
    forward, backward = u[None].copy(), adjoint.copy()
    kernel.advance(forward, *keys, damped=damped)
    kernel.advance_adjoint(backward, *keys, damped=damped)
    assert np.vdot(adjoint, forward) == pytest.approx(np.vdot(backward, u), abs=1e-11)


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("shape", ["below", "above", "middle", "both ends"])
def test_an_implicit_step_solves_the_complementarity_problem(shape, degree):
    line = Line(np.linspace(-1, 1, 60 // degree + 1), degree)
    x, generator = line.nodes, GridGenerator([line], [])
    floor = {"below": -x, "above": x, "middle": 0.3 - x**2, "both ends": x**2 - 0.1}[shape]
    rows = np.array([1.0 + 0 * x, 0 * x, 0.05 * (np.abs(x) < 1)])
    values = np.maximum(floor, 0)[None].copy()
    matrix = 1.5 * np.eye(len(x)) - 0.5 * rows[2, :, None] * line.matrices()[1]
    # The inner block is symmetric in the quadrature's weights, so it is a problem of least squares.
    inner, ends = slice(1, -1), np.maximum(values[0] / 1.5, floor)
    gap = floor.copy()
    gap[[0, -1]] = ends[[0, -1]]
    root = np.linalg.cholesky((line.weights[:, None] * matrix)[inner, inner]).T
    right = (line.weights * (values[0] - matrix @ gap))[inner]
    exact = floor[inner] + nnls(root, np.linalg.solve(root.T, right))[0]
    limits = np.array([floor, np.inf + floor]).reshape(1, 2, 1, -1)
    CraigSneyd(generator).advance(
        values, rows[None], np.array([0.5]), obstacles=limits, slack=1e-13, damped=True
    )
    assert values[0, inner] == pytest.approx(exact, abs=1e-10)
    assert 0 < (exact == floor[inner]).sum() < len(exact)


@pytest.mark.parametrize("slopes", [[-1] * 3, [1] * 3, [-1, 1, 0], [1, 0, 1], [0] * 3])
def test_grid_lines_that_are_swept_together_solve_their_own_problems(slopes):
    """The active set lies below, above or in the middle, so that some or all sweeps fail."""
    line = Line(np.linspace(-1, 1, 41), 1)
    x, steps = line.nodes[:, None], np.array([0.5])
    floors = np.where(slopes, x * slopes, 0.3 - x**2)
    rows = np.zeros((5, *floors.shape))
    rows[0], rows[3] = 1.0, np.array([0.05, 0.02, 0.1]) * (np.abs(x) < 1)
    values = np.maximum(floors, 0).reshape(1, -1)
    limits = np.array([floors, np.inf + floors]).reshape(1, 2, 1, -1)
    CraigSneyd(GridGenerator([line, Line(np.array([0.0, 1.0]), 2)], [])).advance(
        values, rows.reshape(1, 5, -1), steps, obstacles=limits, slack=1e-13, damped=True
    )
    for found, floor, diffusion in zip(values.reshape(-1, 3).T, floors.T, rows[3].T, strict=True):
        multiplier = 1.5 * found - 0.5 * diffusion * (line.matrices()[1] @ found) - floor.clip(0)
        assert np.minimum(multiplier, found - floor) == pytest.approx(0, abs=1e-11)
        assert 0 < (found == floor).sum() < len(found)


def test_a_free_boundary_between_nodes_keeps_its_order():
    """½u″ = 1 above the floor 0, with u(1) fixed: the boundary is at s, and u = (x − s)²."""
    errors = []
    for cells in (20, 40, 80):
        line, worst = Line(np.linspace(0, 1, cells + 1), 1), 0.0
        x = line.nodes
        rows = np.array([0 * x, 0 * x, 0.5 * (x > 0) * (x < 1)])[None]
        limits = np.array([0 * x, np.inf + x]).reshape(1, 2, 1, -1)
        for s in np.linspace(0.3, 0.35, 7):
            values, source = (x * (1 - s) ** 2)[None], -1.0 * (x < 1)[None, None]
            keys = {"sources": source, "obstacles": limits, "slack": 1e-13}
            CraigSneyd(GridGenerator([line], [])).advance(values, rows, np.full(600, 0.01), **keys)
            worst = max(worst, np.abs(values[0] - np.maximum(x - s, 0) ** 2).max())
        errors.append(worst * cells**2)
    assert max(errors) < 1e-3  # A boundary that snapped to the nodes would leave a quarter.


def test_kinks_and_jumps_of_plain_numpy_are_integrated_exactly():
    grid = Grid([Line(np.array([-1.0, -0.2, 0.5, 1.0]), 4)])

    def payoff(y, later, mark):
        x = mark(y[0])
        return [np.clip(x, -0.5, 0.3), np.where(x > 0.123, x, 0.0), abs(x - 0.7)]

    values = Projection(grid, 1.0, 3, payoff).initial()
    exact = [-0.25 + (0.09 - 0.25) / 2 + 0.21, (1 - 0.123**2) / 2, (1.7**2 + 0.3**2) / 2]
    assert values @ grid.weights() == pytest.approx(exact, abs=1e-12)
