"""What a fit minimises: the misfits of the quotes, and the roughness of the local volatility.

    cost(c) = cᵀ Σ⁻¹ c + Σ_q (misfit_q / slack_q)²

c are the coefficients of all shapes. Σ is their prior covariance: higher terms are smaller, and
neighbouring maturities are correlated. This is Tikhonov's regularisation.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import cho_factor, cho_solve, lu_factor, lu_solve
from scipy.special import ndtr

from splitfem._core.arrays import Array
from splitfem._finance.volatility.black import implied_deviation, log_time_value, log_vega
from splitfem._finance.volatility.dupire import march, on_true_forward, plan_lines
from splitfem._finance.volatility.forward import Forward
from splitfem._finance.volatility.quotes import BASIS_POINT, Quotes
from splitfem._finance.volatility.shape import FRAME, TERMS, USUAL_SIZES, WIDTH, Shape
from splitfem._grid.kernels.compiled import Line

# Dupire's equation is solved to about this price, so a quote cannot be met more closely.
PRICE_NOISE = 1e-11

# The correlation length of each coefficient in log(maturity). It is shorter for fine detail.
_MEMORIES = 4 / (1 + (np.arange(TERMS) / 6) ** 2)
# Maturities a day apart may still differ, by an event between them.
_LEAST_GAP = 0.05
# In deviations from the forward. Farther out, Black's formula has no digits for Newton's steps.
_FARTHEST_GUESS = 30
# Each block costs a pass over the normal matrix, and a larger one more products with zeros.
_SMILES_IN_A_BLOCK = 5
# Spreads that are typically wider than this hide the detail of all but so many terms.
_WIDE, _TERMS_WITHIN_SPREADS = 4 * BASIS_POINT, 20


@dataclass(frozen=True)
class Point:
    """Coefficients [shape, term], with the misfits and their slopes [quote, shape, parameter]."""

    coefficients: Array
    misfits: Array
    slopes: Array

    def change(self, step: Array) -> Array:
        """That of the misfits, to first order."""
        return np.tensordot(self.slopes, np.pad(step, ((0, 0), (0, FRAME))), 2)

    def gradient(self, weights: Array) -> Array:
        """That of Σ weights · misfits, as [shape, parameter]."""
        return np.tensordot(weights, self.slopes, 1)


@dataclass(frozen=True)
class Fit:
    """A solution, with the choices that a fit to nearby quotes keeps.

    It minimises the cost with the misfits counted from `aims`, and the roughness from `centre`.
    """

    coefficients: Array
    fineness: float
    lines: Sequence[Line]
    slack: Array
    aims: Array | float = 0.0
    centre: Array | float = 0.0

    def wanted(self, point: Point) -> Array:
        """The change of the fitted volatilities, from the centre, that would meet the aims."""
        return point.change(point.coefficients - self.centre) - point.misfits + self.aims


def forward_variances(times: Array, variances: Array) -> Array:
    """Those between the times, with a floor where calendar arbitrage would leave none."""
    return np.maximum(
        np.diff(variances * times, prepend=0) / np.diff(times, prepend=0), variances / 10
    )


class Objective:
    def __init__(self, quotes: Quotes, forward: Forward) -> None:
        self.quotes, self.forward = quotes, forward
        self.x = np.log(quotes.strike / forward(quotes.maturity))
        self.frames = self.frames_for(quotes.vol)
        times = quotes.maturities
        gaps = np.abs(np.log(times[:, None] / times)) + _LEAST_GAP * (times[:, None] != times)
        # For each term, the usual product of its coefficients at two maturities.
        terms = _TERMS_WITHIN_SPREADS if np.median(quotes.ask - quotes.bid) > _WIDE else TERMS
        sizes, memories = USUAL_SIZES[:terms, None, None], _MEMORIES[:terms, None, None]
        self.terms, self.covariances = terms, np.exp(-gaps / memories) * sizes**2
        self.precisions = np.linalg.inv(self.covariances)

    def at_the_money(self, vols: Array) -> Array:
        return np.array([np.interp(0, self.x[rows], vols[rows]) for rows in self.quotes.smiles])

    def frames_for(self, vols: Array) -> Array:
        """The level and the width of each shape."""
        times, variances = self.quotes.maturities, self.at_the_money(vols) ** 2
        # Forward variances magnify the noise of quotes with spreads, which the fit smooths out.
        levels = variances if self.quotes.has_spreads else forward_variances(times, variances)
        return np.sqrt([levels, WIDTH**2 * variances * times]).T

    def shapes(self, coefficients: Array) -> list[Shape]:
        return [Shape(*each) for each in zip(*self.frames.T, coefficients, strict=True)]

    def lines(self, coefficients: Array, fineness: float) -> list[Line]:
        return plan_lines(self.forward, self.quotes.maturities, self.shapes(coefficients), fineness)

    def worth(self, price: float) -> Array:
        """The change of each quote that moves its price this much."""
        vegas = np.exp(log_vega(self.x, self.quotes.deviation)) * np.sqrt(self.quotes.maturity)
        return price / np.maximum(vegas, price**2)

    def roughness(self, coefficients: Array) -> float:
        """cᵀ Σ⁻¹ c."""
        weighted = np.einsum("kij,jk->ik", self.precisions, coefficients)
        return float(np.vdot(coefficients, weighted))

    def evaluate(self, coefficients: Array, lines: Sequence[Line], slopes: bool = False) -> Point:
        quotes = self.quotes
        states = march(
            self.forward, quotes.maturities, self.shapes(coefficients), lines, derivatives=slopes
        )
        table = np.zeros((len(quotes), slopes * len(lines) * (self.terms + FRAME)))
        values, shortfalls, by_shortfall = np.zeros(len(quotes)), np.zeros(len(quotes)), []
        for rows, state in zip(quotes.smiles, states, strict=True):
            found = state.at(self.x[rows])
            values[rows], table[rows, : found.shape[1] - 1] = found[:, 0], found[:, 1:]
            shortfalls[rows] = state.shortfall[0]
            by_shortfall += [(rows, state.shortfall[1:])] * state.has_paid
        x, fitted = on_true_forward(self.x, values, shortfalls)
        quoted = np.exp(log_time_value(x, quotes.deviation))
        # Lifted clear of the noise, every price has an implied volatility.
        guess = np.maximum(quotes.deviation, np.abs(x) / _FARTHEST_GUESS)
        target, reached = (
            implied_deviation(x, (price + 10 * PRICE_NOISE).clip(PRICE_NOISE), guess)
            for price in (quoted, fitted)
        )
        roots = np.sqrt(quotes.maturity)
        deltas = ndtr(reached / 2 - x / reached) * np.exp(-self.x / 2)
        for rows, own in by_shortfall:
            table[rows, : len(own)] -= np.outer(deltas[rows], own)
        table /= (np.exp(log_vega(x, reached)) * roots * np.sqrt(1 + shortfalls))[:, None]
        return Point(
            coefficients, (reached - target) / roots, table.reshape(len(quotes), len(lines), -1)
        )


class LinearisedFit:
    """The problem near a point with slopes J, where it is one of linear least squares.

    It has an equation for each quote or for each coefficient, whichever are fewer.
    """

    def __init__(self, problem: Objective, point: Point, slack: Array) -> None:
        self._problem, self._point, self._slack = problem, point, slack
        self._by_quotes = len(slack) <= point.coefficients.size
        if self._by_quotes:
            by_term = np.ascontiguousarray(point.slopes[..., :-FRAME].T / slack)
            self._spread = (problem.covariances @ by_term).T.reshape(len(slack), -1)
            products = self._spread @ by_term.T.reshape(len(slack), -1).T
            self._factors = lu_factor(products + np.eye(len(slack)))
        else:
            self._factors = cho_factor(
                self._normal_matrix().T, overwrite_a=True, check_finite=False
            )

    def smoothest(self, change: Array) -> Array:
        """The least rough coefficients that change the fitted volatilities so."""
        if self._by_quotes:
            flat = lu_solve(self._factors, change / self._slack) @ self._spread
        else:
            force = self._point.gradient(change / self._slack**2)[:, :-FRAME]
            flat = cho_solve(self._factors, force.ravel(), check_finite=False)
        return flat.reshape(self._point.coefficients.shape)

    def multipliers(self, change: Array) -> Array:
        """For the same change, each quote's Lagrange multiplier."""
        if self._by_quotes:
            return lu_solve(self._factors, change / self._slack) / self._slack
        return (change - self._point.change(self.smoothest(change))) / self._slack**2

    def _normal_matrix(self) -> Array:
        """Σ⁻¹ + Jᵀ J / slack². No quote depends on the shapes after its maturity."""
        terms, matrix = self._problem.terms, np.zeros((self._point.coefficients.size,) * 2)
        for term, precision in enumerate(self._problem.precisions):
            matrix[term::terms, term::terms] = precision
        smiles = self._problem.quotes.smiles
        for first in range(0, len(smiles), _SMILES_IN_A_BLOCK):
            count = min(first + _SMILES_IN_A_BLOCK, len(smiles))
            rows = np.concatenate(smiles[first:count])
            block = self._point.slopes[rows, :count, :terms].reshape(len(rows), -1)
            block /= self._slack[rows, None]
            matrix[: count * terms, : count * terms] += block.T @ block
        return matrix
