"""Short rates that are sums of independent square-root factors."""

from collections.abc import Iterator, Sequence
from typing import Annotated, Any, ClassVar, Self

import numpy as np
import ufl
from pydantic import Field

from splitfem._arrays import Array
from splitfem._claims import Claim
from splitfem._equation.sde import SDE
from splitfem._meshes.zones import AxisPlan, Zone
from splitfem._models.cir_bond import cir_bond_terms
from splitfem._models.model import Bump, Chart, Variable
from splitfem._models.short_rate import RATE_MOVE, Curve, ShortRateModel, log_discount
from splitfem._models.square_root import SquareRoot
from splitfem._spec import LISTED, NUMERIC, Rate, Reversion, Volatility

_PER_FACTOR = Field(min_length=1, max_length=3)
_LEAST_RATE = 1e-6


class CIR(ShortRateModel):
    """r = Σ xᵢ with dxᵢ = kappaᵢ (thetaᵢ − xᵢ) dt + sigmaᵢ √xᵢ dWᵢ from r0ᵢ, for 1 to 3 factors.

    With a `curve` of (time, zero rate) pairs, a deterministic shift fits it exactly (CIR++).
    """

    kind: ClassVar[str] = "cir"

    r0: Annotated[tuple[Annotated[float, Field(ge=0, le=2), NUMERIC], ...], _PER_FACTOR, LISTED]
    kappa: Annotated[tuple[Reversion, ...], _PER_FACTOR, LISTED]
    theta: Annotated[tuple[Rate, ...], _PER_FACTOR, LISTED]
    sigma: Annotated[tuple[Volatility, ...], _PER_FACTOR, LISTED]
    curve: Curve | None = None

    def _problems(self) -> Iterator[tuple[str, str]]:
        yield from self._length_problems("r0", "kappa", "theta", "sigma")
        if any(kappa * theta < 0 for kappa, theta in zip(self.kappa, self.theta, strict=False)):
            yield "theta", "kappa · theta must be at least 0, or a factor would turn negative"

    def _variables(self) -> Sequence[Variable]:
        return [Variable(f"factor {i}", start, RATE_MOVE) for i, start in enumerate(self.r0, 1)]

    def _vega_bumps(self) -> Sequence[Bump]:
        return [self._bump("sigma", 0.001, i) for i in range(len(self.sigma))]

    def _bond_terms(self, length: Any) -> tuple[Any, Array]:
        parameters = zip(self.kappa, self.theta, self.sigma, strict=True)
        a, b = zip(*(cir_bond_terms(*each, length) for each in parameters), strict=True)
        return sum(a), np.stack(b, axis=-1)

    def _shift_integral(self, time: Any) -> Any:
        if self.curve is None:
            return 0.0 * time
        a, b = self._bond_terms(time)
        return a - b @ np.array(self.r0) - log_discount(self.curve, time)

    def _chart(self, claim: Claim, anchor: Self) -> Chart:
        factors = self._factors()
        loadings = anchor._bond_terms(claim.tenor or claim.maturity)[1]
        sways = loadings * [factor.deviation(claim.maturity) for factor in anchor._factors()]
        feller = np.clip([factor.feller for factor in anchor._factors()], 0.01, 1)
        horizon = self._bond_terms(claim.maturity + claim.tenor)[1]

        def plan(axis: int, tail: float) -> AxisPlan:
            factor, maturity = factors[axis], claim.maturity
            lower, upper = sorted([factor.start, float(factor.mean(maturity))])
            zones = [Zone(0.0, upper, 0.7 / horizon[axis])]
            if claim.tenor:
                # The other factors blur a kink too, seen along this one.
                blur = min(np.linalg.norm(sways) / max(sways[axis], 1e-300), 3.0)
                deviation = max(float(factor.deviation(maturity)), _LEAST_RATE)
                gap, first = factor.deviation(np.array([claim.decision_gap, claim.first_date]))
                size = max(blur, 1.0) * max(min(1.5 * deviation, 3 * gap), _LEAST_RATE)
                zones += [
                    Zone(lower - 1.5 * deviation, upper + 1.5 * deviation, size),
                    Zone(factor.start, factor.start, max(2 * blur * first, _LEAST_RATE)),
                ]
                if lower < 2 * deviation:
                    zones.append(Zone(0.0, 0.0, min(size, upper + _LEAST_RATE) / 2, singular=True))
            ceiling = max(factor.reach(maturity, tail)[1], 1.2 * upper, 1e-3)
            return AxisPlan(0.0, ceiling, zones, [factor.start])

        return Chart(
            sde=SDE(
                drift=lambda x: [f.inflow - f.kappa * x[i] for i, f in enumerate(factors)],
                diffusion=lambda x: [f.sigma * ufl.sqrt(x[i]) for i, f in enumerate(factors)],
                discount=lambda x: sum(list(x)),
            ),
            coordinates=lambda _, state: state,
            plans=lambda tail: [plan(axis, tail) for axis in range(len(factors))],
            separable=True,
            # Kinks are cut exactly along this axis, best of all where its own end sees few paths.
            crossing=int(np.argmax(sways * feller)),
            sticky=True,
            **self._market_and_scale(lambda x: x),
        )

    def _factors(self) -> list[SquareRoot]:
        parameters = zip(self.r0, self.kappa, self.theta, self.sigma, strict=True)
        return [
            SquareRoot(r0, kappa, kappa * theta, sigma) for r0, kappa, theta, sigma in parameters
        ]
