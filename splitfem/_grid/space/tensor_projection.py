"""Payoffs and events whose kinks lie at levels of single coordinates.

The moments uᵢ = ∫ f φᵢ dx / wᵢ of `projection.py` then need no search for cut cells. Their
quadrature is a product of one rule for each axis, which depends on the levels alone and serves
every date that has them. A cell with a level inside gets Gauss's rule on both sides of it. The
other cells keep their nodes, and a node on a level is read once from each side.
"""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from splitfem._core.arrays import Array
from splitfem._core.functions.tracing import untraced
from splitfem._core.quadrature import gauss, reference_cell
from splitfem._grid.kernels.compiled import Line, banded_product
from splitfem._grid.space.grid import Grid, kronecker_product
from splitfem._grid.space.kinks import Kinks
from splitfem._grid.space.projection import Change, Projection, stacked

# As shares of a cell: a level this close to an edge lies on it, and is read from this far away.
_ON_EDGE, _BESIDE = 1e-10, 1e-9
# A payoff is evaluated at about so many points at once, which then stay in the cache.
_BATCH = 30_000
# Down to this accuracy, an oblique kink of a payoff needs no more points than there are nodes. Its
# error then falls at least like the square of their spacing.
_PLAIN_ACCURACY = 1e-4
# The first of these numbers of points costs next to nothing, and the second about a second.
_LEAST_POINTS, _MOST_POINTS = 1e4, 2e7
# Each axis has so many more points in a cell than the one before. A kink along the diagonal then
# takes every place between them several times, which leaves a 60th of the bias that one more would.
_MORE_POINTS = 3
# The rules of so many lines and sets of levels are kept.
_KEPT_RULES = 64
# An interpolation weight below this is the rounding of a point that lies on a node.
_NO_WEIGHT = 1e-13


class _AxisRule(NamedTuple):
    """A quadrature along one axis.

    Args:
        read: Interpolates at the `points`, as [point, node].
        write: Takes values there to their moments, as [node, point].
    """

    points: Array
    read: Array
    write: Array


class TensorProjection(Projection):
    """Sets u(y) to change(y, u(y)), where `levels` lists the kinks along each axis."""

    def __init__(
        self,
        grid: Grid,
        time: float,
        states: int,
        change: Change,
        levels: Sequence[tuple[float, ...]],
    ) -> None:
        super().__init__(grid, time, states, change)
        self._levels = levels

    def advance(self, values: Array) -> Array:
        rules, y, later = self._at_points(values)
        found = np.broadcast_to(self._changed(y, later, untraced), later.shape)
        return _times([rule.write for rule in rules], found).reshape(values.shape)

    def adjoint(self, adjoints: Array, later: Array) -> Array:
        rules, y, later = self._at_points(np.broadcast_to(later, adjoints.shape))
        weights = _times([rule.write.T for rule in rules], adjoints.reshape(-1, *self._grid.shape))
        pulled = self._chain_rule(y, later, weights)
        return _times([rule.read.T for rule in rules], pulled).reshape(adjoints.shape)

    def _at_points(self, values: Array) -> tuple[list[_AxisRule], list[Array], Array]:
        """The rules, their points, and the values there."""
        rules = list(map(_event_rule, self._grid.lines, self._levels))
        there = _times([rule.read for rule in rules], values.reshape(-1, *self._grid.shape))
        return rules, list(np.ix_(*[rule.points for rule in rules])), there


