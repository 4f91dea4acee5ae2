"""The smoothest local volatility that reprices implied-volatility quotes.

The unknown is the local volatility itself, so that no fit can hold arbitrage. Gauss–Newton steps
minimise its roughness plus the squares of the misfits, each over its slack. The slack shrinks with
the misfit: it vanishes for quotes that can be met, and lets go of those that cannot.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.linalg import lu_factor, lu_solve
from scipy.special import ndtr

from splitfem._arrays import Array
from splitfem._market.smile_black import implied_deviation, log_time_value, log_vega
from splitfem._market.smile_dupire import march, on_true_forward, plan_lines
from splitfem._market.smile_forward import Forward
from splitfem._market.smile_quotes import BASIS_POINT, Quotes, find_arbitrage
from splitfem._market.smile_shape import TERMS, Shape
from splitfem._spaces.line import Line

# Dupire's equation is solved to about this price, so a quote cannot be met more closely.
_PRICE_NOISE = 1e-11

# A shape's width, in deviations at the money.
_WIDTH = 2.5
# The usual size of each coefficient. The decay makes roughness a second derivative.
_SIZES = 0.5 / (1 + (np.arange(TERMS) / 2) ** 2)
# A coefficient is remembered over this distance in log(maturity), and fine detail less far.
_MEMORIES = 4 / (1 + (np.arange(TERMS) / 6) ** 2)
# Maturities a day apart may still differ, by an event between them.
_LEAST_GAP = 0.05

_LEAST_SLACK = 0.02 * BASIS_POINT
# One quote that is missed may add a roughness of about 1 / this², which bounds any spike.
_SLACK_PER_MISFIT = 0.02
# In a smile with arbitrage, a fit that chased the noise would meet a few quotes at random.
_SLACK_PER_NOISE = 0.5

# Steps are measured by the largest change of a coefficient.
_LONGEST_STEP, _SETTLED, _CONVERGED = 0.7, 2e-2, 1e-6
_MOST_STEPS = 20
# Each mesh is checked on the next, which must confirm the fitted volatilities to this.
_FINENESSES, _MESH_ERROR = (1.0, 1.5, 2.25, 3.4), 0.2 * BASIS_POINT


@dataclass(frozen=True)
class Fit:
    """A solution, with the choices that a fit to nearby quotes keeps."""

    shapes: Sequence[Shape]
    fineness: float
    lines: Sequence[Line]
    slack: Array


def fit_shapes(quotes: Quotes, forward: Forward, near: Fit | None = None) -> Fit:
    problem = _Problem(quotes, forward)
    if near is not None:
        start = np.array([shape.coefficients for shape in near.shapes])
        point = problem.converge(start, near.lines, near.slack)
        return Fit(problem.shapes(point.coefficients), near.fineness, near.lines, near.slack)
    coefficients, slack = problem.approach()
    for fineness, finer in pairwise(_FINENESSES):
        lines = problem.lines(coefficients, fineness)
        coarse, fine = (
            problem.evaluate(coefficients, each).misfits
            for each in (lines, problem.lines(coefficients, finer))
        )
        if (np.abs(coarse - fine) < _MESH_ERROR + slack).all():
            break
    point = problem.converge(coefficients, lines, slack)
    return Fit(problem.shapes(point.coefficients), fineness, lines, slack)


@dataclass(frozen=True)
class _Point:
    coefficients: Array
    misfits: Array
    jacobian: Array


type _Gain = Callable[[Array], Array]


class _Problem:
    def __init__(self, quotes: Quotes, forward: Forward) -> None:
        self.quotes, self.forward = quotes, forward
        self.x = np.log(quotes.strike / forward(quotes.maturity))
        times = quotes.maturities
        self.at_the_money = np.array(
            [np.interp(0, self.x[rows], quotes.vol[rows]) for rows in quotes.smiles]
        )
        variances = self.at_the_money**2
        forwards = np.diff(variances * times, prepend=0) / np.diff(times, prepend=0)
        # Calendar arbitrage would leave no level at all.
        self.levels = np.sqrt(np.maximum(forwards, variances / 10))
        self.widths = _WIDTH * np.sqrt(variances * times)
        gaps = np.abs(np.log(times[:, None] / times)) + _LEAST_GAP * (times[:, None] != times)
        # For each term, the usual product of its coefficients at two maturities.
        self.covariances = np.exp(-gaps / _MEMORIES[:, None, None]) * _SIZES[:, None, None] ** 2
        self.precisions = np.linalg.inv(self.covariances)

    def shapes(self, coefficients: Array) -> list[Shape]:
        return [Shape(*each) for each in zip(self.levels, self.widths, coefficients, strict=True)]

    def lines(self, coefficients: Array, fineness: float) -> list[Line]:
        return plan_lines(self.forward, self.quotes.maturities, self.shapes(coefficients), fineness)

    def evaluate(self, coefficients: Array, lines: Sequence[Line], slopes: bool = False) -> _Point:
        quotes = self.quotes
        states = march(
            self.forward, quotes.maturities, self.shapes(coefficients), lines, derivatives=slopes
        )
        values, shortfalls = np.zeros((2, len(quotes), 1 + slopes * coefficients.size))
        for rows, state in zip(quotes.smiles, states, strict=True):
            columns = slice(state.values.shape[1])
            values[rows, columns] = state.at(self.x[rows])
            shortfalls[rows, columns] = state.shortfall
        x, fitted = on_true_forward(self.x, values[:, 0], shortfalls[:, 0])
        quoted = np.exp(log_time_value(x, quotes.deviation))
        # Lifted clear of the noise, every price has an implied volatility.
        target, reached = (
            implied_deviation(x, (price + 10 * _PRICE_NOISE).clip(_PRICE_NOISE), quotes.deviation)
            for price in (quoted, fitted)
        )
        roots = np.sqrt(quotes.maturity)
        deltas = ndtr(reached / 2 - x / reached) * np.exp(-self.x / 2)
        vegas = np.exp(log_vega(x, reached)) * roots * np.sqrt(1 + shortfalls[:, 0])
        jacobian = (values[:, 1:] - deltas[:, None] * shortfalls[:, 1:]) / vegas[:, None]
        return _Point(coefficients, (reached - target) / roots, jacobian)

    def approach(self) -> tuple[Array, Array]:
        """Coefficients near the solution, and each quote's slack."""
        quotes = self.quotes
        vegas = np.exp(log_vega(self.x, quotes.deviation)) * np.sqrt(quotes.maturity)
        least = _LEAST_SLACK + _PRICE_NOISE / np.maximum(vegas, _PRICE_NOISE**2)
        named = [row for each in find_arbitrage(quotes, self.forward) for row in each.rows]
        noisy = [rows for rows in quotes.smiles if np.isin(rows, named).any()]
        # From above, every quote has a price that responds.
        highest = np.array([quotes.vol[rows].max() for rows in quotes.smiles])
        coefficients = np.zeros((len(highest), TERMS))
        coefficients[:, 0] = np.log(highest / self.at_the_money)
        slack = np.full(len(quotes), np.inf)
        for step in range(_MOST_STEPS):
            lines = self.lines(coefficients, _FINENESSES[0])
            point = self.evaluate(coefficients, lines, slopes=True)
            misfits, before = np.abs(point.misfits), slack
            if (misfits < BASIS_POINT + 3 * least).all() and not named:
                return coefficients, least
            # Early misfits say more about the first guess than about the quotes.
            slack = least + max(0.5 ** (step + 1), _SLACK_PER_MISFIT) * misfits
            for rows in noisy:
                slack[rows] += _SLACK_PER_NOISE * np.median(misfits[rows])
            direction, gain = self.direction(point, slack)
            coefficients = self.descend(point, direction, gain, lines, slack).coefficients
            if np.abs(direction).max() < _SETTLED and (slack > 0.7 * before).all():
                break
        return coefficients, slack

    def converge(self, coefficients: Array, lines: Sequence[Line], slack: Array) -> _Point:
        last, share = None, 1.0
        for _ in range(_MOST_STEPS):
            point = self.evaluate(coefficients, lines, slopes=True)
            direction, gain = self.direction(point, slack)
            if last is not None:
                # Where misfits remain, full steps swing about the solution. A secant damps that.
                moved, turned = coefficients - last[0], last[1] - direction
                share = np.clip(np.vdot(moved, turned) / np.vdot(turned, turned), 0.3, 1)
            last = coefficients, direction
            point = self.descend(point, share * direction, gain, lines, slack)
            change = np.abs(point.coefficients - coefficients).max()
            coefficients = point.coefficients
            if change < _CONVERGED:
                break
        return point

    def cost(self, point: _Point, slack: Array) -> float:
        roughness = np.einsum("ik,kij,jk", point.coefficients, self.precisions, point.coefficients)
        return float(roughness + np.square(point.misfits / slack).sum())

    def direction(self, point: _Point, slack: Array) -> tuple[Array, _Gain]:
        """The Gauss–Newton step, and the map from changes of the fitted volatilities to the
        smoothest coefficients that make them."""
        jacobian = point.jacobian / slack[:, None]
        by_term = np.ascontiguousarray(jacobian.reshape(len(slack), -1, TERMS).T)
        spread = (self.covariances @ by_term).T.reshape(jacobian.shape)
        factors = lu_factor(spread @ jacobian.T + np.eye(len(slack)))

        def gain(change: Array) -> Array:
            return (lu_solve(factors, change / slack) @ spread).reshape(-1, TERMS)

        wanted = point.jacobian @ point.coefficients.ravel() - point.misfits
        return gain(wanted) - point.coefficients, gain

    def descend(
        self, point: _Point, step: Array, gain: _Gain, lines: Sequence[Line], slack: Array
    ) -> _Point:
        """A point of lower cost along the step, or else the same point."""
        cost = self.cost(point, slack)
        step = step * _LONGEST_STEP / max(np.abs(step).max(), _LONGEST_STEP)
        while np.abs(step).max() > _CONVERGED / 2:
            trial = self.evaluate(point.coefficients + step, lines)
            if self.cost(trial, slack) > cost:
                # Tight quotes make a narrow, curved valley. This leads back down into it.
                bend = trial.misfits - point.misfits - point.jacobian @ step.ravel()
                trial = self.evaluate(trial.coefficients - gain(bend), lines)
            if self.cost(trial, slack) <= cost:
                return trial
            step = step / 3
        return point
