"""Aligned axes: the model's own variables, with the levels of the dates' rules on cell edges.

A note on the worst of several assets compares each of them with a level on every date. The values
then jump across planes that stay in place, and are smooth elsewhere. So the cells are small only
around those levels. They are few and of a high degree, which costs nothing in dense matrices.
"""

import math
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from splitfem._core.arrays import Array
from splitfem._core.functions.tracing import untraced
from splitfem._core.problem.dynamics import Dynamics, coefficients_at, spots_of
from splitfem._core.problem.market import Market
from splitfem._core.problem.schedule import Rule, Schedule
from splitfem._grid.planning.axis import Axis, Zone
from splitfem._grid.planning.survey import SOME_TIME
from splitfem._grid.planning.transform import Transform
from splitfem._grid.planning.truncation import Marginal
from splitfem._grid.space.kinks import KinkFinder
from splitfem._grid.space.projection import Change, stacked

# Factors whose correlation matrix has a smaller eigenvalue almost move as one.
_LEAST_EIGENVALUE = 0.01
# The most that the payoff and that a rule may pay, in the contract's size. A higher payoff has
# steeper oblique kinks, whose quadrature in wide cells the error estimate does not cover.
_MOST_PAYOFF, _MOST_PAID = 1.25, 3.0
# The cell at a level, in deviations of the time between dates, and by which share of the distance
# from it cells grow. Among random notes these gave the least error for a number of nodes.
_CELL, _GROWTH = 1.5, 1.3
# The mesher sizes its cells for lower degrees, so here they may be this many times as wide.
_COARSENING = 2.0
# Correlated paths keep to a ridge. Cells shrink once the other factors leave less than this share
# of an axis's deviation unexplained. Sizing them by the root of that share evens the error.
_USUAL_UNEXPLAINED = 0.75
# A level that lasts for this share of the dates gets an edge even within a cell of another. The
# many levels of a note that steps down mostly lie inside cells.
_LASTING = 0.3
# On these cells the least degree gives about this accuracy, and each further one gains this factor.
# Less than the last share of a degree is not added.
_LEAST_DEGREE, _USUAL_ACCURACY, _GAIN_PER_DEGREE, _SPARE = 4, 1e-4, 4.0, 0.25
# Beyond this accuracy the cells widen, by the error's order at the least degree. Limits that forbid
# the usual mesh, as with four assets and many dates, then still allow a start.
_ROUGH_ACCURACY, _ORDER = 3e-3, _LEAST_DEGREE + 1
# The most that the first degree may be, by the number of axes. However tight the tolerance, a first
# estimate must come soon.
_MOST_FIRST_DEGREE = {2: 9, 3: 6, 4: 5}
# From this degree on, cells are added instead.
_HIGHEST_DEGREE = 13


class DatedLevel(NamedTuple):
    """A level of one axis on the date `time`, which is `gap` after the date before."""

    position: float
    time: float
    gap: float


# Those of each axis, from the first date on.
type DatedLevels = Sequence[Sequence[DatedLevel]]


def has_aligned_rules(dynamics: Dynamics, schedule: Schedule, inside: Sequence[float]) -> bool:
    """Whether the rules before the maturity have kinks across several variables, and no others.

    Factors that almost move as one are left to a rotation, since their paths fill only a thin
    slice of a grid in their own variables.
    """
    if len(spots_of(dynamics)) < 2 or schedule.exercise:
        return False
    finder, axes = KinkFinder([(x, x) for x in inside], schedule.states), set[int]()
    for _, change in _changes(dynamics, schedule, lambda _, x: x):
        if (own := finder.axes(change)) is None:
            return False
        axes |= own
    return len(axes) > 1 and bool(
        np.linalg.eigvalsh(_correlation(dynamics, schedule, inside))[0] >= _LEAST_EIGENVALUE
    )


