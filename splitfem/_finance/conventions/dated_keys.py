"""Where dates become years: while the keys of a model or a contract are checked."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from datetime import date
from typing import Any

from splitfem._core.errors import InputError
from splitfem._finance.conventions.dates import NEEDS_VALUATION_DATE, Clock, Dated, as_date
from splitfem._finance.conventions.names import ACTUAL_365, day_count_name


@dataclass
class Edge:
    """`saw_years` says whether a time after today was given as a plain number."""

    clock: Clock
    saw_years: bool = False


_UNDATED = Clock()
EDGE: ContextVar[Edge | None] = ContextVar("edge", default=None)


@contextmanager
def counting_by(clock: Clock) -> Iterator[Edge]:
    token = EDGE.set(edge := Edge(clock))
    try:
        yield edge
    finally:
        EDGE.reset(token)


def clock_of(model: object) -> Clock:
    """A user's own model may have a `valuation_date` and a `day_count` too."""
    if (today := getattr(model, "valuation_date", None)) is None:
        return _UNDATED
    return Clock(
        checked_date(today), day_count_name(getattr(model, "day_count", None) or ACTUAL_365)
    )


def checked_time(value: Any, as_years: Callable[[Any], float]) -> float:
    """`as_years` checks a number. Years that came from a date are counted again by a new clock."""
    edge = EDGE.get()
    today = edge.clock.valuation_date if edge else None
    if isinstance(value, Dated) and not today:
        as_years(value)
        return value
    if (day := _day(value)) is None:
        years = as_years(value)
        if edge and years:
            edge.saw_years = True
        return years
    if edge is None or today is None:
        raise InputError(NEEDS_VALUATION_DATE)
    if day < today:
        raise InputError(f"lies before the valuation date {today}")
    try:
        as_years(dated := edge.clock.dated(day))
    except ValueError:
        far = edge.clock.years(day) > 0
        raise InputError("lies too far ahead" if far else "is the valuation date") from None
    return dated


def checked_time_or_past(value: Any, as_years: Callable[[Any], float]) -> float:
    """The same for the term sheet of a live trade, whose first dates may have passed."""
    edge, day = EDGE.get(), _day(value)
    if edge and day and day < (edge.clock.valuation_date or day):
        return edge.clock.dated(day)
    return checked_time(value, as_years)


def checked_date(value: Any) -> date:
    if (day := _day(value)) is None:
        raise InputError("should be a date such as 2030-06-15")
    return day


def dates_in(values: Iterable[Any]) -> list[date | Dated]:
    """Those among the values, and in lists of them."""
    found: list[date | Dated] = []
    for value in values:
        if value is None or type(value) in (float, int, bool):
            continue
        if type(value) is str and value.isalpha():  # Most text is a word such as `put`.
            continue
        if isinstance(value, Dated):
            found.append(value)
        elif (day := as_date(value)) is not None:
            found.append(day)
        elif _is_list(value):
            found += dates_in(value)
    return found


def as_stated(value: Any) -> Any:
    """With dates in place of the years that came from them."""
    if isinstance(value, tuple):
        return tuple(map(as_stated, value))
    return value.day if isinstance(value, Dated) else value


def without_past(keys: Mapping[str, Any], lapsing: Iterable[str], today: date) -> dict[str, Any]:
    """Drop the entries of the `lapsing` keys whose dates have passed.

    An entry is a time, or a row of times and then a value. A period that has begun starts today.
    """

    def has_passed(time: Any) -> bool:
        return (_day(time) or today) < today

    keys = dict(keys)
    for key in lapsing:
        given = keys.get(key, ())
        if not _is_list(given) or not any(map(has_passed, dates_in(given))):
            continue
        keys[key] = []
        for entry in given:
            *times, value = entry if _is_list(entry) and len(entry) > 1 else (entry, None)
            if not has_passed(times[-1]):
                begun = [today if has_passed(time) else time for time in times]
                keys[key].append(entry if value is None else (*begun, value))
        if not keys[key]:
            del keys[key]
    return keys


def _day(value: Any) -> date | None:
    if type(value) in (float, int):
        return None
    return value.day if isinstance(value, Dated) else as_date(value)


def _is_list(value: Any) -> bool:
    """Also an array or a pandas series, unless it holds numbers."""
    if isinstance(value, (list, tuple)):
        return True
    return (
        getattr(value, "ndim", 0) > 0 and getattr(getattr(value, "dtype", 0), "kind", "f") in "MOU"
    )
