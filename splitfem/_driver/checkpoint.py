"""Save a solve between steps, in a form that any number of ranks can take up."""

import os
import signal
import time
import zipfile
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from pathlib import Path

import numpy as np
from mpi4py import MPI

from splitfem._arrays import Array
from splitfem._errors import InputError, Interrupted
from splitfem._runtime.parallel import together
from splitfem._runtime.storage import replacing, require_writable_file
from splitfem._spaces.space import Space

FORMAT_VERSION = 1


@dataclass(frozen=True)
class Checkpoint:
    """Save the solve to `path` every so many seconds, on SIGUSR1, and on SIGTERM, which stops it.

    With `resume` the solve continues from the file if there is one.
    """

    path: str | os.PathLike[str]
    _: KW_ONLY
    every: float = 300.0
    resume: bool = False


class Checkpointer:
    """Vectors are stored with their nodes' coordinates, since numbering depends on the ranks.

    `signature` holds numbers that tell this solve from another. They are compared rather than
    hashed, because their last digits may differ between machines.
    """

    def __init__(
        self,
        checkpoint: Checkpoint,
        space: Space,
        comm: MPI.Comm,
        signature: Array,
        signals: set[int],
    ) -> None:
        self._settings, self._path = checkpoint, Path(checkpoint.path)
        self._space, self._comm = space, comm
        self._signature, self._signals = signature, signals
        self._saved_at = time.monotonic()
        with together(comm):
            require_writable_file(self._path, "the checkpoint")

    def load(self) -> tuple[int, list[Array]] | None:
        """The number of steps done and this rank's vectors, or None to start afresh."""
        if not self._comm.bcast(self._path.exists()):
            return None
        if not self._settings.resume:
            raise InputError(f"the checkpoint {self._path} exists; resume from it or remove it")
        with together(self._comm):
            return self._read()

    def after_step(self, done: int, vectors: Callable[[], Sequence[Array]]) -> None:
        due = time.monotonic() - self._saved_at >= self._settings.every
        received = self._signals.copy()
        votes = self._comm.allgather((due or bool(received), signal.SIGTERM in received))
        if not any(save for save, _ in votes):
            return
        self._signals -= received
        self._write(done, vectors())
        if any(stop for _, stop in votes):
            raise Interrupted(f"stopped by a signal after step {done}; saved in {self._path}")

    def _write(self, done: int, vectors: Sequence[Array]) -> None:
        parts = self._space.comm.gather((self._space.nodes, np.array(vectors)))
        with together(self._comm):
            if self._comm.rank == 0 and parts is not None:
                nodes, values = (np.hstack(part) for part in zip(*parts, strict=True))
                with replacing(self._path) as file:
                    np.savez(
                        file,
                        version=FORMAT_VERSION,
                        signature=self._signature,
                        steps=done,
                        nodes=nodes,
                        vectors=values,
                    )
        self._saved_at = time.monotonic()

    def _read(self) -> tuple[int, list[Array]]:
        from scipy.spatial import KDTree

        try:
            with self._path.open("rb") as stream, np.lib.npyio.NpzFile(stream) as file:
                if (version := file["version"]) != FORMAT_VERSION:
                    raise InputError(
                        f"the checkpoint {self._path} has format version {version}, and this "
                        f"release reads version {FORMAT_VERSION}"
                    )
                signature, done = file["signature"], int(file["steps"])
                nodes, vectors = file["nodes"], file["vectors"]
        except InputError:
            raise
        except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile) as error:
            raise InputError(
                f"the checkpoint {self._path} is truncated or damaged ({error})"
            ) from error
        other_job = InputError(f"the checkpoint {self._path} belongs to another job")
        if signature.shape != self._signature.shape or not np.allclose(
            signature, self._signature, rtol=1e-11, atol=1e-14, equal_nan=True
        ):
            raise other_job
        extent = np.ptp(nodes, axis=1)
        distances, places = KDTree(nodes.T / extent).query(self._space.nodes.T / extent)
        if distances.max(initial=0) > 1e-11:
            raise other_job
        return done, [vector[places] for vector in vectors]
