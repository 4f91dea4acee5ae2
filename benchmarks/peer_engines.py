"""QuantLib's finite-difference engines, each as a function of a problem, a grid and a scheme.

A grid is the number of time steps followed by the number of points along each factor.
"""

import math
from typing import Any, NamedTuple

import QuantLib as ql
from peer_problems import Problem

Grid = tuple[int, ...]

# Under 30/360, whole months from the 15th are exact twelfths of a year.
TODAY = ql.Date(15, ql.January, 2025)
DAY_COUNT = ql.Thirty360(ql.Thirty360.BondBasis)
_CALENDAR = ql.NullCalendar()


class Scheme(NamedTuple):
    """A time-stepping scheme by its name in `FdmSchemeDesc`, and the options that go with it."""

    name: str
    damping_steps: int = 0
    control_variate: bool = False  # Heston-Hull-White only
    tail_probability: float = 1e-5  # G2++ only: the mass left outside the mesh

    def description(self) -> ql.FdmSchemeDesc:
        return getattr(ql.FdmSchemeDesc, self.name)()


def heston_european(problem: Problem, grid: Grid, scheme: Scheme) -> float:
    """Price on a (time, spot, variance) grid."""
    model = _heston_model(problem.model, flat_curve(problem.model["rate"]))
    engine = ql.FdHestonVanillaEngine(model, *grid, scheme.damping_steps, scheme.description())
    return value(ql.VanillaOption(*_european_terms(problem.contract)), engine)


def heston_up_and_out(problem: Problem, grid: Grid, scheme: Scheme) -> float:
    """Price on a (time, spot, variance) grid."""
    model = _heston_model(problem.model, flat_curve(problem.model["rate"]))
    engine = ql.FdHestonBarrierEngine(model, *grid, scheme.damping_steps, scheme.description())
    barrier, rebate = problem.contract["upper_barrier"], 0.0
    option = ql.BarrierOption(ql.Barrier.UpOut, barrier, rebate, *_european_terms(problem.contract))
    return value(option, engine)


def black_scholes_american(problem: Problem, grid: Grid, scheme: Scheme) -> float:
    """Price on a (time, spot) grid."""
    engine = ql.FdBlackScholesVanillaEngine(
        lognormal_process(problem.model), *grid, scheme.damping_steps, scheme.description()
    )
    return _american_value(problem.contract, engine)


def american_by_integral_equation(problem: Problem) -> float:
    """Andersen, Lake and Offengenden's method, as a reference."""
    scheme = ql.QdFpAmericanEngine.highPrecisionScheme()
    engine = ql.QdFpAmericanEngine(lognormal_process(problem.model), scheme)
    return _american_value(problem.contract, engine)


def lognormal_process(model: dict[str, Any]) -> ql.BlackScholesMertonProcess:
    vol = ql.BlackConstantVol(TODAY, _CALENDAR, model["vol"], DAY_COUNT)
    return ql.BlackScholesMertonProcess(
        ql.makeQuoteHandle(model["spot"]),
        flat_curve(model["dividend_yield"]),
        flat_curve(model["rate"]),
        ql.BlackVolTermStructureHandle(vol),
    )


def _american_value(contract: dict[str, Any], engine: ql.PricingEngine) -> float:
    exercise = ql.AmericanExercise(TODAY, date(contract["maturity"]))
    return value(ql.VanillaOption(_payoff(contract), exercise), engine)


def g2_bermudan(problem: Problem, grid: Grid, scheme: Scheme) -> float:
    """Price on a (time, first factor, second factor) grid."""
    model, contract = problem
    curve = flat_curve(model["rate"])
    kappa, sigma = model["kappa"], model["sigma"]
    g2 = ql.G2(curve, kappa[0], sigma[0], kappa[1], sigma[1], model["rho"])
    engine = ql.FdG2SwaptionEngine(
        g2, *grid, scheme.damping_steps, scheme.tail_probability, scheme.description()
    )
    exercise = ql.BermudanExercise([date(time) for time in contract["exercise"]])
    return value(ql.Swaption(swap(contract, curve), exercise), engine)


