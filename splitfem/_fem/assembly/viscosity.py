"""The artificial diffusion of the cells in which a drift presses on a reflecting wall.

The process then stays within variance / drift of the wall. If the cells are much wider than that,
∂u/∂n = 0 can be met by a wiggle, and the wall acts like a cut-off with growing modes. So the cells
that touch it get the diffusion that they lack. It is zero where the mesh resolves that distance,
and in one dimension, where the wall has no room for a wiggle.
"""

import numpy as np

from splitfem._core.arrays import Array
from splitfem._core.runtime.parallel import on_any_rank, together
from splitfem._fem.equation.operators import Generator
from splitfem._fem.spaces.space import Space
from splitfem.forms._fields import resolved_peclet

# The diffusion across the wall, in units of drift · width / degree², for boxes and for simplices,
# and the share of it that acts in all directions. With less, tests/fem/test_walls.py finds growth.
_ACROSS_BOXES, _ACROSS_SIMPLICES, _ALONG = 1.5, 3.0, 1 / 4


def pressure(space: Space, generator: Generator, walls: Array) -> Array:
    """By how much drift · width exceeds what the diffusion holds, with shape (facets, k)."""
    facets = space.boundary_facets
    with together(space.comm):
        outward, variance = (
            facets.normal_part(part, generator.time)
            for part in (generator.drift, generator.covariance)
        )
    excess = outward * facets.depths - resolved_peclet(space.degree) * variance
    return np.where(walls[:, None] & (excess > 0), excess, 0.0)


def wall_viscosity(space: Space, generator: Generator, walls: Array) -> Array:
    """A matrix for each of this rank's cells, with shape (dimension, dimension, cells)."""
    excess, normals = pressure(space, generator, walls), space.boundary_facets.normals
    viscosity = np.zeros((space.dimension, space.dimension, space.spokes.corners.shape[1]))
    if space.dimension == 1 or not on_any_rank(space.comm, excess.any()):
        return viscosity
    # Through the nodes this reaches the simplices that touch a wall with a corner alone.
    total, count = space.summed_on_boundary(excess), space.summed_on_boundary(1.0 * (excess > 0))
    strength = space.on_cells(total / np.maximum(count, 1)).max(axis=1)
    for i, j in np.ndindex(viscosity.shape[:2]):
        weighted = excess * (normals[i] * normals[j])[:, None]
        viscosity[i, j] = space.on_cells(space.summed_on_boundary(weighted)).sum(axis=1)
    viscosity /= np.maximum(np.trace(viscosity), np.finfo(float).tiny)
    strength *= (
        _ACROSS_BOXES if len(space.spokes.corners.T) == 2**space.dimension else _ACROSS_SIMPLICES
    )
    # Measured by the domain's extents, the part along the wall does not depend on the axes' units.
    squares = np.diag((space.spokes.upper - space.spokes.lower)[:, 0] ** 2)
    relative = np.einsum("iic,i->c", viscosity, 1 / squares.diagonal())
    return strength / space.degree**2 * (viscosity + _ALONG * squares[..., None] * relative)
