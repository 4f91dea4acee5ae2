"""The flow of a value that may be exercised at any time."""

import math
from collections.abc import Callable
from typing import Protocol

import numpy as np
from mpi4py import MPI

from splitfem._arrays import Array
from splitfem._errors import SolverError

_DIAGONAL = 1 - math.sqrt(0.5)
_MOST_ITERATIONS = 500


class HoldingPencil(Protocol):
    def mass(self, values: Array) -> Array: ...

    def stiffness(self, values: Array) -> Array: ...

    def holding(self, shift: float) -> Callable[[Array, Array], Array]:
        """A function of b and `held` that solves (M − shift · A) u = b, but u = b where held."""


class ObstacleFlow:
    """u' = L u + λ with u ≥ obstacle, λ ≥ 0 and one of the two tight.

    Each stage of a two-stage L-stable method is a complementarity problem, solved by an active-set
    iteration. Lagging λ instead would save the factorisations but cut the order in time from 2 to
    about 1.25. The pencil's mass must be lumped.
    """

    def __init__(
        self, pencil: HoldingPencil, obstacle: Array, *, substeps: int, slack: float, comm: MPI.Comm
    ) -> None:
        self._pencil, self._obstacle, self._substeps = pencil, obstacle, substeps
        self._mass = pencil.mass(np.ones(len(obstacle))).real
        self._comm, self._relative_slack = comm, slack

    def advance(self, values: Array, time: complex) -> None:
        shift = _DIAGONAL * time.real / self._substeps
        solve = self._pencil.holding(shift)
        u = np.maximum(values.real, self._obstacle)
        slack = self._relative_slack * self._comm.allreduce(np.abs(u).max(initial=0), MPI.MAX)
        # A node is taken to be held if one explicit step would bring it to the obstacle.
        held = (u - self._obstacle < -shift * self._rate(u)) & (self._rate(u) < 0)
        for _ in range(self._substeps):
            first, held = self._stage(solve, shift, u, held, slack)
            u, held = self._stage(solve, shift, u + (1 / _DIAGONAL - 1) * (first - u), held, slack)
        values[:] = np.maximum(u, self._obstacle)

    def _rate(self, u: Array) -> Array:
        return self._pencil.stiffness(u).real / self._mass

    def _stage(
        self,
        solve: Callable[[Array, Array], Array],
        shift: float,
        start: Array,
        held: Array,
        slack: float,
    ) -> tuple[Array, Array]:
        obstacle, load = self._obstacle, self._mass * start
        for iteration in range(_MOST_ITERATIONS):
            u = solve(np.where(held, obstacle, load), held).real
            # Held nodes must be pushed up, and free ones must stay above.
            margin = u - np.where(held, start + shift * self._rate(u), obstacle)
            wrong = margin < 0
            if iteration > _MOST_ITERATIONS // 10 and iteration % 2:
                wrong &= ~held  # High-order matrices are not monotone, and can make the set cycle.
            held = held ^ wrong
            settled = margin.min(initial=0) >= -slack
            if settled if self._comm.size == 1 else self._comm.allreduce(settled, MPI.LAND):
                return u, held
        raise SolverError("the exercise region did not settle")
