"""`solve` and `density` to a tolerance, and the problems without a maturity."""

import math

import goal_cases
import numpy as np
import pytest
import ufl
from goal_cases import BROWNIAN, square

import splitfem as sf
from splitfem._fem.goal import refinement

# One worker then runs `goal_cases`, and not each.
pytestmark = pytest.mark.xdist_group("tolerance")

LINE, UNIT = sf.TensorMesh(sf.axis(-6, 6, 6)), sf.TensorMesh(sf.axis(0, 1, 4))
REVERTING, WANDERING = sf.SDE(drift="-x", diffusion=1), sf.SDE(drift=0, diffusion=1)


def bell(maturity, x):
    variance = 1 + (1 - math.exp(-2 * maturity)) / 2
    return math.exp(-((x * math.exp(-maturity)) ** 2) / (2 * variance)) / math.sqrt(variance)


def refined(**keys):
    return sf.solve(REVERTING, "exp(-x^2 / 2)", LINE, maturity=1, at=[0.3], flows="auto", **keys)


@pytest.fixture(scope="module", params=[pytest.param(1, marks=pytest.mark.slow), 2])
def on_ranks(request, python):
    return python(goal_cases.__file__, ranks=request.param, timeout=400).json()


@pytest.mark.parametrize("name", goal_cases.SEEDS)
def test_problems_with_closed_forms_meet_their_tolerance(on_ranks, name):
    drawn, converged, error = on_ranks[name]
    assert (drawn, converged) == (name, True)
    assert error <= 1


def test_boundaries_by_facets_tags_and_groups(on_ranks):
    assert on_ranks["tagged_exit_time"] == pytest.approx([0.75] * 3, abs=1e-10)
    assert on_ranks["group"] == pytest.approx(0.5, abs=1e-4)


def test_a_function_on_another_mesh_is_a_payoff(on_ranks):
    assert on_ranks["function_as_payoff"] == pytest.approx(0.26, abs=1e-7)


def test_reflecting_walls_keep_the_mass(on_ranks):
    assert on_ranks["mass"] == pytest.approx(1, abs=1e-8)


@pytest.mark.parametrize("scheme", ["complex4", "strang", "unsplit"])
@pytest.mark.parametrize("steps", [1, sf.Graded(4), [0, 0.3, 1]])
def test_any_scheme_and_any_steps_are_refined(scheme, steps):
    u = refined(tolerance=1e-5, scheme=scheme, steps=steps)
    assert u.converged
    assert abs(u(0.3) - bell(1, 0.3)) <= u.error_estimate <= 1e-5


def test_steps_are_refined_between_events():
    paid = [sf.Event(t, "u + 0.1") for t in (0.2, 0.4, 0.6, 0.8)]
    u = refined(tolerance=1e-6, events=paid, steps=2)
    assert u.converged
    assert u(0.3) == pytest.approx(bell(1, 0.3) + 0.4, abs=1e-6)


def test_the_imaginary_part_measures_the_error_of_the_steps():
    mesh, keys = sf.TensorMesh(sf.axis(-6, 6, 24)), {"maturity": 1, "flows": "auto", "degree": 6}
    sde = sf.SDE(drift="1.5 * sin(x) - x", diffusion=0.7)
    rough, fine = (sf.solve(sde, "exp(-x^2)", mesh, steps=n, **keys) for n in (4, 64))
    error = rough.weighted_norm(reference=lambda x: fine(x[0]))
    assert error / 4 < rough.statistics.splitting_error < 4 * error
    assert sf.solve(sde, 1, mesh, scheme="strang", **keys).statistics.splitting_error is None


def test_a_corner_takes_ten_times_fewer_unknowns_than_uniform_refinement():
    root = "sqrt(max(sqrt((x - 0.5)^2 + y^2) + x - 0.5, 0) / 2)"
    fixed = sf.Dirichlet(root, lambda x: (x[1] > 1e-14) | (x[0] < 0.5 + 1e-14) | (x[0] > 1 - 1e-12))
    keys, point = {"maturity": math.inf, "boundaries": [sf.Reflecting(), fixed]}, [0.6, 0.2]
    exact = (complex(0.1, 0.2) ** 0.5).real
    adapted = sf.solve(BROWNIAN, 0, square(), tolerance=1e-4, at=point, **keys)
    cells = 2 * math.ceil(math.sqrt(10 * adapted.statistics.unknowns) / 8)
    uniform = sf.solve(BROWNIAN, 0, square(cells), **keys)
    assert abs(adapted(point) - exact) < 1e-4 < abs(uniform(point) - exact)


def test_a_cut_off_that_is_too_near_is_named():
    near = sf.TensorMesh(sf.axis(-2, 2, 8))
    with pytest.warns(sf.AccuracyWarning, match="reaches a cut-off .* chance of 0.09"):
        u = sf.solve(WANDERING, "cos(2 * x)", near, maturity=1, tolerance=1e-5, at=0)
    assert not u.converged
    assert abs(u(0) - math.exp(-2)) <= u.error_estimate


def test_the_memory_limit_leaves_the_best_level():
    with pytest.warns(sf.AccuracyWarning, match="max_memory"):
        u = refined(tolerance=1e-11, max_memory=1e-5)
    assert not u.converged
    assert abs(u(0.3) - bell(1, 0.3)) <= u.error_estimate


