"""One to four lognormal assets."""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import Annotated, Any, ClassVar

from pydantic import Field

from splitfem._core.arrays import Array
from splitfem._core.functions.curves import forward_volatility
from splitfem._core.functions.pieces import Timed, at, breakpoints, values_of
from splitfem._core.problem.dynamics import MOST_FACTORS, Dynamics, Lognormal
from splitfem._finance.models.assets.base import rates_of
from splitfem._finance.models.assets.several_assets import (
    SeveralAssets,
    holds_tables,
    table_or_tables,
)
from splitfem._finance.models.model import VOLATILITY_MOVE, Bump, shifted_points
from splitfem._finance.spec import (
    Pairs,
    TimedVolatility,
    Volatility,
    each,
    entries,
    points_of,
)


class BlackScholes(SeveralAssets):
    """dSᵢ = (rate − dividend_yieldᵢ) Sᵢ dt + volᵢ Sᵢ dWᵢ, for one to four assets.

    Keys of the assets are a single value, or a list with one for each.
    """

    kind: ClassVar[str] = "black_scholes"

    vol: Annotated[Timed | Sequence[Timed] | Array, each(TimedVolatility, MOST_FACTORS)] | None = (
        Field(default=None, description="The volatility.")
    )
    vol_curve: Annotated[Pairs | Sequence[Pairs], table_or_tables(points_of(Volatility))] | None = (
        Field(
            default=None,
            description="(time, implied volatility) pairs, in place of `vol`. The total variance "
            "is linear between them.",
        )
    )

    def _problems(self) -> Iterator[tuple[str, str]]:
        if self.vol is None and self.vol_curve is None:
            yield "vol", "this key is missing"
        elif self.vol is not None and self.vol_curve is not None:
            yield "vol, vol_curve", "give one of them, not both"
        yield from super()._problems()
        listed = ["vol"] * (self.vol is not None) + ["vol_curve"] * holds_tables(self.vol_curve)
        yield from self._length_problems("spot", *listed)
        for points in self._for_each(self.vol_curve):
            for (start, before), (end, after) in pairwise(points or ()):
                if end * after**2 < start * before**2 * (1 - 1e-12):
                    yield (
                        "vol_curve",
                        f"the total variance falls from the time {start:g} to {end:g}",
                    )

    def dynamics(self) -> Dynamics:
        vols = self._vols()
        return self._driven_by(
            lambda t, x: [at(vol, t) * s for vol, s in zip(vols, x, strict=True)],
            breakpoints(*vols),
        )

    def _lognormal(self) -> Lognormal | None:
        restated = type(self).dynamics is not BlackScholes.dynamics
        if restated or self.quanto is not None or len(vols := self._vols()) > 1:
            return None
        return Lognormal(rates_of(self), self._yields()[0], vols[0])

    def _vols(self) -> Sequence[Any]:
        if self.vol is not None:
            return entries(self.vol)
        return [forward_volatility(points) for points in self._for_each(self.vol_curve)]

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
