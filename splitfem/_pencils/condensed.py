"""A pencil of cell matrices on a tensor mesh, factorised by static condensation.

Nodes inside a cell couple to that cell alone, so they are eliminated by small dense inverses.
What remains lives on the faces, and is a narrow band if the longest axis is numbered slowest.
"""

from collections.abc import Callable, Sequence
from functools import cached_property, reduce

import numpy as np

from splitfem._arrays import Array
from splitfem._pencils.pencil import Factorisations, FixedRows, Work
from splitfem._pencils.skeleton import factorise_skeleton
from splitfem._spaces.line import Line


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
        self.layout = _Layout(lines)
        self.factorisations = Factorisations[Factorisation](capacity, work)
        self._mass, self._stiffness = matrices
        if lumped:
            self._mass = self._mass.sum(axis=2)[:, :, None] * np.eye(self._mass.shape[1])
        self._fix_rows(fixed)

    def _fix_rows(self, fixed: FixedRows) -> None:
        rates = np.full(self.layout.size, np.nan)
        rates[fixed.nodes] = fixed.rates
        cells, rows = np.nonzero(~np.isnan(rates[self.layout.dofs]))
        nodes = self.layout.dofs[cells, rows]
        share = 1 / np.bincount(nodes)[nodes]
        for matrix, diagonal in ((self._mass, share), (self._stiffness, -rates[nodes] * share)):
            matrix[cells, rows] = 0.0
            matrix[cells, rows, rows] = diagonal

    def mass(self, values: Array, *, transposed: bool = False) -> Array:
        return self._multiply(self._mass.mT if transposed else self._mass, values)

    def stiffness(self, values: Array) -> Array:
        return self._multiply(self._stiffness, values)

    def resolvent(self, shift: complex, *, transposed: bool = False) -> Callable[[Array], Array]:
        factorisation = self.factorisations.get(shift, self._factorise)

        def solve(b: Array) -> Array:
            self.work.linear_solves += 1
            if np.iscomplexobj(b) and not isinstance(shift, complex):
                parts = (factorisation.solve(part, transposed) for part in (b.real, b.imag))
                return next(parts) + 1j * next(parts)
            return factorisation.solve(b, transposed)

        return solve

    def dense(self) -> tuple[Array, Array]:
        """M and A written out, which is sensible in one dimension."""
        n, dofs = self.layout.size, self.layout.dofs
        positions = (n * dofs[:, :, None] + dofs[:, None, :]).ravel()
        M, A = (
            np.bincount(positions, each.ravel(), n * n) for each in (self._mass, self._stiffness)
        )
        return M.reshape(n, n), A.reshape(n, n)

    def _multiply(self, matrices: Array, values: Array) -> Array:
        dofs = self.layout.dofs
        return _add_up(dofs, matrices @ values[dofs][:, :, None], self.layout.size)

    def _factorise(self, shift: complex) -> "Factorisation":
        shifted = self._stiffness * -shift
        shifted += self._mass
        return Factorisation(self.layout, shifted)


class _Layout:
    """Which nodes each cell has, and which of them lie on the skeleton of faces."""

    def __init__(self, lines: Sequence[Line]) -> None:
        self.shape = tuple(line.size for line in lines)
        self.size = int(np.prod(self.shape))
        self.dofs = np.zeros((1, 1), dtype=int)
        for line in lines:
            spread = self.dofs[:, None, :, None] * line.size + line.dofs[None, :, None, :]
            self.dofs = spread.reshape(len(self.dofs) * line.cells, -1)
        inner = np.ones(lines[0].degree + 1, dtype=bool)
        inner[[0, -1]] = False
        # One axis is a narrow band already, and condensing would only add calls.
        inside = reduce(np.logical_and.outer, [inner] * len(lines)).ravel() & (len(lines) > 1)
        self.inside, self.outside = np.flatnonzero(inside), np.flatnonzero(~inside)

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
        self._solve_skeleton = factorise_skeleton(matrices, layout.skeleton_dofs)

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
