"""A price and its error estimate, from the differences between levels.

The error is taken to be a sum of independent parts, one for each axis and one for the time steps.

- An axis's part comes from the changes d₁, d₂, … that its refinements made. If they keep falling by
  the ratio q of the last two, the error left is the geometric series dₙ q / (1 − q). The estimate
  is twice that, with floors that `_SafetyFactors` sets.
- The time steps are halved and extrapolated by Richardson's method. Their part is the difference
  between the last two extrapolated values, or half of it while there are only three step sizes. At
  a free boundary it is estimated like an axis's part.

`controller.py` decides which levels to solve, and when the estimate is good enough.
"""

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from splitfem._core.arrays import Array
from splitfem._grid.level import Level
from splitfem._pricing.refinement.measurement import PRICE, Measurement

# Relative to a contract's size: what double precision leaves of a price.
ROUNDING = 1e-12
# Ratios of one difference to the one before. Above the first, the solution is taken not to be
# smooth. A ratio above the second counts as the second, which keeps the geometric series finite.
_SLOW, _SLOWEST = 0.15, 0.7
# At a free boundary the error has an irregular part, which may be this share of the regular one.
_IRREGULAR = 0.1
# The steps' part is at least the last difference of the once extrapolated values over 2⁴.
_FOURTH_ORDER = 16
# A Greek may have 100 times the price's relative tolerance: at most 1%, and with American exercise
# at least 0.1%.
_GREEK_FACTOR, _LOOSEST_GREEK, _AMERICAN_GREEK = 100, 0.01, 1e-3


class _SafetyFactors(NamedTuple):
    """How far the differences between levels are believed.

    Args:
        neighbour: How much a difference at a neighbouring point counts.
        first: The factor on a first difference. That measures the error of the coarser level, which
            is normally much the larger, but nothing shows yet by how much.
        later: The least factor on a later difference, however fast they have been falling.
        gain: The estimate is at least the difference before the last, divided by this. It guards
            against a last difference that is small by chance.
    """

    neighbour: float
    first: float
    later: float
    gain: float


# Two more degrees gain one to two digits on a smooth solution. Where it is not smooth, a refinement
# gains less than one, and irregularly.
_SMOOTH, _CAUTIOUS = _SafetyFactors(0.3, 0.5, 0.3, 300.0), _SafetyFactors(0.5, 2.0, 1.0, 10.0)


class LevelHistory(NamedTuple):
    """The levels that a price and its estimate rest on.

    Args:
        refinements: For each axis, the levels before and after each of its refinements.
        halvings: Levels that differ in their time steps alone, coarsest first; or the only level.
        since: Pairs of levels, before and after each refinement of an axis since the `halvings`.
            Their differences are added to the extrapolated price as corrections.
        override: A level that the user has chosen, whose values are returned instead.
        free_boundary: Whether there is American exercise.
        cautious: Whether the axes get the cautious factors even without a free boundary.
        order_reduced: Whether the time steps may converge with order one only.
    """

    refinements: Sequence[Sequence[tuple[Level, Level]]]
    halvings: Sequence[Level]
    since: Sequence[tuple[Level, Level]] = ()
    override: Level | None = None
    free_boundary: bool = False
    cautious: bool = False
    order_reduced: bool = False


class Estimate(NamedTuple):
    """`values` and `errors` are [quantity, point]. `parts` are the errors of each axis, and then of
    the time steps.
    """

    values: Array
    parts: Array
    errors: Array


def estimate(
    history: LevelHistory, measured: Callable[[Level], Measurement], floor: Array
) -> Estimate:
    """`floor` is the error that rounding and the exponentials leave."""
    safety = _CAUTIOUS if history.free_boundary or history.cautious else _SMOOTH
    halved = [measured(level) for level in history.halvings]
    best, of_steps = extrapolated(halved, history.free_boundary)
    if history.order_reduced:
        of_steps = np.maximum(of_steps, _beyond_order_two(halved))
    of_steps[PRICE] = np.maximum(of_steps[PRICE], halved[-1].hidden_error)
    for before, after in history.since:
        best = best + measured(after) - measured(before)
    parts = np.zeros((len(history.refinements) + 1, *of_steps.shape))
    parts[-1] = of_steps
    changes = [
        [measured(after) - measured(before) for before, after in pairs]
        for pairs in history.refinements
    ]
    slow = [_has_fallen_slowly(own, safety) for own in changes]
    for axis, own in enumerate(changes):
        if own:
            # A solution that is not smooth along one axis is rarely so along the others. Their
            # differences were also taken on a mesh that has since proved too coarse.
            rough = _has_fallen_slowly(own[-3:-1], safety)
            for other in slow[:axis] + slow[axis + 1 :]:
                rough = rough | other
            parts[axis] = np.where(rough, _of_axis(own, _CAUTIOUS), _of_axis(own, safety))
    errors = parts.sum(axis=0) + floor
    if history.override is None:
        return Estimate(best.values, parts, errors)
    chosen = measured(history.override).values
    return Estimate(chosen, parts, errors + np.abs(chosen - best.values))


