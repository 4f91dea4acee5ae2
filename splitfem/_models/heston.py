"""Heston's stochastic-volatility model."""

import math
from collections.abc import Iterator, Sequence
from typing import Annotated, Any, ClassVar, Self

import numpy as np
import ufl
from pydantic import Field

from splitfem._arrays import Array
from splitfem._claims import Claim
from splitfem._meshes.zones import AxisPlan, Zone
from splitfem._models.assets import SPOT_MOVE, VOLATILITY_MOVE, AssetModel, LogSpot, Travel
from splitfem._models.model import Bump, Chart, Variable
from splitfem._models.square_root import SquareRoot
from splitfem._spec import NUMERIC, Correlation, Positive, Rate, Reversion, Volatility

_LEAST_VARIANCE = 1e-10
# The moments that bound the spot's reach, in units of one over its deviation.
_POWERS = np.geomspace(0.05, 30, 40)


class StochasticVariance(AssetModel):
    """The spot and its variance, dv = kappa (theta − v) dt + sigma √v dZ."""

    spot: Positive
    v0: Annotated[float, Field(ge=0, le=25), NUMERIC]
    kappa: Reversion
    theta: Annotated[float, Field(ge=-25, le=25), NUMERIC]
    sigma: Volatility
    rho: Correlation
    dividend_yield: Rate = 0.0

    def _problems(self) -> Iterator[tuple[str, str]]:
        if self.kappa * self.theta < 0:
            yield "theta", "kappa · theta must be at least 0, or the variance would turn negative"

    def _spots(self) -> Sequence[float]:
        return [self.spot]

    def _variables(self) -> Sequence[Variable]:
        return [Variable("spot", self.spot, SPOT_MOVE * self.spot), Variable("variance", self.v0)]

    def _vega_bumps(self) -> Sequence[Bump]:
        """By today's volatility √v0."""
        root = math.sqrt(self.v0)
        return [
            Bump(
                lambda change: self.model_copy(update={"v0": (root + change) ** 2}),
                min(VOLATILITY_MOVE, max(root / 10, 1e-6)),
            )
        ]

    def _variance(self, kappa: float | None = None) -> SquareRoot:
        inflow = self.kappa * self.theta
        return SquareRoot(self.v0, self.kappa if kappa is None else kappa, inflow, self.sigma)

    def _travel(self, maturity: float, extra_variance: float = 0.0) -> Travel:
        """`extra_variance` is that of an independent Gaussian part of the log-spot."""
        variance = self._variance()
        times = maturity * (np.arange(8) + 0.5) / 8
        total = max(maturity * float(variance.mean(times).mean()), _LEAST_VARIANCE * maturity)
        memory = min(maturity / math.sqrt(3), 1 / max(self.kappa, 1e-9))
        total = max(total, (self.sigma * memory / 100) ** 2)
        # How widely the integrated variance scatters, relative to its mean.
        scatter = self.sigma * memory / math.sqrt(total)
        sharp = total / (1 + scatter**2) * (1 - 0.75 * self.rho**2 * scatter / (1 + scatter))

        powers = _POWERS / math.sqrt(total + extra_variance)
        powers = np.array([-powers, 1 + powers])
        moments = self._log_moments(powers, maturity) + extra_variance * powers * (powers - 1) / 2

        def reach(tail: float) -> tuple[float, float]:
            """Chernoff's bounds, on the hitting probability times the time value at stake."""
            down, up = ((moments - math.log(tail)) / (0.5 + np.abs(powers - 0.5))).min(axis=1)
            return -down, up

        return Travel(
            deviation=math.sqrt(total + extra_variance),
            reach=reach,
            sharpness=math.sqrt(sharp + extra_variance / 8),
            skew=-self.rho * math.sqrt(total) * scatter / (1 + scatter),
        )

    def _log_moments(self, p: Array, maturity: float) -> Array:
        """log E[(S / forward)^p], which is infinite where the moment has exploded."""
        sigma = max(self.sigma, 1e-3)
        beta = self.kappa - self.rho * sigma * p
        d = np.sqrt(beta**2 - sigma**2 * p * (p - 1) + 1e-20j)
        decay = np.exp(-d * maturity)
        annuity = (1 - decay) / d
        scaled = (1 + decay + beta * annuity) / 2
        alive = (d.imag * maturity < 2 * np.pi) & (
            (scaled * np.exp(0.5j * d.imag * maturity)).real > 0
        )
        with np.errstate(all="ignore"):
            level = (beta - d.real) * maturity - 2 * np.log(np.abs(scaled))
            slope = (p * (p - 1) * annuity / (2 * scaled)).real
        moments = self.kappa * self.theta / sigma**2 * level + self.v0 * slope
        return np.where(alive, moments.clip(0), np.inf)

    def _variance_plan(self, claim: Claim, tail: float, *, roughness: float = 0.0) -> AxisPlan:
        """`roughness` is the total size of any terms in √v, which polynomials miss at zero."""
        maturity = claim.maturity
        # Under the spot's own measure the variance reverts at kappa − rho sigma.
        tilted = self._variance(self.kappa - self.rho * self.sigma)
        floors, ceilings = zip(
            *(each.reach(maturity, tail) for each in (self._variance(), tilted)), strict=True
        )
        floor, ceiling = min(floors), max(ceilings)
        typical = max(float(self._variance().mean(maturity / 2)), 1e-5 * ceiling, _LEAST_VARIANCE)
        feller = self._variance().feller
        lowest = float(self._variance().mean(maturity)) - 3 * self._variance().deviation(maturity)
        sticks = feller < 1 and lowest < 0
        share = 0.25 if sticks else 0.5
        if roughness and lowest < 0:
            missed = 1e-3 * roughness * math.sqrt(typical)
            # Still smaller cells would amplify rounding when the variance lingers at zero.
            share = min(share, max((tail / missed) ** (1 / (0.5 + feller)), 1e-7))
        zone = Zone(0.0, 0.0, typical * share, singular=sticks or claim.has_barrier)
        upper = max(ceiling, 1.2 * self.v0, 1.2 * min(self.theta, 4 * ceiling), _LEAST_VARIANCE)
        # At low variances the payoff stays sharp, which would spoil a cell that reaches them
        # needlessly. Both ends lie beyond theta, so that the drift needs no data from outside.
        lower = min(floor, self.theta if self.kappa > 0 else floor) / 1.2
        return AxisPlan(lower, upper, [zone], [self.v0], growth=1.0)


