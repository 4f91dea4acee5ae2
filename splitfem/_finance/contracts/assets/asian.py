"""Options on the arithmetic average of a spot."""

from collections.abc import Callable, Iterator
from typing import Annotated, Any, ClassVar, Literal

import numpy as np
from pydantic import Field

from splitfem._core.problem.market import Market
from splitfem._core.problem.rules import closing_spots
from splitfem._core.problem.schedule import Ramp, Schedule
from splitfem._finance.contracts.assets.averaging import IF_WIPED_OUT, SHORTFALL, Average, averaged
from splitfem._finance.contracts.contract import (
    BuiltInContract,
    Times,
    late_dates,
    style_or_times,
    unsorted_dates,
)
from splitfem._finance.spec import FOLDED, LISTED, Number, Numbers, TimeOrPast, entries, stored_as


class Asian(BuiltInContract):
    """Pays max(±(A − strike), 0) at the maturity, where A is the arithmetic mean of the spot."""

    kind: ClassVar[str] = "asian"
    _family: ClassVar[str] = "assets"

    type: Annotated[Literal["call", "put"], FOLDED] = Field(description="`call` or `put`.")
    strike: Number = Field(description="In the units of the spot.")
    fixings: Annotated[str | Times, style_or_times("continuous", past=True)] = Field(
        description="Rising times, or `continuous` for the mean from `start` to the maturity."
    )
    past_fixings: Annotated[Numbers, stored_as(Annotated[tuple[Number, ...], LISTED])] = Field(
        default=(), description="The spots that are already fixed."
    )
    start: TimeOrPast = Field(default=0.0, description="When a continuous mean begins or began.")
    past_average: Number | None = Field(
        default=None, description="The mean of the spot from a `start` in the past until today."
    )

    def _problems(self) -> Iterator[tuple[str, str]]:
        yield from super()._problems()
        if self.fixings == "continuous":
            if self.past_fixings:
                yield "past_fixings", "a continuous mean takes `start` and `past_average` instead"
            if self.start >= self.maturity:
                yield "start", f"{self.start:g} is not before the maturity {self.maturity:g}"
        elif isinstance(self.fixings, tuple):
            yield from unsorted_dates("fixings", self.fixings)
            yield from late_dates("fixings", self.fixings, self.maturity, "maturity")
            if self.start or self.past_average is not None:
                yield "start" if self.start else "past_average", 'needs fixings = "continuous"'

    def _misfits(self, today: Market) -> Iterator[tuple[str, str]]:
        if len(today.spots) != 1:
            yield "kind", f"an `asian` needs one spot price, and the model has {len(today.spots)}"
        if isinstance(self.fixings, tuple):
            passed, known = sum(time < 0 for time in self.fixings), len(entries(self.past_fixings))
            if passed and known != passed:
                yield "past_fixings", f"has {known} entries, but {passed} fixing(s) have passed"
        elif self.start < 0 and self.past_average is None:
            yield "past_average", f"this key is missing, and the mean began at {self.start:g}"
        elif self.start >= 0 and self.past_average is not None:
            yield "past_average", "needs a `start` in the past"

    def _dates(self) -> int:
        return 1 if isinstance(self.fixings, str) else len(self.fixings)

    def _average(self) -> Average:
        if isinstance(self.fixings, str):
            weight = 1 / (self.maturity - self.start)
            strike = self.strike + weight * self.start * (self.past_average or 0.0)
            return Average(strike, weight, max(self.start, 0.0), self.maturity)
        times = [min(time, self.maturity) for time in self.fixings if time >= 0]
        past = entries(self.past_fixings)
        weight = 1 / (len(past) + len(times))
        return Average(self.strike - weight * sum(past), weight, 0.0, self.maturity, times)

    def schedule(self, today: Market) -> Schedule:
        average, ramp = self._average(), Ramp(0.0, -1.0 if self.type == "call" else 1.0)

        def unless_wiped_out(market: Market, later: Any) -> Any:
            """The new variable counts on each dividend in full, but a spot stops at zero."""
            known = market.bonds(self.maturity) * ramp.of(market[IF_WIPED_OUT])
            return np.where(closing_spots(market)[0] == 0, known, later)

        cash = {time for time, drop in today.dynamics.dividends if _takes_all(drop, today.spot)}
        return Schedule(
            events=[(time, unless_wiped_out) for time in sorted(cash) if 0 < time <= self.maturity],
            maturity=self.maturity,
            payoff=lambda market: ramp.of(market[SHORTFALL]),
            size=abs(float(today.spot)) or abs(self.strike) or 1.0,
            restate=lambda dynamics: averaged(dynamics, average, self.maturity),
        )

    def _bounds(self, today: Market) -> tuple[float, float]:
        return 0.0, float("inf")


def _takes_all(drop: Callable[[Any], Any], spot: float) -> bool:
    """Whether a dividend leaves nothing of a small spot."""
    return bool(drop(1e-12 * spot) == 0)
