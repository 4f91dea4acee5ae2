"""The tensor-product space on a box, held whole by each rank."""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from mpi4py import MPI

from splitfem._core.arrays import Array
from splitfem._core.errors import InputError
from splitfem._core.quadrature import gauss
from splitfem._fem.equation.events import Update
from splitfem._fem.equation.facets import BoundaryFacets
from splitfem._fem.equation.roughness import CellSpokes
from splitfem._fem.meshes.tensor import TensorMesh
from splitfem._fem.spaces.line import IntervalSpace
from splitfem._fem.spaces.projection import evaluate, project

# A point this share of an axis beyond its end is taken to be on it.
_ROUNDING = 1e-12


class TensorSpace:
    """Nodes are numbered as NumPy numbers an array of shape `shape`."""

    def __init__(self, mesh: TensorMesh, degree: int) -> None:
        self.comm: MPI.Comm = MPI.COMM_SELF
        self.mesh, self.degree = mesh, degree
        self.lines = [IntervalSpace(edges, degree) for edges in mesh.axes]
        self.dimension = len(self.lines)
        self.shape = tuple(line.size for line in self.lines)
        self.size = math.prod(self.shape)

    @cached_property
    def nodes(self) -> Array:
        return _grid([line.nodes for line in self.lines])

    @cached_property
    def boundary_nodes(self) -> Array:
        on_boundary = np.ones(self.shape, dtype=bool)
        on_boundary[(slice(1, -1),) * self.dimension] = False
        return np.flatnonzero(on_boundary)

    def faces(self) -> Iterator[tuple[int, int]]:
        """Each face as its axis and its end, 0 or -1."""
        return ((axis, end) for axis in range(self.dimension) for end in (0, -1))

    def whole_faces(self, fixed: Array) -> list[tuple[int, int]]:
        """The faces all of whose nodes are among `fixed`."""
        mask = self.mask(fixed)
        return [(axis, end) for axis, end in self.faces() if mask[at_end(axis, end)].all()]

    def fills_faces(self, fixed: Array) -> bool:
        """Whether `fixed` is made of whole faces and nothing else."""
        rest = self.mask(fixed)
        for axis, end in self.whole_faces(fixed):
            rest[at_end(axis, end)] = False
        return not rest.any()

    def mask(self, nodes: Array) -> Array:
        mask = np.zeros(self.shape, dtype=bool)
        mask.flat[nodes] = True
        return mask

    @cached_property
    def cell_nodes(self) -> Array:
        """The numbers of each cell's nodes, with an axis per direction for both."""
        d, numbers = self.dimension, np.zeros((), dtype=int)
        for axis, line in enumerate(self.lines):
            others = [place for place in range(2 * d) if place not in (axis, d + axis)]
            numbers = numbers * line.size + np.expand_dims(line.dofs, tuple(others))
        return numbers

    @cached_property
    def spokes(self) -> CellSpokes:
        d = self.dimension
        ends = (slice(None),) * d + (slice(None, None, self.degree),) * d
        corners = self.cell_nodes[ends].reshape(-1, 2**d)
        return CellSpokes(self.nodes[:, corners], self.nodes[:, :1], self.nodes[:, -1:])

    @cached_property
    def _facets(self) -> list[Array]:
        """For each face, the nodes of its facets."""
        d = self.dimension
        return [
            self.cell_nodes[at_end(d + axis, end)][at_end(axis, end)].reshape(
                -1, (self.degree + 1) ** (d - 1)
            )
            for axis, end in self.faces()
        ]

    @cached_property
    def boundary_facets(self) -> BoundaryFacets:
        parts = []
        for (axis, end), facets in zip(self.faces(), self._facets, strict=True):
            normals = np.zeros((self.dimension, len(facets)))
            normals[axis] = 1.0 if end else -1.0
            inward = -normals * self.lines[axis].widths[end] / 2
            parts.append(BoundaryFacets(self.nodes[:, facets], normals, inward))
        return BoundaryFacets.joined(parts)

    def by_face(self, per_facet: Array) -> dict[tuple[int, int], Array]:
        """An array over the boundary's facets, cut up by face and shaped as the cells along it."""
        parts = np.split(per_facet, np.cumsum([len(facets) for facets in self._facets])[:-1])
        cells = self.cells
        return {
            (axis, end): part.reshape(cells[:axis] + cells[axis + 1 :])
            for (axis, end), part in zip(self.faces(), parts, strict=True)
        }

    def on_facets(self, values: Array) -> Array:
        return values[np.concatenate(self._facets)]

    def touched(self, marks: Array) -> Array:
        return self.mask(np.concatenate(self._facets)[marks]).ravel()

    def summed_on_boundary(self, values: Array) -> Array:
        return np.bincount(np.concatenate(self._facets).ravel(), values.ravel(), self.size)

    @property
    def facet_corners(self) -> Array:
        nodes = np.arange((self.degree + 1) ** (self.dimension - 1))
        ends = (slice(None, None, self.degree),) * (self.dimension - 1)
        return nodes.reshape([self.degree + 1] * (self.dimension - 1))[ends].ravel()

    def on_cells(self, values: Array) -> Array:
        return values[self.cell_nodes].reshape(-1, (self.degree + 1) ** self.dimension)

    @property
    def cells(self) -> list[int]:
        return [line.cells for line in self.lines]

    @property
    def smallest(self) -> Array:
        return np.array([line.widths.min() for line in self.lines])

    def holds(self, x: Array) -> Array:
        lower, upper = np.array([line.edges[[0, -1]] for line in self.lines]).T[..., None]
        slack = _ROUNDING * (upper - lower)
        return ((lower - slack <= x) & (x <= upper + slack)).all(axis=0)

    def locate(self, x: Array) -> Array:
        along = [line.locate(y) for line, y in zip(self.lines, x, strict=True)]
        return np.where(self.holds(x), np.ravel_multi_index(along, self.cells), -1)

    def places(self, cells: Array, x: Array) -> Array:
        """The coordinates of points in the reference cell, with shape (n, dimension)."""
        along = zip(self.lines, np.unravel_index(cells, self.cells), x, strict=True)
        return np.transpose([(y - line.edges[n]) / line.widths[n] for line, n, y in along])

    def basis(self, cells: Array, x: Array) -> list[Array]:
        return [self.lines[0].element.tabulate(place) for place in self.places(cells, x).T]

    def represent(self, update: Update, later: Array | None) -> Array:
        projected = project(
            self.lines, update, None if later is None else later.reshape(self.shape)
        )
        return np.broadcast_to(projected, self.shape).flatten()

    def impose(self, values: Array, fixed: Array, data: Array) -> None:
        """Turn the free projection into the one constrained by the data, which keeps its order."""
        wanted = values.copy()
        wanted[fixed] = data
        grid, wanted = values.reshape(self.shape), wanted.reshape(self.shape)
        faces = self.whole_faces(fixed)
        for axis, line in enumerate(self.lines):
            if ends := [end for along, end in faces if along == axis]:
                view = np.moveaxis(grid, axis, -1)
                line.hold_ends(view, ends, np.moveaxis(wanted, axis, -1)[..., ends])
        values[fixed] = data

    def field(self, values: Array) -> "TensorField":
        return TensorField(self, values)


