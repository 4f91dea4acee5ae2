"""Factorise the matrix that static condensation leaves on the faces of a mesh."""

from collections.abc import Callable

import numpy as np
from scipy.linalg import get_lapack_funcs

from splitfem._arrays import Array
from splitfem._errors import SolverError

# Solves with the matrix, or with its transpose.
type Solve = Callable[[Array, bool], Array]

# Beyond this half-bandwidth a sparse LU with a fill-reducing order beats the banded one.
_WIDEST_BAND = 260


def factorise_skeleton(matrices: Array, dofs: Array) -> Solve:
    """Factorise the sum of the cell matrices, whose rows and columns are `dofs`."""
    size = int(dofs.max()) + 1
    # Graded meshes give rows of very different sizes, which would mislead the pivoting.
    scale = 1 / np.bincount(dofs.ravel(), np.abs(matrices).max(axis=2).ravel(), size)
    matrices = matrices * scale[dofs][:, :, None]
    band = int(np.ptp(dofs, axis=1).max())
    solve = _banded(matrices, dofs, size, band) if band <= _WIDEST_BAND else _sparse(matrices, dofs)
    return lambda b, transposed: scale * solve(b, True) if transposed else solve(scale * b, False)


def _banded(matrices: Array, dofs: Array, size: int, band: int) -> Solve:
    rows, columns = dofs[:, :, None], dofs[:, None, :]
    height = 3 * band + 1
    storage = np.zeros(size * height, dtype=matrices.dtype)
    np.add.at(storage, (columns * (height - 1) + rows + 2 * band).ravel(), matrices.ravel())
    factorise, substitute = get_lapack_funcs(("gbtrf", "gbtrs"), (storage,))
    lu, pivots, singular = factorise(storage.reshape(size, height).T, band, band, overwrite_ab=True)
    if singular:
        raise SolverError("a shifted operator is singular")
    return lambda b, transposed: substitute(lu, band, band, b, pivots, int(transposed))[0]


def _sparse(matrices: Array, dofs: Array) -> Solve:
    from scipy.sparse import coo_array
    from scipy.sparse.linalg import splu

    rows, columns = np.broadcast_arrays(dofs[:, :, None], dofs[:, None, :])
    matrix = coo_array((matrices.ravel(), (rows.ravel(), columns.ravel()))).tocsc()
    try:
        lu = splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0.001, options={"SymmetricMode": True})
    except RuntimeError as error:
        raise SolverError(f"a shifted operator could not be factorised: {error}") from error
    return lambda b, transposed: lu.solve(b, "T" if transposed else "N")
