"""The commonest payoffs and rules, as data.

A schedule takes any function. These are functions too, but their terms can be read, so contracts
that are made of them alone can be solved in batches.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from splitfem._core.problem.market import Market
from splitfem._core.problem.schedule import Barrier, is_hit

# Dates closer than this many years are one date.
SAME_DATE = 1e-9
# The states of a contract that a barrier brings to life.
WAITING, ALIVE = 0, 1


@dataclass(frozen=True)
class Fixed:
    """A payoff that does not depend on the market."""

    amount: float

    def __call__(self, market: Market) -> float:
        return self.amount


@dataclass(frozen=True)
class KnockIn:
    """The payoffs of the two states: the rebate of one that was never hit, and the other's."""

    rebate: float
    payoff: Callable[[Market], Any]

    def __call__(self, market: Market) -> list[Any]:
        return [self.rebate, self.payoff(market)]


@dataclass(frozen=True)
class Gain:
    """What exercising a call or a put on the only spot pays. `side` is 1 or −1."""

    strike: float
    side: float

    def __call__(self, market: Market) -> Any:
        return market.spot - self.strike if self.side > 0 else self.strike - market.spot


@dataclass(frozen=True)
class Decide:
    """The holder takes the gain if that is worth more than waiting."""

    gain: Callable[[Market], Any]

    def __call__(self, market: Market, later: Any) -> Any:
        return np.maximum(later, self.gain(market))


@dataclass(frozen=True)
class Look:
    """A barrier that is watched on this date alone."""

    barrier: Barrier

    def __call__(self, market: Market, later: Any) -> Any:
        beyond = later[ALIVE] if self.barrier.becomes else self.barrier.rebate
        return np.where(is_hit(self.barrier, closing_spots(market)), beyond, later)


def closing_spots(market: Market) -> list[Any]:
    """What an observation sees. A rule runs before a dividend of its time, but a close is after."""
    spots = list(market.spots)
    for time, drop in market.dynamics.dividends:
        if abs(time - market.time) <= SAME_DATE:
            spots[0] = drop(spots[0])
    return spots
