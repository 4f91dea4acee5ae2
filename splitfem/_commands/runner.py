"""What every command shares: flags, exit statuses, messages and progress, on any number of ranks.

This module does not load NumPy. Import a command's own modules inside the function that `run`
calls, so that the number of BLAS threads is set first.
"""

import argparse
import math
import os
import re
import sys
import time
import traceback
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NoReturn

from mpi4py import MPI

from splitfem._errors import InputError, SplitfemError
from splitfem._runtime.threads import default_to_one_thread

FAILED, BAD_INPUT, INTERRUPTED = 1, 2, 130

# How long a failed rank waits for the others before it takes them to be stuck.
_GRACE_SECONDS = 5.0
_SECONDS_BETWEEN_LINES = 5.0
_PETSC_OPTION = re.compile(r"-splitfem_((?:drift|diffusion|unsplit)_\w+)")
_NEGATIVE_NUMBER = re.compile(r"-(\.?\d|inf$)")


def is_first_rank() -> bool:
    return MPI.COMM_WORLD.rank == 0


def say(text: str) -> None:
    """Print a result, once."""
    if is_first_rank():
        print(text, flush=True)


def note(text: str) -> None:
    """Print a message on standard error, once."""
    if is_first_rank():
        print(text, file=sys.stderr, flush=True)


class Parser(argparse.ArgumentParser):
    """Raises InputError where argparse would print its usage, and prints its help once."""

    def __init__(self, **settings: Any) -> None:
        super().__init__(**{"allow_abbrev": False, **settings})
        self._negative_number_matcher = _NEGATIVE_NUMBER  # argparse takes -1e-3 for a flag.

    def error(self, message: str) -> NoReturn:
        raise InputError(message)

    def _print_message(self, message: str, file: Any = None) -> None:
        if is_first_rank():
            super()._print_message(message, file)


def number(wanted: str, holds: Callable[[float], bool]) -> Callable[[str], float]:
    """An argparse type for finite numbers of which `holds` is true."""

    def convert(text: str) -> float:
        try:
            value = float(text)
        except ValueError:
            value = math.nan
        if not (math.isfinite(value) and holds(value)):
            raise argparse.ArgumentTypeError(f"must be {wanted}, not {text!r}")
        return value

    return convert


finite = number("a finite number", lambda _: True)
positive = number("a positive number", lambda value: value > 0)
non_negative = number("a number of at least 0", lambda value: value >= 0)


def count(text: str) -> int:
    """An argparse type for whole numbers from 1."""
    if not (text.isdecimal() and int(text) >= 1):
        raise argparse.ArgumentTypeError(f"must be a whole number of at least 1, not {text!r}")
    return int(text)


def take_petsc_options(arguments: Sequence[str]) -> tuple[list[str], dict[str, str | None]]:
    """The arguments that are left for the parser, and the others as `Flows.petsc_options`."""
    rest: list[str] = []
    options: dict[str, str | None] = {}
    awaiting = None
    for argument in arguments:
        if match := _PETSC_OPTION.fullmatch(argument):
            awaiting = match[1]
            options[awaiting] = None
            continue
        if re.match(r"-[a-z]+_", argument):
            raise InputError(
                f"{argument}: solver options start with -splitfem_drift_, -splitfem_diffusion_ or "
                "-splitfem_unsplit_; PETSc's global options go in the PETSC_OPTIONS variable"
            )
        if awaiting and (not argument.startswith("-") or _NEGATIVE_NUMBER.match(argument)):
            options[awaiting] = argument
        else:
            rest.append(argument)
        awaiting = None
    return rest, options


@contextmanager
def progress_bar(label: str, unit: str = "step") -> Iterator[Callable[[int, int], None]]:
    """Yield a function of the work done and the work in all.

    A terminal gets a bar. A log gets a line for each tenth at most, and none from a short run.
    """
    if not (is_first_rank() and sys.stderr.isatty()):
        yield _plain_progress(label, unit)
        return
    from tqdm import tqdm

    with tqdm(desc=label, unit=unit, leave=False, file=sys.stderr) as bar:

        def show(done: int, total: int) -> None:
            if bar.total != total:
                bar.total = total
                bar.refresh()
            bar.update(done - bar.n)

        yield show


def _plain_progress(label: str, unit: str) -> Callable[[int, int], None]:
    started = shown_at = time.monotonic()
    shown_tenth = -1

    def show(done: int, total: int) -> None:
        nonlocal shown_at, shown_tenth
        now, tenth = time.monotonic(), 10 * done // max(total, 1)
        if tenth != shown_tenth and now - shown_at >= _SECONDS_BETWEEN_LINES:
            shown_at, shown_tenth = now, tenth
            note(f"{label}: {unit} {done} of {total} after {now - started:.0f} s")

    return show


def run(main: Callable[[], int | None]) -> NoReturn:
    """Call `main` on every rank and exit with its status, or with one message if it raises.

    Bad input exits with 2 and any other error with 1. SPLITFEM_TRACEBACK=1 adds the traceback.
    """
    default_to_one_thread()
    warnings.showwarning = lambda message, *_, **__: note(f"warning: {message}")
    comm = MPI.COMM_WORLD.Dup()  # Its messages cannot match a call that another rank is stuck in.
    status, message = _outcome(main)
    if comm.size > 1:
        _await_others(comm, status, message)
        outcomes = comm.allgather((status, message))
        status, message = next((one for one in outcomes if one[1]), max(outcomes))
    comm.Free()
    if message:
        note(message)
    sys.exit(status)


def _outcome(main: Callable[[], int | None]) -> tuple[int, str]:
    try:
        return main() or 0, ""
    except SystemExit as request:  # As after --help.
        if isinstance(request.code, str):
            return FAILED, request.code
        return request.code or 0, ""
    except KeyboardInterrupt:
        return INTERRUPTED, "interrupted"
    except BrokenPipeError:  # The reader has left, as `head` does; the last flush must not fail.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return FAILED, ""
    except Exception as error:
        if os.environ.get("SPLITFEM_TRACEBACK"):
            traceback.print_exc()
        cause = error if isinstance(error, SplitfemError) else f"{type(error).__name__}: {error}"
        return BAD_INPUT if isinstance(error, InputError) else FAILED, f"error: {cause}"


def _await_others(comm: MPI.Comm, status: int, message: str) -> None:
    """Return once every rank has ended. If this one failed and some never end, stop the job."""
    everyone = comm.Ibarrier()
    # If several ranks fail, the lowest speaks first and its abort ends the rest.
    deadline = time.monotonic() + _GRACE_SECONDS + 0.5 * math.log2(1 + comm.rank)
    while not everyone.Test():
        if message and time.monotonic() > deadline:
            print(f"{message} (on rank {comm.rank})", file=sys.stderr, flush=True)
            time.sleep(0.1)  # The launcher drops output that it has not forwarded by the abort.
            MPI.COMM_WORLD.Abort(status)
        time.sleep(0.002)
