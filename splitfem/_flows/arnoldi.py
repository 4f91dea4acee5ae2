"""The exponential by resolvent Krylov on one rank, in real arithmetic where the time is real."""

import numpy as np
from scipy.linalg import expm

from splitfem._arrays import Array
from splitfem._errors import SolverError
from splitfem._flows.flow import shared_shift
from splitfem._pencils.condensed import CondensedPencil

_TIME_OVER_SHIFT = 20
_LARGEST_BASIS = 64
_CHECK_EVERY = 4
_MOST_HALVINGS = 9


class ArnoldiFlow:
    """exp(τL) = exp((τ/γ)(1 − Z⁻¹)) on the Krylov space of Z = (M − γA)⁻¹M.

    Unlike MFN it stops as soon as it has converged. When the basis fills first, as under strong
    transport, the time is halved. With `transposed` it advances a density instead of a value.
    """

    def __init__(
        self, pencil: CondensedPencil, *, tolerance: float, transposed: bool = False
    ) -> None:
        self._pencil, self._tolerance, self._transposed = pencil, tolerance, transposed
        self._basis = np.empty((0, 0))
        self._longest = np.inf

    def advance(self, values: Array, time: complex) -> None:
        if self._basis.dtype != values.dtype or not self._basis.size:
            self._basis = np.empty((_LARGEST_BASIS + 1, len(values)), values.dtype)
        pieces, done = 1, 0
        while done < pieces:
            if abs(time) / pieces < self._longest and self._try(values, time / pieces):
                done += 1
                continue
            self._longest = min(self._longest, 0.99 * abs(time) / pieces)
            pieces, done = 2 * pieces, 2 * done
            if pieces > 2**_MOST_HALVINGS:
                raise SolverError(f"resolvent Krylov did not converge at the time {time:.3g}")

    def _try(self, values: Array, time: complex) -> bool:
        norm = np.linalg.norm(values)
        if norm == 0:
            return True
        pencil, basis = self._pencil, self._basis
        shift = shared_shift(abs(time) / _TIME_OVER_SHIFT, pencil.factorisations)
        solve = pencil.resolvent(shift, transposed=self._transposed)
        basis[0] = values / norm
        hessenberg = np.zeros((_LARGEST_BASIS + 1, _LARGEST_BASIS), values.dtype)
        previous = np.zeros(0)
        for size in range(1, _LARGEST_BASIS + 1):
            if self._transposed:
                vector = pencil.mass(solve(basis[size - 1]), transposed=True)
            else:
                vector = solve(pencil.mass(basis[size - 1]))
            for _ in range(2):  # Gram–Schmidt twice keeps the basis orthogonal.
                overlaps = (basis[:size] @ vector.conj()).conj()
                vector -= overlaps @ basis[:size]
                hessenberg[:size, size - 1] += overlaps
            hessenberg[size, size - 1] = remainder = np.linalg.norm(vector)
            invariant = remainder < 1e-14
            if invariant or size % _CHECK_EVERY == 0:
                weights = _exponential(hessenberg[:size, :size], time / shift)
                change = weights.copy()
                change[: len(previous)] -= previous
                with np.errstate(all="ignore"):
                    settled = np.linalg.norm(change) <= self._tolerance * np.linalg.norm(weights)
                if (invariant or settled) and np.abs(weights).max() < 1e100 and weights.any():
                    values[:] = norm * (weights @ basis[:size])
                    return True
                if invariant:
                    return False
                previous = weights
            basis[size] = vector / remainder
        return False


def _exponential(projected: Array, time_over_shift: complex) -> Array:
    """A stray Ritz value may overflow this. The next iterate then differs, so nothing is lost."""
    with np.errstate(all="ignore"):
        try:
            exponent = time_over_shift * (np.eye(len(projected)) - np.linalg.inv(projected))
        except np.linalg.LinAlgError:
            return np.full(len(projected), np.nan)
        return expm(exponent)[:, 0]
