"""Look at an SDE on a mesh before solving: is it rough, and how can it be split?"""

from collections.abc import Iterable, Sequence
from functools import cached_property, reduce
from itertools import chain, product
from operator import or_

import numpy as np
from mpi4py import MPI

from splitfem._core.arrays import Array
from splitfem._core.errors import InputError, doubt
from splitfem._core.runtime.parallel import on_any_rank, together
from splitfem._fem.assembly.viscosity import pressure
from splitfem._fem.driver.problem import Problem
from splitfem._fem.equation.expressions import Expr, is_zero, level_sets, require_finite, tabulate
from splitfem._fem.equation.facets import BoundaryFacets, FellerTest
from splitfem._fem.equation.operators import Generator, Vector
from splitfem._fem.equation.roughness import Roughness, roughness
from splitfem._fem.equation.sde import dynamics
from splitfem._fem.equation.split import (
    compressions,
    correction_shares,
    drift_velocity,
    wave_growth,
)
from splitfem._fem.equation.timing import moments
from splitfem._fem.spaces.space import Space
from splitfem.forms._fields import resolved_peclet

# A velocity is steep along an axis if its slope times the maturity varies by more than this. A
# steep velocity spoils the splitting's accuracy: from 5 on, eight steps lose their fourth digit.
# The Stratonovich correction can move to the diffusion flow at no cost, so its limit is low. The
# drift itself would lose its upwinding there, so its limit is high.
_STEEP_CORRECTION, _STEEP_DRIFT = 3.0, 80.0

# A complex stage may amplify a wave by the exponential of this before the split is changed.
_MOST_GROWTH = 1.0

# Steps are divided to keep that growth down, but not beyond the cost of so many pieces.
_PIECES = (1, 2, 4, 8, 16, 32)

# A velocity runs along a wall if its normal part there is below this share of that in the cell.
_TANGENTIAL = 1e-6


