"""`splitfem price`: read a job, price it, and report."""

import gc
from argparse import Namespace
from collections.abc import Sequence

from mpi4py import MPI

from splitfem._cli import resuming, runner
from splitfem._cli.books import flags as price_flags
from splitfem._cli.books import inputs, sensitivity_table
from splitfem._cli.books.plots import write_fit_plots, write_plots
from splitfem._cli.books.table import table
from splitfem._core.errors import InputError
from splitfem._core.runtime.parallel import together
from splitfem._core.runtime.storage import require_writable_folder
from splitfem._io.jobs.varied import VariedBook, parts
from splitfem._io.results.fits import fits_of
from splitfem._io.results.output import as_json, require_output, write_results
from splitfem._io.tables.reading import printable
from splitfem._pricing.book import Book
from splitfem._pricing.greeks.quantities import checked_greeks, wanted_parameters
from splitfem._pricing.results import Result, Results

# A large book is millions of objects that all stay. By default Python would spend a third of the
# run searching them for cycles.
_OBJECTS_BETWEEN_COLLECTIONS = 50_000


def main(arguments: Sequence[str]) -> int:
    parser = price_flags.parser()
    resuming.add_flags(parser)
    flags = parser.parse_args(arguments)
    comm = MPI.COMM_WORLD
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    with together(comm):
        read = _read(flags, comm.size) if comm.rank == 0 else None
        if read is not None:
            _report_fits(read, strict=flags.strict)
    book: Book = read if read and comm.size == 1 else comm.bcast(read)

    with resuming.recording(flags, book) as recorder:
        with runner.progress_bar("pricing", "contract") as progress:
            results = book.price(comm, recorder=recorder, progress=progress)
        try:
            with together(comm):
                if flags.output is not None and comm.rank == 0:
                    write_results(flags.output, book, results)
        finally:  # A full disk must not cost the results, nor a closed pipe the file.
            if comm.rank == 0:
                _show(book, results, json=flags.json)

    plotted = [
        write_plots(flags.plot, part, [results[place] for place in places], comm)
        for places, part in (parts(book) if flags.plot else ())
    ]
    if flags.plot:
        plotted.append(write_fit_plots(flags.plot, book, results, comm))
    return exit_status(results) if all(plotted) else runner.FAILED


def exit_status(results: Sequence[Result]) -> int:
    if any(result.price is None for result in results):
        return runner.FAILED
    return 0 if all(result.converged for result in results) else runner.NOT_CONVERGED


def _read(flags: Namespace, ranks: int) -> Book:
    reading = inputs.start_reading(flags)
    greeks: list[str] = []
    try:
        greeks = checked_greeks(flags.greeks)
    except InputError as error:
        reading.refuse("argument --greeks", str(error))
    job = inputs.read_job(flags, reading, price_flags.solver_settings(flags), ranks, varied=True)

    try:
        wanted_parameters(job.model, greeks, job.solver)
    except InputError as error:
        raise InputError(f"argument --greeks: {error}") from None

    # These create folders, so they wait until the job is known to be good.
    if flags.output is not None:
        require_output(flags.output, reading.paths, "argument --output")
    if flags.plot is not None:
        require_writable_folder(flags.plot, "argument --plot")
    if not job.contracts:
        runner.note("note: there are no contracts to price")
    if any(job.overrides):
        return VariedBook(job.model, job.contracts, job.solver, greeks, job.models, job.overrides)
    return Book(job.model, job.contracts, job.solver, greeks)


def _report_fits(book: Book, *, strict: bool) -> None:
    for each in fits_of(book):
        label = each.label("implied_vols")
        runner.note(f"{label}: {each.fit.summary()}")
        problems = [f"{label}: {problem}" for problem in each.fit.problems()]
        if strict and problems:
            raise InputError("\n".join(problems))
        for problem in problems:
            runner.note(f"warning: {problem}")


def _show(book: Book, results: Results, *, json: bool) -> None:
    text = as_json(book, results) if json else table(results)
    if not json:
        text = "\n\n".join([text, *sensitivity_table.tables(book.model, results)])
    runner.say_escaped(text)
    for result in results:
        if not result.converged:
            level = "error" if result.price is None else "warning"
            runner.note(printable(f"{level}: {result.id}: {result.message}"))
