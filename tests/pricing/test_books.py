"""Books: limits, refusals, failures, and sharing among ranks."""

import gc
import sys

import pytest

import splitfem as sf
from splitfem._pricing.refinement.task import Task
from splitfem._pricing.sharing import dealt
from validation.references import heston

KEYS = {"spot": 100, "v0": 0.04, "kappa": 1.5, "theta": 0.04, "sigma": 0.4, "rho": -0.7, "rate": 0}
HESTON = sf.Heston(**KEYS)
BLACK_SCHOLES = sf.BlackScholes(spot=100, vol=0.2, rate=0.03)
TWO_ASSETS = sf.BlackScholes(spot=[100, 90], vol=[0.2, 0.3], correlation=0.5, rate=0.03)
HULL_WHITE = sf.HullWhite(kappa=0.1, sigma=0.01, rate=0.03)
CALL = {"type": "call", "strike": 100, "maturity": 1}


@pytest.mark.parametrize(
    ("solver", "reason"),
    [
        ({"tolerance": 1e-7, "max_unknowns": 1500}, "max_unknowns"),
        ({"tolerance": 1e-9, "max_seconds": 1e-9}, "max_seconds"),
    ],
)
def test_spent_budget_gives_the_best_price_unconverged(solver, reason):
    with pytest.warns(sf.AccuracyWarning, match=reason):
        result = sf.price(HESTON, sf.Option(**CALL), solver=sf.Solver(**solver))
    assert not result.converged
    assert abs(result.price - heston.european(**KEYS, **CALL)) < result.error_estimate < 0.1


def test_tolerance_below_rounding_is_not_claimed():
    with pytest.warns(sf.AccuracyWarning, match="no gain"):
        result = sf.price(BLACK_SCHOLES, sf.Option(**CALL), tolerance=1e-15)
    assert not result.converged
    assert result.error_estimate < 1e-8


@pytest.mark.parametrize(
    ("model", "contract", "solver", "message"),
    [
        (HESTON, sf.Bond(maturity=1), {}, "`bond` needs a model of interest rates.*`heston`"),
        (HULL_WHITE, sf.Option(**CALL), {}, "`option` needs a model of spot prices"),
        (TWO_ASSETS, sf.Option(**CALL), {}, "need `weights` or `underlying`"),
        (TWO_ASSETS, sf.Option(**CALL, weights=[1, 1, 1]), {}, "3 entries for 2 asset"),
        (TWO_ASSETS, sf.NoTouch(maturity=1, upper_barrier=120), {}, "single asset"),
        (HESTON, sf.Option(**CALL), {"flows": "tensor"}, "independent factors"),
        (HESTON, sf.Option(**CALL), {"cells": [5, 5, 5]}, "dimension 2"),
        (HESTON, sf.Option(**CALL), {"cells": 10**5}, "GB of memory.*--max-unknowns"),
        (HESTON, sf.Option(**CALL), {"max_unknowns": 10}, "GB of memory.*--max-unknowns"),
        (HESTON, sf.Option(**CALL), {"steps": 10**9}, "--max-steps"),
        (HULL_WHITE, sf.Cap(strike=0.03, maturity=30, frequency=1e8), {}, "--max-dates"),
    ],
)
def test_refusal_comes_before_any_solve(model, contract, solver, message, monkeypatch):
    monkeypatch.delattr(Task, "solve")
    with pytest.raises(sf.InputError, match=message):
        sf.price(model, contract, solver=sf.Solver(**solver))


def test_a_failed_solve_costs_no_other_result(monkeypatch):
    def solve(task, *others, solve=Task.solve):
        if task.schedule.maturity == 2:
            raise sf.SolverError("it broke")
        return solve(task, *others)

    monkeypatch.setattr(Task, "solve", solve)
    contracts = [sf.Payoff(payoff="max(S - 100, 0)", maturity=time) for time in (1, 2, 3)]
    with pytest.warns(sf.AccuracyWarning, match="it broke"):
        results = sf.price(BLACK_SCHOLES, contracts)
    assert [(r.converged, r.price is None) for r in results] == [
        (True, False),
        (False, True),
        (True, False),
    ]
    with pytest.raises(sf.SolverError, match="it broke"):
        sf.price(BLACK_SCHOLES, contracts[1])


def test_ten_thousand_contracts_keep_their_order():
    strikes = [50 + place / 100 for place in range(10_000)]
    book = [sf.Option(type="put", strike=k, maturity=1 + i % 2) for i, k in enumerate(strikes)]
    results = sf.price(BLACK_SCHOLES, book)
    for place in (0, 4001, 5000, 9999):
        alone = sf.price(BLACK_SCHOLES, book[place])
        assert results[place].price == pytest.approx(alone.price, abs=1e-3)


def test_repeated_solves_keep_no_memory():
    def held_after(solves, start):
        for number in range(start, start + solves):
            sf.price(sf.BlackScholes(spot=100, vol=0.2 + number / 1e4, rate=0), sf.Option(**CALL))
        gc.collect()
        return sys.getallocatedblocks()

    settled = held_after(300, 0)  # Bounded caches fill first.
    assert held_after(200, 300) - settled < 200


def test_dearest_tasks_are_dealt_first():
    assert dealt({"a": 1, "b": 5, "c": 2, "d": 2}, 2) == [["b"], ["c", "d", "a"]]


SCRIPT = """
import json
from mpi4py import MPI
import splitfem as sf
from pricing.test_books import CALL, HESTON

book = [sf.Option(**CALL | {"strike": strike}) for strike in (90, 100, 110)]
book += [sf.Option(**CALL | {"maturity": time}, lower_barrier=80) for time in (0.5, 1, 2)]
results = sf.price(HESTON, book, tolerance=1e-2, greeks="delta")
results.append(sf.price(HESTON, book[1], tolerance=1e-2, solver=sf.Solver(flows="mfn")))
for _ in range(2100):  # More than MPICH has communicators.
    sf.price(HESTON, [])
prices = MPI.COMM_WORLD.gather([result.price for result in results])
if prices:
    print(json.dumps({"prices": prices, "ranks": results[-1].discretisation["ranks"]}))
"""


def test_a_level_too_large_for_one_rank_is_distributed(python):
    script = """
import json, splitfem as sf
from mpi4py import MPI
from pricing.test_books import CALL, HESTON
from splitfem._pricing.refinement.cost import SolveCost
from splitfem._grid.steppers.methods import KRYLOV
needed = SolveCost([(24, 3)] * 2, 1, KRYLOV).gigabytes()
solver = sf.Solver(tolerance=1e-2, degree=3, cells=24, max_memory=0.99 * needed)
result = sf.price(HESTON, sf.Option(**CALL), solver=solver)
if MPI.COMM_WORLD.rank == 0:
    print(json.dumps([result.price, *map(result.discretisation.get, ("flows", "ranks"))]))
"""
    exact = heston.european(**KEYS, **CALL)
    assert python("-c", script, ranks=4).json() == [pytest.approx(exact, abs=1e-3), "mfn", 4]


def test_two_ranks_share_a_book_or_a_mesh(python):
    one, two = (python("-c", SCRIPT, ranks=ranks).json() for ranks in (1, 2))
    assert two["prices"][0] == two["prices"][1]
    assert two["prices"][0] == pytest.approx(one["prices"][0], abs=1e-8)
    assert (one["ranks"], two["ranks"]) == (1, 2)
