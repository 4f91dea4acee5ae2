"""`splitfem risk`: the value of a job's book, its risks, and a ladder of scenarios."""

from argparse import ArgumentTypeError
from collections.abc import Iterator, Sequence
from itertools import groupby
from typing import Any

from mpi4py import MPI

from splitfem._cli import reporting, resuming, runner
from splitfem._cli.books import sensitivity_table
from splitfem._cli.books.table import aligned, as_estimate, joined, padded, rounded
from splitfem._core.errors import InputError
from splitfem._core.problem.dynamics import Model
from splitfem._io.tables import numerals
from splitfem._io.tables.reading import printable
from splitfem._pricing.book import Book
from splitfem._pricing.greeks.quantities import GREEKS, checked_greeks, wanted_parameters
from splitfem._pricing.results import flat_greeks
from splitfem._pricing.risk import Risk, book_risk


def main(arguments: Sequence[str]) -> int:
    parser, add = reporting.parser(
        "risk",
        "Sum the prices, Greeks and sensitivities of a job's contracts, each times its quantity.",
        "a tolerance was not reached",
    )
    add("--greeks", default=",".join(GREEKS), metavar="LIST", help="by default %(default)s")
    moves: dict[str, Any] = {"type": _moves, "default": [], "metavar": "LIST"}
    add("--spot-moves", help="such as -10%%,0,10%%; for a model of rates, shifts of them", **moves)
    add("--vol-moves", help="changes of the volatilities, such as -0.05,0,0.05", **moves)
    add("--tolerance", type=runner.positive, metavar="ERROR", help="of each contract's price")
    resuming.add_flags(parser)
    flags = parser.parse_args(arguments)
    with reporting.reading_job(flags, flags.tolerance) as (job, _):
        try:
            wanted_parameters(job.model, greeks := checked_greeks(flags.greeks), job.solver)
        except InputError as error:
            raise InputError(f"argument --greeks: {error}") from None
    if 0 < (unsized := sum(each.quantity is None for each in job.contracts)) < len(job.contracts):
        runner.note(f"note: {unsized:,} contract(s) have no quantity, and count once each")

    book = Book(job.model, job.contracts, job.solver, greeks)
    ladder = flags.spot_moves, flags.vol_moves
    with resuming.recording(flags, book, ["risk", *ladder]) as recorder:
        with runner.progress_bar("pricing", "contract") as progress:
            found = book_risk(book, None, *ladder, MPI.COMM_WORLD, progress, recorder)
        head = {name: x for name, x in vars(found).items() if name not in ("results", "quantities")}
        head["ladder"] = [vars(each) for each in found.ladder]
        both = zip(found.results, found.quantities, strict=True)
        rows = [{"id": each.id, "quantity": held, **vars(each)} for each, held in both]
        text = "\n\n".join(_tables(job.model, found))
        reporting.deliver(flags, text, rows, flat=list(_flat(found)), **head)
    for message in found.messages:
        runner.note(printable(f"warning: {message}"))
    if found.value is None or any(each.value is None for each in found.ladder):
        return runner.FAILED
    return 0 if found.converged else runner.NOT_CONVERGED


def _moves(text: str) -> list[float]:
    moves = [numerals.number(each.strip(), ".") for each in text.split(",")]
    if None in moves:
        raise ArgumentTypeError(f"must be numbers between commas, as -10%,0,10%, not {text!r}")
    return [float(each or 0) for each in moves]


def _figures(found: Risk) -> list[tuple[str, Any, Any]]:
    errors = flat_greeks(found.greek_errors)
    greeks = [(name, value, errors[name]) for name, value in flat_greeks(found.greeks).items()]
    return [("value", found.value, found.error_estimate), *greeks]


def _flat(found: Risk) -> Iterator[dict[str, Any]]:
    """The rows of a CSV file: one for each sum and each scenario."""
    errors, by = flat_greeks(found.sensitivity_errors), flat_greeks(found.sensitivities)
    for name, value, error in _figures(found) + [(f"by_{n}", by[n], errors[n]) for n in by]:
        yield {"figure": name, "value": value, "error_estimate": error}
    for each in found.ladder:
        moves = {"spot_move": each.spot_move, "vol_move": each.vol_move}
        yield {
            "figure": "change",
            "value": each.change,
            "error_estimate": each.error_estimate,
        } | moves


def _tables(model: Model, found: Risk) -> Iterator[str]:
    names, values, errors = zip(*_figures(found), strict=True)
    yield joined(
        padded(["", *names]),
        aligned("book", list(map(rounded, values, errors))),
        aligned("error", list(map(as_estimate, errors))),
    )
    if found.sensitivities:
        yield sensitivity_table.table(
            model, [("book", found.sensitivities, found.sensitivity_errors)]
        )
    columns = [(vol, list(own)) for vol, own in groupby(found.ladder, lambda each: each.vol_move)]
    if columns:
        yield joined(
            padded(["change of value", *(f"spot {each.spot_move:+g}" for each in columns[0][1])]),
            *(
                aligned(
                    f"vol {vol:+g}", [rounded(each.change, each.error_estimate) for each in own]
                )
                for vol, own in columns
            ),
        )