def is_tame(
    dynamics: Dynamics, schedule: Schedule, transform: Transform, marginals: Sequence[Marginal]
) -> bool:
    """Whether the payoff has no oblique jump, and what is paid stays bounded out to the cut-offs.

    Away from the levels the cells are wide, and the errors there count by the size of the values.
    """
    ranges, maturity = [(law.lower, law.upper) for law in marginals], schedule.maturity

    def payoff(y: Any, _: Any, mark: Callable[[Any], Any]) -> Any:
        return schedule.payoff(Market(dynamics, maturity, transform.state(maturity, y), mark))

    rules = [rule for time, rule in schedule.events if time == maturity]
    last = [payoff, *(_change(dynamics, transform.state, maturity, rule) for rule in rules)]
    finder = KinkFinder(ranges, schedule.states)
    corners, nothing = np.ix_(*np.array(ranges)), np.zeros((schedule.states, *[2] * len(ranges)))
    changes = [*last, *(change for _, change in _changes(dynamics, schedule, transform.state))]
    paid = [
        np.abs(stacked(each(corners, nothing, untraced), len(ranges))).max() for each in changes
    ]
    bounded = paid[0] <= _MOST_PAYOFF * schedule.size and max(paid) <= _MOST_PAID * schedule.size
    return bounded and not any(finder.kinks(change).jumps for change in last)


def dated_levels(
    dynamics: Dynamics, schedule: Schedule, transform: Transform, marginals: Sequence[Marginal]
) -> DatedLevels:
    finder = KinkFinder([(law.lower, law.upper) for law in marginals], schedule.states)
    found: list[list[DatedLevel]] = [[] for _ in marginals]
    before, latest = 0.0, 0.0
    for time, change in _changes(dynamics, schedule, transform.state):
        if any(levels := finder.kinks(change).levels) and time > latest:
            before, latest = latest, time
        for own, positions in zip(found, levels, strict=True):
            own += [DatedLevel(x, time, time - before) for x in positions]
    return found


def unexplained_shares(dynamics: Dynamics, schedule: Schedule, inside: Sequence[float]) -> Array:
    """Each variable's deviation given all the others, over its own."""
    return np.linalg.inv(_correlation(dynamics, schedule, inside)).diagonal() ** -0.5


def with_levels(
    axis: Axis,
    levels: Sequence[DatedLevel],
    marginal: Marginal,
    unexplained: float,
    accuracy: float,
    dimension: int,
) -> Axis:
    """The mesher's axis, with small cells at the levels and an edge on those that have room.

    The levels of the most dates come first, and then those of early dates, which most paths meet.
    """
    gap = float(np.median([level.gap for level in levels]))
    counts = Counter([level.position for level in levels])
    widths = dict.fromkeys(counts, marginal.deviation_over(gap))
    # The first date's jump has only had the time until today to spread.
    around = [*widths.items(), (marginal.start, marginal.deviation_at(levels[0].time))]
    zones = [Zone(x, x, _CELL * width / _COARSENING, _GROWTH / _COARSENING) for x, width in around]
    edges: list[float] = []
    for x, count in counts.most_common():
        apart = all(abs(x - edge) >= _CELL * widths[x] for edge in edges)
        edges += [x] if apart or count >= _LASTING * len({level.time for level in levels}) else []
    gains = math.log(_USUAL_ACCURACY / accuracy, _GAIN_PER_DEGREE)
    fineness = math.sqrt(max(_USUAL_UNEXPLAINED / unexplained, 1.0)) / _COARSENING
    return replace(
        axis,
        zones=[*axis.zones, *zones],
        preferred_edges=[*edges, marginal.start],
        degree=min(
            _LEAST_DEGREE + max(math.ceil(gains - _SPARE), 0), _MOST_FIRST_DEGREE[dimension]
        ),
        highest=_HIGHEST_DEGREE,
        fineness=fineness * min(_ROUGH_ACCURACY / accuracy, 1.0) ** (1 / _ORDER),
    )


def _correlation(dynamics: Dynamics, schedule: Schedule, inside: Sequence[float]) -> Array:
    """At today's state and a time in between. A variable without diffusion has a row of zeros."""
    time, state = np.array(SOME_TIME * schedule.maturity), list(np.array(inside))
    covariance = np.array(coefficients_at(dynamics, time, state).covariance, dtype=float)
    deviations = np.sqrt(covariance.diagonal())
    return np.nan_to_num(covariance / np.outer(deviations, deviations).clip(1e-300))


def _changes(
    dynamics: Dynamics, schedule: Schedule, state: Callable[[float, Any], Any]
) -> Iterator[tuple[float, Change]]:
    """The rules between today and the maturity, in order."""
    for time, rule in sorted(schedule.events, key=lambda event: event[0]):
        if 0 < time < schedule.maturity:
            yield time, _change(dynamics, state, time, rule)


def _change(
    dynamics: Dynamics, state: Callable[[float, Any], Any], time: float, rule: Rule
) -> Change:
    """A rule as a function of the coordinates, which `state` takes to the model's variables."""
    return lambda y, later, mark: rule(Market(dynamics, time, state(time, y), mark), later)
