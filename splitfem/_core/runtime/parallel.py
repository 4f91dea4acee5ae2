"""Failing together under MPI.

An error on one rank must reach all others, or they would wait for it for ever. That rests on one
collective call, `Communicator.vote`, in which each rank says whether it has failed. `together`
votes once, after a block that does not communicate. A `Communicator` also votes before each
exchange, for code that computes and communicates by turns.
"""

import math
import time
from array import array
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext

from mpi4py import MPI

from splitfem._core.errors import Interrupted, SolverError, SplitfemError

# How long a failed rank waits for the others before it takes them to be stuck or busy.
_GRACE_SECONDS = 5.0

# Called on a rank that has failed alone. Commands end the job here; a library must not.
when_alone: Callable[[BaseException], None] | None = None


class RankError(SolverError):
    """Another rank has met an error that is not one of splitfem's own, such as a user's bug."""


class Communicator:
    """An MPI communicator whose ranks fail together.

    Every exchange opens with a vote. A rank that has failed casts one more, which meets the others'
    next vote, wherever they are. So no rank waits for one that has left.

    Attributes:
        deferred_errors: Errors during an exchange, which compiled code cannot raise at once. Other
            ranks are then stuck in that exchange, and cannot be told.
    """

    def __init__(self, comm: MPI.Comm, deferred_errors: list[BaseException] | None = None) -> None:
        self.comm, self._has_failed = comm, False
        self.deferred_errors = [] if deferred_errors is None else deferred_errors

    def split(self, colour: int | None, resources: ExitStack) -> "Communicator | None":
        """The ranks of one colour, in their order."""
        with self.communicating():
            comm = MPI.Intracomm(self.comm).Split(MPI.UNDEFINED if colour is None else colour)
        if colour is None:
            return None
        resources.callback(comm.Free)
        return Communicator(comm, self.deferred_errors)

    @contextmanager
    def communicating(self) -> Iterator[None]:
        self.vote()
        try:
            yield
        except BaseException as error:
            self.deferred_errors.append(error)
        if self.deferred_errors:
            raise self.deferred_errors[0]

    @contextmanager
    def failing_together(self, *, patient: bool = True) -> Iterator[None]:
        """Raise on every rank if the block raises on any.

        Unless it is `patient`, a failed rank that the others do not join soon tells `when_alone`.
        """
        try:
            yield
        except Exception as error:
            if self._has_failed or self.deferred_errors:
                raise
            # After a signal the others need time to save their work.
            self.vote(error=error, patient=patient or isinstance(error, Interrupted))
        self.vote()

    def vote(
        self, holds: bool = False, error: Exception | None = None, *, patient: bool = True
    ) -> bool:
        """Whether something `holds` on any rank. If any has an `error`, all raise one."""
        votes = array("i", [bool(holds), error is not None])
        request = self.comm.Iallreduce(MPI.IN_PLACE, votes)
        if not patient:
            others_arrive(request, error)
        request.Wait()
        if votes[1]:
            self._has_failed = True
            raise self._agreed(error)
        return bool(votes[0])

    def _agreed(self, own: Exception | None) -> Exception:
        """The error that all ranks raise, so that they draw the same conclusion.

        splitfem's own errors may merely end a refinement, so any other prevails. That one may not
        pickle, so the ranks that did not see it get its text.
        """
        foreign = own is not None and not isinstance(own, SplitfemError)
        text = f"rank {MPI.COMM_WORLD.rank} failed: {type(own).__name__}: {own}"
        errors = self.comm.allgather(RankError(text) if foreign else own)
        failed = [rank for rank, error in enumerate(errors) if error is not None]
        first = min(failed, key=lambda rank: not isinstance(errors[rank], RankError))
        return own if own is not None and (foreign or first == self.comm.rank) else errors[first]


def together(comm: MPI.Comm) -> AbstractContextManager[None]:
    """Raise on every rank if the block raises on any. The block must not communicate."""
    return nullcontext() if comm.size == 1 else Communicator(comm).failing_together(patient=False)


def on_any_rank(comm: MPI.Comm, holds: object) -> bool:
    """Whether something holds on any rank. This is collective."""
    return bool(comm.allreduce(bool(holds), MPI.LOR))


@contextmanager
def shared_resources(comm: MPI.Comm) -> Iterator[ExitStack]:
    """An ExitStack for objects that all ranks must destroy together."""
    with ExitStack() as resources, abandoned_if_alone(resources, comm):
        yield resources


@contextmanager
def abandoned_if_alone(resources: ExitStack, comm: MPI.Comm) -> Iterator[None]:
    """A rank that fails alone must not destroy shared objects: it would wait, its error unseen."""
    if comm.size == 1:
        yield
        return
    aside = comm.Dup()  # Its messages cannot match a call that another rank is stuck in.
    resources.callback(aside.Free)
    try:
        yield
    except BaseException as error:
        if not others_arrive(aside.Ibarrier(), error):
            resources.pop_all()
        raise


def others_arrive(request: MPI.Request, error: BaseException | None = None) -> bool:
    """On a rank that has failed, wait a little for a collective call to complete.

    If it does not, `when_alone` hears of the error.
    """
    # If several ranks fail, the lowest speaks first and its abort ends the rest.
    deadline = time.monotonic() + _GRACE_SECONDS + 0.5 * math.log2(1 + MPI.COMM_WORLD.rank)
    while not request.Test():
        if time.monotonic() > deadline:
            if error is not None and when_alone is not None:
                when_alone(error)
            return False
        time.sleep(0.002)
    return True
