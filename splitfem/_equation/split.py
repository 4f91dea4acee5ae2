"""Choose the velocity of the drift flow; the diffusion flow gets the rest of the generator."""

from dataclasses import dataclass

import numpy as np

from splitfem._arrays import Array
from splitfem._equation.expressions import ZERO, tabulate
from splitfem._equation.operators import Vector
from splitfem._equation.sde import Dynamics

# Steps from the boundary toward the cell's centre. The limits of square-root coefficients are
# read at the first, and the normal variance is compared between the two.
_NEAR, _FAR = 1e-9, 1e-4


@dataclass(frozen=True)
class BoundarySamples:
    """Points on the boundary. Arrays have shape (dimension, n), and `fixed` has shape (n,)."""

    points: Array
    normals: Array
    inward: Array
    fixed: Array


def drift_velocity(dynamics: Dynamics, boundary: BoundarySamples) -> Vector:
    """The Stratonovich drift, changed as far as the boundaries demand.

    At a natural boundary the velocity must not point outward, or the flow would need data from
    outside: the correction is scaled down until it does not. At a fixed boundary a normal
    component would cost the splitting its order, so it is projected out.
    """
    shares = _correction_shares(dynamics, boundary).tolist()
    velocity = [
        drift - share * correction
        for drift, share, correction in zip(
            dynamics.generator.drift, shares, dynamics.correction, strict=True
        )
    ]
    return tuple(
        sum((weight * part for weight, part in zip(row, velocity, strict=True)), ZERO)
        for row in _tangential_projector(boundary.normals[:, boundary.fixed]).tolist()
    )


def _correction_shares(dynamics: Dynamics, boundary: BoundarySamples) -> Array:
    free = ~boundary.fixed
    normals = boundary.normals[:, free]
    near, far = ((boundary.points + step * boundary.inward)[:, free] for step in (_NEAR, _FAR))
    generator = dynamics.generator
    variance_near, variance_far = (
        np.einsum("in,ijn,jn->n", normals, tabulate(generator.covariance, x), normals)
        for x in (near, far)
    )
    drift_in, correction_in = (
        -(normals * tabulate(field, near)).sum(axis=0)
        for field in (generator.drift, dynamics.correction)
    )
    limiting = (variance_near < 0.1 * variance_far) & (correction_in > np.maximum(drift_in, 0))
    allowed = np.maximum(drift_in[limiting], 0) / correction_in[limiting]
    crosses = np.abs(normals[:, limiting]) > 1e-8
    if (crosses.sum(axis=0) > 1).any():
        crosses[:] = True  # An oblique boundary is only safe with one share for all axes.
    return np.where(crosses, allowed, 1.0).min(axis=1, initial=1.0)


def _tangential_projector(normals: Array) -> Array:
    strengths, directions = np.linalg.eigh(normals @ normals.T)
    tangents = directions[:, strengths < 1e-10]
    return np.round(tangents @ tangents.T, 14)