def allowed_errors(
    values: Array, tolerances: Array, sizes: Array, moves: Array, free_boundary: bool
) -> Array:
    """As [quantity, contract]. A Greek has converged when its error times a small move is within
    the tolerance, or when its relative error is small enough."""
    if len(values) == 1:
        return tolerances[None]
    relative = np.maximum(_GREEK_FACTOR * tolerances / sizes, _AMERICAN_GREEK * free_boundary)
    allowed = np.maximum(tolerances / moves, np.minimum(relative, _LOOSEST_GREEK) * np.abs(values))
    allowed[PRICE] = tolerances
    return allowed


def _of_axis(differences: Sequence[Measurement], safety: _SafetyFactors) -> Array:
    """Differences that were not falling show a feature that the mesh has yet to resolve. One small
    difference after them may be chance, so it needs another to confirm it."""
    sizes = [_size(each, safety) for each in differences[-3:]]
    error = _remaining(sizes[-2:], safety)
    if len(sizes) < 3:
        return error
    return np.where(sizes[1] > sizes[0], np.maximum(error, sizes[1] / 2), error)


def _has_fallen_slowly(differences: Sequence[Measurement], safety: _SafetyFactors) -> Any:
    """As [quantity, point], whether any difference is not far below the one before."""
    sizes = [_size(each, safety) for each in differences]
    return np.any(
        [after > _SLOW * before for before, after in pairwise(sizes)],
        axis=0,
    )


def _size(difference: Measurement, safety: _SafetyFactors) -> Array:
    """Of each quantity, where the price also counts what its neighbours show."""
    sizes, nearby = np.abs(difference.values), np.abs(difference.neighbours).max(axis=0)
    sizes[PRICE] = np.maximum(sizes[PRICE], safety.neighbour * nearby)
    return sizes


def _remaining(differences: Sequence[Array], safety: _SafetyFactors) -> Array:
    """The error after the last difference, as twice the sum of those that would follow it."""
    if len(differences) == 1:
        return safety.first * differences[0]
    before, last = differences
    ratio = np.minimum(last / np.maximum(before, 1e-300), _SLOWEST)
    return np.maximum(
        last * np.maximum(safety.later, 2 * ratio / (1 - ratio)), before / safety.gain
    )


def _beyond_order_two(halved: Sequence[Measurement]) -> Array:
    """The error of steps whose order may be lower than extrapolation takes it to be.

    The extrapolated values are then just another slowly converging sequence. Until they have shown
    a rate, the steps count as of order one, at which the error left equals the last difference.
    """
    if len(halved) == 3:
        return _CAUTIOUS.first * _size(halved[-1] - halved[-2], _CAUTIOUS)
    once = [fine.extrapolated(coarse, 2) for coarse, fine in pairwise(halved)]
    return _of_axis([fine - coarse for coarse, fine in pairwise(once)], _CAUTIOUS)


def extrapolated(halved: Sequence[Measurement], free_boundary: bool) -> tuple[Measurement, Array]:
    """The limit of vanishing steps, and its error.

    Extrapolation removes the error of order two, and that of order three if the solution is smooth
    enough to have one.
    """
    if len(halved) == 1:
        return halved[0], np.zeros(halved[0].values.shape)
    safety = _CAUTIOUS if free_boundary else _SMOOTH
    once = [fine.extrapolated(coarse, 2) for coarse, fine in pairwise(halved)]
    if len(once) == 1:  # Nothing confirms the order yet, and at order one this much is left.
        return once[0], _size(halved[1] - halved[0], safety)
    differences = [_size(fine - coarse, safety) for coarse, fine in pairwise(once)][-2:]
    if free_boundary:
        irregular = _IRREGULAR * np.abs((once[-1] - halved[-1]).values)
        return once[-1], np.maximum(_remaining(differences, safety), irregular)
    twice = [fine.extrapolated(coarse, 3) for coarse, fine in pairwise(once)]
    if len(twice) == 1:
        return twice[0], safety.first * differences[-1]
    last = _size(twice[-1] - twice[-2], safety)
    return twice[-1], np.maximum(last, differences[-1] / _FOURTH_ORDER)
