"""SDEs whose first variable ends as the strike less the average of a model's spot.

Both forms replace the fixings still to come by their forwards. What is left moves continuously,
so a fixing is no event, and the payoff's kink stays where it is.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from splitfem._core.arrays import Array, Coordinates
from splitfem._core.errors import InputError
from splitfem._core.functions.curves import Curve
from splitfem._core.functions.pieces import Pieces, values_of
from splitfem._core.problem.dynamics import (
    MOST_FACTORS,
    Dynamics,
    Hints,
    Restated,
    coefficients_at,
    diffusion_matrix,
    dot,
    drift_of,
    hints_of,
    spots_of,
)
from splitfem._core.problem.jumps import Jumps, jump_law
from splitfem._core.problem.rules import SAME_DATE
from splitfem._finance.contracts.assets.spot_calculus import spot_at, spot_diffusion, spot_drift
from splitfem._grid.planning.survey import SOME_TIME, survey

# The first variable, and what it ends as if a dividend takes all of the spot now.
SHORTFALL, IF_WIPED_OUT = "strike less average", "strike less fixings"
_ANY = (-np.inf, np.inf)
# What changes the model by this share, however briefly, gets a piece of time in which it is
# sampled.
_SURVEYED_ACCURACY = 1e-6
# The multiples of today's spot at which a model must look the same, to this share, to be reduced.
_SCALINGS, _SAME = 2.0 ** np.array([0, -7, -3, -1, -0.3, -0.1, 0.1, 0.3, 1, 3, 7]), 1e-12


@dataclass(frozen=True)
class Average:
    """What is still to be fixed: `weight` times the sum of the spot at the `times`, or without
    them its integral from `start` to `end`. `strike` is net of what has been fixed."""

    strike: float
    weight: float
    start: float
    end: float
    times: Sequence[float] | None = None


class _Forwards:
    """A certain path that the spot follows on average. Any would do; a good one leaves no drift."""

    def __init__(self, dynamics: Dynamics, average: Average, maturity: float) -> None:
        self._average, today = average, [np.float64(x) for x in dynamics.state.values()]
        found = survey(dynamics, maturity, _SURVEYED_ACCURACY)
        self.knots, self.levels = [0.0, *found.times, maturity], found.levels
        spot = spots_of(dynamics)[0]
        self.lowest = found.bounds[spot][0] if isinstance(spot, int) else -np.inf
        self.spot = float(spot_at(dynamics, np.float64(0.0), today))
        rates = [
            float(spot_drift(dynamics, np.float64(a + SOME_TIME * (b - a)), today)) / self.spot
            if self.spot > 0
            else 0.0
            for a, b in pairwise(self.knots)
        ]
        self.growth = Curve(Pieces(times=found.times, values=rates) if found.times else rates[0])
        self.dividends = [each for each in dynamics.dividends if 0 < each[0] <= maturity]
        # A dividend is taken to turn S into share · S − cash, as it does where S is large.
        spots = (self.spot or 1.0) * np.array([16.0, 32.0])
        ends = np.array([drop(spots) for _, drop in self.dividends]).reshape(-1, 2)
        self.shares = (ends[:, 1] - ends[:, 0]) / spots[0]
        self.cash = self.shares * spots[0] - ends[:, 0]
        self._paid_at = np.array([time for time, _ in self.dividends])
        self._kept = np.append(1.0, np.cumprod(self.shares))
        self.breaks = sorted(
            {*self.knots[1:-1], *self._paid_at, *(average.times or (average.start, average.end))}
        )
        if average.times is None:
            inner = [time for time in self.breaks if average.start < time < average.end]
            self._stops = np.array([average.start, *inner, average.end])
            parts = self._integral(self._stops[:-1], self._stops[1:])
        else:
            self._stops = np.array(average.times)
            parts = self.unit(self._stops + SAME_DATE)
        self._after = average.weight * np.append(np.cumsum(parts[::-1])[::-1], 0.0)
        self.total = float(self._after[0])

    def unit(self, t: Any) -> Any:
        """What a unit of today's spot grows to, just after any dividend of that time."""
        kept = self._kept[self._paid_at.searchsorted(np.asarray(t), "right")]
        return kept / self.growth.discount(t)

    def to_come(self, t: Any) -> Any:
        """The part of the average that is fixed after t, per unit of today's spot."""
        average = self._average
        if average.times is not None:
            return Pieces(times=average.times, values=self._after.tolist())(t)
        t = np.asarray(t).clip(average.start, average.end)
        place = self._stops.searchsorted(t, "right").clip(1, len(self._stops) - 1)
        return self._after[place] + average.weight * self._integral(t, self._stops[place])

    def fixed_by(self, t: float) -> float:
        """The weight that is fixed in the first instants, which theta looks at."""
        average = self._average
        return t * average.weight if average.times is None and not average.start else 0.0

    def _integral(self, start: Array, end: Array) -> Array:
        exponent = self.growth.rate((start + end) / 2) * (end - start) + 1e-300
        return self.unit(start) * (end - start) * np.expm1(exponent) / exponent


