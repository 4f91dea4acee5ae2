"""Caps and floors."""

from collections.abc import Iterator
from typing import Any, ClassVar

import numpy as np
from pydantic import Field

from splitfem._arrays import Array
from splitfem._contracts.contract import BuiltInContract
from splitfem._contracts.payments import Frequency, floating_growth, payment_dates, periods
from splitfem._protocols.market import Market
from splitfem._protocols.schedule import Rule, Schedule
from splitfem._spec import Positive, Rate, Time


class _Strip(BuiltInContract):
    _family: ClassVar[str] = "bonds"
    _side: ClassVar[float]

    strike: Rate = Field(description="A simple rate.")
    start: Time = Field(
        default=0.0, description="When the first period begins. That period counts."
    )
    frequency: Frequency = Field(default=1.0, description="Periods per year.")
    notional: Positive = Field(default=1.0, description="The amount on which interest is paid.")

    def _problems(self) -> Iterator[tuple[str, str]]:
        if self.start >= self.maturity:
            yield "start", f"{self.start:g} is not before the maturity {self.maturity:g}"

    def _dates(self) -> int:
        return periods(self.start, self.maturity, self.frequency)

    def _legs(self, today: Market) -> tuple[Array, Array, Array, Array]:
        """Once its rate is fixed, a period exchanges an amount at its reset for one at its end."""
        ends = payment_dates(self.start, self.maturity, self.frequency)
        resets = np.append(self.start, ends[:-1])
        return resets, floating_growth(today, resets, ends), ends, 1 + self.strike * (ends - resets)

    def schedule(self, today: Market) -> Schedule:
        def caplet(floating: float, end: float, fixed: float) -> Rule:
            size = self._side * self.notional

            def add(market: Market, rest: Any) -> Any:
                return np.maximum(size * (floating - market.bonds(end, fixed)), 0) + rest

            return add

        legs = zip(*(each.tolist() for each in self._legs(today)), strict=True)
        *events, (last, add_last) = [(reset, caplet(*others)) for reset, *others in legs]
        return Schedule(
            maturity=last,
            payoff=lambda market: add_last(market, 0.0),
            size=self.notional,
            events=events,
        )

    def _bounds(self, today: Market) -> tuple[float, float]:
        resets, floating, ends, fixed = self._legs(today)
        legs = [self.notional * today.bonds(*leg) for leg in ((resets, floating), (ends, fixed))]
        received, paid = legs if self._side > 0 else legs[::-1]
        return max(received - paid, 0.0), max(received, 0.0) + max(-paid, 0.0)


class Cap(_Strip):
    """For each period from `start` to the maturity, pays notional · length · max(L − strike, 0) at
    its end, where L is the simple rate fixed at its beginning."""

    kind: ClassVar[str] = "cap"
    _side: ClassVar[float] = 1.0


class Floor(_Strip):
    """A Cap's mirror image, which pays on max(strike − L, 0)."""

    kind: ClassVar[str] = "floor"
    _side: ClassVar[float] = -1.0
