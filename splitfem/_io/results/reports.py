"""The files that the commands for quotes, fits and risk write."""

import csv
import io
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import tomli_w

from splitfem._core.runtime.storage import writing_result
from splitfem._core.runtime.versions import library_versions
from splitfem._finance.spec import Spec, plain
from splitfem._io.jobs import job
from splitfem._io.results import output
from splitfem._pricing.book import Book

type ReportRows = Sequence[Mapping[str, Any]]


def as_json(rows: ReportRows, **head: Any) -> str:
    head = {"format_version": output.VERSION, **head, "libraries": library_versions()}
    return "".join(output.json_parts(head, rows))


def write_rows(path: Path, rows: ReportRows, **head: Any) -> None:
    """As JSON, or the rows alone as CSV."""
    if path.suffix.lower() == ".json":
        _write(path, as_json(rows, **head) + "\n")
        return
    text, names = io.StringIO(), list(dict.fromkeys(name for row in rows for name in row))
    writer = csv.writer(text)
    writer.writerow(names)
    writer.writerows([output.csv_cell(row.get(name)) for name in names] for row in rows)
    _write(path, ("" if text.getvalue().isascii() else "\ufeff") + text.getvalue())


def write_job(path: Path, book: Book) -> None:
    """A job that needs no other file: curves and books stand in it."""
    document = {"version": job.VERSION, "model": stated(book.model), "solver": stated(book.solver)}
    document["contracts"] = [stated(contract) for contract in book.contracts]
    _write(path, tomli_w.dumps({name: part for name, part in document.items() if part}))


def stated(spec: object) -> dict[str, Any]:
    """The keys that were given."""
    assert isinstance(spec, Spec)  # A job has no others.
    kind = {"kind": kind} if (kind := getattr(spec, "kind", None)) else {}
    given = spec.model_fields_set
    return kind | {key: plain(value) for key, value in spec if key in given and value is not None}


def _write(path: Path, text: str) -> None:
    with writing_result(path) as file:
        file.write(text.encode("utf-8", "backslashreplace"))
