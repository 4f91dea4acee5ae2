"""A problem's boundaries on the nodes of a space."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import chebyshev

from splitfem._arrays import Array
from splitfem._equation import expressions
from splitfem._equation.boundaries import Absorbing, Boundary, Dirichlet, Stopped, Tabulated
from splitfem._equation.expressions import ZERO, Expr
from splitfem._equation.operators import Vector
from splitfem._equation.sde import apply
from splitfem._errors import InputError
from splitfem._flows.rational import RationalFlow
from splitfem._pencils.pencil import FixedRows
from splitfem._runtime.parallel import together
from splitfem._spaces.space import Space

# Samples per step of the boundary values, whose interpolant extends them to complex times.
_TIME_SAMPLES = 9


@dataclass(frozen=True)
class _Piece:
    """One boundary: its places among the fixed nodes, and its formula if it has one."""

    boundary: Boundary
    places: Array
    formula: Expr


class Constraints:
    """The fixed nodes of this rank and their values. Where boundaries meet, the last one counts."""

    def __init__(self, boundaries: Sequence[Boundary], space: Space) -> None:
        self._space = space
        candidates = space.boundary_nodes if boundaries else np.empty(0, dtype=int)
        x = space.nodes[:, candidates] if boundaries else np.empty((space.dimension, 0))
        with together(space.comm):
            picked = [_pick(boundary, x) for boundary in boundaries]
            formulas = [_formula(boundary, space.dimension) for boundary in boundaries]
        owner = np.full(len(candidates), -1)
        for number, mask in enumerate(picked):
            if not space.comm.allreduce(int(mask.sum())):
                raise InputError(f"boundary {number + 1} picks no point of the mesh's boundary")
            owner[mask] = number
        self.nodes, self._x = candidates[owner >= 0], x[:, owner >= 0]
        self._pieces = [
            _Piece(boundary, np.flatnonzero(owner[owner >= 0] == number), formula)
            for number, (boundary, formula) in enumerate(zip(boundaries, formulas, strict=True))
        ]

    def __bool__(self) -> bool:
        return bool(self._pieces)

    @property
    def homogeneous(self) -> bool:
        return all(
            isinstance(piece.boundary, (Absorbing, Dirichlet))
            and expressions.is_zero(piece.formula)
            for piece in self._pieces
        )

    def rows(self, discount: Expr = ZERO) -> FixedRows:
        rates = np.zeros(len(self.nodes))
        for piece in self._pieces:
            if isinstance(piece.boundary, Stopped):
                rates[piece.places] = expressions.evaluate(discount, self._x[:, piece.places])
        return FixedRows(self.nodes, rates)

    def moves(self, velocity: Vector) -> bool:
        """Whether the values change with time, or along the drift."""
        time = expressions.symbol("t", self._space.dimension)
        return any(
            isinstance(piece.boundary, Tabulated)
            or expressions.depends_on(piece.formula, time)
            or not expressions.is_zero(_along(velocity, piece.formula))
            for piece in self._pieces
        )

    def values(self, time: float, current: Array) -> Array:
        """The values on the fixed nodes. Where the process stops they stay the `current` ones."""
        values = np.array(current, dtype=float)
        with together(self._space.comm):
            for piece in self._pieces:
                x = self._x[:, piece.places]
                if isinstance(piece.boundary, Tabulated):
                    values[..., piece.places] = piece.boundary.value(time, x)
                elif not isinstance(piece.boundary, Stopped):
                    values[..., piece.places] = expressions.evaluate(piece.formula, x, t=time)
            expressions.require_finite(values, self._x, f"a boundary value at the time {time:g}")
        return values

    def rates(self, later: float, earlier: float, velocity: Vector) -> Callable[[complex], Array]:
        """How fast the diffusion flow must move the values, by the time since `later`.

        The drift flow carries the boundary values along, so the diffusion flow supplies the rest.
        """
        samples = chebyshev.chebpts2(_TIME_SAMPLES)
        times = later + (earlier - later) * (samples + 1) / 2
        values = np.array([self.values(time, np.zeros(len(self.nodes))) for time in times])
        carried = np.zeros_like(values)
        for piece in self._pieces:
            x, change = self._x[:, piece.places], _along(velocity, piece.formula)
            carried[:, piece.places] = expressions.evaluate(change, x, t=times[:, None])
        basis = chebyshev.chebvander(samples, _TIME_SAMPLES - 1)
        series = -np.linalg.solve(basis, carried)
        series[:-1] += chebyshev.chebder(np.linalg.solve(basis, values), scl=2 / (later - earlier))
        return lambda elapsed: np.asarray(
            chebyshev.chebval(2 * elapsed / (later - earlier) - 1, series)
        )


class MovingBoundaryFlow:
    """The diffusion flow with moving boundary values. Time is one of its variables, and so runs
    along the scheme's complex path; that is what keeps the order."""

    def __init__(self, flow: RationalFlow, constraints: Constraints, velocity: Vector) -> None:
        self._flow, self._constraints, self._velocity = flow, constraints, velocity

    def begin_step(self, later: float, earlier: float) -> None:
        self._rates = self._constraints.rates(later, earlier, self._velocity)
        self._elapsed: complex = 0.0

    def advance(self, values: Array, time: complex) -> None:
        def source(into_stage: complex) -> Array:
            rates = np.zeros(len(values), dtype=complex)
            rates[self._constraints.nodes] = self._rates(self._elapsed + into_stage)
            return rates

        self._flow.advance(values, time, source)
        self._elapsed += time


def _pick(boundary: Boundary, x: Array) -> Array:
    if not isinstance(boundary, (Absorbing, Dirichlet, Stopped, Tabulated)):
        raise InputError(f"a boundary must be Absorbing or Dirichlet, not {boundary!r}")
    mask = np.ones(x.shape[1], bool) if boundary.where is None else np.asarray(boundary.where(x))
    if mask.dtype != bool or mask.shape != x.shape[1:]:
        raise InputError("a boundary's `where` must return one boolean for each point")
    return mask


def _formula(boundary: Boundary, dimension: int) -> Expr:
    if not isinstance(boundary, Dirichlet):
        return ZERO
    time, x = expressions.symbol("t", dimension), expressions.state(dimension)
    return expressions.scalar(apply(boundary.value, time, x), "a boundary value")


def _along(velocity: Vector, formula: Expr) -> Expr:
    return sum((v * expressions.partial(formula, axis) for axis, v in enumerate(velocity)), ZERO)
