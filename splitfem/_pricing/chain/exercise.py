"""The early-exercise premiums of American options, by which their quotes exceed European ones.

A premium is the difference of the two prices in a Black–Scholes model at the option's own implied
volatility. Divided by the vega it is a smooth function of the strike, so a few strikes of each
expiry are solved for.
"""

import math
from typing import Any

import numpy as np

from splitfem._core.arrays import Array
from splitfem._core.errors import SolverError
from splitfem._finance.contracts.assets.option import Option
from splitfem._finance.models.assets.black_scholes import BlackScholes
from splitfem._finance.spec import entries
from splitfem._pricing.implied.black import black
from splitfem._pricing.implied.by_vol import OpenVol, PricesByVol, forward_of
from splitfem._pricing.solver import Solver

# In deviations at the money: how far into the money premiums are known, and the strikes solved for.
DEEPEST = 0.8
_DEPTHS = np.array([-2.0, -1.1, -0.5, -0.1, 0.25, 0.55, DEEPEST])
# Nobody exercises before the spot passes strike · rate / yield. Beyond this many deviations, no
# path does.
_OUT_OF_REACH = 4.0
# Of the spot. The mesh is planned for this error.
_ACCURACY = 1e-6


def premiums(
    model: BlackScholes,
    maturity: float,
    side: float,
    strikes: Array,
    smile: tuple[Array, Array],
    solver: Solver,
) -> Array:
    """For options of one side. The model's rate and yield are flat, and `smile` has rising strikes
    with their Black volatilities."""
    forwards, root = forward_of(model), math.sqrt(maturity)
    rate, (paid_out,) = model.rate, entries(model.dividend_yield)
    assert isinstance(rate, float)
    forward, discount = float(forwards(maturity)), math.exp(-rate * maturity)
    deviation = float(np.interp(forward, *smile)) * root
    earned, lost = (paid_out, rate) if side > 0 else (rate, paid_out)
    drops = forwards.jump_times <= maturity
    reach = math.exp(-_OUT_OF_REACH * deviation)
    if earned <= lost * (reach if lost > 0 else 1) and not (side > 0 and drops.any()):
        return np.zeros(len(strikes))

    nodes = np.sort(forward * np.exp(-side * _DEPTHS * deviation))
    vols, market = np.interp(nodes, *smile), OpenVol(model)

    def solved(*, american: bool) -> Array:
        terms: dict[str, Any] = {"type": "call" if side > 0 else "put", "maturity": maturity}
        terms["exercise"] = "american" if american else "european"
        schedules = [Option(strike=strike, **terms).schedule(market.today) for strike in nodes]
        pricer = PricesByVol([market] * len(nodes), schedules, solver)
        prices = pricer.rough(vols, _ACCURACY * pricer.sizes, np.ones(len(nodes), bool)).prices
        for reason in pricer.limits.values():
            raise SolverError(f"the early-exercise premiums were not found: {reason}")
        return prices

    values, vegas = black(side, forward, nodes, vols * root)
    european = solved(american=False) if drops.any() else discount * values
    shares = (solved(american=True) - european).clip(0) / vegas
    own_vegas = black(side, forward, strikes, np.interp(strikes, *smile) * root)[1]
    return np.interp(strikes, nodes, shares) * own_vegas
