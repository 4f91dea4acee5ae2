"""The flags of `splitfem price`, and the limits that other commands take too."""

from argparse import Namespace
from pathlib import Path
from typing import Any

from splitfem._cli import runner
from splitfem._cli.books import inputs
from splitfem._core.time.schemes import scheme_names
from splitfem._io.tables.reading import MAX_FILE_SIZE
from splitfem._pricing.greeks.quantities import GREEKS
from splitfem._pricing.solver import Solver

_LIMITS = {
    "max_unknowns": ("N", "unknowns in one solve"),
    "max_steps": ("N", "time steps in one solve"),
    "max_dates": ("N", "dates in one contract's schedule"),
    "max_memory": ("GB", "estimated memory of one solve, per rank"),
    "max_seconds": ("S", "time spent on one contract"),
    "max_threads": ("N", "threads that price a batch (default: all cores, or one under MPI)"),
}


def parser() -> runner.Parser:
    parser = runner.Parser(
        prog="splitfem price",
        description="Price the contracts of a job file to a tolerance.",
        epilog="Exit status: 0 done, 2 bad input, 3 a tolerance was not reached (the results are "
        "still written), 1 a solve or something else failed.",
    )
    inputs.add_flags(parser)

    add = parser.add_argument_group("output").add_argument
    add("--greeks", default="", metavar="LIST", help=f"any of {','.join(GREEKS)}")
    add("--json", action="store_true", help="print one JSON object in place of the table")
    add("--output", type=Path, metavar="FILE", help="also write a .csv or .json file")
    add("--plot", type=Path, metavar="DIR", help="draw each price and its Greeks against the state")

    add = parser.add_argument_group("solver, in place of the job's [solver] keys").add_argument
    add(
        "--tolerance",
        type=runner.positive,
        metavar="ERROR",
        help="the absolute error wanted (default: 1e-5 of each contract's size)",
    )
    add("--scheme", metavar="NAME", help=f"one of {', '.join(scheme_names())}")
    add(
        "--flows",
        metavar="NAME",
        help="auto (the default), tensor, condensed, lines, products or mfn",
    )

    add_limits(parser)
    return parser


def add_limits(parser: runner.Parser) -> None:
    add = parser.add_argument_group("limits").add_argument
    for key, (unit, meaning) in _LIMITS.items():
        default = Solver.model_fields[key].default
        text = meaning if default is None else f"{meaning} (default: {default:,.0f})"
        add(f"--{key.replace('_', '-')}", type=runner.positive, metavar=unit, help=text)
    add(
        "--max-file-size",
        type=runner.positive,
        default=MAX_FILE_SIZE,
        metavar="MB",
        help="size of an input file (default: %(default)g)",
    )


def limits(flags: Namespace) -> dict[str, Any]:
    return {key: value for key in _LIMITS if (value := getattr(flags, key)) is not None}


def solver_settings(flags: Namespace) -> dict[str, Any]:
    keys = ("tolerance", "scheme", "flows", *_LIMITS)
    return {key: value for key in keys if (value := getattr(flags, key)) is not None}
