"""European and Bermudan swaptions."""

from collections.abc import Iterator
from typing import Annotated, Any, ClassVar, Literal

import numpy as np
from pydantic import Field

from splitfem._arrays import Array
from splitfem._contracts.contract import BuiltInContract, Times, late_dates, style_or_times
from splitfem._contracts.payments import Frequency, floating_growth, payment_dates, periods
from splitfem._protocols.market import Market
from splitfem._protocols.schedule import Rule, Schedule
from splitfem._spec import FOLDED, Maturity, Positive, Rate


class Swaption(BuiltInContract):
    """The right to enter a swap that ends at `swap_maturity` and pays or receives the strike.

    The swap starts on exercise; its dates are counted back from its end.
    """

    kind: ClassVar[str] = "swaption"
    _family: ClassVar[str] = "bonds"

    type: Annotated[Literal["payer", "receiver"], FOLDED] = Field(
        description="`payer` or `receiver` of the fixed rate."
    )
    strike: Rate = Field(description="The fixed rate, a simple one.")
    swap_maturity: Maturity = Field(description="When the swap ends, in years from today.")
    frequency: Frequency = Field(default=1.0, description="Payments per year.")
    notional: Positive = Field(default=1.0, description="The amount on which interest is paid.")
    exercise: Annotated[str | Times, style_or_times("european", "bermudan")] = Field(
        default="european",
        description="`european`; `bermudan`, at the maturity and on each later payment date; or a "
        "list of times, to which the maturity is added as the last chance.",
    )

    def _problems(self) -> Iterator[tuple[str, str]]:
        if self.swap_maturity < self.maturity or self.swap_maturity <= self._first_exercise():
            yield (
                "swap_maturity",
                f"{self.swap_maturity:g} is not after the maturity {self.maturity:g}",
            )
        if not isinstance(self.exercise, str):
            yield from late_dates("exercise", self.exercise, self.maturity, "maturity")

    def _dates(self) -> int:
        listed = 1 if isinstance(self.exercise, str) else len(self.exercise)
        return max(periods(self._first_exercise(), self.swap_maturity, self.frequency), listed)

    def _first_exercise(self) -> float:
        return self.maturity if isinstance(self.exercise, str) else min(self.exercise)

    def _swaps(self, today: Market) -> Iterator[tuple[float, Array, Array]]:
        """Each time of exercise, with the dates and the amounts that the swap is then worth."""
        times = [self.maturity]
        if not isinstance(self.exercise, str):
            times += [min(time, self.maturity) for time in self.exercise]
        elif self.exercise == "bermudan":
            times += payment_dates(self.maturity, self.swap_maturity, self.frequency)[:-1].tolist()
        size = self.notional if self.type == "payer" else -self.notional
        for time in sorted({time for time in times if time < self.swap_maturity}):
            dates = np.append(time, payment_dates(time, self.swap_maturity, self.frequency))
            amounts = np.append(floating_growth(today, dates[:-1], dates[1:]), 0.0)
            amounts[1:] -= 1 + self.strike * (dates[1:] - dates[:-1])
            yield time, dates, size * amounts

    def schedule(self, today: Market) -> Schedule:
        def enter(dates: Array, amounts: Array) -> Rule:
            def decide(market: Market, holding: Any) -> Any:
                return np.maximum(holding, market.bonds(dates, amounts))

            return decide

        *events, (last, decide) = [(time, enter(*swap)) for time, *swap in self._swaps(today)]
        return Schedule(
            maturity=last,
            payoff=lambda market: decide(market, 0.0),
            size=self.notional,
            events=events,
        )

    def _bounds(self, today: Market) -> tuple[float, float]:
        """At least its best swap, and at most every payment that any of its swaps would bring."""
        swaps = [swap for _, *swap in self._swaps(today)]
        received: dict[float, float] = {}
        for dates, amounts in swaps:
            for date, amount in zip(dates.round(9).tolist(), amounts.tolist(), strict=True):
                received[date] = max(received.get(date, 0.0), amount)
        least = max(0.0, *(today.bonds(*swap) for swap in swaps))
        return least, today.bonds(list(received), np.array(list(received.values())))
