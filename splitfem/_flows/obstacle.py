"""The flow of a value that may be exercised at any time."""

import math

import numpy as np

from splitfem._arrays import Array
from splitfem._pencils.pencil import Pencil

_DIAGONAL = 1 - math.sqrt(0.5)


class ObstacleFlow:
    """u' = L u + λ with u ≥ obstacle, λ ≥ 0 and one of the two tight.

    Ikonen and Toivanen's splitting holds λ fixed over a substep, here of a two-stage L-stable
    method, and then corrects u and λ node by node. So one factorisation serves all substeps. The
    pencil's mass must be lumped. The free boundary limits the order to about 2 in space and time.
    """

    def __init__(self, pencil: Pencil, obstacle: Array, substeps: int) -> None:
        self._pencil, self._obstacle, self._substeps = pencil, obstacle, substeps
        self._mass = pencil.mass(np.ones(len(obstacle))).real

    def advance(self, values: Array, time: complex) -> None:
        step = time.real / self._substeps
        solve = self._pencil.resolvent(_DIAGONAL * step)
        mass, obstacle = self._mass, self._obstacle
        u = np.maximum(values.real, obstacle)
        # `push` is λ times the substep.
        push = (u == obstacle) * np.maximum(-step * self._pencil.stiffness(u).real / mass, 0)
        for _ in range(self._substeps):
            start = u + _DIAGONAL * push
            first = solve(mass * start).real
            free = solve(mass * (start + (1 / _DIAGONAL - 1) * (first - u))).real - push
            u = np.maximum(free, obstacle)
            push = u - free
        values[:] = u
