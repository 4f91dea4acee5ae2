"""Curves and dividend schedules from CSV: a time and one value in each row."""

import os
from itertools import pairwise
from pathlib import Path

from splitfem._files import numerals
from splitfem._files.cells import Column, note_ignored, read_records, without_unit
from splitfem._files.names import spelt
from splitfem._files.reading import MAX_FILE_SIZE, Reading
from splitfem._files.sheet import read_sheet
from splitfem._spec import Amount, Rate, Spec, Time

type Points = list[tuple[float, float]]


class _Node(Spec):
    time: Time
    zero_rate: Rate


class _Dividend(Spec):
    time: Time
    amount: Amount


# The keys of a model that may name a file.
POINTS: dict[str, type[Spec]] = {"curve": _Node, "cash_dividends": _Dividend}

# The headings of each column. If a file has several, the earliest here is used.
_HEADINGS = {
    "time": ("time", "t", "years", "maturity", "tenor", "term"),
    "zero_rate": ("zero_rate", "zero", "rate", "yield"),
    "amount": ("amount", "dividend", "cash_dividend"),
}


def read_curve(
    path: str | os.PathLike[str],
    *,
    decimal: str | None = None,
    encoding: str | None = None,
    max_file_size: float = MAX_FILE_SIZE,
) -> Points:
    """The (time, zero rate) pairs of a CSV file, for a model's `curve`. See `read_job`."""
    reading = Reading(decimal, encoding, max_file_size)
    return reading.result(read_points(Path(path), "curve", reading))


def read_points(path: Path, key: str, reading: Reading) -> Points | None:
    """The value of the model's `key`, or None after a problem."""
    kind, before = POINTS[key], len(reading.problems)
    names = list(kind.model_fields)

    def starts_table(cells: list[str], first: bool) -> bool:
        # Numbers under other headings could be anything, such as discount factors.
        return all(_column(name, cells) for name in names) or (first and _is_point(cells))

    wanted = f"the columns {' and '.join(names)}"
    if (sheet := read_sheet(path, reading, starts_table, wanted)) is None:
        return None
    (top, headings), *body = sheet.rows.items()
    if _is_point(headings):
        rows, columns = sheet.rows, [Column(name, place) for place, name in enumerate(names)]
    else:
        rows = {line: cells for line, cells in body if cells != headings}
        columns = [column for name in names if (column := _column(name, headings))]
        bare, used = [without_unit(heading)[0].strip() for heading in headings], []
        for name in (bare[column.place] for column in columns):
            alike = [place for place, other in enumerate(bare) if spelt(other, [name])]
            if len(alike) > 1:
                reading.refuse(f"{path}: row {top}", f"several columns are called `{name}`")
            used += alike
        note_ignored(sheet, headings, used, reading)
    for line, cells in sheet.above.items():
        if _is_point(cells):
            reading.refuse(f"{path}: row {line}", f"a point stands above the header, row {top}")

    records = read_records(sheet, rows, columns, reading)
    specs = [record.build(kind, reading) for record in records]
    points = [(getattr(spec, names[0]), getattr(spec, names[1])) for spec in specs]
    if kind is _Node:
        for record, ((earlier, _), (later, _)) in zip(records[1:], pairwise(points), strict=True):
            if later <= earlier:
                text = f"times must increase, but {later:g} follows {earlier:g}"
                record.refuse([("time", text)], reading)
        if all(time == 0 for time, _ in points):
            reading.refuse(path, "a curve needs a point after the time 0")
    return points if len(reading.problems) == before else None


def _column(key: str, headings: list[str]) -> Column | None:
    for name in _HEADINGS[key]:
        for place, heading in enumerate(headings):
            bare, percent = without_unit(heading)
            if spelt(bare, [name]):
                return Column(key, place, percent=percent)
    return None


def _is_point(cells: list[str]) -> bool:
    if len(cells) < 2 or any(cells[2:]):
        return False
    return (_is_number(cells[0]) or numerals.tenor(cells[0]) is not None) and _is_number(cells[1])


def _is_number(cell: str) -> bool:
    return any(numerals.number(cell, mark) is not None for mark in numerals.MARKS)
