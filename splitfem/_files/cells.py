"""Turn the cells of a sheet into values, settling the decimal mark from the whole file."""

import re
import reprlib
import unicodedata
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

from splitfem._files import numerals
from splitfem._files.reading import Reading
from splitfem._files.records import Record
from splitfem._files.sheet import Sheet
from splitfem._files.units import TIMES

_UNIT = re.compile(r"[(\[](?:in )?(%|y|yrs?|years?)[)\]]$|(%)$", re.IGNORECASE)
_EXPECTED: dict[numerals.Parser, str] = {
    numerals.number: "a number",
    numerals.numbers: "a list of numbers such as `0.5 1 1.5`",
    numerals.pairs: "a list of pairs such as `2:101 3:100.5`",
}


@dataclass(frozen=True)
class Column:
    """Without a `parser` it holds text. With `keywords`, words are let through beside numbers."""

    key: str
    place: int
    parser: numerals.Parser | None = numerals.number
    percent: bool = False
    keywords: bool = False


def without_unit(heading: str) -> tuple[str, bool]:
    """The name in a heading such as `Rate (%)` or `Time [years]`, and whether it is in percent."""
    unit = _UNIT.search(heading)
    return (heading[: unit.start()], "%" in unit[0]) if unit else (heading, False)


def note_ignored(
    sheet: Sheet, headings: Sequence[str], used: Sequence[int], reading: Reading
) -> None:
    ignored = [
        f"`{heading}`" if heading else f"number {place + 1}"
        for place, heading in enumerate(headings)
        if place not in used
        and (heading or any(any(cells[place : place + 1]) for cells in sheet.rows.values()))
    ]
    if ignored:
        reading.note(sheet.path, f"ignored the column(s) {', '.join(ignored)}")


def read_records(
    sheet: Sheet, rows: Mapping[int, list[str]], columns: Sequence[Column], reading: Reading
) -> list[Record]:
    """A record for each row. Blank cells are left out of it."""
    readings = lru_cache(maxsize=None)(_readings)  # Books repeat their values.
    marks = reading.decimal or numerals.MARKS
    records, doubtful, shown = [], [], set()
    for line, cells in rows.items():
        record = Record(f"{sheet.path}: row {line}", {}, label="column ")
        records.append(record)
        for column, text in _filled(cells, columns):
            if column.parser is None or (column.keywords and text[0].isalpha()):
                record.keys[column.key] = text
                continue
            if column.key in TIMES and (years := numerals.tenor(text)) is not None:
                record.keys[column.key] = years
                continue
            if column.percent or "%" in text:
                record.percentages.add(column.key)
            options = readings(text, column.parser, column.percent, marks)
            if len(options) == 1:
                [(mark, record.keys[column.key])] = options.items()
                # The commas of the list 1,2,3 say nothing about the file's decimal mark.
                if mark and (mark in text or column.parser is numerals.number):
                    shown.add(mark)
            elif options:
                doubtful.append((record, column, text, options))
            else:
                record.spoil(
                    column.key, _complaint(text, column.key, column.parser, reading.decimal)
                )

    assumed = None
    for record, column, text, options in doubtful:
        if settled := _settled(shown, sheet.delimiter, text, column):
            record.keys[column.key] = options[settled]
            if settled == "," and not shown:
                assumed = assumed or (f"{record.where}: column {column.key}", text)
        else:
            record.spoil(
                column.key,
                f"{reprlib.repr(text)} is ambiguous: {reprlib.repr(options['.'])} with a decimal "
                f"point, {reprlib.repr(options[','])} with a decimal comma; "
                "say which with --decimal point or --decimal comma",
            )
    if assumed:
        where, text = assumed
        advice = "as is usual between semicolons; --decimal point makes it a thousands separator"
        reading.note(where, f"the comma in {text!r} was read as a decimal mark, {advice}")
    return records


def _filled(cells: list[str], columns: Sequence[Column]) -> Iterator[tuple[Column, str]]:
    for column in columns:
        if column.place < len(cells) and (text := cells[column.place]):
            yield column, text if text.isascii() or column.key == "id" else _plain(text)


def _plain(text: str) -> str:
    """Full-width letters, no-break spaces and minus signs as ASCII. 10² must not become 102."""
    return "".join(
        unicodedata.normalize("NFKC", letter)
        if letter.isspace() or "！" <= letter <= "～"
        else letter
        for letter in text
    ).replace("−", "-")


def _readings(text: str, parser: numerals.Parser, percent: bool, marks: str) -> dict[str, Any]:
    """The value under each decimal mark that fits, or under "" if the mark makes no difference."""
    if percent and not text.endswith("%"):
        text += "%"
    options = {mark: value for mark in marks if (value := parser(text, mark)) is not None}
    return {"": options["."]} if len(options) == 2 and options["."] == options[","] else options


def _settled(shown: set[str], delimiter: str, text: str, column: Column) -> str | None:
    """The mark that the file's other numbers show, or else the one that goes with its delimiter."""
    if shown:
        return next(iter(shown)) if len(shown) == 1 else None
    if delimiter == "," and "," not in text:
        return "."
    if delimiter == ";" and "." not in text and column.parser is numerals.number:
        return ","
    return None


def _complaint(text: str, key: str, parser: numerals.Parser, decimal: str | None) -> str:
    expected = _EXPECTED[parser]
    if re.fullmatch(r"[+-]?(nan|inf|infinity|∞)", text, re.IGNORECASE):
        expected = "a finite number"
    elif key in TIMES:
        expected += " of years from today, or a tenor such as 18M or 2Y"
    if decimal:
        expected += f" with the decimal mark {decimal!r}"
    return f"should be {expected} (got {reprlib.repr(text)})"
