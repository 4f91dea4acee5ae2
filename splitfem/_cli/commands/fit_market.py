"""`splitfem fit-market`: from an option chain to a job with a local volatility."""

import math
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from mpi4py import MPI

from splitfem._cli import reporting, runner
from splitfem._cli.books import choosing, inputs
from splitfem._cli.books import flags as price_flags
from splitfem._cli.books.table import aligned, joined, padded
from splitfem._core.errors import InputError, SplitfemError
from splitfem._core.runtime.parallel import together
from splitfem._core.runtime.storage import replacing, require_writable_folder
from splitfem._finance.conventions.dates import Clock
from splitfem._finance.models.assets.local_vol import LocalVol
from splitfem._io.jobs.records import Record
from splitfem._io.market.keys import read_files
from splitfem._io.market.listings import read_listing
from splitfem._io.market_fit import given_by
from splitfem._io.results.output import require_output
from splitfem._io.results.reports import write_job
from splitfem._io.tables import days
from splitfem._pricing.book import Book
from splitfem._pricing.chain.market import MarketFit, fitted_market
from splitfem._pricing.solver import Solver

_FILES = ("curve", "dividend_curve", "cash_dividends", "proportional_dividends")
# The fit has fallen short if it meets fewer than this share of the spreads.
_LEAST_INSIDE = 0.9


def main(arguments: Sequence[str]) -> int:
    flags, comm, fit = _parser().parse_args(arguments), MPI.COMM_WORLD, None
    with together(comm):
        if comm.rank == 0:
            fit = _fitted(flags)
    fit = fit if fit and comm.size == 1 else comm.bcast(fit)
    for message in fit.messages:
        runner.note(f"warning: {message}")
    rows = [vars(each) for each in fit.expiries]
    quotes = {"used": fit.used, "inside": fit.inside, "left_out": fit.left_out}
    head: dict[str, Any] = {"spot": fit.spot, "expiries": rows, "quotes": quotes}
    try:
        reporting.deliver(flags, f"{_table(fit)}\n\n{fit}", rows, **head, messages=fit.messages)
    finally:
        with together(comm):
            if comm.rank == 0:
                _write_files(flags, fit)
    return 0 if fit.inside >= _LEAST_INSIDE * fit.used else runner.NOT_CONVERGED


def _parser() -> runner.Parser:
    parser, add = reporting.parser(
        "fit-market",
        "Find the forwards and discounts of an option chain by put-call parity, and fit a local "
        "volatility within its bids and asks.",
        "the fit missed over a tenth of the spreads",
        with_job=False,
    )
    parser.add_argument("chain", type=Path, metavar="CHAIN", help="a CSV or .xlsx file of options")
    add("--write-job", type=Path, metavar="FILE.toml", help="a job with the fitted model")
    add("--plot", type=Path, metavar="DIR", help="draw the smiles and the local volatility")
    add = parser.add_argument_group("what you know of the market").add_argument
    add("--spot", type=runner.positive, metavar="S", help="used unless the quotes contradict it")
    add("--rate", type=runner.finite, metavar="R", help="a flat interest rate, such as 0.04")
    add("--dividend-yield", type=runner.finite, metavar="Q", help="a flat yield")
    inputs.add_file_flags(parser, add, _FILES)
    choosing.add_flags(parser, optional=False)
    return parser


def _fitted(flags: Namespace) -> MarketFit:
    reading, choice = inputs.start_reading(flags), choosing.choice_of(flags)
    read = read_listing(flags.chain, flags.spot, reading)
    keys = Record("argument", {})
    read_files(keys, LocalVol, Path(), inputs.named_files(flags), reading)
    listing, spot = inputs.told(reading, read)
    for path, flag, suffixes in (
        (flags.write_job, "write-job", [".toml"]),
        (flags.output, "output", [".csv", ".json"]),
    ):
        if path is not None:
            require_output(path, reading.paths, f"argument --{flag}", suffixes)
    if flags.plot is not None:
        require_writable_folder(flags.plot, "argument --plot")
    numbers = {"spot": spot, "rate": flags.rate, "dividend_yield": flags.dividend_yield}
    given = given_by(keys.keys | numbers, reading.clock)
    fit = fitted_market(listing, given, choice, reading.clock, Solver(**price_flags.limits(flags)))
    if flags.strict and fit.messages:
        raise InputError("\n".join(["--strict refuses these doubts:", *fit.messages]))
    return fit


def _table(fit: MarketFit) -> str:
    rows, clock = fit.expiries, Clock(fit.model.valuation_date)
    names = [
        days.label(clock.day(e.maturity) if clock.valuation_date else e.maturity) for e in rows
    ]
    return joined(
        padded(["expiry", *names]),
        aligned("forward", [f"{each.forward:#.6g}" for each in rows]),
        aligned("discount", [f"{each.discount:.5f}" for each in rows]),
        aligned("rate (%)", [f"{-100 * math.log(e.discount) / e.maturity:.2f}" for e in rows]),
        aligned("used", [str(each.used) for each in rows]),
        aligned("inside", [str(each.inside) for each in rows]),
    )


def _write_files(flags: Namespace, fit: MarketFit) -> None:
    if flags.write_job is not None:
        write_job(flags.write_job, Book(fit.model, [], Solver()))
    if flags.plot is not None:
        try:
            with replacing(flags.plot / "volatility.png") as file:
                fit.model.fit().plot().savefig(file, format="png", dpi=110)
        except OSError as error:
            raise SplitfemError(f"cannot write to {flags.plot} ({error.strerror})") from error
