"""What keys measure, and the values that are valid but probably in another unit than meant."""

import re
import unicodedata
from collections.abc import Collection, Iterator, Sequence
from functools import lru_cache
from typing import Any

from splitfem._core.functions.pieces import values_of
from splitfem._finance.contracts.contract import doubts_of
from splitfem._finance.contracts.rates.legs import ATM
from splitfem._finance.spec import Spec

# These take dates, and tenors such as 18M. So do the rows of a table, but for their last entry.
TIMES = {"time", "start", "maturity", "bond_maturity", "swap_maturity", "issue_date"}
TIMES |= {
    "first_coupon_date",
    "exercise",
    "fixings",
    "monitoring",
    "observations",
    "times",
    "window_start",
    "window_end",
}

SCALES, LENGTHS = ("%", "bp"), ("years", "months", "weeks", "days")
_UNITS = {
    "%": r"%|pct|perc|per ?cent|percentage",
    "bp": r"bps?|basis[ _]points?",
    "years": r"y|yrs?|years?",
    "months": r"mos?|mths?|months?",
    "weeks": r"wks?|weeks?",
    "days": r"d|days?",
    "": r"decimal|dec",
}
_LONGEST_HEADING = 80  # The search below takes quadratic time.
_ANY_UNIT = "|".join(f"({pattern})" for pattern in _UNITS.values())
_UNIT = re.compile(
    r"(?:(?<=.)[ _,/-]*[(\[] ?|(?<=[^\W_])[ _,/-]+|(?<=.)(?=%)|(?-i:(?<=[a-z])(?=[A-Z]..)))"
    rf"(?:in[ _])?(?:{_ANY_UNIT})(?: p\.? ?a\.?)? ?[)\]]?$",
    re.IGNORECASE,
)

_RATES = {
    "rate",
    "r0",
    "rate_theta",
    "dividend_yield",
    "coupon",
    "float_spread",
    "spread",
    "strike_offset",
    "hazard_rate",
}
_SCHEDULES = ("call_schedule", "put_schedule", "call_periods")
_PRICES = {"lower_barrier", "upper_barrier", "rebate", "call_trigger", "initial", *_SCHEDULES}
_STRUCK_AT_A_RATE = ("cap", "floor", "swaption")

# A rate of 1.5 is within the bounds, but it is nearly always meant as 1.5%.
_HIGH_RATE = 0.5


@lru_cache(maxsize=1024)
def without_unit(heading: str) -> tuple[str, str]:
    """The name and the unit, if any, of a heading such as `Rate (%)` or `tenor_days`."""
    text = unicodedata.normalize("NFKC", heading)
    if len(text) > _LONGEST_HEADING or (match := _UNIT.search(text)) is None:
        return heading, ""
    if re.search("(year|month|week|day)$", text, re.IGNORECASE):  # `Maturity Year` is no length.
        return heading, ""
    return text[: match.start()], list(_UNITS)[(match.lastindex or 0) - 1]


def doubts(spec: Spec, percentages: Collection[str]) -> Iterator[tuple[str, str]]:
    """Keys with what to say of them. `percentages` are the keys that were written with a %."""
    rate_strike = getattr(spec, "kind", "") in _STRUCK_AT_A_RATE
    yield from doubts_of(spec)
    for key, value in vars(spec).items():
        if value is None:
            continue
        if key in percentages:
            if key in _PRICES or (key == "strike" and not rate_strike):
                yield key, "is an amount of money: 100% was read as 1, not as the spot or the face"
        elif key in _SCHEDULES:
            yield from ((key, text) for text in _per_hundred(value, getattr(spec, "face", 1.0)))
        elif key in _RATES or (key == "strike" and rate_strike and value != ATM):
            listed = value if isinstance(value, tuple) else [value or 0.0]
            entries = [entry for each in listed for entry in values_of(each)]
            if abs(rate := max(entries, key=abs)) >= _HIGH_RATE:
                yield key, f'{rate:g} was read as {100 * rate:g}%; for {rate:g}%, write "{rate:g}%"'


def _per_hundred(schedule: Sequence[Sequence[Any]], face: float) -> Iterator[str]:
    """Bonds are redeemed near their face, and quoted per 100 of it."""
    prices = [row[-1] for row in schedule]
    if prices and all(50 <= price <= 200 and not 0.5 <= price / face <= 2 for price in prices):
        price = prices[0]
        yield (
            f"{price:g} was read as an amount of money, but looks quoted per 100 of the face "
            f"{face:,.10g}; if it is, write {price * face / 100:.10g}"
        )
