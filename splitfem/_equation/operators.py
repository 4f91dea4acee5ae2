"""The two kinds of operator that a flow can advance, as symbolic coefficients."""

from dataclasses import dataclass
from functools import cached_property
from itertools import chain
from typing import Any

import numpy as np

from splitfem._arrays import Coordinates
from splitfem._equation.expressions import (
    ZERO,
    Expr,
    axes_of,
    depends_on,
    partial,
    require_finite,
    scalar,
    substitute,
    symbol,
)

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
        axes = range(len(self.drift))
        covariance = tuple(tuple(self._flux_entry(i, j) for j in axes) for i in axes)
        advection = tuple(
            self.drift[j] - 0.5 * sum((partial(covariance[i][j], i) for i in axes), ZERO)
            for j in axes
        )
        return {
            "covariance": covariance,
            "advection": advection,
            "discount": self.discount,
            "boundary_covariance": covariance,
        }

    def _flux_entry(self, i: int, j: int) -> Expr:
        """The factor of ∂ⱼu in the flux along axis i.

        A mixed derivative may be integrated by parts along either axis, so take one along which its
        factor is constant. Differentiating √v instead leaves a pole that quadrature turns into a
        false drift, and that ruins a process which lingers at v = 0.
        """
        entry = self.covariance[i][j]
        varies = axes_of(entry)
        if (i in varies) == (j in varies):
            return entry
        return ZERO if i in varies else 2 * entry

    @cached_property
    def depends_on_time(self) -> bool:
        time = symbol("t", len(self.drift))
        entries = (*self.drift, *chain(*self.covariance), self.discount)
        return any(depends_on(entry, time) for entry in entries)

    def at(self, time: float) -> "Generator":
        """The generator with its coefficients frozen at a calendar time."""
        if not self.depends_on_time:
            return self
        now = {symbol("t", len(self.drift)): scalar(time, "a time")}
        drift, *covariance = (
            tuple(substitute(entry, now) for entry in row) for row in (self.drift, *self.covariance)
        )
        return Generator(drift, tuple(covariance), substitute(self.discount, now))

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
