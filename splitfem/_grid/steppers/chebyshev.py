"""exp(τL) u on a grid without a factorisation: the flows that users know as `products`.

`_core/time/chebyshev.py` has the series. The spectrum is bounded by Gershgorin's row sums.
"""

import numpy as np

from splitfem._core.arrays import Array
from splitfem._core.time.chebyshev import ChebyshevSeries, SpectralBounds
from splitfem._grid.kernels.compiled import GridGenerator, Line
from splitfem._grid.space.grid import Grid
from splitfem._grid.space.rows import DISCOUNT
from splitfem._grid.steppers.flow import FlowProblem

# Mixed derivatives widen the spectrum by about this factor. Too small a one only costs terms.
_WITH_MIXED_TERMS = 1.3


class ChebyshevFlow:
    def __init__(self, problem: FlowProblem) -> None:
        self._shape, (self._box, grid) = problem.grid.shape, _moving_part(problem)
        rows = problem.rows.reshape(-1, *self._shape)[:, *self._box].reshape(-1, grid.size)
        self._generator, self._size = GridGenerator(grid.lines, problem.pairs), problem.size
        self._series = series = ChebyshevSeries(_bounds(grid, rows), problem.tolerance)
        # The coefficients of 2 (L − centre) / radius.
        self._rows = rows * (2 / (series.radius or 1.0))
        self._rows[DISCOUNT] += 2 * series.centre / (series.radius or 1.0)

    def advance(self, values: Array, time: complex) -> Array:
        return np.array(
            [self._follow(row, time, np.abs(row) + self._size, False) for row in values]
        )

    def adjoint(self, adjoints: Array, time: complex, later: Array) -> Array:
        scale = 1 / (self._size + np.abs(later).max(axis=0))
        return np.array(
            [self._follow(row, time, scale * np.abs(row / scale).max(), True) for row in adjoints]
        )

    def _follow(self, vector: Array, time: complex, scale: Array, transposed: bool) -> Array:
        def doubled(term: Array) -> Array:
            if np.iscomplexobj(term):
                return doubled(term.real) + 1j * doubled(term.imag)
            return self._generator.apply(self._rows, np.ascontiguousarray(term), transposed)

        def size(term: Array) -> float:
            return float(np.abs(term / scale).max())

        if not vector.any():
            return vector
        shaped = vector.reshape(self._shape)
        inside, scale = shaped[self._box], scale.reshape(self._shape)[self._box].ravel()
        found = self._series.exponential(doubled, inside.ravel(), time, size)
        result = shaped.astype(found.dtype)
        result[self._box] = found.reshape(inside.shape)
        return result.ravel()


def _moving_part(problem: FlowProblem) -> tuple[tuple[slice, ...], Grid]:
    """The smallest box of cells outside which barriers keep the values as they are."""
    grid, box, lines = problem.grid, [], []
    moving = problem.rows.any(axis=0).reshape(grid.shape)
    if not moving.any():
        return (slice(None),) * grid.dimension, grid
    for axis, line in enumerate(grid.lines):
        nodes = np.flatnonzero(np.moveaxis(moving, axis, 0).reshape(line.size, -1).any(axis=1))
        first, last = (
            max(nodes[0] - 1, 0) // line.degree,
            min(nodes[-1] // line.degree + 1, line.cells),
        )
        box.append(slice(first * line.degree, last * line.degree + 1))
        lines.append(Line(line.edges[first : last + 1], line.degree))
    return tuple(box), Grid(lines)


def _bounds(grid: Grid, rows: Array) -> SpectralBounds:
    diffusion = advection = 0.0
    row, shaped = grid.rows, rows.reshape(-1, *grid.shape)
    for axis, line in enumerate(grid.lines):
        first, second = (
            np.abs(line.matrices()).sum(axis=2).reshape(2, *grid.coordinates[axis].shape)
        )
        diffusion = diffusion + shaped[row.diffusion(axis)] * second
        advection = advection + np.abs(shaped[row.drift(axis)]) * first
    widening = _WITH_MIXED_TERMS if len(rows) > row.count() else 1.0
    discount = float(np.abs(rows[DISCOUNT]).max())
    return SpectralBounds(
        widening * float(np.max(diffusion)), float(np.max(advection)) / 2 + discount
    )
