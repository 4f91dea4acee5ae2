"""QuantLib's engines for an Asian option and a convertible, in the manner of `engines.py`."""

import QuantLib as ql

from validation.quantlib import engines
from validation.quantlib.problems import Problem


def _date(years: float) -> ql.Date:
    """Under 30/360 from the 15th, for times that avoid the end of February."""
    months, days = divmod(round(360 * years) + 14, 30)
    return ql.Date(days + 1, months % 12 + 1, engines.TODAY.year() + months // 12)


def asian(problem: Problem, grid: engines.Grid, scheme: engines.Scheme) -> float:
    """On a (time, spot, average) grid."""
    model, terms = problem
    option = ql.DiscreteAveragingAsianOption(
        ql.Average.Arithmetic,
        0.0,
        0,
        [_date(each) for each in terms["fixings"]],
        ql.PlainVanillaPayoff(ql.Option.Call, terms["strike"]),
        ql.EuropeanExercise(_date(terms["maturity"])),
    )
    return engines.value(
        option, ql.FdBlackScholesAsianEngine(engines.lognormal_process(model), *grid)
    )


def convertible(problem: Problem, grid: engines.Grid, scheme: engines.Scheme) -> float:
    """On a binomial tree of the kind that the scheme names, without default."""
    model, terms = problem
    ql.Settings.instance().evaluationDate = engines.TODAY
    process, today, end = engines.lognormal_process(model), engines.TODAY, _date(terms["maturity"])
    rights = ql.CallabilitySchedule()
    for key, kind in (("call_schedule", ql.Callability.Call), ("put_schedule", ql.Callability.Put)):
        for years, price in terms[key]:
            cost = ql.BondPrice(price, ql.BondPrice.Clean)
            rights.append(ql.Callability(cost, kind, _date(years)))
    bond = ql.ConvertibleFixedCouponBond(
        *(ql.AmericanExercise(today, end), terms["conversion_ratio"], rights, today, 0),
        *([terms["coupon"]], engines.DAY_COUNT, ql.MakeSchedule(today, end, ql.Period("1Y"))),
    )
    engine = getattr(ql, f"Binomial{scheme.name}ConvertibleEngine")
    return engines.value(bond, engine(process, grid[0], ql.QuoteHandle(ql.SimpleQuote(0.0))))
