"""What has no closed form, or rests on a market convention, against QuantLib."""

import numpy as np
import pytest
import QuantLib as ql
from scipy.optimize import brentq

import splitfem as sf
from validation.quantlib.engines import (
    DAY_COUNT,
    TODAY,
    american_by_integral_equation,
    date,
    flat_curve,
    lognormal_process,
    swap,
    value,
)
from validation.quantlib.problems import Problem

CURVE = [[1, 0.02], [3, 0.025], [7, 0.035], [12, 0.033]]
HULL_WHITE = sf.HullWhite(kappa=0.1, sigma=0.01, curve=CURVE)
G2 = sf.HullWhite(kappa=[0.5, 0.05], sigma=[0.01, 0.008], rho=-0.7, curve=CURVE)
MARKET = {"spot": 100.0, "vol": 0.25, "rate": 0.06, "dividend_yield": 0.02}
TYPES = {"call": ql.Option.Call, "put": ql.Option.Put}

pytestmark = pytest.mark.filterwarnings("error::splitfem.AccuracyWarning")


def close(price, tolerance):
    return pytest.approx(price, abs=tolerance, rel=0)


@pytest.fixture
def curve():
    ql.Settings.instance().evaluationDate = TODAY
    times, rates = np.array([[0, 0], *CURVE]).T
    discounts = ql.DiscountCurve([date(t) for t in times], np.exp(-times * rates), DAY_COUNT)
    discounts.enableExtrapolation()
    return ql.YieldTermStructureHandle(discounts)


@pytest.fixture
def process():
    return lognormal_process(MARKET)


def swap_terms(type, exercise):
    terms = {"type": type, "strike": 0.035, "swap_maturity": 8, "frequency": 1, "notional": 100}
    return terms | {"exercise": exercise}


def extrapolated(price_on, coarse, order):
    rough, fine = price_on(coarse), price_on(2 * coarse)
    return fine + (fine - rough) / (2**order - 1)


@pytest.mark.parametrize(
    "model",
    [HULL_WHITE, G2, sf.CIR(r0=0.03, kappa=0.3, theta=0.05, sigma=0.1, curve=CURVE)],
    ids=["Hull-White", "G2++", "CIR++"],
)
def test_bonds_reprice_the_curve(model, curve):
    maturities = [0.25, 1, 4.5, 12, 20]
    results = sf.price(model, [sf.Bond(maturity=time) for time in maturities], tolerance=1e-8)
    assert [r.price for r in results] == close([curve.discount(float(t)) for t in maturities], 1e-8)


@pytest.mark.parametrize(("ours", "theirs"), [(sf.Cap, ql.Cap), (sf.Floor, ql.Floor)])
def test_caps_and_floors(ours, theirs, curve):
    leg = swap(swap_terms("payer", [1]) | {"frequency": 2, "swap_maturity": 5}, curve).floatingLeg()
    engine = ql.AnalyticCapFloorEngine(ql.HullWhite(curve, 0.1, 0.01), curve)
    contract = ours(strike=0.03, start=1, maturity=5, frequency=2, notional=100)
    result = sf.price(HULL_WHITE, contract, tolerance=1e-5)
    assert result.price == close(value(theirs(leg, [0.03]), engine), 1e-5)

    # QuantLib's bindings have no cap engine for G2++, but a caplet is a put on a bond.
    side = ql.Option.Put if ours is sf.Cap else ql.Option.Call
    options = [
        g2(curve).discountBondOption(side, 1 / 1.015, t / 2, t / 2 + 0.5) for t in range(2, 10)
    ]
    assert sf.price(G2, contract, tolerance=1e-5).price == close(101.5 * sum(options), 1e-5)


def g2(curve):
    return ql.G2(curve, 0.5, 0.01, 0.05, 0.008, -0.7)


@pytest.mark.parametrize("type", ["payer", "receiver"])
def test_european_swaptions(type, curve):
    terms = swap_terms(type, [2])
    theirs = ql.Swaption(swap(terms, curve), ql.EuropeanExercise(date(2)))
    ours = sf.Swaption(maturity=2, **terms | {"exercise": "european"})
    for model, engine in (
        (HULL_WHITE, ql.JamshidianSwaptionEngine(ql.HullWhite(curve, 0.1, 0.01), curve)),
        (G2, ql.G2SwaptionEngine(g2(curve), 8.0, 200)),
    ):
        assert sf.price(model, ours, tolerance=1e-6).price == close(value(theirs, engine), 5e-6)


