"""A sum of cell matrices in LAPACK's band storage: the fastest factorisation of a small mesh."""

from collections.abc import Callable

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.linalg import get_lapack_funcs

from splitfem._arrays import Array
from splitfem._errors import SolverError

# Solves with the matrix, or with its transpose.
type Solve = Callable[[Array, bool], Array]


def bandwidth(dofs: Array) -> int:
    return int(np.ptp(dofs, axis=1).max())


class Banded:
    """The sum of `matrices`, whose rows and columns have the numbers `dofs`."""

    def __init__(self, matrices: Array, dofs: Array) -> None:
        size, band = int(dofs.max()) + 1, bandwidth(dofs)
        # Graded meshes give rows of very different sizes, which would mislead the pivoting.
        self._scale = 1 / np.bincount(dofs.ravel(), np.abs(matrices).max(axis=2).ravel(), size)
        self._band, height = band, 3 * band + 1
        self._storage = np.zeros((size, height), dtype=matrices.dtype)
        places = dofs[:, None, :] * (height - 1) + dofs[:, :, None] + 2 * band
        scaled = matrices * self._scale[dofs][:, :, None]
        np.add.at(self._storage.ravel(), places.ravel(), scaled.ravel())
        self._factorise, self._substitute = get_lapack_funcs(("gbtrf", "gbtrs"), (matrices,))
        self._kept = np.zeros(size + 3 * band)
        self._kept_by_entry = sliding_window_view(self._kept, height)

    def factorise(self, held: Array | None = None) -> Solve:
        """Rows that are `held` become those of the identity. Without any, call this only once."""
        band, storage, scale = self._band, self._storage, self._scale
        if held is not None:
            self._kept[2 * band : -band] = ~held
            storage = storage * self._kept_by_entry
            storage[:, 2 * band] += held * scale
        lu, pivots, singular = self._factorise(storage.T, band, band, overwrite_ab=True)
        if singular:
            raise SolverError("a shifted operator is singular")

        def solve(b: Array, transposed: bool) -> Array:
            if transposed:
                return scale * self._substitute(lu, band, band, b, pivots, 1)[0]
            return self._substitute(lu, band, band, scale * b, pivots)[0]

        return solve
