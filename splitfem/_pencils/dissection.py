"""A sum of cell matrices factorised by nested dissection of the box.

Cells merge in pairs of boxes, and each merge eliminates the nodes that became interior by dense
algebra. On high-order tensor meshes this is several times faster than SuperLU, and unlike the
complex PETSc it works in real arithmetic.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import get_lapack_funcs

from splitfem._arrays import Array
from splitfem._errors import SolverError
from splitfem._pencils.banded import Solve

# Boxes whose cells have fewer nodes than this in all are summed directly.
_LEAF_NODES = 450


@dataclass(frozen=True)
class _Front:
    """One elimination: the inverse of the inner block, and the blocks that couple it outward."""

    inner: Array
    outer: Array
    inverse: Array
    inward: Array
    outward: Array


class Dissection:
    """The sum of `matrices` over a box of `cells`. Their rows and columns are `dofs`."""

    def __init__(self, matrices: Array, dofs: Array, cells: tuple[int, ...]) -> None:
        self._dofs, self._cells = dofs, np.arange(len(dofs)).reshape(cells)
        self._sharers = np.bincount(dofs.ravel())
        self._scale = 1 / np.bincount(dofs.ravel(), np.abs(matrices).max(axis=2).ravel())
        self._matrices = matrices * self._scale[dofs][:, :, None]
        self._places = np.empty(len(self._sharers), dtype=int)

    def factorise(self, held: Array | None = None) -> Solve:
        """Rows that are `held` become those of the identity."""
        matrices, scale = self._matrices, self._scale
        if held is not None:
            matrices = matrices * ~held[self._dofs][:, :, None]
            diagonal = np.einsum("cii->ci", matrices)
            diagonal += (held * scale / self._sharers)[self._dofs]
        fronts: list[_Front] = []
        self._eliminate(self._cells, matrices, fronts)

        def solve(b: Array, transposed: bool) -> Array:
            x = (b if transposed else scale * b).astype(matrices.dtype)
            if transposed:
                for front in fronts:
                    x[front.outer] -= x[front.inner] @ front.inward
                for front in reversed(fronts):
                    x[front.inner] = (
                        x[front.inner] - x[front.outer] @ front.outward
                    ) @ front.inverse
                return scale * x
            for front in fronts:
                x[front.inner] = solved = front.inverse @ x[front.inner]
                x[front.outer] -= front.outward @ solved
            for front in reversed(fronts):
                x[front.inner] -= front.inward @ x[front.outer]
            return x

        return solve

    def _eliminate(
        self, box: Array, matrices: Array, fronts: list[_Front]
    ) -> tuple[Array, Array, Array]:
        """The box's outer nodes, how many of its cells have each, and its Schur complement."""
        leaf = box.size == 1 or box.size * self._dofs.shape[1] <= _LEAF_NODES
        if leaf:
            dofs = self._dofs[box.ravel()]
            nodes, seen = np.unique(dofs, return_counts=True)
        else:
            halves = np.array_split(box, 2, axis=int(np.argmax(box.shape)))
            parts = [self._eliminate(half, matrices, fronts) for half in halves]
            nodes, where = np.unique(
                np.concatenate([part[0] for part in parts]), return_inverse=True
            )
            seen = np.bincount(where, np.concatenate([part[1] for part in parts])).astype(int)
        done = seen == self._sharers[nodes]
        inner, outer, count = nodes[done], nodes[~done], int(done.sum())
        self._places[np.concatenate([inner, outer])] = np.arange(len(nodes))

        summed = np.zeros((len(nodes), len(nodes)), dtype=matrices.dtype)
        blocks = [(dofs, matrices[box.ravel()])] if leaf else [(part[0], part[2]) for part in parts]
        for numbers, block in blocks:
            places = self._places[numbers]
            flat = places[..., :, None] * len(nodes) + places[..., None, :]
            np.add.at(summed.ravel(), flat.ravel(), block.ravel())
        if not count:
            return outer, seen, summed
        inverse = _inverse(summed[:count, :count])
        inward, outward = inverse @ summed[:count, count:], summed[count:, :count].copy()
        fronts.append(_Front(inner, outer, inverse, inward, outward))
        schur = outward @ inward
        return outer, seen[~done], np.subtract(summed[count:, count:], schur, out=schur)


def _inverse(matrix: Array) -> Array:
    factorise, invert = get_lapack_funcs(("getrf", "getri"), (matrix,))
    lu, pivots, singular = factorise(matrix)
    if singular:
        raise SolverError("a shifted operator is singular")
    return invert(lu, pivots, lwork=64 * len(matrix), overwrite_lu=True)[0]
