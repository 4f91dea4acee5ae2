"""Which cells to refine: residuals weighted with the adjoint solution.

The error of a value at a point is the residual R of the solution u, tested with the adjoint p,
which is the density of the process that starts there. By Galerkin orthogonality p may be replaced
by what the mesh misses of it:

    error = ∫ ⟨R(u), p − I p⟩ dt ≤ Σ_K ∫ ‖R(u)‖_K ‖p − I p‖_K dt.

In each cell K both factors are read off the *surplus*, the part of a function that the next lower
degree cannot hold. The residual is the generator applied to the surplus of u, which an inverse
estimate bounds by the cell's fastest rate times its norm. The payoff adds a term of its own.
The sum is far above the true error, so it only ranks the cells.

The value at a point also has the interpolation error of its own cell, which no adjoint shows.
"""

from functools import cache
from itertools import product
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.polynomial.legendre import legvander

from splitfem._core.arrays import Array
from splitfem._fem.driver.outcome import Solved
from splitfem._fem.equation.expressions import tabulate
from splitfem._fem.equation.operators import Generator
from splitfem._fem.meshes.tensor import TensorMesh
from splitfem._fem.spaces.line import element
from splitfem._fem.spaces.space import Space

# A payoff is interpolated, or projected by a rule that is not cut at its kinks. So this share of
# its surplus is not orthogonal to the adjoint.
_NOT_ORTHOGONAL = 0.05
# Two degrees may agree at a point by chance, but hardly this share of a cell to each side as well.
_AROUND = 0.25


def indicators(
    mesh: Any, generator: Generator, asked: Solved, dual: Solved | None, x: Array, *, forward: bool
) -> tuple[Array, Array]:
    """Each cell's share of the weighted residual, and of the interpolation error at the points x.

    Both are [direction, cell]. A TensorMesh has a direction for each axis, and all its cells in
    NumPy's order. A DOLFINx mesh has one direction, and this rank's cells. If what is `asked` runs
    `forward`, it is the density, and its `dual` a value.
    """
    own, times = _Cells(mesh, asked.space), sorted(asked.samples)
    at_the_end = own.surplus(asked.samples[times[-1 if forward else 0]])
    local = own.shares(at_the_end * own.holding(x))
    if dual is None:
        return own.shares(at_the_end * own.volumes), local
    other, weights = _Cells(mesh, dual.space), np.gradient(times) if len(times) > 1 else [1.0]
    found = np.zeros(local.shape)
    for moment, weight in zip(times, weights, strict=True):
        nearest = dual.samples[min(dual.samples, key=lambda each: abs(each - moment))]
        surplus, missed = own.surplus(asked.samples[moment]), other.surplus(nearest)
        # Where either starts from a point or a kink, it is rough for too short a time to count.
        if len(times) < 3 or times[0] < moment < times[-1]:
            found += weight * own.rates(generator.at(moment)) * surplus * missed
        if times[0] < moment == times[-1] and not forward:
            found += surplus * (missed + _NOT_ORTHOGONAL * other.size(nearest))
    return own.shares(found * own.volumes), local


def around(space: Space, points: Array) -> Array:
    """As [neighbour, point, coordinate]. A point stands in for a neighbour outside the domain."""
    d, widths = len(points), widths_at(space, points)
    moves = np.vstack([np.zeros(d), np.eye(d), -np.eye(d)])[:, None]
    x = points.T + _AROUND * moves * widths.T
    held = space.locate(x.reshape(-1, d).T) >= 0
    inside = np.any(space.comm.allgather(held), axis=0).reshape(*x.shape[:2], 1)
    return np.where(inside, x, points.T)


def widths_at(space: Space, points: Array) -> Array:
    """Those of the cells that hold the points, as (dimension, n)."""
    cells, widths = space.locate(points), np.zeros(points.shape)
    widths[:, cells >= 0] = space.spokes.widths[:, cells[cells >= 0]]
    return np.max(space.comm.allgather(widths), axis=0)


