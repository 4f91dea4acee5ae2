"""One measurement of scaling.py: `workloads.py NAME SIZE` prints it as JSON."""

import json
import sys
import time
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import ufl
from mpi4py import MPI
from peer_problems import PROBLEMS
from report import timed

import splitfem as sf
from splitfem._commands.cir2_case import Case
from splitfem._models.cir_bond import cir_bond_terms
from splitfem._pricing.price import admitted
from splitfem._pricing.recorder import Recorder

HESTON, CALL = PROBLEMS["heston-inthout-foulon-1"].objects()


def strikes(digits: int) -> dict[str, Any]:
    times = []
    for model, call in (problem.objects() for problem in list(PROBLEMS.values())[:5]):
        strip = [call.model_copy(update={"strike": k}) for k in np.linspace(70, 130, 100).tolist()]
        priced = (partial(sf.price, model, each, tolerance=10.0**-digits) for each in (call, strip))
        times.append([timed(each)[1] for each in priced])
    return {"seconds": np.sum(times), "ratios": [many / one for one, many in times]}


def cir2(krylov_dimension: int) -> dict[str, Any]:
    """Tensor flows if the dimension is 0."""
    keys = {"krylov_dimension": krylov_dimension} if krylov_dimension else {"method": "tensor"}
    case = Case(flows=sf.Flows(**keys))
    Case(flows=case.flows, steps=1).solve()
    solution, seconds = timed(case.solve)
    return {"seconds": seconds, "error": case.measure(solution)["weighted_error"]}


def cir3(_: int) -> dict[str, Any]:
    factors = [(0.5, 0.03, 0.1), (1.5, 0.02, 0.15), (0.1, 0.01, 0.05)]
    sde = sf.SDE(
        drift=lambda x: [k * (theta - x[i]) for i, (k, theta, _) in enumerate(factors)],
        diffusion=lambda x: [sigma * ufl.sqrt(x[i]) for i, (*_, sigma) in enumerate(factors)],
        discount=lambda x: x[0] + x[1] + x[2],
    )
    u = sf.solve(sde, 1.0, sf.TensorMesh(*[sf.axis(0, 1, 16)] * 3), maturity=5, flows="auto")
    assert u.statistics.unknowns == 65**3
    exact = np.exp(sum(a - 0.02 * b for a, b in (cir_bond_terms(*each, 5.0) for each in factors)))
    return {"seconds": u.statistics.seconds, "error": abs(u([0.02] * 3) - exact)}


def hull_white(_: int) -> dict[str, Any]:
    result = sf.price(*PROBLEMS["heston-hull-white"].objects(), tolerance=1e-3)
    return {"seconds": result.seconds, "error": abs(result.price - 54.7280653082295)}  # BENCHOP-SLV


def book(count: int) -> dict[str, Any]:
    uniform = np.random.default_rng(0).uniform
    contracts = []
    for number in range(count):
        terms = {"type": "put", "strike": uniform(85, 115), "maturity": uniform(0.25, 3)}
        barrier = {"upper_barrier": uniform(120, 160)}
        bermudan = {"exercise": terms["maturity"] * np.arange(1, 4) / 4}
        contracts.append(sf.Option(**terms | ({}, {}, barrier, bermudan)[number % 4]))
    return _wall_time(HESTON, contracts)


def barriers(count: int) -> dict[str, Any]:
    terms = CALL.model_dump(include={"type", "strike", "maturity"})
    contracts = [sf.Option(**terms, upper_barrier=at) for at in np.linspace(110, 200, count)]
    return _wall_time(sf.BlackScholes(spot=100, vol=0.2, rate=0.03), contracts)


def _wall_time(model: Any, contracts: list[Any]) -> dict[str, Any]:
    MPI.COMM_WORLD.Barrier()
    started = time.perf_counter()
    assert all(result.converged for result in sf.price(model, contracts))
    return {"seconds": time.perf_counter() - started}


def heston(cells: int) -> dict[str, Any]:
    """A single level of the pricer, without the others that its error estimate would add."""
    priced = admitted(HESTON, [CALL], None, (), None)
    rungs = priced.refinement([0], MPI.COMM_SELF, Recorder()).rungs
    level = replace(rungs.task.second_level(1e-7), degree=6)
    rungs.solve(replace(level, cells=(1,)))
    rung = rungs.solve(replace(level, cells=(cells,)))
    return {"seconds": rung.seconds, "dofs": rung.discretisation["unknowns"]}


if __name__ == "__main__":
    outcome = globals()[sys.argv[1]](int(sys.argv[2]))
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(outcome))
