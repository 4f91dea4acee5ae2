"""Results as a table for people, showing only digits that the error estimates support."""

import math
import unicodedata
from collections.abc import Sequence

from splitfem._io.tables.reading import printable
from splitfem._pricing.results import Result, flat_greeks

_MOST_DIGITS = 12
_PARTS = {"clean_price": "clean", "accrued_interest": "accrued"}
_ENDS = "end_probability"


def table(results: Sequence[Result]) -> str:
    greeks = [(flat_greeks(each.greeks), flat_greeks(each.greek_errors)) for each in results]
    columns = [
        padded(["id", *(printable(each.id or "") for each in results)]),
        aligned("price", [rounded(each.price, each.error_estimate) for each in results]),
        aligned("error", [as_estimate(each.error_estimate) for each in results]),
    ]
    details = [
        flat_greeks({key: each for key, each in result.details.items() if _ENDS not in key})
        for result in results
    ]
    # Without accrued interest the price is the clean one.
    if not any(each.get("accrued_interest") for each in details):
        details = [{key: each[key] for key in each if key not in _PARTS} for each in details]
    for name in dict.fromkeys(name for each in details for name in each):
        pairs = zip(details, results, strict=True)
        cells = [rounded(each.get(name), result.error_estimate) for each, result in pairs]
        columns.append(aligned(_PARTS.get(name, name), cells))
    for name in dict.fromkeys(name for values, _ in greeks for name in values):
        cells = [rounded(values.get(name), errors.get(name)) for values, errors in greeks]
        columns.append(aligned(name, cells))
    if any(_ENDS in each.details for each in results):
        columns.append(padded(["% ending at each observation", *map(_endings, results)]))
    columns.append(["", *map(_status, results)])
    return joined(*columns)


def joined(*columns: Sequence[str]) -> str:
    return "\n".join("  ".join(row).rstrip() for row in zip(*columns, strict=True))


def rounded(value: float | None, error: float | None) -> str:
    """The last digit shown is the one at which the error begins."""
    if value is None or not math.isfinite(value):
        return "-"
    if not error:
        return f"{value:z.{_MOST_DIGITS}g}"
    if not math.isfinite(error):
        return f"{value:z.3g}"
    finest = max(error, abs(value) * 10.0 ** (1 - _MOST_DIGITS), 1e-15)
    return f"{value:z.{max(0, -math.floor(math.log10(finest)))}f}"


def as_estimate(error: float | None) -> str:
    return "-" if error is None else f"{error:.1e}" if error else "0"


def _endings(result: Result) -> str:
    if not isinstance(chances := result.details.get(_ENDS), tuple):
        return "-"
    error = result.details[f"{_ENDS}_error"]
    assert isinstance(error, float)
    return " ".join(rounded(100 * each, max(100 * error, 0.1)) for each in chances)


def _status(result: Result) -> str:
    return "" if result.converged else "FAILED" if result.price is None else "NOT CONVERGED"


def aligned(heading: str, cells: list[str]) -> list[str]:
    """Lined up at the decimal point."""
    wholes = [len(cell.partition(".")[0]) for cell in cells]
    widest = max(wholes, default=0)
    lined = [" " * (widest - whole) + cell for whole, cell in zip(wholes, cells, strict=True)]
    return padded([heading, *lined])


def padded(cells: list[str]) -> list[str]:
    # Chinese, Japanese and Korean letters take two places on a terminal.
    widths = [
        len(cell)
        if cell.isascii()
        else sum(1 + (unicodedata.east_asian_width(c) in "WF") for c in cell)
        for cell in cells
    ]
    widest = max(widths)
    return [cell + " " * (widest - width) for cell, width in zip(cells, widths, strict=True)]
