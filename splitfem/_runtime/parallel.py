"""Failing together under MPI."""

from collections.abc import Iterator
from contextlib import contextmanager

from mpi4py import MPI

from splitfem._errors import SolverError, SplitfemError


@contextmanager
def together(comm: MPI.Comm) -> Iterator[None]:
    """Raise on every rank if the block raises on any. The block must not communicate."""
    if comm.size == 1:
        yield
        return
    try:
        yield
    except Exception as error:
        comm.allgather(_portable(error, comm.rank))
        raise
    for failure in comm.allgather(None):
        if failure is not None:
            raise failure


def _portable(error: Exception, rank: int) -> SplitfemError:
    """Foreign exceptions may not pickle, so other ranks get their text."""
    if isinstance(error, SplitfemError):
        return error
    return SolverError(f"rank {rank} failed: {type(error).__name__}: {error}")
