"""The two kinds of operator that a flow can advance, as symbolic coefficients."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from splitfem._arrays import Coordinates
from splitfem._equation.expressions import ZERO, Expr, partial, require_finite

type Vector = tuple[Expr, ...]
type Matrix = tuple[Vector, ...]


@dataclass(frozen=True, eq=False)
class Generator:
    """L u = drift·∇u + ½ covariance : ∇²u − discount u, discretised by Galerkin's method."""

    drift: Vector
    covariance: Matrix
    discount: Expr

    @cached_property
    def coefficients(self) -> dict[str, Any]:
        """What `forms.parabolic` asks for, by name."""
        advection = tuple(
            drift - 0.5 * sum((partial(entry, j) for j, entry in enumerate(row)), ZERO)
            for drift, row in zip(self.drift, self.covariance, strict=True)
        )
        return {
            "covariance": self.covariance,
            "advection": advection,
            "discount": self.discount,
            "boundary_covariance": self.covariance,
        }

    def without(self, velocity: Vector) -> "Generator":
        """L − velocity·∇."""
        rest = tuple(whole - part for whole, part in zip(self.drift, velocity, strict=True))
        return Generator(rest, self.covariance, self.discount)


@dataclass(frozen=True, eq=False)
class Transport:
    """L u = velocity·∇u, discretised by SUPG."""

    velocity: Vector

    @property
    def coefficients(self) -> dict[str, Any]:
        """What `forms.hyperbolic` asks for, by name."""
        return {"velocity": self.velocity}

    def unstabilised(self) -> Generator:
        """The same operator under plain Galerkin."""
        zeros = (ZERO,) * len(self.velocity)
        return Generator(self.velocity, (zeros,) * len(zeros), ZERO)


type Operator = Generator | Transport

_USERS_NAMES = {"covariance": "diffusion", "discount": "discount"}


def checked(name: str, values: Any, x: Coordinates) -> Any:
    """Vet the values of the coefficient `name` at the points x."""
    if name == "boundary_covariance":
        # On a natural boundary, rounding can push a square root's argument just below zero.
        if isinstance(values, list):
            return [checked(name, part, x) for part in values]
        return np.where(np.isfinite(values), values, 0.0)
    require_finite(values, x, f"the SDE's {_USERS_NAMES.get(name, 'drift or diffusion')}")
    return values
