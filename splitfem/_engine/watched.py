"""Barriers: steps during which some states end, or turn into others, on some of the nodes."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from splitfem._arrays import Array
from splitfem._engine.march import LinearisedStep
from splitfem._engine.stepping import Boundary, Stepping


class Watch(NamedTuple):
    """States that share their barriers.

    Args:
        beyond: The nodes on or past a barrier, where the step's coefficients are zero.
        rebates: The values there, unless the states turn into those that `becomes` lists.
    """

    states: list[int]
    beyond: Array | None = None
    rebates: Array | None = None
    becomes: list[int] | None = None


class Watched:
    """One step for each watch, all over the same time. States that others become come first."""

    def __init__(
        self, watches: Sequence[Watch], steps: Sequence[LinearisedStep], rays: int
    ) -> None:
        self._parts, self._rays = list(zip(watches, steps, strict=True)), rays
        self.time = steps[0].time

    def advance(self, values: Array) -> Array:
        if any(watch.becomes for watch, _ in self._parts) and any(
            isinstance(step, Stepping) and (step.obstacles is not None or step.sources is not None)
            for _, step in self._parts
        ):
            return self._in_lockstep(values)
        # A state differs from the one that it becomes by a value that simply dies at the barrier.
        later = values.copy()
        for watch, step in self._parts:
            own = later[watch.states] - (later[watch.becomes] if watch.becomes else 0.0)
            if watch.beyond is not None:
                own[:, watch.beyond] = 0.0 if watch.becomes else watch.rebates
            values[watch.states] = step.advance(own)
            if watch.becomes:
                values[watch.states] += values[watch.becomes]
        return values

    def transposed(self, duals: Array, later: Array) -> Array:
        later = np.broadcast_to(later, duals.shape)
        for watch, _ in self._parts:
            if watch.becomes:
                np.add.at(duals, watch.becomes, duals[watch.states])
        for watch, step in self._parts:
            around = later[watch.states]
            if watch.beyond is not None and not watch.becomes:
                around[:, watch.beyond] = watch.rebates
            own = step.transposed(duals[watch.states], around)
            if watch.beyond is not None:
                own[:, watch.beyond] = 0.0
            duals[watch.states] = own
            if watch.becomes:
                np.subtract.at(duals, watch.becomes, own)
        return duals

    def _in_lockstep(self, values: Array) -> Array:
        """With exercise or income that difference obeys no equation, so its values are fed."""
        later, paths = values.copy(), dict[int, Array]()
        for watch, step in self._parts:
            assert isinstance(step, Stepping)
            own, boundary = later[watch.states], None
            if watch.beyond is not None:
                own[:, watch.beyond] = (
                    later[watch.becomes][:, watch.beyond] if watch.becomes else watch.rebates
                )
            if watch.becomes and watch.beyond is not None:
                planes = np.flatnonzero(watch.beyond[:: self._rays]).astype(np.intc)
                given = np.stack([paths[state] for state in watch.becomes], axis=1)
                given = given.reshape(*given.shape[:2], -1, self._rays)[:, :, planes]
                boundary = Boundary(planes, np.ascontiguousarray(given))
            path = step.path(own, boundary)
            paths |= dict(zip(watch.states, path.swapaxes(0, 1), strict=True))
            values[watch.states] = path[-1]
        return values
