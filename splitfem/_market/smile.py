"""A volatility surface that is fitted to quotes."""

from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from splitfem._arrays import Array
from splitfem._errors import InputError
from splitfem._market.smile_black import implied_deviation, log_time_value
from splitfem._market.smile_dupire import TimeValues, march, on_true_forward, plan_lines
from splitfem._market.smile_fit import Fit, fit_shapes
from splitfem._market.smile_forward import Forward
from splitfem._market.smile_quotes import Quotes, find_arbitrage
from splitfem._market.smile_report import LEAST_PRICE, SmileFit
from splitfem._runtime.threads import single_threaded

# The fit is judged on meshes this much finer than its own.
_CHECK_FINENESS = 1.5
# After the last quote dividends may use up the forward, but a smile still needs a centre.
_LEAST_REMAINING = 1e-3


class VolSurface:
    """The smoothest local volatility that reprices [[maturity, strike, vol], ...].

    Between two quoted maturities it is one function of spot / forward, and the last one goes on
    for ever. With `near`, a surface of slightly different quotes or forwards, the fit keeps that
    one's meshes and weights, so that the difference of the two is free of noise.
    """

    def __init__(self, rows: ArrayLike, forward: Forward, near: "VolSurface | None" = None) -> None:
        self.quotes, self.forward = Quotes(rows), forward
        self._require_forward(self.quotes.maturities[-1])
        with single_threaded():
            self._fit: Fit = fit_shapes(self.quotes, forward, near._fit if near else None)
        self.shapes = self._fit.shapes
        self._changes = self.quotes.maturities[:-1]
        # At each of these times the local volatility already has its later value.
        self.jump_times = np.union1d(self._changes, forward.jump_times)

    def local_vol(self, time: ArrayLike, spot: ArrayLike) -> Array:
        time = np.asarray(time, float)
        remaining = np.maximum(self.forward.remaining(time), _LEAST_REMAINING * self.forward.spot)
        x = np.log(np.maximum(spot, 1e-300) / (self.forward.growth(time) * remaining))
        pieces = self._changes.searchsorted(time, side="right")
        used = np.unique(pieces)
        if len(used) == 1:
            return self.shapes[used[0]](x)
        vols, pieces = np.empty_like(x), np.broadcast_to(pieces, x.shape)
        for piece in used:
            vols[pieces == piece] = self.shapes[piece](x[pieces == piece])
        return vols

    def implied_vol(self, maturity: float, strikes: ArrayLike) -> Array:
        """NaN where the option is worth too little to tell."""
        strikes = np.asarray(strikes, float)
        if not (0 < maturity < np.inf and (np.isfinite(strikes) & (strikes > 0)).all()):
            raise InputError("the maturity and the strikes must be positive numbers")
        self._require_forward(maturity)
        state = self._states(np.append(self._changes[self._changes < maturity], maturity))[-1]
        vols, values = self._read(state, maturity, strikes.ravel())
        return np.where(values > LEAST_PRICE, vols, np.nan).reshape(strikes.shape)

    @cached_property
    def report(self) -> SmileFit:
        quotes = self.quotes
        fitted, shortfalls = np.empty((2, len(quotes)))
        states = self._states(quotes.maturities)
        for rows, maturity, state in zip(quotes.smiles, quotes.maturities, states, strict=True):
            fitted[rows] = self._read(state, maturity, quotes.strike[rows])[0]
            shortfalls[rows] = state.shortfall[0]
        x = np.log(quotes.strike / self.forward(quotes.maturity))
        fitted[log_time_value(x, quotes.deviation) < np.log(LEAST_PRICE)] = np.nan
        arbitrage = tuple(find_arbitrage(quotes, self.forward, shortfalls))
        return SmileFit(quotes.maturity, quotes.strike, quotes.vol, fitted, arbitrage)

    def _states(self, maturities: Array) -> list[TimeValues]:
        shapes = self.shapes[: len(maturities)]
        lines = plan_lines(self.forward, maturities, shapes, _CHECK_FINENESS * self._fit.fineness)
        with single_threaded():
            return list(march(self.forward, maturities, shapes, lines))

    def _read(self, state: TimeValues, maturity: float, strikes: Array) -> tuple[Array, Array]:
        """Implied volatilities and time values."""
        x = np.log(strikes / self.forward(maturity))
        x, values = on_true_forward(x, state.at(x)[:, 0], state.shortfall[0])
        guess = 0.5 * np.abs(x) + self.shapes[0].level * np.sqrt(maturity)
        return implied_deviation(x, values.clip(1e-16), guess) / np.sqrt(maturity), values

    def _require_forward(self, maturity: float) -> None:
        if self.forward.remaining(maturity) <= 0:
            raise InputError(
                f"the cash dividends until {maturity:g} are worth more than the spot, "
                "which leaves no forward for an implied volatility"
            )
