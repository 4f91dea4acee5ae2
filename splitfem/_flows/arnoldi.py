"""The exponential by resolvent Krylov on one rank, in real arithmetic where the time is real."""

import math

import numpy as np
from scipy.linalg import expm

from splitfem._arrays import Array
from splitfem._errors import SolverError
from splitfem._flows.flow import shared_shift
from splitfem._pencils.condensed import CondensedPencil

# The time over the shift, and the largest basis: for diffusion, and for strong transport.
_DIFFUSIVE, _TRANSPORTED = (11, 45), (70, 120)
_MOST_HALVINGS = 8


class ArnoldiFlow:
    """exp(τL) = exp((τ/γ)(1 − Z⁻¹)) on the Krylov space of Z = (M − γA)⁻¹M.

    Unlike MFN it stops as soon as it has converged. If the basis fills first, it takes a smaller
    shift, and after that halves the time. With `transposed` it advances a density, not a value.
    """

    def __init__(
        self, pencil: CondensedPencil, *, tolerance: float, transposed: bool = False
    ) -> None:
        self._pencil, self._tolerance, self._transposed = pencil, tolerance, transposed
        self._basis = np.empty((0, 0))
        self._regime, self._longest = _DIFFUSIVE, math.inf

    def advance(self, values: Array, time: complex) -> None:
        pieces, done = 1, 0
        while done < pieces:
            if abs(time) / pieces < self._longest and self._try(values, time / pieces):
                done += 1
            elif self._regime == _DIFFUSIVE:
                self._regime = _TRANSPORTED
            else:
                self._longest = min(self._longest, 0.99 * abs(time) / pieces)
                pieces, done = 2 * pieces, 2 * done
                if pieces > 2**_MOST_HALVINGS:
                    raise SolverError(f"resolvent Krylov did not converge at the time {time:.3g}")

    def _try(self, values: Array, time: complex) -> bool:
        norm = np.linalg.norm(values)
        if norm == 0:
            return True
        pencil, (time_over_shift, largest) = self._pencil, self._regime
        if self._basis.dtype != values.dtype or len(self._basis) != largest + 1:
            self._basis = np.empty((largest + 1, len(values)), values.dtype)
        shift = shared_shift(abs(time) / time_over_shift, pencil.factorisations)
        solve, basis = pencil.resolvent(shift, transposed=self._transposed), self._basis
        basis[0] = values / norm
        hessenberg = np.zeros((largest + 1, largest), values.dtype)
        previous, next_check = np.zeros(0), max(4, round(-1.3 * math.log10(self._tolerance)))
        for size in range(1, largest + 1):
            if self._transposed:
                vector = pencil.mass(solve(basis[size - 1]), transposed=True)
            else:
                vector = solve(pencil.mass(basis[size - 1]))
            for _ in range(2):  # Gram–Schmidt twice keeps the basis orthogonal.
                overlaps = (basis[:size] @ vector.conj()).conj()
                vector -= overlaps @ basis[:size]
                hessenberg[:size, size - 1] += overlaps
            hessenberg[size, size - 1] = remainder = math.sqrt(np.vdot(vector, vector).real)
            invariant = remainder < 1e-14
            if invariant or size >= next_check:
                weights = _exponential(hessenberg[:size, :size], time / shift)
                if _is_sound(weights) and (invariant or self._settled(previous, weights)):
                    values[:] = norm * (weights @ basis[:size])
                    return True
                if invariant:
                    return False
                # The slower the convergence, the further apart the iterates that are compared.
                previous, next_check = weights, size + max(3, size // 6)
            np.divide(vector, remainder, out=basis[size])
        return False

    def _settled(self, previous: Array, weights: Array) -> bool:
        if not _is_sound(previous):
            return False
        change = weights.copy()
        change[: len(previous)] -= previous
        return bool(np.linalg.norm(change) <= self._tolerance * np.linalg.norm(weights))


def _is_sound(weights: Array) -> bool:
    return bool(0 < np.abs(weights).max(initial=0) < 1e100)


def _exponential(projected: Array, time_over_shift: complex) -> Array:
    """A stray Ritz value may overflow this. The next iterate then differs, so nothing is lost."""
    with np.errstate(all="ignore"):
        try:
            exponent = time_over_shift * (np.eye(len(projected)) - np.linalg.inv(projected))
        except np.linalg.LinAlgError:
            return np.full(len(projected), np.nan)
        return expm(exponent)[:, 0]
