"""Read a job, and list everything that is wrong with it before any solving."""

import reprlib
from collections import defaultdict
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from splitfem._core.errors import InputError
from splitfem._core.problem.market import Market
from splitfem._finance.contracts.contract import BuiltInContract, struck
from splitfem._finance.conventions.dates import Clock, as_date
from splitfem._finance.conventions.names import ACTUAL_365, day_count_name
from splitfem._finance.models.model import BuiltInModel
from splitfem._finance.spec import provable, suggestion
from splitfem._io.jobs import slips
from splitfem._io.jobs.contracts import built_contracts, contract_records
from splitfem._io.jobs.document import percentages, read_document, with_numbers
from splitfem._io.jobs.headings import KEYS
from splitfem._io.jobs.kinds import MODELS
from splitfem._io.jobs.overrides import scalar_keys
from splitfem._io.jobs.records import Record
from splitfem._io.market.keys import ousted, read_files
from splitfem._io.tables.names import folded, listed, spelt
from splitfem._io.tables.reading import Reading
from splitfem._pricing.admission import contract_problems, data_gaps, market_of, solver_problems
from splitfem._pricing.solver import Solver

VERSION = 1
_TOP_KEYS = ("version", "model", "contracts", "solver")


@dataclass(frozen=True)
class Job:
    """What a job file states: `price(job.model, job.contracts, solver=job.solver)` prices it.

    `models` has the model of each contract. It differs from `model` where a row of a book
    replaces some of its keys, and `overrides` has those.
    """

    model: BuiltInModel
    contracts: list[BuiltInContract]
    solver: Solver
    models: list[BuiltInModel] = field(default_factory=list)
    overrides: list[dict[str, float]] = field(default_factory=list)


def assemble_job(
    path: Path,
    reading: Reading,
    *,
    books: Sequence[Path] = (),
    files: Mapping[str, Mapping[str, Any]] | None = None,
    settings: Mapping[str, Any] | None = None,
    ranks: int = 1,
    varied: bool = False,
    stand_ins: Mapping[str, Any] | None = None,
    premiums: bool = False,
) -> Job | None:
    """The job with what the command's flags add. It is sound only if `reading` has no problems.

    `varied` says that the caller heeds `Job.models`. Otherwise a row that would vary it is refused.
    `premiums` says that it takes the options' quotes for prices, and not for volatilities.
    """
    top = _top_level(path, reading)
    files = files or {}
    model_record = _model_table(top["model"], f"{path}: model", reading) if "model" in top else None
    model = (
        _model(model_record, path.parent, files, stand_ins or {}, reading) if model_record else None
    )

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
    scalars = [] if model is None else scalar_keys(type(model))
    sources = [path] * len(records)
    for book in books:
        records += contract_records(book, reading, scalars)
        sources += [book] * (len(records) - len(sources))
    built = built_contracts(records, reading, reading.clock)
    if model is None or model_record is None:
        list(built)  # Their own problems are reported all the same.
        return None
    job, variants = Job(model, [], solver), dict[tuple[Any, ...], BuiltInModel | None]({(): model})
    source_of = dict(zip(map(id, records), sources, strict=True))
    markets, by_source = dict[int, Market](), defaultdict(list)
    for record, contract in built:
        if record.overrides and not varied:
            names = listed(record.overrides)
            text = f"{names} would replace the model's for this row, which only `price` can do"
            reading.refuse(record.where, f"{text}; rename or ignore the column", topic="varied")
        change = tuple(record.overrides.items()) if model_record.valid else ()
        if change not in variants:
            variants[change] = _varied(model_record, type(model), record, reading)
        own = variants[change] or model
        if sound and id(own) not in markets:
            markets[id(own)] = market_of(own, solver, len(records))
        before, today = len(reading.problems), markets.get(id(own))
        problems = contract_problems(own, contract, solver, today)
        record.refuse(problems if sound and record.valid else provable(problems, contract), reading)
        if today is not None and record.valid and len(reading.problems) == before:
            contract = struck(contract, today)
            _note_doubts(record, own, contract, today, reading)
            by_source[source_of[id(record)]].append((contract, today))
        job.contracts.append(contract)
        job.models.append(own)
        job.overrides.append(record.overrides)
    for source, priced in by_source.items():
        for text in slips.chain_slips(priced, quoted=premiums):
            reading.note(source, text)
    return job