def heston_hull_white_european(problem: Problem, grid: Grid, scheme: Scheme) -> float:
    """Price on a (time, spot, variance, rate) grid."""
    model, contract = problem
    if model["rho_vr"] != 0:
        raise ValueError("QuantLib's engine has no correlation between variance and rate")
    curve = _vasicek_curve(model, contract["maturity"])
    engine = ql.FdHestonHullWhiteVanillaEngine(
        _heston_model(model, curve),
        ql.HullWhiteProcess(curve, model["rate_kappa"], model["rate_sigma"]),
        model["rho_sr"],
        *grid,
        scheme.damping_steps,
        scheme.control_variate,
        scheme.description(),
    )
    return value(ql.VanillaOption(*_european_terms(contract)), engine)


def value(instrument: ql.Instrument, engine: ql.PricingEngine) -> float:
    ql.Settings.instance().evaluationDate = TODAY
    instrument.setPricingEngine(engine)
    return float(instrument.NPV())


def date(time: float) -> ql.Date:
    months = round(12 * time)
    if not math.isclose(months, 12 * time):
        raise ValueError(f"{time} years is not a whole number of months")
    return TODAY + ql.Period(months, ql.Months)


def flat_curve(rate: float) -> ql.YieldTermStructureHandle:
    return ql.YieldTermStructureHandle(ql.FlatForward(TODAY, rate, DAY_COUNT))


def _vasicek_curve(model: dict[str, Any], maturity: float) -> ql.YieldTermStructureHandle:
    """The curve on which Hull-White has the model's constant mean level."""
    vasicek = ql.Vasicek(model["r0"], model["rate_kappa"], model["rate_theta"], model["rate_sigma"])
    # The engine reads forward rates, so the curve is a spline, and its far end, where a natural
    # spline is least accurate, lies a year past maturity.
    times = [month / 12 for month in range(round(12 * maturity) + 13)]
    discounts = [vasicek.discountBond(0.0, time, model["r0"]) for time in times]
    dates = [date(time) for time in times]
    return ql.YieldTermStructureHandle(ql.NaturalLogCubicDiscountCurve(dates, discounts, DAY_COUNT))


def _heston_model(model: dict[str, Any], curve: ql.YieldTermStructureHandle) -> ql.HestonModel:
    process = ql.HestonProcess(
        curve,
        flat_curve(model["dividend_yield"]),
        ql.makeQuoteHandle(model["spot"]),
        *(model[key] for key in ("v0", "kappa", "theta", "sigma", "rho")),
    )
    return ql.HestonModel(process)


def _payoff(contract: dict[str, Any]) -> ql.PlainVanillaPayoff:
    option_type = {"call": ql.Option.Call, "put": ql.Option.Put}[contract["type"]]
    return ql.PlainVanillaPayoff(option_type, contract["strike"])


def _european_terms(contract: dict[str, Any]) -> tuple[ql.PlainVanillaPayoff, ql.Exercise]:
    return _payoff(contract), ql.EuropeanExercise(date(contract["maturity"]))


def swap(contract: dict[str, Any], curve: ql.YieldTermStructureHandle) -> ql.VanillaSwap:
    """The swap from the first exercise date, with both legs on one unadjusted schedule."""
    tenor = ql.Period(12 // contract["frequency"], ql.Months)
    schedule = ql.MakeSchedule(
        date(contract["exercise"][0]),
        date(contract["swap_maturity"]),
        tenor,
        calendar=_CALENDAR,
        convention=ql.Unadjusted,
    )
    index = ql.IborIndex(
        "floating", tenor, 0, ql.EURCurrency(), _CALENDAR, ql.Unadjusted, False, DAY_COUNT, curve
    )
    side = {"payer": ql.Swap.Payer, "receiver": ql.Swap.Receiver}[contract["type"]]
    fixed_leg = (schedule, contract["strike"], DAY_COUNT)
    floating_leg = (schedule, index, 0.0, DAY_COUNT)
    return ql.VanillaSwap(side, contract["notional"], *fixed_leg, *floating_leg)
