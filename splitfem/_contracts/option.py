"""Calls and puts, with early exercise and barriers."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Annotated, Any, ClassVar, Literal

import numpy as np
from pydantic import WrapValidator

from splitfem._arrays import Array
from splitfem._claims import Claim, Market, Position, Ramp
from splitfem._contracts.contract import SAME_DATE, ExerciseTimes, late_dates
from splitfem._contracts.underlying import Barriers, Struck
from splitfem._equation.events import Piecewise
from splitfem._spec import FOLDED, Amount, one_message


class Option(Barriers, Struck):
    """Pays max(±(underlying − strike), 0).

    `exercise` is "european", "american" or a list of times, to which the maturity is added. A
    knock-out pays its rebate at the hit, and a knock-in at the maturity if there was no hit.
    """

    kind: ClassVar[str] = "option"

    exercise: Annotated[
        Annotated[Literal["european", "american"], FOLDED] | ExerciseTimes,
        WrapValidator(one_message("should be european, american or a list of times from 0")),
    ] = "european"
    knock: Annotated[Literal["out", "in"], FOLDED] = "out"
    rebate: Amount = 0.0

    def _problems(self) -> Iterator[tuple[str, str]]:
        yield from Struck._problems(self)
        yield from Barriers._problems(self)
        if not isinstance(self.exercise, str):
            yield from late_dates("exercise", self.exercise, self.maturity, "maturity")
        if not any(self._barriers) and (self.rebate or self.knock == "in"):
            yield "rebate" if self.rebate else "knock", "needs a lower_barrier or an upper_barrier"

    def _misfits(self, model: Any) -> Iterator[tuple[str, str]]:
        yield from Struck._misfits(self, model)
        yield from Barriers._misfits(self, model)

    def _size(self, model: Any) -> float:
        spots = model._spots()
        return float(np.abs(np.multiply(self.weights or 1.0, spots)).max())

    def _dates(self) -> int:
        return 1 if isinstance(self.exercise, str) else len(self.exercise)

    def _position(self, model: Any) -> Position:
        vanilla = self._vanilla(model, may_simplify=self.knock == "in" or not any(self._barriers))
        if not any(self._barriers) or (self._touched(model) and self.knock == "in"):
            return Position([(1.0, vanilla)])
        if self._touched(model):
            return Position(cash=self.rebate)
        bounded = replace(vanilla, barriers=self._barriers, ramp=None)
        if self.knock == "out":
            return Position([(1.0, replace(bounded, rebates=(self.rebate, self.rebate)))])
        if vanilla.exercise is not None or vanilla.decisions:
            waiting = Claim(
                maturity=self.maturity,
                payoff=lambda *_: (self.rebate, []),
                barriers=self._barriers,
                becomes=vanilla,
            )
            return Position([(1.0, waiting)])

        def forgone(market: Market, _: Any) -> Piecewise:
            values, kinks = vanilla.payoff(market, None)
            return values - self.rebate, kinks

        return Position([(1.0, vanilla), (-1.0, replace(bounded, payoff=forgone))])

    def _vanilla(self, model: Any, may_simplify: bool) -> Claim:
        european = self._european(model, Ramp(self.strike, self._side))

        def gain(market: Market) -> Array:
            return self._side * (self._level(market)[0] - self.strike)

        def decide(market: Market, holding: Array) -> Piecewise:
            level, switches = self._level(market)
            taken = self._side * (level - self.strike)
            return np.maximum(holding, taken), [holding - taken, *switches]

        if self.exercise == "european":
            return european
        if not isinstance(self.exercise, str):
            times = sorted({time for time in self.exercise if time < self.maturity - SAME_DATE})
            events = [(time, decide) for time in times]
            return replace(european, events=events, decisions=times, ramp=None)
        if may_simplify and self._waiting_pays(model):
            dividends = model._jump_times(self.maturity) if self.type == "call" else []
            return (
                replace(european, before_jumps=decide, decisions=dividends)
                if dividends
                else european
            )
        return replace(european, exercise=gain, before_jumps=decide, ramp=None)

    def _waiting_pays(self, model: Any) -> bool:
        """Whether Merton's argument rules out exercise, other than a call's just before a dividend.

        The option then keeps the high order that a free boundary would cost it.
        """
        carry = model._carry()
        if carry is None or self.weights is not None:
            return False
        rate, dividend_yield = carry
        return self._side * rate >= 0 >= self._side * dividend_yield
