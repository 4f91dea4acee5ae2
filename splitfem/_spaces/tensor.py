"""The tensor-product space on a box, held whole by each rank."""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from mpi4py import MPI

from splitfem._arrays import Array
from splitfem._equation.events import Update
from splitfem._equation.split import BoundarySamples
from splitfem._errors import InputError
from splitfem._meshes.tensor import TensorMesh
from splitfem._spaces.line import Line, gauss
from splitfem._spaces.projection import evaluate, project


class TensorSpace:
    """Nodes are numbered as NumPy numbers an array of shape `shape`."""

    def __init__(self, mesh: TensorMesh, degree: int) -> None:
        self.comm: MPI.Comm = MPI.COMM_SELF
        self.mesh, self.degree = mesh, degree
        self.lines = [Line(edges, degree) for edges in mesh.axes]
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

    def boundary_samples(self, fixed: Array) -> BoundarySamples:
        mask, samples = self.mask(fixed), []
        for axis, end in self.faces():
            line, outward = self.lines[axis], 1.0 if end else -1.0
            inner = [other.spread(gauss(2)[0]).ravel() for other in self.lines]
            inner[axis] = line.edges[[end]]
            points = _grid(inner)
            normals = np.zeros_like(points)
            normals[axis] = outward
            # Nodes on the rim belong to the neighbouring faces too.
            is_fixed = mask[at_end(axis, end)][(slice(1, -1),) * (self.dimension - 1)].any()
            is_fixed |= mask[at_end(axis, end)].all()
            inward = -normals * line.widths[end] / 2
            samples.append((points, normals, inward, np.full(points.shape[1], is_fixed)))
        return BoundarySamples(
            *(np.concatenate(part, axis=-1) for part in zip(*samples, strict=True))
        )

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
        self.dimension = space.dimension

    def evaluate(self, x: Array, derivatives: Sequence[int]) -> Array:
        for axis, line in enumerate(self.space.lines):
            lower, upper = line.edges[0], line.edges[-1]
            slack = 1e-12 * (upper - lower)
            outside = ~((lower - slack <= x[axis]) & (x[axis] <= upper + slack))
            if outside.any():
                raise outside_error(x[:, np.argmax(outside)])
        return evaluate(self.space.lines, self.values, x, derivatives)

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
