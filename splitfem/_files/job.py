"""Read a job, and list everything that is wrong with it before any solving."""

import os
import reprlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from splitfem._contracts.contract import Contract
from splitfem._files.contracts import built_contracts, contract_records
from splitfem._files.curves import POINTS, read_points
from splitfem._files.document import percentages, read_document, with_numbers
from splitfem._files.kinds import MODELS
from splitfem._files.reading import MAX_FILE_SIZE, Reading
from splitfem._files.records import Record
from splitfem._models.model import Model
from splitfem._pricing.admission import contract_problems, solver_problems
from splitfem._pricing.solver import Solver
from splitfem._spec import provable, suggestion

VERSION = 1
_TOP_KEYS = ("version", "model", "contracts", "solver")


@dataclass(frozen=True)
class Job:
    """What a job file states: `price(job.model, job.contracts, solver=job.solver)` prices it."""

    model: Model
    contracts: list[Contract]
    solver: Solver


def read_job(
    path: str | os.PathLike[str],
    *,
    decimal: str | None = None,
    encoding: str | None = None,
    max_file_size: float = MAX_FILE_SIZE,
) -> Job:
    """Read a TOML job file. An InputError lists all its problems, one in each line.

    Args:
        decimal: "." or ",", for CSV files whose numbers leave the decimal mark in doubt.
        encoding: The code page of files that are not Unicode; by default Windows-1252.
        max_file_size: In megabytes.
    """
    reading = Reading(decimal, encoding, max_file_size)
    return reading.result(assemble_job(Path(path), reading))


def assemble_job(
    path: Path,
    reading: Reading,
    *,
    books: Sequence[Path] = (),
    curve: Path | None = None,
    settings: Mapping[str, Any] | None = None,
    ranks: int = 1,
) -> Job | None:
    """The job with what the command's flags add. It is sound only if `reading` has no problems."""
    top = _top_level(path, reading)
    model_record = _table(top["model"], f"{path}: model", reading) if "model" in top else None
    model = _model(model_record, path.parent, curve, reading) if model_record else None

    where = f"{path}: solver"
    solver_record = _table(top.get("solver", {}), where, reading) or Record(where, {})
    solver_record.respell(Solver.model_fields, reading)
    for key, value in (settings or {}).items():
        solver_record.keys[key] = value
        solver_record.origins[key] = f"argument --{key.replace('_', '-')}"
    solver = solver_record.build(Solver, reading)
    # A mistake in one table must not hide those that show only between tables.
    sound = solver_record.valid and model_record is not None and model_record.valid
    if model is not None:
        problems = solver_problems(model, solver, ranks)
        solver_record.refuse(problems if sound else provable(problems, model, solver), reading)

    records = _listed_contracts(top.get("contracts", []), path, reading)
    records += [record for book in books for record in contract_records(book, reading)]
    contracts = []
    for record, contract in built_contracts(records, reading):
        contracts.append(contract)
        if model is not None:
            problems = contract_problems(model, contract, solver)
            record.refuse(
                problems if sound and record.valid else provable(problems, contract), reading
            )
    return None if model is None else Job(model, contracts, solver)


def _top_level(path: Path, reading: Reading) -> dict[str, Any]:
    """The job's parts, or none of them if the file cannot be understood."""
    if (document := read_document(path, reading)) is None:
        return {}
    top = Record(str(path), document)
    top.respell(_TOP_KEYS, reading)
    version = with_numbers(top.keys).get("version", VERSION)
    if version != VERSION or version is True:
        newer = isinstance(version, (int, float)) and version > VERSION
        advice = "it needs a newer splitfem" if newer else f"write version = {VERSION}"
        text = f"this splitfem reads jobs of version {VERSION}, not {reprlib.repr(version)}"
        top.refuse([("version", f"{text}; {advice}")], reading)
        if newer:  # Its other keys may well be right.
            return {}
    unknown = [key for key in top.keys if key not in _TOP_KEYS]
    top.refuse([(key, f"unknown key; {suggestion(key, _TOP_KEYS)}") for key in unknown], reading)
    if "model" not in top.keys:
        reading.refuse(path, "the [model] table is missing")
    return top.keys


def _table(value: Any, where: str, reading: Reading) -> Record | None:
    if isinstance(value, dict):
        return Record(where, with_numbers(value), percentages=percentages(value))
    reading.refuse(where, f"should be one table of keys (got {reprlib.repr(value)})")
    return None


def _listed_contracts(value: Any, path: Path, reading: Reading) -> list[Record]:
    if not isinstance(value, (list, dict)):
        advice = "should be [[contracts]] tables; a CSV book goes after --contracts"
        reading.refuse(f"{path}: contracts", advice)
        return []
    return [
        record
        for place, table in enumerate(value if isinstance(value, list) else [value], start=1)
        if (record := _table(table, f"{path}: contract {place}", reading))
    ]


def _model(record: Record, folder: Path, curve: Path | None, reading: Reading) -> Model | None:
    if (kind := record.take_kind(MODELS, reading)) is None:
        return None
    record.respell(kind.model_fields, reading)
    files = {
        key: folder / record.keys[key]
        for key in POINTS
        if key in kind.model_fields and isinstance(record.keys.get(key), str)
    }
    if curve is not None and "curve" in kind.model_fields:
        files["curve"] = curve
        record.keys.pop("rate", None)  # A flat rate is the curve that the flag replaces.
    elif curve is not None:
        reading.refuse("argument --curve", f"a `{kind.kind}` model takes no curve")
    for key, file in files.items():
        if (points := read_points(file, key, reading)) is None:
            record.spoil(key)
        else:
            record.keys[key] = points
    return record.build(kind, reading)