class TensorField:
    """A function in a tensor space."""

    def __init__(self, space: TensorSpace, values: Array) -> None:
        self.space, self.values = space, values.reshape(space.shape)
        self.comm, self.dimension = space.comm, space.dimension

    def evaluate(self, x: Array, derivatives: Sequence[int]) -> Array:
        if not (inside := self.space.holds(x)).all():
            raise outside_error(x[:, np.argmin(inside)])
        return evaluate(self.space.lines, self.values, x, derivatives)

    def contains(self, x: Array) -> Array:
        return self.space.holds(x)

    def quadrature(self) -> Iterator[tuple[Array, Array, Array]]:
        """A batch for each cell of the first axis."""
        places, shares = gauss(self.space.degree + 2)
        widths = [line.widths[:, None] for line in self.space.lines]
        points = [line.spread(places) for line in self.space.lines]
        for first, width in zip(points[0], widths[0], strict=True):
            x = _grid([first, *(each.ravel() for each in points[1:])])
            weights = _grid([width * shares, *((each * shares).ravel() for each in widths[1:])])
            yield x, weights.prod(axis=0), self.evaluate(x, [0] * self.dimension)

    def samples(self) -> tuple[Array, Array]:
        return self.space.nodes, self.values.ravel()


def outside_error(point: Array) -> InputError:
    return InputError(f"the point ({', '.join(f'{y:.6g}' for y in point)}) lies outside the domain")


def at_end(axis: int, end: Any) -> tuple[Any, ...]:
    """The index of one end of an axis."""
    return (*(slice(None),) * axis, end)


def _grid(axes: Sequence[Array]) -> Array:
    points = np.empty((len(axes), *map(len, axes)))
    for axis, x in enumerate(axes):
        points[axis].swapaxes(axis, -1)[:] = x
    return points.reshape(len(axes), -1)
