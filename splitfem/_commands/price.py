"""The flags and the output of `splitfem price`."""

import json
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path

from mpi4py import MPI

from splitfem._commands import resuming, runner
from splitfem._files.job import read_book

NOT_CONVERGED = 3


def main(arguments: Sequence[str]) -> int:
    parser = runner.Parser(prog="splitfem price")
    parser.add_argument("job", type=Path)
    parser.add_argument("--json", action="store_true")
    parser.add_argument("--greeks", default="")
    parser.add_argument("--output", type=Path)
    resuming.add_flags(parser)
    flags = parser.parse_args(arguments)
    book = read_book(flags.job, flags.greeks)
    with resuming.recording(flags, book) as recorder:
        with runner.progress_bar("pricing", "contract") as progress:
            results = book.price(MPI.COMM_WORLD, recorder=recorder, progress=progress)
        runner.say(json.dumps({"results": [asdict(result) for result in results]}))
    return 0 if all(result.converged for result in results) else NOT_CONVERGED
