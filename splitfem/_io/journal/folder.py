"""The folder of a journal: whose it is, who is using it, and what in it is ours."""

import errno
import fcntl
import hashlib
import json
import time
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from splitfem._core.errors import InputError
from splitfem._core.runtime.storage import replacing
from splitfem._core.runtime.versions import library_versions
from splitfem._finance.contracts.contract import NO_TERMS, BuiltInContract
from splitfem._finance.models.model import BuiltInModel
from splitfem._finance.spec import Spec, plain
from splitfem._io.jobs.varied import overrides_of
from splitfem._pricing.book import Book

# The journals of other commands than `price` name their command, and may hold steps of a search.
VERSION, COMMAND_VERSION = 1, 2

_COMMAND = "command, flags or quotes"

# Names are matched strictly, since the folder may hold a user's files too.
_TOKEN = "[0-9a-f]" * 16
# The ranks of a killed run can outlive their launcher by a moment.
_SECONDS_FOR_LOCK = 2.0


class Folder:
    """Only the first rank may call the methods that change the folder.

    `command` is the name of one other than `price`, with all that its results depend on besides
    the book.
    """

    def __init__(self, path: Path, command: Sequence[Any] = ()) -> None:
        self.path, self.command = path, command
        self._header, self._lock = path / "journal.json", path / "journal.lock"

    def new_log(self) -> Path:
        return self.path / f"journal-{uuid.uuid4().hex[:16]}.log"

    def logs(self) -> list[Path]:
        return sorted(self.path.glob(f"journal-{_TOKEN}.log"))

    def solve(self, level: str, number: int) -> Path:
        return self.path / f"journal-{level}-{number}.npz"

    def solves(self) -> list[Path]:
        return sorted(self.path.glob(f"journal-{_TOKEN}-*.npz"))

    def holds_work(self) -> bool:
        return bool(self.logs() or self.solves())

    @contextmanager
    def locked(self) -> Iterator[None]:
        """The lock ends with its process. File systems without locks go unguarded."""
        deadline = time.monotonic() + _SECONDS_FOR_LOCK
        with self._lock.open("a") as file:
            while True:
                try:
                    fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
                except OSError as error:
                    if error.errno not in (errno.EAGAIN, errno.EACCES):
                        break
                    if time.monotonic() > deadline:
                        raise InputError(
                            f"the checkpoint {self.path} is in use by another run"
                        ) from None
                    time.sleep(0.05)
                else:
                    break
            for partial in self.path.glob(".journal[.-]*.partial"):
                partial.unlink()
            yield

    def write_header(self, book: Book, *, ended: bool) -> None:
        """`ended` says that the run reported all its results."""
        header = {
            "format_version": COMMAND_VERSION if self.command else VERSION,
            "job": _identity(book, self.command),
            "libraries": library_versions(),
            "ended": ended,
        }
        with replacing(self._header) as file:
            file.write(json.dumps(header, indent=1).encode() + b"\n")

    def has_ended(self) -> bool:
        with suppress(InputError):
            return self._read_header().get("ended") is True
        return False

    def require_job(self, book: Book) -> None:
        if not (self._header.exists() or self.holds_work()):
            return
        job, own = self._read_header()["job"], _identity(book, self.command)
        differing = [part for part in {**own, **job} if job.get(part) != own.get(part)]
        if differing and self.holds_work():
            raise InputError(
                f"the checkpoint {self.path} belongs to another job: it differs in its "
                f"{' and '.join(differing)}. Remove it, or name another with --checkpoint"
            )

    def clear(self) -> None:
        """The header goes last, so that a kill meanwhile leaves a valid journal."""
        for file in (*self.solves(), *self.logs(), self._header):
            file.unlink(missing_ok=True)

    def remove(self) -> None:
        self.clear()
        self._lock.unlink(missing_ok=True)
        with suppress(OSError):  # It holds something else.
            self.path.rmdir()

    def _read_header(self) -> dict[str, Any]:
        try:
            header = json.loads(self._header.read_bytes())
            known = COMMAND_VERSION if _COMMAND in header.get("job", ()) else VERSION
            if (version := header["format_version"]) == known:
                return header | {"job": dict(header["job"])}
        except (OSError, ValueError, LookupError, TypeError, AttributeError) as error:
            raise InputError(
                f"the checkpoint {self.path} is truncated or damaged: cannot read "
                f"{self._header.name} ({getattr(error, 'strerror', error)}). Remove the "
                "checkpoint to start again"
            ) from error
        raise InputError(
            f"the checkpoint {self.path} has format version {version}, and this release reads "
            f"version {known}"
        )


def _identity(book: Book, command: Sequence[Any]) -> dict[str, str]:
    """Limits are left out, so that a run can be resumed with higher ones."""
    parts = {
        "model": _stated(book.model),
        "contracts": [
            _stated(contract) | overrides
            for contract, overrides in zip(book.contracts, overrides_of(book), strict=True)
        ],
        "solver settings": {k: v for k, v in _stated(book.solver).items() if k[:4] != "max_"},
        "Greeks": list(book.greeks),
        **({_COMMAND: command} if command else {}),
    }
    return {
        name: hashlib.sha256(json.dumps(part, sort_keys=True).encode()).hexdigest()
        for name, part in parts.items()
    }


def _stated(spec: object) -> dict[str, Any]:
    """Without defaults, so that a release with a new key still knows its old jobs.

    A quote changes no price, and the first release passed over a book's column of them.
    """
    assert isinstance(spec, Spec)  # A job has no others.
    kind = {"kind": spec.kind} if isinstance(spec, (BuiltInModel, BuiltInContract)) else {}
    fields = type(spec).model_fields
    return kind | {
        key: _in_order(plain(value))
        for key in spec.model_fields_set.difference(NO_TERMS)
        if (value := vars(spec)[key]) != fields[key].default
    }


def _in_order(value: Any) -> Any:
    """Digests sort their keys, but the order of a table such as an SDE's `state` has a meaning."""
    return list(value.items()) if isinstance(value, dict) else value
