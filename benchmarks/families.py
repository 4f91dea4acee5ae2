"""Families of random problems, with their true prices and the rivals that can price them."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

import splitfem as sf
from benchmarks.rivals import Ladder, extrapolated
from validation.quantlib import engines, exotics
from validation.quantlib.engines import Scheme
from validation.quantlib.problems import PROBLEMS, Problem, keys_of
from validation.references import averages, heston, multi_asset
from validation.references import exotics as exotic_references
from validation.stored import stored

DIFFERENCES, CUSTOM = "QuantLib's finite differences", "QuantLib on a custom mesh"
INTEGRAL, TREE = "QuantLib's integral equation", "QuantLib's tree"
# Where no other method is exact enough, splitfem itself is the reference, this much tighter.
_TIGHTER = 0.05
_FIRST_SEED = 1000


class Family(NamedTuple):
    """`exact` is None where splitfem's spectral elements serve as the reference."""

    title: str
    draw: Callable[[np.random.Generator], Problem]
    tolerance: float
    rivals: dict[str, list[Ladder]]
    exact: Callable[[Problem], float] | None = None
    draws: int = 10

    def problems(self) -> list[Problem]:
        seeds = range(_FIRST_SEED, _FIRST_SEED + self.draws)
        return [self.draw(np.random.default_rng(seed)) for seed in seeds]

    def reference(self, problem: Problem) -> float:
        own = partial(_by_elements, tolerance=_TIGHTER * self.tolerance)
        content = problem, self.exact is None and self.tolerance
        return stored("benchmark-references", content, partial(self.exact or own, problem))


def _by_elements(problem: Problem, tolerance: float) -> float:
    result = sf.price(*problem.objects(), solver=sf.Solver(tolerance=tolerance, batches=False))
    assert result.converged
    return result.price


def _terms(random: np.random.Generator, **terms: Any) -> dict[str, Any]:
    """QuantLib's dates are whole months."""
    strike, months = random.uniform(90, 110), round(random.uniform(3, 24))
    return {"kind": "option", "strike": strike, "maturity": months / 12, **terms}


def _lognormal(random: np.random.Generator) -> dict[str, Any]:
    between = random.uniform
    market = {"vol": between(0.15, 0.45), "rate": between(0.02, 0.07)}
    return {"kind": "black_scholes", "spot": 100.0, **market, "dividend_yield": between(0, 0.02)}


def _american_put(random: np.random.Generator) -> Problem:
    return Problem(_lognormal(random), _terms(random, type="put", exercise="american"))


def _with_dividends(random: np.random.Generator) -> Problem:
    model, put = _american_put(random)
    first, amount = int(random.integers(1, 3)), random.uniform(0.25, 1)
    paid = [[(first + 3 * quarter) / 12, amount] for quarter in range(8)]
    return Problem(model | {"dividend_yield": 0.0, "cash_dividends": paid}, put | {"maturity": 2.0})


def _heston(random: np.random.Generator, **terms: Any) -> Problem:
    between = random.uniform
    model = {
        "kind": "heston",
        "spot": 100.0,
        "v0": between(0.15, 0.35) ** 2,
        "kappa": between(1, 4),
        "theta": between(0.15, 0.35) ** 2,
        "sigma": between(0.2, 0.8),
        "rho": between(-0.9, -0.3),
        "rate": between(0.02, 0.06),
        "dividend_yield": between(0, 0.02),
    }
    return Problem(model, _terms(random, **terms))


_heston_put = partial(_heston, type="put", exercise="american")


def _beside_the_boundary(random: np.random.Generator) -> Problem:
    """The spot lies from 1% inside today's exercise region to 3% outside it."""
    model, put = problem = _heston_put(random)

    def boundary() -> float:
        lower = Problem(model | {"spot": 0.75 * put["strike"]}, put)
        spots = put["strike"] * np.linspace(0.3, 1, 1401)
        premiums = sf.surface(*lower.objects(), tolerance=1e-2)(spots) - (put["strike"] - spots)
        # The premium leaves the boundary as a parabola, so it quadruples at twice the distance.
        near, far = (spots[premiums < level][-1] for level in (0.01, 0.04))
        return float(2 * near - far)

    spot = random.uniform(0.99, 1.03) * stored("heston-boundaries", problem, boundary)
    return Problem(model | {"spot": spot}, put)


def _around(name: str, *keys: str) -> Callable[[np.random.Generator], Problem]:
    """A named problem, with its strike and these of its model's keys moved by up to a tenth."""

    def draw(random: np.random.Generator) -> Problem:
        model, contract = ({**table} for table in PROBLEMS[name])
        for table, key in [*((model, key) for key in keys), (contract, "strike")]:
            if key in table:
                factors = random.uniform(0.9, 1.1, np.shape(table[key]))
                table[key] = np.multiply(table[key], factors).tolist()
        return Problem(model, contract)

    return draw


def _worst_of_four(problem: Problem) -> float:
    keys = keys_of(*problem)
    assert keys.pop("dividend_yield") == 0
    loadings = [keys.pop("correlation") ** 0.5] * len(keys["spot"])
    return multi_asset.one_factor_rainbow(**keys, loadings=loadings)


