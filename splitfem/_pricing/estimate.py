"""A price and its error from the differences between levels. All error control is in this file."""

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from splitfem._arrays import Array
from splitfem._plan.level import Level

# Relative to a contract's size: what double precision leaves of a price.
ROUNDING = 1e-12
# A difference at a neighbouring point counts this much. Errors there are often a few times larger.
_NEIGHBOUR = 0.3
# The factor on an axis's first difference. It measures the coarser level, which is normally much
# the worse of the two, but nothing shows yet how much.
_FIRST = 1.0
# The least factor on a later difference, however fast the differences have been falling.
_LATER = 0.5
# No error is believed to have fallen by more than this over two refinements.
_PLAUSIBLE_GAIN = 100.0
# Differences that fall more slowly than this ratio are taken to fall by it.
_SLOWEST = 0.7
# At a free boundary the error has an irregular part, which may be this share of the regular one.
_IRREGULAR = 0.05


class Evidence(NamedTuple):
    """The levels that a price and its estimate rest on.

    Args:
        refinements: For each axis, the levels before and after each of its refinements.
        halvings: Levels that differ in their time steps alone, coarsest first; or the only level.
        since: Levels before and after the refinements that came after those.
        override: A level that the user has chosen, whose values are returned instead.
        free_boundary: Whether the steps meet an obstacle.
    """

    refinements: Sequence[Sequence[tuple[Level, Level]]]
    halvings: Sequence[Level]
    since: Sequence[tuple[Level, Level]] = ()
    override: Level | None = None
    free_boundary: bool = False


class Estimate(NamedTuple):
    """`values` are [quantity, point], and `parts` their errors from each axis and the steps."""

    values: Array
    parts: Array
    errors: Array


def estimate(evidence: Evidence, measured: Callable[[Level], Array], floor: Array) -> Estimate:
    """`floor` is the error that rounding and the exponentials leave."""
    values, of_steps = _extrapolated(
        [measured(level) for level in evidence.halvings], evidence.free_boundary
    )
    for before, after in evidence.since:
        values = values + measured(after) - measured(before)
    parts = [
        _remaining(
            [_size(measured(after) - measured(before)) for before, after in pairs[-2:]], of_steps
        )
        for pairs in evidence.refinements
    ]
    shares = np.array([*parts, of_steps])
    shares[-1, 0] = np.maximum(shares[-1, 0], measured(evidence.halvings[-1])[-1])
    values, errors = values[:-3], shares.sum(axis=0) + floor
    if evidence.override is None:
        return Estimate(values, shares, errors)
    chosen = measured(evidence.override)[:-3]
    return Estimate(chosen, shares, errors + np.abs(chosen - values))


def _size(difference: Array) -> Array:
    """Of each quantity, where the price also counts what its neighbours show."""
    sizes = np.abs(difference)
    sizes[0] = np.maximum(sizes[0], _NEIGHBOUR * np.maximum(sizes[-3], sizes[-2]))
    return sizes[:-3]


def _remaining(differences: Sequence[Array], like: Array) -> Array:
    """The error after the last difference, as the sum of those that would follow it."""
    if len(differences) < 2:
        return _FIRST * differences[0] if differences else np.zeros_like(like)
    before, last = differences
    ratio = np.minimum(last / np.maximum(before, 1e-300), _SLOWEST)
    return np.maximum(last * np.maximum(_LATER, 2 * ratio / (1 - ratio)), before / _PLAUSIBLE_GAIN)


def _extrapolated(values: Sequence[Array], free_boundary: bool) -> tuple[Array, Array]:
    """Richardson's extrapolation removes the error of order two, and that of order three if the
    solution is smooth enough to have one."""
    if len(values) == 1:
        return values[0], np.zeros_like(values[0][:-3])
    once = [fine + (fine - coarse) / 3 for coarse, fine in pairwise(values)]
    differences = [_size(fine - coarse) for coarse, fine in pairwise(once)][-2:]
    if free_boundary:
        irregular = _IRREGULAR * _size(once[-1] - values[-1])
        return once[-1], np.maximum(_remaining(differences, irregular), irregular)
    twice = [fine + (fine - coarse) / 7 for coarse, fine in pairwise(once)]
    if len(twice) == 1:
        return twice[0], _LATER * differences[-1]
    return twice[-1], np.maximum(_size(twice[-1] - twice[-2]), differences[-1] / 16)
