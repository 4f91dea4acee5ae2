"""`splitfem implied-spread`: the spread over the model's rates of each quoted bond."""

from collections.abc import Sequence

from mpi4py import MPI

from splitfem._cli import reporting, runner
from splitfem._cli.books.table import aligned, as_estimate, joined, padded, rounded
from splitfem._io.tables.reading import printable
from splitfem._pricing.book import Book
from splitfem._pricing.implied.spread import DEFAULT_TOLERANCE, spreads


def main(arguments: Sequence[str]) -> int:
    parser, add = reporting.parser(
        "implied-spread",
        "Find the spread at which each bond of a job, with its calls and puts, has its quote.",
        "a bond got no spread, or a less accurate one",
    )
    add("--clean", action="store_true", help="the quotes leave out the accrued interest")
    add(
        "--tolerance",
        type=runner.positive,
        default=DEFAULT_TOLERANCE,
        metavar="ERROR",
        help="the absolute error wanted in a spread (default: %(default)g)",
    )
    flags = parser.parse_args(arguments)
    with reporting.reading_job(flags) as (job, _):
        book = Book(job.model, job.contracts, job.solver)
    with runner.progress_bar("solving", "bond") as progress:
        found = spreads(book, flags.clean, flags.tolerance, MPI.COMM_WORLD, progress)
    table = joined(
        padded(["id", *(printable(each.id or "") for each in found)]),
        aligned("quote", [rounded(each.quote, None) for each in found]),
        aligned("spread", [rounded(each.spread, each.error_estimate) for each in found]),
        aligned("error", [as_estimate(each.error_estimate) for each in found]),
        aligned("duration", [rounded(each.duration, 0.1) for each in found]),
        ["", *(each.message or "" for each in found)],
    )
    rows = [vars(each) for each in found]
    reporting.deliver(flags, table, rows)
    return reporting.status_of_rows(rows, explained=not flags.json)
