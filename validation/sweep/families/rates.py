"""Families of the sweep: contracts on interest rates."""

from functools import partial
from typing import Any

import numpy as np

from validation.recipes import Keys, Recipe
from validation.references import bermudan, rates
from validation.sweep.draws import Case, Draw, Family, exactly

_CLASSES = {"bond": "Bond", "bond_option": "BondOption", "cap": "Cap", "swaption": "Swaption"}
_EXACT = {"Vasicek": rates.Vasicek, "HullWhite": rates.HullWhite, "CIR": rates.Cir}


def _exact(model: Recipe) -> Any:
    return _EXACT[model.name](**model.keys)


def _forward_rate(model: Recipe, start: float, tenor: float) -> float:
    near, far = (rates.bond(_exact(model), maturity=time) for time in (start, start + tenor))
    return float(np.log(near / far)) / tenor


def european(model: Recipe, draw: Draw, kinds: list[str]) -> Case:
    kind, expiry, tenor = draw.pick(*kinds), draw.scale(0.25, 10), draw.pick(1, 2, 5, 10)
    strike = _forward_rate(model, expiry, tenor) + draw.between(-0.01, 0.01)
    side = draw.pick(0, 1)
    terms: Keys = {
        "bond": {"maturity": draw.pick(1, 5, 10, 30), "coupon": draw.pick(0, 0.04), "frequency": 2},
        "bond_option": {
            "type": ("call", "put")[side],
            "strike": float(np.exp(-strike * tenor)),
            "maturity": expiry,
            "bond_maturity": expiry + tenor,
        },
        "cap": {"strike": strike, "start": 0.5, "maturity": 0.5 + tenor, "frequency": 2},
        "swaption": {
            "type": ("payer", "receiver")[side],
            "strike": max(strike, 0.002),
            "maturity": expiry,
            "swap_maturity": expiry + tenor,
            "frequency": draw.pick(1, 2),
        },
    }[kind]
    exact = exactly(getattr(rates, kind), _exact(model), **terms)
    return Case(model, Recipe(_CLASSES[kind], **terms), 1.0, exact)


def gaussian_model(draw: Draw, factors: int) -> Recipe:
    """No factors stands for Vasicek's model."""
    keys: Keys = {"kappa": draw.scale(0.01, 1), "sigma": draw.scale(0.003, 0.02)}
    if not factors:
        return Recipe(
            "Vasicek", **keys, r0=draw.between(-0.005, 0.06), theta=draw.between(0.01, 0.07)
        )
    if factors == 2:
        keys = {
            "kappa": [draw.scale(0.2, 2), draw.scale(0.01, 0.15)],
            "sigma": [keys["sigma"], draw.scale(0.003, 0.015)],
            "rho": draw.between(-0.99, 0.3),
        }
    return Recipe("HullWhite", **keys, curve=draw.curve())


def _cir_model(draw: Draw, factors: int) -> Recipe:
    ranges = {"r0": (0.005, 0.06), "kappa": (0.05, 2), "theta": (0.01, 0.07), "sigma": (0.02, 0.3)}
    keys: Keys = {
        key: [
            draw.scale(*ends) / (factors if key in ("r0", "theta") else 1) for _ in range(factors)
        ]
        for key, ends in ranges.items()
    }
    return Recipe("CIR", **keys, curve=draw.pick(None, draw.curve()))


def gaussian(draw: Draw) -> Case:
    return european(gaussian_model(draw, draw.pick(0, 1, 2, 2)), draw, list(_CLASSES))


def cir(draw: Draw) -> Case:
    factors = draw.pick(1, 1, 2, 3)
    kinds = {1: ["cap", "swaption"], 2: ["bond_option"], 3: []}[factors] + ["bond", "bond_option"]
    return european(_cir_model(draw, factors), draw, kinds)


