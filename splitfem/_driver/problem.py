"""What is to be solved, apart from how."""

from collections.abc import Sequence
from dataclasses import dataclass

from splitfem._equation.boundaries import Boundary
from splitfem._equation.events import Update
from splitfem._equation.sde import SDE, Formula


@dataclass(frozen=True, kw_only=True)
class Problem:
    """`events` are in the order in which they happen. With an `obstacle`, u stays above it."""

    sde: SDE
    payoff: Update
    maturity: float
    boundaries: Sequence[Boundary] = ()
    events: Sequence[tuple[float, Update]] = ()
    obstacle: Update | None = None
    split: Formula | None = None