def tensor_payoff(
    grid: Grid, states: int, change: Change, kinks: Kinks, accuracy: float, coarsest: Sequence[int]
) -> Array:
    """The moments of a payoff as [state, *axes], by Gauss's rule in all cells.

    A payoff may also bend off the levels, as a minimum does where two assets are equal. The error
    of such a kink changes its sign with the kink's place among the points, so it mostly cancels
    between grid lines. The points of an axis grow like the square of its nodes, from the `coarsest`
    shape on. So what is left falls with every level, and their differences show it.
    """
    root = 1 / grid.dimension
    first_density = max((_LEAST_POINTS / math.prod(coarsest)) ** root, 1.0)
    wanted = first_density * max(_PLAIN_ACCURACY / accuracy, 1.0) ** 0.5 * kinks.bends
    densities = (wanted * np.divide(grid.shape, coarsest)).clip(
        max=(_MOST_POINTS / grid.size) ** root
    )
    first, *others = rules = [
        _axis_rule(line, own, round(max(densities[axis], 1.0) * line.degree) + _MORE_POINTS * axis)
        for axis, (line, own) in enumerate(zip(grid.lines, kinks.levels, strict=True))
    ]
    x, *y = np.ix_(*[rule.points for rule in rules])
    rest, writes = [each.size for each in y], [rule.write for rule in others]
    moments, count = (
        np.empty((states, len(x), grid.size // grid.shape[0])),
        _BATCH // math.prod(rest) + 1,
    )
    for start in range(0, len(x), count):
        some = x[start : start + count]
        found = stacked(change([some, *y], None, untraced), grid.dimension)
        found = np.broadcast_to(found, (states, len(some), *rest)).reshape(states, len(some), -1)
        moments[:, start : start + count] = kronecker_product(writes, found)
    return (first.write @ moments).reshape(states, *grid.shape)


def _times(matrices: Sequence[Array], values: Array) -> Array:
    """A matrix along each of the last axes of the values."""
    shape = list(values.shape)
    for axis, matrix in enumerate(matrices, start=len(shape) - len(matrices)):
        by_axis = np.ascontiguousarray(values).reshape(math.prod(shape[:axis]), shape[axis], -1)
        values, shape[axis] = banded_product(matrix, by_axis), len(matrix)
    return values.reshape(shape)


@lru_cache(_KEPT_RULES)
def _event_rule(line: Line, levels: tuple[float, ...]) -> _AxisRule:
    return _axis_rule(line, levels)


def _axis_rule(line: Line, levels: tuple[float, ...], count: int = 0) -> _AxisRule:
    """With a `count`, every cell gets so many Gauss points."""
    points, sides, weights = [], [], []
    for lower, upper in zip(line.edges[:-1], line.edges[1:], strict=True):
        shares = (np.array(levels) - lower) / (upper - lower)
        stops = np.array([0.0, *shares[(shares > _ON_EDGE) & (shares < 1 - _ON_EDGE)], 1.0])
        if count or len(stops) > 2:
            x, w = gauss(count or line.degree + 1)
            x, w = (stops[:-1, None] + np.outer(np.diff(stops), x)), np.outer(np.diff(stops), w)
        else:
            x, w = reference_cell(line.degree)[0][:2]
        # An end node on a level is moved into the cell, so that a rule takes this side's branch.
        inward = np.zeros(x.size)
        inward[[0, -1]] = [
            side * _BESIDE * (np.abs(shares - end) <= _ON_EDGE).any() * (x.flat[-end] == end)
            for end, side in ((0, 1), (1, -1))
        ]
        points.append(lower * (1 - x.ravel()) + upper * x.ravel())
        sides.append(inward * (upper - lower))
        weights.append(w.ravel() * (upper - lower))
    # Neighbouring cells share the node between them, unless it has been moved.
    exact = np.concatenate(points)
    moved, first, places = np.unique(
        exact + np.concatenate(sides), return_index=True, return_inverse=True
    )
    starts, basis = line.stencil(exact[first])
    read = np.zeros((len(moved), line.size))
    np.put_along_axis(read, starts[:, None] + np.arange(basis.shape[1]), basis, axis=1)
    read[np.abs(read) < _NO_WEIGHT] = 0.0
    write = read.T * np.bincount(places, np.concatenate(weights)) / line.weights[:, None]
    return _AxisRule(moved, read, write)
