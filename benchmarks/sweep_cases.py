"""Seeded draws of realistic models and contracts that have a closed-form or Fourier price."""

import sys
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

import splitfem as sf

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from references import barriers, black_scholes, cev, heston, multi_asset, rates

type Keys = dict[str, Any]


@dataclass(frozen=True)
class Case:
    family: str
    model: Any
    contract: Any
    size: float
    exact: float


class Draw:
    def __init__(self, seed: int) -> None:
        self.random = np.random.default_rng(seed)

    def between(self, low: float, high: float) -> float:
        return float(self.random.uniform(low, high))

    def scale(self, low: float, high: float) -> float:
        return float(np.exp(self.between(np.log(low), np.log(high))))

    def pick(self, *choices: Any) -> Any:
        return choices[self.random.integers(len(choices))]

    def carry(self) -> Keys:
        return {"rate": self.between(-0.01, 0.08), "dividend_yield": self.between(0, 0.05)}

    def terms(self, spot: float, vol: float, longest: float = 10.0) -> Keys:
        """A strike within about two standard deviations."""
        maturity = self.scale(0.02, longest)
        strike = spot * np.exp(self.between(-2, 2) * min(vol * np.sqrt(maturity), 0.6))
        return {"type": self.pick("call", "put"), "strike": float(strike), "maturity": maturity}

    def variance(self) -> Keys:
        return {
            "spot": 100.0,
            "v0": self.scale(0.08, 0.5) ** 2,
            "kappa": self.scale(0.3, 6),
            "theta": self.scale(0.12, 0.45) ** 2,
            "sigma": self.scale(0.1, 1.3),
            "rho": self.between(-0.95, 0.3),
        }

    def curve(self) -> list[list[float]]:
        short, long = self.between(-0.005, 0.05), self.between(0.01, 0.06)
        return [[t, long + (short - long) * float(np.exp(-t / 4))] for t in (0.5, 1, 2, 5, 10, 30)]


def _vanilla(name: str, model: Any, keys: Keys, terms: Keys, module: Any, draw: Draw) -> Case:
    if draw.between(0, 1) < 0.25:
        return Case(name, model(**keys), sf.Digital(**terms), 1.0, module.digital(**keys, **terms))
    exact = module.european(**keys, **terms)
    return Case(name, model(**keys), sf.Option(**terms), keys["spot"], exact)


def _lognormal(draw: Draw) -> Keys:
    return {"spot": draw.scale(1, 5000), "vol": draw.scale(0.03, 0.9), **draw.carry()}


def _black_scholes(draw: Draw) -> Case:
    keys = _lognormal(draw)
    terms = draw.terms(keys["spot"], keys["vol"])
    return _vanilla("Black–Scholes", sf.BlackScholes, keys, terms, black_scholes, draw)


def _barrier(draw: Draw) -> Case:
    keys = _lognormal(draw)
    spot, terms = keys["spot"], draw.terms(keys["spot"], keys["vol"], longest=5)
    deviation = keys["vol"] * np.sqrt(terms["maturity"])
    sides = draw.pick([-1], [1], [-1, 1])
    names = {-1: "lower_barrier", 1: "upper_barrier"}
    levels = {names[s]: spot * float(np.exp(s * draw.scale(0.05, 2.5) * deviation)) for s in sides}
    model = sf.BlackScholes(**keys)
    if draw.between(0, 1) < 0.25:
        terms = {"maturity": terms["maturity"], **levels}
        return Case("barriers", model, sf.NoTouch(**terms), 1.0, barriers.no_touch(**keys, **terms))
    terms |= {**levels, "knock": draw.pick("out", "out", "in"), "rebate": draw.pick(0, spot / 50)}
    return Case("barriers", model, sf.Option(**terms), spot, barriers.option(**keys, **terms))


def _several_assets(draw: Draw) -> Case:
    assets = draw.pick(2, 2, 2, 3)
    loadings = draw.random.uniform(-0.5, 1, (assets, 2))
    covariance = loadings @ loadings.T + np.diag(draw.random.uniform(0.05, 0.6, assets))
    keys = {
        "spot": [draw.between(80, 120) for _ in range(assets)],
        "vol": [draw.scale(0.1, 0.5) for _ in range(assets)],
        "correlation": (covariance / np.sqrt(np.outer(*[covariance.diagonal()] * 2))).tolist(),
        **draw.carry(),
    }
    terms, shape = draw.terms(100, 0.15, longest=3), draw.pick("basket", "spread", "max", "min")
    if shape in ("max", "min"):
        terms["underlying"] = shape
        exact = multi_asset.rainbow(**keys, **terms)
    else:
        terms["weights"] = [1.0] + [(1 if shape == "basket" else -1) / (assets - 1)] * (assets - 1)
        terms["strike"] += float(np.dot(terms["weights"], keys["spot"])) - 100
        exact = multi_asset.basket(**keys, **terms)
    return Case("several assets", sf.BlackScholes(**keys), sf.Option(**terms), 100.0, exact)


