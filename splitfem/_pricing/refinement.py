"""Climb the ladder until the error estimate meets the tolerance."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from time import perf_counter
from typing import Any

import numpy as np
from mpi4py import MPI

from splitfem._arrays import Array
from splitfem._driver.settings import Flows
from splitfem._errors import InputError, SolverError
from splitfem._pricing.budget import Demand
from splitfem._pricing.estimate import error_estimate
from splitfem._pricing.levels import Level, ladder
from splitfem._pricing.recorder import Recorder, Rung
from splitfem._pricing.solver import Solver
from splitfem._pricing.task import Solved, Task
from splitfem._pricing.valuation import Meshes, Setting
from splitfem._runtime.parallel import together
from splitfem._time.schemes import UNSPLIT

# Relative to a contract's size: what double precision leaves of a price.
_ROUNDING = 1e-12
# Levels in a row without a better estimate, after which no better one is expected.
_PATIENCE = 4


@dataclass(frozen=True)
class Outcome:
    """Arrays have shape (quantities, contracts). `limit` says what stopped the refinement early."""

    rung: Rung
    errors: Array
    allowed: Array
    limit: str | None = None

    @property
    def shortfall(self) -> float:
        return float((self.errors / self.allowed).max())


class Refinement:
    """One task's climb. All ranks of `comm` take part, and share the mesh when that pays."""

    def __init__(
        self,
        task: Task,
        sizes: Array,
        tolerances: Array,
        solver: Solver,
        *,
        comm: MPI.Comm,
        recorder: Recorder,
        key: int = 0,
    ) -> None:
        self.task, self._solver, self._comm = task, solver, comm
        self._recorder, self._key = recorder, key
        self._sizes, self._tolerances = sizes, tolerances
        self._moves = np.array([[quantity.move] for quantity in task.quantities])
        self._rungs: list[Rung] = []
        self.solved: list[Solved] = []

    @property
    def seconds(self) -> float:
        return sum(rung.seconds for rung in self._rungs)

    def run(self) -> Outcome:
        level, outcome = self._climb()
        solver = self._solver
        overrides = (solver.degree, solver.cells, solver.steps, solver.cutoff)
        if self.task.claims and (any(overrides) or solver.scheme not in (None, UNSPLIT)):
            return self._override(level, outcome)
        return outcome

    def _climb(self) -> tuple[Level, Outcome]:
        best: tuple[Level, Outcome] | None = None
        limit, stalled, previous = None, 0, None
        for level, meshes in self._affordable_ladder():
            demand = self._demand(level, meshes)
            if best is not None and (limit := self._limit(demand, previous)):
                break
            try:
                self._solve(level, meshes)
            except SolverError as error:
                if best is None:
                    raise
                limit = f"a finer solve failed: {error}"
                break
            previous = demand
            if len(self._rungs) < 2:
                continue
            outcome = self._judge(level)
            if outcome.shortfall <= 1:
                return level, outcome
            stalled += 1
            if best is None or outcome.shortfall < 0.9 * best[1].shortfall:
                best, stalled = (level, outcome), 0
            else:
                # Later levels that stray from the best one count against its estimate.
                strayed = np.abs(outcome.rung.values - best[1].rung.values)
                best = best[0], replace(best[1], errors=np.maximum(best[1].errors, strayed))
            if stalled == _PATIENCE or (outcome.errors <= 3 * self._rounding()).all():
                limit = "further refinement brought no gain"
                break
        assert best is not None
        return best[0], replace(best[1], limit=limit)

    def _affordable_ladder(self) -> Iterator[tuple[Level, list[Meshes]]]:
        """An estimate takes two levels, so start lower if the limits allow no second one."""
        task = self.task
        accuracy = float(np.clip((self._tolerances / self._sizes).min(), _ROUNDING, 1e-2))
        while True:
            levels = ladder(
                task.dimension, accuracy, free_boundary=task.stepped, separable=task.separable
            )
            rungs = ((level, task.meshes(level)) for level in levels)
            first = list(itertools.islice(rungs, 2))
            if not (excess := self._excess(self._demand(*first[1]))):
                return itertools.chain(first, rungs)
            if accuracy >= 1e-2:
                raise InputError(f"even the coarsest solve is too large: {excess}")
            accuracy = min(10 * accuracy, 1e-2)

    def _override(self, level: Level, automatic: Outcome) -> Outcome:
        """Solve as the user asks. A scheme without a step count doubles its steps until it fits."""
        solver, scheme = self._solver, self._solver.scheme or UNSPLIT
        splits = scheme != UNSPLIT and not self.task.always_unsplit
        level = replace(
            level,
            degree=solver.degree or level.degree,
            cells=solver.cells,
            tail=solver.cutoff or level.tail,
            steps=solver.steps or (4 if splits else level.steps),
            scheme=scheme,
        )
        meshes, previous = self.task.meshes(level), None
        if excess := self._excess(self._demand(level, meshes)):
            raise InputError(excess)
        while True:
            rung = self._solve(level, meshes)
            errors = np.abs(rung.values - automatic.rung.values) + automatic.errors
            outcome = replace(automatic, rung=rung, errors=errors)
            if outcome.shortfall <= max(1, 2 * automatic.shortfall * (automatic.shortfall > 1)):
                return outcome
            if solver.steps or not splits or self._stalled(automatic):
                return replace(outcome, limit="the overrides allow no better")
            previous, level = self._demand(level, meshes), replace(level, steps=2 * level.steps)
            if limit := self._limit(self._demand(level, meshes), previous):
                return replace(outcome, limit=limit)

    def _stalled(self, automatic: Outcome) -> bool:
        """Whether more steps have stopped mattering, so that the error lies elsewhere."""
        before, last = (rung.values for rung in self._rungs[-2:])
        change, error = np.abs(last - before).max(), np.abs(last - automatic.rung.values).max()
        return bool(change <= 0.01 * error)

    def _rounding(self) -> Array:
        return _ROUNDING * self._sizes / self._moves

    def _judge(self, level: Level) -> Outcome:
        """A Greek is done when its error over a small move is within the tolerance, or when its
        relative error is within a hundred times the price's."""
        values, stepped = [rung.values for rung in self._rungs], self.task.stepped
        errors = error_estimate(values, free_boundary=stepped)
        if self.task.claims:
            errors = (
                errors + self._rounding() + 0.05 * level.krylov * self._sizes * (self._moves == 1)
            )
        relative = np.maximum(100 * self._tolerances / self._sizes, 1e-3 if stepped else 0.0)
        allowed = np.maximum(
            self._tolerances / self._moves, np.minimum(relative, 0.01) * np.abs(values[-1])
        )
        allowed[0] = self._tolerances
        return Outcome(self._rungs[-1], errors, allowed)

    def _demand(self, level: Level, meshes: list[Meshes]) -> Demand:
        task = self.task
        cells = [[len(edges) - 1 for edges in each.own.axes] for each in meshes]
        one_step = level.scheme == UNSPLIT and not task.always_unsplit
        largest = max(cells, key=np.prod, default=[1])
        return Demand(largest, level.degree, 1 if one_step else level.steps, task.separable)

    def _on_petsc(self, demand: Demand) -> bool:
        """Distributed matrices are slower per core, so they serve only where one rank cannot."""
        solver = self._solver
        too_large = demand.gigabytes() > solver.max_memory and not demand.separable
        shared = solver.flows == "auto" and self._comm.size > 1 and not self.task.strip
        return solver._wants_petsc or (shared and too_large)

    def _excess(self, demand: Demand) -> str | None:
        petsc = self._on_petsc(demand)
        return demand.excess(self._solver, petsc=petsc, ranks=self._comm.size if petsc else 1)

    def _limit(self, demand: Demand, previous: Demand | None) -> str | None:
        expected = self._rungs[-1].seconds * (demand.work / previous.work if previous else 1.0)
        if self.seconds + expected > self._solver.max_seconds:
            return (
                f"the next level would pass max_seconds = {self._solver.max_seconds:g} "
                "(--max-seconds raises it)"
            )
        return self._excess(demand)

    def _solve(self, level: Level, meshes: list[Meshes]) -> Rung:
        comm, number = self._comm, len(self._rungs)
        rung = self._recorder.rung(self._key, number)
        if rung is None:
            if self._on_petsc(self._demand(level, meshes)):
                rung = self._measure(level, meshes, comm, petsc=True)
            else:
                with together(comm):
                    if comm.rank == 0:
                        rung = self._measure(level, meshes, MPI.COMM_SELF, petsc=False)
            rung = comm.bcast(rung) if comm.size > 1 else rung
            assert rung is not None
            if comm.rank == 0:
                self._recorder.record_rung(self._key, number, rung)
        self._rungs.append(rung)
        return rung

    def _measure(self, level: Level, meshes: list[Meshes], comm: MPI.Comm, *, petsc: bool) -> Rung:
        started, solver, solves = perf_counter(), self._solver, itertools.count()
        flows = Flows(
            method="mfn" if petsc and solver.flows == "auto" else solver.flows,
            # Vega and rho difference two solves, and a splitting scheme adds up many.
            tolerance=max(
                level.krylov / (1 if len(self._moves) == 1 and level.scheme == UNSPLIT else 100),
                1e-12,
            ),
            krylov_dimension=12,
            iterative=solver.iterative,
        )
        setting = Setting(
            level=level,
            flows=flows,
            comm=comm,
            checkpoint=lambda: self._recorder.checkpoint(self._key, len(self._rungs), next(solves)),
        )
        solved = self.task.solve(meshes, setting)
        values = solved.measure(self.task.today)
        if not np.isfinite(values).all():
            raise SolverError("the solve gave a value that is not finite")
        self.solved = [*self.solved[-2:], solved]
        return Rung(values, _described(solved, level, meshes), perf_counter() - started)


def _described(solved: Solved, level: Level, meshes: list[Meshes]) -> dict[str, Any]:
    if (statistics := solved.statistics) is None:
        return {}
    return {
        "flows": statistics.flows,
        "transposed": solved.task.strip,
        "scheme": statistics.scheme,
        "degree": level.degree,
        "cells": [len(edges) - 1 for edges in meshes[0].own.axes],
        "unknowns": statistics.unknowns,
        "steps": statistics.steps,
        "cutoff": level.tail,
        "ranks": statistics.ranks,
    }
