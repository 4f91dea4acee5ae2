"""Runs of second-order time steps that factorise single lines of the grid only."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from splitfem._arrays import Array
from splitfem._kernels.compiled import Alternating


class Boundary(NamedTuple):
    """Nodes of the first axis and their values after each step, as [step, state, plane, ray]."""

    planes: list[int]
    values: Array


@dataclass(slots=True)
class Stepping:
    """Steps of the sizes `durations` back to `time`.

    Args:
        coefficients: As [step, row, node], frozen in the middle of each step. One may serve all.
        obstacles: As [step, floor or ceiling, state, node], at the end of each. One may serve all.
        slack: By how much a value may miss the obstacle's conditions.
    """

    kernel: Alternating
    time: float
    durations: Array
    coefficients: Array
    obstacles: Array | None = None
    slack: float = 0.0

    def advance(
        self, values: Array, boundary: Boundary | None = None, record: Array | None = None
    ) -> Array:
        planes, given = boundary or ((), None)
        self.kernel.advance(
            values,
            self.coefficients,
            self.durations,
            self.obstacles,
            self.slack,
            planes,
            given,
            record,
        )
        return values

    def path(self, later: Array, boundary: Boundary | None = None) -> Array:
        """The values after each step."""
        record = np.empty((len(self.durations), *later.shape))
        self.advance(later.copy(), boundary, record)
        return record

    def transposed(self, duals: Array, later: Array) -> Array:
        if self.obstacles is None:
            self.kernel.retreat(duals, self.coefficients, self.durations)
            return duals
        # Where the values touch an obstacle they depend on no later ones: the process stops.
        path = self.path(later)
        stopped = (path <= self.obstacles[:, 0] + self.slack) | (
            path >= self.obstacles[:, 1] - self.slack
        )
        for step in reversed(range(len(self.durations))):
            rows = self.coefficients[step % len(self.coefficients)]
            for dual, free in zip(duals, ~stopped[step], strict=True):
                dual *= free
                self.kernel.retreat(dual[None], (rows * free)[None], self.durations[[step]])
                dual *= free
        return duals