@pytest.mark.parametrize("type", ["payer", "receiver"])
def test_bermudan_swaption_under_hull_white(type, curve):
    terms = swap_terms(type, list(range(2, 8)))
    exercise = ql.BermudanExercise([date(time) for time in terms["exercise"]])
    gsr = ql.Gsr(curve, [], [ql.makeQuoteHandle(0.01)], [ql.makeQuoteHandle(0.1)], 10.0)
    expected = value(
        ql.Swaption(swap(terms, curve), exercise), ql.Gaussian1dSwaptionEngine(gsr, 512, 8.0)
    )
    listed = sf.price(HULL_WHITE, sf.Swaption(maturity=7, **terms), tolerance=1e-6)
    assert listed.price == close(expected, 5e-5)
    named = sf.Swaption(maturity=2, **terms | {"exercise": "bermudan"})
    assert sf.price(HULL_WHITE, named, tolerance=1e-6).price == listed.price


def test_bermudan_swaption_under_g2():
    """On a flat curve, since QuantLib's grid samples forward rates and a curve's would jump."""
    terms, flat = swap_terms("payer", [2, 3, 4, 5]), flat_curve(0.03)
    exercise = ql.BermudanExercise([date(time) for time in terms["exercise"]])
    # The error along the fast factor is of first order, so that axis gets the points.
    engine = ql.FdG2SwaptionEngine(g2(flat), 100, 160, 80)
    model = G2.model_copy(update={"curve": None, "rate": 0.03})
    result = sf.price(model, sf.Swaption(maturity=5, **terms), tolerance=1e-5)
    assert result.price == close(value(ql.Swaption(swap(terms, flat), exercise), engine), 3e-4)


@pytest.mark.parametrize("calls", [[2, 3, 4, 5], [2.25, 4.25]], ids=["on coupons", "between"])
def test_callable_bond(calls, curve):
    schedule = ql.MakeSchedule(
        TODAY, date(6), ql.Period(6, ql.Months), ql.Semiannual, ql.NullCalendar(), ql.Unadjusted
    )
    clean = ql.BondPrice(100.5, ql.BondPrice.Clean)
    rights = [ql.Callability(clean, ql.Callability.Call, date(time)) for time in calls]
    theirs = ql.CallableFixedRateBond(
        0, 100, schedule, [0.04], DAY_COUNT, ql.Unadjusted, 100, TODAY, rights
    )
    expected = value(
        theirs, ql.TreeCallableFixedRateBondEngine(ql.HullWhite(curve, 0.1, 0.01), 1200)
    )
    terms = {"maturity": 6, "face": 100, "coupon": 0.04, "frequency": 2}
    callable, straight = sf.price(
        HULL_WHITE,
        [sf.Bond(**terms, call_schedule=[(time, 100.5) for time in calls]), sf.Bond(**terms)],
    )
    assert callable.price == close(expected, 2e-3)
    assert straight.price - callable.price > 0.3


@pytest.mark.parametrize("type", TYPES)
def test_digital(type, process):
    theirs = ql.VanillaOption(
        ql.CashOrNothingPayoff(TYPES[type], 105, 7), ql.EuropeanExercise(date(1))
    )
    ours = sf.Digital(type=type, strike=105, maturity=1, payout=7)
    expected = value(theirs, ql.AnalyticEuropeanEngine(process))
    assert sf.price(sf.BlackScholes(**MARKET), ours, tolerance=1e-8).price == close(expected, 1e-8)


@pytest.mark.parametrize("type", TYPES)
@pytest.mark.parametrize(
    ("kind", "level"),
    [(ql.Barrier.DownIn, {"lower_barrier": 90}), (ql.Barrier.UpIn, {"upper_barrier": 115})],
)
def test_knock_in(type, kind, level, process):
    payoff = ql.PlainVanillaPayoff(TYPES[type], 100)
    theirs = ql.BarrierOption(kind, *level.values(), 3, payoff, ql.EuropeanExercise(date(1)))
    ours = sf.Option(type=type, strike=100, maturity=1, knock="in", rebate=3, **level)
    expected = value(theirs, ql.AnalyticBarrierEngine(process))
    assert sf.price(sf.BlackScholes(**MARKET), ours, tolerance=1e-7).price == close(expected, 1e-7)


