"""Lagrange spaces on meshes that DOLFINx distributes over ranks."""

import math
from functools import cached_property, partial
from typing import Any

import basix.ufl
import dolfinx
import numpy as np
from mpi4py import MPI

from splitfem._core.arrays import Array
from splitfem._core.errors import InputError
from splitfem._core.runtime.parallel import on_any_rank, together
from splitfem._fem.equation.events import Update
from splitfem._fem.equation.expressions import require_finite
from splitfem._fem.equation.facets import BoundaryFacets
from splitfem._fem.equation.roughness import CellSpokes
from splitfem._fem.spaces.geometry import CellMaps
from splitfem._fem.spaces.line import element
from splitfem._fem.spaces.mesh_field import MeshField
from splitfem._fem.spaces.mesh_projection import Projector
from splitfem._fem.spaces.sampling import Sampler
from splitfem._fem.spaces.space import Field
from splitfem._fem.spaces.tensor import outside_error


def lagrange(cell_type: str, degree: int, *, broken: bool = False) -> Any:
    variant = basix.LagrangeVariant.gll_warped
    return basix.ufl.element("Lagrange", cell_type, degree, variant, discontinuous=broken)


class MeshSpace:
    """The space on any mesh. What has a kink or disagrees with a wall is projected onto it, and
    everything else is interpolated."""

    def __init__(self, msh: dolfinx.mesh.Mesh, degree: int, comm: MPI.Comm) -> None:
        self.msh, self.degree, self.comm = msh, degree, comm
        self.dimension = msh.topology.dim
        if msh.geometry.dim != self.dimension:
            raise InputError(
                f"the mesh has {self.dimension}-D cells and {msh.geometry.dim} coordinates; "
                "the two must agree"
            )
        if msh.geometry.x.dtype != np.float64:
            raise InputError(
                f"the mesh has {msh.geometry.x.dtype} coordinates; create it with dtype=np.float64"
            )
        self.V = dolfinx.fem.functionspace(msh, lagrange(msh.topology.cell_name(), degree))
        self.maps = CellMaps(msh)
        self._others: dict[Any, dolfinx.fem.FunctionSpace] = {}
        self.size = self.V.dofmap.index_map.size_global
        self.owned = self.V.dofmap.index_map.size_local
        msh.topology.create_connectivity(self.dimension - 1, self.dimension)
        self._facets = dolfinx.mesh.exterior_facet_indices(msh.topology)
        if self.dimension == 1:
            self._require_true_ends()

    def _require_true_ends(self) -> None:
        """Without ghost cells, DOLFINx takes a point between two ranks for a boundary."""
        vertices = self.msh.topology.index_map(0)
        shared = np.concatenate(self.comm.allgather(vertices.ghosts))
        ends = vertices.local_to_global(self._facets)
        has_ghosts = self.comm.allreduce(self.msh.topology.index_map(1).num_ghosts)
        if not has_ghosts and self.comm.allreduce(int(np.isin(ends, shared).sum())):
            raise InputError("on several ranks an interval mesh needs GhostMode.shared_facet")

    @cached_property
    def nodes(self) -> Array:
        return self.V.tabulate_dof_coordinates()[: self.owned, : self.dimension].T.copy()

    @cached_property
    def boundary_nodes(self) -> Array:
        nodes = dolfinx.fem.locate_dofs_topological(self.V, self.dimension - 1, self._facets)
        return np.sort(nodes[nodes < self.owned])

    @cached_property
    def _bounds(self) -> tuple[Array, Array]:
        """The corners of the box around the mesh, as columns. Jumps stop at its faces."""
        lower = self.comm.allgather(self.nodes.min(axis=1, initial=np.inf, keepdims=True))
        upper = self.comm.allgather(self.nodes.max(axis=1, initial=-np.inf, keepdims=True))
        return np.min(lower, axis=0), np.max(upper, axis=0)

    @cached_property
    def smallest(self) -> Array:
        """The least width of a cell along each axis."""
        return np.min(self.comm.allgather(self.spokes.widths.min(axis=1, initial=np.inf)), axis=0)

    @cached_property
    def border(self) -> Array:
        """Marks this rank's nodes that other ranks' cells have too."""
        return self.summed(self.cell_nodes, 1.0 * (self.cell_nodes >= self.owned)) > 0

    @cached_property
    def places(self) -> Array:
        """The nodes of the reference cell, in the order of `cell_nodes`."""
        return self.V.element.interpolation_points[self._order]

    @cached_property
    def cell_nodes(self) -> Array:
        """The local numbers of the nodes of this rank's cells."""
        return self.V.dofmap.list[: self.maps.count, self._order]

    @cached_property
    def _order(self) -> Array:
        """A cell's nodes as NumPy would number a grid of them."""
        return np.lexsort(self.V.element.interpolation_points.round(12).T[::-1])

    def with_ghosts(self, values: Array) -> Array:
        vector = dolfinx.la.vector(self.V.dofmap.index_map, dtype=np.result_type(values, float))
        vector.array[: self.owned] = values
        vector.scatter_forward()
        return np.array(vector.array)

    def summed(self, nodes: Array, values: Array) -> Array:
        """For each owned node, the sum of the real values that all ranks have for it."""
        vector = dolfinx.la.vector(self.V.dofmap.index_map, dtype=np.float64)
        vector.array[:] = np.bincount(nodes.ravel(), values.ravel(), len(vector.array))
        vector.scatter_reverse(dolfinx.la.InsertMode.add)
        return np.array(vector.array[: self.owned])

    def on_cells(self, values: Array) -> Array:
        return self.with_ghosts(values)[self.cell_nodes]

    def locate(self, x: Array) -> Array:
        return self.maps.locate(x)

    def basis(self, cells: Array, x: Array) -> list[Array]:
        places = self.maps.places(cells, x)
        if self.maps.simplices:
            return [self._tabulate(places)]
        return [element(self.degree).tabulate(place) for place in places.T]

    def _tabulate(self, places: Array) -> Array:
        return self.V.element.basix_element.tabulate(0, places)[0][:, self._order, 0]

    def beside(self, element: Any) -> tuple[dolfinx.fem.FunctionSpace, Array]:
        """Another space on the mesh and its points, ghosts included."""
        if element not in self._others:
            self._others[element] = dolfinx.fem.functionspace(self.msh, element)
        V = self._others[element]
        return V, V.tabulate_dof_coordinates()[:, : self.dimension].T

    def function(self, values: Array) -> dolfinx.fem.Function:
        function = dolfinx.fem.Function(self.V, name="value", dtype=np.float64)
        function.x.array[: self.owned] = values
        function.x.scatter_forward()
        return function

    @cached_property
    def boundary_sides(self) -> Array:
        """Each facet of the boundary as a cell and the number of its side, as (facets, 2)."""
        kind = dolfinx.fem.IntegralType.exterior_facet
        sides = dolfinx.fem.compute_integration_domains(kind, self.msh.topology, self._facets)
        return sides.reshape(-1, 2)

    @cached_property
    def inner_sides(self) -> Array:
        """The other sides of this rank's cells, in the same form."""
        sides = len(basix.topology(self.msh.basix_cell())[self.dimension - 1])
        inner = np.ones((len(self._corners), sides), dtype=bool)
        inner[*self.boundary_sides.T] = False
        return np.argwhere(inner)

    @cached_property
    def _corners(self) -> Array:
        """Those of this rank's cells, with shape (cells, corners, dimension)."""
        return self.maps.vertices(slice(None))[:, : len(basix.geometry(self.msh.basix_cell()))]

    @cached_property
    def spokes(self) -> CellSpokes:
        return CellSpokes(np.moveaxis(self._corners, 2, 0), *self._bounds)

    @cached_property
    def _facet_nodes(self) -> Array:
        cells, sides = self.boundary_sides.T
        closure = np.array(self.V.element.basix_element.entity_closure_dofs[self.dimension - 1])
        return self.V.dofmap.list[cells[:, None], closure[sides]]

    @cached_property
    def boundary_facets(self) -> BoundaryFacets:
        d = self.dimension
        cells, sides = self.boundary_sides.T
        vertices = self._corners[cells]
        corners = np.array(basix.topology(self.msh.basix_cell())[d - 1])[sides]
        corners = np.take_along_axis(vertices, corners[:, :, None], axis=1)
        inward = vertices.mean(axis=1) - corners.mean(axis=1)
        edges = corners[:, 1:d] - corners[:, :1]
        # Cofactors, unlike an orthogonalisation, keep their digits when the axes' units differ.
        cofactors = [(-1) ** i * np.linalg.det(np.delete(edges, i, axis=2)) for i in range(d)]
        normals = np.array(cofactors) / np.linalg.norm(cofactors, axis=0)
        normals *= -np.sign((normals * inward.T).sum(axis=0))
        return BoundaryFacets(np.array([self.on_facets(x) for x in self.nodes]), normals, inward.T)

    @property
    def facet_corners(self) -> Array:
        return np.arange(len(basix.topology(self.msh.basix_cell())[self.dimension - 1][0]))

    def on_facets(self, values: Array) -> Array:
        return self.with_ghosts(values)[self._facet_nodes].astype(values.dtype)

    def summed_on_boundary(self, values: Array) -> Array:
        return self.summed(self._facet_nodes, values)

    def touched(self, marks: Array) -> Array:
        return self.summed_on_boundary(1.0 * marks) > 0

    def interpolate(self, update: Update, later: Array | None) -> Array:
        if update.jump is not None and later is not None:
            targets = np.array(np.broadcast_arrays(*update.jump(self.nodes), self.nodes[0])[:-1])
            later = Sampler(self, np.clip(targets, *self._bounds))(later)
        return self._evaluate(update, self.nodes, later)

    def represent(self, update: Update, later: Array | None) -> Array:
        values = self.interpolate(update, later)
        has_kinks = len(update.value(self.nodes[:, :0], np.empty(0))[1])
        if has_kinks and update.jump is None:
            projector = self._projector()
            later = None if later is None else projector.at_points(later)
            samples = self._evaluate(update, projector.points, later)
            projector.project(samples, values, np.empty(0, dtype=int))
        return values

    def impose(self, values: Array, fixed: Array, data: Array) -> None:
        """The nearest function in L² that has the data, which keeps the order."""
        if on_any_rank(self.comm, (values[fixed] != data).any()):
            projector = self._projector()
            samples = projector.at_points(values)
            values[fixed] = data
            projector.project(samples, values, fixed)

    def evaluations(self, x: Array) -> Array:
        """The weights of the nodal values in the sum of the values at the points (dimension, n)."""
        cells = self.locate(x)
        owners = np.min(self.comm.allgather(np.where(cells < 0, math.inf, self.comm.rank)), axis=0)
        if np.isinf(owners).any():
            raise outside_error(x[:, owners.argmax()])
        cells, x = cells[owners == self.comm.rank], x[:, owners == self.comm.rank]
        weights = self._tabulate(self.maps.places(cells, x)) if len(cells) else np.empty(0)
        return self.summed(self.cell_nodes[cells], weights)

    def moments(self, update: Update) -> Array:
        """The integrals of a payoff times each basis function."""
        projector = self._projector()
        return projector.moments(self._evaluate(update, projector.points, None))

    def with_moments(self, moments: Array, fixed: Array) -> Array:
        """The function that has these, and vanishes on the nodes `fixed`."""
        values = np.zeros(len(moments))
        self._projector().add_by_moments(moments, values, fixed)
        return values

    def field(self, values: Array) -> Field:
        return MeshField(self.function(values), self.nodes, self.locate, self.comm)

    def _evaluate(self, update: Update, x: Array, later: Array | None) -> Array:
        with together(self.comm):
            values = update.value(x, later)[0]
            require_finite(values, x, "the payoff or an event's value")
        return np.broadcast_to(values, x.shape[1:]).astype(float)

    def _projector(self) -> Projector:
        summed = partial(self.summed, self.cell_nodes)
        return Projector(self.maps, self.degree, self._tabulate, self.on_cells, summed, self.comm)
