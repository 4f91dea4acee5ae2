"""Contracts that pay all or nothing."""

import math
from collections.abc import Iterator
from typing import Annotated, ClassVar, Literal

from pydantic import Field

from splitfem._core.problem.market import Market
from splitfem._core.problem.rules import Fixed
from splitfem._core.problem.schedule import Ramp, Schedule
from splitfem._finance.contracts.assets.barriers import Barriers, Knocking, has_barrier
from splitfem._finance.contracts.assets.underlying import Struck, lowest_spot, side_of
from splitfem._finance.contracts.contract import worth_of_one
from splitfem._finance.spec import FOLDED, Positive


class Digital(Struck, Knocking):
    """Pays `payout` at the maturity if the underlying ends beyond the strike."""

    kind: ClassVar[str] = "digital"

    payout: Positive = Field(default=1.0, description="The amount paid.")
    paid_in: Annotated[Literal["cash", "asset"], FOLDED] = Field(
        default="cash", description="`cash`, or `asset` for that many units of the underlying."
    )

    def schedule(self, today: Market) -> Schedule:
        ramp, size = Ramp(self.strike, side_of(self), slope=0.0, level=self.payout), self.payout
        if self.paid_in == "asset":
            ramp = Ramp(self.strike, side_of(self), side_of(self) * size, self.strike * size)
            size *= self._size(today)
        payoff = self._payoff(today, ramp)
        return self._knocked(Schedule(maturity=self.maturity, payoff=payoff, size=size))

    def _bounds(self, today: Market) -> tuple[float, float]:
        if self.paid_in == "asset":
            return 0.0 if min(lowest_spot(today), *self._weights, 0) >= 0 else -math.inf, math.inf
        return 0.0, math.inf if self.rebate else self.payout * worth_of_one(today, [self.maturity])


class _Touch(Barriers):
    _family: ClassVar[str] = "assets"

    payout: Positive = Field(default=1.0, description="The amount paid.")

    def _problems(self) -> Iterator[tuple[str, str]]:
        yield from super()._problems()
        if not has_barrier(self):
            yield "lower_barrier", f"a {self.kind} needs a lower_barrier, an upper_barrier or both"

    def _paying(self, amount: float) -> Schedule:
        return Schedule(maturity=self.maturity, payoff=Fixed(amount), size=self.payout)

    def _bounds(self, today: Market) -> tuple[float, float]:
        return 0.0, self.payout * worth_of_one(today, [self.maturity])


class NoTouch(_Touch):
    """Pays `payout` at the maturity if the spot has touched no barrier."""

    kind: ClassVar[str] = "no_touch"

    def schedule(self, today: Market) -> Schedule:
        return self._knocked_out(self._paying(self.payout))


class OneTouch(_Touch):
    """Pays `payout` if the spot touches a barrier."""

    kind: ClassVar[str] = "one_touch"

    pay: Annotated[Literal["hit", "maturity"], FOLDED] = Field(
        default="hit", description="When it pays: at the `hit` or at the `maturity`."
    )

    def schedule(self, today: Market) -> Schedule:
        if self.pay == "hit":
            return self._knocked_out(self._paying(0.0), self.payout)
        return self._knocked_in(self._paying(self.payout))

    def _bounds(self, today: Market) -> tuple[float, float]:
        return (0.0, math.inf) if self.pay == "hit" else super()._bounds(today)
