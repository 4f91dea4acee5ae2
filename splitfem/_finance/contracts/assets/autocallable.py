"""Autocallable notes on one asset or on the worst of several."""

from collections.abc import Iterator, Sequence
from functools import reduce
from typing import Annotated, Any, ClassVar, Literal, NamedTuple

import numpy as np
from pydantic import Field

from splitfem._core.problem.dynamics import MOST_FACTORS
from splitfem._core.problem.market import Market
from splitfem._core.problem.rules import SAME_DATE, closing_spots
from splitfem._core.problem.schedule import Barrier, Rule, Schedule
from splitfem._finance.contracts.contract import BuiltInContract, Times, unsorted_dates
from splitfem._finance.spec import (
    FOLDED,
    LISTED,
    NUMERIC,
    Numbers,
    Positive,
    TimeOrPast,
    each,
    entries,
    stored_as,
)

# A share of the initial level. The bound catches 60 for 60%, and leaves room to switch a call off.
_Level = Annotated[float, Field(ge=0, le=10), NUMERIC]
_Levels = Annotated[Numbers, stored_as(Annotated[tuple[_Level, ...], Field(min_length=1), LISTED])]


class _Observation(NamedTuple):
    time: float
    autocall_level: float
    coupon_level: float


class Autocallable(BuiltInContract):
    """A note that pays coupons and may end early, by P, the least of spot / `initial`.

    At each observation, P ≥ `coupon_level` pays a coupon, and P ≥ `autocall_level` repays the
    notional and ends the note. Otherwise the maturity pays the notional, or after a knock-in
    notional · min(P, 1).
    """

    kind: ClassVar[str] = "autocallable"
    _family: ClassVar[str] = "assets"

    notional: Positive = Field(default=1.0, description="The amount repaid.")
    observations: Annotated[
        Times, stored_as(Annotated[tuple[TimeOrPast, ...], Field(min_length=1), LISTED])
    ] = Field(description="Rising times. The last is the maturity.")
    autocall_level: _Levels = Field(description="One level of P, or one for each observation.")
    coupon: Annotated[float, Field(ge=0, le=1), NUMERIC] = Field(
        description="What one observation pays, as a share of the notional."
    )
    coupon_level: _Levels = Field(description="One level of P, or one for each observation.")
    memory: bool = Field(default=False, description="Whether a coupon makes up for those missed.")
    knock_in_level: _Level = Field(description="A P below it puts the notional at risk.")
    knock_in: Annotated[Literal["maturity", "continuous"], FOLDED] = Field(
        default="maturity", description="When that level is watched: `maturity` or `continuous`."
    )
    initial: Annotated[Numbers, each(Positive, MOST_FACTORS)] | None = Field(
        default=None, description="The spots at which it was struck; today's by default."
    )
    missed_coupons: Annotated[int, Field(ge=0, le=10_000), NUMERIC] = Field(
        default=0, description="With `memory`: those missed since the last that was paid."
    )
    knocked_in: bool = Field(default=False, description="Whether it knocked in before today.")

    def _problems(self) -> Iterator[tuple[str, str]]:
        yield from super()._problems()
        if self.missed_coupons and not self.memory:
            yield "missed_coupons", "needs `memory`, since otherwise they are lost"
        if self.knocked_in and self.knock_in == "maturity":
            yield "knocked_in", 'needs knock_in = "continuous"; otherwise only the maturity counts'
        times = entries(self.observations)
        yield from unsorted_dates("observations", times)
        if abs(max(times) - self.maturity) > SAME_DATE:
            text = f"the last, {max(times):g}, must be the maturity {self.maturity:g}"
            yield "observations, maturity", text
        for key in ("autocall_level", "coupon_level"):
            if (count := len(getattr(self, key))) not in (1, len(times)):
                yield key, f"has {count} entries for {len(times)} observations; give one or all"

    def _misfits(self, today: Market) -> Iterator[tuple[str, str]]:
        if self.initial is None:
            if self.missed_coupons or self.knocked_in or min(self.observations) < 0:
                yield "initial", "this key is missing, and a note that has begun needs it"
            elif min(today.spots) <= 0:
                yield "initial", "this key is missing, and today's spot is not positive"
        elif (count := len(entries(self.initial))) != len(today.spots):
            yield "initial", f"has {count} entries for {len(today.spots)} asset(s)"

    def _doubts(self) -> Iterator[tuple[str, str]]:
        if self.knock_in_level > (last := entries(self.autocall_level)[-1]):
            yield (
                "knock_in_level",
                f"{self.knock_in_level:g} lies above the autocall level {last:g}",
            )
        if any(each.coupon_level > each.autocall_level for each in self._to_come()):
            yield "coupon_level", "lies above the autocall level, so a call may pay no coupon"

    def _dates(self) -> int:
        return len(self.observations)

    def _to_come(self) -> list[_Observation]:
        times = [*self.observations[:-1], self.maturity]
        levels = (entries(each) * len(times) for each in (self.autocall_level, self.coupon_level))
        return [_Observation(*row) for row in zip(times, *levels, strict=False) if row[0] >= 0]

    def _initial(self, today: Market) -> Sequence[float]:
        return today.spots if self.initial is None else entries(self.initial)

    def schedule(self, today: Market) -> Schedule:
        """The states are the note and, with a continuous knock-in, what it becomes at the hit.

        Its value is linear in the count of missed coupons. So memory takes only one more state,
        the last: the worth of one such coupon.
        """
        initial, coupon = self._initial(today), self.coupon * self.notional
        watched = self.knock_in == "continuous" and self.knock_in_level > 0 and not self.knocked_in
        notes, remembers = 1 + watched, self.memory and coupon > 0
        # Otherwise a P of 1 is no kink, and looking for it would cost time.
        may_recover = watched or self.knocked_in or self.knock_in_level > 1

        def payoff(market: Market) -> Any:
            spots = market.spots
            worst = reduce(np.minimum, [s / start for s, start in zip(spots, initial, strict=True)])
            at_risk = self.notional * (np.minimum(worst, 1.0) if may_recover else worst)
            safe = _reach(spots, initial, self.knock_in_level)
            note = at_risk if self.knocked_in else np.where(safe, self.notional, at_risk)
            return [note, *[at_risk] * watched, *[0.0] * remembers]

        def observe(terms: _Observation) -> Rule:
            def rule(market: Market, later: Any) -> Any:
                spots, owed = closing_spots(market), later[-1] if remembers else 0.0
                ends = pays = _reach(spots, initial, terms.autocall_level)
                if terms.coupon_level != terms.autocall_level:
                    pays = _reach(spots, initial, terms.coupon_level)
                paid = np.where(pays, coupon * (1 + self.missed_coupons), 0.0)
                # The notes' states stand for today's count, which now falls to 0 or rises by one.
                carried = np.where(pays, -self.missed_coupons, 1) * owed if remembers else 0.0
                values = [paid + np.where(ends, self.notional, v + carried) for v in later[:notes]]
                if remembers:
                    values.append(np.where(pays, coupon, np.where(ends, 0.0, owed)))
                return values

            return rule

        lower = [self.knock_in_level * start for start in initial]
        return Schedule(
            maturity=self.maturity,
            payoff=payoff,
            size=self.notional,
            events=[(terms.time, observe(terms)) for terms in self._to_come()],
            barriers=[Barrier(lower=lower, becomes=[1])] if watched else (),
            states=notes + remembers,
        )

    def _endings(self, today: Market) -> list[tuple[float, Any]]:
        initial = self._initial(today)
        return [
            (time, lambda market, level=level: _reach(closing_spots(market), initial, level))
            for time, level, _ in self._to_come()
        ]


def _reach(spots: Sequence[Any], initial: Sequence[float], level: float) -> Any:
    """Whether P ≥ level. Unlike the minimum itself, this has no kink where two assets are equal."""
    reached: Any = True
    for spot, start in zip(spots, initial, strict=True):
        reached = reached & (spot >= level * start) if level else reached
    return reached
