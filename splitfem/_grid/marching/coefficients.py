"""A model's generator on a grid: its coefficients at the nodes, and their structure.

`space/rows.py` names the rows. The structure decides which methods apply: whether the coefficients
change with time, which axes are correlated, and whether the generator is a sum over the axes. The
survey has traced what may depend on the time. The rest is found by comparing samples, which are
many if the user has written the coefficients.
"""

import copy
import math
from collections.abc import Sequence
from functools import cached_property
from itertools import combinations, compress, permutations
from typing import Any

import numpy as np

from splitfem._core.arrays import Array, Coordinates
from splitfem._core.errors import InputError
from splitfem._core.functions.pieces import breakpoints
from splitfem._core.problem.dynamics import Dynamics, hints_of
from splitfem._grid.kernels.compiled import GridGenerator
from splitfem._grid.planning.axis import Axis
from splitfem._grid.planning.hitting import damping
from splitfem._grid.planning.layout import Layout
from splitfem._grid.planning.survey import SOME_TIME
from splitfem._grid.planning.transform import Transform
from splitfem._grid.planning.truncation import LEAST_DEVIATION
from splitfem._grid.space.grid import Grid
from splitfem._grid.space.rows import DISCOUNT, Rows

# The shares of each piece of time, and of each axis, at which the coefficients are compared. They
# are irregular, so that no periodic or symmetric formula looks constant.
_TIMES = np.sort((0.01 + np.arange(9) * (math.sqrt(5) - 1) / 2) % 1)
_PLACES = np.array([0.07, 0.41, 0.58, 0.89])
# Arbitrary functions may have narrow bumps, so they get about this many samples in all, and at most
# this many along an axis.
_SAMPLES, _MOST_PLACES = 10_000, 128
# Coefficients are the same if they differ by less than this share of their size, or of the size at
# which they would move the process by a standard deviation until the maturity.
_SAME = 1e-11
# How far from a jump of the coefficients they are read on either side, as a share of the cell.
_BESIDE = 1e-9
# A coefficient has no limit at a bound if it grows by this factor between these shares of the axis.
_TOWARD_A_BOUND, _EXPLOSION = np.array([1e-3, 1e-6]), 2.0

# A drift is uniform over a face if its range is below this share of the sum of its extremes.
_UNIFORM_DRIFT = 0.4
# The margin on the correlation's largest eigenvalue, for what lies between the samples.
_COUPLING_MARGIN = 1.1


