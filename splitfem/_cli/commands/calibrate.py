"""`splitfem calibrate`: fit parameters of a job's model to its contracts' quotes."""

import math
import time
import warnings
from argparse import ArgumentTypeError, Namespace
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from mpi4py import MPI

from splitfem._cli import reporting, resuming, runner
from splitfem._cli.books import choosing
from splitfem._cli.books.table import aligned, joined, padded, rounded
from splitfem._core.errors import AccuracyWarning
from splitfem._core.runtime.parallel import together
from splitfem._core.runtime.storage import writing_result
from splitfem._io.jobs.job import Job
from splitfem._io.results.output import require_output
from splitfem._io.results.reports import stated, write_job
from splitfem._io.tables.reading import printable
from splitfem._pricing.book import Book
from splitfem._pricing.calibration.calibrate import MOST_ITERATIONS, calibrated
from splitfem._pricing.calibration.conventions import KINDS
from splitfem._pricing.calibration.result import Calibration
from splitfem._pricing.chain.checks import parity_doubts
from splitfem._pricing.results import Greek, flat_greeks

_SECONDS_BETWEEN_LINES = 1.0
_SUMMARY = ("parameters", "uncertainties", "undetermined", "at_bounds", "converged", "rms")


def main(arguments: Sequence[str]) -> int:
    flags, comm = _parser().parse_args(arguments), MPI.COMM_WORLD
    premiums = flags.quotes == "price"
    with reporting.reading_job(flags, flags.tolerance, premiums=premiums) as (job, inputs):
        for path, flag, suffix in (
            (flags.write_job, "write-job", ".toml"),
            (flags.plot, "plot", ".png"),
        ):
            if path is not None and comm.rank == 0:
                require_output(path, inputs, f"argument --{flag}", [suffix])
    whole, job = job, choosing.narrowed(flags, job)
    book, bounds = Book(job.model, job.contracts, job.solver), dict(flags.bound)
    command = ["calibrate", flags.fit, bounds, flags.quotes, resuming.markets(book)]
    with resuming.recording(flags, book, command) as recorder:
        with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
            keys = flags.fit, bounds, None, flags.quotes, flags.max_iterations
            fit = calibrated(book, *keys, _progress(), comm, recorder)
        if not fit.converged:
            recorder.record_miss()
        _report(flags, job, fit)
    with together(comm):  # The chosen options have no pairs left to show this.
        doubts = [] if job is whole else parity_doubts(fit.model, whole.contracts)
    for message in [*fit.messages, *doubts]:
        runner.note(f"warning: {message}")
    return 0 if fit.converged else runner.NOT_CONVERGED


def _parser() -> runner.Parser:
    parser, add = reporting.parser(
        "calibrate",
        "Fit parameters of a job's model to the quotes of its contracts. The job's values are the "
        "first guess.",
        "the fit did not converge",
    )
    add("--fit", required=True, metavar="LIST", help="the parameters, such as kappa,theta,sigma_2")
    add(
        "--quotes",
        choices=KINDS,
        default="price",
        help="whether the quotes are prices (the default), or Black or normal volatilities",
    )
    add(
        "--bound",
        type=_bound,
        action="append",
        default=[],
        metavar="NAME=LOW:HIGH",
        help="keep a parameter in this range; either end may be left out",
    )
    add("--tolerance", type=runner.positive, metavar="ERROR", help="of the fitted prices")
    add(
        "--max-iterations",
        type=runner.count,
        default=MOST_ITERATIONS,
        metavar="N",
        help="sets of parameters to try (default: %(default)s)",
    )
    add("--write-job", type=Path, metavar="FILE.toml", help="the job with the fitted model")
    add("--plot", type=Path, metavar="FILE.png", help="draw the quotes, the fit and the residuals")
    choosing.add_flags(parser, optional=True)
    resuming.add_flags(parser)
    return parser


def _bound(text: str) -> tuple[str, tuple[float | None, float | None]]:
    name, _, ends = text.partition("=")
    try:
        low, high = (float(end) if end.strip() else None for end in ends.split(":"))
    except ValueError:
        raise ArgumentTypeError(f"must be like kappa=0.1:5 or sigma=0:, not {text!r}") from None
    return name.strip(), (low, high)


def _progress() -> Callable[[Mapping[str, Greek], float], None]:
    """A line a second at most, and none from a short run."""
    shown_at = time.monotonic()

    def show(parameters: Mapping[str, Greek], rms: float) -> None:
        nonlocal shown_at
        if time.monotonic() - shown_at >= _SECONDS_BETWEEN_LINES:
            shown_at = time.monotonic()
            values = ", ".join(f"{name} {x:.4g}" for name, x in flat_greeks(parameters).items())
            runner.note(f"fitting: rms residual {rms:.3g} at {values}")

    return show


def _tables(fit: Calibration[Any]) -> str:
    values, errors = flat_greeks(fit.parameters), flat_greeks(fit.uncertainties)
    remarks = dict.fromkeys(fit.at_bounds, "ON A BOUND") | dict.fromkeys(
        fit.undetermined, "NOT FIXED"
    )
    parameters = joined(
        padded(["parameter", *values]),
        aligned("value", [rounded(values[name], errors[name] / 10) for name in values]),
        aligned("uncertainty", [f"{x:.1e}" if math.isfinite(x) else "-" for x in errors.values()]),
        ["", *(remarks.get(name, "") for name in values)],
    )
    digit = max(fit.rms / 10, 1e-7 * max(abs(each.quote or 0) for each in fit.results))
    residuals = joined(
        padded(["id", *(printable(each.id or "") for each in fit.results)]),
        *(
            aligned(name, [rounded(getattr(each, name), digit) for each in fit.results])
            for name in ("quote", "fitted", "residual")
        ),
    )
    outcome = "converged" if fit.converged else "NOT CONVERGED"
    summary = f"rms residual {fit.rms:.3g}; {outcome} after {fit.iterations} iterations"
    return "\n\n".join([residuals, parameters, summary])


def _report(flags: Namespace, job: Job, fit: Calibration[Any]) -> None:
    head = {name: getattr(fit, name) for name in (*_SUMMARY, "messages", "iterations", "quotes")}
    try:
        rows = [vars(each) for each in fit.results]
        reporting.deliver(flags, _tables(fit), rows, **head, model=stated(fit.model))
    finally:
        with together(MPI.COMM_WORLD):
            if MPI.COMM_WORLD.rank == 0:
                _write_files(flags, job, fit)


def _write_files(flags: Namespace, job: Job, fit: Calibration[Any]) -> None:
    if flags.write_job is not None:
        write_job(flags.write_job, Book(fit.model, job.contracts, job.solver))
    if flags.plot is not None:
        with writing_result(flags.plot) as file:
            fit.plot().savefig(file, format="png", dpi=150)