def test_the_time_limit_leaves_the_best_level(monkeypatch):
    """On a clock that advances by a second whenever it is read."""
    ticks = iter(range(10**6))
    monkeypatch.setattr(refinement, "perf_counter", lambda: next(ticks))
    with pytest.warns(sf.AccuracyWarning, match="max_seconds = 60"):
        assert not refined(tolerance=1e-11, max_seconds=60).converged
    with pytest.raises(sf.SolverError, match="no first estimate"):
        refined(tolerance=1e-3, max_seconds=2)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"tolerance": 1e-3}, "go together"),
        ({"tolerance": 0, "at": 0}, "positive number"),
        ({"tolerance": 1e-3, "at": 9}, "outside the domain"),
        ({"tolerance": 1e-3, "at": "x"}, "must list points"),
        ({"record": print, "checkpoint": sf.Checkpoint("unused")}, "checkpoint"),
    ],
)
def test_bad_goals_are_refused(keys, message):
    with pytest.raises(sf.InputError, match=message):
        sf.solve(REVERTING, 1, LINE, maturity=1, flows="auto", **keys)


def test_a_perpetual_value():
    """∫ e^(−t) E[X²] dt under dX = −X dt + dW."""
    sde = sf.SDE(drift="-x", diffusion=1, discount=1)
    u = sf.solve(sde, 0, LINE, maturity=math.inf, source="x^2", tolerance=1e-7, at=0.5)
    assert u.converged
    assert u(0.5) == pytest.approx(0.25 / 3 + 1 / 3, abs=1e-7)


@pytest.mark.parametrize(
    ("sde", "walls", "reason"),
    [
        (WANDERING, [sf.Reflecting()], "nothing stops"),
        (sf.SDE(drift=0, diffusion=1, discount=-6), [sf.Absorbing()], "negative"),
        (sf.SDE(drift=0, diffusion="where(x < 0.5, 0, 1)"), [sf.Absorbing()], "never stopped"),
        (sf.SDE(drift="t", diffusion=1), [sf.Absorbing()], "depends on the time"),
    ],
)
def test_a_stationary_problem_without_a_solution_is_refused(sde, walls, reason):
    with pytest.raises(sf.InputError, match=reason):
        sf.solve(sde, 0, UNIT, maturity=math.inf, source=1, boundaries=walls)


@pytest.mark.parametrize(
    ("sde", "walls", "reason"),
    [
        (WANDERING, [sf.Absorbing()], "absorbed or discounted"),
        (WANDERING, [], "can leave"),
        (
            sf.SDE(drift=[0, 0], diffusion=[1, 0]),
            [sf.Reflecting(sf.face(0, x)) for x in (0, 1)],
            "no unique",
        ),
    ],
)
def test_a_process_without_one_invariant_law_is_refused(sde, walls, reason):
    mesh = UNIT if sde is WANDERING else square()
    with pytest.raises(sf.InputError, match=reason):
        sf.density(sde, None, mesh, maturity=math.inf, boundaries=walls)


@pytest.mark.parametrize("scheme", ["complex4", "unsplit"])
@pytest.mark.parametrize(
    "walls", [[sf.Reflecting()], [sf.Absorbing(sf.face(0, 0)), sf.Reflecting(sf.face(1, 1))]]
)
def test_a_density_is_the_adjoint_of_the_backward_solve(scheme, walls):
    """With coefficients that change with time, and a payoff that the space holds."""
    sde = sf.SDE(
        drift=["(1 + t) * x * (1 - x)", "y * (1 - y) * (x - t)"],
        diffusion=["0.3 + 0.2 * t", 0.3],
        discount="x * y",
    )
    keys = {"maturity": 0.5, "steps": 2, "scheme": scheme, "boundaries": [sf.Reflecting(), *walls]}
    u = sf.solve(sde, "x * (1 + y^2)", square(3), **keys)
    p = sf.density(sde, [0.4, 0.6], square(3), **keys)
    assert p.integral("x * (1 + y^2)") == pytest.approx(u([0.4, 0.6]), abs=1e-8)


def test_the_law_of_a_first_passage_is_one_call():
    keys = {"maturity": 0.2, "boundaries": [sf.Absorbing()], "record": sf.Solution.integral}
    times, alive = sf.density(
        WANDERING, "1.5707963267948966 * sin(3.141592653589793 * x)", UNIT, **keys
    ).history
    assert times == pytest.approx(np.linspace(0, 0.2, 9))
    assert alive == pytest.approx(np.exp(-(math.pi**2) * times / 2), abs=1e-6)


def test_a_value_is_recorded_at_every_step():
    mesh, keys = sf.TensorMesh(sf.axis(-6, 6, 24)), {"maturity": 1, "flows": "auto"}
    u = sf.solve(
        REVERTING, lambda x: ufl.exp(-(x[0] ** 2) / 2), mesh, record=lambda u: u(0.3), **keys
    )
    assert u.history.values == pytest.approx([bell(1 - t, 0.3) for t in u.history.times], abs=1e-5)
    assert sf.solve(WANDERING, "x", UNIT, maturity=1, flows="auto").integral("x") == pytest.approx(
        1 / 3
    )


def test_the_papers_bond_to_a_tolerance(python):
    found = python("-m", "splitfem.cir2", "--tolerance", "1e-8", "--json").json()
    assert found["converged"]
    assert abs(found["price"] - found["exact"]) <= found["error_estimate"] <= 1e-8
