"""Bonds with coupons, calls, puts and a credit spread, and options on zero-coupon bonds."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from datetime import date
from itertools import pairwise
from typing import Annotated, Any, ClassVar, Literal

import numpy as np
from pydantic import Field

from splitfem._core.errors import InputError
from splitfem._core.functions.curves import Curve
from splitfem._core.problem.dynamics import Dynamics, Restated
from splitfem._core.problem.market import Market
from splitfem._core.problem.rules import SAME_DATE
from splitfem._core.problem.schedule import Exercise, Ramp, Rule, Schedule
from splitfem._finance.contracts.contract import BuiltInContract, late_dates
from splitfem._finance.contracts.rates.coupons import (
    Coupons,
    CouponsByDates,
    CouponsInYears,
    accruing,
)
from splitfem._finance.contracts.rates.legs import BusinessDays, Scheduled
from splitfem._finance.contracts.rates.payments import Frequency, periods
from splitfem._finance.conventions.dates import Dated
from splitfem._finance.conventions.names import ICMA
from splitfem._finance.conventions.schedules import Leg
from splitfem._finance.spec import (
    FOLDED,
    Amount,
    Day,
    Maturity,
    Pairs,
    Positive,
    Rate,
    Time,
    TimedRate,
    stored_as,
)


class Bond(Scheduled):
    """Pays `face` at the maturity, and face · coupon / frequency on dates counted back from it.

    The price includes accrued interest.
    """

    kind: ClassVar[str] = "bond"
    _family: ClassVar[str] = "rates"
    _usual_rule: ClassVar[str] = "following"

    face: Positive = Field(default=1.0, description="The amount repaid.")
    coupon: Rate = Field(default=0.0, description="The yearly coupon, as a simple rate.")
    frequency: Frequency = Field(default=1.0, description="Coupons per year.")
    call_schedule: Annotated[Pairs, stored_as(tuple[tuple[Time, Positive], ...])] = Field(
        default=(),
        description="(time, price) pairs. The issuer may then redeem at that price plus accrued "
        "interest, after paying any coupon of that date.",
    )
    put_schedule: Annotated[Pairs, stored_as(tuple[tuple[Time, Positive], ...])] = Field(
        default=(), description="The same for the holder, whose right prevails."
    )
    call_periods: Annotated[Pairs, stored_as(tuple[tuple[Time, Time, Positive], ...])] = Field(
        default=(), description="(from, to, price) rows. The issuer may redeem at any time in them."
    )
    spread: TimedRate = Field(default=0.0, description="Added to the rate that discounts it.")
    issue_date: Day | None = Field(
        default=None, description="With dates: when interest begins to accrue, if that matters."
    )
    first_coupon_date: Day | None = Field(
        default=None, description="With an `issue_date`: the end of a long or short first period."
    )
    settlement_days: BusinessDays = Field(
        default=0,
        description="With dates: business days until the clean price and accrued interest apply.",
    )
    ex_coupon_days: BusinessDays = Field(
        default=0,
        description="With dates: business days before a coupon from which a buyer misses it.",
    )
    adjusted: bool = Field(
        default=False, description="With dates: whether periods move with their payments."
    )

    def _problems(self) -> Iterator[tuple[str, str]]:
        yield from super()._problems()
        if isinstance(end := self.maturity, Dated) and (self.issue_date or date.min) >= end.day:
            yield "issue_date", f"{self.issue_date} is not before the maturity {end.day}"
        if isinstance(first := self.first_coupon_date, date) and isinstance(end, Dated):
            yield from self._first_coupon_problems(first, end.day)
        for key in ("call_schedule", "put_schedule"):
            times = [time for time, _ in getattr(self, key)]
            yield from late_dates(key, times, self.maturity, "maturity")
            if len(set(times)) < len(times):
                yield key, "a time appears twice"
        rows = sorted(map(tuple, self.call_periods))
        yield from late_dates("call_periods", [row[1] for row in rows], self.maturity, "maturity")
        for start, stop, _ in rows:
            if start > stop:
                yield "call_periods", f"the period from {start:g} to {stop:g} ends before it begins"
        for (_, stop, _), (start, _, _) in pairwise(rows):
            if start < stop - SAME_DATE:
                yield "call_periods", f"one begins at {start:g}, before another ends at {stop:g}"

    def _first_coupon_problems(self, first: date, end: date) -> Iterator[tuple[str, str]]:
        if self.issue_date is None:
            yield "first_coupon_date", "needs an `issue_date`, from which that coupon accrues"
        elif not self.issue_date < first <= end:
            yield "first_coupon_date", f"{first} is not after the issue and by the maturity {end}"
        elif Leg.has_whole_months(self.frequency):
            regular = self._leg(self.frequency, ICMA, adjusted=False).periods(self.issue_date, end)
            if first not in (ends := [period.end for period in regular]):
                dates = " or ".join(map(str, ends[:2]))
                yield (
                    "first_coupon_date",
                    f"coupons are counted back from the maturity, as to {dates}",
                )

    def _misfits(self, today: Market) -> Iterator[tuple[str, str]]:
        yield from (problems := list(super()._misfits(today)))
        if not problems and self.settlement_days > 0 and not any(self._problems()):
            try:
                self._details(0.0, today)
            except InputError as error:
                yield "settlement_days", str(error)

    def _doubts(self) -> Iterator[tuple[str, str]]:
        calls = [*((time, time, price) for time, price in self.call_schedule), *self.call_periods]
        for time, price in self.put_schedule:
            if any(start <= time <= end and cost < price for start, end, cost in calls):
                yield (
                    "put_schedule",
                    f"the put at {time:g} pays more than the call then; it prevails",
                )

    def _dates(self) -> int:
        coupons = periods(0, self.maturity, self.frequency) if self.coupon else 1
        return coupons + sum(map(len, (self.call_schedule, self.put_schedule, self.call_periods)))

    def _coupons(self) -> Coupons:
        if not isinstance(self.maturity, Dated):
            return CouponsInYears(self.maturity, self.frequency)
        leg = self._leg(self.frequency, self.day_count or ICMA, self.adjusted)
        terms = self.issue_date, self.first_coupon_date, self.ex_coupon_days
        return CouponsByDates(self.maturity, leg, *terms, pays=bool(self.coupon))

    def _details(self, price: float, today: Market) -> dict[str, Any]:
        """The price is today's value, while these are what a buyer pays on settlement."""
        if not (self.coupon or self.settlement_days):
            return {"clean_price": price, "accrued_interest": 0.0}

        def discount(time: float) -> float:
            return float(today.bonds(time) * Curve(self.spread).discount(time))

        time, fraction, lost = self._coupons().at_settlement(self.settlement_days)
        yearly = self.face * self.coupon
        if time:
            price -= yearly * sum(share * discount(paid) for paid, share in lost)
            price /= discount(time)
        return {"clean_price": price - yearly * fraction, "accrued_interest": yearly * fraction}

    def schedule(self, today: Market) -> Schedule:
        spread = Curve(self.spread)
        return self._schedule(
            lambda _, cost: cost,
            restate=(lambda dynamics: Restated(discounted(dynamics, spread)))
            if self.spread
            else None,
        )

    def _schedule(self, called: Callable[[Market, Any], Any], **keys: Any) -> Schedule:
        """`called` is what the holder gets when the issuer offers an amount."""
        coupons, yearly = self._coupons(), self.face * self.coupon
        *earlier, (end, last) = zip(coupons.times, coupons.fractions, strict=True)

        def coupon(amount: float) -> Rule:
            return lambda _, alive: alive + amount

        def call(cost: float) -> Rule:
            return lambda market, alive: np.minimum(alive, called(market, cost))

        def put(gain: float) -> Rule:
            return lambda _, alive: np.maximum(alive, gain)

        def call_at_any_time(price: float) -> Callable[[Market], Any]:
            return lambda market: called(market, price + yearly * accruing(coupons, market.time))

        # Of one date, the coupon comes first, and the holder has the last word.
        events = [(time, coupon(yearly * fraction)) for time, fraction in earlier if yearly]
        rights, calls = [], [*map(tuple, self.call_schedule)]
        for start, stop, price in self.call_periods:
            first, final = (coupons.settled(min(time, self.maturity)) for time in (start, stop))
            if first < final:
                gain = call_at_any_time(price)
                rights.append(Exercise(gain=gain, start=first, end=final, issuer=True))
            calls.append((stop, price))  # Its last moment comes after a coupon of that time.
        for rule, rows in ((put, self.put_schedule), (call, calls)):
            for time, price in rows:
                paid = coupons.settled(min(time, self.maturity))
                accrued = last if paid == end else coupons.accrued(time)
                events.append((paid, rule(price + yearly * accrued)))
        keys.setdefault("payoff", lambda _: self.face + yearly * last)
        return Schedule(maturity=end, size=self.face, events=events, exercise=rights, **keys)

    def _bounds(self, today: Market) -> tuple[float, float]:
        """No call makes it worth more than its payments."""
        if today.dynamics.bonds is None or self.coupon < 0 or self.put_schedule or self.spread:
            return -math.inf if self.coupon < 0 else 0.0, math.inf
        coupons = self._coupons()
        amounts = self.coupon * np.array(coupons.fractions)
        amounts[-1] += 1
        return 0.0, self.face * today.bonds(coupons.times, amounts)