def averaged(dynamics: Dynamics, average: Average, maturity: float) -> Restated:
    forwards = _Forwards(dynamics, average, maturity)
    if _is_homogeneous(dynamics, forwards):
        return _reduced(dynamics, average, forwards)
    if dynamics.jumps is not None:
        raise InputError(
            "with jumps, an average needs a model that scales with its spot: "
            "one without local volatility and cash dividends"
        )
    if len(dynamics.state) == MOST_FACTORS:
        raise InputError(f"the average needs an axis of its own, and the model has {MOST_FACTORS}")
    return _with_an_axis(dynamics, average, forwards)


def _is_homogeneous(dynamics: Dynamics, forwards: _Forwards) -> bool:
    """Whether a multiple of the spot follows the same SDE as the spot."""
    spot, spots = spots_of(dynamics)[0], forwards.spot * _SCALINGS
    if not isinstance(spot, int) or forwards.spot <= 0 or forwards.levels[spot]:
        return False
    lowest, highest = dynamics.bounds.get(list(dynamics.state)[spot], _ANY)
    if lowest > 0 or highest < np.inf:
        return False
    knots = np.array(forwards.knots)[:, None]
    t = (knots[:-1] + np.diff(knots, axis=0) * [0.03, SOME_TIME, 0.97]).reshape(-1, 1, 1)
    x = [np.array([[y], [1.3 * y + 0.01]]) for y in dynamics.state.values()]
    x[spot] = spots
    drift, covariance, rate = coefficients_at(dynamics, t, x)
    units = [spots if axis == spot else 1.0 for axis in range(len(x))]
    found = [rate, *(drop(spots) / spots for _, drop in forwards.dividends)]
    for own, row, unit in zip(drift, covariance, units, strict=True):
        found += [own / unit, *(entry / (unit * u) for entry, u in zip(row, units, strict=True))]
    tables = [each + 0 * spots for each in found]
    return all(np.allclose(each, each[..., :1], rtol=_SAME, atol=_SAME) for each in tables)


def _reduced(dynamics: Dynamics, average: Average, forwards: _Forwards) -> Restated:
    """Večeř's reduction: counted in shares, the value does not depend on the spot.

    With M the spot over its forward, U = (strike − what is fixed) / M is a martingale under the
    measure of M, less the fixings. U less the forward of those to come has no steps.
    """
    spot, start, jumps = spots_of(dynamics)[0], forwards.spot, dynamics.jumps
    assert isinstance(spot, int)
    others = [axis for axis in range(len(dynamics.state)) if axis != spot]
    names = list(dynamics.state)

    def full(y: Coordinates) -> list[Any]:
        return [*y[1 : 1 + spot], start, *y[1 + spot :]]

    def owed(t: Any, y: Coordinates) -> Any:
        return y[0] + start * forwards.to_come(t)

    def excess(t: Any, y: Coordinates) -> Any:
        """The growth of M, which is none where rates are certain."""
        rate = spot_drift(dynamics, t, full(y)) / start - forwards.growth.rate(t)
        return rate if np.abs(rate).max() > _SAME else 0.0

    def drift(t: Any, y: Coordinates) -> list[Any]:
        own = dot([-excess(t, y)], [owed(t, y)])
        if not others:
            return [own]
        drifts, covariance, _ = coefficients_at(dynamics, t, full(y))
        return [own, *(drifts[axis] + covariance[axis][spot] / start for axis in others)]

    def diffusion(t: Any, y: Coordinates) -> list[Any]:
        rows, scale = diffusion_matrix(dynamics, t, full(y)), owed(t, y) / -start
        return [[dot([each], [scale]) for each in rows[spot]], *(rows[axis] for axis in others)]

    def discount(t: Any, y: Coordinates) -> Any:
        rate = dynamics.discount(t, full(y)) if callable(dynamics.discount) else dynamics.discount
        return rate - excess(t, y)

    def embed(t: float, x: Coordinates) -> tuple[Coordinates, Any]:
        shares = x[spot] / (start * forwards.unit(t))
        y = (average.strike - forwards.fixed_by(t) * x[spot]) / shares
        y = y - start * (forwards.total - forwards.fixed_by(t))
        return [y, *(x[axis] for axis in others)], shares

    today = embed(0.0, list(dynamics.state.values()))[0]
    reduced = Dynamics(
        state=dict(zip([SHORTFALL, *(names[i] for i in others)], map(float, today), strict=True)),
        drift=drift,
        diffusion=diffusion,
        discount=discount,
        correlation=dynamics.correlation,
        bounds={SHORTFALL: _ANY} | {k: v for k, v in dynamics.bounds.items() if k != names[spot]},
        breakpoints=forwards.breaks,
        jumps=jumps and _mirrored(jumps, lambda t: -start * forwards.to_come(t)),
        log_discount=dynamics.log_discount,
        _hints=_renumbered(dynamics, others),
    )
    return Restated(reduced, embed)


