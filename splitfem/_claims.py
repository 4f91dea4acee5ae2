"""The language between contracts and models.

A contract says what it pays as claims, in terms of a market. A model says what the market is at
each time and state. Neither knows the other's kinds.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from splitfem._arrays import Array
from splitfem._equation.events import Piecewise

ASSETS, RATES = "assets", "rates"


class Market(Protocol):
    """Prices at one time, as arrays over states. Each family of models offers one of the two."""

    def spots(self) -> Sequence[Array]: ...

    def bonds(self, maturities: Array, amounts: Array) -> Array:
        """The value of receiving the amounts at the maturities."""


# The value just before a date, from the market then and the value just after it.
type Rule = Callable[[Any, Any], Piecewise]


@dataclass(frozen=True)
class Ramp:
    """Pays slope · |S − strike| + level where S lies on `side` (+1 or −1) of the strike.

    The fields may be arrays with a leading axis, for many payoffs at once.
    """

    strike: Any
    side: Any
    slope: Any = 1.0
    level: Any = 0.0

    def __call__(self, underlying: Array) -> Piecewise:
        gain = self.side * (underlying - self.strike)
        return np.where(gain > 0, self.slope * gain + self.level, 0.0), [gain]


@dataclass(frozen=True, kw_only=True)
class Claim:
    """One backward problem.

    Args:
        payoff: The value at the maturity; its second argument is None.
        events: Earlier dates in order, with their rules.
        exercise: What the holder may take at any time, or None.
        before_jumps: The holder's choice just before each dividend, or None.
        decisions: The times at which somebody chooses, which makes kinks.
        barriers: The lower and the upper spot at which the claim ends, each possibly None.
        rebates: What is paid on reaching each barrier.
        becomes: The claim received on reaching a barrier, in place of a rebate.
        strikes: Spots at which the payoff has a kink.
        normals: For several assets, the normals of the payoff's kinks in log-spots.
        tenor: For rates, the length of the underlying bond or swap. Zero means no kink at all.
        ramp: The payoff, if it is a ramp in a single spot and there is nothing else to the claim.
    """

    maturity: float
    payoff: Rule
    events: Sequence[tuple[float, Rule]] = ()
    exercise: Callable[[Any], Array] | None = None
    before_jumps: Rule | None = None
    decisions: Sequence[float] = ()
    barriers: tuple[float | None, float | None] = (None, None)
    rebates: tuple[float, float] = (0.0, 0.0)
    becomes: "Claim | None" = None
    strikes: Sequence[float] = ()
    normals: Array | None = None
    tenor: float = 0.0
    ramp: Ramp | None = None

    @property
    def has_barrier(self) -> bool:
        return self.barriers != (None, None)

    @property
    def stepped(self) -> bool:
        """Whether a free boundary, or data that come from one, limit the order."""
        return self.exercise is not None or self.becomes is not None

    @property
    def first_date(self) -> float:
        return min([self.maturity, *(time for time, _ in self.events if time > 0)])

    @property
    def decision_gap(self) -> float:
        """The usual time for which a decision's kink diffuses before the next one meets it."""
        gaps = np.diff([*self.decisions, self.maturity])
        return float(np.median(gaps[gaps > 0])) if gaps.any() else self.maturity


@dataclass(frozen=True)
class Position:
    """A contract's value: a sum of weighted claims, and cash in hand."""

    claims: Sequence[tuple[float, Claim]] = ()
    cash: float = 0.0
