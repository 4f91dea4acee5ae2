"""The constant-elasticity-of-variance model."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Annotated, Any, ClassVar, Self

import ufl
from pydantic import Field

from splitfem._claims import Claim
from splitfem._meshes.zones import AxisPlan, Zone, gaussian_reach
from splitfem._models.assets import SPOT_MOVE, VOLATILITY_MOVE, AssetModel, LogSpot, Travel
from splitfem._models.model import Bump, Chart, Variable
from splitfem._spec import NUMERIC, Positive, Rate


class CEV(AssetModel):
    """dS = (rate − dividend_yield) S dt + sigma S^beta dW, absorbed at 0."""

    kind: ClassVar[str] = "cev"

    spot: Positive
    sigma: Positive
    beta: Annotated[float, Field(ge=-4, le=2), NUMERIC]
    rate: Rate
    dividend_yield: Rate = 0.0

    def _spots(self) -> Sequence[float]:
        return [self.spot]

    def _carry(self) -> tuple[float, float]:
        return self.rate, self.dividend_yield

    def _variables(self) -> Sequence[Variable]:
        return [Variable("spot", self.spot, SPOT_MOVE * self.spot)]

    def _vega_bumps(self) -> Sequence[Bump]:
        move = VOLATILITY_MOVE * self.spot ** (1 - self.beta)
        return [self._bump("sigma", min(move, self.sigma / 10))]

    def _chart(self, claim: Claim, anchor: Self) -> Chart:
        carry = self.rate - self.dividend_yield
        axis = ElasticAxis(self.spot, self.beta, anchor.sigma * math.sqrt(claim.maturity))

        def dynamics(x: Any) -> Any:
            return [carry * axis.share(x)], [[self.sigma * axis.elasticity(x)]], self.rate

        def plans(tail: float) -> list[AxisPlan]:
            noise = self.sigma * math.sqrt(claim.maturity)
            stretch = math.exp(abs(carry * (1 - self.beta)) * claim.maturity)
            travel = Travel(
                deviation=axis.deviation(noise),
                reach=lambda tail: axis.reach(stretch * noise, tail),
            )
            return [axis.plan(self, claim, travel, carry, tail)]

        return axis.log_spot.chart(self, claim, dynamics, 1.0, plans)


class ElasticAxis:
    """The first axis where the noise is proportional to S^beta and zero absorbs.

    It is logarithmic down to the spots from which zero is within reach, and linear below them.
    `noise` is the size of the whole move in S^(1 − beta) / (1 − beta).
    """

    def __init__(self, spot: float, beta: float, noise: float) -> None:
        self._spot, self._beta, self._power = spot, beta, 1 - beta
        shift = 0.0
        if beta < 1:
            closeness = min(1.0, self._power * noise / spot**self._power)
            shift = spot * max(closeness ** (1 / self._power), 1e-12)
        self.log_spot = LogSpot(spot=spot, shift=shift)

    def share(self, x: Any) -> Any:
        """S / (S + shift)."""
        shift = self.log_spot.shift
        return 1 - shift / (self._spot + shift) * ufl.exp(-x[0])

    def elasticity(self, x: Any) -> Any:
        """S^beta / (S + shift)."""
        shifted = (self._spot + self.log_spot.shift) ** -self._power * ufl.exp(-self._power * x[0])
        return shifted * self.share(x) ** self._beta if self._beta else shifted

    def deviation(self, noise: float) -> float:
        return noise * self._spot**self._beta / (self._spot + self.log_spot.shift)

    def reach(self, noise: float, tail: float) -> tuple[float, float]:
        relative = noise / self._spot**self._power
        distance = gaussian_reach(tail) * relative
        distance += min(distance, abs(self._beta) * relative**2 / 2)
        return self._after(-distance), self._after(distance)

    def plan(
        self, model: AssetModel, claim: Claim, travel: Travel, carry: float, tail: float
    ) -> AxisPlan:
        plan = self.log_spot.plan(model, claim, travel, carry, tail)
        zero = float(self.log_spot.of_spot(0, 0.0))
        if self._beta in (0, 0.5, 1) or plan.lower > zero + 0.01:
            return replace(plan, zones=[*plan.zones, Zone(zero, zero, 0.3, singular=True)])
        # Other powers of S are no polynomials, and negative ones are not even finite at zero.
        size = min(0.3, (100 * max(tail, 1e-11)) ** (1 / (0.8 + max(self._beta, 0))))
        if self._beta < 0:
            size = max(tail, 1e-11)
            plan = replace(plan, lower=max(plan.lower, zero + size))
        return replace(plan, zones=[*plan.zones, Zone(zero, zero, size)])

    def _after(self, move: float) -> float:
        if self._power * move <= -1:
            return math.copysign(math.inf, move)
        log_ratio = math.log1p(self._power * move) / self._power if self._power else move
        return float(self.log_spot.of_spot(0, self._spot * math.exp(min(log_ratio, 200))))
