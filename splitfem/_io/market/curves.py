"""Interest-rate and dividend-yield curves from files, as (time, zero rate) pairs."""

import math
from dataclasses import replace
from datetime import date
from typing import Annotated

from pydantic import Field

from splitfem._core.errors import InputError
from splitfem._finance.conventions.bootstrap import bootstrapped
from splitfem._finance.conventions.names import (
    ACTUAL_360,
    ACTUAL_365,
    ICMA,
    THIRTY_360,
    missing_holidays,
)
from splitfem._finance.conventions.schedules import Leg
from splitfem._finance.spec import NUMERIC, Rate, Spec, Time
from splitfem._io.market import series as tables
from splitfem._io.market import suspicions, wide_curves
from splitfem._io.market.series import TIME_NAMES, Points, Series, find_column
from splitfem._io.market.source import CurveSource
from splitfem._io.tables.cells import Column, read_records
from splitfem._io.tables.names import words
from splitfem._io.tables.reading import Reading
from splitfem._io.tables.sheet import Sheet, TableLayout, read_sheet


class _Node(Spec):
    time: Time
    zero_rate: Rate


class _Factor(Spec):
    time: Time
    discount_factor: Annotated[float, Field(gt=0, le=2), NUMERIC]


class _Par(Spec):
    time: Time
    par_yield: Rate


class _Swap(Spec):
    time: Time
    swap_rate: Rate


_ROWS: dict[str, type[Spec]] = {
    "zero_rate": _Node,
    "discount_factor": _Factor,
    "par_yield": _Par,
    "swap_rate": _Swap,
}
_VAGUE = ("rate", "yield", "rates", "yields", "interest_rate")
_OIS = ("ois_rate", "ois_rates", "ois")
# The kind of quote under each heading. If a file has several, the earliest here is used.
_QUOTES = {
    **dict.fromkeys(("zero_rate", "zero", "zero_rates", "zero_yield"), "zero_rate"),
    **dict.fromkeys(("zero_coupon_rate", "zero_coupon_yield", "dividend_yield"), "zero_rate"),
    **dict.fromkeys(("discount_factor", "discount_factors", "df"), "discount_factor"),
    **dict.fromkeys(("rate", "spot_rate", *_VAGUE), "zero_rate"),
    **dict.fromkeys(("par_yield", "par_yields", "par_rate", "par"), "par_yield"),
    **dict.fromkeys(("swap_rate", "swap_rates", "par_swap_rate", "swap", *_OIS), "swap_rate"),
    "discount": "discount_factor",  # Beside a yield it is more likely a bill's discount rate.
}
_WHAT = "rates (`zero_rate`, `discount_factor`, `par_yield` or `swap_rate`)"
# The payments per year and the day count of US Treasury bonds, and of most swaps' fixed legs.
_CONVENTIONS = {"par_yield": (2, ICMA), "swap_rate": (1, THIRTY_360)}
# Overnight index swaps count actual days, in years of 360 or 365 as their money market does.
_INDICES_360 = {"sofr", "estr", "ester", "eonia", "saron", "effr"}
_INDICES_365 = {"sonia", "tona", "tonar", "corra", "aonia", "sora"}
_COUNTRIES_365 = (
    *("UnitedKingdom", "Japan", "Canada", "Australia", "NewZealand", "Singapore", "HongKong"),
    *("India", "SouthAfrica", "Poland", "Norway"),
)
# Discount factors are often printed with four decimals.
_ROUNDING = 1e-4
# Even in a high inflation, curves have stayed below this.
_ABSURD_RATE = 0.75
# The bound of `Rate`, and 10 bp, which a curve in percent nearly always passes somewhere.
_HIGHEST_RATE, _LOW_CURVE = 2, 1e-3


def read_zero_rates(
    source: CurveSource, key: str, reading: Reading, discounting: Points | None = None
) -> Points | None:
    """The value of the model's `key`, or None after a problem.

    With a `discounting` curve, swap rates give the curve that projects.
    """
    names = [name for name in _QUOTES if name != "dividend_yield" or key == "dividend_curve"]
    long, before = tables.layout(TIME_NAMES, names, _WHAT), len(reading.problems)

    def starts_table(cells: list[str], first: bool) -> bool:
        return long.starts_table(cells, first) or wide_curves.is_wide(cells)

    if (
        sheet := read_sheet(source.file, reading, TableLayout(starts_table, long.lacks, long.keys))
    ) is None:
        return None
    if long.starts_table(sheet.headings, True):
        series, remark = _long(sheet, names, source, reading), ""
    elif found := _wide(sheet, source, reading):
        series, remark = found
    else:
        return None
    _check(series, source, key, reading)
    if len(reading.problems) > before:
        return None
    try:
        points, how = _zero_rates(series, source, reading, discounting)
    except InputError as error:
        reading.refuse(source.file, str(error))
        return None
    quotes = series.value.key
    form = "" if quotes == "discount_factor" else "%"
    told = tables.account(quotes.replace("_", " "), series.values, series.moments, form)
    reading.account(source.file, told + how + remark)
    return points


