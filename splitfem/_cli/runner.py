"""What every command shares: flags, exit statuses, messages and progress, on any number of ranks.

This module does not load NumPy. Import a command's own modules inside the function that `run`
calls, so that the number of BLAS threads is set first. It also loads without MPI, so that
`splitfem doctor` can say what is wrong with it.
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
from functools import cache
from typing import TYPE_CHECKING, Any, NoReturn

from splitfem._core.errors import InputError, Interrupted, SplitfemError, StackError
from splitfem._core.runtime.startup import start_mpi
from splitfem._core.runtime.threads import default_to_one_thread

if TYPE_CHECKING:
    from mpi4py import MPI

FAILED, BAD_INPUT, NOT_CONVERGED, INTERRUPTED = 1, 2, 3, 130

_SECONDS_BETWEEN_LINES = 5.0
_PETSC_OPTION = re.compile(r"-splitfem_((?:drift|diffusion|unsplit)_\w+)")
_NEGATIVE_NUMBER = re.compile(r"-(\.?\d|inf$)")


@cache
def world() -> "MPI.Comm | None":
    """All ranks, or None if MPI cannot be loaded."""
    try:
        return start_mpi()
    except StackError:
        return None


def is_first_rank() -> bool:
    return (comm := world()) is None or comm.rank == 0


def say(text: str) -> None:
    """Print a result, once."""
    if is_first_rank():
        print(text, flush=True)


def say_escaped(text: str) -> None:
    """The same for a text with users' names, whose letters the output's encoding may lack."""
    encoding = sys.stdout.encoding or "utf-8"
    say(text.encode(encoding, "backslashreplace").decode(encoding))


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
    comm = world()
    warnings.showwarning = lambda message, *_, **__: note(f"warning: {message}")
    status, message = _outcome(main) if comm is None or comm.size == 1 else _agreed(main, comm)
    if message:
        note(message)
    sys.exit(status)


def explained(error: BaseException) -> str:
    if os.environ.get("SPLITFEM_TRACEBACK"):
        traceback.print_exception(error)
    if isinstance(error, SplitfemError):
        return str(error)
    advice = "; `splitfem doctor` checks the installation" if isinstance(error, ImportError) else ""
    return f"{type(error).__name__}: {error}{advice}"


def _outcome(main: Callable[[], int | None]) -> tuple[int, str]:
    try:
        return main() or 0, ""
    except (Exception, SystemExit, KeyboardInterrupt) as error:
        return _verdict(error)


def _verdict(error: BaseException) -> tuple[int, str]:
    match error:
        case SystemExit(code=str() as text):
            return FAILED, text
        case SystemExit(code=code):  # As after --help.
            return int(code or 0), ""
        case KeyboardInterrupt():
            return INTERRUPTED, "interrupted"
        case Interrupted():
            return FAILED, f"{error}; --resume continues"
        case BrokenPipeError():  # The reader left, as `head` does; the last flush must not fail.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return FAILED, ""
    return BAD_INPUT if isinstance(error, InputError) else FAILED, f"error: {explained(error)}"


def _agreed(main: Callable[[], int | None], everyone: "MPI.Comm") -> tuple[int, str]:
    """The outcome of all ranks. If one fails and the others do not end, it stops the job."""
    from splitfem._core.runtime import parallel

    def abort(status: int, message: str) -> None:
        print(f"{message} (on rank {everyone.rank})", file=sys.stderr, flush=True)
        time.sleep(0.1)  # The launcher drops output that it has not forwarded by the abort.
        everyone.Abort(status)

    comm = everyone.Dup()  # Its messages cannot match a call that another rank is stuck in.
    parallel.when_alone = lambda error: abort(*_verdict(error))
    status, message = _outcome(main)
    ended = comm.Ibarrier()
    if message and not parallel.others_arrive(ended):
        abort(status, message)
    while not ended.Test():
        time.sleep(0.002)
    outcomes = comm.allgather((status, message))
    comm.Free()
    return next((one for one in outcomes if one[1]), max(outcomes))
