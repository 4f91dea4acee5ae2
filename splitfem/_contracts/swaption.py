"""European and Bermudan swaptions."""

from collections.abc import Iterator
from typing import Annotated, Any, ClassVar, Literal

import numpy as np
from pydantic import WrapValidator

from splitfem._claims import RATES, Claim, Market, Position, Rule
from splitfem._contracts.contract import Contract, ExerciseTimes, late_dates
from splitfem._contracts.schedule import Frequency, payment_dates, periods
from splitfem._equation.events import Piecewise
from splitfem._spec import FOLDED, Maturity, Positive, Rate, one_message


class Swaption(Contract):
    """The right to enter a swap that ends at `swap_maturity` and pays or receives the strike.

    `exercise` is "european" (at the maturity), a list of times (the maturity, which is the last
    chance, is added), or "bermudan" (at the maturity and on each later payment date). The swap
    starts on exercise; its fixed dates are counted back from its end.
    """

    kind: ClassVar[str] = "swaption"
    _family: ClassVar[str] = RATES

    type: Annotated[Literal["payer", "receiver"], FOLDED]
    strike: Rate
    swap_maturity: Maturity
    frequency: Frequency = 1.0
    notional: Positive = 1.0
    exercise: Annotated[
        Annotated[Literal["european", "bermudan"], FOLDED] | ExerciseTimes,
        WrapValidator(one_message("should be european, bermudan or a list of times from 0")),
    ] = "european"

    def _problems(self) -> Iterator[tuple[str, str]]:
        if self.swap_maturity < self.maturity or self.swap_maturity <= self._first_exercise():
            yield (
                "swap_maturity",
                f"{self.swap_maturity:g} is not after the maturity {self.maturity:g}",
            )
        if not isinstance(self.exercise, str):
            yield from late_dates("exercise", self.exercise, self.maturity, "maturity")

    def _size(self, model: Any) -> float:
        return self.notional

    def _dates(self) -> int:
        listed = 1 if isinstance(self.exercise, str) else len(self.exercise)
        return max(periods(self._first_exercise(), self.swap_maturity, self.frequency), listed)

    def _first_exercise(self) -> float:
        return self.maturity if isinstance(self.exercise, str) else min(self.exercise)

    def _position(self, model: Any) -> Position:
        times = [self.maturity]
        if self.exercise == "bermudan":
            times += payment_dates(self.maturity, self.swap_maturity, self.frequency)[:-1].tolist()
        elif not isinstance(self.exercise, str):
            times += [min(time, self.maturity) for time in self.exercise]
        times = sorted({time for time in times if time < self.swap_maturity})
        *events, (last, payoff) = [(time, self._enter(time)) for time in times]
        claim = Claim(
            maturity=last,
            payoff=payoff,
            events=events,
            decisions=[time for time, _ in events],
            tenor=self.swap_maturity - (min(times) + last) / 2,
        )
        return Position([(1.0, claim)])

    def _enter(self, time: float) -> Rule:
        dates = payment_dates(time, self.swap_maturity, self.frequency)
        amounts = self.strike * np.diff(dates, prepend=time)
        amounts[-1] += 1
        size = self.notional if self.type == "payer" else -self.notional

        def decide(market: Market, holding: Any) -> Piecewise:
            holding = 0.0 if holding is None else holding
            swap = size * (1 - market.bonds(dates, amounts))
            return np.maximum(holding, swap), [holding - swap]

        return decide