def _long(sheet: Sheet, names: list[str], source: CurveSource, reading: Reading) -> Series:
    if source.quotes:
        names = sorted(names, key=lambda name: (_QUOTES[name] != source.quotes, name not in _VAGUE))
    time, value = tables.columns_of(sheet, TIME_NAMES, "value", names)
    heading = sheet.headings[value.place : value.place + 1]
    named = next((_QUOTES[name] for name in names if find_column("", [name], heading)), "zero_rate")
    value = replace(value, key=source.quotes or named)
    if source.quotes is None and value.place not in sheet.mapped:
        value = _cross_checked(sheet, time, value, source, reading)
    return tables.read_series(sheet, time, value, reading)


def _cross_checked(
    sheet: Sheet, time: Column, value: Column, source: CurveSource, reading: Reading
) -> Column:
    """Beside discount factors, a mere `rate` counts only if it is the same curve, more exactly."""

    def column(quotes: str) -> Column | None:
        names = [name for name, kind in _QUOTES.items() if kind == quotes and name != "discount"]
        return find_column(quotes, names, sheet.headings)

    rate, factor = column("zero_rate"), column("discount_factor")
    if rate is None or factor is None or source.frequency:
        return value
    trial = replace(reading)  # The columns that are used report their own problems.
    records = read_records(sheet, sheet.body, [time, rate, factor], trial)
    tables.in_years(records, "time", sheet.path, trial)
    rows = [[each.keys.get(c.key, math.nan) for c in (time, rate, factor)] for each in records]
    if not all(math.isfinite(t + f) and 0 < f <= 2 for t, _, f in rows):
        return rate
    if all(abs(r * t + math.log(f)) * f <= _ROUNDING for t, r, f in rows):
        return rate
    used, other = (sheet.headings[c.place] for c in (value, rate if value == factor else factor))
    if value == factor:
        text = f"`{used}` was used, since `{other}` does not hold its continuous zero rates"
        reading.note(sheet.path, text, harmless=True)
    else:
        advice = suspicions.renaming(other, "discount_factor").partition(", or ")[2]
        text = f"`{used}` was read as continuously compounded, but then disagrees with `{other}`"
        reading.note(sheet.path, f"{text}; to use the discount factors, {advice}")
    return value


def _wide(sheet: Sheet, source: CurveSource, reading: Reading) -> tuple[Series, str] | None:
    title = wide_curves.title_words(sheet)
    quotes = source.quotes or ("zero_rate" if title & {"spot", "zero"} else None)
    if quotes is None and "forward" in title:
        reading.refuse(sheet.path, "holds forward rates; use the sheet or the file of spot rates")
        return None
    found = wide_curves.read_day(sheet, quotes or "par_yield", reading)
    if found and quotes is None and not wide_curves.is_the_treasurys(sheet):
        text = "the rates were taken for par yields; `quotes` or --curve-quotes says what they are"
        reading.note(sheet.path, text)
    return found


def _check(series: Series, source: CurveSource, key: str, reading: Reading) -> None:
    """Where one cause would put every row out of range, it is named once."""
    path, quotes, before = source.file, series.value.key, len(reading.problems)
    sound = bool(series.records) and all(
        math.isfinite(record.keys.get(name, math.nan))
        for record in series.records
        for name in ("time", quotes)
    )
    if sound:
        _refuse_by_cause(series, reading)
    if len(reading.problems) == before:
        for record in series.records:
            record.build(_ROWS[quotes], reading, doubting=False)
    if not all(record.valid for record in series.records) or len(reading.problems) > before:
        return
    tables.require_increasing(series, reading)
    if series.records:
        for doubt in filter(None, (suspicions.time_doubt(series), _doubt(series, source, key))):
            reading.note(path, doubt)


def _refuse_by_cause(series: Series, reading: Reading) -> None:
    quotes, today = series.value.key, reading.clock.valuation_date
    for record, moment in zip(series.records, series.moments, strict=True):
        time, value = record.keys["time"], record.keys[quotes]
        if time < 0 and isinstance(moment, date):
            problem = "time", f"{moment} lies before the valuation date {today}"
        elif time > 200 and (unit := suspicions.unit_of_times(series)):
            advice = suspicions.renaming(series.heading(series.time), unit)
            problem = "time", f"{time:g} years is too long; if the times are {unit}, {advice}"
        elif not -1 <= value <= _HIGHEST_RATE and abs(value) <= 200 and not series.has_unit:
            bound = "less than or equal to 2" if value > 0 else "greater than or equal to -1"
            advice = suspicions.renaming(series.heading(series.value), f"{quotes}_pct")
            problem = quotes, f"should be {bound} (got {value:g}); for percentages, {advice}"
        elif time == 0 and quotes == "discount_factor" and abs(value - 1) > _ROUNDING:
            problem = quotes, f"should be 1 today (got {value:g}); is the curve of another day?"
        else:
            continue
        record.refuse([problem], reading)
        return


