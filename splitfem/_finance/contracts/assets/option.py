"""Calls and puts, with early exercise and barriers."""

import math
from typing import Any, ClassVar

from splitfem._core.problem.dynamics import hints_of
from splitfem._core.problem.market import Market
from splitfem._core.problem.rules import Gain
from splitfem._core.problem.schedule import Ramp, Schedule
from splitfem._finance.contracts.assets.barriers import has_barrier
from splitfem._finance.contracts.assets.exercisable import Exercisable
from splitfem._finance.contracts.assets.underlying import Struck, lowest_spot, side_of
from splitfem._finance.contracts.contract import worth_of_one


class Option(Struck, Exercisable):
    """Pays max(±(underlying − strike), 0)."""

    kind: ClassVar[str] = "option"

    def schedule(self, today: Market) -> Schedule:
        times = self._exercise_times()
        if times is None and self._waiting_pays(today):
            dividends = {time for time, _ in today.dynamics.dividends if 0 < time <= self.maturity}
            times = sorted(dividends) if self.type == "call" else []
        payoff = self._payoff(today, Ramp(self.strike, side_of(self)))
        gain = Gain(payoff.strike, payoff.side) if isinstance(payoff, Ramp) else self._gain
        return self._schedule(payoff, gain, times, self._size(today))

    def _gain(self, market: Market) -> Any:
        level = self._level(market)
        return level - self.strike if self.type == "call" else self.strike - level

    def _waiting_pays(self, today: Market) -> bool:
        """Whether Merton's argument rules out exercise, other than a call's just before a dividend.

        The option then keeps the high order that a free boundary would cost it.
        """
        rates, yields = hints_of(today.dynamics).rates, hints_of(today.dynamics).yields
        if rates is None or yields is None or len(yields) > 1 or self.weights is not None:
            return False
        earned, lost = (rates, yields[0]) if self.type == "call" else (yields[0], rates)
        if not min(earned.rates) >= 0 >= max(lost.rates):
            return False
        return not ((has_barrier(self) and self.knock == "out") or lowest_spot(today) < 0)

    def _bounds(self, today: Market) -> tuple[float, float]:
        """It is worth at most the cash or the assets that it may deliver, and at least what
        exercising today, or for certain at the maturity, is worth."""
        dynamics, maturity = today.dynamics, self.maturity
        if (yields := hints_of(dynamics).yields) is None or lowest_spot(today) < 0:
            return 0.0, math.inf
        times = [maturity]
        if self.exercise != "european" or self.rebate:
            times += [0.0, *(time for time in dynamics.breakpoints if time < maturity)]
        weights = [side_of(self) * w for w in self._weights or [1.0] * len(yields)]
        assets = [
            (w * spot * curve.discount(times).max(), w * spot * curve.discount(maturity))
            for w, spot, curve in zip(weights, today.spots, yields, strict=True)
        ]
        cash = max(-side_of(self) * self.strike, 0.0) + self.rebate
        most = sum(max(best, 0.0) for best, _ in assets) + (
            cash and cash * worth_of_one(today, times)
        )
        least = 0.0
        if not has_barrier(self) and self.exercise == "american":
            least = max(least, self._gain(today))
        if not (has_barrier(self) or dynamics.dividends or (self.underlying and len(yields) > 1)):
            strike = side_of(self) * self.strike * worth_of_one(today, [maturity])
            least = max(least, sum(last for _, last in assets) - strike)
        return float(least), float(most)
