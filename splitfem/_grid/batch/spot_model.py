"""What a batch needs of a model of one spot: its periods, its extent and its coefficients.

A lognormal spot has three numbers for each period, from which the kernel does the rest. Any other
model is surveyed once for each maturity, and evaluated at the nodes and times of each solve.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from splitfem._core.arrays import Array
from splitfem._core.functions.pieces import at, breakpoints
from splitfem._core.problem.dynamics import (
    Dividend,
    Dynamics,
    Lognormal,
    coefficients_at,
    hints_of,
    spots_of,
)
from splitfem._core.problem.rules import SAME_DATE
from splitfem._core.quadrature import gauss
from splitfem._grid.batch.outline import Calendar
from splitfem._grid.planning.curvature import curvature_zones
from splitfem._grid.planning.survey import survey
from splitfem._grid.planning.transform import Transform, VariableMap
from splitfem._grid.planning.truncation import marginals

# Paths may reach a cut-off with this share of the accuracy as their probability. The mesh is coarse
# out there, so a wide margin costs few cells.
TAIL_PER_ACCURACY = 0.03
# Where coefficients change with time, each piece between breakpoints gets so many steps at least.
_STEPS_IN_A_PIECE = 4
# A lower cut-off within this share of the spot's distance from its bound is moved onto the bound.
_NEAR_THE_BOUND = 0.02
# An origin this many widths of the mesh below it makes the logarithm as good as linear.
_FARTHEST_ORIGIN = 100.0
# The mean variance of a period, which only guides the mesh, is taken from so many Gauss points.
_POINTS = 4


class Outlook(NamedTuple):
    """A model's survey until one maturity.

    Args:
        extent: As in `kernels/batch/records.pxi`; for a lognormal spot the kernel finds it.
        stops: The times at which steps must stop, other than for a dividend.
        timed: Whether the coefficients may change between those.
    """

    extent: tuple[float, float, float, float, float]
    stops: Sequence[float]
    timed: bool = False


def has_one_spot(dynamics: Dynamics) -> bool:
    """Whether its only variable is its only spot, which jumps by plain dividends alone."""
    if len(dynamics.state) > 1 or dynamics.jumps is not None or list(spots_of(dynamics)) != [0]:
        return False
    return all(type(drop) is Dividend and not drop.floor for _, drop in dynamics.dividends)


class SpotModel:
    def __init__(self, dynamics: Dynamics, lognormal: Lognormal | None) -> None:
        self.dynamics, self.lognormal = dynamics, lognormal
        (self.spot,) = dynamics.state.values()
        self._outlooks: dict[tuple[float, float], Outlook | None] = {}

    def outlook(self, maturity: float, accuracy: float) -> Outlook | None:
        """None if a batch's mesh cannot do the model justice."""
        if self.lognormal is not None:
            return self.of_lognormal
        if (key := (maturity, accuracy)) not in self._outlooks:
            self._outlooks[key] = self._surveyed(maturity, accuracy)
        return self._outlooks[key]

    def periods(self, calendar: Calendar, outlook: Outlook) -> list[list[float]]:
        """From the maturity back, with the fields of `kernels/batch/records.pxi`."""
        maturity, exercises, looks, window = calendar
        marks: list[tuple[float, Any]] = [(time, None) for time in (*outlook.stops, *window)]
        marks += [(time, _EXERCISE) for time in exercises]
        marks += [(time, _LOOK) for time in looks]
        marks += self.dynamics.dividends
        periods = [period := [0.0, maturity, 0.0, 0.0, 0.0, 1.0, 0.0, 0.0, 0.0, 0.0, 0.0]]
        for time, mark in sorted(marks, key=_time_of)[::-1]:
            if not 0 < time <= maturity:
                continue
            if period[_END] - time > SAME_DATE:
                period[_START] = time
                periods.append(period := [0.0, time, 0.0, 0.0, 0.0, 1.0, 0.0, 0.0, 0.0, 0.0, 0.0])
            if type(mark) is Dividend:  # It comes before those that the period already has.
                period[_CASH] += period[_KEPT] * mark.cash
                period[_KEPT] *= mark.kept
            elif mark is not None:
                period[mark] = 1.0
        for period in periods if window else ():
            period[_WATCHED] = window[0] < (period[_START] + period[_END]) / 2 < window[1]
        self._add_coefficients(periods, outlook)
        return periods

    def table(self, times: Array, nodes: Array, floor: float) -> Array:
        """The coefficients as [time, (variance, drift, rate), node]. A process that is on its
        bound stays there."""
        (drift,), ((variance,),), rate = coefficients_at(self.dynamics, times[:, 0:1], [nodes])
        table = np.empty((len(times), 3, len(nodes)))
        table[:, 0], table[:, 1], table[:, 2] = variance, drift, rate
        if (log_discount := self.dynamics.log_discount) is not None:
            later, earlier = times[:, 1:2], times[:, 2:3]
            table[:, 2] += (log_discount(earlier) - log_discount(later)) / (later - earlier)
        if nodes[0] <= floor:
            table[:, :2, 0] = 0.0
        return table

    @cached_property
    def today(self) -> tuple[float, float, float]:
        """The variance, the drift and the rate at the spot, just after today."""
        times = np.array([[SAME_DATE, 2 * SAME_DATE, 0.0]])
        variance, drift, rate = self.table(times, np.array([self.spot]), -math.inf).ravel().tolist()
        return variance, drift, rate

    @cached_property
    def of_lognormal(self) -> Outlook:
        assert self.lognormal is not None
        rates, yields, vol = self.lognormal
        stops = [*rates.breakpoints, *yields.breakpoints, *breakpoints(vol)]
        return Outlook((0.0, 0.0, 0.0, 0.0, math.inf), stops)

    def _add_coefficients(self, periods: list[list[float]], outlook: Outlook) -> None:
        if self.lognormal is not None and not outlook.stops:
            rates, yields, vol = self.lognormal
            flat = vol * vol, rates.rates[0] - yields.rates[0], rates.rates[0]
            for period in periods:
                period[_COEFFICIENTS] = flat
            return
        starts, ends = np.array([period[:2] for period in periods]).T
        middles, found = (starts + ends) / 2, np.zeros((3, len(periods)))
        if self.lognormal is not None:
            rates, yields, vol = self.lognormal
            found[0], found[2] = at(vol, middles) ** 2, rates.rate(middles)
            found[1] = found[2] - yields.rate(middles)
        else:
            (points, weights), size = gauss(_POINTS), self.spot - outlook.extent[3]
            times = starts[:, None] + (ends - starts)[:, None] * points
            (drift,), ((variance,),), _ = coefficients_at(self.dynamics, times, [self._point])
            found[0] = np.broadcast_to(variance, times.shape) @ weights / size**2
            found[1] = np.broadcast_to(drift, times.shape) @ weights / size
        for period, own in zip(periods, found.T.tolist(), strict=True):
            period[_COEFFICIENTS] = own
        if outlook.timed:
            knots = np.array([0.0, *outlook.stops, ends[0]])
            pieces = np.diff(knots)[knots.searchsorted(middles) - 1]
            for period, share in zip(periods, ((ends - starts) / pieces).tolist(), strict=True):
                period[_LEAST_STEPS] = _STEPS_IN_A_PIECE * share

    @property
    def _point(self) -> Array:
        return np.array([float(self.spot)])

    def _surveyed(self, maturity: float, accuracy: float) -> Outlook | None:
        """The mesh is smooth and stands still. So it suits no coefficient that jumps in the spot,
        no bound that moves, and of the others only a lower one that absorbs."""
        dynamics, spot = self.dynamics, self.spot
        found = survey(dynamics, maturity, accuracy, fixed=[0])
        ((floor, ceiling),) = found.bounds
        if found.degenerate or found.inside != [spot] or not floor < spot:
            return None
        transform = Transform([VariableMap(floor=floor if math.isfinite(floor) else None)], [0])
        (law,) = laws = marginals(
            transform, dynamics, found, maturity, TAIL_PER_ACCURACY * accuracy
        )
        low, high = transform.maps[0].variable(0.0, np.array([law.lower, law.upper])).tolist()
        if low - floor < _NEAR_THE_BOUND * (spot - floor) and self._absorbs(floor, found.times):
            low = floor
        if high >= ceiling or any(low < level < high for level in found.levels[0]):
            return None
        # In the logarithm from this origin, the spot lies midway between the cut-offs.
        bent = max(low + high - 2 * spot, (spot - low) / _FARTHEST_ORIGIN)
        origin = low - (spot - low) ** 2 / bent
        feature = math.inf
        if 0 in hints_of(dynamics).free_form:
            unit = (spot - floor if math.isfinite(floor) else 1.0) / (spot - origin)
            zones = curvature_zones(transform, dynamics, laws, 0, found.times)
            feature = unit * min((zone.size for zone in zones), default=math.inf)
        return Outlook((low, high, floor, origin, feature), found.times, found.timed)

    def _absorbs(self, floor: float, stops: Sequence[float]) -> bool:
        times = np.array([0.0, *stops])[:, None] + SAME_DATE
        (drift,), _, _ = coefficients_at(self.dynamics, times, [np.array([floor])])
        return bool(np.all(drift <= 0))


# The places of a period's fields.
_START, _END, _COEFFICIENTS = 0, 1, slice(2, 5)
_KEPT, _CASH, _EXERCISE, _LOOK, _WATCHED, _LEAST_STEPS = range(5, 11)


def _time_of(mark: tuple[float, Any]) -> float:
    return mark[0]