def swaption(draw: Draw, model: Recipe, tenors: tuple[int, ...] = (2, 5, 10, 20)) -> Case:
    expiry, tenor = draw.pick(1.0, draw.scale(0.25, 10)), draw.pick(*tenors)
    terms = {
        "type": draw.pick("payer", "receiver"),
        "strike": max(_forward_rate(model, expiry, tenor) + draw.between(-0.01, 0.01), 0.002),
        "maturity": expiry,
        "swap_maturity": expiry + tenor,
        "frequency": draw.pick(1, 2),
    }
    contract = Recipe("Swaption", **terms, exercise="bermudan")
    return Case(model, contract, 1.0, _by_quadrature(bermudan.swaption, model, terms))


def callable_bond(draw: Draw, model: Recipe, maturities: tuple[int, ...] = (3, 5, 10, 30)) -> Case:
    """Callable on coupon dates or between them, at a premium that falls to nothing."""
    maturity, face, premium = draw.pick(*maturities), draw.pick(1.0, 100.0), draw.pick(0, 0.03)
    per_year = draw.pick(1, 2, 4, 12) if maturity <= 5 else draw.pick(1, 2)
    times = np.arange(draw.pick(1, 2) * per_year, maturity * per_year) / per_year
    # A time that is within rounding of a coupon's would mean that date.
    shift = draw.pick(0, 0, draw.between(0, 1 / per_year))
    times -= shift * (np.abs(times - shift - np.round(2 * (times - shift)) / 2).min() > 2e-3)
    terms = {
        "maturity": maturity,
        "face": face,
        "coupon": max(_forward_rate(model, 0.01, maturity) + draw.between(-0.01, 0.02), 0.002),
        "frequency": draw.pick(1, 2),
        "call_schedule": [[t, face * (1 + premium * (1 - t / maturity))] for t in times.tolist()],
    }
    exact = _by_quadrature(bermudan.callable_bond, model, terms)
    return Case(model, Recipe("Bond", **terms), face, exact)


def _by_quadrature(price: Any, model: Recipe, terms: Keys) -> Any:
    one_gaussian_factor = model.name != "CIR" and np.ndim(model.keys["kappa"]) == 0
    return exactly(price, _exact(model), **terms) if one_gaussian_factor else None


def _one_factor(contract: Any, draw: Draw) -> Case:
    return contract(draw, gaussian_model(draw, draw.pick(0, 1, 1, 1)))


def _negative_reversion(draw: Draw) -> Case:
    kappa, sigma = -draw.pick(0.0, *[draw.between(0, 0.1)] * 5), draw.scale(0.003, 0.008)
    model = Recipe("HullWhite", kappa=kappa, sigma=sigma, curve=draw.curve())
    plain = partial(european, model, draw, list(_CLASSES))
    long = partial(swaption, draw, model, (5, 10, 20))
    return draw.pick(plain, long, long, partial(callable_bond, draw, model))()


def _g2(draw: Draw) -> Case:
    return draw.pick(swaption, swaption, callable_bond)(draw, gaussian_model(draw, 2), (3, 5, 10))


def _cir_decisions(draw: Draw) -> Case:
    model = _cir_model(draw, draw.pick(1, 1, 1, 2))
    return draw.pick(swaption, callable_bond)(draw, model, (3, 5, 10))


FAMILIES = [
    Family("gaussian", "Gaussian rates", gaussian, (4, 8), 200, "closed form"),
    Family("cir", "CIR, one to three factors", cir, (4, 7), 200, "closed form"),
    Family(
        "swaption",
        "Bermudan swaptions, one Gaussian factor",
        partial(_one_factor, swaption),
        (4, 8),
        150,
        "quadrature",
    ),
    Family(
        "callable",
        "callable bonds, one Gaussian factor",
        partial(_one_factor, callable_bond),
        (4, 7),
        100,
        "quadrature",
    ),
    Family(
        "negative-reversion",
        "mean reversion from −0.1 to 0",
        _negative_reversion,
        (4, 7),
        100,
        "quadrature",
    ),
    Family("g2-decisions", "Bermudan swaptions and callable bonds, G2++", _g2, (4, 6), 20, None),
    Family(
        "cir-decisions",
        "Bermudan swaptions and callable bonds, CIR",
        _cir_decisions,
        (4, 6),
        30,
        None,
    ),
]
