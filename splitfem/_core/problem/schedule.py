"""A contract is dated events on values[state, node]."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol, runtime_checkable

import numpy as np

from splitfem._core.errors import InputError
from splitfem._core.problem.dynamics import Dynamics, Restated
from splitfem._core.problem.market import Market

# The values just before a date, from the market then and from the values just after it, which have
# the contract's states along their first axis. A list in return has an entry for each state.
type Rule = Callable[[Market, Any], Any]


@dataclass(frozen=True, kw_only=True)
class Barrier:
    """While a spot is on or past a level, some of a contract's states end or turn into others.

    Args:
        lower, upper: A level, or one for each asset; any asset that reaches its level counts.
        rebate: What is paid at the hit.
        states: The states that are watched.
        becomes: The state into which each of them turns, in place of a rebate.
        start, end: The time during which the barrier is watched, continuously.
    """

    lower: float | Sequence[float] | None = None
    upper: float | Sequence[float] | None = None
    rebate: float = 0.0
    states: Sequence[int] = (0,)
    becomes: Sequence[int] | None = None
    start: float = 0.0
    end: float = math.inf


def barrier_levels(barrier: Barrier, assets: int) -> list[tuple[int, float, float]]:
    """Each level with its asset and its side: −1 for a lower one and +1 for an upper one."""
    return [
        (asset, float(level), side)
        for levels, side in ((barrier.lower, -1.0), (barrier.upper, 1.0))
        if levels is not None
        for asset, level in enumerate(
            [levels] * assets if isinstance(levels, (int, float)) else levels
        )
    ]


def is_hit(barrier: Barrier, spots: Sequence[Any]) -> Any:
    """Where any spot is on or past its level."""
    hit: Any = False
    for asset, level, side in barrier_levels(barrier, len(spots)):
        hit = hit | (side * spots[asset] >= side * level)
    return hit


@dataclass(frozen=True, kw_only=True)
class Exercise:
    """A right to end the contract for `gain(market)` at any time from `start` to `end`.

    The market's time is then an array. The holder's rights prevail over the issuer's.

    Args:
        issuer: Whether the right is the issuer's, and so caps the value, or the holder's.
        states: The states that have the right; all by default.
    """

    gain: Callable[[Market], Any]
    start: float = 0.0
    end: float = math.inf
    issuer: bool = False
    states: Sequence[int] | None = None


@dataclass(frozen=True, kw_only=True)
class Schedule:
    """What a contract pays, and when somebody may choose.

    Write payoffs and rules with NumPy. Kinks and jumps that come from `np.maximum`, `np.minimum`,
    `np.abs`, `np.clip` or a comparison are found and integrated exactly.

    Args:
        payoff: The value at the maturity, from the market then.
        size: The spot, face or notional to which the default tolerance refers.
        events: Times with their rules. Those of one time happen in the order given, before a
            dividend of that time and before the payoff.
        states: How many values are carried, such as one for each count of rights left.
        state: The one that holds today.
        income: What is paid continuously, per year. The market's time is then an array.
        restate: Changes the model's SDE for this contract, as a credit spread or an average does.
            The payoff and the rules then see the changed one.
    """

    maturity: float
    payoff: Callable[[Market], Any]
    size: float
    events: Sequence[tuple[float, Rule]] = ()
    barriers: Sequence[Barrier] = ()
    exercise: Sequence[Exercise] = ()
    states: int = 1
    state: int = 0
    income: Callable[[Market], Any] | None = None
    restate: Callable[[Dynamics], Restated] | None = None

    def __post_init__(self) -> None:
        if not 0 <= self.maturity < math.inf:
            raise InputError(f"a schedule's maturity cannot be {self.maturity:g}")
        if not 0 < self.size < math.inf:
            raise InputError(f"a schedule's size must be positive, not {self.size:g}")
        for time, _ in self.events:
            if not 0 <= time <= self.maturity:
                raise InputError(f"an event at {time:g} lies outside 0 to {self.maturity:g}")
        named = [self.state, *(state for right in self.exercise for state in right.states or ())]
        for barrier in self.barriers:
            named += [*barrier.states, *(barrier.becomes or ())]
            if barrier.becomes is not None and len(barrier.becomes) != len(barrier.states):
                raise InputError("a barrier's `becomes` needs an entry for each of its `states`")
        if not 0 <= min(named) <= max(named) < self.states:
            raise InputError(f"a schedule's states are counted from 0 to {self.states - 1}")


def is_vanilla(schedule: Schedule) -> bool:
    """Whether there is nothing to it but a call, a put or a digital on one spot."""
    others = (
        schedule.events,
        schedule.barriers,
        schedule.exercise,
        schedule.income,
        schedule.restate,
    )
    return isinstance(schedule.payoff, Ramp) and not any(others) and schedule.states == 1


@runtime_checkable
class Contract(Protocol):
    """Anything that can state its schedule, given today's market. It may have an `id`."""

    def schedule(self, today: Market) -> Schedule:
        """What it pays, and when somebody may choose."""


@dataclass(frozen=True)
class Ramp:
    """Pays slope · |S − strike| + level where the only spot S lies on `side` (±1) of the strike.

    With arrays for fields it pays many such payoffs at once, one in each state.
    """

    strike: Any
    side: Any
    slope: Any = 1.0
    level: Any = 0.0

    def __call__(self, market: Market) -> Any:
        return self.of(market.spot)

    def of(self, underlying: Any) -> Any:
        strike, side, slope, level = fields = self.strike, self.side, self.slope, self.level
        if isinstance(strike, np.ndarray):
            strike, side, slope, level = np.reshape(fields, (4, -1, *[1] * np.ndim(underlying)))
        elif level == 0 and slope == 1:
            return np.maximum(underlying - strike if side > 0 else strike - underlying, 0.0)
        gain = side * (underlying - strike)
        return np.where(gain > 0, slope * gain + level, 0.0)
