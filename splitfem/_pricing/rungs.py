"""Solve a task level by level, on the fastest path that the limits allow."""

import itertools
from time import perf_counter
from typing import Any

import numpy as np
from mpi4py import MPI

from splitfem._driver.settings import Flows
from splitfem._errors import SolverError
from splitfem._pricing.budget import Demand
from splitfem._pricing.levels import Level
from splitfem._pricing.recorder import Recorder, Rung
from splitfem._pricing.solver import Solver
from splitfem._pricing.solving import Setting
from splitfem._pricing.task import Solved, Task
from splitfem._runtime.parallel import together
from splitfem._time.schemes import UNSPLIT


class Rungs:
    """The levels solved so far. All ranks of `comm` take part, and share the mesh when that pays.

    `key` is the task's name with the recorder.
    """

    def __init__(
        self, task: Task, solver: Solver, *, comm: MPI.Comm, recorder: Recorder, key: int
    ) -> None:
        self.task, self.solver = task, solver
        self._comm, self._recorder, self._key = comm, recorder, key
        self._last_work = 1.0
        self.done: list[Rung] = []
        self.solved: list[Solved] = []

    @property
    def seconds(self) -> float:
        return sum(rung.seconds for rung in self.done)

    def excess(self, level: Level) -> str | None:
        """The limit on size that the level would pass, in words."""
        demand = self.task.demand(level)
        petsc = self._on_petsc(demand)
        return demand.excess(self.solver, petsc=petsc, ranks=self._comm.size if petsc else 1)

    def limit(self, level: Level) -> str | None:
        """The same with the limit on time, for a level after the first."""
        last, growth = self.done[-1].seconds, self.task.demand(level).work / self._last_work
        if self.task.stepped and len(self.done) > 2:
            # The iterations at a free boundary grow too, at a pace that only the past can tell.
            growth = max(growth, last / self.done[-2].seconds)
        if self.seconds + last * growth > self.solver.max_seconds:
            return (
                f"the next level would pass max_seconds = {self.solver.max_seconds:g} "
                "(--max-seconds raises it)"
            )
        return self.excess(level)

    def solve(self, level: Level) -> Rung:
        comm, demand = self._comm, self.task.demand(level)
        rung = self._recorder.rung(self._key, level)
        if rung is None:
            self._recorder.stop_if_asked(comm)
            if self._on_petsc(demand):
                rung = self._measure(level, comm, petsc=True)
            else:
                with together(comm):
                    if comm.rank == 0:
                        rung = self._measure(level, MPI.COMM_SELF, petsc=False)
            rung = comm.bcast(rung) if comm.size > 1 else rung
            assert rung is not None
            if comm.rank == 0:
                self._recorder.record_rung(self._key, level, rung)
        self.done.append(rung)
        self._last_work = demand.work
        return rung

    def _on_petsc(self, demand: Demand) -> bool:
        """Distributed matrices are slower per core, so they serve only where one rank cannot."""
        solver = self.solver
        too_large = demand.gigabytes() > solver.max_memory and not demand.separable
        shared = solver.flows == "auto" and self._comm.size > 1 and not self.task.strip
        return solver._wants_petsc or (shared and too_large)

    def _measure(self, level: Level, comm: MPI.Comm, *, petsc: bool) -> Rung:
        started, solver, solves = perf_counter(), self.solver, itertools.count()
        # Vega and rho difference two solves, and a splitting scheme adds up many.
        plain = len(self.task.quantities) == 1 and level.scheme == UNSPLIT
        flows = Flows(
            method="mfn" if petsc and solver.flows == "auto" else solver.flows,
            tolerance=max(level.krylov / (1 if plain else 100), 1e-12),
            krylov_dimension=12,
            iterative=solver.iterative,
        )
        setting = Setting(
            level=level,
            flows=flows,
            comm=comm,
            checkpoint=lambda: self._recorder.checkpoint(self._key, level, next(solves)),
        )
        solved = self.task.solve(setting)
        values = solved.measure(self.task.today)
        if not np.isfinite(values).all():
            raise SolverError("the solve gave a value that is not finite")
        self.solved = [*self.solved[-2:], solved]
        doubt = solved.doubt()
        return Rung(values, self._described(solved, level), perf_counter() - started, doubt)

    def _described(self, solved: Solved, level: Level) -> dict[str, Any]:
        if (statistics := solved.statistics) is None:
            return {}
        return {
            "flows": statistics.flows,
            "transposed": self.task.strip,
            "scheme": statistics.scheme,
            "degree": level.degree,
            "cells": self.task.meshes(level)[0].cells,
            "unknowns": statistics.unknowns,
            "steps": statistics.steps,
            "cutoff": float(f"{level.tail:.3g}"),
            "ranks": statistics.ranks,
        }