def _doubt(series: Series, source: CurveSource, key: str) -> str | None:
    quotes, heading = series.value.key, series.heading(series.value)
    if quotes == "discount_factor":
        first = series.moments[0]
        if isinstance(first, date) and series.times[0] > 0 and series.values[0] == 1:
            return f"the discount factor of {first} is 1, so that seems to be the curve's own date"
        pairs = zip(series.times, series.values, strict=True)
        rate = max((-math.log(factor) / time for time, factor in pairs if time), key=abs, default=0)
        if abs(rate) >= _ABSURD_RATE:
            return f"the discount factors imply a rate of {rate:.0%}; are they rates themselves?"
        return None
    stated = source.quotes is not None or series.value.place in series.sheet.mapped
    if not series.has_unit:
        if suspicions.look_like_discount_factors(series.times, series.values):
            advice = suspicions.renaming(heading, "discount_factor")
            read = f"{series.values[0]:g} was read as a rate of {100 * series.values[0]:g}%"
            return f"{read}, but the values look like discount factors; if they are, {advice}"
        if suspicions.look_like_percentages(series.values):
            return suspicions.percent_doubt(series, quotes)
    vague = find_column("", _VAGUE, [heading]) and key != "dividend_curve"
    if vague and not stated and suspicions.may_be_par(series):
        advice = suspicions.renaming(heading, "par_yield")
        text = f"`{heading}` was read as zero rates (`zero_rate`), but may be par yields"
        return f"{text} or swap rates (`swap_rate`); for par yields, {advice}"
    return suspicions.twice_scaled(series, _LOW_CURVE)


def _zero_rates(
    series: Series, source: CurveSource, reading: Reading, discounting: Points | None
) -> tuple[Points, str]:
    """The points, and what the account should say of how they were found."""
    quotes = series.value.key
    allowed = {"zero_rate": {"frequency"}, "discount_factor": set[str]()}.get(quotes)
    for option in ("frequency", "float_frequency", "day_count", "calendar", "settlement_days"):
        if allowed is not None and option not in allowed and getattr(source, option):
            raise InputError(f"holds {quotes.replace('_', ' ')}s, which take no `{option}`")
    points = list(zip(series.times, series.values, strict=True))
    if quotes == "discount_factor":
        return [(time, -math.log(factor) / time) for time, factor in points if time], ""
    if quotes == "zero_rate":
        if (count := source.frequency) is None:
            return points, ""
        if min(series.values) <= -count:
            raise InputError("has a rate that compounds to nothing")
        points = [(time, count * math.log1p(rate / count)) for time, rate in points]
        return points, f", compounded {_times_a_year(count)}"
    return _bootstrapped(series.without(t == 0 for t in series.times), source, reading, discounting)


def _bootstrapped(
    series: Series, source: CurveSource, reading: Reading, discounting: Points | None
) -> tuple[Points, str]:
    frequency, day_count = _CONVENTIONS[series.value.key]
    swaps, clock = series.value.key == "swap_rate", reading.clock
    day_count = source.day_count or (swaps and _overnight_day_count(series, source)) or day_count
    leg = Leg(source.frequency or frequency, day_count, source.calendar, "modified_following")
    if clock.valuation_date is None and (source.day_count or source.calendar):
        raise InputError("a day count or a calendar needs the model's valuation_date")
    if clock.valuation_date is None and source.settlement_days:
        raise InputError("a settlement lag needs the model's valuation_date")
    how = f", paid {_times_a_year(int(leg.frequency))}"
    if clock.valuation_date is not None or day_count == ACTUAL_360:
        how += f" by {day_count}"
    if source.frequency is None and swaps:  # Markets differ in this.
        how += " (`frequency` or --curve-frequency changes that)"
    if source.settlement_days:
        how += f", starting after {source.settlement_days} business day(s)"
    if swaps and discounting is not None:
        how += ", discounted by the model's curve"
    last = series.moments[-1]
    if source.calendar and (text := missing_holidays(source.calendar, clock.day(last).year)):
        reading.note(source.file, text, harmless=True)
    rates = list(zip(series.moments, series.values, strict=True))
    terms = discounting if swaps else None, source.float_frequency, source.settlement_days
    points = bootstrapped(rates, leg, clock, *terms)
    return points, how + tables.left_out({"ending on another's day": len(rates) - len(points)})


def _overnight_day_count(series: Series, source: CurveSource) -> str | None:
    """That of overnight index swaps, if the heading, a title or every row says that they are."""
    sheet, place = series.sheet, series.value.place
    titles = [cell for cells in sheet.above.values() for cell in cells]
    named = set(
        words(" ".join([*sheet.headings[place:][:1], series.heading(series.value), *titles]))
    )
    named |= set.intersection(*(set(words(" ".join(row))) for row in sheet.body.values() or [[]]))
    if named & _INDICES_365:
        return ACTUAL_365
    if named & _INDICES_360:
        return ACTUAL_360
    if "ois" in named or find_column("", _OIS, sheet.headings[place:][:1]):
        return ACTUAL_365 if (source.calendar or "").startswith(_COUNTRIES_365) else ACTUAL_360
    return None


def _times_a_year(count: int) -> str:
    return f"{({1: 'once', 2: 'twice'}).get(count, f'{count} times')} a year"
