"""Where a contract's values have kinks and how fast they grow, found by running its rules.

The payoff and a few events of each kind are evaluated along each axis through the end of the
central path, on traced arrays that record their level-set functions; see `tracing.py`. The true
later values are not known yet, so the payoff stands in for them.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from splitfem._core.arrays import Array, Coordinates
from splitfem._core.functions.tracing import is_comparison, traced, with_level_sets
from splitfem._core.problem.dynamics import Dynamics
from splitfem._core.problem.market import Market
from splitfem._core.problem.schedule import Rule, Schedule
from splitfem._grid.planning.transform import Transform
from splitfem._grid.planning.truncation import Marginal
from splitfem._grid.space.projection import stacked

# The shares of each axis at which the rules are evaluated.
_ACROSS = np.linspace(0.0, 1.0, 17)
# Schedules repeat themselves, so this many of the events with one rule show what that does.
_TRIED_OF_A_KIND = 3
# Up to this many are all tried, since their levels may differ, as in a note that steps down.
_ALL_TRIED = 6
# Level-set functions are nearly linear between their own kinks, so Newton's method needs few steps.
_NEWTON_STEPS = 8
# In deviations: the steps of the differences in Newton's method and in a normal, and the distance
# at which the former has converged.
_NEWTON_DIFFERENCE, _NORMAL_DIFFERENCE, _CONVERGED = 1e-6, 1e-4, 1e-9
# Kinks that meet at a smaller angle than this are parallel.
_PARALLEL = 1e-4
# Roots closer than this share of the distance between samples are one kink.
_SAME_KINK = 1e-9
# In deviations: how far from the centre normals are sampled, and how near a kink must be to count.
_AROUND, _NEAR = 2, 3
# For this share of the maturity a jump of the values stays too sharp for the cells around it.
_STILL_SHARP = 0.005


@dataclass
class Features:
    """Args:
    kinks: For each axis, where the payoff's kinks cross it.
    alignments: As [kink, axis], the unit normal of each kink in units of deviations, without
        its signs. An entry of 1 means that the axis crosses the kink squarely.
    growth: For each axis, the exponential rates at which the values grow beyond its two ends.
    gap: The median time between dates with kinks, if there are any before the maturity.
    shortest_gap: The shortest such time.
    first_kink_date: The first date with a kink.
    payoff_level_sets: How many level-set functions the payoff has.
    most_level_sets: How many any one rule has, counting those of each state.
    discontinuities: For each axis, the levels of its variable at which a date's rule makes the
        values jump, as a barrier that is watched on dates does.
    """

    kinks: list[list[float]]
    alignments: Array
    growth: list[list[float]]
    gap: float | None
    shortest_gap: float
    first_kink_date: float
    payoff_level_sets: int
    most_level_sets: int
    discontinuities: list[list[float]]


class _Trial(NamedTuple):
    """A rule that has been run at one `time`, and stands for all `times` of its kind."""

    time: float
    times: list[float]
    values: Array
    level_sets: list[Array]


def _tried(
    transform: Transform, dynamics: Dynamics, schedule: Schedule, y: Coordinates, slope: Array
) -> list[_Trial]:
    """The values and the level-set functions of the payoff, and then of some events of each kind,
    with all times of that kind. Later values are taken to be the payoff times `slope`.
    """

    def run(time: float, rule: Callable[..., Any], *later: Any) -> tuple[Array, list[Array]]:
        market = Market(dynamics, time, lambda: transform.state(time, y), traced)
        values, level_sets = with_level_sets(rule, market, *later)
        rows = [each.reshape(-1, len(y[0])) for each in level_sets if each.shape[-1:] == y[0].shape]
        return stacked(values, 1), rows

    found = [
        _Trial(schedule.maturity, [schedule.maturity], *run(schedule.maturity, schedule.payoff))
    ]
    # A soft call applies only beyond a trigger, so its gain jumps there.
    for right in schedule.exercise:
        if right.gain is not schedule.payoff:
            found[0].level_sets.extend(run(min(right.end, schedule.maturity), right.gain)[1])
    kinds: dict[object, list[tuple[float, Rule]]] = defaultdict(list)
    for time, rule in schedule.events:
        if time > 0:
            kinds[getattr(rule, "__code__", type(rule))].append((time, rule))
    if kinds:
        later = traced(found[0].values * slope + np.zeros((schedule.states, len(y[0]))))
        for events in kinds.values():
            times, stride = [time for time, _ in events], -(-len(events) // (_TRIED_OF_A_KIND - 1))
            tried = events if len(events) <= _ALL_TRIED else [*events[:-1:stride], events[-1]]
            found += [_Trial(time, times, *run(time, rule, later)) for time, rule in tried]
    return found


def features(
    transform: Transform, dynamics: Dynamics, schedule: Schedule, marginals: Sequence[Marginal]
) -> Features:
    # Along each axis: the points `_ACROSS`, and then a deviation below and above the path's end.
    d, count = len(marginals), len(_ACROSS) + 2
    y = np.empty((d, d, count))
    for axis, marginal in enumerate(marginals):
        y[axis] = marginal.end
        y[axis, axis, :-2] = marginal.lower + (marginal.upper - marginal.lower) * _ACROSS
        y[axis, axis, -2] = max(marginal.end - marginal.deviation, marginal.lower)
        y[axis, axis, -1] = min(marginal.end + marginal.deviation, marginal.upper)
    points = y.reshape(d, -1)
    # A rule that compares the later values with the payoff must find them unequal to show its kink.
    tilted = (
        sum(
            marginal.tilt * (x - marginal.end)
            for marginal, x in zip(marginals, points, strict=True)
        )
        if schedule.events
        else 0
    )
    tried = _tried(transform, dynamics, schedule, list(points), 1 + np.tanh(tilted))

    largest = np.zeros(d * count)
    for trial in tried:
        largest = np.fmax(largest, np.abs(trial.values).max(axis=0))
    logs = np.log(schedule.size + largest).reshape(d, count).tolist()
    growth = []
    for row, marginal in zip(logs, marginals, strict=True):
        step = (marginal.upper - marginal.lower) * _ACROSS[1]
        rates = (row[0] - row[1]) / step, (row[-3] - row[-4]) / step
        growth.append([rate if 0 < rate < math.inf else 0.0 for rate in rates])

    rows = [row for *_, level_sets in tried for row in level_sets]
    level_sets = np.concatenate(rows).reshape(-1, d, count) if rows else np.empty((0, d, count))
    alignments = np.abs(level_sets[..., -1] - level_sets[..., -2])
    alignments = alignments[(alignments.sum(axis=1) > 0) & np.isfinite(alignments).all(axis=1)]
    alignments /= np.sqrt((alignments * alignments).sum(axis=1, keepdims=True))
    of_payoff = level_sets[: sum(map(len, tried[0].level_sets)), :, :-2]
    kinks = [_crossings(transform, axis, y[axis, axis], of_payoff[:, axis]) for axis in range(d)]

    gap, shortest, first = None, schedule.maturity, schedule.maturity
    if kinked := {time for trial in tried[1:] if trial.level_sets for time in trial.times}:
        dates = sorted(kinked | {schedule.maturity})
        gaps = sorted(later - earlier for earlier, later in pairwise(dates))
        gaps = gaps or [schedule.maturity]
        gap, shortest, first = gaps[len(gaps) // 2], gaps[0], dates[0]
    jumps = [
        _discontinuities(transform, dynamics, schedule.maturity, tried[1:], y, axis)
        for axis in range(d)
    ]
    most = max(sum(map(len, trial.level_sets)) for trial in tried)
    return Features(
        kinks, alignments, growth, gap, shortest, first, len(tried[0].level_sets), most, jumps
    )


def _discontinuities(
    transform: Transform,
    dynamics: Dynamics,
    maturity: float,
    events: Sequence[_Trial],
    y: Array,
    axis: int,
) -> list[float]:
    """The roots of the comparisons that change along this axis alone, near the central path.

    A dividend just before the date carries the jump to another level, which counts too.
    """
    if transform.basis is not None:
        return []
    variable_map, found = transform.maps[transform.order[axis]], []
    dividends, soon = dynamics.dividends if axis == 0 else (), _STILL_SHARP * maturity
    for trial in events:
        drops = [drop for at, drop in dividends if any(0 <= t - at < soon for t in trial.times)]
        for compared in filter(is_comparison, trial.level_sets):
            rows = np.asarray(compared).reshape(-1, *y.shape[1:])
            changes = rows[..., -1] != rows[..., -2]
            rows = rows[changes[:, axis] & (changes.sum(axis=1) == 1), axis, :-2]
            roots = _crossings(transform, axis, y[axis, axis], rows)
            levels = [float(variable_map.variable(trial.time, root)) for root in roots]
            found += [*levels, *(_before(drop, level) for drop in drops for level in levels)]
    found.sort()
    return [
        b for a, b in pairwise([-math.inf, *found]) if not math.isclose(a, b, rel_tol=_SAME_KINK)
    ]


def _before(drop: Callable[..., float], level: float) -> float:
    """The spot that a dividend takes to this level. The drop is affine above the amount paid."""
    low, high = (float(drop(each * level)) for each in (1, 2))
    return level * (1 + (level - low) / (high - low)) if high > low > 0 else level


def _crossings(transform: Transform, axis: int, y: Array, level_sets: Array) -> list[float]:
    """Roots by linear interpolation in the model's variable, which is exact for most payoffs."""
    rows, gaps = np.nonzero((level_sets[:, :-1] > 0) != (level_sets[:, 1:] > 0))
    if not len(rows):
        return []
    left, right = level_sets[rows, gaps], level_sets[rows, gaps + 1]
    share, start, step = left / (left - right), y[gaps], y[1] - y[0]
    roots = start + (
        np.log1p(share * math.expm1(step)) if transform.logarithmic[axis] else share * step
    )
    found = sorted(root for root in roots.tolist() if math.isfinite(root))
    return [b for a, b in pairwise([-math.inf, *found]) if b - a > _SAME_KINK * step]


