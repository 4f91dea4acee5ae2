"""Calibrations and sensitivities.

Quotes are prices at known parameters, so each row also shows how well those come back.
"""

import math
from typing import Any

import numpy as np
import QuantLib as ql

import splitfem as sf
from benchmarks.measuring import milliseconds, timed, two_digits
from validation.quantlib import engines
from validation.references import heston
from validation.stored import stored
from validation.tables import heading, power_of_ten, row

_HESTON = {"v0": 0.04, "kappa": 1.5, "theta": 0.06, "sigma": 0.6, "rho": -0.7}
_GUESS = {"v0": 0.1, "kappa": 0.5, "theta": 0.15, "sigma": 0.2, "rho": 0.0}
_CARRY = {"spot": 100.0, "rate": 0.03}
_SMILES = [
    {"type": "put" if z < 0 else "call", "strike": 100 * math.exp(0.2 * z * t**0.5), "maturity": t}
    for t in (0.25, 0.5, 1.0, 2.0, 3.0)
    for z in np.linspace(-2, 1.5, 12).tolist()
]


def _against_a_price(title: str, ours: float, one: float) -> None:
    row(title, f"{milliseconds(ours)} ms, where the price alone takes {milliseconds(one)} ms")


def curve_risk() -> None:
    curve = [[t, 0.03 + 0.003 * t**0.5] for t in np.linspace(0.3, 10, 30).tolist()]
    model = sf.HullWhite(kappa=0.05, sigma=0.01, curve=curve)
    terms: Any = {"type": "payer", "strike": 0.04, "maturity": 1, "swap_maturity": 10}
    bermudan = sf.Swaption(**terms, exercise="bermudan")
    _, one = timed(lambda: sf.price(model, bermudan))
    _, ours = timed(lambda: sf.price(model, bermudan, greeks="parameters.curve"))
    _against_a_price("a Bermudan swaption's risk to 30 pillars", ours, one)


def quote_vegas() -> None:
    """Each time includes the fit of the surface."""
    maturities, zs = (0.25, 0.5, 0.75, 1, 1.25, 1.5, 1.75, 2, 2.5, 3), np.linspace(-2, 1.5, 10)
    quotes = np.array(
        [
            [t, 100 * np.exp(0.22 * z * t**0.5), 0.22 - 0.03 * z + 0.008 * z**2]
            for t in maturities
            for z in zs
        ]
    )
    note = sf.Autocallable(
        notional=100,
        maturity=3,
        observations=[k / 4 for k in range(1, 13)],
        autocall_level=1,
        coupon=0.02,
        coupon_level=0.8,
        knock_in_level=0.6,
    )

    def seconds(bumped: int, greeks: str = "") -> float:
        rows = quotes + 1e-4 * np.outer(np.arange(len(quotes)) == bumped, [0, 0, 1])
        model = sf.LocalVol(spot=100, rate=0.03, implied_vols=rows)
        return timed(lambda: sf.price(model, note, greeks=greeks), most=1)[1]

    one = min(seconds(bumped) for bumped in (14, 45, 76))
    ours = min(seconds(bumped, "parameters.implied_vols") for bumped in (15, 44))
    _against_a_price("an autocallable's vega to 100 quotes", ours, one)


def _calibrated(
    model: Any, contracts: list[Any], true: dict[str, Any], tolerance: float | None = None
) -> str:
    fit, seconds = timed(lambda: sf.calibrate(model, contracts, list(true), tolerance=tolerance))
    error = max(np.abs(np.divide(fit.parameters[key], true[key]) - 1).max() for key in true)
    text = f"{two_digits(seconds)} s, with parameters within {power_of_ten(error)} of themselves"
    return text + " (not converged)" * (not fit.converged)


