"""The parts behind notes on several assets: levels of rules, their quadrature, and the flow."""

from functools import reduce

import numpy as np
import pytest
from scipy.stats import multivariate_normal

from splitfem._grid.kernels.compiled import Line
from splitfem._grid.space.grid import Grid
from splitfem._grid.space.kinks import KinkFinder
from splitfem._grid.space.tensor_projection import TensorProjection, tensor_payoff
from splitfem._grid.steppers.correlated import CorrelatedFlow

CORRELATION = np.array(
    [[1, 0.6, -0.3, 0.2], [0.6, 1, 0.1, 0.5], [-0.3, 0.1, 1, 0.4], [0.2, 0.5, 0.4, 1]]
)
SQUARE = [(-1.0, 1.0)] * 2


def flow_on(grid, volatility=np.ones_like, drift=np.zeros_like):
    rows = [
        np.array([0 * x, drift(x), volatility(x) ** 2 / 2]) for x in (e.nodes for e in grid.lines)
    ]
    for own in rows:
        own[:, [0, -1]] = 0
    d = grid.dimension
    return CorrelatedFlow(grid.lines, rows, CORRELATION[:d, :d], [(0.0, 0.0)] * d)


def kinks_of(rule):
    return KinkFinder(SQUARE, 1).kinks(lambda y, later, mark: rule(*map(mark, y), later))


@pytest.mark.parametrize(
    "rule",
    [
        lambda x, y, later: np.where((np.exp(x) >= 2) & (y >= np.log(2)), 1.0, later),
        lambda x, y, later: np.where(np.minimum(np.exp(x), np.exp(y)) >= 2, 1.0, later),
        lambda x, y, later: later * (np.minimum(x, y) / 2 - np.log(2) / 2 < 0),
        lambda x, y, later: later * (np.log(2) > np.maximum(x, y)),
    ],
)
def test_levels_are_found_however_a_rule_compares(rule):
    kinks = kinks_of(rule)
    assert kinks.aligned
    assert np.array(kinks.levels) == pytest.approx(np.full((2, 1), np.log(2)), abs=1e-12)


@pytest.mark.parametrize(
    ("rule", "bends", "jumps"),
    [
        (lambda x, y, later: np.minimum(x, y), True, False),
        (lambda x, y, later: np.where(x > 0, np.minimum(x, y), later), True, False),
        (lambda x, y, later: np.maximum(later, x), True, False),
        (lambda x, y, later: np.where(x + y > 0, 1.0, later), False, True),
        (lambda x, y, later: np.where(np.minimum(x, y) > later, 1.0, later), False, True),
    ],
)
def test_other_kinks_are_not_taken_for_levels(rule, bends, jumps):
    assert kinks_of(rule)[1:] == (bends, jumps)


def test_an_event_keeps_its_moments_with_levels_on_an_edge_and_inside_a_cell():
    grid, levels = Grid([Line(np.linspace(-1, 1, 5), p) for p in (4, 5)]), [(0.5,), (0.2,)]
    x, y = grid.coordinates
    step = TensorProjection(
        grid, 0.0, 1, lambda z, later, _: np.where((z[0] >= 0.5) & (z[1] > 0.2), later, 0), levels
    )
    later, test = (x**2 * y**3).reshape(1, -1), grid.weights() * (x * y**2).ravel()
    assert step.advance(later) @ test == pytest.approx((1 - 0.5**4) / 4 * (1 - 0.2**6) / 6)
    assert np.vdot(step.adjoint(test[None], later), later) == pytest.approx(
        step.advance(later) @ test
    )


@pytest.mark.parametrize("accuracy", [1e-4, 1e-6, 1e-8])
def test_a_kink_along_the_diagonal_is_integrated_to_the_accuracy(accuracy):
    grid = Grid([Line(np.linspace(-1, 1, 9), 6)] * 2)
    kinks = kinks_of(lambda x, y, _: np.minimum(x, y))
    moments = tensor_payoff(grid, 1, lambda z, *_: np.minimum(*z), kinks, accuracy, grid.shape)
    assert moments.ravel() @ grid.weights() / 4 == pytest.approx(-1 / 3, abs=accuracy)


@pytest.mark.parametrize("degrees", [(9, 10), (10, 9, 9), (7, 7, 8, 7)])
def test_one_step_spreads_a_gaussian_by_the_covariance(degrees):
    d, edges = len(degrees), np.array([-7, -3, -1, 1, 3, 7.0])
    grid, time = Grid([Line(edges, degree) for degree in degrees]), 0.5
    points = np.stack(np.broadcast_arrays(*grid.coordinates), axis=-1).reshape(-1, d)
    later = multivariate_normal(cov=np.eye(d)).pdf(points)[None]
    exact = multivariate_normal(cov=np.eye(d) + time * CORRELATION[:d, :d]).pdf(points)
    flow = flow_on(grid)
    found = flow.advance(later, time)
    assert np.abs(found - exact).max() < 10.0 ** (4.5 - min(degrees)) * exact.max()
    adjoints = np.random.default_rng(0).normal(size=later.shape)
    assert np.vdot(flow.adjoint(adjoints, time, later), later) == pytest.approx(
        np.vdot(adjoints, found)
    )


def test_steps_have_order_two_under_local_volatilities():
    """Each coordinate is sinh of an Ornstein–Uhlenbeck process. Those have a known covariance."""
    grid = Grid([Line(np.sinh(np.linspace(-6, 6, 13)), 9)] * 2)
    flow = flow_on(
        grid, lambda x: np.sqrt(1 + x**2), lambda x: x / 2 - np.arcsinh(x) * np.sqrt(1 + x**2)
    )
    motions = [np.arcsinh(x) for x in grid.coordinates]
    exact, errors = CORRELATION[0, 1] * (1 - np.exp(-2)) / 2, []
    for count in (4, 8, 16):
        values = reduce(
            lambda u, _: flow.advance(u, 1 / count),
            range(count),
            np.multiply(*motions).reshape(1, -1),
        )
        errors.append(grid.evaluate(values, np.zeros((2, 1))).item() - exact)
    assert np.log2(np.divide(errors[:-1], errors[1:])) == pytest.approx(2, abs=0.1)
