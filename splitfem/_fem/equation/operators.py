"""The two kinds of operator that a flow can advance, as symbolic coefficients."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain
from typing import Any

import numpy as np

from splitfem._core.arrays import Array, Coordinates
from splitfem._fem.equation.expressions import ZERO, Expr, axes_of, evaluate, require_finite
from splitfem._fem.equation.timing import Timing

type Vector = tuple[Expr, ...]
type Matrix = tuple[Vector, ...]

# A face's two sides are read this share of the smallest cell away, or a few roundings if that is
# more. The direction is parallel to no face that anyone would draw.
_BESIDE, _ROUNDINGS, _ASKEW = 1e-8, 1e-15, (1.0, 0.618, 0.271)

# A slope is taken over this share of the smallest cell, which no Gauss point is as near to a face.
_APART = 1e-3


@dataclass(frozen=True, eq=False)
class Generator:
    """L u = drift·∇u + ½ covariance : ∇²u − discount u, at a calendar time.

    If it is `upwinded`, it takes the form of that name.
    """

    drift: Vector
    covariance: Matrix
    discount: Expr
    time: float = 0.0
    upwinded: bool = False

    @property
    def formulas(self) -> list[Expr]:
        return [*self.drift, *chain(*self.covariance), self.discount]

    @property
    def variances(self) -> Vector:
        """The diagonal of the covariance."""
        return tuple(row[axis] for axis, row in enumerate(self.covariance))

    @cached_property
    def timing(self) -> Timing:
        return Timing(self.formulas, len(self.drift))

    def at(self, time: float) -> "Generator":
        return replace(self, time=time)

    def without(self, velocity: Vector) -> "Generator":
        """L − velocity·∇."""
        rest = tuple(whole - part for whole, part in zip(self.drift, velocity, strict=True))
        return replace(self, drift=rest)

    def field(self, name: str, x: Coordinates, smallest: Array) -> Any:
        """The values of a field of `forms.nondivergent`, given the least cell width of each axis.

        A covariance may jump on a face. Between cells the smaller side counts, so that a region
        without diffusion stays decoupled. At a wall the larger side counts, since a formula may
        vanish beyond the domain.
        """
        place, _, kind = name.rpartition("_")
        formulas = getattr(self, kind)
        if not place:
            values = evaluate(formulas, x, t=self.time)
            require_finite(values, x, f"the SDE's {kind.replace('covariance', 'diffusion')}")
            return values
        return _on_face(formulas, x, self.time, smallest, larger=place == "wall")


@dataclass(frozen=True, eq=False)
class Transport:
    """L u = velocity·∇u at a calendar time.

    With `typical_times`, the upwinding takes its strength from the speeds at those times.
    """

    velocity: Vector
    time: float = 0.0
    typical_times: tuple[float, ...] = ()

    @cached_property
    def timing(self) -> Timing:
        return Timing(self.velocity, len(self.velocity))

    @cached_property
    def is_coupled(self) -> bool:
        """Whether a component depends on another axis, so that paths can spiral into a sink."""
        return any(axes_of(each) - {axis} for axis, each in enumerate(self.velocity))

    def at(self, time: float) -> "Transport":
        return replace(self, time=time)

    def as_generator(self, *, upwinded: bool) -> Generator:
        """The same operator in the forms that know reflecting walls."""
        zeros = (ZERO,) * len(self.velocity)
        return Generator(self.velocity, (zeros,) * len(zeros), ZERO, upwinded=upwinded)

    def field(self, name: str, x: Coordinates, smallest: Array) -> Any:
        """The values of a field of `forms.hyperbolic` or `forms.upwind`."""
        if name == "face_velocity":
            return _on_face(self.velocity, x, self.time, smallest, larger=True)
        if name == "slopes":
            return [self._slope(axis, x, _APART * width) for axis, width in enumerate(smallest)]
        times = [self.time] if name == "velocity" else self.typical_times
        values = [evaluate(self.velocity, x, t=time) for time in times]
        require_finite(values, x, "the SDE's drift or diffusion")
        if name == "velocity":
            return values[0]
        axes = range(len(self.velocity))
        return [[sum(v[i] * v[j] for v in values) / len(values) for j in axes] for i in axes]

    def _slope(self, axis: int, x: Coordinates, step: float) -> Any:
        """The largest |∂velocity/∂x| along an axis. It only sets δ, so a difference will do."""
        moved, largest = [y + step * (i == axis) for i, y in enumerate(x)], np.zeros(())
        for time in (self.typical_times or [self.time]) if self.is_coupled else ():
            here, there = (evaluate(self.velocity[axis], y, t=time) for y in (x, moved))
            largest = np.fmax(largest, np.abs(there - here) / step)
        return largest


type Operator = Generator | Transport


def _on_face(formulas: Any, x: Coordinates, time: float, smallest: Array, *, larger: bool) -> Any:
    steps = [
        slant * (_BESIDE * width + _ROUNDINGS * np.abs(y))
        for y, width, slant in zip(x, smallest, _ASKEW, strict=False)
    ]
    sides = ([y + sign * step for y, step in zip(x, steps, strict=True)] for sign in (1, -1))
    one, other = (evaluate(formulas, side, t=time) for side in sides)
    return _chosen(_is_larger(one, other) == larger, one, other)


def _is_larger(one: list[Any], other: list[Any]) -> Array:
    """Compares vectors, or the diagonals of matrices, whatever the units of the axes."""
    lead = np.zeros(())
    for axis, (a, b) in enumerate(zip(one, other, strict=True)):
        a, b = (np.abs(each[axis] if isinstance(each, list) else each) for each in (a, b))
        with np.errstate(all="ignore"):
            lead = lead + np.nan_to_num((a - b) / (a + b))
    return lead > 0


def _chosen(first: Array, one: Any, other: Any) -> Any:
    """Beyond a natural boundary a square root is not finite, and then the other side counts."""
    if isinstance(one, list):
        return [_chosen(first, a, b) for a, b in zip(one, other, strict=True)]
    values = np.where(first & np.isfinite(one) | ~np.isfinite(other), one, other)
    return np.where(np.isfinite(values), values, 0.0)
