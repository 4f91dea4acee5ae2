"""Payoffs and events: the moments at which the value is set or changed outright."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from splitfem._core.arrays import Array, Coordinates
from splitfem._fem.equation.expressions import (
    Expr,
    evaluate,
    level_sets,
    require_finite,
    scalar,
    state,
    symbol,
)
from splitfem._fem.equation.sde import Formula, apply, vector

# New values, and functions whose sign changes mark their kinks and jumps.
type Piecewise = tuple[Any, Sequence[Array]]


@dataclass(frozen=True)
class Event:
    """At the calendar time `time`, u(x) becomes value(x, u(jump(x))).

    Exercise is `lambda x, u: ufl.max_value(u, gain)`, a coupon is `lambda x, u: u + coupon`, and a
    cash dividend is `jump=lambda x: [x[0] - amount]`. A jump stops at the box around the mesh.
    Events of one time happen in the order given.
    """

    time: float
    value: Callable[[Any, Any], Any] | None = None
    jump: Formula | None = None


@dataclass(frozen=True)
class Update:
    """A payoff or an event in the form the spaces use: NumPy functions of coordinates."""

    value: Callable[[Coordinates, Any], Piecewise]
    jump: Callable[[Coordinates], Coordinates] | None = None


def payoff_update(payoff: Formula, dimension: int) -> Update:
    return _symbolic(scalar(apply(payoff, state(dimension)), "the payoff"), None)


def event_update(event: Event, dimension: int) -> Update:
    x, later = state(dimension), symbol("u", dimension)
    value = later if event.value is None else apply(event.value, x, later)
    jump = None if event.jump is None else vector(apply(event.jump, x), dimension, "a jump")
    return _symbolic(scalar(value, "an event's value"), jump)


def source_update(source: Expr, time: float) -> Update:
    """The source at one time, as if it were a payoff."""
    symbolic = _symbolic(source, None, time)

    def piecewise(x: Coordinates, later: Any) -> Piecewise:
        values, levels = symbolic.value(x, later)
        require_finite(values, x, f"the source at the time {time:g}")
        return values, levels

    return Update(piecewise)


def _symbolic(value: Any, jump: Any, time: float | None = None) -> Update:
    kinks = level_sets(value)

    def piecewise(x: Coordinates, later: Any) -> Piecewise:
        values, levels = evaluate((value, kinks), x, u=later, t=time)
        return values, levels

    return Update(piecewise, None if jump is None else lambda x: evaluate(jump, x))
