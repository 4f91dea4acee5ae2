"""What contracts on spot prices share: their underlying and their barriers."""

from collections.abc import Iterator, Sequence
from functools import reduce
from itertools import combinations
from typing import Annotated, Any, ClassVar, Literal

import numpy as np

from splitfem._arrays import Array
from splitfem._claims import ASSETS, Claim, Market, Ramp
from splitfem._contracts.contract import Contract
from splitfem._equation.events import Piecewise
from splitfem._spec import FOLDED, LISTED, Number, Positive


class Struck(Contract):
    """A call or a put on one asset, on a weighted sum, or on the best or the worst of several."""

    _family: ClassVar[str] = ASSETS

    type: Annotated[Literal["call", "put"], FOLDED]
    strike: Number
    weights: Annotated[tuple[Number, ...], LISTED] | None = None
    underlying: Annotated[Literal["max", "min"], FOLDED] | None = None

    @property
    def _side(self) -> float:
        return 1.0 if self.type == "call" else -1.0

    def _problems(self) -> Iterator[tuple[str, str]]:
        if self.weights is not None and self.underlying is not None:
            yield "underlying", "give `weights` or `underlying`, not both"
        if self.weights is not None and not any(self.weights):
            yield "weights", "at least one must differ from 0"
        if self.strike < 0 and min(self.weights or [0]) >= 0:
            yield "strike", f"only a spread can have a negative strike (got {self.strike:g})"

    def _misfits(self, model: Any) -> Iterator[tuple[str, str]]:
        assets = len(model._spots())
        if self.weights is not None and len(self.weights) != assets:
            yield "weights", f"has {len(self.weights)} entries for {assets} asset(s)"
        if self.weights is None and self.underlying is None and assets > 1:
            yield "weights", f"{assets} assets need `weights` or `underlying`"

    def _level(self, market: Market) -> Piecewise:
        spots = market.spots()
        if self.weights is not None:
            return sum(w * s for w, s in zip(self.weights, spots, strict=True)), []
        best = reduce(np.minimum if self.underlying == "min" else np.maximum, spots)
        return best, [one - other for one, other in combinations(spots, 2)]

    def _european(self, model: Any, ramp: Ramp) -> Claim:
        spots = model._spots()

        def payoff(market: Market, _: Any) -> Piecewise:
            level, switches = self._level(market)
            values, kinks = ramp(level)
            if len(switches):  # Each asset's own crossing is a smooth function, their best is not.
                kinks = [*switches, *(spot - self.strike for spot in market.spots())]
            return values, kinks

        plain = len(spots) == 1 and self.weights in (None, (1.0,))
        return Claim(
            maturity=self.maturity,
            payoff=payoff,
            strikes=self._strikes(len(spots)),
            normals=self._normals(spots) if len(spots) > 1 else None,
            ramp=ramp if plain else None,
        )

    def _strikes(self, assets: int) -> Sequence[float]:
        if self.weights is None:
            return [self.strike]
        return [self.strike / self.weights[0]] if assets == 1 else []

    def _normals(self, spots: Sequence[float]) -> Array:
        if self.weights is not None:
            return np.array([self.weights]) * spots
        units = np.eye(len(spots))
        return np.array([*units, *(one - other for one, other in combinations(units, 2))])


class Barriers(Contract):
    """Barriers on the spot of a single asset, watched continuously."""

    _family: ClassVar[str] = ASSETS

    lower_barrier: Positive | None = None
    upper_barrier: Positive | None = None

    @property
    def _barriers(self) -> tuple[float | None, float | None]:
        return self.lower_barrier, self.upper_barrier

    def _problems(self) -> Iterator[tuple[str, str]]:
        lower, upper = self._barriers
        if lower is not None and upper is not None and lower >= upper:
            yield (
                "lower_barrier",
                f"the barriers cross: {lower:g} is not below upper_barrier {upper:g}",
            )

    def _misfits(self, model: Any) -> Iterator[tuple[str, str]]:
        if any(self._barriers) and len(model._spots()) > 1:
            key = "lower_barrier" if self.lower_barrier else "upper_barrier"
            yield key, "barriers need a model of a single asset"

    def _touched(self, model: Any) -> bool:
        return not (self.lower_barrier or 0) < model._spots()[0] < (self.upper_barrier or np.inf)