def meeting_point(
    transform: Transform,
    dynamics: Dynamics,
    schedule: Schedule,
    marginals: Sequence[Marginal],
    level_sets: int,
    bound: float | None,
) -> Array | None:
    """Where all kinks of the payoff meet, or where they meet the first axis's bound, by Newton."""
    if level_sets + (bound is not None) < 2:
        return None
    y, wide = np.array([[marginal.end, marginal.deviation] for marginal in marginals]).T
    lower, upper = np.array([[marginal.lower, marginal.upper] for marginal in marginals]).T
    steps = np.hstack([np.zeros((len(y), 1)), np.diag(_NEWTON_DIFFERENCE * wide)])
    payoff = replace(schedule, events=(), exercise=())
    for _ in range(_NEWTON_STEPS):
        points = y[:, None] + steps
        rows = _tried(transform, dynamics, payoff, list(points), np.ones(1))[0].level_sets
        rows += [points[:1] - bound] if bound is not None and level_sets < len(y) else []
        if sum(map(len, rows)) < 2 or not np.isfinite(found := np.concatenate(rows)).all():
            return None
        slopes = (found[:, 1:] - found[:, :1]) / _NEWTON_DIFFERENCE
        sizes = np.maximum(np.linalg.norm(slopes, axis=1), 1e-300)
        move, _, rank, _ = np.linalg.lstsq(slopes / sizes[:, None], -found[:, 0] / sizes, _PARALLEL)
        if rank < 2:
            return None
        if np.abs(found[:, 0] / sizes).max() < _CONVERGED:
            return y
        y = np.clip(y + wide * move, lower, upper)
    return None


