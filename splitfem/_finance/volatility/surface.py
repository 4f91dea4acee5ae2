"""A volatility surface that is fitted to quotes."""

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from splitfem._core.arrays import Array
from splitfem._core.errors import InputError
from splitfem._core.runtime.threads import single_threaded
from splitfem._finance.volatility.adjoint import FitAdjoint
from splitfem._finance.volatility.black import implied_deviation, log_time_value
from splitfem._finance.volatility.dupire import TimeValues, march, on_true_forward, plan_lines
from splitfem._finance.volatility.fit import fit
from splitfem._finance.volatility.forward import Forward
from splitfem._finance.volatility.objective import Fit, LinearisedFit, Objective
from splitfem._finance.volatility.quotes import Quotes, find_arbitrage
from splitfem._finance.volatility.report import LEAST_PRICE, Repricing
from splitfem._finance.volatility.shape import Shapes

# The fit is judged on meshes this much finer than its own.
_CHECK_FINENESS = 1.5
# Quantiles only frame a picture.
_QUANTILE_POINTS = 1000


class VolSurface:
    """The smoothest local volatility that reprices [[maturity, strike, vol], ...].

    Between two quoted maturities it is one function of spot / forward, and the last one goes on
    for ever. With `near`, a surface of slightly different quotes or forwards, the fit keeps that
    one's meshes and weights, so that the difference of the two is free of noise.
    """

    def __init__(self, rows: Any, forward: Forward, near: "VolSurface | None" = None) -> None:
        self.quotes, self.forward = Quotes(rows), forward
        forward.require_positive(self.quotes.maturities[-1])
        self.problem = Objective(self.quotes, forward)
        with single_threaded():
            self.solution: Fit = fit(self.problem, near.solution if near else None)
        self.shapes = self.problem.shapes(self.solution.coefficients)
        self._stacked = Shapes(self.shapes)
        self._changes = self.quotes.maturities[:-1]
        # At each of these times the local volatility already has its later value.
        self.jump_times = np.union1d(self._changes, forward.jump_times)

    def local_vol(self, time: ArrayLike, spot: ArrayLike) -> Array:
        return self._stacked(self.pieces(time), self.forward.log_moneyness(time, spot))

    def by_shapes(self, time: ArrayLike, spot: ArrayLike, weights: ArrayLike) -> Array:
        """The gradient of Σ weights · log local_vol(time, spot), as [shape, parameter]."""
        x = self.forward.log_moneyness(time, spot)
        return self._stacked.gradient(self.pieces(time), x, weights)

    @cached_property
    def adjoint(self) -> FitAdjoint:
        with single_threaded():
            return FitAdjoint(self.problem, self.solution)

    def linearised(self, slack: Array) -> LinearisedFit:
        point = self.problem.evaluate(self.solution.coefficients, self.solution.lines, slopes=True)
        return LinearisedFit(self.problem, point, slack)

    def pieces(self, time: ArrayLike) -> Array:
        """The number of the shape that holds from each time on."""
        return self._changes.searchsorted(np.asarray(time), side="right")

    def implied_vol(self, maturity: float, strikes: ArrayLike) -> Array:
        """NaN where the option is worth too little to tell."""
        strikes = np.asarray(strikes, float)
        if not (0 < maturity < np.inf and (np.isfinite(strikes) & (strikes > 0)).all()):
            raise InputError("the maturity and the strikes must be positive numbers")
        self.forward.require_positive(maturity)
        earlier = self._changes[self._changes < maturity]
        if maturity in self.quotes.maturities:
            state = self._quoted_states[len(earlier)]
        else:
            state = self._states(np.append(earlier, maturity))[-1]
        vols, values = self._read(state, maturity, strikes.ravel())
        return np.where(values > LEAST_PRICE, vols, np.nan).reshape(strikes.shape)

    def quantiles(self, levels: list[float]) -> Array:
        """Those of log(spot / forward), as [quoted maturity, level], from the puts' slopes."""
        found = []
        for state in self._quoted_states:
            x = np.linspace(state.line.edges[0], state.line.edges[-1], _QUANTILE_POINTS)
            puts = state.at(x)[:, 0] * np.exp(x / 2) + np.expm1(x).clip(0)
            below = np.maximum.accumulate(np.diff(puts) / np.diff(np.exp(x)))
            found.append(np.interp(levels, below, (x[1:] + x[:-1]) / 2))
        return np.array(found)

    @cached_property
    def _quoted_states(self) -> list[TimeValues]:
        return self._states(self.quotes.maturities)

    @cached_property
    def report(self) -> Repricing:
        quotes = self.quotes
        fitted, shortfalls = np.empty((2, len(quotes)))
        states = self._quoted_states
        for rows, maturity, state in zip(quotes.smiles, quotes.maturities, states, strict=True):
            fitted[rows] = self._read(state, maturity, quotes.strike[rows])[0]
            shortfalls[rows] = state.shortfall[0]
        fitted[log_time_value(self.problem.x, quotes.deviation) < np.log(LEAST_PRICE)] = np.nan
        arbitrage = tuple(find_arbitrage(quotes, self.forward, shortfalls))
        return Repricing(
            quotes.maturity, quotes.strike, quotes.vol, fitted, arbitrage, quotes.bid, quotes.ask
        )

    def _states(self, maturities: Array) -> list[TimeValues]:
        shapes = self.shapes[: len(maturities)]
        lines = plan_lines(
            self.forward, maturities, shapes, _CHECK_FINENESS * self.solution.fineness
        )
        with single_threaded():
            return list(march(self.forward, maturities, shapes, lines))

    def _read(self, state: TimeValues, maturity: float, strikes: Array) -> tuple[Array, Array]:
        """Implied volatilities and time values."""
        x = np.log(strikes / self.forward(maturity))
        x, values = on_true_forward(x, state.at(x)[:, 0], state.shortfall[0])
        guess = 0.5 * np.abs(x) + self.shapes[0].level * np.sqrt(maturity)
        return implied_deviation(x, values.clip(1e-16), guess) / np.sqrt(maturity), values