class MeshSurvey:
    """Every method is collective."""

    def __init__(self, problem: Problem, space: Space) -> None:
        self._problem, self._space = problem, space
        self.dynamics = dynamics(problem.sde, space.dimension)
        self._generator = self.dynamics.generator
        self._moments = moments(problem.breakpoints, problem.maturity)
        self.times = self._moments if self._generator.timing else [0.0]

    @cached_property
    def feller_tests(self) -> list[FellerTest]:
        return [self.feller_test(time) for time in self.times]

    @cached_property
    def points(self) -> Array:
        """This rank's nodes, and points between them."""
        shares = (0.55, 0.0, 0.3, 0.85)[: self._space.degree]
        inner = self._space.spokes.at(shares).reshape(self._space.dimension, -1)
        return np.hstack([self._space.nodes, inner])

    def feller_test(self, time: float) -> FellerTest:
        boundary_facets = self._space.boundary_facets
        with together(self._space.comm):
            return FellerTest(self._generator.at(time), boundary_facets)

    @cached_property
    def rough_diffusion(self) -> Roughness:
        return self._roughness(chain(*self._generator.covariance), self.times)

    @cached_property
    def _rough_rest(self) -> Roughness:
        found = self._roughness([*self._generator.drift, self._generator.discount], self.times)
        source = self._problem.source
        return found if source is None else found | self._roughness([source], self._moments)

    def vet(self, walls: Array) -> None:
        """Refuse what has no one meaning, and warn of what the mesh cannot carry."""
        if self.rough_diffusion.jumps and self._problem.sde.calculus == "stratonovich":
            raise InputError(
                "Stratonovich's calculus needs a continuous diffusion, and this one jumps; "
                "write the SDE in Itô's form"
            )
        unclear = any(
            (each.may_stay_or_return & walls[:, None]).any() for each in self.feller_tests
        )
        if on_any_rank(self._space.comm, unclear):
            raise InputError(
                "the noise vanishes on a Reflecting boundary that the process reaches, so nothing "
                "there can push it back; move that boundary inward, or change the variable"
            )
        rough = {"diffusion": self.rough_diffusion, "drift, discount or source": self._rough_rest}
        for what, found in rough.items():
            if found.inside_a_cell is not None:
                point = ", ".join(f"{y:.5g}" for y in found.inside_a_cell)
                doubt(
                    f"the {what} jumps, or changes too fast for the mesh, inside a cell near "
                    f"x = ({point}), so the error is of first order in that cell's width. Put a "
                    "cell face on a jump, and small cells at a steep change"
                )

    def require_finite_at_the_ends(self) -> None:
        """A split freezes the coefficients today and at the maturity, where some have a pole."""
        generator, source = self._generator, self._problem.source
        x = self._space.spokes.at([0.5]).reshape(self._space.dimension, -1)
        formulas = generator.formulas + ([] if source is None else [source])
        with together(self._space.comm):
            for time in (0.0, self._problem.maturity):
                values = tabulate(formulas, x, t=time)
                require_finite(values, x, f"at the time {time:g}, a coefficient")

    def velocity(self, closed: Array, stages: Sequence[complex]) -> tuple[Vector, int] | None:
        """The velocity of the drift flow, given the `closed` facets and the diffusion's times, and
        the pieces into which a step must be divided.

        None if the drift that the diffusion flow would have to take is too strong for its
        diffusion.
        """
        # A velocity may cross walls whose layers are lost anyway: its error stays in their cells.
        may_cross = bool(stages) and self._layers_are_thin(closed)
        rims, masks = zip(
            *self._space.comm.allgather((self._space.boundary_facets, closed)), strict=True
        )
        boundary_facets, closed = BoundaryFacets.joined(list(rims)), np.concatenate(masks)
        shares = correction_shares(self.dynamics, boundary_facets, ~closed, self.times)
        normals = boundary_facets.normals[:, closed & (not may_cross)]
        correction = self.dynamics.correction  # It jumps where the diffusion has a kink.
        noise = self.rough_diffusion.axes | self._steep(correction, _STEEP_CORRECTION)
        noise |= self._roughness(filter(level_sets, correction), self.times).axes
        rest = self._rough_rest.axes | self._steep(self._generator.drift, _STEEP_DRIFT)
        shares = shares * (not noise)
        whole = drift_velocity(self.dynamics, shares, normals[:, :0], ())
        # Where there is too little diffusion, a rough drift is better off with upwinding.
        for pieces, axes in product(_PIECES, (noise | rest, noise)):
            velocity = drift_velocity(self.dynamics, shares, normals, axes)
            if self._is_safe(whole, velocity, [stage / pieces for stage in stages]):
                return velocity, pieces
        return None

    def crosses(self, velocity: Vector, closed: Array) -> bool:
        """Whether a velocity has a part along the normal of a `closed` facet."""
        facets = self._space.boundary_facets.selected(closed)
        at_wall, inside = (
            self._space.comm.allreduce(
                max(
                    np.abs(facets.normal_part(velocity, t, *step)).max(initial=0)
                    for t in self._moments
                ),
                MPI.MAX,
            )
            for step in ((), (1.0,))
        )
        return bool(at_wall > _TANGENTIAL * inside)

    def needs_upwinding(self, generator: Generator, walls: Array) -> bool:
        """Whether the drift outweighs the diffusion over a cell, or at one of the `walls`."""
        space, found = self._space, False
        centres, widths = space.spokes.corners.mean(axis=2), space.spokes.widths
        for time in self.times:
            drift, variance = np.abs(
                tabulate([generator.drift, generator.variances], centres, t=time)
            )
            # The drift that the split leaves is a difference, which may be mere rounding.
            drift[drift < 1e-12 * np.abs(tabulate(self._generator.drift, centres, t=time))] = 0.0
            found |= bool((drift * widths > resolved_peclet(space.degree) * variance).any())
            found |= bool(pressure(space, generator.at(time), walls).any())
        return on_any_rank(space.comm, found)

    def _layers_are_thin(self, closed: Array) -> bool:
        """Whether most of the walls' layers are. They form where the drift points inward; if it
        does so nowhere, the walls that it points into count."""
        counts = np.zeros((2, 2), dtype=int)
        for test in self.feller_tests:
            for row, side in zip(counts, (test.outward < 0, test.outward > 0), strict=True):
                side = side & closed[:, None]
                row += side.sum(), (side & test.thin(self._space.degree)).sum()
        inward, outward = self._space.comm.allreduce(counts)
        nodes, thin = inward if inward[0] else outward
        return bool(2 * thin > nodes)

    def _is_safe(self, whole: Vector, velocity: Vector, stages: Sequence[complex]) -> bool:
        moved = tuple(a - b for a, b in zip(whole, velocity, strict=True))
        if whole == velocity or all(map(is_zero, moved)):
            return True
        spokes = self._space.spokes
        x = spokes.at([0.0, 0.5, 0.9])
        wavenumbers = (self._space.degree**2 / spokes.widths)[..., None, None]
        growths = [
            wave_growth(self._generator.at(t), moved, x, wavenumbers, stages) for t in self.times
        ]
        return bool(self._space.comm.allreduce(max(growths), MPI.MAX) <= _MOST_GROWTH)

    def _steep(self, field: Vector, most: float) -> set[int]:
        found = np.array(self._space.comm.allgather(compressions(field, self.points, self.times)))
        spread = found[:, 1].max(axis=0) - found[:, 0].min(axis=0)
        return set(np.flatnonzero(spread * self._problem.maturity > most).tolist())

    def _roughness(self, formulas: Iterable[Expr], times: Sequence[float]) -> Roughness:
        spokes = self._space.spokes
        with together(self._space.comm):
            mine = roughness(formulas, spokes, times)
        return reduce(or_, self._space.comm.allgather(mine))
