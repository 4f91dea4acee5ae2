"""Zero-coupon, coupon and callable bonds, and options on zero-coupon bonds."""

import math
from collections.abc import Iterator
from datetime import date
from typing import Annotated, Any, ClassVar, Literal

import numpy as np
from pydantic import Field

from splitfem._contracts.contract import BuiltInContract, late_dates
from splitfem._contracts.coupons import Coupons, CouponsByDates, CouponsInYears
from splitfem._contracts.legs import Scheduled
from splitfem._contracts.payments import Frequency, periods
from splitfem._market.conventions import ICMA
from splitfem._market.dates import Dated
from splitfem._protocols.market import Market
from splitfem._protocols.schedule import Ramp, Rule, Schedule
from splitfem._spec import FOLDED, Amount, Day, Maturity, Pairs, Positive, Rate, Time, stored_as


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
    issue_date: Day | None = Field(
        default=None, description="With dates: when interest begins to accrue, if that matters."
    )
    adjusted: bool = Field(
        default=False, description="With dates: whether periods move with their payments."
    )

    def _problems(self) -> Iterator[tuple[str, str]]:
        yield from super()._problems()
        if isinstance(end := self.maturity, Dated) and (self.issue_date or date.min) >= end.day:
            yield "issue_date", f"{self.issue_date} is not before the maturity {end.day}"
        times = [time for time, _ in self.call_schedule]
        yield from late_dates("call_schedule", times, self.maturity, "maturity")
        if len(set(times)) < len(times):
            yield "call_schedule", "a time appears twice"

    def _dates(self) -> int:
        coupons = periods(0, self.maturity, self.frequency) if self.coupon else 1
        return coupons + len(self.call_schedule)

    def _coupons(self) -> Coupons:
        if not isinstance(self.maturity, Dated):
            return CouponsInYears(self.maturity, self.frequency)
        leg = self._leg(self.frequency, self.day_count or ICMA, self.adjusted)
        return CouponsByDates(self.maturity, leg, self.issue_date, pays=bool(self.coupon))

    def _details(self, price: float) -> dict[str, Any]:
        accrued = self.face * self.coupon * self._coupons().accrued(0.0) if self.coupon else 0.0
        return {"clean_price": price - accrued, "accrued_interest": accrued}

    def schedule(self, today: Market) -> Schedule:
        coupons, yearly = self._coupons(), self.face * self.coupon
        *earlier, (end, last) = zip(coupons.times, coupons.fractions, strict=True)

        def call(cost: float) -> Rule:
            return lambda _, alive: np.minimum(alive, cost)

        def coupon(amount: float) -> Rule:
            return lambda _, alive: alive + amount

        events = [(time, coupon(yearly * fraction)) for time, fraction in earlier if yearly]
        redemption = self.face
        for time, price in self.call_schedule:
            if (paid := coupons.settled(min(time, self.maturity))) == end:
                redemption = min(redemption, price)
            else:
                events.append((paid, call(price + yearly * coupons.accrued(time))))
        return Schedule(
            maturity=end, payoff=lambda _: redemption + yearly * last, size=self.face, events=events
        )

    def _bounds(self, today: Market) -> tuple[float, float]:
        """No call makes it worth more than its payments."""
        if today.dynamics.bonds is None or self.coupon < 0:
            return -math.inf if self.coupon < 0 else 0.0, math.inf
        coupons = self._coupons()
        amounts = self.coupon * np.array(coupons.fractions)
        amounts[-1] += 1
        return 0.0, self.face * today.bonds(coupons.times, amounts)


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
