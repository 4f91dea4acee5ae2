"""Result files, as JSON or CSV, each with the inputs and versions behind its numbers."""

import csv
import io
import json
import math
import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from itertools import chain
from pathlib import Path
from typing import Any, TextIO

from splitfem._core.errors import InputError
from splitfem._core.runtime.storage import require_writable_file, writing_result
from splitfem._core.runtime.versions import library_versions
from splitfem._finance.contracts.contract import BuiltInContract
from splitfem._finance.models.model import BuiltInModel
from splitfem._finance.spec import plain
from splitfem._io.jobs.varied import overrides_of
from splitfem._io.results.fits import fits_of
from splitfem._pricing.book import Book
from splitfem._pricing.results import Result, flat_columns

VERSION = 1

# A spreadsheet would run a cell that starts with one of these as a formula.
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
_ENCODER = json.JSONEncoder(allow_nan=False)


def as_json(book: Book, results: Sequence[Result]) -> str:
    return "".join(_book_parts(book, results))


def json_parts(head: Mapping[str, Any], rows: Iterable[Mapping[str, Any]]) -> Iterator[str]:
    """One object, with a line for each entry of its head and for each of its results."""
    yield "{" + "".join(f"{json_text(name)}: {json_text(head[name])},\n " for name in head)
    yield '"results": ['
    for place, row in enumerate(rows):
        yield f"{',' if place else ''}\n  {json_text(row)}"
    yield "\n ]}"


def _book_parts(book: Book, results: Sequence[Result]) -> Iterator[str]:
    head = {"format_version": VERSION, **_provenance(book)}
    if fits := [each.record() for each in fits_of(book)]:
        head["fits"] = fits
    each_row = zip(results, book.contracts, overrides_of(book), strict=True)
    rows = (
        vars(result) | {"contract": _keys(contract)} | overrides
        for result, contract, overrides in each_row
    )
    return json_parts(head, rows)


def write_csv(file: TextIO, book: Book, results: Sequence[Result]) -> None:
    """Row by row, since the text of a large book would take more memory than all else."""
    columns: dict[str, Iterable[Any]] = dict(flat_columns(results))
    # Excel takes a file without the mark for a legacy code page; other readers prefer none.
    words = chain(columns, columns["id"], columns["message"])
    if not all(word.isascii() for word in words if word):
        file.write("\ufeff")
    for name, cells in columns.items():
        columns[name] = map(csv_cell, cells)
    columns["format_version"] = [VERSION] * len(results)
    columns["contract"] = (json_text(_keys(contract)) for contract in book.contracts)
    if any(overrides := overrides_of(book)):
        columns["overrides"] = (
            json_text(each["overrides"]) if each else None for each in overrides
        )
    # Only the first row has these, or a long curve would be repeated for every contract.
    for name, value in _provenance(book).items():
        columns[name] = [None if place else json_text(value) for place in range(len(results))]
    writer = csv.writer(file)
    writer.writerow(columns)
    writer.writerows(zip(*columns.values(), strict=True))


_FORMATS: dict[str, Callable[[TextIO, Book, Sequence[Result]], object]] = {
    ".csv": write_csv,
    ".json": lambda file, book, results: file.writelines(chain(_book_parts(book, results), "\n")),
}


def require_output(
    path: Path, inputs: Iterable[Path], what: str, suffixes: Sequence[str] = tuple(_FORMATS)
) -> None:
    """Refuse now what would fail, or destroy an input, after the solving."""
    try:
        if path.exists() and any(each.exists() and path.samefile(each) for each in inputs):
            raise InputError(f"{what}: {path} is one of the inputs")
        if path.suffix.lower() not in suffixes:
            raise InputError(f"{what}: the name {path} must end in {' or '.join(suffixes)}")
        if path.exists() and not os.access(path, os.W_OK):
            raise InputError(f"{what}: {path} is read-only")
        require_writable_file(path, what)
    except OSError as error:
        raise InputError(f"{what}: cannot write {path} ({error.strerror})") from error


def write_results(path: Path, book: Book, results: Sequence[Result]) -> None:
    with writing_result(path) as file:
        text = io.TextIOWrapper(file, "utf-8", "backslashreplace", newline="")
        _FORMATS[path.suffix.lower()](text, book, results)
        text.detach()


def _provenance(book: Book) -> dict[str, Any]:
    return {
        "model": _keys(book.model),
        "solver": {key: value for key, value in book.solver if value is not None},
        "libraries": library_versions(),
    }


def _keys(spec: object) -> dict[str, Any]:
    """As a job file would give them, with the defaults filled in."""
    assert isinstance(spec, (BuiltInModel, BuiltInContract))  # A job has no others.
    given = {key: plain(value) for key, value in vars(spec).items() if value is not None}
    return {"kind": spec.kind} | given


def json_text(value: Any) -> str:
    """JSON has null for a number that is not finite. Few values hold one, so few are searched."""
    try:
        return _ENCODER.encode(value)
    except (TypeError, ValueError):
        return _ENCODER.encode(_finite(value))


def _finite(value: Any) -> Any:
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if isinstance(value, (list, tuple)):
        return [_finite(entry) for entry in value]
    if isinstance(value, Mapping):
        return {key: _finite(entry) for key, entry in value.items()}
    return value


def csv_cell(value: Any) -> Any:
    if isinstance(value, str):
        return "'" + value if value.startswith(_FORMULA_STARTS) else value
    return value if value is None or isinstance(value, int) else _finite(value)
