"""A model is an SDE in the calendar time t and the state x.

`Dynamics` is public, so what only the solver needs of it is in the functions below the class.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np

from splitfem._core.arrays import Array, Coordinates
from splitfem._core.errors import InputError
from splitfem._core.functions.curves import Curve
from splitfem._core.functions.pieces import at
from splitfem._core.problem.correlation import correlation_matrix
from splitfem._core.problem.jumps import Jumps, jump_law

MOST_FACTORS = 4

# A function of the time and of the list of variables. All are NumPy arrays that broadcast.
type Field = Callable[[Any, Any], Any]


class Hints(NamedTuple):
    """What a built-in model knows of its SDE that evaluating the coefficients would not show.

    Args:
        rates, yields: The interest rate and each spot's yield, if they are deterministic.
        free_form: The places of the variables whose diffusion is an arbitrary function, such as a
            local volatility. The mesh must resolve its bumps.
        kinks: By a variable's place, the values at which a coefficient has a kink that no
            comparison shows, such as the knots of a table.
    """

    rates: Curve | None = None
    yields: Sequence[Curve] | None = None
    free_form: Sequence[int] = ()
    kinks: Mapping[int, Sequence[float]] = {}


class Lognormal(NamedTuple):
    """All there is to dS = (rate − yield) S dt + vol S dW. `vol` is a number or `Pieces`."""

    rates: Curve
    yields: Curve
    vol: Any


@dataclass(frozen=True)
class Dividend:
    """A drop of the spot: to the share `kept` of itself, or by `cash` but not below `floor`."""

    kept: float = 1.0
    cash: float = 0.0
    floor: float = 0.0

    def __call__(self, spot: Any) -> Any:
        return np.maximum(spot - self.cash, self.floor) if self.cash else spot * self.kept


@dataclass(frozen=True, kw_only=True, eq=False)
class Dynamics:
    """dX = drift(t, X) dt + diffusion(t, X) dW in Itô's sense, discounted at discount(t, X).

    The functions get the time and a list with one entry per variable. These are NumPy arrays that
    broadcast against each other, so write `np.where` in place of `if`.

    Args:
        state: The names of the variables and today's values, in order.
        drift: Returns one entry per variable.
        diffusion: Returns one entry per variable, each with a motion of its own; or a row per
            variable with an entry per motion.
        discount: The short rate, as a number or a function.
        correlation: Of the motions: one number for every pair, a matrix, or a function of the time
            that returns a matrix.
        spots: What options see: names of variables, or functions. By default the first variable.
        bounds: The (lowest, highest) value of a variable, where the SDE does not reveal it. The
            process stops at a bound unless its drift leads back inside.
        breakpoints: Times at which a coefficient jumps, other than by a comparison with t.
        dividends: Times with a function that gives the first spot just after them from that before.
        jumps: Random jumps of the first spot. The drift is the spot's mean growth with them.
        log_discount: The logarithm of a further discount factor that depends on the time alone.
        derived: Further named functions, which contracts can read like variables.
        bonds: A function of (t, x, maturities) that gives zero-coupon bonds along a new last axis.
        projection: A function of (start, end): how much faster a floating rate compounds over that
            period than the rate that discounts.
    """

    state: Mapping[str, float]
    drift: Field
    diffusion: Field
    discount: Field | float = 0.0
    correlation: Any = 0.0
    spots: Sequence[str | Field] | None = None
    bounds: Mapping[str, Sequence[float]] = field(default_factory=dict)
    breakpoints: Sequence[float] = ()
    dividends: Sequence[tuple[float, Callable[[Any], Any]]] = ()
    jumps: Jumps | None = None
    log_discount: Callable[[Any], Any] | None = None
    derived: Mapping[str, Field] = field(default_factory=dict)
    bonds: Callable[[float, Coordinates, Array], Array] | None = None
    projection: Callable[[Any, Any], Any] | None = None
    # Nothing is known of a user's own functions, so any of them may have bumps.
    _hints: Hints = field(default=Hints(free_form=range(MOST_FACTORS)), repr=False)

    def __post_init__(self) -> None:
        if not 1 <= len(self.state) <= MOST_FACTORS:
            raise InputError(f"a model has 1 to {MOST_FACTORS} variables, not {len(self.state)}")
        for name in (*self.bounds, *(spot for spot in self.spots or () if isinstance(spot, str))):
            if name not in self.state:
                raise InputError(f"`{name}` is none of the variables {', '.join(self.state)}")
        for name, value in self.state.items():
            lowest, highest = self.bounds.get(name, (-math.inf, math.inf))
            if not (math.isfinite(value) and lowest <= value <= highest):
                raise InputError(f"`{name}` starts at {value:g}, outside {lowest:g} to {highest:g}")

    @cached_property
    def _spots(self) -> Sequence[int | Field]:
        names = list(self.state)
        spots = names[:1] if self.spots is None else self.spots
        return [names.index(spot) if isinstance(spot, str) else spot for spot in spots]

    @cached_property
    def _correlations(self) -> dict[int, list[list[float]]]:
        """A constant correlation as a checked matrix, by the number of motions."""
        return {}


def hints_of(dynamics: Dynamics) -> Hints:
    return dynamics._hints


def with_hints(dynamics: Dynamics, **hints: Any) -> Dynamics:
    return replace(dynamics, _hints=dynamics._hints._replace(**hints))


def spots_of(dynamics: Dynamics) -> Sequence[int | Field]:
    """Each spot as the place of its variable, or as a function."""
    return dynamics._spots


def drift_of(dynamics: Dynamics, t: Any, x: Coordinates) -> list[Any]:
    """The drift as the model states it, with an entry for each variable."""
    return _entries(dynamics, dynamics.drift(t, x), "drift")


def diffusion_matrix(dynamics: Dynamics, t: Any, x: Coordinates) -> list[Sequence[Any]]:
    """The diffusion with a row per variable and an entry per motion."""
    rows = _entries(dynamics, dynamics.diffusion(t, x), "diffusion")
    if isinstance(rows[0], (list, tuple)):
        if any(not isinstance(row, (list, tuple)) or len(row) != len(rows[0]) for row in rows):
            raise InputError("the rows of the diffusion must all have the same length")
        return rows
    return [[0.0] * i + [own] + [0.0] * (len(rows) - 1 - i) for i, own in enumerate(rows)]


class SdeCoefficients(NamedTuple):
    """Those of the generator drift·∇ + ½ covariance : ∇² − discount.

    Entries are numbers or arrays. A plain 0.0 marks an absent term.
    """

    drift: list[Any]
    covariance: list[list[Any]]
    discount: Any


def coefficients_at(dynamics: Dynamics, t: Any, x: Coordinates) -> SdeCoefficients:
    """The drift is that between jumps, so the compensator of any jumps is taken off."""
    rows = diffusion_matrix(dynamics, t, x)
    correlation = _correlation(dynamics, t, len(rows[0]))
    covariance: list[list[Any]] = []
    for i, row in enumerate(rows):
        mixed = [dot(correlation[k], row) for k in range(len(row))]
        covariance.append([dot(mixed, other) for other in rows[: i + 1]])
        for j in range(i):
            covariance[j].append(covariance[i][j])
    rate = dynamics.discount(t, x) if callable(dynamics.discount) else dynamics.discount
    drift = drift_of(dynamics, t, x)
    if dynamics.jumps is not None and isinstance(spot := dynamics._spots[0], int):
        law = jump_law(dynamics.jumps)
        mean_growth = at(dynamics.jumps.intensity, t) * law.mean_change
        drift[spot] = drift[spot] - mean_growth * (x[spot] - law.centre(t))
    return SdeCoefficients(drift, covariance, rate)


def _correlation(dynamics: Dynamics, t: Any, motions: int) -> Any:
    if callable(dynamics.correlation):
        return dynamics.correlation(t)
    if isinstance(dynamics.correlation, float) and motions == 1:
        return [[1.0]]
    if motions not in dynamics._correlations:
        dynamics._correlations[motions] = correlation_matrix(dynamics.correlation, motions).tolist()
    return dynamics._correlations[motions]


def _entries(dynamics: Dynamics, values: Any, what: str) -> list[Any]:
    entries = list(values) if isinstance(values, (list, tuple)) else [values]
    if len(entries) != len(dynamics.state):
        raise InputError(
            f"the {what} must be a list with an entry for each of {', '.join(dynamics.state)}, "
            f"but it has {len(entries)}"
        )
    return entries


def _same_state(time: float, state: Coordinates) -> tuple[Coordinates, Any]:
    return state, 1.0


class Restated(NamedTuple):
    """Another SDE under which a contract is valued, in place of the model's own.

    `embed` takes a time and the model's state to that SDE's state and a factor on its values. The
    Greeks are taken through it.
    """

    dynamics: Dynamics
    embed: Callable[[float, Coordinates], tuple[Coordinates, Any]] = _same_state


@runtime_checkable
class Model(Protocol):
    """Anything that can state its SDE."""

    def dynamics(self) -> Dynamics:
        """The SDE, with today's state."""


@dataclass(frozen=True)
class StatedModel:
    """The model that has a given SDE, as after a bump that no model's keys can express."""

    stated: Dynamics

    def dynamics(self) -> Dynamics:
        return self.stated


def times(a: Any, b: Any) -> Any:
    """The product of numbers or arrays, without touching an array for a plain 0.0 or 1.0."""
    if type(a) is float and (a == 0 or a == 1):
        return b if a else 0.0
    if type(b) is float and (b == 0 or b == 1):
        return a if b else 0.0
    return a * b


def dot(left: Sequence[Any], right: Sequence[Any]) -> Any:
    total: Any = None
    for term in map(times, left, right):
        if type(term) is not float or term:
            total = term if total is None else total + term
    return 0.0 if total is None else total
