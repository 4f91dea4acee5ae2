"""Caps and floors."""

from collections.abc import Iterator
from typing import Annotated, Any, ClassVar

import numpy as np
from pydantic import Field

from splitfem._core.arrays import Array
from splitfem._core.problem.market import Market
from splitfem._core.problem.rules import SAME_DATE
from splitfem._core.problem.schedule import Rule, Schedule
from splitfem._finance.contracts.rates.legs import BusinessDays, Periods, StruckAtARate
from splitfem._finance.contracts.rates.payments import (
    Frequency,
    Optionlets,
    by_projection,
    floating_growth,
    periods,
)
from splitfem._finance.conventions.dates import Dated
from splitfem._finance.conventions.names import ACTUAL_360
from splitfem._finance.spec import (
    LISTED,
    Invalid,
    Numbers,
    Positive,
    Rate,
    TimeOrPast,
    entries,
    stored_as,
)


class _Strip(StruckAtARate):
    _family: ClassVar[str] = "bonds"
    _side: ClassVar[float]

    start: TimeOrPast = Field(
        default=0.0, description="When the first period begins or began. That period counts."
    )
    past_fixings: Annotated[Numbers, stored_as(Annotated[tuple[Rate, ...], LISTED])] = Field(
        default=(), description="The rates that are fixed, of the periods that are not yet paid."
    )
    frequency: Frequency = Field(default=1.0, description="Periods per year.")
    notional: Positive = Field(default=1.0, description="The amount on which interest is paid.")
    settlement_days: BusinessDays = Field(
        default=0, description="With dates: business days from a rate's fixing to its period."
    )

    def _problems(self) -> Iterator[tuple[str, str]]:
        yield from super()._problems()
        if self.start >= self.maturity:
            yield "start", f"{self.start:g} is not before the maturity {self.maturity:g}"

    def _misfits(self, today: Market) -> Iterator[tuple[str, str]]:
        if self._clock is None and (self.start < 0 or self.past_fixings):
            try:
                self._legs(today)
            except Invalid as error:
                yield from error.problems
        yield from super()._misfits(today)

    def _dates(self) -> int:
        return periods(self.start, self.maturity, self.frequency)

    def _periods(self) -> tuple[Array, Periods]:
        """Those not yet paid, with the times at which their rates are fixed."""
        fixings, whole = self._whole_life()
        unpaid = whole.ends > SAME_DATE
        return fixings[unpaid], Periods(*(each[unpaid] for each in whole))

    def _whole_life(self) -> tuple[Array, Periods]:
        if not isinstance(end := self.maturity, Dated):
            in_years = Periods.in_years(self.start, end, self.frequency)
            return in_years.starts, in_years
        leg, clock = self._leg(self.frequency, self.day_count or ACTUAL_360), end.clock
        start, lag = clock.day(self.start), self.settlement_days
        if self.start == 0 and not isinstance(self.start, Dated):
            start = leg.advanced(start, lag)
        by_dates = Periods.by_dates(leg, start, end)
        fixings = [leg.advanced(period.start, -lag) for period in leg.periods(start, end.day)]
        return np.array([clock.years(day) for day in fixings]), by_dates

    def _legs(self, today: Market) -> tuple[Array, Array, Array, Array, Array]:
        """Once its rate is fixed, a period exchanges an amount at its start for one at its end."""
        fixings, (starts, ends, fractions) = self._periods()
        known, rates = fixings < -SAME_DATE, entries(self.past_fixings)
        if len(rates) != known.sum():
            text = f"has {len(rates)} rate(s), but {known.sum()} unpaid period(s) are already fixed"
            raise Invalid("", [("past_fixings", text)])
        fixings, starts = fixings.clip(0.0), np.where(known, ends, starts.clip(0.0))
        floating = floating_growth(today, starts, ends)
        floating[known] = 1 + np.array(rates) * fractions[known]
        return fixings, starts, floating, ends, 1 + self._fixed_rate(today) * fractions

    def _forward_rate(self, today: Market) -> float:
        """That of the swap over its periods, at which a cap and a floor cost the same."""
        _, forwards, _, _, annuities = caplets(self.model_copy(update={"strike": 0.0}), today)
        return float(np.average(forwards, weights=annuities))

    def schedule(self, today: Market) -> Schedule:
        legs = by_projection(self._legs)

        def caplet(number: int) -> Rule:
            def add(market: Market, rest: Any) -> Any:
                _, start, floating, end, fixed = (each[number] for each in legs(market))
                amounts = self._side * self.notional * np.array([floating, -fixed])
                return np.maximum(market.bonds([start, end], amounts), 0) + rest

            return add

        fixings = enumerate(legs(today)[0].tolist())
        *events, (last, add_last) = [(time, caplet(number)) for number, time in fixings]
        return Schedule(
            maturity=last,
            payoff=lambda market: add_last(market, 0.0),
            size=self.notional,
            events=events,
        )

    def _bounds(self, today: Market) -> tuple[float, float]:
        _, starts, floating, ends, fixed = self._legs(today)
        legs = [self.notional * today.bonds(*leg) for leg in ((starts, floating), (ends, fixed))]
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


def caplets(strip: _Strip, today: Market) -> Optionlets:
    """The options on each period's forward rate."""
    fixings, starts, floating, ends, _ = strip._legs(today)
    first, last = (np.array([today.bonds(t) for t in each]) for each in (starts, ends))
    fractions = strip._periods()[1].fractions
    forwards = (floating * first / last - 1) / fractions
    return Optionlets(
        strip._side, forwards, strip._fixed_rate(today), fixings, strip.notional * fractions * last
    )