_DOUGLAS, _HUNDSDORFER = Scheme("Douglas"), Scheme("Hundsdorfer")
_MODIFIED, _CRAIG_SNEYD = Scheme("ModifiedHundsdorfer"), Scheme("ModifiedCraigSneyd")


def _both_ways(*ladders: Ladder) -> list[Ladder]:
    return [*ladders, *extrapolated(*ladders)]


def _in_one_factor(engine: Any, *shapes: engines.Grid) -> list[Ladder]:
    return _both_ways(*(Ladder(engine, _DOUGLAS, each, (2, 1), largest=3e7) for each in shapes))


def _under_heston(engine: Any, steps: int) -> list[Ladder]:
    shapes = (8, 24, 16), (8, 48, 16)
    return extrapolated(*(Ladder(engine, _MODIFIED, each, (steps, 1, 1)) for each in shapes))


def _heston_rivals(steps: int) -> dict[str, list[Ladder]]:
    pairs = (DIFFERENCES, engines.heston_vanilla), (CUSTOM, engines.heston_on_a_custom_mesh)
    return {name: _under_heston(engine, steps) for name, engine in pairs}


# Early exercise and barriers are of first order in time, so there the steps grow with the square.
FAMILIES = {
    "american": Family(
        "American put",
        _american_put,
        1e-4,
        {
            DIFFERENCES: _in_one_factor(engines.black_scholes_american, (50, 50), (100, 50)),
            # The first rung is the engine's own fast scheme.
            INTEGRAL: [Ladder(engines.integral_equation, _DOUGLAS, (7, 2, 7, 27), (1, 1, 1, 1))],
        },
        engines.american_by_integral_equation,
        draws=30,
    ),
    "dividends": Family(
        "American put, eight dividends",
        _with_dividends,
        1e-4,
        {DIFFERENCES: _in_one_factor(engines.black_scholes_american, (48, 50), (24, 100))},
        draws=20,
    ),
    "local-barrier": Family(
        "up-and-out call, local volatility",
        _around("local-vol-barrier", "spot", "rate"),
        1e-4,
        {DIFFERENCES: _in_one_factor(engines.local_vol_up_and_out, (25, 50), (100, 50))},
    ),
    "asian": Family(
        "Asian call, 50 fixings",
        _around("asian", "vol", "rate"),
        1e-4,
        {
            DIFFERENCES: extrapolated(
                Ladder(exotics.asian, _DOUGLAS, (50, 25, 25), (1, 1, 1), 1.1e7)
            )
        },
        lambda problem: averages.asian(averages.by_recursion, **keys_of(*problem)),
    ),
    "convertible": Family(
        "convertible, three calls and a put",
        _around("convertible", "spot", "vol", "rate"),
        1e-2,
        {
            TREE: [
                Ladder(exotics.convertible, Scheme(kind), (50,), (2,), 3500)
                for kind in ("CRR", "JR")
            ]
        },
        lambda p: exotic_references.convertible(keys_of(p.model), **keys_of(p.contract))[0],
    ),
    "heston": Family(
        "Heston call",
        partial(_heston, type="call"),
        1e-4,
        _heston_rivals(1),
        lambda problem: heston.european(**keys_of(*problem)),
    ),
    "heston-american": Family("American put, Heston", _heston_put, 1e-3, _heston_rivals(2)),
    "heston-boundary": Family(
        "the same, beside the exercise boundary", _beside_the_boundary, 1e-3, {}
    ),
    "heston-barrier": Family(
        "up-and-out call, Heston",
        partial(_heston, type="call", upper_barrier=130.0),
        1e-3,
        {
            DIFFERENCES: extrapolated(
                Ladder(engines.heston_up_and_out, _HUNDSDORFER, (32, 32, 12), (2, 1, 1))
            )
        },
    ),
    "bates": Family(
        "American put, Bates",
        _around("bates-american", "v0", "kappa", "theta", "sigma"),
        1e-3,
        {
            CUSTOM: extrapolated(
                Ladder(engines.heston_on_a_custom_mesh, _MODIFIED, (4, 24, 8), (2, 1, 1), 1.3e6)
            )
        },
    ),
    # The error along the fast factor falls at about first order.
    "bermudan": Family(
        "G2++ Bermudan swaption",
        _around("g2-bermudan", "kappa", "sigma"),
        1e-6,
        {
            DIFFERENCES: _both_ways(
                Ladder(engines.g2_bermudan, _CRAIG_SNEYD, (36, 6, 10), (1, 2, 1))
            )
        },
    ),
    "hybrid": Family(
        "Heston–Hull–White call",
        _around("heston-hull-white", "v0", "theta", "sigma", "rate_sigma"),
        1e-3,
        {
            DIFFERENCES: _both_ways(
                Ladder(engines.heston_hull_white_european, _CRAIG_SNEYD, (4, 24, 8, 10), (1,) * 4)
            )
        },
        lambda problem: heston.hull_white_european(**keys_of(*problem)),
    ),
    "four-assets": Family(
        "put on the worst of four assets",
        _around("four-assets", "vol", "rate"),
        1e-2,
        {
            DIFFERENCES: _both_ways(
                Ladder(engines.worst_of_several, _HUNDSDORFER, (4, 10, 10, 6, 6), (1,) * 5)
            )
        },
        _worst_of_four,
    ),
}
