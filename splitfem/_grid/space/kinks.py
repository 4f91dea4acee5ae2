"""Which of a rule's kinks lie at a level of one coordinate, and where.

A rule is run on traced arrays that each vary along one axis; see `tracing.py` and `extrema.py`. The
shape of a level-set function then shows what it depends on. One that depends on a single
coordinate, and not on the later values, is *aligned*: its kinks are planes across that axis,
whatever the values are.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from splitfem._core.arrays import Array
from splitfem._core.functions.extrema import deferring
from splitfem._core.functions.tracing import is_comparison, with_level_sets
from splitfem._core.roots import bracketed_roots
from splitfem._grid.space.projection import Change, stacked

# The shares of each axis between which roots are looked for.
_SAMPLES = np.linspace(0.0, 1.0, 513)
# Roots closer than this share of their axis are one level.
_SAME_LEVEL = 1e-11


class Kinks(NamedTuple):
    """Those of one change of the values.

    Args:
        levels: For each axis, the rising roots of the aligned level-set functions.
        bends, jumps: Whether there are others, at which the values bend, or at which they may jump.
    """

    levels: tuple[tuple[float, ...], ...]
    bends: bool
    jumps: bool

    @property
    def aligned(self) -> bool:
        return not (self.bends or self.jumps)


class KinkFinder:
    """Searches within the lower and upper end that `ranges` gives for each coordinate."""

    def __init__(self, ranges: Sequence[tuple[float, float]], states: int) -> None:
        self._ranges, self._states = np.array(ranges), states
        self._samples = self._ranges[:, :1] + np.diff(self._ranges) * _SAMPLES
        # Dates repeat their levels, so roots are kept by the samples that bracket them.
        self._known: dict[bytes, tuple[tuple[float, ...], ...]] = {}

    def kinks(self, change: Change) -> Kinks:
        aligned, jumps = self._sorted(change)
        return Kinks(self._levels(change, aligned), not all(jumps), any(jumps))

    def axes(self, change: Change) -> set[int] | None:
        """Those that have level-set functions, or None unless all of these are aligned."""
        aligned, others = self._sorted(change)
        return None if others else set(aligned.values())

    def _sorted(self, change: Change) -> tuple[dict[int, int], list[bool]]:
        """The axis of each aligned level-set function, by its place among all; and for each of the
        others, whether it belongs to a comparison."""
        d = len(self._ranges)
        level_sets = self._level_sets(change, np.ix_(*self._ranges), (2,) * d)
        varying = [
            [d - back for back, size in enumerate(np.shape(each)[::-1][:d], start=1) if size > 1]
            for each in level_sets
        ]
        oblique = [each for each, axes in zip(level_sets, varying, strict=True) if len(axes) > 1]
        aligned = {place: axes[0] for place, axes in enumerate(varying) if len(axes) == 1}
        return aligned, list(map(is_comparison, oblique))

    def _levels(self, change: Change, aligned: dict[int, int]) -> tuple[tuple[float, ...], ...]:
        if not aligned:
            return ((),) * len(self._ranges)

        def rows(points: Array) -> list[Array]:
            found = self._level_sets(change, list(points), points.shape[1:])
            return [np.reshape(found[place], (-1, points.shape[1])) for place in aligned]

        # Each depends on one coordinate, so a walk along the diagonal shows them all.
        sampled = rows(self._samples)
        axes = np.repeat(list(aligned.values()), list(map(len, sampled)))
        values = np.concatenate(sampled)
        row, gap = np.nonzero((values[:, :-1] > 0) != (values[:, 1:] > 0))
        brackets = values[row, gap], values[row, gap + 1]
        if (key := np.array([axes[row], gap, *brackets]).tobytes()) not in self._known:
            ends = self._samples[axes[row], gap], self._samples[axes[row], gap + 1]

            def level_set(x: Array) -> Array:
                points = self._samples[:, gap]
                points[axes[row], np.arange(len(x))] = x
                return np.concatenate(rows(points))[row, np.arange(len(x))]

            roots = bracketed_roots(level_set, ends, brackets)
            self._known[key] = tuple(
                _distinct(roots[axes[row] == axis], upper - lower)
                for axis, (lower, upper) in enumerate(self._ranges)
            )
        return self._known[key]

    def _level_sets(self, change: Change, y: Any, shape: Sequence[int]) -> list[Array]:
        later = deferring(np.ones((self._states, *shape)))
        # Stacking evaluates any extremum that the change returns.
        return with_level_sets(lambda: stacked(change(y, later, deferring), len(shape)))[1]


def _distinct(levels: Array, length: float) -> tuple[float, ...]:
    """In rising order, without those that repeat another on an axis of this length."""
    levels = np.sort(levels)
    return tuple(levels[np.diff(levels, prepend=-np.inf) > _SAME_LEVEL * length].tolist())
