"""Find the table in a CSV file: its delimiter, its header and its rows."""

import csv
import io
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

from splitfem._files.reading import Reading
from splitfem._files.text import read_text

# The comma is last because it is also a decimal mark.
_DELIMITERS = "\t;|,"
_DECLARATION = re.compile(r'"?sep=([^\w"\n])"?[,;\t ]*$', re.IGNORECASE)
_SPLIT_NUMBER = re.compile(r"(?<![^,])-?(\d+,\d+%?|\d{1,3},\d{3}\.\d+)(?![^,])")
_MOST_TITLE_LINES = 200
_LONGEST_CELL = 2**31 - 1


@dataclass(frozen=True)
class Sheet:
    """`rows` are those that are not blank, by their line, from the one that starts the table.

    `above` holds the lines before it.
    """

    path: Path
    delimiter: str
    above: dict[int, list[str]]
    rows: dict[int, list[str]]


def read_sheet(
    path: Path, reading: Reading, starts_table: Callable[[list[str], bool], bool], wanted: str
) -> Sheet | None:
    """`starts_table` gets a line's cells, and whether it is the first line to have any."""
    if (text := read_text(path, reading)) is None:
        return None
    lines = text.split("\n", _MOST_TITLE_LINES)
    delimiters = _DELIMITERS
    if declared := _DECLARATION.match(lines[0]):
        delimiters, lines[0] = declared[1], ""

    limit = csv.field_size_limit(_LONGEST_CELL)  # A long schedule passes the default.
    try:
        first = True
        for start, line in enumerate(lines[:_MOST_TITLE_LINES]):
            for delimiter in delimiters:
                if starts_table(_cells(line, delimiter), first):
                    above = {i + 1: _cells(lines[i], delimiter) for i in range(start)}
                    rows = dict(_rows("\n".join(lines[start:]), delimiter, start))
                    return _checked(Sheet(path, delimiter, above, rows), reading)
            first = first and not line.strip(_DELIMITERS + ' "')
        reading.refuse(path, f"{'is empty' if first else 'has no header'}; it needs {wanted}")
    except csv.Error as error:
        reading.refuse(path, str(error))
    finally:
        csv.field_size_limit(limit)
    return None


def _cells(line: str, delimiter: str) -> list[str]:
    # Titles are read line by line, so that a stray quote in one cannot swallow the header.
    cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=delimiter != " "))
    return [cell.strip() for cell in cells]


def _rows(text: str, delimiter: str, skipped: int) -> Iterator[tuple[int, list[str]]]:
    padded = delimiter != " "
    if padded:
        text = re.sub(rf'" +(?={re.escape(delimiter)}|\n|$)', '"', text)
    # Without `strict`, a quote left open would silently take in all later rows.
    reader = csv.reader(
        io.StringIO(text), delimiter=delimiter, skipinitialspace=padded, strict=True
    )
    line = skipped + 1
    try:
        for row in reader:
            if any(cells := [cell.strip() for cell in row]):
                yield line, cells
            line = skipped + reader.line_num + 1
    except csv.Error as error:
        raise csv.Error(f"row {line}: a quotation mark is unmatched ({error})") from None


def _checked(sheet: Sheet, reading: Reading) -> Sheet:
    """Drop and report the rows that are too long, as `1,5` without quotes makes them."""
    (_, top), *rest = sheet.rows.items()
    width = max(place for place, cell in enumerate(top, start=1) if cell)
    # Some programs end every row but the header with a separator. Yet if every row also has
    # cells that join into one number, its comma may be what makes them all too long.
    all_end_alike = len({len(cells) for _, cells in rest}) == 1 and not all(
        _SPLIT_NUMBER.search(",".join(cells)) for _, cells in rest
    )
    for line, cells in rest:
        shifted = sheet.delimiter == "," and len(cells) > len(top) and not all_end_alike
        if shifted or any(cells[width:]):
            reading.refuse(
                f"{sheet.path}: row {line}",
                f"has {len(cells)} cells for {width} columns; "
                f"put quotes around a value that contains {sheet.delimiter!r}",
            )
            del sheet.rows[line]
    return sheet
