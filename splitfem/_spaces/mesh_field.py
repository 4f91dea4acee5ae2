"""Values and derivatives of a DOLFINx function at arbitrary points."""

from collections.abc import Sequence

import basix
import dolfinx
import numpy as np
from mpi4py import MPI

from splitfem._arrays import Array
from splitfem._spaces.tensor import outside_error


class MeshField:
    """Every rank passes the same points and gets the same answer."""

    def __init__(self, function: dolfinx.fem.Function, comm: MPI.Comm) -> None:
        self.function, self._comm = function, comm
        self._msh = function.function_space.mesh
        self.dimension = self._msh.topology.dim

    def samples(self) -> tuple[Array, Array]:
        V = self.function.function_space
        owned = V.dofmap.index_map.size_local
        nodes = V.tabulate_dof_coordinates()[:owned, : self.dimension].T
        return (
            np.hstack(self._comm.allgather(nodes)),
            np.concatenate(self._comm.allgather(self.function.x.array[:owned])),
        )

    def evaluate(self, x: Array, derivatives: Sequence[int]) -> Array:
        cells = self._locate(x)
        owner = np.where(cells >= 0, self._comm.rank, self._comm.size)
        self._comm.Allreduce(MPI.IN_PLACE, owner, MPI.MIN)
        if (outside := owner == self._comm.size).any():
            raise outside_error(x[:, np.argmax(outside)])
        axes = tuple(np.repeat(range(self.dimension), derivatives))
        values = np.zeros(x.shape[1])
        mine = np.flatnonzero(owner == self._comm.rank)
        mine = mine[np.argsort(cells[mine])]
        for points in np.split(mine, np.flatnonzero(np.diff(cells[mine])) + 1) if len(mine) else []:
            values[points] = self._jet(cells[points[0]], x[:, points].T)[len(axes)][:, *axes]
        self._comm.Allreduce(MPI.IN_PLACE, values)
        return values

    def contains(self, x: Array) -> Array:
        found = self._locate(x) >= 0
        self._comm.Allreduce(MPI.IN_PLACE, found, MPI.LOR)
        return found

    def _locate(self, x: Array) -> Array:
        """A cell of this rank for each point, or -1."""
        points = np.zeros((x.shape[1], 3))
        points[:, : self.dimension] = x.T
        tree = dolfinx.geometry.bb_tree(self._msh, self.dimension, padding=1e-12)
        near = dolfinx.geometry.compute_collisions_points(tree, points)
        hits = dolfinx.geometry.compute_colliding_cells(self._msh, near, points)
        return np.where(np.diff(hits.offsets) > 0, np.append(hits.array, -1)[hits.offsets[:-1]], -1)

    def _jet(self, cell: int, points: Array) -> tuple[Array, Array, Array]:
        """The value, gradient and Hessian, by the chain rule through the cell's map."""
        geometry, V = self._msh.geometry, self.function.function_space
        vertices = geometry.x[geometry.dofmaps[0][cell], : self.dimension]
        reference = geometry.cmaps[0].pull_back(points.copy(), vertices.copy())
        shape = self._msh.ufl_domain().ufl_coordinate_element().basix_element
        nodal = self.function.x.array[V.dofmap.cell_dofs(cell)]
        u, du, ddu = _reference_jet(V.element.basix_element, reference, nodal)
        _, dx, ddx = _reference_jet(shape, reference, vertices)
        inverse = np.linalg.inv(dx)
        gradient = np.einsum("nij,nj->ni", inverse, du)
        bent = ddu - np.einsum("nijk,nk->nij", ddx, gradient)
        return u, gradient, inverse @ bent @ inverse.mT


def _reference_jet(
    element: basix.finite_element.FiniteElement, points: Array, nodal: Array
) -> tuple[Array, Array, Array]:
    table = element.tabulate(2, points)[..., 0] @ nodal
    units = np.eye(points.shape[1], dtype=int)
    first = [basix.index(*unit) for unit in units]
    second = [[basix.index(*(one + other)) for other in units] for one in units]
    return table[0], np.moveaxis(table[first], 1, 0), np.moveaxis(table[second], 2, 0)
