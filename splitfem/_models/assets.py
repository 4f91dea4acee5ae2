"""What the models of spot prices share."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any, ClassVar

import numpy as np
import ufl

from splitfem._arrays import Array
from splitfem._claims import ASSETS, Claim
from splitfem._equation.sde import SDE
from splitfem._meshes.zones import AxisPlan, Zone
from splitfem._models.model import Bump, Chart, Model, linear
from splitfem._spec import Amount, Time

# Standard deviations below this count as this, so that a frozen spot still gets a mesh.
LEAST_DEVIATION = 1e-7

SPOT_MOVE, VOLATILITY_MOVE, RATE_MOVE = 0.01, 0.01, 0.001


@dataclass(frozen=True)
class Spots:
    values: Sequence[Array]

    def spots(self) -> Sequence[Array]:
        return self.values


class AssetModel(Model):
    _family: ClassVar[str] = ASSETS

    cash_dividends: tuple[tuple[Time, Amount], ...] = ()

    @abstractmethod
    def _spots(self) -> Sequence[float]: ...

    @abstractmethod
    def _carry(self) -> tuple[float, float] | None:
        """The interest rate and the dividend yield, if one asset has constant ones."""

    def _rho_bump(self) -> Bump:
        return self._bump("rate", RATE_MOVE)

    def _jump_times(self, maturity: float) -> Sequence[float]:
        return [time for time, _ in self._dividends(maturity)]

    def _dividends(self, maturity: float) -> list[tuple[float, float]]:
        """Today's spot is ex-dividend, and a dividend at the maturity precedes the payoff."""
        return sorted(each for each in self.cash_dividends if 0 < each[0] <= maturity and each[1])


@dataclass(frozen=True, kw_only=True)
class Travel:
    """How the logarithm of the spot moves until the maturity, apart from its carry.

    Args:
        deviation: Its standard deviation.
        reach: Lower and upper ends that it passes with a probability below the argument.
        sharpness: The width of the narrowest features, where the volatility may run low.
        skew: How far from their origin such features are carried.
    """

    deviation: float
    reach: Any
    sharpness: float | None = None
    skew: float = 0.0


