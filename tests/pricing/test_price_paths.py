"""Every fast path against SLEPc's MFN on the same discretisation, and the expert overrides."""

import json

import pytest

import splitfem as sf
from validation.references import heston

VARIANCE = {"spot": 100, "v0": 0.04, "kappa": 1.5, "theta": 0.04, "sigma": 0.4, "rho": -0.7}
HESTON = sf.Heston(**VARIANCE, rate=0.03)
CALL = {"type": "call", "strike": 100, "maturity": 1}
EXACT = heston.european(**VARIANCE, rate=0.03, **CALL)
CIR2 = sf.CIR(r0=[0.02, 0.01], kappa=[0.5, 0.1], theta=[0.03, 0.02], sigma=[0.1, 0.05])

# The model, the contract, the path that is chosen for it, and the tolerance.
PATHS = {
    "tensor": (CIR2, sf.Bond(maturity=5), "tensor", 1e-5),
    "condensed": (HESTON, sf.Option(**CALL), "condensed", 1e-2),
    "barrier": (HESTON, sf.Option(**CALL, lower_barrier=80, rebate=1), "condensed", 0.1),
    "one factor": (
        sf.BlackScholes(spot=100, vol=0.2, rate=0.05),
        sf.Payoff(payoff="max(S - 100, 0)", maturity=1),
        "condensed",
        1e-3,
    ),
}


@pytest.mark.parametrize("name", PATHS)
def test_path_agrees_with_mfn(name):
    model, contract, path, tolerance = PATHS[name]
    fast = sf.price(model, contract, tolerance=tolerance)
    slow = sf.price(model, contract, tolerance=tolerance, solver=sf.Solver(flows="mfn"))
    assert (fast.discretisation["flows"], slow.discretisation["flows"]) == (path, "mfn")
    assert fast.discretisation["unknowns"] == slow.discretisation["unknowns"]
    assert fast.price == pytest.approx(slow.price, abs=0.01 * tolerance)


ON_TWO_RANKS = """
import json, splitfem as sf
from mpi4py import MPI
from pricing.test_price_paths import CALL, HESTON
barrier = sf.Option(**CALL, lower_barrier=80, rebate=1)
solvers = [sf.Solver(flows="mfn"), sf.Solver(iterative=True), sf.Solver(flows="mfn", cells=[4, 1])]
results = [sf.price(HESTON, barrier, tolerance=0.1, solver=solver) for solver in solvers]
rows = MPI.COMM_WORLD.gather([[r.price, r.discretisation["ranks"]] for r in results])
if rows:
    print(json.dumps(rows))
"""


@pytest.mark.filterwarnings("ignore::splitfem.AccuracyWarning")
def test_two_ranks_share_the_matrices(python):
    first, second = python("-c", ON_TWO_RANKS, ranks=2).json()
    barrier = sf.Option(**CALL, lower_barrier=80, rebate=1)
    solvers = [sf.Solver(flows="condensed")] * 2 + [sf.Solver(flows="condensed", cells=[4, 1])]
    alone = [sf.price(HESTON, barrier, tolerance=0.1, solver=each).price for each in solvers]
    assert first == second
    assert [ranks for _, ranks in first] == [2, 2, 2]
    assert [price for price, _ in first] == pytest.approx(alone, abs=1e-3)


def test_transposed_solve_agrees_with_mfn():
    contracts = [sf.Option(**CALL | {"strike": strike}) for strike in (80, 100, 125)]
    contracts.append(sf.Digital(**CALL))
    strip = sf.price(HESTON, contracts, tolerance=1e-3)
    single = sf.price(HESTON, contracts, tolerance=1e-3, solver=sf.Solver(flows="mfn"))
    assert [r.discretisation["transposed"] for r in (*strip, *single)] == [True] * 4 + [False] * 4
    assert [r.price for r in strip] == pytest.approx([r.price for r in single], abs=1e-4)


def test_early_exercise_keeps_its_own_steps():
    model = sf.BlackScholes(spot=100, vol=0.2, rate=0.05)
    put = sf.Option(**CALL | {"type": "put"}, exercise="american")
    result = sf.price(model, put, tolerance=1e-3, solver=sf.Solver(flows="mfn"))
    assert result.discretisation["flows"] == "lines"
    assert result.price == pytest.approx(6.0904, abs=1e-3)


def test_iterative_preset():
    result = sf.price(HESTON, sf.Option(**CALL), tolerance=1e-2, solver=sf.Solver(iterative=True))
    assert abs(result.price - EXACT) <= result.error_estimate <= 1e-2


@pytest.mark.parametrize(
    "override",
    [{"scheme": "unsplit"}, {"scheme": "complex4"}, {"scheme": "complex6"}, {"degree": 2}],
    ids=str,
)
def test_what_an_override_leaves_open_is_refined(override):
    result = sf.price(HESTON, sf.Option(**CALL), tolerance=3e-4, solver=sf.Solver(**override))
    assert result.converged
    assert result.discretisation.items() >= override.items()
    assert abs(result.price - EXACT) <= result.error_estimate


@pytest.mark.parametrize(
    "override",
    [{"cells": [3, 2], "degree": 2}, {"scheme": "lie", "steps": 2}, {"cutoff": 0.1}],
    ids=str,
)
def test_poor_overrides_get_an_honest_error(override):
    with pytest.warns(sf.AccuracyWarning, match="overrides"):
        result = sf.price(HESTON, sf.Option(**CALL), tolerance=1e-4, solver=sf.Solver(**override))
    assert not result.converged
    assert result.error_estimate == pytest.approx(abs(result.price - EXACT), abs=1e-4)


def test_the_discretisation_of_two_axes_is_plain_json():
    model = sf.LocalVol(spot=100, rate=0.03, vol="0.2 * (100 / S)^0.3")
    asian = sf.Asian(type="call", strike=100, maturity=1, fixings=[0.5, 1])
    described = sf.price(model, asian, tolerance=0.01).discretisation
    assert len(json.loads(json.dumps(described))["degrees"]) == 2
