"""Tensor grids of spectral elements. Nodes are counted with the last axis fastest.

A `Line` is the mesh of one axis. A *grid line* is a row of nodes along one axis, with the other
coordinates fixed. Values are arrays [state, node], with a state for each value that the contract
carries, such as before and after a knock-in.
"""

import math
from collections.abc import Sequence
from functools import reduce

import numpy as np

from splitfem._core.arrays import Array
from splitfem._grid.kernels.compiled import CraigSneyd, GridGenerator, Line, evaluate
from splitfem._grid.space.rows import Rows


class Grid:
    """`coordinates` has one array per axis, which broadcast against each other.

    Every operation that couples nodes along an axis after the first is a method, so that a
    `Subdomain`, which shares the grid with other ranks, can stand in for a whole grid.
    """

    def __init__(self, lines: Sequence[Line]) -> None:
        self.lines, self.dimension = tuple(lines), len(lines)
        self.shape = tuple([line.size for line in lines])
        self.size, self.rows = math.prod(self.shape), Rows(len(lines))
        self.coordinates = [
            line.nodes.reshape((-1,) + (1,) * (len(lines) - 1 - axis))[(None,) * axis]
            for axis, line in enumerate(lines)
        ]

    @property
    def whole(self) -> "Grid":
        return self

    def generator(self, pairs: Sequence[tuple[int, int]]) -> GridGenerator:
        return GridGenerator(self.lines, pairs)

    def stepper(self, generator: GridGenerator, jumps: Array | None) -> CraigSneyd:
        return CraigSneyd(generator, jumps)

    def along(self, axis: int, matrix: Array, values: Array) -> Array:
        """A dense matrix of one whole axis times values[state, node]."""
        return along_axis(self.shape, axis, matrix, values)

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

    def anywhere(self, holds: bool) -> bool:
        """Whether something holds on any subdomain."""
        return holds

    def joined(self, values: Array) -> Array:
        """Values[state, *axes], made equal on the interfaces. Axes may have length 1."""
        return values

    def paired(self, adjoints: Array, values: Array) -> Array:
        """The inner products of adjoints[row, node] with values[state, *axes], whose axes may have
        length 1.
        """
        alike = tuple(axis for axis, size in enumerate(values.shape) if axis and size == 1)
        adjoints = adjoints.reshape(-1, *self.shape).sum(axis=alike).reshape(len(adjoints), -1)
        return adjoints @ values.reshape(len(values), -1).T

    def gathered(self, values: Array) -> Array:
        """The values[state, node] of the whole grid, which only the first rank gets."""
        return values

    def scattered(self, values: Array | None) -> Array:
        """This subdomain's values, of the whole grid's, which only the first rank has."""
        assert values is not None
        return values


def along_axis(shape: Sequence[int], axis: int, matrix: Array, values: Array) -> Array:
    """A matrix times values[..., node] along one axis, where the nodes form this `shape`."""
    size, inner = shape[axis], math.prod(shape[axis + 1 :])
    if inner == 1:
        return (values.reshape(-1, size) @ matrix.T).reshape(*values.shape[:-1], -1)
    return (matrix @ values.reshape(-1, size, inner)).reshape(*values.shape[:-1], -1)


def kronecker_product(matrices: Sequence[Array], values: Array) -> Array:
    """The Kronecker product of the matrices times values[..., node]."""
    shape = [matrix.shape[1] for matrix in matrices]
    for axis, matrix in enumerate(matrices):
        values, shape[axis] = along_axis(shape, axis, matrix, values), len(matrix)
    return values


def cell_nodes(shape: Sequence[tuple[int, int]]) -> Array:
    """The numbers of the nodes as [cell, node], from the cells and the degree of each axis."""
    nodes = np.zeros((1, 1), dtype=np.intc)
    for cells, degree in shape:
        along = degree * np.arange(cells)[:, None] + np.arange(degree + 1)
        spread = nodes[:, None, :, None] * (cells * degree + 1) + along[None, :, None, :]
        nodes = spread.reshape(len(nodes) * cells, -1).astype(np.intc)
    return nodes
