"""The exponential of a Kronecker sum: the flows that users know as `tensor`.

If the generator is a sum of operators that each act along one axis, they commute, and

    exp(τ (L₁ ⊕ L₂ ⊕ L₃)) = exp(τL₁) ⊗ exp(τL₂) ⊗ exp(τL₃).

Each factor is a small dense matrix. Both engines use this class, with factors of their own.
"""

from collections.abc import Callable, Sequence

import numpy as np
from scipy.linalg import expm

from splitfem._core.arrays import Array
from splitfem._core.recent import RecentlyUsed
from splitfem._grid.kernels.compiled import Line
from splitfem._grid.space.grid import Grid, kronecker_product

# The factors of so many distinct times are kept. Monthly dates have four or five.
_KEPT_TIMES = 50


class KroneckerFlow:
    """
    Args:
        factors: Gives exp(τLᵢ) for each axis, from τ.
        along: Multiplies values by a matrix along an axis. By default one rank holds them all.
    """

    def __init__(
        self,
        factors: Callable[[complex], list[Array]],
        along: Callable[[int, Array, Array], Array] | None = None,
        capacity: int = _KEPT_TIMES,
    ) -> None:
        self._factors, self._along = factors, along
        self._kept = RecentlyUsed[list[Array]](capacity)

    def advance(self, values: Array, time: complex) -> Array:
        return self._times(self._kept.get(time, self._factors), values)

    def adjoint(self, adjoints: Array, time: complex, later: Array) -> Array:
        return self._times([matrix.T for matrix in self._kept.get(time, self._factors)], adjoints)

    def _times(self, matrices: Sequence[Array], values: Array) -> Array:
        if self._along is None:
            return kronecker_product(matrices, values)
        for axis, matrix in enumerate(matrices):
            values = self._along(axis, matrix, values)
        return values


def axis_generator(line: Line, rows: Array) -> Array:
    """A dense matrix, from the discount, the drift and the diffusion along one axis."""
    (discount, drift, diffusion), (first, second) = rows, line.matrices()
    return drift[:, None] * first + diffusion[:, None] * second - np.diag(discount)


def separable_flow(grid: Grid, rows: Sequence[Array], jumps: Array | None = None) -> KroneckerFlow:
    """`rows` has the coefficients of each axis alone, and `jumps` a dense term along the first."""
    generators = [axis_generator(*each) for each in zip(grid.whole.lines, rows, strict=True)]
    if jumps is not None:
        generators[0] += jumps
    return KroneckerFlow(lambda time: [expm(time * each) for each in generators], grid.along)
