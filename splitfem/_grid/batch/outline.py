"""A schedule as plain numbers, if it is made of the rules that the batch's kernel knows."""

import math
from typing import Any, NamedTuple

from splitfem._core.problem.rules import SAME_DATE, Decide, Fixed, Gain, KnockIn, Look
from splitfem._core.problem.schedule import Barrier, Ramp, Schedule


class Terms(NamedTuple):
    """As in `kernels/batch/records.pxi`."""

    strike: float
    side: float
    slope: float = 1.0
    level: float = 0.0
    constant: float = 0.0
    american: bool = False
    lower: float = -math.inf
    upper: float = math.inf
    rebate: float = 0.0


class Calendar(NamedTuple):
    """When things happen. The barriers are watched at `looks`, and all through the `window`."""

    maturity: float
    exercises: tuple[float, ...] = ()
    looks: tuple[float, ...] = ()
    window: tuple[float, ...] = ()


class Outline(NamedTuple):
    """A problem of one state, whose value counts `weight` times in its contract's."""

    terms: Terms
    calendar: Calendar
    weight: float = 1.0


def outlines_of(schedule: Schedule) -> list[Outline] | None:
    """The problems whose values add up to the schedule's, or None.

    Without early exercise the equation is linear. A knock-in is then the plain contract, less a
    knock-out that pays the payoff less the rebate.
    """
    payoff: Any = schedule.payoff
    rebate = None
    if knock_in := type(payoff) is KnockIn:
        rebate, payoff = payoff.rebate, payoff.payoff
    if schedule.income or schedule.restate or schedule.states != 1 + knock_in or schedule.state:
        return None
    if type(payoff) is Ramp and isinstance(payoff.strike, (int, float)):
        paid = payoff.strike, payoff.side, payoff.slope, payoff.level, 0.0
    elif type(payoff) is Fixed:
        paid = 0.0, 1.0, 0.0, 0.0, payoff.amount
    else:
        return None
    if (rights := _rights(schedule, paid)) is None or (watch := _watch(schedule)) is None:
        return None
    (american, exercises), (barrier, looks, window) = rights, watch
    calendar = Calendar(schedule.maturity, exercises, looks, window)
    if min((schedule.maturity, *exercises, *looks)) <= SAME_DATE:
        return None
    if barrier is None:
        return None if knock_in else [Outline(Terms(*paid, american), calendar)]
    lower = -math.inf if barrier.lower is None else barrier.lower
    upper = math.inf if barrier.upper is None else barrier.upper
    if not isinstance(lower, (int, float)) or not isinstance(upper, (int, float)):
        return None
    if rebate is None:
        return [Outline(Terms(*paid, american, lower, upper, barrier.rebate), calendar)]
    if american or exercises or not barrier.becomes:
        return None
    return [
        Outline(Terms(*paid), Calendar(schedule.maturity)),
        Outline(Terms(*paid[:-1], paid[-1] - rebate, False, lower, upper), calendar, -1.0),
    ]


def _rights(schedule: Schedule, paid: tuple[float, ...]) -> tuple[bool, tuple[float, ...]] | None:
    """Whether it is American, and its dates of exercise. All must pay what the maturity would."""
    gains, times = [], []
    for right in schedule.exercise:
        if right.issuer or right.start > 0 or right.end < schedule.maturity:
            return None
        gains.append(right.gain)
    for time, rule in schedule.events:
        if type(rule) is Decide:
            gains.append(rule.gain)
            times.append(time)
        elif type(rule) is not Look or times:  # On a date of both, the look comes first.
            return None
    for gain in gains:
        if type(gain) is not Gain or (gain.strike, gain.side, 1.0, 0.0, 0.0) != paid:
            return None
    return bool(schedule.exercise), tuple(times)


def _watch(
    schedule: Schedule,
) -> tuple[Barrier | None, tuple[float, ...], tuple[float, ...]] | None:
    """The only barrier, with its looks and its window."""
    looks = [(time, rule.barrier) for time, rule in schedule.events if type(rule) is Look]
    if not (barriers := [*schedule.barriers, *(barrier for _, barrier in looks)]):
        return None, (), ()
    barrier = barriers[0]
    if any(each is not barrier for each in barriers) or tuple(barrier.states) != (0,):
        return None
    window = (barrier.start, min(barrier.end, schedule.maturity)) if schedule.barriers else ()
    if window and window[0] >= window[1]:
        return None
    return barrier, tuple([time for time, _ in looks]), window
