"""Where the holder of an American claim exercises today."""

import numpy as np

from splitfem._arrays import Array
from splitfem._equation.events import Update
from splitfem._spaces.tensor import TensorField


class ExerciseRegion:
    """Compares at the nodes, where the constraint holds exactly, and interpolates the premium."""

    def __init__(self, value: TensorField, gain: Update) -> None:
        nodes, values = value.samples()
        self._premium = value.space.field(values - gain.value(nodes, None)[0])
        self._rounding = 1e-14 * np.abs(values).max()

    def __call__(self, x: Array) -> Array:
        return self._premium.evaluate(x, [0] * len(x)) <= self._rounding

    def steps(self, point: Array, directions: Array) -> Array:
        """The multiple of each direction that leads a cell's width away, but not off the mesh."""
        steps = np.full(directions.shape[1], np.inf)
        for line, x, rate in zip(self._premium.space.lines, point, directions, strict=True):
            room = np.where(rate > 0, line.edges[-1] - x, x - line.edges[0])
            reach = np.minimum(line.widths[line.locate(x)], room / 2)
            steps = np.minimum(steps, np.where(rate == 0, np.inf, reach / np.abs(rate)))
        return steps
