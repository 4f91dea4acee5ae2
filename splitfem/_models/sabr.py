"""The SABR model."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Annotated, Any, ClassVar, Self

import numpy as np
import ufl
from pydantic import Field

from splitfem._claims import Claim
from splitfem._meshes.zones import AxisPlan, Zone, gaussian_reach
from splitfem._models.assets import SPOT_MOVE, VOLATILITY_MOVE, AssetModel, Travel
from splitfem._models.cev import ElasticAxis
from splitfem._models.model import Bump, Chart, Variable
from splitfem._spec import NUMERIC, Correlation, Positive, Rate, Volatility


class SABR(AssetModel):
    """dF = α F^beta dW, absorbed at 0, and dα = nu α dZ with α(0) = alpha."""

    kind: ClassVar[str] = "sabr"

    forward: Positive
    alpha: Positive
    beta: Annotated[float, Field(ge=0, le=1), NUMERIC]
    nu: Volatility
    rho: Correlation
    rate: Rate = 0.0

    def _spots(self) -> Sequence[float]:
        return [self.forward]

    def _carry(self) -> tuple[float, float]:
        return self.rate, self.rate

    def _variables(self) -> Sequence[Variable]:
        return [
            Variable("forward", self.forward, SPOT_MOVE * self.forward),
            Variable("alpha", self.alpha),
        ]

    def _vega_bumps(self) -> Sequence[Bump]:
        move = VOLATILITY_MOVE * self.forward ** (1 - self.beta)
        return [self._bump("alpha", min(move, self.alpha / 10))]

    def _chart(self, claim: Claim, anchor: Self) -> Chart:
        """The second axis is log(α / alpha)."""
        noise = anchor.alpha * math.sqrt(claim.maturity)
        spread = max(self.nu * math.sqrt(claim.maturity), 1e-3)
        axis = ElasticAxis(self.forward, self.beta, noise)

        def dynamics(x: Any) -> Any:
            volatility = self.alpha * ufl.exp(x[1]) * axis.elasticity(x)
            return [0.0, -(self.nu**2) / 2], [[volatility, 0.0], [0.0, self.nu]], self.rate

        def reach(tail: float) -> tuple[float, float]:
            rise = min(gaussian_reach(tail) * spread, math.log(1 / tail))
            return axis.reach(noise * math.exp(0.5 * rise), tail)

        def plans(tail: float) -> list[AxisPlan]:
            deviation = axis.deviation(noise)
            travel = Travel(
                deviation=deviation, reach=reach, sharpness=deviation / (1 + spread + spread**2)
            )
            distance = gaussian_reach(tail) * spread
            # Paths whose volatility has all but died add nothing to the price's time value.
            lower = -min(distance + spread**2 / 2, 0.6 * math.log(1 / tail))
            upper = min(distance, math.log(1 / tail))
            zone = Zone(-spread - spread**2 / 2, spread / 2, min(1.5 * spread, 1.2))
            return [
                axis.plan(self, claim, travel, 0.0, tail),
                AxisPlan(lower, upper, [zone], [0.0], growth=0.5, largest=2.5),
            ]

        chart = axis.log_spot.chart(self, claim, dynamics, [[1, self.rho], [self.rho, 1]], plans)
        return replace(
            chart,
            coordinates=lambda time, state: chart.coordinates(
                time, [state[0], *(np.log(alpha / self.alpha) for alpha in state[1:])]
            ),
        )