def _renumbered(dynamics: Dynamics, kept: Sequence[int], rates: Curve | None = None) -> Hints:
    """The hints on those of the model's variables that are kept, behind the new one."""
    old, places = hints_of(dynamics), dict(enumerate(kept, start=1)).items()
    return Hints(
        rates=rates,
        free_form=[place for place, axis in places if axis in old.free_form],
        kinks={place: old.kinks[axis] for place, axis in places if axis in old.kinks},
    )


def _mirrored(jumps: Jumps, centre: Callable[[Any], Any]) -> Jumps:
    """Those of one over the spot, under the spot's own measure."""
    mean, old = 1 + jump_law(jumps).mean_change, jumps.intensity
    rates = [mean * rate for rate in values_of(old)]
    return Jumps(
        intensity=Pieces(times=old.times, values=rates) if isinstance(old, Pieces) else rates[0],
        density=lambda size: jumps.density(-size) * np.exp(-size) / mean,
        panels=[-size for size in reversed(jumps.panels)],
        _centre=centre,
    )


def _with_an_axis(dynamics: Dynamics, average: Average, forwards: _Forwards) -> Restated:
    """The new variable is the gain of the hedge that delivers the average, taken from the strike.

    It holds as many shares as the fixings to come are worth. The value then depends on the spot
    only through its volatility, so that axis needs few nodes.
    """

    def held(t: Any) -> Any:
        return forwards.to_come(t) / forwards.unit(t)

    def drift(t: Any, y: Coordinates) -> list[Any]:
        x = y[1:]
        trend = forwards.growth.rate(t) * spot_at(dynamics, t, x)
        own = held(t) * (trend - spot_drift(dynamics, t, x))
        return [own, *drift_of(dynamics, t, x)]

    def diffusion(t: Any, y: Coordinates) -> list[Any]:
        scale, rows = -held(t), diffusion_matrix(dynamics, t, y[1:])
        own = spot_diffusion(dynamics, t, y[1:])
        # A spot that has stopped at its bound moves the hedge no more.
        if forwards.lowest > -np.inf:
            alive = np.asarray(spot_at(dynamics, t, y[1:])) > forwards.lowest
            own = [np.where(alive, each, 0.0) if np.ndim(each) or each else 0.0 for each in own]
        return [[dot([each], [scale]) for each in own], *rows]

    def of_the_model(field: Any) -> Any:
        return (lambda t, y: field(t, y[1:])) if callable(field) else field

    times = np.array([time for time, _ in forwards.dividends])
    later = forwards.to_come(times - SAME_DATE) / forwards.unit(times)
    strike = average.strike + float(forwards.cash @ later)

    def embed(t: float, x: Coordinates) -> tuple[Coordinates, Any]:
        weight = forwards.fixed_by(t) + (forwards.total - forwards.fixed_by(t)) / forwards.unit(t)
        return [strike - weight * spot_at(dynamics, t, x), *x], 1.0

    def if_wiped_out(t: float, y: Coordinates) -> Any:
        spot, before = spot_at(dynamics, t, y[1:]), t - SAME_DATE
        cash = float((forwards.cash * later)[times > before].sum())
        return y[0] + held(before) * spot - cash

    def bonds(t: float, y: Coordinates, maturities: Array) -> Array:
        assert dynamics.bonds is not None
        return dynamics.bonds(t, y[1:], maturities)

    today = embed(0.0, [np.float64(x) for x in dynamics.state.values()])[0]
    wider = Dynamics(
        state=dict(zip([SHORTFALL, *dynamics.state], map(float, today), strict=True)),
        drift=drift,
        diffusion=diffusion,
        discount=of_the_model(dynamics.discount),
        correlation=dynamics.correlation,
        spots=[of_the_model(spot) for spot in dynamics.spots or list(dynamics.state)[:1]],
        bounds={SHORTFALL: _ANY, **dynamics.bounds},
        breakpoints=forwards.breaks,
        dividends=dynamics.dividends,
        derived={IF_WIPED_OUT: if_wiped_out},
        bonds=dynamics.bonds and bonds,
        _hints=_renumbered(dynamics, range(len(dynamics.state)), hints_of(dynamics).rates),
        log_discount=dynamics.log_discount,
    )
    return Restated(wider, embed)
