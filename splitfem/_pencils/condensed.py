"""A pencil of cell matrices on a tensor mesh, factorised by static condensation.

Nodes inside a cell couple to that cell alone, so they are eliminated by small dense inverses.
What remains lives on the faces, and is a narrow band if the longest axis is numbered slowest.
"""

from collections.abc import Callable, Sequence
from functools import cached_property, reduce
from typing import Any

import numpy as np

from splitfem._arrays import Array
from splitfem._pencils.banded import Banded, bandwidth
from splitfem._pencils.dissection import Dissection
from splitfem._pencils.pencil import Factorisations, FixedRows, Work
from splitfem._spaces.line import Line

# Beyond this half-bandwidth, nested dissection factorises faster.
_WIDEST_BAND = 150


class CondensedPencil:
    """Takes over the cell matrices of M and A. Its arithmetic is real unless a shift is complex."""

    def __init__(
        self,
        lines: Sequence[Line],
        matrices: tuple[Array, Array],
        fixed: FixedRows,
        *,
        lumped: bool = False,
        capacity: int,
        work: Work,
    ) -> None:
        self.work = work
        self.layout = _Layout(lines, condense=len(lines) > 1 and not lumped)
        self.factorisations = Factorisations[Factorisation](capacity, work)
        mass, self._stiffness = matrices
        self._fixed = fixed.nodes
        self._volumes = mass.sum(axis=(1, 2))[:, None]
        # A Galerkin mass is one matrix times the cell's volume, which saves memory and time.
        unit = (
            mass / self._volumes[:, :, None]
            if _differ(mass, self._volumes)
            else mass[0] / self._volumes[0]
        )
        self._unit_mass = np.diag(unit.sum(axis=1)) if lumped else unit

        rates = np.full(self.layout.size, np.nan)
        rates[fixed.nodes] = fixed.rates
        self._fixed_rows = cells, rows = np.nonzero(~np.isnan(rates[self.layout.dofs]))
        nodes = self.layout.dofs[cells, rows]
        self._shares = 1 / np.bincount(nodes)[nodes]
        self._stiffness[cells, rows] = 0.0
        self._stiffness[cells, rows, rows] = -rates[nodes] * self._shares

    def mass(self, values: Array, *, transposed: bool = False) -> Array:
        dofs, fixed, unit = self.layout.dofs, self._fixed, self._unit_mass
        if transposed:
            local, unit = values[dofs], unit.mT
            local[self._fixed_rows] = 0.0
        else:
            local = values[dofs]
        local *= self._volumes
        local = local @ unit.T if unit.ndim == 2 else unit @ local[:, :, None]
        product = _add_up(dofs, local, self.layout.size)
        product[fixed] = values[fixed] + (product[fixed] if transposed else 0.0)
        return product

    def stiffness(self, values: Array) -> Array:
        dofs = self.layout.dofs
        return _add_up(dofs, self._stiffness @ values[dofs][:, :, None], self.layout.size)

    def resolvent(self, shift: complex, *, transposed: bool = False) -> Callable[[Array], Array]:
        factorisation = self.factorisations.get(shift, self._factorise)

        def solve(b: Array) -> Array:
            self.work.linear_solves += 1
            if np.iscomplexobj(b) and not isinstance(shift, complex):
                parts = (factorisation.solve(part, transposed) for part in (b.real, b.imag))
                return next(parts) + 1j * next(parts)
            return factorisation.solve(b, transposed)

        return solve

    def holding(self, shift: float) -> Callable[[Array, Array], Array]:
        """Solves in which some nodes are held. A lumped pencil is not condensed, so any may be."""
        order, shifted = self.layout.skeleton, self.layout.summed(self._shifted(shift))
        places = np.argsort(order)
        latest: dict[bytes, Any] = {}

        def solve(b: Array, held: Array) -> Array:
            if (key := held.tobytes()) not in latest:
                latest.clear()
                latest[key] = shifted.factorise(held[order])
                self.work.factorisations += 1
            self.work.linear_solves += 1
            return latest[key](b[order], False)[places]

        return solve

    def dense(self) -> tuple[Array, Array]:
        """M and A written out, which is sensible in one dimension."""
        n, dofs = self.layout.size, self.layout.dofs
        positions = (n * dofs[:, :, None] + dofs[:, None, :]).ravel()
        M, A = (
            np.bincount(positions, each.ravel(), n * n)
            for each in (self._cell_masses(), self._stiffness)
        )
        return M.reshape(n, n), A.reshape(n, n)

    def _cell_masses(self) -> Array:
        mass = self._volumes[:, :, None] * self._unit_mass
        cells, rows = self._fixed_rows
        mass[cells, rows] = 0.0
        mass[cells, rows, rows] = self._shares
        return mass

    def _factorise(self, shift: complex) -> "Factorisation":
        return Factorisation(self.layout, self._shifted(shift))

    def _shifted(self, shift: complex) -> Array:
        shifted = self._stiffness * -shift
        shifted += self._cell_masses()
        return shifted