class Coefficients:
    """Attributes:
    knots: Today, the times at which a coefficient jumps, and the maturity.
    regimes: A number for each piece between `knots`, which neighbouring pieces share if their
        coefficients are equal; or None if the coefficients change within a piece.
    constant: Whether they are the same at all times.
    pairs: The correlated axes.
    coupling: A bound on the largest eigenvalue of the correlation matrix, for ADI's stability.
    separable: Whether the generator is a sum over the axes.
    separable_but_correlated: On aligned axes, whether it is one but for a correlation that is the
        same everywhere, with diffusions that neither vanish nor jump.
    uniform: On aligned axes, whether the coefficients are the same everywhere.
    closed: For both ends of each axis, whether the diffusion must vanish there.
    """

    def __init__(
        self, layout: Layout, transform: Transform, dynamics: Dynamics, maturity: float
    ) -> None:
        self._layout, self._transform, self._dynamics = layout, transform, dynamics
        d = len(layout.axes)
        jump_times = breakpoints(dynamics.jumps.intensity) if dynamics.jumps else ()
        inner = {
            *layout.breakpoints,
            *(t for t in (*dynamics.breakpoints, *jump_times) if 0 < t < maturity),
        }
        self.knots = [0.0, *sorted(inner), maturity]
        self.pairs = list(combinations(range(d), 2))
        knots = np.array(self.knots)[:, None]
        times = (knots[:-1] + (knots[1:] - knots[:-1]) * _TIMES).reshape(-1, *[1] * d)
        places = _PLACES
        if hints_of(dynamics).free_form:
            count = min(int((_SAMPLES / len(times)) ** (1 / d)), _MOST_PLACES)
            places = np.union1d(places, np.linspace(places[0], places[-1], count))
        y = [
            (axis.lower + (axis.upper - axis.lower) * places).reshape(-1, *[1] * (d - 1 - number))
            for number, axis in enumerate(layout.axes)
        ]
        rows = self._rows(times, y, (len(places),) * d)
        wide = np.array(layout.deviations)
        units = np.array([1.0, *wide, *wide**2, *(wide[i] * wide[j] for i, j in self.pairs)])
        rounding = (
            _SAME * (np.abs(rows).max(axis=0) + units.reshape(-1, *[1] * d) / maturity) + 1e-16
        )
        self.regimes: list[int] | None = None
        if not layout.timed:
            self.regimes, rows = _regimes(rows, rounding, len(self.knots) - 1)
        self.constant = self.regimes is not None and not self.regimes[-1]
        self.coupling = _coupling(rows, d) if d > 2 else float(d)
        self.uniform = layout.aligned and _is_uniform(rows, rounding)
        self.separable_but_correlated = (
            layout.aligned
            and _separates(rows, rounding, d)
            and _has_uniform_correlation(rows, d)
            and self._has_continuous_diffusion(times, y)
        )
        mixed = enumerate(self.pairs, start=Rows(d).mixed(0))
        self.pairs = [pair for k, pair in mixed if (np.abs(rows[:, k]) > rounding[k]).any()]
        self.closed = [_closed_ends(rows, number, axis) for number, axis in enumerate(layout.axes)]
        self.separable = not self.pairs and (d == 1 or _separates(rows, rounding, d))

    def on(
        self, grid: Grid, generator: GridGenerator, times: Array, *, apart: bool = False
    ) -> Array:
        """The rows as [time, row, node], with the boundary conditions. Constant ones have one time.

        A strong inward drift lets an end keep its diffusion. If the drift and the diffusion will
        run `apart`, as in a splitting, that does not help, so all ends are closed.
        """
        t = (times[:1] if self.constant else times).reshape(-1, *[1] * grid.dimension)
        rows = self._across_breaks(grid, t, grid.coordinates, 0).reshape(
            -1, grid.rows.count(len(self.pairs)), grid.size
        )
        closed = [(True, True)] * grid.dimension if apart else self.closed
        generator.close_ends(rows, self._transform.logarithmic, closed, True)
        if not math.isfinite(rows.sum()):
            self._refuse(grid, t.ravel(), rows)
        return rows

    def beside(self, other: "Coefficients", pairs: Sequence[tuple[int, int]]) -> "Coefficients":
        """Another model's coefficients with these ends and these pairs, so that their rows
        subtract.
        """
        coefficients = copy.copy(other)
        coefficients.pairs, coefficients.closed = list(pairs), self.closed
        return coefficients

    def along_axes(self, grid: Grid, times: Array, *, apart: bool = False) -> list[Array]:
        """For a separable generator: each axis's discount, drift and half its variance, as [time,
        row, node]. `apart` closes all ends, as it does in `on`.
        """
        d, stops = grid.dimension, np.cumsum([0, *grid.shape]).tolist()
        # One call serves a grid line along each axis, and then the middle in which they meet.
        y = np.array([[line.nodes[line.size // 2]] * (stops[-1] + 1) for line in grid.lines])
        for axis, line in enumerate(grid.lines):
            y[axis, stops[axis] : stops[axis + 1]] = line.nodes
        shape = (stops[-1] + 1, *[1] * (d - 1))
        found = self._rows(times.reshape(-1, *[1] * d), list(y.reshape(d, *shape)), shape)
        found = np.broadcast_to(found.reshape(found.shape[:3]), (len(times), *found.shape[1:3]))
        result = []
        for axis, line in enumerate(grid.lines):
            own = found[:, [DISCOUNT, *grid.rows.along(axis)], stops[axis] : stops[axis + 1]]
            rows = np.ascontiguousarray(own)
            rows[:, DISCOUNT] -= found[:, DISCOUNT, -1:] * (d - 1) / d
            closed = (True, True) if apart else self.closed[axis]
            GridGenerator([line], []).close_ends(
                rows, [self._transform.logarithmic[axis]], [closed], True
            )
            result.append(rows)
        return result

    def correlations(self, times: Array) -> Array:
        """The matrix of the coordinates at each time, where it is the same everywhere."""
        y = [np.array((axis.lower + axis.upper) / 2) for axis in self._layout.axes]
        covariance = self._transform.coefficients(self._dynamics, times, y)[1]
        matrices = np.array([[each + 0 * times for each in row] for row in covariance]).T
        deviations = np.sqrt(matrices.diagonal(axis1=1, axis2=2))
        return matrices / (deviations[:, None] * deviations[..., None])

    @cached_property
    def absorbing(self) -> tuple[bool, bool]:
        """Whether the process stops at the lower and at the upper end of the first axis."""
        first, *others = self._layout.axes
        if not any(first.bounded):
            return False, False
        y = [np.array([first.lower, first.upper]), *((a.lower + a.upper) / 2 for a in others)]
        t = np.array(SOME_TIME * self.knots[-1])
        below, above = self._transform.coefficients(self._dynamics, t, y)[0][0] + np.zeros(2)
        return bool(first.bounded[0] and below <= 0), bool(first.bounded[1] and above >= 0)

    def variance_at_lower_ends(self) -> float:
        """The largest of any axis over the maturity, in its deviations. It may be infinite."""
        axes, t = self._layout.axes, np.array(SOME_TIME * self.knots[-1])
        y = [np.array(axis.lower) for axis in axes]
        covariance = self._transform.coefficients(self._dynamics, t, y)[1]
        own = [covariance[i][i] / wide**2 for i, wide in enumerate(self._layout.deviations)]
        return float(np.max(own)) * self.knots[-1]

    def mixed_term_explodes(self) -> bool:
        """Whether a covariance of two axes grows without limit toward a bound of the mesh.

        ADI takes that term explicitly. However short a step, it is too long for the nodes nearest
        to the bound, and the scheme loses its order.
        """
        axes, t = self._layout.axes, np.array(SOME_TIME * self.knots[-1])
        for number, axis in enumerate(axes if self.pairs else ()):
            for end, other in compress(permutations((axis.lower, axis.upper)), axis.bounded):
                y = [np.array((each.lower + each.upper) / 2) for each in axes]
                y[number] = end + (other - end) * _TOWARD_A_BOUND
                covariance = self._transform.coefficients(self._dynamics, t, y)[1]
                sizes = (np.abs(covariance[i][j]) + 0 * y[number] for i, j in self.pairs)
                if any(nearer > _EXPLOSION * near for near, nearer in sizes):
                    return True
        return False

    def log_discounts(self, times: Array) -> Array:
        """Of the part of the rate that depends on the time alone."""
        function = self._dynamics.log_discount
        return np.zeros(len(times)) if function is None else function(times)

    def _rows(self, t: Array, y: Coordinates, shape: Sequence[int]) -> Array:
        drift, covariance, rate = self._transform.coefficients(self._dynamics, t, y, growths=True)
        d = len(drift)
        entries: list[Any] = [rate, *drift, *(covariance[i][i] for i in range(d))]
        entries += [covariance[i][j] for i, j in self.pairs]
        if self._layout.frozen_windows and self._layout.deviations[0] <= LEAST_DEVIATION:
            entries[Rows(d).diffusion(0)] = covariance[0][0] + damping(self._layout.barriers, t)
        timed = any(np.ndim(entry) > d for entry in entries if not isinstance(entry, float))
        rows = np.empty((len(t) if timed else 1, len(entries), *shape))
        for place, entry in enumerate(entries):
            rows[:, place] = entry
        rows[:, Rows(d).diffusions] *= 0.5
        return rows

    def _has_continuous_diffusion(self, t: Array, y: Coordinates) -> bool:
        """Whether the breaks are mere kinks, like those of a volatility with a floor."""
        for number, axis in enumerate(self._layout.axes):
            breaks, width = np.array(self._layout.breaks[number]), axis.upper - axis.lower
            sides = []
            for side in (-1, 1) if len(breaks) else ():
                moved = [each[:1] for each in y]
                moved[number] = (breaks + side * _BESIDE * width).reshape(-1, *y[number].shape[1:])
                rows = self._rows(t, moved, np.broadcast(*moved).shape)
                sides.append(rows[:, Rows(len(y)).diffusion(number)])
            if sides and not np.allclose(sides[0], sides[1], rtol=math.sqrt(_BESIDE), atol=0.0):
                return False
        return True

    def _across_breaks(self, grid: Grid, t: Array, y: Coordinates, axis: int) -> Array:
        """The rows, averaged at the edges across which a coefficient jumps.

        Divided by the diffusion, the equation has no jump in front of its second derivative. So
        that is the form which the two cells' lumped masses average: a harmonic mean of the
        diffusion.
        """
        if axis == grid.dimension:
            return self._rows(t, y, grid.shape)
        line, whole = grid.lines[axis], grid.whole.lines[axis].edges
        breaks = [x for x in self._layout.breaks[axis] if line.edges[0] <= x <= line.edges[-1]]
        if not breaks or not len(edges := np.flatnonzero(np.isin(whole[1:-1], breaks)) + 1):
            return self._across_breaks(grid, t, y, axis + 1)
        nodes, sides, weights = line.edges.searchsorted(whole[edges]) * line.degree, [], []
        diffusion = grid.rows.diffusion(axis)
        for beside in (edges - 1, edges + 1):
            moved, widths = line.nodes.copy(), whole[beside] - whole[edges]
            moved[nodes] += _BESIDE * widths
            shifted = [*y[:axis], moved.reshape(y[axis].shape), *y[axis + 1 :]]
            sides.append(np.moveaxis(self._across_breaks(grid, t, shifted, axis + 1), 2 + axis, -1))
            weights.append(
                np.abs(widths) / np.maximum(sides[-1][:, [diffusion]][..., nodes], 1e-150)
            )
        left, right = (
            side[..., nodes] * weight for side, weight in zip(sides, weights, strict=True)
        )
        sides[0][..., nodes] = (left + right) / (weights[0] + weights[1])
        return np.ascontiguousarray(np.moveaxis(sides[0], -1, 2 + axis))

    def _refuse(self, grid: Grid, times: Array, rows: Array) -> None:
        when, row, node = np.argwhere(~np.isfinite(rows))[0]
        places = np.unravel_index(node, grid.shape)
        y = [line.nodes[i] for line, i in zip(grid.lines, places, strict=True)]
        state = zip(self._dynamics.state, self._transform.state(times[when], y), strict=True)
        raise InputError(
            f"the model's {'drift or diffusion' if row else 'discount'} is not finite at "
            f"t = {times[when]:.6g}, {', '.join(f'{name} = {x:.6g}' for name, x in state)}; "
            "if the process cannot get there, give that variable `bounds`"
        )


def _regimes(rows: Array, rounding: Array, pieces: int) -> tuple[list[int] | None, Array]:
    """The `regimes` from the rows at the sample times, and those rows without repetitions."""
    if len(rows) == 1:
        return [0] * pieces, rows
    by_piece = rows.reshape(pieces, -1, *rows.shape[1:])
    # What is not finite counts as changing, so that the steps meet it and refuse it.
    if not (np.abs(by_piece - by_piece[:, :1]) <= rounding).all():
        return None, rows
    rows = by_piece[:, 0]
    changed = (np.abs(rows[1:] - rows[:-1]) > rounding).reshape(pieces - 1, rows[0].size)
    return [0, *changed.any(axis=1).cumsum().tolist()], rows


def _closed_ends(rows: Array, number: int, axis: Axis) -> tuple[bool, bool]:
    """Natural bounds are closed, and so are cut-offs whose drift varies much over their face.

    An end that kept its diffusion on a part of its face only would be unstable.
    """
    if (d := rows.ndim - 2) == 1:
        return axis.bounded
    faces = rows[:, Rows(d).drift(number)].take([0, -1], axis=1 + number).swapaxes(0, 1 + number)
    drifts = faces.reshape(2, -1)
    lower, upper = (
        bound or not high - low <= _UNIFORM_DRIFT * abs(high + low)
        for low, high, bound in zip(
            drifts.min(axis=1), drifts.max(axis=1), axis.bounded, strict=True
        )
    )
    return lower, upper


def _separates(rows: Array, rounding: Array, d: int) -> bool:
    """Each drift and variance depends on its own axis alone, and the discount is a sum."""
    for axis in range(d):
        on_axis, own = (
            (..., *(slice(None if i == axis else 1) for i in range(d))),
            Rows(d).along(axis),
        )
        if (np.abs(rows[:, own] - rows[:, own][on_axis]) > rounding[own]).any():
            return False
        steps = np.diff(rows[:, DISCOUNT], axis=1 + axis)
        if (np.abs(steps - steps[on_axis]) > rounding[DISCOUNT].max()).any():
            return False
    return True


def _is_uniform(rows: Array, rounding: Array) -> bool:
    spread = np.ptp(rows, axis=tuple(range(2, rows.ndim)), keepdims=True)
    return bool((spread <= rounding).all())


def _has_uniform_correlation(rows: Array, d: int) -> bool:
    """It may change with the time. Where a diffusion vanishes there is none."""
    matrices = _correlations(rows, d).reshape(len(rows), -1, d, d)
    positive = (rows[:, Rows(d).diffusions] > 0).all()
    return bool(positive and np.ptp(matrices, axis=1).max() <= _SAME)


def _correlations(rows: Array, d: int) -> Array:
    """The lower triangle of the matrix at each sample."""
    sizes = np.sqrt(2 * rows[:, Rows(d).diffusions])
    matrices = np.ones((*rows[:, 0].shape, 1, 1)) * np.eye(d)
    for row, (i, j) in enumerate(combinations(range(d), 2), start=Rows(d).mixed(0)):
        matrices[..., j, i] = np.nan_to_num(
            rows[:, row] / (sizes[:, i] * sizes[:, j]), posinf=0, neginf=0
        )
    return matrices


def _coupling(rows: Array, d: int) -> float:
    """The largest eigenvalue of the correlation matrix at any sample, with a margin."""
    return min(_COUPLING_MARGIN * float(np.linalg.eigvalsh(_correlations(rows, d)).max()), d)
