"""Contracts that pay a fixed amount or nothing."""

from collections.abc import Iterator
from typing import ClassVar

from pydantic import Field

from splitfem._contracts.contract import worth_of_one
from splitfem._contracts.underlying import Barriers, Struck
from splitfem._protocols.market import Market
from splitfem._protocols.schedule import Ramp, Schedule
from splitfem._spec import Positive


class Digital(Struck):
    """Pays `payout` at the maturity if the underlying ends beyond the strike."""

    kind: ClassVar[str] = "digital"

    payout: Positive = Field(default=1.0, description="The amount paid.")

    def schedule(self, today: Market) -> Schedule:
        ramp = Ramp(self.strike, self._side, slope=0.0, level=self.payout)
        return Schedule(maturity=self.maturity, payoff=self._payoff(today, ramp), size=self.payout)

    def _bounds(self, today: Market) -> tuple[float, float]:
        return 0.0, self.payout * worth_of_one(today, [self.maturity])


class NoTouch(Barriers):
    """Pays `payout` at the maturity if the spot has touched no barrier."""

    kind: ClassVar[str] = "no_touch"
    _family: ClassVar[str] = "assets"

    payout: Positive = Field(default=1.0, description="The amount paid.")

    def _problems(self) -> Iterator[tuple[str, str]]:
        yield from super()._problems()
        if not self._has_barrier:
            yield "lower_barrier", "a no_touch needs a lower_barrier, an upper_barrier or both"

    def schedule(self, today: Market) -> Schedule:
        return Schedule(
            maturity=self.maturity,
            payoff=lambda _: self.payout,
            size=self.payout,
            barriers=[self._barrier()],
        )

    def _bounds(self, today: Market) -> tuple[float, float]:
        return 0.0, self.payout * worth_of_one(today, [self.maturity])
