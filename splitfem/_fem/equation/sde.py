"""A stochastic differential equation as its user writes it, and its generator in UFL.

For dX = b dt + σ dW with the correlation ρ and the discount rate c, that is

    L u = b·∇u + ½ (σ ρ σᵀ) : ∇²u − c u.
"""

import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal

import numpy as np
import ufl
from numpy.typing import ArrayLike

from splitfem._core.errors import InputError
from splitfem._core.problem.correlation import correlation_matrix
from splitfem._fem.equation.derivatives import partial
from splitfem._fem.equation.expressions import ZERO, Expr, clock, scalar, state
from splitfem._fem.equation.operators import Generator, Matrix, Vector

# A function of the state x that returns UFL expressions or numbers, or those numbers themselves.
type Formula = Callable[[Any], Any] | float | str | Sequence[Any]

# A formula, or a function of the calendar time and the state, (t, x).
type Coefficient = Callable[..., Any] | float | str | Sequence[Any]


@dataclass(frozen=True, kw_only=True, eq=False)
class SDE:
    """dX = drift(X) dt + diffusion(X) dW, with values discounted at the rate discount(X).

    Each of the three is a formula of the state, `lambda x: ...`, or of the calendar time and the
    state, `lambda t, x: ...`. An entry may also be a text in x, y, z and t, a Table, Pieces, or a
    DOLFINx Function or Constant.

    Args:
        drift: One expression per component of the state.
        diffusion: A matrix with a row per component and a column per Brownian motion, so that its
            columns are the diffusion fields. A flat list gives each component its own motion.
        discount: The discount or killing rate.
        correlation: The correlation matrix of the motions, or one number for every pair.
        calculus: Whether the diffusion term is read in the sense of `ito` or of `stratonovich`.
    """

    drift: Coefficient
    diffusion: Coefficient
    discount: Coefficient = 0.0
    correlation: ArrayLike = 0.0
    calculus: Literal["ito", "stratonovich"] = "ito"
    _analyses: dict[int, "SymbolicSDE"] = field(default_factory=dict, init=False, repr=False)

    def __post_init__(self) -> None:
        if self.calculus not in ("ito", "stratonovich"):
            raise InputError(f"calculus must be 'ito' or 'stratonovich', not {self.calculus!r}")


class SymbolicSDE:
    """An SDE worked out symbolically for a state of a given dimension."""

    def __init__(self, sde: SDE, dimension: int) -> None:
        self._fields = _diffusion_matrix(coefficient(sde.diffusion, dimension), dimension)
        correlation = correlation_matrix(sde.correlation, len(self._fields[0]))
        self._correlated = tuple(
            tuple(_dot(weights.tolist(), row) for weights in correlation) for row in self._fields
        )
        drift = vector(coefficient(sde.drift, dimension), dimension, "drift")
        if sde.calculus == "stratonovich":
            drift = tuple(b + k for b, k in zip(drift, self.correction, strict=True))
        axes = range(dimension)
        lower = [[_dot(self._fields[i], self._correlated[j]) for j in axes[: i + 1]] for i in axes]
        covariance = tuple(tuple(lower[max(i, j)][min(i, j)] for j in axes) for i in axes)
        discount = scalar(coefficient(sde.discount, dimension), "discount")
        self.generator = Generator(drift, covariance, discount)

    @cached_property
    def correction(self) -> Vector:
        """The Itô drift minus the Stratonovich drift: ½ Σ ρ_jk (V_j·∇) V_k."""
        return tuple(
            0.5
            * sum(
                (
                    _dot(along, [partial(entry, axis) for entry in row])
                    for axis, along in enumerate(self._correlated)
                ),
                ZERO,
            )
            for row in self._fields
        )


def dynamics(sde: SDE, dimension: int) -> SymbolicSDE:
    """Analyse once, however many meshes the SDE is solved on."""
    if dimension not in sde._analyses:
        sde._analyses[dimension] = SymbolicSDE(sde, dimension)
    return sde._analyses[dimension]


def apply(formula: Any, *symbols: Expr) -> Any:
    """Call a user's formula on symbols, or pass a constant through."""
    if not callable(formula) or isinstance(formula, ufl.classes.Expr):
        return formula
    try:
        return formula(*symbols)
    except (IndexError, TypeError, ValueError) as error:
        raise InputError(
            f"a formula failed on the symbolic state ({error}). Formulas use UFL's functions "
            "(ufl.sqrt, ufl.exp, ufl.max_value, ...) and x[0], x[1], ... up to the mesh's dimension"
        ) from error


def coefficient(formula: Coefficient, dimension: int) -> Any:
    """Call a formula on (t, x) if it requires two arguments, and else on x."""
    try:
        parameters = list(inspect.signature(formula).parameters.values())  # type: ignore[arg-type]
    except (TypeError, ValueError):
        parameters = []
    required = sum(p.default is p.empty and p.kind <= p.POSITIONAL_OR_KEYWORD for p in parameters)
    return apply(formula, *[clock(dimension)] * (required == 2), state(dimension))


def vector(value: Any, size: int, what: str) -> Vector:
    entries = _entries(value) or [value]
    if len(entries) != size:
        raise InputError(f"{what} has {len(entries)} components where {size} are needed")
    return tuple(scalar(entry, what) for entry in entries)


def _entries(value: Any) -> list[Any]:
    """The items along the first axis of a list, an array or a UFL tensor; none for a scalar."""
    if isinstance(value, (list, tuple)) or (isinstance(value, np.ndarray) and value.ndim):
        return list(value)
    shape = getattr(value, "ufl_shape", ())
    return [value[i, :] if shape[1:] else value[i] for i in range(shape[0])] if shape else []


def _diffusion_matrix(value: Any, dimension: int) -> Matrix:
    rows = _entries(value) or [value]
    if len(rows) != dimension:
        raise InputError(f"diffusion has {len(rows)} rows for a state of dimension {dimension}")
    if motions := len(_entries(rows[0])):
        return tuple(vector(row, motions, "a row of diffusion") for row in rows)
    diagonal = vector(rows, dimension, "diffusion")
    axes = range(dimension)
    return tuple(tuple(diagonal[i] if i == j else ZERO for j in axes) for i in axes)


def _dot(left: Sequence[Expr], right: Sequence[Expr]) -> Expr:
    return sum((a * b for a, b in zip(left, right, strict=True)), ZERO)
