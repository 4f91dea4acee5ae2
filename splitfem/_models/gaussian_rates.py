"""Short rates with Gaussian factors: Vasicek, Hull–White and G2++."""

import math
from abc import abstractmethod
from collections.abc import Iterator, Sequence
from typing import Annotated, Any, ClassVar, Self

import numpy as np
from pydantic import Field

from splitfem._arrays import Array, Coordinates
from splitfem._claims import Claim
from splitfem._equation.sde import SDE
from splitfem._meshes.zones import AxisPlan, Zone, gaussian_reach
from splitfem._models.model import Bump, Chart, Variable, linear
from splitfem._models.ornstein_uhlenbeck import OrnsteinUhlenbeck
from splitfem._models.principal_axes import principal_axes
from splitfem._models.short_rate import RATE_MOVE, Curve, ShortRateModel, log_discount
from splitfem._spec import LISTED, NUMERIC, Correlation, Rate, Reversion

RateVolatility = Annotated[float, Field(ge=0, le=1), NUMERIC]

_VOLATILITY_MOVE = 1e-4
_LEAST_VARIANCE = 1e-14
_MOST_PIECES = 300


class _Gaussian(ShortRateModel):
    @abstractmethod
    def _factors(self) -> OrnsteinUhlenbeck: ...

    def _centred(self, time: float, state: Coordinates) -> Coordinates:
        """The factors, from the model's own state variables."""
        return state

    def _bond_terms(self, length: Any) -> tuple[Any, Array]:
        factors = self._factors()
        return factors.integral_variance(length) / 2, factors.loadings(length)

    def _chart(self, claim: Claim, anchor: Self) -> Chart:
        """The factors are L x, where x has the unit covariance at the maturity."""
        maturity, factors = claim.maturity, self._factors()
        size = len(factors.kappa)
        covariance = anchor._factors().covariance(maturity) + _LEAST_VARIANCE * np.eye(size)
        loadings = factors.loadings(claim.tenor or maturity)
        axes, _ = principal_axes(covariance, loadings[None])
        inverse = np.linalg.inv(axes)
        reversion = -inverse @ np.diag(factors.kappa) @ axes
        shift = inverse @ factors.forward_shift(maturity, maturity + claim.tenor)
        tilts = np.abs(factors.loadings(maturity + claim.tenor) @ axes)

        def deviations(time: float) -> Array:
            variances = (inverse @ factors.covariance(time) @ inverse.T).diagonal()
            return np.sqrt(variances.clip(1e-4))

        first, gap = deviations(claim.first_date), deviations(claim.decision_gap)

        def plan(axis: int, tail: float) -> AxisPlan:
            lower, upper = min(0.0, shift[axis]), max(0.0, shift[axis])
            zones = [Zone(lower, upper, 4.0)]
            if claim.tenor:
                wide = 1.0 if axis == 0 else 2.0
                zones += [
                    Zone(lower - 1.5, upper + 1.5, wide * min(1.5, 3 * gap[axis])),
                    Zone(0.0, 0.0, wide * 2 * first[axis]),
                ]
            reach, largest = gaussian_reach(tail), 2.5 / max(tilts[axis], 1e-9)
            # A factor that flees its mean leaves the mesh, so its ends need data.
            flees = bool(reversion[axis, axis] > 0)
            ends = lower - reach, upper + reach
            return AxisPlan(*ends, zones, [0.0], largest=largest, stopped=(flees, flees))

        return Chart(
            sde=SDE(
                drift=lambda x: linear(reversion, list(x)),
                diffusion=(inverse * factors.sigma).tolist(),
                correlation=factors.correlation,
                discount=lambda x: sum(linear(axes, list(x))),
            ),
            coordinates=lambda time, state: linear(inverse, self._centred(time, state)),
            plans=lambda tail: [plan(axis, tail) for axis in range(size)],
            # Krylov errors are relative to the largest value, and low rates make that one huge.
            pieces=math.ceil(min(1e-9 + 5 * float(tilts @ tilts), _MOST_PIECES)),
            **self._market_and_scale(lambda x: linear(axes, x)),
        )


class Vasicek(_Gaussian):
    """dr = kappa (theta − r) dt + sigma dW from r0."""

    kind: ClassVar[str] = "vasicek"

    r0: Rate
    kappa: Reversion
    theta: Rate
    sigma: RateVolatility

    def _factors(self) -> OrnsteinUhlenbeck:
        return OrnsteinUhlenbeck(self.kappa, self.sigma)

    def _variables(self) -> Sequence[Variable]:
        return [Variable("short rate", self.r0, RATE_MOVE)]

    def _vega_bumps(self) -> Sequence[Bump]:
        return [self._bump("sigma", _VOLATILITY_MOVE)]

    def _centred(self, time: float, state: Coordinates) -> Coordinates:
        return [state[0] - self.theta - (self.r0 - self.theta) * math.exp(-self.kappa * time)]

    def _shift_integral(self, time: Any) -> Any:
        return self.theta * time + (self.r0 - self.theta) * self._factors().loadings(time)[..., 0]


class HullWhite(_Gaussian):
    """r = φ(t) + Σ xᵢ with dxᵢ = −kappaᵢ xᵢ dt + sigmaᵢ dWᵢ, and φ such that the curve is met.

    One factor is Hull–White. Two, with their correlation rho, are G2++. Give a flat `rate` or a
    `curve` of (time, zero rate) pairs.
    """

    kind: ClassVar[str] = "hull_white"

    kappa: Annotated[tuple[Reversion, ...], Field(min_length=1, max_length=2), LISTED]
    sigma: Annotated[tuple[RateVolatility, ...], Field(min_length=1, max_length=2), LISTED]
    rho: Correlation | None = None
    rate: Rate | None = None
    curve: Curve | None = None

    def _problems(self) -> Iterator[tuple[str, str]]:
        yield from self._length_problems("kappa", "sigma")
        if (self.rate is None) == (self.curve is None):
            yield "curve", "give either a flat `rate` or a `curve`"
        if len(self.kappa) == 2 and self.rho is None:
            yield "rho", "this key is missing, and two factors need it"
        if len(self.kappa) == 1 and self.rho:
            yield "rho", "one factor has no correlation"

    def _factors(self) -> OrnsteinUhlenbeck:
        return OrnsteinUhlenbeck(self.kappa, self.sigma, self.rho or 0.0)

    def _variables(self) -> Sequence[Variable]:
        return [Variable(f"factor {i + 1}", 0.0, RATE_MOVE) for i in range(len(self.kappa))]

    def _vega_bumps(self) -> Sequence[Bump]:
        return [self._bump("sigma", _VOLATILITY_MOVE, i) for i in range(len(self.sigma))]

    def _shift_integral(self, time: Any) -> Any:
        curve = self.curve or [(1.0, self.rate or 0.0)]
        return self._factors().integral_variance(time) / 2 - log_discount(curve, time)