class Heston(StochasticVariance):
    """dS = (rate − dividend_yield) S dt + √v S dW and dv = kappa (theta − v) dt + sigma √v dZ.

    W and Z have the correlation rho. The Feller condition is not needed.
    """

    kind: ClassVar[str] = "heston"

    rate: Rate

    def _carry(self) -> tuple[float, float]:
        return self.rate, self.dividend_yield

    def _chart(self, claim: Claim, anchor: Self) -> Chart:
        if self.sigma and not (self.v0 or self.kappa * self.theta):  # The variance stays at zero.
            return self.model_copy(update={"sigma": 0.0})._chart(claim, anchor)
        carry, travel = self.rate - self.dividend_yield, self._travel(claim.maturity)
        axis = LogSpot.following(self.spot, carry, claim)

        def dynamics(x: Any) -> Any:
            root = ufl.sqrt(x[1])
            drifts = [carry, self.kappa * (self.theta - x[1])]
            return drifts, [[root, 0.0], [0.0, self.sigma * root]], self.rate

        def plans(tail: float) -> list[AxisPlan]:
            return [axis.plan(self, claim, travel, carry, tail), self._variance_plan(claim, tail)]

        return axis.chart(self, claim, dynamics, [[1, self.rho], [self.rho, 1]], plans)
