"""Share independent tasks among ranks and threads."""

import heapq
import os
from collections import deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import copy_context

import numpy as np
from mpi4py import MPI

from splitfem._core.runtime.parallel import shared_resources

# Fewer problems leave vector lanes empty. More gain nothing, and delay progress and checkpoints.
_LEAST_CHUNK, _MOST_CHUNK = 64, 400


@contextmanager
def shared_out[T](
    costs: Mapping[T, float], comm: MPI.Comm
) -> Iterator[tuple[list[T], Iterator[int]]]:
    """The tasks of this node, and the indices of those that fall to this rank.

    Costs are guesses, so within a node a rank takes the next task when it is free. Between nodes
    the tasks are dealt in advance: a remote counter may not answer while its owner computes.
    """
    if comm.size == 1:
        yield list(costs), iter(range(len(costs)))
        return
    hands = dealt(costs, comm.size)
    with shared_resources(comm) as resources:
        node = MPI.Intracomm(comm.Split_type(MPI.COMM_TYPE_SHARED))
        resources.callback(node.Free)
        pooled = [task for rank in node.allgather(comm.rank) for task in hands[rank]]
        pooled.sort(key=lambda task: -costs[task])
        one, ticket = np.ones(1, np.int64), np.zeros(1, np.int64)
        counter = MPI.Win.Allocate_shared(ticket.nbytes, ticket.itemsize, comm=node)
        resources.callback(counter.Free)
        np.frombuffer(counter.tomemory(), np.int64)[:] = 0
        counter.Lock_all(MPI.MODE_NOCHECK)
        resources.callback(counter.Unlock_all)
        counter.Sync()
        node.Barrier()

        def tickets() -> Iterator[int]:
            while True:
                counter.Fetch_and_op(one, ticket, 0)
                counter.Flush(0)
                if ticket[0] >= len(pooled):
                    return
                yield int(ticket[0])

        yield pooled, tickets()


def gathered[T](found: dict[int, T], comm: MPI.Comm) -> dict[int, T]:
    """What all ranks have found, by place."""
    if comm.size == 1:
        return found
    return {place: each for part in comm.allgather(found) for place, each in part.items()}


def usable_threads(most: int | None) -> int:
    """Under MPI the ranks already fill the cores."""
    if hasattr(os, "sched_getaffinity"):
        cores = len(os.sched_getaffinity(0))
    else:
        cores = os.cpu_count() or 1
    return min(cores, most or (cores if MPI.COMM_WORLD.size == 1 else 1))


def in_chunks[T](
    work: Callable[[Sequence[int]], T], places: Sequence[int], threads: int, most: int = _MOST_CHUNK
) -> Iterator[tuple[Sequence[int], T]]:
    """Does the work on a few hundred places at a time, and yields each run with what it gave.

    The kernels release Python's lock, so one thread solves while another plans.
    """
    size = min(max(-(-len(places) // (2 * threads)), _LEAST_CHUNK), most)
    chunks = [places[start : start + size] for start in range(0, len(places), size)]
    if threads == 1 or len(chunks) == 1:
        yield from zip(chunks, map(work, chunks), strict=True)
        return
    pool = ThreadPoolExecutor(threads)
    try:
        # The context holds the time limit and NumPy's handling of errors.
        futures = deque(pool.submit(copy_context().run, work, chunk) for chunk in chunks)
        for chunk in chunks:
            yield chunk, futures.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)


def dealt[T](costs: Mapping[T, float], ranks: int) -> list[list[T]]:
    """The dearest task goes to the idlest rank."""
    hands: list[list[T]] = [[] for _ in range(ranks)]
    loads = [(0.0, rank) for rank in range(ranks)]
    for task in sorted(costs, key=lambda task: -costs[task]):
        load, rank = loads[0]
        hands[rank].append(task)
        heapq.heapreplace(loads, (load + costs[task], rank))
    return hands
