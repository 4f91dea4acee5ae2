"""Write files so that a killed run leaves the old one or the new one, never a part."""

import os
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from splitfem._core.errors import InputError, SplitfemError


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """Yield a file that takes the place of `path` once the block has succeeded."""
    if path.exists() and not path.is_file():  # A device or a pipe must not be renamed over.
        with path.open("wb") as file:
            yield file
        return
    path = path.resolve()
    partial = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.partial")
    try:
        with partial.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


@contextmanager
def writing_result(path: Path) -> Iterator[BinaryIO]:
    """`replacing` for a file that the user asked for, so a failure gets a message."""
    try:
        with replacing(path) as file:
            yield file
    except OSError as error:
        raise SplitfemError(f"cannot write {path} ({error.strerror})") from error


def require_writable_folder(folder: Path, what: str) -> None:
    """Create the folder and try it, so that a long solve does not fail at its very end."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise InputError(f"{what}: cannot write in {folder} ({error.strerror})") from error


def require_writable_file(path: Path, what: str) -> None:
    if path.is_dir():
        raise InputError(f"{what}: {path} is a folder")
    if path.is_file() or not path.exists():
        require_writable_folder(path.resolve().parent, what)