class _Cells:
    """Numbers for each cell, in an order that is the same for all spaces on one mesh."""

    def __init__(self, mesh: Any, space: Any) -> None:
        self._space, self._tensor = space, isinstance(mesh, TensorMesh)
        self._centres, self._widths = space.spokes.corners.mean(axis=2), space.spokes.widths
        simplices = not self._tensor and space.maps.simplices and space.dimension > 1
        places = space.places if simplices else None
        self._filters = _filters(
            space.dimension, space.degree, None if places is None else places.tobytes()
        )
        if self._tensor:
            counts = [len(edges) - 1 for edges in mesh.axes]
            along = [e.searchsorted(x) - 1 for e, x in zip(mesh.axes, self._centres, strict=True)]
            self._numbers, self._count = np.ravel_multi_index(along, counts), int(np.prod(counts))
        corners = space.spokes.corners
        edges = np.moveaxis(corners[..., 1:] - corners[..., :1], 0, -1)
        volumes = (
            np.abs(np.linalg.det(edges)) / np.prod(range(1, len(corners) + 1))
            if simplices
            else self._widths.prod(axis=0)
        )
        self.volumes = self._ordered(volumes)

    def surplus(self, values: Array) -> Array:
        """Its root mean square, as [direction, cell]."""
        local = self._local(values)
        squares = np.array([np.mean((local @ each) ** 2, axis=1) for each in self._filters])
        return self._ordered(
            np.sqrt(squares if self._tensor else squares.sum(axis=0, keepdims=True))
        )

    def size(self, values: Array) -> Array:
        return self._ordered(np.sqrt(np.mean(self._local(values) ** 2, axis=1)))

    def rates(self, generator: Generator) -> Array:
        """The generator's largest effect on a polynomial of the cell, as [direction, cell]."""
        found = np.abs(
            tabulate([generator.variances, generator.drift], self._centres, t=generator.time)
        )
        wavenumbers = 2 * self._space.degree / self._widths
        rates = found[0] / 2 * wavenumbers**2 + found[1] * wavenumbers
        return self._ordered(rates if self._tensor else rates.sum(axis=0, keepdims=True))

    def holding(self, points: Array) -> Array:
        cells = self._space.locate(points)
        return self._ordered(1.0 * np.isin(np.arange(self._centres.shape[1]), cells))

    def shares(self, values: Array) -> Array:
        total = values.sum() if self._tensor else self._space.comm.allreduce(values.sum())
        return values / (total or 1.0)

    def _local(self, values: Array) -> Array:
        return self._space.on_cells(values).reshape(-1, len(self._filters[0]))

    def _ordered(self, values: Array) -> Array:
        if not self._tensor:
            return values
        whole = np.zeros((*values.shape[:-1], self._count))
        whole[..., self._numbers] = values
        self._space.comm.Allreduce(MPI.IN_PLACE, whole)
        return whole


@cache
def _filters(dimension: int, degree: int, simplex: bytes | None) -> list[Array]:
    """Symmetric matrices that leave the surplus of a cell's values: one for each axis of a box, or
    one for a `simplex` with these nodes."""
    if simplex is None:
        lower = legvander(2 * element(degree).nodes - 1, degree - 1)
        along = np.eye(degree + 1) - lower @ np.linalg.pinv(lower)
        units = [np.eye((degree + 1) ** count) for count in range(dimension)]
        return [np.kron(np.kron(units[k], along), units[-1 - k]) for k in range(dimension)]
    tables = legvander(2 * np.frombuffer(simplex).reshape(-1, dimension).T - 1, degree - 1)
    orders = [each for each in product(range(degree), repeat=dimension) if sum(each) < degree]
    lower = np.transpose([tables[range(dimension), :, each].prod(axis=0) for each in orders])
    return [np.eye(len(lower)) - lower @ np.linalg.pinv(lower)]
