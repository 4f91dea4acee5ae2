"""Heston's model with a Gaussian short rate."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np
import ufl

from splitfem._arrays import Coordinates
from splitfem._claims import Claim
from splitfem._equation.expressions import symbol
from splitfem._equation.sde import correlation_matrix
from splitfem._errors import InputError
from splitfem._meshes.zones import AxisPlan, Zone, gaussian_reach
from splitfem._models.assets import RATE_MOVE, LogSpot, Travel
from splitfem._models.heston import StochasticVariance
from splitfem._models.model import Bump, Chart, Model, Variable
from splitfem._models.ornstein_uhlenbeck import OrnsteinUhlenbeck
from splitfem._spec import Correlation, Rate, Reversion, Volatility


class HestonHullWhite(StochasticVariance):
    """Heston with the short rate dr = rate_kappa (rate_theta − r) dt + rate_sigma dB from r0.

    B has the correlation rho_sr with the spot's noise and rho_vr with the variance's.
    """

    kind: ClassVar[str] = "heston_hull_white"

    r0: Rate
    rate_kappa: Reversion
    rate_theta: Rate
    rate_sigma: Volatility
    rho_sr: Correlation = 0.0
    rho_vr: Correlation = 0.0

    def _problems(self) -> Iterator[tuple[str, str]]:
        yield from super()._problems()
        try:
            correlation_matrix(self._correlation(), 3)
        except InputError as error:
            yield "rho, rho_sr, rho_vr", f"their {error}"

    def _correlation(self) -> list[list[float]]:
        rho, sr, vr = self.rho, self.rho_sr, self.rho_vr
        return [[1, rho, sr], [rho, 1, vr], [sr, vr, 1]]

    def _roughness(self, maturity: float) -> float:
        return max(abs(self.rho_sr), abs(self.rho_vr)) * self.rate_sigma * maturity**2

    def _carry(self) -> None:
        return None

    def _variables(self) -> Sequence[Variable]:
        return [*super()._variables(), Variable("short rate", self.r0)]

    def _rho_bump(self) -> Bump:
        """A parallel shift of the whole curve."""

        def shifted(change: float) -> Model:
            moved = {"r0": self.r0 + change, "rate_theta": self.rate_theta + change}
            return self.model_copy(update=moved)

        return Bump(shifted, RATE_MOVE)

    def _mean_rate(self, maturity: float) -> float:
        loading = OrnsteinUhlenbeck(self.rate_kappa, 0.0).loadings(maturity)[0]
        return self.rate_theta + (self.r0 - self.rate_theta) * loading / maturity

    def _chart(self, claim: Claim, anchor: Self) -> Chart:
        maturity, rates = claim.maturity, OrnsteinUhlenbeck(self.rate_kappa, self.rate_sigma)
        from_rates = float(rates.integral_variance(maturity))
        with_spot = 2 * max(self.rho_sr, 0) * self._travel(maturity).deviation * from_rates**0.5
        travel = self._travel(maturity, from_rates + with_spot)
        plain = not (claim.has_barrier or claim.events or self._dividends(maturity))
        if plain and claim.exercise is None:
            return self._forward_chart(claim, rates, travel)
        carry = anchor._mean_rate(maturity) - self.dividend_yield
        axis = LogSpot.following(self.spot, carry, claim)

        def dynamics(x: Any) -> Any:
            root = ufl.sqrt(x[1])
            drifts = [
                x[2] - self.dividend_yield,
                self.kappa * (self.theta - x[1]),
                self.rate_kappa * (self.rate_theta - x[2]),
            ]
            rows = [[root, 0.0, 0.0], [0.0, self.sigma * root, 0.0], [0.0, 0.0, self.rate_sigma]]
            return drifts, rows, x[2]

        def rate_plan(tail: float) -> AxisPlan:
            deviation = max(math.sqrt(rates.covariance(maturity)[0, 0]), 2 * RATE_MOVE)
            mean = self.rate_theta + (self.r0 - self.rate_theta) * math.exp(
                -self.rate_kappa * maturity
            )
            lower, upper = min(self.r0, mean), max(self.r0, mean)
            lower += float(rates.forward_shift(maturity, maturity)[0]) / 2
            reach = 0.9 * gaussian_reach(tail) * deviation
            # A change of the rate moves the forward, and so matters on the spot's scale.
            size = 1.5 * travel.deviation / float(rates.loadings(maturity)[0])
            ends, zones = (lower - reach, upper + reach), [Zone(lower, upper, size)]
            if claim.exercise is None:
                return AxisPlan(*ends, zones, growth=0.5)
            # The worth of exercising early turns on the rate itself.
            return AxisPlan(*ends, [*zones, Zone(lower, upper, 3 * deviation)], [self.r0], 0.5)

        def plans(tail: float) -> list[AxisPlan]:
            spot = axis.plan(self, claim, travel, carry, tail)
            return [
                spot,
                self._variance_plan(claim, tail, roughness=self._roughness(maturity)),
                rate_plan(tail),
            ]

        return axis.chart(self, claim, dynamics, self._correlation(), plans)

    def _forward_chart(self, claim: Claim, rates: OrnsteinUhlenbeck, travel: Travel) -> Chart:
        """For a payoff at the maturity alone, the rate drops out of the equation.

        Counted in bonds of that maturity, the spot and its variance are Markov by themselves, with
        coefficients that depend on time. The rate rides along as a third coordinate.
        """
        maturity, kappa = claim.maturity, self.rate_kappa

        def bond(time: float, rate: Any) -> Any:
            length = maturity - time
            mean = self.rate_theta * length + (rate - self.rate_theta) * rates.loadings(length)[0]
            return np.exp(rates.integral_variance(length) / 2 - mean)

        def forward(time: float, spot: Any, rate: Any) -> Any:
            return spot * math.exp(-self.dividend_yield * (maturity - time)) / bond(time, rate)

        axis = LogSpot(spot=float(forward(0.0, self.spot, self.r0)))
        length = maturity - symbol("t", 2)
        loading = length * (1 - kappa * length / 2)
        if abs(kappa * maturity) > 1e-5:
            loading = (1 - ufl.exp(-kappa * length)) / kappa
        # The bond's own noise, −rate_sigma · loading · dB, is a third motion in the forward.
        bond_volatility = self.rate_sigma * loading

        def dynamics(x: Any) -> Any:
            root = ufl.sqrt(x[1])
            tilt = self.rho_vr * self.sigma * bond_volatility * root
            drifts = [0.0, self.kappa * (self.theta - x[1]) - tilt]
            return drifts, [[root, 0.0, bond_volatility], [0.0, self.sigma * root, 0.0]], 0.0

        def coordinates(time: float, state: Coordinates) -> Coordinates:
            return [axis.of_spot(time, forward(time, state[0], state[2])), state[1], state[2]]

        def scale(time: float, x: Coordinates) -> Any:
            return (1 + np.exp(x[0])) * (bond(time, x[2]) if len(x) > 2 else 1.0)

        def plans(tail: float) -> list[AxisPlan]:
            variance = self._variance_plan(claim, tail, roughness=self._roughness(maturity))
            return [axis.plan(self, claim, travel, 0.0, tail), variance]

        chart = axis.chart(self, claim, dynamics, self._correlation(), plans)
        return replace(chart, coordinates=coordinates, scale=scale)
