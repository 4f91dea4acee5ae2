"""The true price of each benchmark problem."""

from peer_engines import Scheme, heston_on_a_custom_mesh
from peer_problems import SMILE, Problem, keys_of, smile
from references import american, bermudan, differences, heston, rates
from references.curves import by_time
from stored import stored

import splitfem as sf


def reference(problem: Problem, error: float) -> float:
    """Good for judging errors down to this one."""
    return stored("benchmark-references", (problem, error), lambda: _computed(problem, error))


def _computed(problem: Problem, error: float) -> float:
    keys, kind = keys_of(*problem), problem.model["kind"]
    early = keys.get("exercise") == "american"
    if "weights" in keys:
        names = ("maturity", "spot", "vol", "correlation", "dividend_yield")
        return american.exchange(**{name: keys[name] for name in names}).value
    if kind == "local_vol":
        assert keys["vol"] == SMILE
        return differences.option(**keys | {"vol": smile}, accuracy=error / 100).value
    if kind == "black_scholes":
        return differences.option(**by_time(keys), accuracy=error / 100).value
    if "call_schedule" in keys:
        model = rates.HullWhite(**keys_of(problem.model))
        return bermudan.callable_bond(model, **keys_of(problem.contract))
    if kind == "heston_hull_white":
        return heston.hull_white_european(**keys)
    if kind == "heston" and early:
        grids = [(8 * each**2, 24 * each, 16 * each) for each in (6, 12)]
        scheme = Scheme("ModifiedHundsdorfer")
        coarse, fine = (heston_on_a_custom_mesh(problem, grid, scheme) for grid in grids)
        return fine + (fine - coarse) / 3
    if kind == "heston" and "upper_barrier" not in keys:
        return heston.european(**keys)
    own = sf.price(*problem.objects(), tolerance=error / 100)
    assert own.converged
    return own.price
