"""Save a solve between steps, in a form that any number of ranks can take up.

Ranks that share a solve write one file of version 2 together. A solve that one rank holds whole
keeps version 1, which the pricer uses too.
"""

import os
import signal
import time
import warnings
from collections.abc import Callable, Iterable, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import cache
from numbers import Real
from pathlib import Path

import numpy as np
from mpi4py import MPI

from splitfem._core.arrays import Array
from splitfem._core.errors import InputError, Interrupted, UnstableCutOff
from splitfem._core.runtime.parallel import together
from splitfem._core.runtime.saved import (
    CHECKPOINT_SECONDS,
    SECONDS_WORTH_KEEPING,
    Saved,
    read_checkpoint,
    write_checkpoint,
)
from splitfem._core.runtime.storage import require_writable_folder
from splitfem._fem.driver.shared_file import SharedFile, write_shared
from splitfem._fem.spaces.space import Space

# Saved nodes are the same as this solve's within this share of the domain.
_SAME_NODE = 1e-11


@dataclass(frozen=True)
class Checkpoint:
    """Save the solve to `path` every so many seconds, on SIGUSR1, and on SIGTERM, which stops it.

    With `resume` the solve continues from the file if there is one.
    """

    path: str | os.PathLike[str]
    _: KW_ONLY
    every: float = CHECKPOINT_SECONDS
    resume: bool = False

    def __post_init__(self) -> None:
        if not (isinstance(self.every, Real) and self.every >= 0):
            raise InputError(f"`every` must be a number of seconds from 0, not {self.every!r}")


class Checkpointer:
    """Every method is collective.

    `signature` gives numbers that tell this solve from another, and the size against which each is
    rounded. They are compared rather than hashed, because their last digits may differ between
    machines. `reflected` says that this is a solve's second attempt, with reflecting cut-offs,
    which takes over the file of the first.
    """

    def __init__(
        self,
        checkpoint: Checkpoint,
        space: Space,
        comm: MPI.Comm,
        signature: Callable[[], Array],
        signals: set[int],
        reflected: bool = False,
    ) -> None:
        self._reflected = reflected
        self._settings, self._path = checkpoint, Path(checkpoint.path)
        self._space, self._comm = space, comm
        self._signature, self._signals = signature, signals
        self._started = self._saved_at = time.monotonic()

    def load(self) -> tuple[int, list[Array]] | None:
        """The number of steps done and this rank's vectors, or None to start afresh."""
        with together(self._comm):
            found = self._comm.rank == 0 and self._found()
        if not self._comm.bcast(found):
            return None
        signature, spokes = self._signature(), self._space.spokes
        extent = (spokes.upper - spokes.lower)[:, 0]
        with together(self._comm):
            saved, blocks = self._read(extent)
        if saved.reflected and not self._reflected:
            raise UnstableCutOff
        if saved.reflected != self._reflected:
            return None
        with together(self._comm):
            self._require_same_job(saved, signature)
            vectors = self._matched(blocks, extent)
        # A rank without nodes has read no block.
        count = self._comm.allreduce(len(vectors), MPI.MAX)
        return saved.steps, vectors or [np.empty(0, complex)] * count

    def after_step(self, done: int, total: int, vectors: Sequence[Array]) -> None:
        now, received = time.monotonic(), self._signals.copy()
        due = now - self._saved_at >= self._settings.every or (
            done == total and now - self._started >= SECONDS_WORTH_KEEPING
        )
        votes = self._comm.allgather((due or bool(received), signal.SIGTERM in received))
        if not any(save for save, _ in votes):
            return
        self._signals -= received
        trouble = self._write(done, vectors)
        self._saved_at = time.monotonic()
        if any(stop for _, stop in votes):
            where = f"stopped by a signal after step {done} of {total}"
            raise Interrupted(f"{where}; {trouble or f'saved in {self._path}'}")
        if trouble:  # A full disk is no reason to give up the solve.
            warnings.warn(trouble, stacklevel=1)

    def _found(self) -> bool:
        _require_writable(self._path.absolute().parent)
        if not self._path.exists():
            return False
        if not self._path.is_file():
            raise InputError(f"the checkpoint {self._path} must be a file")
        if not (self._settings.resume or self._reflected):
            raise InputError(f"the checkpoint {self._path} exists; resume from it or remove it")
        return True

    def _write(self, done: int, vectors: Sequence[Array]) -> str | None:
        """What went wrong, if anything."""
        signature, trouble = self._signature()[0], None
        mine = Saved(signature, done, self._space.nodes, np.array(vectors), self._reflected)
        if self._space.comm.size > 1:
            return write_shared(self._path, mine, MPI.Intracomm(self._space.comm))
        if self._comm.rank == 0:
            trouble = write_checkpoint(self._path, mine)
        return self._comm.bcast(trouble)

    def _read(self, extent: Array) -> tuple[Saved, Iterable[tuple[Array, Array]]]:
        """What the file says of the solve, and its nodes and vectors around this rank's nodes."""
        if (shared := SharedFile.open(self._path)) is None:
            saved = read_checkpoint(self._path)
            return saved, [(saved.nodes, saved.vectors)]
        header, nodes, nothing = shared.header, self._space.nodes, np.empty(0)
        blocks = shared.blocks(
            nodes.min(axis=1, initial=np.inf) - _SAME_NODE * extent,
            nodes.max(axis=1, initial=-np.inf) + _SAME_NODE * extent,
        )
        signature = np.array(header["signature"])
        return Saved(signature, header["steps"], nothing, nothing, header["reflected"]), blocks

    def _require_same_job(self, saved: Saved, identity: Array) -> None:
        signature, sizes = identity
        if saved.signature.shape != signature.shape or not np.allclose(
            saved.signature, signature, rtol=1e-11, atol=1e-14 * sizes, equal_nan=True
        ):
            raise self._other_job()

    def _matched(self, blocks: Iterable[tuple[Array, Array]], extent: Array) -> list[Array]:
        from scipy.spatial import KDTree

        mine = self._space.nodes.T / extent
        nearest, found = np.full(len(mine), np.inf), list[Array]()
        for nodes, vectors in blocks:
            found = found or [np.empty(len(mine), complex) for _ in vectors]
            tree = KDTree(nodes.T / extent)
            distances, places = tree.query(mine, distance_upper_bound=_SAME_NODE)
            better = distances < nearest
            nearest[better] = distances[better]
            for target, vector in zip(found, vectors, strict=True):
                target[better] = vector[places[better]]
        if np.isinf(nearest).any():
            raise self._other_job()
        return found

    def _other_job(self) -> InputError:
        return InputError(
            f"the checkpoint {self._path} belongs to another job: its equation, payoff, mesh or "
            "time steps differ. Name another file, or remove it"
        )


@cache
def _require_writable(folder: Path) -> None:
    """Once for each folder, since a book has thousands of short solves."""
    require_writable_folder(folder, "the checkpoint")
