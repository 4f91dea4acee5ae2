"""Compose the flows from the maturity down to today."""

import time
from collections import defaultdict
from collections.abc import Callable, Sequence
from contextlib import ExitStack, nullcontext
from functools import cache, partial

import numpy as np
from mpi4py import MPI

from splitfem._arrays import Array
from splitfem._driver.checkpoint import Checkpoint, Checkpointer
from splitfem._driver.discretisation import Discretisation, Numerics
from splitfem._driver.problem import Problem
from splitfem._driver.signature import signature
from splitfem._driver.solution import Solution, Statistics
from splitfem._driver.stages import DIFFUSION, plan
from splitfem._equation.events import Update
from splitfem._errors import SolverError
from splitfem._flows.flow import Timed
from splitfem._runtime.parallel import abandoned_if_alone
from splitfem._runtime.signals import noting_signals
from splitfem._runtime.threads import single_threaded
from splitfem._time.grids import step_times
from splitfem._time.schemes import UNSPLIT

# Told the number of steps done and the number in all.
type Progress = Callable[[int, int], object]


def march(
    problem: Problem,
    numerics: Numerics,
    *,
    snapshots: Sequence[float] = (),
    checkpoint: Checkpoint | None = None,
    progress: Progress | None = None,
) -> Solution:
    started = time.perf_counter()
    times = step_times(numerics.steps, problem.maturity, (t for t, _ in problem.events), snapshots)
    last = len(times) - 1
    events: dict[int, list[Update]] = defaultdict(list)
    for moment, update in reversed(problem.events):
        events[_index(times, moment)].append(update)
    shots = sorted({_index(times, moment) for moment in snapshots})

    listening = nullcontext(set[int]()) if checkpoint is None else noting_signals()
    with listening as signals, ExitStack() as resources, ExitStack() as guards:
        setup = Discretisation(problem, numerics, resources)
        space = setup.space
        guards.enter_context(abandoned_if_alone(resources, space.comm))
        guards.enter_context(single_threaded(with_petsc=setup.backend.dtype is complex))
        values: Array = np.empty(space.nodes.shape[1], setup.dtype)
        taken: list[Array] = []

        def arrive(index: int) -> None:
            for update in events.get(index, ()):
                values[:] = setup.represent(update, values.real, times[index])
            if index in shots:
                taken.append(values.real.copy())

        values[:] = setup.represent(problem.payoff, None, problem.maturity)
        arrive(0)
        done, checkpointer = 0, None
        if checkpoint is not None:
            # Most solves of a book end before they save, and never need their signature.
            known = (problem, numerics, setup, np.append(times, shots), np.abs(values).sum())
            identity = cache(partial(signature, *known))
            checkpointer = Checkpointer(checkpoint, space, numerics.comm, identity, signals)
            if saved := checkpointer.load():
                done, (state, *earlier) = saved
                values[:] = state if setup.dtype is complex else state.real
                taken = [vector.real for vector in earlier]

        flows = setup.flows() if done < last else {}
        pauses = range(last + 1) if setup.moving else {*events, *shots, last}
        for index, step in enumerate(plan(times, numerics.scheme, pauses), start=1):
            if index <= done:
                continue
            if isinstance(timed := flows[DIFFUSION], Timed):
                timed.begin_step(step.later, step.earlier)
            for part, duration in step.stages:
                flows[part].advance(values, duration)
            if setup.moving:
                nodes = setup.constraints.nodes
                values[nodes] = setup.constraints.values(step.earlier, values[nodes].real)
            if not space.comm.allreduce(bool(np.isfinite(values.sum())), MPI.LAND):
                raise SolverError(f"the solution is not finite at the time {step.earlier:g}")
            arrive(index)
            if checkpointer is not None:
                checkpointer.after_step(index, last, [values, *taken])
            if progress is not None:
                progress(index, last)

        statistics = statistics_of(setup, numerics, last, started)
        earlier_solutions = {
            float(times[index]): Solution(space.field(vector), statistics, numerics.comm)
            for index, vector in zip(shots, taken, strict=True)
        }
        return Solution(
            space.field(values.real.copy()), statistics, numerics.comm, earlier_solutions
        )


def statistics_of(
    setup: Discretisation, numerics: Numerics, steps: int, started: float
) -> Statistics:
    return Statistics(
        unknowns=setup.space.size,
        degree=numerics.degree,
        steps=steps * numerics.substeps,
        scheme=UNSPLIT if numerics.scheme is None else numerics.scheme.name,
        flows=setup.backend.method,
        factorisations=setup.backend.work.factorisations,
        linear_solves=setup.backend.work.linear_solves,
        ranks=setup.space.comm.size,
        seconds=time.perf_counter() - started,
    )


def _index(times: Array, moment: float) -> int:
    return int(np.abs(times - moment).argmin())
