"""Contracts that pay a fixed amount or nothing."""

from collections.abc import Iterator
from typing import Any, ClassVar

from splitfem._claims import Claim, Position, Ramp
from splitfem._contracts.underlying import Barriers, Struck
from splitfem._spec import Positive


class Digital(Struck):
    """Pays `payout` at the maturity if the underlying ends beyond the strike."""

    kind: ClassVar[str] = "digital"

    payout: Positive = 1.0

    def _size(self, model: Any) -> float:
        return self.payout

    def _position(self, model: Any) -> Position:
        ramp = Ramp(self.strike, self._side, slope=0.0, level=self.payout)
        return Position([(1.0, self._european(model, ramp))])


class NoTouch(Barriers):
    """Pays `payout` at the maturity if the spot has touched no barrier."""

    kind: ClassVar[str] = "no_touch"

    payout: Positive = 1.0

    def _problems(self) -> Iterator[tuple[str, str]]:
        yield from super()._problems()
        if not any(self._barriers):
            yield "lower_barrier", "a no_touch needs a lower_barrier, an upper_barrier or both"

    def _size(self, model: Any) -> float:
        return self.payout

    def _position(self, model: Any) -> Position:
        if self._touched(model):
            return Position()
        claim = Claim(
            maturity=self.maturity, payoff=lambda *_: (self.payout, []), barriers=self._barriers
        )
        return Position([(1.0, claim)])
