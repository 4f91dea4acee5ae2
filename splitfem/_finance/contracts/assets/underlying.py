"""What contracts on spot prices share: their underlying."""

import math
from collections.abc import Iterator
from functools import reduce
from typing import Annotated, Any, ClassVar, Literal

import numpy as np
from pydantic import Field

from splitfem._core.problem.dynamics import spots_of
from splitfem._core.problem.market import Market
from splitfem._core.problem.schedule import Ramp
from splitfem._finance.contracts.contract import BuiltInContract
from splitfem._finance.spec import FOLDED, LISTED, Number, Numbers, entries, stored_as


def lowest_spot(today: Market) -> float:
    """The least that the model lets any spot be, as far as it says."""
    dynamics, names = today.dynamics, list(today.dynamics.state)
    spots = [names[spot] if isinstance(spot, int) else "" for spot in spots_of(dynamics)]
    return min(dynamics.bounds.get(name, (-math.inf,))[0] for name in spots)


class Struck(BuiltInContract):
    """A call or a put on one asset, on a weighted sum, or on the best or the worst of several."""

    _family: ClassVar[str] = "assets"

    type: Annotated[Literal["call", "put"], FOLDED] = Field(description="`call` or `put`.")
    strike: Number = Field(description="In the units of the spot.")
    weights: Annotated[Numbers, stored_as(Annotated[tuple[Number, ...], LISTED])] | None = Field(
        default=None, description="The underlying is Σ weight × spot: a basket or a spread."
    )
    underlying: Annotated[Literal["max", "min"], FOLDED] | None = Field(
        default=None, description="`max` or `min`, for the best or the worst of the spots."
    )

    @property
    def _weights(self) -> tuple[float, ...]:
        return () if self.weights is None else entries(self.weights)

    def _problems(self) -> Iterator[tuple[str, str]]:
        if self.weights is not None and self.underlying is not None:
            yield "underlying", "give `weights` or `underlying`, not both"
        if self.weights is not None and not any(self._weights):
            yield "weights", "at least one must differ from 0"
        yield from super()._problems()

    def _misfits(self, today: Market) -> Iterator[tuple[str, str]]:
        assets = len(today.spots)
        if self.strike < 0 and min(self._weights or [0]) >= 0 and lowest_spot(today) >= 0:
            yield "strike", f"only a spread can have a negative strike (got {self.strike:g})"
        if self.weights is not None and len(self._weights) != assets:
            yield "weights", f"has {len(self._weights)} entries for {assets} asset(s)"
        if self.weights is None and self.underlying is None and assets > 1:
            yield "weights", f"{assets} assets need `weights` or `underlying`"
        yield from super()._misfits(today)

    def _size(self, today: Market) -> float:
        parts = today.spots
        if self.weights is not None:
            parts = [w * spot for w, spot in zip(self._weights, parts, strict=True)]
        return float(max(map(abs, parts))) or abs(self.strike) or 1.0

    def _level(self, market: Market) -> Any:
        spots = market.spots
        if self.weights is not None:
            return sum(w * s for w, s in zip(self._weights, spots, strict=True))
        return reduce(np.minimum if self.underlying == "min" else np.maximum, spots)

    def _payoff(self, today: Market, ramp: Ramp) -> Any:
        if len(spots_of(today.dynamics)) == 1 and self.weights in (None, (1.0,)):
            return ramp
        return lambda market: ramp.of(self._level(market))


def side_of(option: Struck) -> float:
    """1 for a call and −1 for a put."""
    return 1.0 if option.type == "call" else -1.0
