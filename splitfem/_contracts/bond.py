"""Zero-coupon, coupon and callable bonds, and options on zero-coupon bonds."""

import math
from bisect import bisect_left
from collections.abc import Iterator
from typing import Annotated, Any, ClassVar, Literal

import numpy as np
from pydantic import Field

from splitfem._contracts.contract import BuiltInContract, late_dates
from splitfem._contracts.payments import Frequency, on_schedule, payment_dates, periods
from splitfem._protocols.market import Market
from splitfem._protocols.schedule import Ramp, Rule, Schedule
from splitfem._spec import FOLDED, Amount, Maturity, Pairs, Positive, Rate, Time, stored_as


class Bond(BuiltInContract):
    """Pays `face` at the maturity, and face · coupon / frequency on dates counted back from it.

    The price includes accrued interest.
    """

    kind: ClassVar[str] = "bond"
    _family: ClassVar[str] = "rates"

    face: Positive = Field(default=1.0, description="The amount repaid.")
    coupon: Rate = Field(default=0.0, description="The yearly coupon, as a simple rate.")
    frequency: Frequency = Field(default=1.0, description="Coupons per year.")
    call_schedule: Annotated[Pairs, stored_as(tuple[tuple[Time, Positive], ...])] = Field(
        default=(),
        description="(time, price) pairs. The issuer may then redeem at that price plus accrued "
        "interest, after paying any coupon of that date.",
    )

    def _problems(self) -> Iterator[tuple[str, str]]:
        times = [time for time, _ in self.call_schedule]
        yield from late_dates("call_schedule", times, self.maturity, "maturity")
        if len(set(times)) < len(times):
            yield "call_schedule", "a time appears twice"

    def _dates(self) -> int:
        coupons = periods(0, self.maturity, self.frequency) if self.coupon else 1
        return coupons + len(self.call_schedule)

    def schedule(self, today: Market) -> Schedule:
        dates = payment_dates(0, self.maturity, self.frequency)
        listed, amount = dates.tolist(), self.face * self.coupon / self.frequency

        def call(time: float, price: float) -> Rule:
            elapsed = 1 - (listed[bisect_left(listed, time)] - time) * self.frequency
            cost = price + amount * (0.0 if elapsed > 1 - 1e-9 else max(elapsed, 0.0))
            return lambda _, alive: np.minimum(alive, cost)

        def coupon(_: Market, alive: Any) -> Any:
            return alive + amount

        calls = {
            on_schedule(time, dates, self.frequency): price for time, price in self.call_schedule
        }
        redemption = min(self.face, calls.pop(self.maturity, self.face))
        events: list[tuple[float, Rule]] = [(time, coupon) for time in listed[:-1] if amount]
        events += [(time, call(time, price)) for time, price in calls.items()]
        return Schedule(
            maturity=self.maturity,
            payoff=lambda _: redemption + amount,
            size=self.face,
            events=events,
        )

    def _bounds(self, today: Market) -> tuple[float, float]:
        """No call makes it worth more than its payments."""
        if today.dynamics.bonds is None or self.coupon < 0:
            return -math.inf if self.coupon < 0 else 0.0, math.inf
        dates = payment_dates(0, self.maturity, self.frequency)
        return 0.0, self.face * today.bonds(
            dates, self.coupon / self.frequency + (dates == dates[-1])
        )


class BondOption(BuiltInContract):
    """A European option on the zero-coupon bond that pays `face` at `bond_maturity`."""

    kind: ClassVar[str] = "bond_option"
    _family: ClassVar[str] = "bonds"

    type: Annotated[Literal["call", "put"], FOLDED] = Field(description="`call` or `put`.")
    strike: Amount = Field(description="In the units of `face`.")
    bond_maturity: Maturity = Field(description="When the bond pays, in years from today.")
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