def normals(
    transform: Transform,
    dynamics: Dynamics,
    schedule: Schedule,
    centre: Array,
    deviations: Array,
    tilts: Array,
) -> Array:
    """The gradients of the level-set functions, at the centre and where each factor in turn is low
    or high.
    """
    d = len(centre)
    places = (
        np.vstack([np.zeros(d), np.diag(_AROUND * deviations), -np.diag(_AROUND * deviations)])
        + centre
    )
    steps = np.vstack([np.zeros(d), np.diag(_NORMAL_DIFFERENCE * deviations)])
    y = (places[:, None] + steps).reshape(-1, d).T
    rows = [
        row
        for *_, each in _tried(transform, dynamics, schedule, list(y), 1 + tilts @ y)
        for row in each
    ]
    if not rows:
        return np.empty((0, d))
    level_sets = np.concatenate(rows).reshape(-1, len(places), d + 1)
    gradients = (level_sets[..., 1:] - level_sets[..., :1]) / deviations
    # Where a level-set function is far from zero its gradient says little of its kink, so nearer
    # ones count.
    slopes = np.linalg.norm(gradients * deviations, axis=2) / _NORMAL_DIFFERENCE
    near = np.abs(level_sets[..., 0]) < _NEAR * slopes
    chosen = gradients[near] if near.any() else gradients[:, 0]
    return chosen[np.isfinite(chosen).all(axis=1)]
