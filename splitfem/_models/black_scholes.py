"""One to three lognormal assets."""

import math
from collections.abc import Iterator, Sequence
from typing import Annotated, ClassVar, Self

import numpy as np
from pydantic import Field, WrapValidator

from splitfem._arrays import Coordinates
from splitfem._claims import Claim
from splitfem._equation.sde import SDE, correlation_matrix
from splitfem._errors import InputError
from splitfem._meshes.zones import AxisPlan, Zone, gaussian_reach
from splitfem._models.assets import (
    LEAST_DEVIATION,
    SPOT_MOVE,
    VOLATILITY_MOVE,
    AssetModel,
    LogSpot,
    Spots,
    Travel,
)
from splitfem._models.model import Bump, Chart, Variable, linear
from splitfem._models.principal_axes import principal_axes
from splitfem._spec import LISTED, Correlation, Positive, Rate, Volatility, one_message

_PER_ASSET = Field(min_length=1, max_length=3)


class BlackScholes(AssetModel):
    """dSᵢ = (rate − dividend_yieldᵢ) Sᵢ dt + volᵢ Sᵢ dWᵢ.

    `spot`, `vol` and `dividend_yield` are numbers or lists. Several assets need `correlation`: a
    matrix, or one number for every pair.
    """

    kind: ClassVar[str] = "black_scholes"

    spot: Annotated[tuple[Positive, ...], _PER_ASSET, LISTED]
    vol: Annotated[tuple[Volatility, ...], _PER_ASSET, LISTED]
    rate: Rate
    dividend_yield: Annotated[tuple[Rate, ...], _PER_ASSET, LISTED] = (0.0,)
    correlation: Annotated[
        Correlation | tuple[tuple[Correlation, ...], ...] | None,
        WrapValidator(one_message("should be a number or a matrix, with entries from -1 to 1")),
    ] = None

    def _problems(self) -> Iterator[tuple[str, str]]:
        shared = len(self.dividend_yield) == 1
        yield from self._length_problems("spot", "vol", *([] if shared else ["dividend_yield"]))
        if self.correlation is not None:
            try:
                correlation_matrix(self.correlation, len(self.spot))
            except InputError as error:
                yield "correlation", str(error).removeprefix("correlation ")
        elif len(self.spot) > 1:
            yield "correlation", "this key is missing, and several assets need it"
        if self.cash_dividends and len(self.spot) > 1:
            yield "cash_dividends", "only a single asset can have them"

    def _spots(self) -> Sequence[float]:
        return self.spot

    def _carry(self) -> tuple[float, float] | None:
        return (self.rate, self.dividend_yield[0]) if len(self.spot) == 1 else None

    def _variables(self) -> Sequence[Variable]:
        names = (
            ["spot"] if len(self.spot) == 1 else [f"spot {i + 1}" for i in range(len(self.spot))]
        )
        return [Variable(name, s, SPOT_MOVE * s) for name, s in zip(names, self.spot, strict=True)]

    def _vega_bumps(self) -> Sequence[Bump]:
        return [
            self._bump("vol", min(VOLATILITY_MOVE, max(vol / 10, 1e-6)), asset)
            for asset, vol in enumerate(self.vol)
        ]

    def _chart(self, claim: Claim, anchor: Self) -> Chart:
        if len(self.spot) > 1:
            return self._basket_chart(claim, anchor)
        carry, vol = self.rate - self.dividend_yield[0], self.vol[0]
        axis = LogSpot.following(self.spot[0], carry, claim)
        deviation = vol * math.sqrt(claim.maturity)

        def reach(tail: float) -> tuple[float, float]:
            distance = gaussian_reach(tail) * max(deviation, LEAST_DEVIATION) + deviation**2 / 2
            return -distance, distance

        travel = Travel(deviation=deviation, reach=reach)
        return axis.chart(
            self,
            claim,
            lambda _: ([carry], [[vol]], self.rate),
            1.0,
            lambda tail: [axis.plan(self, claim, travel, carry, tail)],
        )

    def _basket_chart(self, claim: Claim, anchor: Self) -> Chart:
        """log(S / spot) = speed · t + L x, where x is a Brownian motion of unit size at maturity.

        The factors then separate, whatever the correlation.
        """
        maturity, spots = claim.maturity, np.array(self.spot)
        vols, anchored = (
            np.copysign(np.maximum(np.abs(model.vol), LEAST_DEVIATION), model.vol)
            for model in (self, anchor)
        )
        normals = None if claim.normals is None else claim.normals * anchored
        unit, deviations = principal_axes(
            correlation_matrix(self.correlation or 0, len(spots)), normals
        )
        axes = math.sqrt(maturity) * vols[:, None] * unit
        inverse = np.linalg.inv(axes)
        growth = self.rate - np.array(self.dividend_yield) - vols**2 / 2
        speed = growth if claim.exercise is None else 0 * growth
        drift = inverse @ (growth - speed)

        def coordinates(time: float, state: Coordinates) -> Coordinates:
            logs = zip(state, spots, speed, strict=True)
            return linear(inverse, [np.log(s / today) - v * time for s, today, v in logs])

        def market(time: float, x: Coordinates) -> Spots:
            logs = zip(linear(axes, x), spots, speed, strict=True)
            return Spots([today * np.exp(log + v * time) for log, today, v in logs])

        # Where all assets stand at the strike, the kinks of best-of and worst-of payoffs meet.
        corners = [coordinates(maturity, np.full(len(spots), k)) for k in claim.strikes if k > 0]
        size = 1.5 if claim.exercise is None else 1.0
        if claim.decisions:
            size = min(size, 3 * math.sqrt(claim.decision_gap / maturity))

        def plan(axis: int, tail: float) -> AxisPlan:
            tilt, arrival = np.abs(axes[:, axis]).max(), drift[axis] * maturity
            lower, upper = min(0, arrival), max(0, arrival)
            reach = gaussian_reach(tail) + tilt
            zones = [
                Zone(lower - 1.5 - tilt, upper + 1.5 + tilt, size),
                Zone(0.0, 0.0, 3 * math.sqrt(claim.first_date / maturity)),
            ]
            faces = [float(corner[axis]) for corner in corners]
            return AxisPlan(lower - reach, upper + reach, zones, [*faces, 0.0], 0.5, 2.5 / tilt)

        return Chart(
            sde=SDE(
                drift=drift.tolist(),
                diffusion=(deviations / math.sqrt(maturity)).tolist(),
                discount=self.rate,
            ),
            coordinates=coordinates,
            scale=lambda *_: 1.0,
            market=market,
            separable=claim.exercise is None,
            plans=lambda tail: [plan(axis, tail) for axis in range(len(spots))],
        )