@dataclass(frozen=True, kw_only=True)
class LogSpot:
    """The first axis of a single asset: x = log((S + shift) / (spot + shift)) − speed · t.

    The frame moves with the carry where nothing is tied to fixed spots, which removes the
    transport. A positive shift brings S = 0 to a finite x. The unknown is the value over 1 + eˣ,
    which is bounded for calls and puts alike.
    """

    spot: float
    speed: float = 0.0
    shift: float = 0.0

    @classmethod
    def following(cls, spot: float, carry: float, claim: Claim) -> "LogSpot":
        pinned = claim.has_barrier or claim.exercise is not None
        return cls(spot=spot, speed=0.0 if pinned else carry)

    def of_spot(self, time: float, spot: Any) -> Any:
        shifted = np.maximum(spot + self.shift, 1e-300)
        return np.log(shifted / (self.spot + self.shift)) - self.speed * time

    def to_spot(self, time: float, x: Any) -> Any:
        return (self.spot + self.shift) * np.exp(x + self.speed * time) - self.shift

    def chart(
        self, model: AssetModel, claim: Claim, dynamics: Any, correlation: Any, plans: Any
    ) -> Chart:
        """`dynamics(x)` gives the drifts, the diffusion matrix and the short rate, where the first
        drift is that of S + shift relative to itself."""

        def jump(time: float, amount: float) -> Any:
            return lambda x: [self.of_spot(time, self.to_spot(time, x[0]) - amount), *x[1:]]

        return Chart(
            sde=self.deflated_sde(dynamics, correlation),
            coordinates=lambda time, state: [self.of_spot(time, state[0]), *state[1:]],
            scale=lambda _, x: 1 + np.exp(x[0]),
            market=lambda time, x: Spots([self.to_spot(time, x[0])]),
            plans=plans,
            jumps=[(time, jump(time, amount)) for time, amount in model._dividends(claim.maturity)],
        )

    def deflated_sde(self, dynamics: Any, correlation: Any) -> SDE:
        """The dynamics under the measure whose numeraire is 1 + eˣ."""
        rho = np.atleast_2d(correlation).tolist()
        # Shared parts are built and evaluated once.
        dynamics, share = cache(dynamics), cache(lambda x: 1 / (1 + ufl.exp(-x[0])))

        def drift(x: Any) -> list[Any]:
            drifts, rows, _ = dynamics(x)
            with_spot = linear(rho, rows[0])
            covariances = linear(rows, with_spot)
            own = drifts[0] - self.speed - 0.5 * covariances[0]
            return [b + c * share(x) for b, c in zip([own, *drifts[1:]], covariances, strict=True)]

        def discount(x: Any) -> Any:
            drifts, _, rate = dynamics(x)
            return rate - (drifts[0] - self.speed) * share(x)

        return SDE(
            drift=drift,
            diffusion=lambda x: dynamics(x)[1],
            discount=discount,
            correlation=correlation,
        )

    def plan(
        self, model: AssetModel, claim: Claim, travel: Travel, carry: float, tail: float
    ) -> AxisPlan:
        maturity = claim.maturity
        deviation = max(travel.deviation, LEAST_DEVIATION)
        sharpness = max(travel.sharpness or deviation, LEAST_DEVIATION)
        drift = (carry - self.speed) * maturity
        paid = sum(amount for _, amount in model._dividends(maturity))
        paid *= math.exp(max(0.0, -carry * maturity))

        def after_dividends(x: float) -> float:
            return float(self.of_spot(0, self.to_spot(0, x) - paid)) if paid else x

        # Stopping a martingale at eˣ costs at most e^−|x|, whatever its law.
        farthest = math.log(1 / tail)
        low, high = travel.reach(tail)
        lower = max(after_dividends(min(low, -deviation)), -farthest) + min(drift, 0)
        upper = min(max(high, deviation), farthest) + max(drift, 0)
        if self.shift:
            lower = max(lower, float(self.of_spot(0, 0.0)))
        barriers = [None if at is None else float(self.of_spot(0, at)) for at in claim.barriers]
        lower = lower if barriers[0] is None else max(lower, barriers[0])
        upper = upper if barriers[1] is None else min(upper, barriers[1])

        arrival = drift + max(after_dividends(0.0), -3.0)
        path = (min(0.0, arrival, travel.skew), max(0.0, arrival, travel.skew))
        size = min(1.5 * sharpness, 1.5)
        zones = [
            Zone(*path, size),
            Zone(0.0, 0.0, 2 * size * math.sqrt(claim.first_date / maturity)),
            Zone(path[0] - deviation, path[1] + deviation, min(1.5 * deviation, 2.0)),
        ]
        kinks = [x for x in self.of_spot(maturity, np.array(claim.strikes)) if lower < x < upper]
        # Paths that get far have diffused much, so a remote kink needs less of the mesh.
        for x in np.unique(np.linspace(min(kinks), max(kinks), 5)).tolist() if kinks else ():
            zones.append(Zone(x, x, size + 0.2 * max(0.0, x - path[1], path[0] - x)))
        # Against the drift, a fixed spot is felt only within this distance.
        layer = deviation**2 / max(abs(drift), 1e-300)
        for at in barriers:
            if at is not None and at in (lower, upper):
                singular = travel.sharpness is not None
                zones.append(Zone(at, at, min(size / 2, 2 * layer), singular=singular))
        if claim.decisions or claim.exercise is not None:
            zones += self._exercise_zones(claim, path, deviation, layer)
        return AxisPlan(
            lower,
            upper,
            zones,
            faces=[0.0, *kinks[: len(kinks) == 1]],
            growth=0.7 if claim.exercise is None else 0.5,
            largest=5.0,
            # Behind a strong drift, a stopped end would leave a layer too thin for its cell.
            stopped=(drift < 10 * deviation, drift > -10 * deviation),
        )

    def _exercise_zones(
        self, claim: Claim, path: tuple[float, float], deviation: float, layer: float
    ) -> list[Zone]:
        around = (path[0] - 1.5 * deviation, path[1] + 1.5 * deviation)
        if claim.exercise is None:
            return [Zone(*around, 3 * deviation * math.sqrt(claim.decision_gap / claim.maturity))]
        width = min(deviation, layer)
        strikes = self.of_spot(0, np.array(claim.strikes))
        return [
            Zone(*around, max(deviation, (path[1] - path[0]) / 4) / 2),
            *(Zone(x - width, x + width, width / 2) for x in strikes if around[0] < x < around[1]),
        ]
