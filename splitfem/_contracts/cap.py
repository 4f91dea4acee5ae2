"""Caps and floors."""

from collections.abc import Iterator
from itertools import pairwise
from typing import Any, ClassVar

import numpy as np

from splitfem._claims import RATES, Claim, Market, Position, Rule
from splitfem._contracts.contract import Contract
from splitfem._contracts.schedule import Frequency, payment_dates, periods
from splitfem._equation.events import Piecewise
from splitfem._spec import Positive, Rate, Time


class _Strip(Contract):
    _family: ClassVar[str] = RATES
    _side: ClassVar[float]

    strike: Rate
    start: Time = 0.0
    frequency: Frequency = 1.0
    notional: Positive = 1.0

    def _problems(self) -> Iterator[tuple[str, str]]:
        if self.start >= self.maturity:
            yield "start", f"{self.start:g} is not before the maturity {self.maturity:g}"

    def _size(self, model: Any) -> float:
        return self.notional

    def _dates(self) -> int:
        return periods(self.start, self.maturity, self.frequency)

    def _position(self, model: Any) -> Position:
        dates = [self.start, *payment_dates(self.start, self.maturity, self.frequency).tolist()]
        *events, (last, payoff) = [
            (reset, self._caplet(reset, end)) for reset, end in pairwise(dates)
        ]
        claim = Claim(maturity=last, payoff=payoff, events=events, tenor=self.maturity - last)
        return Position([(1.0, claim)])

    def _caplet(self, reset: float, end: float) -> Rule:
        """Once its rate is fixed, a period's payment is worth 1 − (1 + strike · length) bonds."""
        maturities, amounts = np.array([end]), np.array([1 + self.strike * (end - reset)])

        def add(market: Market, rest: Any) -> Piecewise:
            gain = self._side * self.notional * (1 - market.bonds(maturities, amounts))
            return np.maximum(gain, 0) + (0.0 if rest is None else rest), [gain]

        return add


class Cap(_Strip):
    """For each period from `start` to the maturity, pays notional · length · max(L − strike, 0) at
    its end, where L is the simple rate fixed at its beginning."""

    kind: ClassVar[str] = "cap"
    _side: ClassVar[float] = 1.0


class Floor(_Strip):
    """A Cap's mirror image, which pays on max(strike − L, 0)."""

    kind: ClassVar[str] = "floor"
    _side: ClassVar[float] = -1.0