def _note_doubts(
    record: Record, model: BuiltInModel, contract: BuiltInContract, today: Market, reading: Reading
) -> None:
    """Those that only show beside the model. A lack of holidays has no cure, so it is harmless."""
    for key, text in [*slips.bond_slips(contract, today), *data_gaps(model, contract)]:
        where = f"{record.where}: {record.label}{key}"
        reading.note(where, text, topic=f"beside the model: {key}", harmless=key == "calendar")


def _top_level(path: Path, reading: Reading) -> dict[str, Any]:
    """The job's parts, or none of them if the file cannot be understood."""
    if (document := read_document(path, reading)) is None:
        return {}
    top = Record(str(path), document)
    top.respell(_TOP_KEYS, reading)
    version = with_numbers(top.keys, Clock()).get("version", VERSION)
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
        return Record(where, with_numbers(value, reading.clock), percentages=percentages(value))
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


def clock_of(record: Record, reading: Reading) -> Clock:
    """That of a model's keys. The model's own check reports a bad day count."""
    keys = {folded(key): value for key, value in record.keys.items()}
    today, day_count = as_date(given := keys.get("valuationdate")), ACTUAL_365
    if given is not None and today is None:
        record.spoil("valuation_date")
        text = f"should be a date such as 2030-06-15 (got {reprlib.repr(given)})"
        record.refuse([("valuation_date", text)], reading)
    with suppress(InputError):
        day_count = day_count_name(keys.get("daycount", ACTUAL_365))
    return Clock(today, day_count)


def checked_defaults(given: Mapping[str, Any], reading: Reading) -> dict[str, str]:
    """As the cells of a sheet would have them."""
    defaults = {}
    for name, value in given.items():
        if (key := spelt(name, KEYS)) is None or key == "id":
            advice = suggestion(name, [key for key in KEYS if key != "id"])
            reading.refuse("argument --default", f"`{name}` is no key for all rows; {advice}")
        elif text := " ".join(map(str, value)) if isinstance(value, list | tuple) else str(value):
            defaults[key] = text.strip() or text
    return defaults


def _model_table(table: Any, where: str, reading: Reading) -> Record | None:
    """It sets the clock by which all other times are read."""
    if isinstance(table, dict):
        if today := reading.clock.valuation_date:
            table = {key: table[key] for key in table if not spelt(key, ["valuation_date"])}
            table["valuation_date"] = today
        reading.clock = clock_of(dated := Record(where, dict(table)), reading)
        if dated.spoilt:
            table = {key: table[key] for key in table if not spelt(key, ["valuation_date"])}
    return _table(table, where, reading)


def _model(
    record: Record,
    folder: Path,
    files: Mapping[str, Mapping[str, Any]],
    stand_ins: Mapping[str, Any],
    reading: Reading,
) -> BuiltInModel | None:
    if (kind := record.take_kind(MODELS, reading)) is None:
        return None
    record.respell(kind.model_fields, reading)
    for key in stand_ins.keys() & kind.model_fields.keys():
        record.keys = ousted(record.keys, key) | {key: stand_ins[key]}
    read_files(record, kind, folder, files, reading)
    return record.build(kind, reading)


def _varied(
    base: Record, kind: type[BuiltInModel], row: Record, reading: Reading
) -> BuiltInModel | None:
    """The model with a row's keys in place of its own, or None after a problem."""
    keys = base.keys
    for key in row.overrides:
        keys = ousted(keys, key)
    record = Record(row.where, keys | row.overrides, row.label)
    record.percentages = {*keys, *row.percentages}  # The job's own values have had their notes.
    model = record.build(kind, reading)
    return model if record.valid else None
