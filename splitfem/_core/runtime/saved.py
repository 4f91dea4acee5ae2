"""The file format of a checkpoint: vectors after some steps, in a NumPy archive."""

import zipfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from splitfem._core.arrays import Array
from splitfem._core.errors import InputError
from splitfem._core.runtime.storage import replacing

# How often a long solve saves its state by default, which is the most work that a kill can lose.
CHECKPOINT_SECONDS = 300.0

FORMAT_VERSION = 1

# A solve that took this long saves its end too, since the job may have more of them to do.
SECONDS_WORTH_KEEPING = 5.0


@dataclass(frozen=True)
class Saved:
    """Vectors are stored with their nodes' coordinates, since numbering depends on the ranks."""

    signature: Array
    steps: int
    nodes: Array
    vectors: Array
    reflected: bool = False


def read_checkpoint(path: Path) -> Saved:
    """The archive's checksums reveal any damage."""
    try:
        with path.open("rb") as stream, np.lib.npyio.NpzFile(stream) as file:
            if (version := int(file["version"])) == FORMAT_VERSION:
                arrays = (file["nodes"], file["vectors"], bool(file.get("reflected", False)))
                return Saved(file["signature"], int(file["steps"]), *arrays)
    except (OSError, ValueError, TypeError, KeyError, EOFError, zipfile.BadZipFile) as error:
        raise damaged_checkpoint(path, error) from error
    raise InputError(
        f"the checkpoint {path} has format version {version}, and this release reads version "
        f"{FORMAT_VERSION}"
    )


def damaged_checkpoint(path: Path, why: object) -> InputError:
    return InputError(
        f"the checkpoint {path} is truncated or damaged ({why}); remove it to do that solve again"
    )


def write_checkpoint(path: Path, saved: Saved) -> str | None:
    """What went wrong, if anything."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with replacing(path) as file:
            np.savez(file, version=FORMAT_VERSION, **vars(saved))
    except OSError as error:
        return f"cannot write the checkpoint {path} ({error.strerror})"
    return None
