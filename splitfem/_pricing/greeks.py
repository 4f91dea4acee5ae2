"""The quantities that are refined together: the price and the Greeks asked for."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from splitfem._arrays import Array
from splitfem._errors import InputError
from splitfem._models.model import Bump, Model
from splitfem._spec import suggestion

GREEKS = ("delta", "gamma", "theta", "vega", "rho")
_DAY = 1 / 365

# The value near given states, as a function of the time and of the state.
type Local = Callable[[float, Array], Array]


@dataclass(frozen=True)
class Quantity:
    """One row of a measurement. Its error times `move` is an error in money."""

    name: str
    move: float
    axis: int = 0
    bump: Bump | None = None


def checked_greeks(names: Iterable[str] | str) -> list[str]:
    names = names.split(",") if isinstance(names, str) else names
    folded = [name for name in dict.fromkeys(str(name).strip().lower() for name in names) if name]
    for name in folded:
        if name not in GREEKS:
            raise InputError(f"unknown Greek {name!r}; {suggestion(name, GREEKS)}")
    return folded


def quantities(model: Model, greeks: Sequence[str]) -> list[Quantity]:
    """The price first. Delta, gamma and vega have a row for each asset or factor."""
    rows = [Quantity("price", 1.0)]
    for name in greeks:
        if name in ("delta", "gamma"):
            power = 1 if name == "delta" else 2
            moves = enumerate(variable.move for variable in model._variables())
            rows += [Quantity(name, move**power, axis) for axis, move in moves if move]
        elif name == "theta":
            rows.append(Quantity(name, _DAY))
        else:
            bumps = model._vega_bumps() if name == "vega" else [model._rho_bump()]
            rows += [Quantity(name, bump.move, bump=bump) for bump in bumps]
    return rows


def from_solution(quantity: Quantity, local: Local, states: Array) -> Array:
    """The price, delta, gamma or theta, by differences of a smooth local function."""
    if quantity.name == "price":
        return local(0.0, states)
    if quantity.name == "theta":
        step = 1e-3 * quantity.move
        return (local(step, states) - local(-step, states)) / (2 * step)
    step = 1e-2 * (quantity.move if quantity.name == "delta" else quantity.move**0.5)
    shift = step * np.eye(len(states))[:, [quantity.axis]]
    below, above = local(0.0, states - shift), local(0.0, states + shift)
    if quantity.name == "delta":
        return (above - below) / (2 * step)
    return (above - 2 * local(0.0, states) + below) / step**2
