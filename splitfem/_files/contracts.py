"""Books of contracts: read them from CSV, and give each contract its own id."""

import difflib
import os
import unicodedata
from collections.abc import Iterator, Sequence
from pathlib import Path

from splitfem._contracts.contract import Contract
from splitfem._files import numerals
from splitfem._files.cells import Column, note_ignored, read_records, without_unit
from splitfem._files.kinds import CONTRACTS
from splitfem._files.names import folded, spelt, words
from splitfem._files.reading import MAX_FILE_SIZE, Reading
from splitfem._files.records import Record
from splitfem._files.sheet import read_sheet

_KEYS = ["kind", *dict.fromkeys(key for kind in CONTRACTS.values() for key in kind.model_fields)]
_REQUIRED = ("kind", "maturity")

# To ignore one of these would silently price another contract.
_SHORT_FOR = {
    "barrier": "lower_barrier",
    "lower": "lower_barrier",
    "upper": "upper_barrier",
    "freq": "frequency",
    "schedule": "call_schedule",
    "style": "exercise",
}

# Every other column holds one number.
_PARSERS: dict[str, numerals.Parser | None] = {
    **dict.fromkeys(["id", "kind", "type", "knock", "underlying"]),
    "exercise": numerals.numbers,
    "weights": numerals.numbers,
    "call_schedule": numerals.pairs,
}


def read_contracts(
    path: str | os.PathLike[str],
    *,
    decimal: str | None = None,
    encoding: str | None = None,
    max_file_size: float = MAX_FILE_SIZE,
) -> list[Contract]:
    """The contracts of a CSV file whose columns are their keys. Options are as in `read_job`."""
    reading = Reading(decimal, encoding, max_file_size)
    records = contract_records(Path(path), reading)
    return reading.result([contract for _, contract in built_contracts(records, reading)])


def contract_records(path: Path, reading: Reading) -> list[Record]:
    wanted = "a row of column names such as id, kind, type, strike, maturity"
    if (sheet := read_sheet(path, reading, _is_header, wanted)) is None:
        return []
    (top, headings), *body = sheet.rows.items()
    columns, misses = _columns(headings, f"{path}: row {top}", reading)
    note_ignored(sheet, headings, [column.place for column in columns] + [*misses], reading)

    places = {column.key: column.place for column in columns}
    absent = [key for key in _REQUIRED if key not in places]
    for key in absent:
        if key not in misses.values():
            reading.refuse(f"{path}: row {top}", f"the column `{key}` is missing")
    if "kind" in absent:
        return []
    for line, cells in sheet.above.items():
        in_kind_column = "".join(cells[places["kind"] :][:1])
        if spelt(in_kind_column, CONTRACTS) and sum(map(bool, cells)) > 1:
            reading.refuse(f"{path}: row {line}", f"a contract stands above the header, row {top}")

    rows = {line: cells for line, cells in body if cells != headings}  # Joined files repeat it.
    records = read_records(sheet, rows, columns, reading)
    for record, cells in zip(records, rows.values(), strict=True):
        # The header's problems are not repeated for every row.
        for key in absent + [key for at, key in misses.items() if any(cells[at : at + 1])]:
            if key not in record.keys and key != "id":
                record.spoil(key)
    return records


def built_contracts(
    records: Sequence[Record], reading: Reading
) -> Iterator[tuple[Record, Contract]]:
    """Records of a known kind with their contracts. A missing id becomes `contract-<place>`."""
    names = [_given_id(record) for record in records]
    taken, first = set(names), dict[str, str]()
    for place, (record, name) in enumerate(zip(records, names, strict=True), start=1):
        if name in first:
            record.refuse([("id", f"{name!r} is already the id of {first[name]}")], reading)
        elif name:
            first[name] = record.where
        if name:
            record.where += f" ({name:.60})"
        elif name is not None:
            name = f"contract-{place}"
            while name in taken:
                name += "_"
        if name is not None:
            record.keys[_id_key(record)] = name
        if kind := record.take_kind(CONTRACTS, reading):
            yield record, record.build(kind, reading)


def _id_key(record: Record) -> str:
    return next((key for key in record.keys if folded(key) == "id"), "id")


def _given_id(record: Record) -> str | None:
    """Empty if there is none, and None if it is no text, which validation will report."""
    name = record.keys.get(_id_key(record), "")
    return unicodedata.normalize("NFC", str(name)).strip() if type(name) in (str, int) else None


def _is_header(cells: list[str], _: bool) -> bool:
    keys = {spelt(without_unit(cell)[0], _KEYS) for cell in cells} - {None}
    return len(keys) >= 3 or (len(keys) == 2 and not keys.isdisjoint(_REQUIRED))


def _columns(
    headings: list[str], where: str, reading: Reading
) -> tuple[list[Column], dict[int, str]]:
    """The known columns, and by their places the keys that others nearly spell."""
    columns: dict[str, Column] = {}
    misses, others = {}, []
    for place, heading in enumerate(headings):
        name, percent = without_unit(heading)
        key = spelt(name, _KEYS)
        if key is None or (percent and key in _PARSERS):
            others.append(place)
        elif key in columns:
            reading.refuse(
                where, f"columns {columns[key].place + 1} and {place + 1} are both `{key}`"
            )
            misses[place] = key
        else:
            parser = _PARSERS.get(key, numerals.number)
            columns[key] = Column(key, place, parser, percent, keywords=key == "exercise")
    for place in others:
        if key := _nearly(headings[place], [key for key in _KEYS if key not in columns]):
            advice = f"did you mean `{key}`? To have it ignored, give it a different name"
            reading.refuse(f"{where}: column {headings[place]}", f"unknown column; {advice}")
            misses[place] = key
    return list(columns.values()), misses


def _nearly(heading: str, absent: list[str]) -> str | None:
    """The key of which a heading is a typo, or an absent key to which it adds words."""
    name, parts = folded(heading), set(words(heading))
    if len(name) == 3 and name.startswith("id") and "id" in absent:
        return "id"
    # `bid` and `trade_type` are ordinary extra columns.
    keys = {folded(key): key for key in _KEYS if key != "id"}
    if close := difflib.get_close_matches(name, keys, n=1, cutoff=0.75):
        return keys[close[0]]
    for key in absent:
        if key not in ("id", "kind", "type") and parts >= set(words(key)):
            return key
    return _SHORT_FOR.get(name)
