"""The drift flow by upwind discontinuous Galerkin on a tensor mesh, without a matrix.

`forms.upwind` has the weak form. Each cell has its own values at its Gauss points, so the mass is
diagonal, and a product is a sum of small ones along single axes. A continuous function is such a
function too, and the result is projected back in L².
"""

from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import numpy as np
from mpi4py import MPI

from splitfem._core.arrays import Array, Coordinates
from splitfem._core.quadrature import gauss, lagrange_basis
from splitfem._fem.assembly.tensor_assembly import FieldValues
from splitfem._fem.flows.dense import propagator
from splitfem._fem.flows.series import DriftSeries
from splitfem._fem.spaces.line import IntervalSpace
from splitfem._grid.space.grid import kronecker_product


class _Broken:
    """The discontinuous functions on one axis."""

    def __init__(self, line: IntervalSpace) -> None:
        self.line = line
        reference, weights = gauss(line.degree + 1)
        self.points = line.spread(reference).ravel()
        self.embedding = line.interpolation(self.points)
        volumes = np.outer(line.widths, weights).ravel()
        self.projection = line.solve_mass(self.embedding * volumes[:, None]).T

    def rate(self, inside: Array, on_faces: Array) -> Callable[[Array], Array]:
        """The product with velocity · ∂, for arrays (before, cells · points, after).

        The velocity is given at the points and on the inner faces. Values flow against it.
        """
        line, count = self.line, self.line.degree + 1
        operator, lifts = _reference(line.degree)
        widths = line.widths[:, None, None]
        speeds = inside.reshape(len(inside), line.cells, count, -1) / widths
        from_right = np.maximum(on_faces, 0)[:, :, None] / widths[:-1] * lifts[1][:, None]
        from_left = np.minimum(on_faces, 0)[:, :, None] / widths[1:] * lifts[0][:, None]

        def product(values: Array) -> Array:
            cells = values.reshape(len(values), line.cells, count, -1)
            if cells.shape[-1] == 1:
                both = (cells.reshape(-1, count) @ operator.T).reshape(*cells.shape[:2], -1, 1)
            else:
                both = operator @ cells
            result = speeds * both[:, :, :count]
            jumps = both[:, 1:, [count]] - both[:, :-1, [count + 1]]
            result[:, :-1] += from_right * jumps
            result[:, 1:] += from_left * jumps
            return result.reshape(values.shape)

        return product


class UpwindFlow:
    """Matrix-free: it stores the velocity and nothing else of the size of the mesh."""

    def __init__(
        self, lines: Sequence[IntervalSpace], coefficients: FieldValues, tolerance: float
    ) -> None:
        self._axes = [_Broken(line) for line in lines]
        self._shape = shape = tuple(len(axis.points) for axis in self._axes)
        points = [axis.points for axis in self._axes]
        products = []
        for axis, broken in enumerate(self._axes):
            faces = [*points[:axis], broken.line.edges[1:-1], *points[axis + 1 :]]
            inside = _folded(coefficients("velocity", np.ix_(*points))[axis], points, axis)
            on_faces = _folded(coefficients("face_velocity", np.ix_(*faces))[axis], faces, axis)
            if inside.any():
                products.append((inside.shape, broken.rate(inside, on_faces)))

        def rate(values: Array) -> Array:
            parts = (product(values.reshape(folded)).reshape(shape) for folded, product in products)
            return sum(parts, np.zeros_like(values))

        self._exponential = DriftSeries(rate, shape, tolerance, MPI.COMM_SELF)

    def advance(self, values: Array, time: complex) -> None:
        broken = kronecker_product([axis.embedding for axis in self._axes], values.ravel())
        moved = self._exponential(broken.reshape(self._shape), time.real).ravel()
        projected = kronecker_product([axis.projection for axis in self._axes], moved)
        values[:] = projected.reshape(values.shape)


def upwind_propagators(
    lines: Sequence[IntervalSpace], coefficients: FieldValues
) -> Callable[[complex], list[Array]]:
    """The same flow as one dense matrix per axis, if each velocity minds its own axis."""
    anchor: Coordinates = [line.spread(np.array([0.5]))[0] for line in lines]
    found = []
    for axis, broken in enumerate(map(_Broken, lines)):
        inside, on_faces = (
            _folded(coefficients(name, [*anchor[:axis], x, *anchor[axis + 1 :]])[axis], [x], 0)
            for name, x in (("velocity", broken.points), ("face_velocity", broken.line.edges[1:-1]))
        )
        identity = np.eye(len(broken.points))
        found.append((broken, identity, broken.rate(inside, on_faces)(identity[None])[0]))
    return lambda time: [
        broken.projection @ propagator(M, A, time.real) @ broken.embedding for broken, M, A in found
    ]


def _folded(values: Any, points: Sequence[Array], axis: int) -> Array:
    """Values on a grid, with the shape (before, along the axis, after)."""
    shape = [len(each) for each in points]
    before, after = (int(np.prod(part)) for part in (shape[:axis], shape[axis + 1 :]))
    return np.broadcast_to(values, shape).reshape(before, shape[axis], after)


@cache
def _reference(degree: int) -> tuple[Array, Array]:
    """Rows for the slopes at the Gauss points and the values at both ends; and the inverse mass
    times those two values."""
    points, weights = gauss(degree + 1)
    slopes, ends = lagrange_basis(points, 1)(points), lagrange_basis(points)(np.array([0.0, 1.0]))
    return np.vstack([slopes, ends]), ends / weights
