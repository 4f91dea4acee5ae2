"""Zero-coupon, coupon and callable bonds, and options on zero-coupon bonds."""

from collections.abc import Iterator
from typing import Annotated, Any, ClassVar, Literal

import numpy as np

from splitfem._arrays import Array
from splitfem._claims import RATES, Claim, Market, Position, Ramp, Rule
from splitfem._contracts.contract import Contract, late_dates
from splitfem._contracts.schedule import Frequency, on_schedule, payment_dates, periods
from splitfem._equation.events import Piecewise
from splitfem._spec import FOLDED, Amount, Maturity, Positive, Rate, Time


class Bond(Contract):
    """Pays `face` at the maturity, and face · coupon / frequency on dates counted back from it.

    The price includes accrued interest. `call_schedule` lists (time, price): the issuer may then
    redeem at that price plus accrued interest, after paying any coupon of that date.
    """

    kind: ClassVar[str] = "bond"
    _family: ClassVar[str] = RATES

    face: Positive = 1.0
    coupon: Rate = 0.0
    frequency: Frequency = 1.0
    call_schedule: tuple[tuple[Time, Positive], ...] = ()

    def _problems(self) -> Iterator[tuple[str, str]]:
        times = [time for time, _ in self.call_schedule]
        yield from late_dates("call_schedule", times, self.maturity, "maturity")
        if len(set(times)) < len(times):
            yield "call_schedule", "a time appears twice"

    def _size(self, model: Any) -> float:
        return self.face

    def _dates(self) -> int:
        coupons = periods(0, self.maturity, self.frequency) if self.coupon else 1
        return coupons + len(self.call_schedule)

    def _position(self, model: Any) -> Position:
        dates = payment_dates(0, self.maturity, self.frequency)
        amount = self.face * self.coupon / self.frequency

        def call(time: float, price: float) -> Rule:
            elapsed = 0.0 if time in dates else 1 - (dates[dates > time][0] - time) * self.frequency
            cost = price + amount * (0.0 if elapsed > 1 - 1e-9 else max(elapsed, 0.0))
            return lambda _, alive: (np.minimum(alive, cost), [alive - cost])

        def coupon(_: Market, alive: Array) -> Piecewise:
            return alive + amount, []

        calls = {
            on_schedule(time, dates, self.frequency): price for time, price in self.call_schedule
        }
        redemption = min(self.face, calls.pop(self.maturity, self.face))
        events: list[tuple[float, Rule]] = [
            (time, coupon) for time in dates[:-1].tolist() if amount
        ]
        events += [(time, call(time, price)) for time, price in calls.items()]
        claim = Claim(
            maturity=self.maturity,
            payoff=lambda *_: (redemption + amount, []),
            events=sorted(events, key=lambda event: event[0]),
            decisions=sorted(calls),
            tenor=self.maturity - min(calls, default=self.maturity),
        )
        return Position([(1.0, claim)])


class BondOption(Contract):
    """A European option on the zero-coupon bond that pays `face` at `bond_maturity`."""

    kind: ClassVar[str] = "bond_option"
    _family: ClassVar[str] = RATES

    type: Annotated[Literal["call", "put"], FOLDED]
    strike: Amount
    bond_maturity: Maturity
    face: Positive = 1.0

    def _problems(self) -> Iterator[tuple[str, str]]:
        if self.bond_maturity < self.maturity:
            yield (
                "bond_maturity",
                f"{self.bond_maturity:g} lies before the maturity {self.maturity:g}",
            )

    def _size(self, model: Any) -> float:
        return self.face

    def _position(self, model: Any) -> Position:
        ramp = Ramp(self.strike, 1.0 if self.type == "call" else -1.0)
        maturities, amounts = np.array([self.bond_maturity]), np.array([self.face])
        claim = Claim(
            maturity=self.maturity,
            payoff=lambda market, _: ramp(market.bonds(maturities, amounts)),
            tenor=self.bond_maturity - self.maturity,
        )
        return Position([(1.0, claim)])
