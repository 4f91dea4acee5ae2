"""Which quotes can have a volatility, and a first guess at it from Black's formula."""

import math
from typing import NamedTuple

import numpy as np

from splitfem._core.arrays import Array
from splitfem._core.problem.schedule import Schedule
from splitfem._finance.models.assets.base import rates_of
from splitfem._finance.models.assets.black_scholes import BlackScholes
from splitfem._finance.volatility.forward import Forward
from splitfem._grid.marching.dates import INSTANT
from splitfem._pricing.implied.black import black, black_deviation
from splitfem._pricing.implied.by_vol import forward_of

LOWEST, HIGHEST = 1e-3, 10.0
# Of the spot: a quote this close to a bound lies on it.
_ON_A_BOUND = 1e-12


class Style(NamedTuple):
    """All of an option but its strike. `side` is 1 for calls and −1 for puts."""

    maturity: float
    side: float
    dates: tuple[float, ...]
    american: bool


class Guess(NamedTuple):
    """`least` are the prices without any volatility, and `reasons` why some quotes have none."""

    vols: Array
    vegas: Array
    least: Array
    reasons: dict[int, str]


def style_of(schedule: Schedule) -> Style:
    dates = tuple([time for time, _ in schedule.events])
    return Style(schedule.maturity, vars(schedule.payoff)["side"], dates, bool(schedule.exercise))


def first_guess(model: BlackScholes, style: Style, strikes: Array, quotes: Array) -> Guess:
    """As if the options were European, and cash dividends lowered the forward only."""
    forwards, root = forward_of(model), math.sqrt(style.maturity)
    least, most = _bounds(model, forwards, style, strikes)
    slack, reasons = _ON_A_BOUND * forwards.spot, {}
    for place in np.flatnonzero((quotes <= least + slack) | (quotes >= most)).tolist():
        quote, low = quotes[place], least[place]
        if quote < low - slack:
            reasons[place] = f"{quote:.10g} is below the intrinsic value {low:.10g}"
        elif quote <= low + slack:
            reasons[place] = f"{quote:.10g} is the intrinsic value, so it does not fix a volatility"
        else:
            reasons[place] = f"{quote:.10g} is not below the most it can pay, {most[place]:.10g}"
    discount = rates_of(model).discount(style.maturity)
    forward = max(float(forwards(style.maturity)), 0.01 * forwards.spot)
    strikes = strikes.clip(1e-9 * forward)
    deviations = black_deviation(forward, strikes, (quotes - least) / discount)
    vols = (deviations / root).clip(10 * LOWEST, HIGHEST / 2)
    return Guess(vols, discount * root * black(1, forward, strikes, vols * root)[1], least, reasons)


def _bounds(
    model: BlackScholes, forward: Forward, style: Style, strikes: Array
) -> tuple[Array, Array]:
    # Exercise comes before a dividend of its date, and the payoff after one.
    times = np.append(style.maturity, np.array(style.dates) - INSTANT)
    if style.american:
        drops = forward.jump_times[forward.jump_times <= style.maturity]
        times = np.concatenate([np.linspace(0, style.maturity, 65), drops, drops - INSTANT])
    times = times.clip(0)
    discounts, spots = rates_of(model).discount(times), np.maximum(forward(times), 0)
    least = (discounts * style.side * (spots - strikes[:, None])).max(axis=1).clip(0)
    most = strikes * discounts.max()
    if style.side > 0:
        most[:] = forward.spot * (discounts * forward.growth(times)).max()
    return least, most
