"""One to four lognormal assets."""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import Annotated, Any, ClassVar

import numpy as np
from pydantic import Field

from splitfem._arrays import Array
from splitfem._market.curves import curve_of, forward_volatility
from splitfem._market.pieces import Timed, at, breakpoints, values_of
from splitfem._models.assets import POSITIVE, CertainRates
from splitfem._models.correlations import Correlations, correlation_problems, in_time
from splitfem._models.model import VOLATILITY_MOVE, Bump, shifted_points
from splitfem._protocols.dynamics import MOST_FACTORS, Dynamics
from splitfem._spec import (
    Numbers,
    Pairs,
    Positive,
    Rate,
    TimedRate,
    TimedVolatility,
    Volatility,
    checked_by,
    each,
    entries,
    points_of,
    validator,
)


def _curve_or_curves(kind: Any) -> Any:
    one, several = validator(points_of(kind)), validator(tuple[points_of(kind), ...])  # type: ignore[misc, valid-type]
    return checked_by(lambda value: several(value) if _holds_curves(value) else one(value))


def _holds_curves(value: Any) -> bool:
    for _ in range(2):
        if not isinstance(value, (list, tuple, np.ndarray)) or not len(value):
            return False
        value = value[0]
    return isinstance(value, (list, tuple, np.ndarray))


class BlackScholes(CertainRates):
    """dSᵢ = (rate − dividend_yieldᵢ) Sᵢ dt + volᵢ Sᵢ dWᵢ, for one to four assets.

    Keys of the assets are a single value, or a list with one for each.
    """

    kind: ClassVar[str] = "black_scholes"

    spot: Annotated[Numbers, each(Positive, MOST_FACTORS)] = Field(description="Today's price.")
    vol: Annotated[Timed | Sequence[Timed] | Array, each(TimedVolatility, MOST_FACTORS)] | None = (
        Field(default=None, description="The volatility.")
    )
    dividend_yield: Annotated[Timed | Sequence[Timed] | Array, each(TimedRate, MOST_FACTORS)] = (
        Field(default=(0.0,), description="The continuous dividend yield.")
    )
    correlation: Correlations | None = Field(
        default=None, description="Of several assets: a matrix, or one number for every pair."
    )
    vol_curve: Annotated[Pairs | Sequence[Pairs], _curve_or_curves(Volatility)] | None = Field(
        default=None,
        description="(time, implied volatility) pairs, in place of `vol`. The total variance is "
        "linear between them.",
    )
    dividend_curve: Annotated[Pairs | Sequence[Pairs], _curve_or_curves(Rate)] | None = Field(
        default=None,
        description="(time, mean yield until then) pairs, in place of `dividend_yield`.",
    )

    def _problems(self) -> Iterator[tuple[str, str]]:
        yield from super()._problems()
        if self.vol is None and self.vol_curve is None:
            yield "vol", "this key is missing"
        elif self.vol is not None and self.vol_curve is not None:
            yield "vol, vol_curve", "give one of them, not both"
        if self.dividend_curve is not None and self.dividend_yield != (0.0,):
            yield "dividend_yield, dividend_curve", "give one of them, not both"
        assets = len(entries(self.spot))
        listed = ["vol"] * (self.vol is not None)
        listed += ["dividend_yield"] * (len(entries(self.dividend_yield)) > 1)
        listed += [
            key for key in ("vol_curve", "dividend_curve") if _holds_curves(getattr(self, key))
        ]
        yield from self._length_problems("spot", *listed)
        if self.correlation is not None:
            yield from correlation_problems(self.correlation, assets)
        elif assets > 1:
            yield "correlation", "this key is missing, and several assets need it"
        for key in ("cash_dividends", "proportional_dividends", "jumps"):
            if getattr(self, key) and assets > 1:
                yield key, "only a single asset can have them"
        for points in self._for_each(self.vol_curve):
            for (start, before), (end, after) in pairwise(points or ()):
                if end * after**2 < start * before**2 * (1 - 1e-12):
                    yield (
                        "vol_curve",
                        f"the total variance falls from the time {start:g} to {end:g}",
                    )

    def dynamics(self) -> Dynamics:
        spots, rates, vols = entries(self.spot), self._rates(), self._vols()
        flat = entries(self.dividend_yield) * len(spots)
        yields = list(map(curve_of, flat, self._for_each(self.dividend_curve)))
        names = ["S"] if len(spots) == 1 else [f"S{i + 1}" for i in range(len(spots))]
        market = self._market(rates, yields)
        market["breakpoints"] += breakpoints(*vols)
        return Dynamics(
            state=dict(zip(names, spots, strict=True)),
            drift=lambda t, x: [
                (rates.rate(t) - q.rate(t)) * s for q, s in zip(yields, x, strict=True)
            ],
            diffusion=lambda t, x: [at(vol, t) * s for vol, s in zip(vols, x, strict=True)],
            correlation=in_time(self.correlation, len(spots)),
            spots=names,
            bounds=dict.fromkeys(names, POSITIVE),
            **market,
        )

    def _for_each(self, curves: Any) -> Sequence[Any]:
        return curves if _holds_curves(curves) else [curves] * len(entries(self.spot))

    def _vols(self) -> Sequence[Any]:
        if self.vol is not None:
            return entries(self.vol)
        return [forward_volatility(points) for points in self._for_each(self.vol_curve)]

    def _labels(self) -> Sequence[str]:
        count = len(entries(self.spot))
        return ["spot"] if count == 1 else [f"spot {i + 1}" for i in range(count)]

    def _vega_bumps(self) -> Sequence[Bump]:
        """By `vol`, or by all implied volatilities of a curve together."""

        def of_curve(asset: int, move: float) -> Bump:
            def apply(change: float) -> "BlackScholes":
                curves = list(self._for_each(self.vol_curve))
                curves[asset] = shifted_points(curves[asset], change)
                return self.model_copy(update={"vol_curve": tuple(curves)})

            return Bump(apply, move)

        moves = [min(VOLATILITY_MOVE, max(min(values_of(vol)) / 10, 1e-6)) for vol in self._vols()]
        if self.vol is None:
            return [of_curve(asset, move) for asset, move in enumerate(moves)]
        return [self._bump("vol", move, asset) for asset, move in enumerate(moves)]
