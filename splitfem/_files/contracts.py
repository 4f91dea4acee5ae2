"""Books of contracts: read them from CSV, and give each contract its own id."""

import os
import unicodedata
from collections.abc import Iterator, Sequence
from pathlib import Path

from splitfem._contracts.contract import Contract
from splitfem._files.cells import note_ignored, read_records
from splitfem._files.headings import REQUIRED, book_columns, is_header
from splitfem._files.kinds import CONTRACTS
from splitfem._files.names import folded, spelt, words
from splitfem._files.reading import MAX_FILE_SIZE, Reading
from splitfem._files.records import Record
from splitfem._files.sheet import read_sheet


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
    if (sheet := read_sheet(path, reading, lambda cells, _: is_header(cells), wanted)) is None:
        return []
    (top, headings), *body = sheet.rows.items()
    columns, misses = book_columns(headings, sheet.rows.values(), f"{path}: row {top}", reading)
    note_ignored(sheet, headings, [column.place for column in columns] + [*misses], reading)

    places = {column.key: column.place for column in columns}
    absent = [key for key in REQUIRED if key not in places]
    for key in absent:
        if key not in misses.values():
            reading.refuse(f"{path}: row {top}", f"the column `{key}` is missing")
    if "kind" in absent:
        return []
    if "id" not in places and any("id" in words(heading) for heading in headings):
        reading.note(path, "no column is called `id`, so the contracts are named by their places")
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
        _check_foreign_cells(record)
    return records


def _check_foreign_cells(record: Record) -> None:
    """Spoil the cells that are filled in for a kind that has no such key."""
    if (kind := spelt(str(record.keys.get("kind")), CONTRACTS)) is None:
        return
    own = {"kind", *CONTRACTS[kind].model_fields}
    for key in [key for key in record.keys if key not in own]:
        if key == "exercise" and kind != "bond" and folded(str(record.keys[key])) == "european":
            del record.keys[key]  # True of a digital or a cap, if needless.
        elif record.spoilt.get(key, "") is not None:
            record.spoil(key, f"the kind `{kind}` has no such key; leave the cell blank")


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
    if type(name) not in (str, int):
        return None
    return unicodedata.normalize("NFC", str(name)).replace("\N{NO-BREAK SPACE}", " ").strip()
