"""The exponential of a Kronecker sum, as one small dense exponential per axis."""

import math
from collections.abc import Iterable

import numpy as np

from splitfem._arrays import Array
from splitfem._flows.rational import radau
from splitfem._pencils.pencil import Factorisations, Work

_MOST_SQUARINGS = 11


class TensorFlow:
    """exp(τ(L₁ ⊕ L₂ ⊕ L₃)) = exp(τL₁) ⊗ exp(τL₂) ⊗ exp(τL₃), since the terms commute."""

    def __init__(
        self,
        pencils: Iterable[tuple[Array, Array]],
        *,
        capacity: int,
        work: Work,
        transposed: bool = False,
    ) -> None:
        self._pencils, self._transposed = list(pencils), transposed
        self._propagators = Factorisations[list[Array]](capacity, work)
        self._spare = np.empty(0)

    def advance(self, values: Array, time: complex) -> None:
        propagators = self._propagators.get(
            time, lambda time: [propagator(M, A, time) for M, A in self._pencils]
        )
        if self._spare.shape != values.shape or self._spare.dtype != values.dtype:
            self._spare = np.empty_like(values)
        source, target = values, self._spare
        for matrix in propagators:
            # Each product moves the leading axis to the end, so they come back in order.
            factor, n = matrix if self._transposed else matrix.T, len(matrix)
            np.matmul(source.reshape(n, -1).T, factor, out=target.reshape(-1, n))
            source, target = target, source
        if source is not values:
            values[:] = source


def propagator(M: Array, A: Array, time: complex) -> Array:
    """exp(time · M⁻¹A) by squaring a Padé approximant that damps stiff modes.

    Graded meshes give norms of 1e10 and more. The usual scaling to norm 1 would square away as
    many digits of the slow modes; damping lets the squarings stay few.
    """
    norm = abs(time) * (np.abs(A).sum(axis=1) / np.abs(M.diagonal())).max()
    squarings = min(_MOST_SQUARINGS, math.ceil(math.log2(1 + 4 * norm)))
    step, real = time / 2**squarings, not isinstance(time, complex)
    method = radau()
    # Summing exp − 1 keeps the rounding in the large weights away from the slow modes.
    change = np.zeros(M.shape, dtype=complex)
    for pole, weight in zip(method.poles, method.weights, strict=True):
        if not (real and pole.imag < 0):
            shifted = step * (pole if pole.imag else pole.real) * A
            change += (
                (2 if real and pole.imag else 1) * weight * np.linalg.solve(M - shifted, shifted)
            )
    result = np.eye(len(M)) + (change.real if real else change)
    for _ in range(squarings):
        result = result @ result
        result[np.abs(result) < 1e-100] = 0  # Denormal numbers would slow every later product.
    return result