def american_put():
    return ql.PlainVanillaPayoff(ql.Option.Put, 105), ql.AmericanExercise(TODAY, date(1))


def by_integral_equation(spot):
    put = {"type": "put", "strike": 105, "maturity": 1}
    return american_by_integral_equation(Problem(MARKET | {"spot": spot}, put))


def test_american_put():
    ours = sf.Option(type="put", strike=105, maturity=1, exercise="american")
    result = sf.price(sf.BlackScholes(**MARKET), ours, tolerance=1e-5)
    assert result.price == close(by_integral_equation(100), 1e-5)


@pytest.mark.parametrize(
    ("spot", "vol", "rate", "dividend_yield"),
    [
        (60.79063247946871, 0.5051263672870763, 0.08454866457620451, 0.04928521147396263),
        (97.88996962498481, 0.3502329274064133, 0.09383433549525323, 0.0471695877894491),
    ],
)
def test_american_puts_whose_coarse_levels_agree_by_chance(spot, vol, rate, dividend_yield):
    keys = {"spot": spot, "vol": vol, "rate": rate, "dividend_yield": dividend_yield}
    put = {"type": "put", "strike": 100, "maturity": 1 / 3}
    ours = sf.price(sf.BlackScholes(**keys), sf.Option(**put, exercise="american"), tolerance=1e-5)
    assert ours.price == close(american_by_integral_equation(Problem(keys, put)), 1e-5)


@pytest.mark.parametrize("beyond", [-0.5, 0.2, 0.5, 1.0])
def test_american_put_beside_its_exercise_boundary(beyond):
    """Coarse levels all exercise there, and so agree with each other."""
    theirs = by_integral_equation
    spot = brentq(lambda s: theirs(s) - (105 - s) - 1e-6, 60, 100, xtol=1e-3) + beyond
    ours = sf.Option(type="put", strike=105, maturity=1, exercise="american")
    model = sf.BlackScholes(**MARKET | {"spot": spot})
    assert sf.price(model, ours).price == close(theirs(spot), 1e-5 * spot)
    gamma = (theirs(spot + 0.1) - 2 * theirs(spot) + theirs(spot - 0.1)) / 0.01
    assert sf.price(model, ours, greeks="gamma").greeks["gamma"] == close(gamma, 2e-4)


@pytest.mark.parametrize(
    ("kind", "terms"),
    [
        (ql.Barrier.UpOut, {"upper_barrier": 115}),
        (ql.Barrier.DownIn, {"lower_barrier": 90, "knock": "in"}),
    ],
)
def test_american_put_with_a_barrier(kind, terms, process):
    theirs = ql.BarrierOption(kind, next(iter(terms.values())), 0, *american_put())
    expected = value(theirs, ql.BinomialCRRBarrierEngine(process, 4000, 8000))
    ours = sf.Option(type="put", strike=105, maturity=1, exercise="american", **terms)
    assert sf.price(sf.BlackScholes(**MARKET), ours, tolerance=1e-4).price == close(expected, 2e-3)


@pytest.mark.parametrize("type", TYPES)
@pytest.mark.parametrize("exercise", ["american", [0.25, 0.5, 0.75, 1]])
def test_early_exercise_with_cash_dividends(type, exercise, process):
    dividends = [(4 / 12, 3.0), (10 / 12, 4.0)]
    schedule = [ql.FixedDividend(amount, date(time)) for time, amount in dividends]
    american = exercise == "american"
    rights = american_put()[1] if american else ql.BermudanExercise([date(t) for t in exercise])
    theirs = ql.VanillaOption(ql.PlainVanillaPayoff(TYPES[type], 100), rights)

    def on_grid(steps):
        return value(theirs, ql.FdBlackScholesVanillaEngine(process, schedule, steps, 1500, 2))

    ours = sf.Option(type=type, strike=100, maturity=1, exercise=exercise)
    result = sf.price(sf.BlackScholes(**MARKET, cash_dividends=dividends), ours, tolerance=1e-4)
    assert result.price == close(extrapolated(on_grid, 1200, 1), 3e-4)
