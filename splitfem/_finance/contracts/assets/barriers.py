"""Barriers on the spot of a single asset: when they are watched, and what a hit does."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Annotated, Any, Literal

from pydantic import Field

from splitfem._core.problem.market import Market
from splitfem._core.problem.rules import ALIVE, SAME_DATE, WAITING, Fixed, KnockIn, Look
from splitfem._core.problem.schedule import Barrier, Rule, Schedule
from splitfem._finance.contracts.assets.underlying import lowest_spot
from splitfem._finance.contracts.contract import (
    BuiltInContract,
    Times,
    late_dates,
    style_or_times,
    unsorted_dates,
)
from splitfem._finance.spec import FOLDED, Amount, Number, TimeOrPast

_WATCHING = ("monitoring", "window_start", "window_end", "barrier_hit")
_NEEDS_A_BARRIER = "needs a lower_barrier or an upper_barrier"


class Barriers(BuiltInContract):
    lower_barrier: Number | None = Field(default=None, description="A level of the spot.")
    upper_barrier: Number | None = Field(default=None, description="The same above the spot.")
    monitoring: Annotated[str | Times, style_or_times("continuous", past=True)] = Field(
        default="continuous", description="`continuous`, or the times at which they are watched."
    )
    window_start: TimeOrPast | None = Field(
        default=None, description="When continuous watching begins; today by default."
    )
    window_end: TimeOrPast | None = Field(
        default=None, description="When it ends; at the maturity by default."
    )
    barrier_hit: bool = Field(default=False, description="Whether one was hit before today.")

    def _problems(self) -> Iterator[tuple[str, str]]:
        lower, upper = self.lower_barrier, self.upper_barrier
        if lower is not None and upper is not None and lower >= upper:
            yield (
                "lower_barrier",
                f"the barriers cross: {lower:g} is not below upper_barrier {upper:g}",
            )
        yield from super()._problems()
        for key in () if has_barrier(self) else _WATCHING:
            if (
                key in self.model_fields_set
                and getattr(self, key) != Barriers.model_fields[key].default
            ):
                yield key, _NEEDS_A_BARRIER
        start, end = self.window_start, self.window_end
        if end is not None:
            yield from late_dates("window_end", [end], self.maturity, "maturity")
        if start is not None and start >= (last := self.maturity if end is None else end):
            yield "window_start", f"{start:g} is not before the window's end {last:g}"
        if isinstance(self.monitoring, tuple):
            yield from unsorted_dates("monitoring", self.monitoring)
            yield from late_dates("monitoring", self.monitoring, self.maturity, "maturity")
            if start is not None or end is not None:
                yield "monitoring", "give a list of times or a window, not both"

    def _dates(self) -> int:
        return 1 if isinstance(self.monitoring, str) else len(self.monitoring)

    def _misfits(self, today: Market) -> Iterator[tuple[str, str]]:
        for key in ("lower_barrier", "upper_barrier"):
            if (level := getattr(self, key)) is None:
                continue
            if len(today.spots) != 1:
                yield key, "barriers need a model of a single asset"
                break
            if level <= (lowest := lowest_spot(today)):
                yield key, f"should be greater than {lowest:g} (got {level:g})"
        yield from super()._misfits(today)

    def _knocked_out(self, plain: Schedule, rebate: float = 0.0) -> Schedule:
        """A schedule of one state, ended by a hit. One in the past has paid its rebate."""
        if self.barrier_hit:
            return Schedule(maturity=0.0, payoff=Fixed(0.0), size=plain.size)
        return self._watched(plain, rebate=rebate)

    def _knocked_in(self, plain: Schedule, rebate: float = 0.0) -> Schedule:
        """A schedule of one state, brought to life by a hit. Until then it has a second state."""
        if self.barrier_hit:
            return plain

        def if_alive(rule: Rule) -> Rule:
            return lambda market, later: [later[WAITING], rule(market, later[ALIVE])]

        both = replace(
            plain,
            payoff=KnockIn(rebate, plain.payoff),
            events=[(time, if_alive(rule)) for time, rule in plain.events],
            exercise=[replace(right, states=[ALIVE]) for right in plain.exercise],
            states=2,
        )
        return self._watched(both, becomes=[ALIVE])

    def _watched(self, schedule: Schedule, **effect: Any) -> Schedule:
        barrier = Barrier(lower=self.lower_barrier, upper=self.upper_barrier, **effect)
        if isinstance(self.monitoring, str):
            end = math.inf if self.window_end is None else self.window_end
            barrier = replace(barrier, start=max(self.window_start or 0.0, 0.0), end=end)
            return replace(schedule, barriers=[barrier] if end >= 0 else ())

        look = Look(barrier)
        looks = [(min(time, schedule.maturity), look) for time in self.monitoring if time >= 0]

        # On a date of both, the look comes first. Rounding of the times must not change that.
        def dated(time: float) -> float:
            return max([time, *(at for at, _ in looks if at - time <= SAME_DATE)])

        events = [(dated(time), rule) for time, rule in schedule.events]
        return replace(schedule, events=[*looks, *events])


def has_barrier(contract: Barriers) -> bool:
    return contract.lower_barrier is not None or contract.upper_barrier is not None


class Knocking(Barriers):
    """A payoff that barriers may end or bring to life."""

    knock: Annotated[Literal["out", "in"], FOLDED] = Field(
        default="out", description="Whether a barrier ends the contract or brings it to life."
    )
    rebate: Amount = Field(
        default=0.0,
        description="A knock-out pays it at the hit, a knock-in at the maturity if there was none.",
    )

    def _problems(self) -> Iterator[tuple[str, str]]:
        yield from super()._problems()
        if not has_barrier(self) and (self.rebate or self.knock == "in"):
            yield "rebate" if self.rebate else "knock", _NEEDS_A_BARRIER

    def _knocked(self, plain: Schedule) -> Schedule:
        if not has_barrier(self):
            return plain
        return (self._knocked_in if self.knock == "in" else self._knocked_out)(plain, self.rebate)
