"""What the commands for quotes, fits and risk share: their flags, their job and their output."""

from argparse import Namespace
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from mpi4py import MPI

from splitfem._cli import runner
from splitfem._cli.books import flags as price_flags
from splitfem._cli.books import inputs
from splitfem._core.runtime.parallel import together
from splitfem._io.jobs.job import Job
from splitfem._io.results.output import require_output
from splitfem._io.results.reports import ReportRows, as_json, write_rows
from splitfem._io.tables.reading import printable


def parser(
    command: str, description: str, shortfall: str, *, with_job: bool = True
) -> tuple[runner.Parser, Any]:
    """With the function that adds the command's own flags. `shortfall` explains the status 3."""
    parser = runner.Parser(
        prog=f"splitfem {command}",
        description=description,
        epilog=f"Exit status: 0 done, 2 bad input, 3 {shortfall} (the results are still written), "
        "1 a solve or something else failed.",
    )
    own = parser.add_argument_group(command).add_argument
    add = parser.add_argument_group("output").add_argument
    add("--json", action="store_true", help="print one JSON object in place of the table")
    add("--output", type=Path, metavar="FILE", help="also write a .csv or .json file")
    if with_job:
        inputs.add_flags(parser)
    price_flags.add_limits(parser)
    return parser, own


@contextmanager
def reading_job(
    flags: Namespace, tolerance: float | None = None, **options: Any
) -> Iterator[tuple[Job, list[Path]]]:
    """The job and its files, on every rank. The block checks the command's own flags against them,
    and must not communicate. `tolerance` replaces that of the job's prices."""
    comm, read = MPI.COMM_WORLD, None
    with together(comm):
        if comm.rank == 0:
            reading, settings = inputs.start_reading(flags), price_flags.limits(flags)
            settings |= {} if tolerance is None else {"tolerance": tolerance}
            job = inputs.read_job(flags, reading, settings, comm.size, **options)
            read = job, list(reading.paths)
    read = read if read and comm.size == 1 else comm.bcast(read)
    with together(comm):
        yield read
        if flags.output is not None and comm.rank == 0:
            require_output(flags.output, read[1], "argument --output")


def deliver(
    flags: Namespace, table: str, rows: ReportRows, *, flat: ReportRows | None = None, **head: Any
) -> None:
    """A full disk must not cost the results, nor a closed pipe the file. A CSV file gets the `flat`
    rows, if the others will not do."""
    comm = MPI.COMM_WORLD
    try:
        with together(comm):
            if flags.output is not None and comm.rank == 0:
                as_csv = flat is not None and flags.output.suffix.lower() == ".csv"
                write_rows(flags.output, flat or [] if as_csv else rows, **head)
    finally:
        runner.say_escaped(as_json(rows, **head) if flags.json else table)


def status_of_rows(rows: Sequence[Mapping[str, Any]], *, explained: bool) -> int:
    """Unless the table has `explained` them, the rows that fell short get a warning each."""
    missed = [row for row in rows if not row["converged"]]
    for row in () if explained else missed:
        runner.note(printable(f"warning: {row['id']}: {row['message']}"))
    return runner.NOT_CONVERGED if missed else 0
