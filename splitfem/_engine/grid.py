"""Tensor grids of spectral elements. Nodes are counted with the last axis fastest."""

import math
from collections.abc import Sequence
from functools import reduce

import numpy as np

from splitfem._arrays import Array
from splitfem._kernels.compiled import Line, evaluate


class Grid:
    """`coordinates` has one array per axis, which broadcast against each other."""

    def __init__(self, lines: Sequence[Line]) -> None:
        self.lines, self.dimension = tuple(lines), len(lines)
        self.shape = tuple([line.size for line in lines])
        self.size = math.prod(self.shape)
        self.coordinates = [
            line.nodes.reshape((-1,) + (1,) * (len(lines) - 1 - axis))[(None,) * axis]
            for axis, line in enumerate(lines)
        ]

    def evaluate(self, values: Array, points: Array, orders: Sequence[int] = (0, 0, 0, 0)) -> Array:
        """A derivative of values[state, node] at points[axis, point], as [state, point]."""
        return evaluate(self.lines, values, np.ascontiguousarray(points), orders)

    def functional(self, point: Array, orders: Sequence[int] = (0, 0, 0, 0)) -> Array:
        """The weight of each node in that derivative at one point."""
        factors = zip(self.lines, point, orders, strict=False)
        return reduce(np.multiply.outer, [line.functional(x, k) for line, x, k in factors]).ravel()

    def weights(self) -> Array:
        """The quadrature weight of each node."""
        return reduce(np.multiply.outer, [line.weights for line in self.lines]).ravel()
