"""What options and payoffs share: early exercise."""

from collections.abc import Callable, Iterator, Sequence
from typing import Annotated, Any

from pydantic import Field

from splitfem._core.problem.market import Market
from splitfem._core.problem.rules import SAME_DATE, Decide
from splitfem._core.problem.schedule import Exercise, Schedule
from splitfem._finance.contracts.assets.barriers import Knocking
from splitfem._finance.contracts.contract import Times, late_dates, style_or_times


class Exercisable(Knocking):
    exercise: Annotated[str | Times, style_or_times("european", "american")] = Field(
        default="european",
        description="`european`, `american`, or a list of times, to which the maturity is added.",
    )

    def _problems(self) -> Iterator[tuple[str, str]]:
        yield from super()._problems()
        if not isinstance(self.exercise, str):
            yield from late_dates("exercise", self.exercise, self.maturity, "maturity")

    def _dates(self) -> int:
        return super()._dates() + (0 if isinstance(self.exercise, str) else len(self.exercise) - 1)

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
        decide = Decide(gain)
        return self._knocked(
            Schedule(
                maturity=self.maturity,
                payoff=payoff,
                size=size,
                events=[(time, decide) for time in times or ()],
                exercise=[Exercise(gain=gain)] if times is None else (),
            )
        )
