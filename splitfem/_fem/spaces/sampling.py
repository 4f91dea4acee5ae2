"""Read functions of a space at fixed points, whichever ranks hold them."""

import numpy as np
from scipy.sparse import csr_array

from splitfem._core.arrays import Array
from splitfem._core.runtime.parallel import on_any_rank, together
from splitfem._fem.equation.facets import BoundaryFacets
from splitfem._fem.spaces.routing import Route, batches
from splitfem._fem.spaces.space import Space
from splitfem._fem.spaces.tensor import outside_error

# So many points are read at a time, which keeps the partial sums in the processor's cache.
_BATCH = 2**13

# A rank is asked about the points within this share of the domain from its cells' corners.
_PADDING = 1e-8


class Sampler:
    """Each rank has its own points, with shape (dimension, n). Making and calling are collective.

    The basis is kept in its factors, so a point in a hexahedron of degree 4 has 15 weights where a
    row of the interpolation matrix would have 125.

    Attributes:
        outside: Marks the points beyond the domain. If it may `extrapolate`, they take the
            polynomial of the nearest cell, and else they are an error.
    """

    def __init__(self, space: Space, x: Array, *, extrapolate: bool = False) -> None:
        self._space, comm = space, space.comm
        ranks, cells = _find(space, x)
        self.outside = outside = ranks < 0
        if extrapolate and on_any_rank(comm, outside.any()):
            ranks[outside], cells[outside] = _find(space, _nearest_centres(space, x[:, outside]))
        with together(comm):
            if (ranks < 0).any():
                raise outside_error(x[:, np.argmin(ranks)])
        self._route = Route(comm, ranks)
        cells, x = self._route.send(cells), self._route.send(x.T).T
        self._count, self._chains = len(cells), []
        for batch in batches(len(cells), _BATCH):
            first, *others = space.basis(cells[batch], x[:, batch])
            chain = [_contraction(first, cells[batch], space.spokes.corners.shape[1])]
            chain += [_contraction(each, np.arange(len(each)), len(each)) for each in others]
            self._chains.append((batch, chain))

    def __call__(self, values: Array) -> Array:
        local = np.ascontiguousarray(self._space.on_cells(values)).view(float)
        found = np.empty(self._count, values.dtype)
        for batch, chain in self._chains:
            partial = local
            for factor in chain:
                partial = factor @ partial.reshape(factor.shape[1], -1)
            found[batch] = partial.view(values.dtype)[:, 0]
        return self._route.reply(found)


def _contraction(weights: Array, blocks: Array, count: int) -> csr_array:
    """The matrix that sums, with each row of weights, one of `count` blocks of rows."""
    points, width = weights.shape
    columns = (width * blocks[:, None] + np.arange(width)).astype(np.int32)
    starts = np.arange(0, weights.size + 1, width, dtype=np.int32)
    return csr_array((weights.ravel(), columns.ravel(), starts), shape=(points, count * width))


def _find(space: Space, x: Array) -> tuple[Array, Array]:
    """For each point the lowest rank that holds it, or -1, and its cell there."""
    if space.comm.size == 1:
        cells = space.locate(x)
        return np.minimum(cells, 0), cells
    nodes = np.array([space.on_cells(each).ravel() for each in space.nodes])
    slack = _PADDING * (space.spokes.upper - space.spokes.lower)
    boxes = space.comm.allgather(
        (
            nodes.min(axis=1, initial=np.inf, keepdims=True) - slack,
            nodes.max(axis=1, initial=-np.inf, keepdims=True) + slack,
        )
    )
    within = [np.flatnonzero(((low <= x) & (x <= high)).all(axis=0)) for low, high in boxes]
    asked, ranks = np.concatenate(within), np.repeat(range(len(boxes)), list(map(len, within)))
    route = Route(space.comm, ranks)
    answers = route.reply(space.locate(route.send(x.T[asked]).T))
    held = np.flatnonzero(answers >= 0)[::-1]
    owners, cells = np.full((2, x.shape[1]), -1)
    owners[asked[held]], cells[asked[held]] = ranks[held], answers[held]
    return owners, cells


def _nearest_centres(space: Space, x: Array) -> Array:
    """The centres of the cells whose facets on the boundary are nearest to the points."""
    from scipy.spatial import KDTree

    facets = BoundaryFacets.joined(space.comm.allgather(space.boundary_facets))
    extent = space.spokes.upper - space.spokes.lower
    nodes = facets.inside().reshape(len(x), -1)
    nearest = KDTree((nodes / extent).T).query((x / extent).T)[1] // facets.points.shape[2]
    return (facets.points[..., space.facet_corners].mean(axis=2) + facets.inward)[:, nearest]