class _Layout:
    """Which nodes each cell has, and which of them lie on the skeleton of faces."""

    def __init__(self, lines: Sequence[Line], *, condense: bool) -> None:
        self.cells = tuple(line.cells for line in lines)
        self.shape = tuple(line.size for line in lines)
        self.size = int(np.prod(self.shape))
        self.dofs = np.zeros((1, 1), dtype=int)
        for line in lines:
            spread = self.dofs[:, None, :, None] * line.size + line.dofs[None, :, None, :]
            self.dofs = spread.reshape(len(self.dofs) * line.cells, -1)
        inner = np.ones(lines[0].degree + 1, dtype=bool)
        inner[[0, -1]] = False
        inside = reduce(np.logical_and.outer, [inner] * len(lines)).ravel() & condense
        self.inside, self.outside = np.flatnonzero(inside), np.flatnonzero(~inside)

    def summed(self, matrices: Array) -> Banded | Dissection:
        """The matrix on the skeleton, from each cell's part of it."""
        if bandwidth(self.skeleton_dofs) <= _WIDEST_BAND:
            return Banded(matrices, self.skeleton_dofs)
        return Dissection(matrices, self.skeleton_dofs, self.cells)

    @cached_property
    def skeleton(self) -> Array:
        """The skeleton's nodes in banded order."""
        on_skeleton = np.zeros(self.size, dtype=bool)
        on_skeleton[self.dofs[:, self.outside]] = True
        longest_first = np.argsort(self.shape, kind="stable")[::-1]
        nodes = np.arange(self.size).reshape(self.shape).transpose(longest_first).ravel()
        return nodes[on_skeleton[nodes]]

    @cached_property
    def skeleton_dofs(self) -> Array:
        """Each cell's outer nodes, as places in `skeleton`."""
        places = np.empty(self.size, dtype=int)
        places[self.skeleton] = np.arange(len(self.skeleton))
        return places[self.dofs[:, self.outside]]


class Factorisation:
    """The block factorisation of a matrix given by its cell matrices."""

    def __init__(self, layout: _Layout, matrices: Array) -> None:
        self._layout = layout
        inside, outside = layout.inside, layout.outside
        self._inner_dofs = layout.dofs[:, inside]
        if len(inside):
            inner_rows, outer_rows = matrices.take(inside, 1), matrices.take(outside, 1)
            self._inverse = np.linalg.inv(inner_rows.take(inside, 2))
            self._outward = outer_rows.take(inside, 2) @ self._inverse
            coupling = inner_rows.take(outside, 2)
            self._inward = self._inverse @ coupling
            matrices = outer_rows.take(outside, 2) - self._outward @ coupling
        self._solve_skeleton = layout.summed(matrices).factorise()

    def solve(self, b: Array, transposed: bool) -> Array:
        if not self._inner_dofs.size and len(self._layout.shape) == 1:
            return self._solve_skeleton(b, transposed)
        skeleton, skeleton_dofs = self._layout.skeleton, self._layout.skeleton_dofs
        if not self._inner_dofs.size:
            on_skeleton = self._solve_skeleton(b[skeleton], transposed)
            return on_skeleton[np.argsort(skeleton)]
        inverse, outward, inward = (
            (self._inverse.mT, self._inward.mT, self._outward.mT)
            if transposed
            else (self._inverse, self._outward, self._inward)
        )
        inner = b[self._inner_dofs][:, :, None]
        condensed = b[skeleton] - _add_up(skeleton_dofs, outward @ inner, len(skeleton))
        on_skeleton = self._solve_skeleton(condensed, transposed)
        x = np.empty(len(b), dtype=on_skeleton.dtype)
        x[skeleton] = on_skeleton
        x[self._inner_dofs] = (inverse @ inner - inward @ on_skeleton[skeleton_dofs][:, :, None])[
            ..., 0
        ]
        return x


def _add_up(places: Array, values: Array, size: int) -> Array:
    if np.iscomplexobj(values):
        return _add_up(places, values.real, size) + 1j * _add_up(places, values.imag, size)
    return np.bincount(places.ravel(), values.ravel(), size)


def _differ(masses: Array, volumes: Array) -> bool:
    """Whether the cells' masses differ by more than their volumes, as upwinded ones do."""
    corners = masses[:, [0, -1]] / volumes[:, :, None]
    return bool(np.abs(corners - corners[0]).max() > 1e-13 * np.abs(corners[0]).max())
