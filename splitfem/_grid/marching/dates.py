"""All that happens to a contract at one time, as one change of its values.

Projecting after each rule separately would smear the kink of one before the next one sees it.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from splitfem._core.arrays import Array, Coordinates
from splitfem._core.functions.tracing import traced
from splitfem._core.problem.dynamics import Dynamics
from splitfem._core.problem.market import Market, state_of
from splitfem._core.problem.schedule import Barrier, Exercise, Rule, Schedule, is_hit
from splitfem._grid.planning.transform import Transform
from splitfem._grid.space.projection import stacked

# Times closer than this many years are one date. American exercise "just before" a date happens
# this long before it.
INSTANT = 1e-9


@dataclass
class Date:
    """In the order of the calendar: the last moment of American exercise, the `rules`, the
    dividends (`drops`), any barrier that those cross, and at the maturity the payoff.

    `closes_a_right` says that a period of American exercise ends on this date.
    """

    time: float
    schedule: Schedule
    dynamics: Dynamics
    transform: Transform
    rules: list[Rule] = field(default_factory=list)
    drops: list[Callable[[Any], Any]] = field(default_factory=list)
    closes_a_right: bool = False

    @property
    def changes_values(self) -> bool:
        return bool(self.rules or self.drops or self.closes_a_right)

    @property
    def last_rights(self) -> list[Exercise]:
        """Those that may be exercised just before the values change."""
        return rights_at(self.schedule, self.time - INSTANT) if self.changes_values else []

    def exercised(self, y: Coordinates, values: Array) -> Array:
        """The values after the `last_rights` alone."""
        market = Market(self.dynamics, self.time - INSTANT, self.transform.state(self.time, y))
        return exercised(self.last_rights, market, values)

    def change(self, y: Coordinates, later: Any, mark: Callable[[Any], Any]) -> Any:
        """The values just before the date, at the coordinates y. At maturity `later` is None."""
        time, schedule, dimension = self.time, self.schedule, y[0].ndim
        market = after = Market(self.dynamics, time, lambda: self.transform.state(time, y), mark)

        def in_full(values: Any) -> Any:
            values = stacked(values, dimension)
            return mark(
                values if len(values) == schedule.states else values.repeat(schedule.states, 0)
            )

        if self.drops:
            state, spot = list(state_of(market)), self.transform.order[0]
            state[spot] = self._dropped(mark(state[spot]))
            after = Market(self.dynamics, time, state, mark)
        values = schedule.payoff(after) if later is None else later
        if self.drops:
            for barrier in schedule.barriers:
                if barrier.start <= time <= barrier.end:
                    values = knocked(barrier, after, in_full(values))
        for rule in reversed(self.rules):
            values = rule(market, values if values is later else in_full(values))
        if rights := self.last_rights:
            before = Market(self.dynamics, time - INSTANT, partial(state_of, market), mark)
            values = exercised(rights, before, in_full(values))
        return values

    def move(self, y: Coordinates) -> Array:
        """The first coordinate after the dividends, at which the later values are read."""
        variable_map = self.transform.maps[self.transform.order[0]]
        return variable_map.coordinate(
            self.time, self._dropped(variable_map.variable(self.time, y[0]))
        )

    def _dropped(self, spot: Any) -> Any:
        for drop in self.drops:
            spot = drop(spot)
        return spot


def dates(schedule: Schedule, dynamics: Dynamics, transform: Transform) -> list[Date]:
    """From the maturity back. Today is left out: its rules apply to the point value."""
    maturity = schedule.maturity
    entries: dict[float, list[tuple[str, Any]]] = defaultdict(list, {maturity: []})
    for time, rule in schedule.events:
        entries[time].append(("rules", rule))
    for time, drop in dynamics.dividends:
        entries[time].append(("drops", drop))
    windows: list[Barrier | Exercise] = [*schedule.barriers, *schedule.exercise]
    for window in windows:
        entries[window.start] += []
        entries[window.end] += []
    ends = {right.end for right in schedule.exercise if right.end < maturity}
    result: list[Date] = []
    for time in sorted((time for time in entries if 0 < time <= maturity), reverse=True):
        if not result or result[-1].time - time > INSTANT * min(time, 1.0):
            result.append(Date(time, schedule, dynamics, transform))
        result[-1].closes_a_right |= time in ends
        for kind, entry in reversed(entries[time]):
            getattr(result[-1], kind).insert(0, entry)
    return result


def rights_at(schedule: Schedule, time: float) -> list[Exercise]:
    """The issuer's first, since the holder's prevail."""
    rights = [right for right in schedule.exercise if right.start <= time <= right.end]
    return sorted(rights, key=lambda right: not right.issuer)


def exercised(rights: Sequence[Exercise], market: Market, values: Any) -> Any:
    for right in rights:
        best = (np.minimum if right.issuer else np.maximum)(values, right.gain(market))
        values = (
            best
            if right.states is None
            else _with_rows(values, right.states, best[list(right.states)])
        )
    return values


def knocked(barrier: Barrier, market: Market, values: Any) -> Any:
    beyond = barrier.rebate if barrier.becomes is None else values[list(barrier.becomes)]
    hit = np.where(is_hit(barrier, market.spots), beyond, values[list(barrier.states)])
    return _with_rows(values, barrier.states, hit)


def _with_rows(values: Any, states: Sequence[int], rows: Any) -> Any:
    result = np.empty((len(values), *rows.shape[1:]))
    result[:], result[list(states)] = values, rows
    return result if type(values) is np.ndarray else traced(result)
