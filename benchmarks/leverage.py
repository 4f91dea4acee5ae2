"""Fitting the leverage of a stochastic-local volatility to two years of quotes.

The quotes lie on an SSVI surface (Gatheral and Jacquier). splitfem gets the quotes, and its time
includes their smooth surface and one rough price. QuantLib gets the exact local volatility,
untimed. Each side then prices some of the quotes again with its own engine.
"""

import time
from functools import partial
from typing import Any

import numpy as np
import QuantLib as ql

import splitfem as sf
from benchmarks.measuring import timed, two_digits
from validation.quantlib import engines
from validation.quantlib.problems import Problem, keys_of
from validation.references import black_scholes
from validation.stored import stored
from validation.tables import row

_MARKET = {"spot": 100.0, "rate": 0.03, "dividend_yield": 0.01}
_VARIANCE = {"v0": 0.0484, "kappa": 1.5, "theta": 0.0484, "sigma": 0.4, "rho": -0.6}
_AT_THE_MONEY, _SKEW, _CURVATURE = 0.22, -0.5, 0.45
_MATURITIES = [month / 12 for month in (1, 3, 6, 12, 18, 24)]
_DEVIATIONS = np.linspace(-3, 2.5, 12)
_CHECKED = [(maturity, away) for maturity in (0.25, 1.0, 2.0) for away in (-1.5, 0.0, 1.0)]
_WANTED = 3.0  # Basis points of volatility, as the manual promises.
# Points in the spot and the variance, and time steps per year at the start and at the end.
# The variance's points matter most, and its logarithm did far better than other coordinates.
_GRIDS = [tuple(round(each * size) for size in (50, 200, 100, 25)) for each in (1, 1.25, 1.5, 2, 3)]


def _total_variance(maturity: Any, log_moneyness: Any) -> Any:
    level = _AT_THE_MONEY**2 * maturity
    x = _CURVATURE * log_moneyness / level**0.3
    return level / 2 * (1 + _SKEW * x + np.sqrt((x + _SKEW) ** 2 + 1 - _SKEW**2))


def _forward(maturity: Any) -> Any:
    return _MARKET["spot"] * np.exp((_MARKET["rate"] - _MARKET["dividend_yield"]) * maturity)


def _quote(maturity: float, away: float) -> list[float]:
    log_moneyness = away * _AT_THE_MONEY * np.sqrt(maturity)
    vol = np.sqrt(_total_variance(maturity, log_moneyness) / maturity)
    return [maturity, float(_forward(maturity) * np.exp(log_moneyness)), float(vol)]


def local_vol(maturity: Any, spot: Any) -> Any:
    """Dupire's formula in total variance, by central differences."""
    k, h = np.log(spot / _forward(maturity)), 1e-4
    below, w, above = (_total_variance(maturity, k + shift) for shift in (-h, 0, h))
    sooner, later = (_total_variance(maturity * (1 + shift), k) for shift in (-h, h))
    slope, bend = (above - below) / (2 * h), (above - 2 * w + below) / h**2
    density = (1 - k * slope / (2 * w)) ** 2 - slope**2 / 4 * (1 / w + 1 / 4) + bend / 2
    return np.sqrt((later - sooner) / (2 * h * maturity) / density)


_QUOTES = [_quote(maturity, away) for maturity in _MATURITIES for away in _DEVIATIONS]
_PROBLEM = Problem(
    {"kind": "stochastic_local_vol", **_MARKET, **_VARIANCE, "implied_vols": _QUOTES},
    {"kind": "option", "type": "call", "strike": 100.0, "maturity": 2.0},
)


def _repricing_error(price: Any) -> float:
    """The worst, in basis points of volatility."""
    errors = []
    for maturity, strike, vol in (_quote(*each) for each in _CHECKED):
        terms = {"type": "put" if strike < 100 else "call", "strike": strike, "maturity": maturity}
        quoted = black_scholes.european(**terms, **_MARKET, vol=vol)
        vega = black_scholes.european_greeks(**terms, **_MARKET, vol=vol)["vega"]
        errors.append(1e4 * abs(price(terms) - quoted) / vega)
    return float(max(errors))


def _ours() -> tuple[float, float]:
    """A fit is kept, so only its first time counts."""
    model, call = _PROBLEM.objects()
    seconds = timed(lambda: sf.price(model, call, tolerance=1.0), most=1)[1]
    error = _repricing_error(
        lambda terms: sf.price(model, sf.Option(**terms), tolerance=2e-4).price
    )
    return seconds, error


def _fitted_by_quantlib(grid: tuple[int, ...]) -> tuple[Any, Any, float]:
    """Heston's model, the leverage and the seconds of the fit."""
    ql.Settings.instance().evaluationDate = engines.TODAY
    times, spots = np.geomspace(1e-4, 2.1, 300), np.geomspace(5, 1000, 1501)
    table = engines.local_vol_table(times, spots, local_vol(times, spots[:, None]))
    table.enableExtrapolation()
    model = engines.heston_model(keys_of(_PROBLEM.model), engines.flat_curve(_MARKET["rate"]))
    settings = ql.HestonSLVFokkerPlanckFdmParams(
        grid[0] + 1,
        *grid[1:],
        *(2.0, 0, 2, 0.1, 1e-4, 10_000, 1e-5, 1e-5, 2.5e-6, 1.0, 0.1, 0.9, 1e-5),
        ql.FdmHestonGreensFct.Gaussian,
        ql.FdmSquareRootFwdOp.Log,
        ql.FdmSchemeDesc.ModifiedCraigSneyd(),
    )
    started = time.process_time()
    leverage = ql.HestonSLVFDMModel(table, model, engines.date(2), settings).leverageFunction()
    return model, leverage, time.process_time() - started


def _quantlib_error(grid: tuple[int, ...]) -> float:
    model, leverage, _ = _fitted_by_quantlib(grid)
    scheme = ql.FdmSchemeDesc.ModifiedCraigSneyd()
    engine = ql.FdHestonVanillaEngine(model, 100, 200, 50, 0, scheme, leverage)
    return _repricing_error(lambda terms: engines.value(engines.vanilla(terms), engine))


def choose() -> tuple[tuple[int, ...], float]:
    """The coarsest grid that reprices as wanted, or else the one that reprices best."""
    errors = {}
    for grid in _GRIDS:
        content = (ql.__version__, "leverage error", grid, _PROBLEM)
        errors[grid] = stored("peers", content, partial(_quantlib_error, grid))
        if errors[grid] <= _WANTED:
            break
    best = min(errors, key=errors.get)
    return best, errors[best]


def report() -> None:
    (grid, their_error), (seconds, error) = choose(), _ours()
    row(
        "the leverage for two years, from 72 quotes",
        f"{two_digits(seconds)} s, off by {error:.1f} bp; QuantLib takes "
        f"{two_digits(_fitted_by_quantlib(grid)[2])} s, off by {their_error:.1f} bp",
    )
