"""`splitfem implied-vol`: the Black–Scholes volatility of each quoted option."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from mpi4py import MPI

from splitfem._cli import reporting, resuming, runner
from splitfem._cli.books import choosing
from splitfem._cli.books.table import aligned, as_estimate, joined, padded, rounded
from splitfem._core.runtime.parallel import together
from splitfem._finance.spec import plain
from splitfem._io.jobs.varied import VariedBook
from splitfem._io.results.output import require_output
from splitfem._io.results.reports import write_rows
from splitfem._io.tables.reading import printable
from splitfem._pricing.chain.checks import parity_doubts
from splitfem._pricing.implied import volatility as implied_vol
from splitfem._pricing.implied.by_vol import ANY_VOL
from splitfem._pricing.implied.volatility import ImpliedVol


def main(arguments: Sequence[str]) -> int:
    parser, add = reporting.parser(
        "implied-vol",
        "Find the volatility at which each option of a job has its quote. The job's black_scholes "
        "model needs no vol.",
        "an option got no volatility, or a less accurate one",
    )
    add(
        "--tolerance",
        type=runner.positive,
        default=implied_vol.DEFAULT_TOLERANCE,
        metavar="ERROR",
        help="the absolute error wanted in a volatility (default: %(default)g)",
    )
    add("--surface", type=Path, metavar="FILE.csv", help="write quotes for a model's implied_vols")
    choosing.add_flags(parser, optional=True)
    resuming.add_flags(parser)
    flags, comm = parser.parse_args(arguments), MPI.COMM_WORLD
    stand_ins = {"vol": ANY_VOL}
    with reporting.reading_job(flags, varied=True, stand_ins=stand_ins, premiums=True) as (
        job,
        inputs,
    ):
        implied_vol.require_one_lognormal_asset(job.model)
        if flags.surface is not None and comm.rank == 0:
            require_output(flags.surface, inputs, "argument --surface", [".csv"])
        doubts = [] if any(job.overrides) else parity_doubts(job.model, job.contracts)
    for text in doubts:
        runner.note(f"warning: {text}")
    whole, job = job, choosing.narrowed(flags, job)

    book = VariedBook(job.model, job.contracts, job.solver, (), job.models, job.overrides)
    command = ["implied-vol", flags.tolerance, resuming.markets(book)]
    with resuming.recording(flags, book, command) as recorder:
        with runner.progress_bar("inverting", "option") as progress:
            keys = job.models, job.contracts, flags.tolerance, job.solver
            found = implied_vol.invert(*keys, comm, progress, recorder)
        rows = [_row(each, option) for each, option in zip(found, job.contracts, strict=True)]
        reporting.deliver(flags, _table(found, flags.tolerance), rows)
        with together(comm):
            if flags.surface is not None and comm.rank == 0:
                names = "maturity", "strike", "vol", "bid_vol", "ask_vol"
                quotes = map(plain, found.surface_quotes(spreads=job is not whole))
                write_rows(flags.surface, [dict(zip(names, row, strict=False)) for row in quotes])
    return reporting.status_of_rows(rows, explained=not flags.json)


def _row(found: ImpliedVol, option: object) -> dict[str, Any]:
    terms = {key: plain(getattr(option, key, None)) for key in ("type", "maturity", "strike")}
    return {"id": found.id, **terms, **vars(found)}


def _table(found: Sequence[ImpliedVol], tolerance: float) -> str:
    columns = [
        padded(["id", *(printable(each.id or "") for each in found)]),
        aligned("quote", [rounded(each.quote, None) for each in found]),
        aligned("vol", [rounded(each.implied_vol, each.error_estimate) for each in found]),
        aligned("error", [as_estimate(each.error_estimate) for each in found]),
    ]
    for name in ("bid_vol", "ask_vol"):
        if any(vols := [getattr(each, name) for each in found]):
            columns.append(aligned(name, [rounded(vol, tolerance) for vol in vols]))
    return joined(*columns, ["", *(each.message or "" for each in found)])
