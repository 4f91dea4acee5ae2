"""The leverage with which a stochastic variance reprices a surface.

By Gyöngy's theorem that is L = σ / √E[v | spot], where σ is the local volatility. The expectation
depends on the leverage so far, so both are found on the way from today to the last quote, a piece
of time after the other. Then σ is corrected for what the quotes still miss, and a finer mesh checks
the result.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from splitfem._core.arrays import Array
from splitfem._core.runtime.threads import single_threaded
from splitfem._core.runtime.time_limit import check_time
from splitfem._finance.leverage.density import Density, Transition
from splitfem._finance.leverage.variance import Variance
from splitfem._finance.volatility.dupire import plan_lines
from splitfem._finance.volatility.quotes import BASIS_POINT
from splitfem._finance.volatility.shape import FRAME, Shape, Shapes
from splitfem._finance.volatility.surface import VolSurface
from splitfem._grid.kernels.compiled import Line


class _Level(NamedTuple):
    fineness: float
    spot_degree: int
    variance_degree: int
    krylov: float


_LEVELS = (
    _Level(0.8, 6, 4, 1e-7),
    _Level(1, 7, 5, 1e-9),
    _Level(1.4, 8, 6, 1e-10),
    _Level(2, 8, 8, 1e-10),
)

# The law of the spot changes with log(time). So each piece ends at most this many times as late as
# it begins, after a first one of this share of the way to the first date. Pieces twice as
# long leave options between the quoted maturities five times as far from the surface.
_GROWTH, _FIRST = 1.45, 0.25
# Of the expectation in the middle of a piece, which depends on the piece's own leverage.
_PASSES = 2

_TARGET = 3 * BASIS_POINT
# What corrections aim for, alone and beside another fit; and what a finer mesh must confirm.
_CORRECTED, _NEARBY, _CONFIRMED = 0.7 * BASIS_POINT, 0.02 * BASIS_POINT, 2 * BASIS_POINT
# Corrections chase neither a volatility nor a price, relative to the forward, below these.
_LEAST_SLACK, _PRICE_NOISE = 0.05 * BASIS_POINT, 1e-10
# Corrections end after this many, or after this many in a row that were no better.
_MOST_CORRECTIONS, _PATIENCE = 15, 3
# A quote with a spread may also be missed by the room that the surface leaves inside it, and at
# least by this share of half of it.
_LEAST_ROOM = 0.25


@dataclass(frozen=True)
class _Mesh:
    """`spots` has a line for each piece of time."""

    spots: Sequence[Line]
    variance: Line
    krylov: float


class Pass(NamedTuple):
    """A trial of the first half of a piece, and the root that it gives."""

    flow: Transition
    middle: Density
    root: Shape


class Leverage:
    """L(t, spot), which in each piece of time is one function of spot / forward.

    With `near`, the leverage of a slightly different surface, the fit keeps that one's meshes and
    its small misfits, so that the difference of the two is free of them.
    """

    def __init__(
        self, surface: VolSurface, process: Variance, near: "Leverage | None" = None
    ) -> None:
        self.surface, self.process = surface, process
        self.knots = _knots(surface, process)
        self.jump_times = np.union1d(self.knots[1:-1], surface.forward.jump_times)
        self._target = surface.report.fitted
        with single_threaded():
            self._noise = surface.problem.worth(_PRICE_NOISE)
            quotes, fitted = surface.quotes, self._target
            room = np.nan_to_num(np.minimum(fitted - quotes.bid, quotes.ask - fitted))
            self._room = np.maximum(room, _LEAST_ROOM * quotes.half_spread)
            self._linear = surface.linearised(_LEAST_SLACK + self._noise + self._room / 10)
            self.roots: list[Shape] = []
            self.correction = np.zeros_like(surface.solution.coefficients)
            self.first_mesh: _Mesh = near.first_mesh if near else self._plan(_LEVELS[0])
            vols = self._march(self.first_mesh, self.correction, afresh=True)
            if near is None:
                self.report = replace(surface.report, fitted=self._refine(vols), target=_TARGET)
            else:
                self.mesh: _Mesh = near.mesh
                self._target, self.correction = self._target + near.misfit, near.correction
                self._correct(self._march(self.mesh, self.correction), _NEARBY + self._room / 100)
        self._tops, self._bottoms = Shapes(self._corrected(self.correction)), Shapes(self.roots)

    def __call__(self, time: ArrayLike, spot: ArrayLike) -> Array:
        x = self.surface.forward.log_moneyness(time, spot)
        return self._tops(self.surface.pieces(time), x) / self._bottoms(self._pieces(time), x)

    def by_shapes(self, time: ArrayLike, spot: ArrayLike, weights: ArrayLike) -> Array:
        """The gradient of Σ weights · log L: by the parameters of σ, and then of the roots."""
        x = self.surface.forward.log_moneyness(time, spot)
        tops = self._tops.gradient(self.surface.pieces(time), x, weights)
        return np.append(tops, -self._bottoms.gradient(self._pieces(time), x, weights))

    def split(self, gradient: Array) -> tuple[Array, Array]:
        """Its two parts, each as [shape, parameter]."""
        shapes, terms = self.correction.shape
        tops, roots = np.split(gradient, [shapes * (terms + FRAME)])
        return tops.reshape(shapes, -1), roots.reshape(len(self.roots), -1)

    def _pieces(self, time: ArrayLike) -> Array:
        return self.knots[1:-1].searchsorted(np.asarray(time), side="right")

    def _refine(self, vols: Array) -> Array:
        """From the first implied volatilities to the last, on a mesh finer than the fit's."""
        mesh = self.first_mesh
        for level in _LEVELS[1:]:
            self.mesh, mesh = mesh, self._plan(level)
            self._correct(vols, _CORRECTED + self._room)
            vols = self._march(mesh, self.correction)
            if not (np.abs(vols - self._target) > _CONFIRMED + 2 * self._room).any():
                break
        return np.where(np.isnan(self._target), np.nan, vols)

    def _correct(self, vols: Array, tolerance: Array) -> None:
        """Change σ until the implied volatilities, which are `vols` so far, meet their targets.

        The local volatility's own slopes stand in for those of this model. Where the variance
        scatters widely they are too steep, which Anderson's mixing of the trials makes up for.
        """
        correction = self.correction
        trials: list[Array] = []
        misfits, sizes, allowed = [], [], tolerance + self._noise
        for _ in range(_MOST_CORRECTIONS):
            if trials:
                vols = self._march(self.mesh, correction)
            misfit = np.nan_to_num(vols - self._target)
            sizes.append(np.abs(misfit / allowed).max())
            if sizes[-1] == min(sizes):
                self.correction, self.misfit = correction, misfit
            if sizes[-1] < 1 or len(sizes) - np.argmin(sizes) > _PATIENCE:
                break
            trials.append(correction - self._linear.smoothest(misfit))
            misfits.append(misfit / allowed)
            shares = np.linalg.lstsq(np.diff(misfits, axis=0).T, misfits[-1])[0]
            correction = trials[-1] - np.tensordot(shares, np.diff(trials, axis=0), 1)

    def _march(self, mesh: _Mesh, correction: Array, *, afresh: bool = False) -> Array:
        """The implied volatilities of the quotes. `afresh` finds the expectations on the way."""
        forward, quotes = self.surface.forward, self.surface.quotes
        shapes, vols = self._corrected(correction), np.empty(len(quotes))
        density = Density.today(mesh.spots[0], mesh.variance, self.process.v0)
        for piece, (start, end) in enumerate(pairwise(self.knots)):
            check_time()
            line, smile = mesh.spots[piece], self.surface.pieces(start)
            density, local = density.moved(line), shapes[smile](line.nodes)
            if afresh:
                self.roots.append(self.passes(density, piece)[-1].root)
            leverage = local / self.roots[piece](line.nodes)
            flow = Transition(density, self.process, start, leverage, mesh.krylov)
            density = flow.after(end - start)
            if end in forward.cash_times:
                density = density.moved(
                    line, float(forward.remaining(start) / forward.remaining(end))
                )
            if end == quotes.maturities[smile]:
                rows, has_paid = quotes.smiles[smile], bool(forward.remaining(end) < forward.spot)
                x, guess = self.surface.problem.x[rows], quotes.deviation[rows]
                vols[rows] = density.implied_deviations(x, guess, has_paid=has_paid) / math.sqrt(
                    end
                )
        return vols

    def passes(self, density: Density, piece: int) -> list[Pass]:
        """The last has √E[v | x] in the middle of the piece, which begins with this density."""
        (start, end), passes = self.knots[piece : piece + 2], []
        x, smile = density.spot.nodes, self.surface.pieces(start)
        shape, krylov = self.surface.shapes[smile], self.first_mesh.krylov
        width = shape.width * math.sqrt(end / self.surface.quotes.maturities[smile])
        values = self.roots[piece - 1](x) if piece else math.sqrt(self.process.v0)
        for _ in range(_PASSES):
            flow = Transition(density, self.process, start, shape(x) / values, krylov)
            middle = flow.after((end - start) / 2)
            passes.append(Pass(flow, middle, middle.conditional_root(width)))
            values = passes[-1].root(x)
        return passes

    def _corrected(self, correction: Array) -> list[Shape]:
        pairs = zip(self.surface.shapes, correction, strict=True)
        return [replace(shape, coefficients=shape.coefficients + row) for shape, row in pairs]

    def _plan(self, level: _Level) -> _Mesh:
        """The spot has the same law as under the local volatility, so the same cells suit it."""
        surface, knots = self.surface, self.knots
        shapes = [surface.shapes[smile] for smile in surface.pieces(knots[:-1])]
        spots = plan_lines(surface.forward, knots[1:], shapes, level.fineness, level.spot_degree)
        return _Mesh(spots, Line(self.process.edges(knots), level.variance_degree), level.krylov)


def _knots(surface: VolSurface, process: Variance) -> Array:
    """The ends of the pieces, from today to the last quote."""
    maturities = surface.quotes.maturities
    dates = np.union1d(maturities, [*process.breakpoints, *surface.forward.cash_times])
    knots = [0.0, _FIRST * dates[0]]
    for date in dates[dates <= maturities[-1]]:
        count = max(math.ceil(math.log(date / knots[-1], _GROWTH) - 1e-9), 1)
        knots += np.geomspace(knots[-1], date, count + 1)[1:].tolist()
    return np.array(knots)
