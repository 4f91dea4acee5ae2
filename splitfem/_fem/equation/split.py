"""The split L = L₀ + L₁, with the drift L₀ = velocity·∇ and the rest of the generator in L₁.

Dörsek and Hansen take the Stratonovich drift for the velocity. Any other gives a valid split too,
and this module departs from theirs where that would be unstable or lose its order.
"""

from collections.abc import Collection, Sequence

import numpy as np

from splitfem._core.arrays import Array
from splitfem._fem.equation.derivatives import partial
from splitfem._fem.equation.expressions import ZERO, axes_of, tabulate
from splitfem._fem.equation.facets import BoundaryFacets, FellerTest
from splitfem._fem.equation.operators import Generator, Vector
from splitfem._fem.equation.sde import SymbolicSDE


def correction_shares(
    dynamics: SymbolicSDE, boundary_facets: BoundaryFacets, free: Array, times: Sequence[float]
) -> Array:
    """How much of the Stratonovich correction each axis can take, given the `free` facets.

    At a natural boundary the velocity must not point outward, or the flow would need data from
    outside: the correction is scaled down until it does not.
    """
    shares = np.ones(len(boundary_facets.normals))
    for time in times:
        feller_test = FellerTest(dynamics.generator.at(time), boundary_facets)
        drift_in = np.maximum(-feller_test.outward, 0)
        correction_in = -boundary_facets.normal_part(dynamics.correction, time)
        limiting = free[:, None] & ~feller_test.diffusive & (correction_in > drift_in)
        allowed = drift_in[limiting] / correction_in[limiting]
        crosses = np.abs(boundary_facets.normals[:, limiting.nonzero()[0]]) > 1e-8
        if (crosses.sum(axis=0) > 1).any():
            crosses[:] = True  # An oblique boundary is only safe with one share for all axes.
        shares = np.minimum(shares, np.where(crosses, allowed, 1.0).min(axis=1, initial=1.0))
    return shares


def drift_velocity(
    dynamics: SymbolicSDE, shares: Array, normals: Array, axes: Collection[int]
) -> Vector:
    """The drift less shares of the correction, without its parts along `normals` and `axes`.

    A velocity that crosses a wall, or a jump of a coefficient, costs the splitting its order.
    """
    velocity = [
        drift - share * correction
        for drift, share, correction in zip(
            dynamics.generator.drift, shares.tolist(), dynamics.correction, strict=True
        )
    ]
    barred = np.hstack([normals, np.eye(len(velocity))[:, sorted(axes)]])
    strengths, directions = np.linalg.eigh(barred @ barred.T)
    tangents = directions[:, strengths < 1e-10]
    return tuple(
        sum((weight * part for weight, part in zip(row, velocity, strict=True)), ZERO)
        for row in np.round(tangents @ tangents.T, 14).tolist()
    )


def compressions(field: Vector, x: Array, times: Sequence[float]) -> Array:
    """The least and the largest ∂ᵢ fieldᵢ at the points x, with shape (2, dimension)."""
    extremes = np.array([[np.inf], [-np.inf]]).repeat(len(field), axis=1)
    for axis, part in enumerate(field):
        slope = partial(part, axis)
        for time in times if axes_of(slope) else ():
            values = tabulate(slope, x, t=time)
            values = values[np.isfinite(values)]
            low, high = extremes[:, axis]
            extremes[:, axis] = values.min(initial=low), values.max(initial=high)
    return extremes


def wave_growth(
    generator: Generator, moved: Vector, x: Array, wavenumbers: Array, stages: Sequence[complex]
) -> float:
    """The exponent by which a diffusion stage can amplify a wave, because of the drift `moved`.

    For a time τ and a wavenumber k it is |Im τ| |moved| k − Re τ · variance · k² / 2.
    """
    speed, variance = np.abs(tabulate([moved, generator.variances], x, t=generator.time))
    largest = 0.0
    for stage in {complex(each.real, abs(each.imag)) for each in stages if each.imag}:
        with np.errstate(all="ignore"):
            k = np.fmin(wavenumbers, stage.imag * speed / (stage.real * variance))
            growth = stage.imag * speed * k - stage.real * variance * k**2 / 2
        largest = np.nanmax(growth, initial=largest)
    return float(largest)