def _cev(draw: Draw) -> Case:
    spot, vol, beta = draw.scale(1, 500), draw.scale(0.1, 0.7), draw.between(0, 0.95)
    keys = {"spot": spot, "sigma": vol * spot ** (1 - beta), "beta": beta, **draw.carry()}
    return _vanilla("CEV", sf.CEV, keys, draw.terms(spot, vol), cev, draw)


def _heston(draw: Draw) -> Case:
    keys = draw.variance() | draw.carry()
    terms = draw.terms(100, np.sqrt((keys["v0"] + keys["theta"]) / 2))
    return _vanilla("Heston", sf.Heston, keys, terms, heston, draw)


def _heston_hull_white(draw: Draw) -> Case:
    keys = draw.variance() | {
        "r0": draw.between(0, 0.06),
        "rate_kappa": draw.scale(0.02, 1),
        "rate_theta": draw.between(0.01, 0.06),
        "rate_sigma": draw.scale(0.005, 0.03),
    }
    terms = draw.terms(100, np.sqrt(keys["theta"]), longest=15)
    exact = heston.hull_white_european(**keys, **terms)
    return Case("Heston–Hull–White", sf.HestonHullWhite(**keys), sf.Option(**terms), 100.0, exact)


def _rates_contract(name: str, model: Any, reference: Any, draw: Draw, kinds: list[str]) -> Case:
    kind, expiry, tenor = draw.pick(*kinds), draw.scale(0.25, 10), draw.pick(1, 2, 5, 10)
    start, end = (rates.bond(reference, maturity=time) for time in (expiry, expiry + tenor))
    strike = float(np.log(start / end)) / tenor + draw.between(-0.01, 0.01)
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
    contract = {
        "bond": sf.Bond,
        "bond_option": sf.BondOption,
        "cap": sf.Cap,
        "swaption": sf.Swaption,
    }
    return Case(name, model, contract[kind](**terms), 1.0, getattr(rates, kind)(reference, **terms))


def _gaussian_rates(draw: Draw) -> Case:
    kinds, factors = ["bond", "bond_option", "cap", "swaption"], draw.pick(0, 1, 2, 2)
    keys: Keys = {"kappa": draw.scale(0.01, 1), "sigma": draw.scale(0.003, 0.02)}
    if not factors:
        keys |= {"r0": draw.between(-0.005, 0.06), "theta": draw.between(0.01, 0.07)}
        return _rates_contract(
            "Gaussian rates", sf.Vasicek(**keys), rates.Vasicek(**keys), draw, kinds
        )
    if factors == 2:
        keys = {
            "kappa": [draw.scale(0.2, 2), draw.scale(0.01, 0.15)],
            "sigma": [keys["sigma"], draw.scale(0.003, 0.015)],
            "rho": draw.between(-0.99, 0.3),
        }
    keys["curve"] = draw.curve()
    return _rates_contract(
        "Gaussian rates", sf.HullWhite(**keys), rates.HullWhite(**keys), draw, kinds
    )


def _cir(draw: Draw) -> Case:
    factors = draw.pick(1, 1, 2, 3)
    ranges = {"r0": (0.005, 0.06), "kappa": (0.05, 2), "theta": (0.01, 0.07), "sigma": (0.02, 0.3)}
    keys: Keys = {
        key: [
            draw.scale(*ends) / (factors if key in ("r0", "theta") else 1) for _ in range(factors)
        ]
        for key, ends in ranges.items()
    }
    keys["curve"] = draw.pick(None, draw.curve())
    kinds = {1: ["cap", "swaption"], 2: ["bond_option"], 3: []}[factors] + ["bond", "bond_option"]
    return _rates_contract("CIR", sf.CIR(**keys), rates.Cir(**keys), draw, kinds)


_FAMILIES: list[Callable[[Draw], Case]] = [
    _black_scholes,
    _barrier,
    _several_assets,
    _cev,
    _heston,
    _heston,
    _heston,
    _heston_hull_white,
    _gaussian_rates,
    _cir,
]


def case(seed: int) -> tuple[Case, float]:
    """A case, and a tolerance of 1e-3 to 1e-7 of its size."""
    draw = Draw(seed)
    drawn = _FAMILIES[seed % len(_FAMILIES)](draw)
    return drawn, drawn.size * 10.0 ** -draw.pick(3, 4, 5, 6, 7)