def discounted(dynamics: Dynamics, *spreads: Curve) -> Dynamics:
    """With further rates that discount."""

    def log_discount(time: Any) -> Any:
        own = 0.0 if dynamics.log_discount is None else dynamics.log_discount(time)
        return own + sum(spread.log_discount(time) for spread in spreads)

    changes = [time for spread in spreads for time in spread.breakpoints]
    return replace(
        dynamics, log_discount=log_discount, breakpoints=[*dynamics.breakpoints, *changes]
    )


class BondOption(BuiltInContract):
    """A European option on the zero-coupon bond that pays `face` at `bond_maturity`."""

    kind: ClassVar[str] = "bond_option"
    _family: ClassVar[str] = "bonds"

    type: Annotated[Literal["call", "put"], FOLDED] = Field(description="`call` or `put`.")
    strike: Amount = Field(description="In the units of `face`.")
    bond_maturity: Maturity = Field(description="When the bond pays.")
    face: Positive = Field(default=1.0, description="What the bond pays.")

    def _problems(self) -> Iterator[tuple[str, str]]:
        if self.bond_maturity < self.maturity:
            yield (
                "bond_maturity",
                f"{self.bond_maturity:g} lies before the maturity {self.maturity:g}",
            )

    def schedule(self, today: Market) -> Schedule:
        ramp = Ramp(self.strike, 1.0 if self.type == "call" else -1.0)
        return Schedule(
            maturity=self.maturity,
            payoff=lambda market: ramp.of(market.bonds(self.bond_maturity, self.face)),
            size=self.face,
        )

    def _bounds(self, today: Market) -> tuple[float, float]:
        legs = today.bonds(self.bond_maturity, self.face), today.bonds(self.maturity, self.strike)
        received, paid = legs if self.type == "call" else legs[::-1]
        return max(received - paid, 0.0), received
