"""Logs that grow by one line per record: a checksum, a space, and a JSON object."""

import json
import os
import time
import warnings
import zlib
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from splitfem._core.errors import InputError

# A killed process loses nothing that it wrote. Syncing guards against a failed node, and is slow.
_SECONDS_BETWEEN_SYNCS = 5.0
_ENCODER = json.JSONEncoder(separators=(",", ":"), default=lambda x: x.tolist())


class Log:
    """A new file with one writer, so no line ever follows one that was cut off."""

    def __init__(self, path: Path) -> None:
        self._path, self._broken = path, False
        self._descriptor: int | None = None
        self._synced_at = time.monotonic()

    def append(self, record: dict[str, Any]) -> None:
        if self._broken:
            return
        text = _ENCODER.encode(record).encode()
        line = b"%08x %s\n" % (zlib.crc32(text), text)
        try:
            if self._descriptor is None:
                self._descriptor = os.open(self._path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o666)
            while line:
                line = line[os.write(self._descriptor, line) :]
            if time.monotonic() - self._synced_at > _SECONDS_BETWEEN_SYNCS:
                os.fsync(self._descriptor)
                self._synced_at = time.monotonic()
        except OSError as error:  # The results can still be computed and printed.
            self._broken = True
            reason = f"cannot write {self._path} ({error.strerror}); progress is no longer saved"
            warnings.warn(reason, stacklevel=1)

    def close(self) -> None:
        if self._descriptor is not None:
            with suppress(OSError):
                os.fsync(self._descriptor)
            with suppress(OSError):
                os.close(self._descriptor)
            self._descriptor = None


def read_log(path: Path) -> Iterator[dict[str, Any]]:
    """The records. A last line without its end is what a kill leaves, and is passed over."""
    *lines, unended = path.read_bytes().split(b"\n")
    for number, line in enumerate(lines, start=1):
        checksum, _, text = line.partition(b" ")
        if checksum != b"%08x" % zlib.crc32(text):
            raise InputError(
                f"the checkpoint {path} is damaged in line {number}; remove that file to price "
                "its contracts again"
            )
        yield json.loads(text)
    if unended:
        warnings.warn(f"the last record of {path} is cut off, and is left out", stacklevel=1)
