"""What options and payoffs share: early exercise, and knocking in or out."""

from collections.abc import Callable, Iterator, Sequence
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field

from splitfem._contracts.contract import SAME_DATE, Times, late_dates, style_or_times
from splitfem._contracts.underlying import Barriers
from splitfem._protocols.market import Market
from splitfem._protocols.schedule import Exercise, Schedule
from splitfem._spec import FOLDED, Amount

_WAITING, _ALIVE = 0, 1


class Exercisable(Barriers):
    exercise: Annotated[str | Times, style_or_times("european", "american")] = Field(
        default="european",
        description="`european`, `american`, or a list of times, to which the maturity is added.",
    )
    knock: Annotated[Literal["out", "in"], FOLDED] = Field(
        default="out", description="Whether a barrier ends the contract or brings it to life."
    )
    rebate: Amount = Field(
        default=0.0,
        description="A knock-out pays it at the hit, a knock-in at the maturity if there was none.",
    )

    def _problems(self) -> Iterator[tuple[str, str]]:
        yield from super()._problems()
        if not isinstance(self.exercise, str):
            yield from late_dates("exercise", self.exercise, self.maturity, "maturity")
        if not self._has_barrier and (self.rebate or self.knock == "in"):
            yield "rebate" if self.rebate else "knock", "needs a lower_barrier or an upper_barrier"

    def _dates(self) -> int:
        return 1 if isinstance(self.exercise, str) else len(self.exercise)

    def _exercise_times(self) -> Sequence[float] | None:
        """The times before the maturity at which the holder may exercise; None for any time."""
        if isinstance(self.exercise, str):
            return None if self.exercise == "american" else ()
        return sorted({time for time in self.exercise if time < self.maturity - SAME_DATE})

    def _schedule(
        self,
        payoff: Callable[[Market], Any],
        gain: Callable[[Market], Any],
        times: Sequence[float] | None,
        size: float,
    ) -> Schedule:
        """A knock-in has two states: waiting for the hit, and alive."""
        waits = self.knock == "in"

        def decide(market: Market, later: Any) -> Any:
            best = np.maximum(later[-1], gain(market))
            return [later[_WAITING], best] if waits else best

        keys: dict[str, Any] = {"becomes": [_ALIVE]} if waits else {"rebate": self.rebate}
        return Schedule(
            maturity=self.maturity,
            payoff=(lambda market: [self.rebate, payoff(market)]) if waits else payoff,
            size=size,
            events=[(time, decide) for time in times or ()],
            barriers=[self._barrier(**keys)] if self._has_barrier else (),
            exercise=[Exercise(gain=gain, states=[_ALIVE] if waits else None)]
            if times is None
            else (),
            states=1 + waits,
        )
