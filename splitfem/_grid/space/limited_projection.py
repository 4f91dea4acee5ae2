"""A projection on linear elements that stays between the obstacles of American exercise.

The moments of a cut cell can lie below an obstacle, by the order h, although the function does not.
The next time step would lift them, and so add a mass of the order h² that depends erratically on
the kink's place in its cell. Extrapolation cannot remove that. So such a node is set on its
obstacle, and its neighbour along the first axis makes up for the mass: a conservative limiter.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from splitfem._core.arrays import Array, Coordinates
from splitfem._grid.space.projection import Projection


class LimitedProjection(Projection):
    """`limited(y, values)` gives the values as exercise leaves them."""

    def __init__(self, limited: Callable[[Coordinates, Array], Array], *arguments: Any) -> None:
        super().__init__(*arguments)
        grid = self._grid
        self._shape = (self._states, *grid.shape)
        self._masses = self._line.weights.reshape(-1, *[1] * (grid.dimension - 1))
        self._floor, self._ceiling = (
            limited(grid.coordinates, np.full(self._shape, far)) for far in (-np.inf, np.inf)
        )

    def initial(self, *, singular: bool = False) -> Array:
        return self._limited(np.broadcast_to(super().initial(singular=singular), self._shape))

    def advance(self, values: Array) -> Array:
        return self._limited(super().advance(values).reshape(self._shape)).reshape(values.shape)

    def adjoint(self, adjoints: Array, later: Array) -> Array:
        projected = super().advance(np.broadcast_to(later, adjoints.shape).copy())
        beyond, upward = self._transfers(projected.reshape(self._shape))
        densities = adjoints.reshape(self._shape) / self._masses
        taken = np.where(upward, np.roll(densities, -1, 1), np.roll(densities, 1, 1))
        moved = np.where(beyond != 0, taken, densities) * self._masses
        return super().adjoint(moved.reshape(adjoints.shape), later)

    def _limited(self, values: Array) -> Array:
        beyond, upward = self._transfers(values)
        mass = beyond * self._masses
        received = np.roll(mass * upward, 1, 1) + np.roll(mass * ~upward, -1, 1)
        return values - beyond + received / self._masses

    def _transfers(self, values: Array) -> tuple[Array, Array]:
        """How far each node is beyond its obstacles, and whether the next node has more room to
        make up for that than the one before."""
        beyond = values - values.clip(self._floor, self._ceiling)
        upward = np.zeros(self._shape, bool)
        upward[:, 0] = True
        for room, needs in (
            (values - self._floor, beyond < 0),
            (self._ceiling - values, beyond > 0),
        ):
            upward[:, 1:-1] |= needs[:, 1:-1] & (room[:, 2:] > room[:, :-2])
        return beyond, upward