def _quantlib_heston(quotes: list[float]) -> float:
    ql.Settings.instance().evaluationDate = engines.TODAY
    rates, none = engines.flat_curve(_CARRY["rate"]), engines.flat_curve(0.0)
    process = ql.HestonProcess(rates, none, ql.makeQuoteHandle(_CARRY["spot"]), *_GUESS.values())
    engine, helpers = ql.AnalyticHestonEngine(model := ql.HestonModel(process)), []
    for terms, quote in zip(_SMILES, quotes, strict=True):
        t, side = terms["maturity"], ql.Option.Call if terms["type"] == "call" else ql.Option.Put
        discount = math.exp(-_CARRY["rate"] * t)
        vol = ql.blackFormulaImpliedStdDev(side, terms["strike"], 100 / discount, quote, discount)
        keys = ql.Period(round(12 * t), ql.Months), ql.NullCalendar(), 100.0, terms["strike"]
        market = ql.makeQuoteHandle(vol / t**0.5), rates, none
        helpers.append(ql.HestonModelHelper(*keys, *market, ql.BlackCalibrationHelper.PriceError))
        helpers[-1].setPricingEngine(engine)
    model.calibrate(helpers, ql.LevenbergMarquardt(), ql.EndCriteria(500, 50, 1e-8, 1e-8, 1e-8))
    return max(abs(getattr(model, key)() / value - 1) for key, value in _HESTON.items())


def heston_european() -> None:
    quotes = [float(heston.european(**own, **_CARRY, **_HESTON)) for own in _SMILES]
    options = [sf.Option(**own, quote=x) for own, x in zip(_SMILES, quotes, strict=True)]
    text = _calibrated(sf.Heston(**_CARRY, **_GUESS), options, _HESTON)
    error, theirs = timed(lambda: _quantlib_heston(quotes))
    row(
        "Heston from a poor guess to 60 European quotes",
        f"{text}; QuantLib's Fourier calibration takes {two_digits(theirs)} s, to within "
        f"{power_of_ten(error)}",
    )


def heston_american() -> None:
    """All are puts, so that each has a free boundary."""
    terms = [own | {"type": "put", "exercise": "american"} for own in _SMILES]

    def prices() -> list[float]:
        model, puts = sf.Heston(**_CARRY, **_HESTON), [sf.Option(**own) for own in terms]
        return [each.price for each in sf.price(model, puts, tolerance=2e-3)]

    quotes = stored("references", ("american heston", terms, _CARRY, _HESTON), prices)
    options = [sf.Option(**own, quote=x) for own, x in zip(terms, quotes, strict=True)]
    text = _calibrated(sf.Heston(**_CARRY, **_GUESS), options, _HESTON, 5e-3)
    row("Heston to 60 American puts, to 5e-3", text)


def hull_white() -> None:
    def model(sigmas: Any) -> sf.HullWhite:
        sigma = sf.Pieces(times=range(1, 9), values=sigmas)
        return sf.HullWhite(kappa=0.05, sigma=sigma, curve=[[1, 0.03], [5, 0.035], [10, 0.04]])

    true = [0.012, 0.011, 0.0105, 0.01, 0.009, 0.0095, 0.008, 0.0085, 0.007]
    terms: Any = [
        {"type": "payer", "strike": 0.04, "maturity": t, "swap_maturity": 10} for t in range(1, 10)
    ]
    prices = sf.price(model(true), [sf.Swaption(**own) for own in terms], tolerance=1e-10)
    swaptions = [sf.Swaption(**own, quote=x.price) for own, x in zip(terms, prices, strict=True)]
    text = _calibrated(model([0.005] * 9), swaptions, {"sigma": true})
    title = "piecewise Hull–White to nine co-terminal swaptions"
    row(title, text)


def american_chain() -> None:
    """Under CEV, which has no closed form for them."""
    true = {"sigma": 2.5, "beta": 0.5}
    terms = [own | {"type": "put", "exercise": "american"} for own in _SMILES]
    prices = sf.price(sf.CEV(**_CARRY, **true), [sf.Option(**own) for own in terms], tolerance=1e-5)
    puts = [sf.Option(**own, quote=x.price) for own, x in zip(terms, prices, strict=True)]
    row("CEV to 60 American puts", _calibrated(sf.CEV(**_CARRY, sigma=0.7, beta=0.8), puts, true))


if __name__ == "__main__":
    heading("work", "measured")
    for study in (heston_european, american_chain, heston_american, hull_white):
        study()
    curve_risk()
    quote_vegas()
