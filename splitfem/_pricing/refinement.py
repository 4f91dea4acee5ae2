"""Climb the ladder until the error estimate meets the tolerance."""

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from splitfem._arrays import Array
from splitfem._errors import InputError, SolverError
from splitfem._pricing.estimate import error_estimate
from splitfem._pricing.levels import COARSEST, Level
from splitfem._pricing.recorder import Rung
from splitfem._pricing.rungs import Rungs
from splitfem._time.schemes import UNSPLIT

# Relative to a contract's size: what double precision leaves of a price.
_ROUNDING = 1e-12
# Relative to a contract's size: the usual error from a free boundary at a fineness of 1.
_FREE_BOUNDARY_ERROR = 4e-5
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

    def beats(self, other: "Outcome") -> bool:
        """Whether it is clearly better. The price comes first, until it meets its tolerance."""
        mine, theirs = (max((o.errors[0] / o.allowed[0]).max(), 1) for o in (self, other))
        return bool(
            mine < 0.9 * theirs or (mine <= theirs and self.shortfall < 0.9 * other.shortfall)
        )


class Refinement:
    """One task's climb. `sizes` and `tolerances` have an entry for each of its contracts."""

    def __init__(self, rungs: Rungs, sizes: Array, tolerances: Array) -> None:
        self.rungs, self.task, self._solver = rungs, rungs.task, rungs.solver
        self._sizes, self._tolerances = sizes, tolerances
        self._moves = np.array([[quantity.move] for quantity in self.task.quantities])

    def run(self) -> Outcome:
        level, outcome = self._climb()
        solver = self._solver
        overrides = (solver.degree, solver.cells, solver.steps, solver.cutoff)
        if self.task.claims and (any(overrides) or solver.scheme not in (None, UNSPLIT)):
            return self._override(level, outcome)
        return outcome

    def _climb(self) -> tuple[Level, Outcome]:
        best: tuple[Level, Outcome] | None = None
        limit, stalled = None, 0
        for level in self._affordable_ladder():
            if best is not None and (limit := self.rungs.limit(level)):
                break
            try:
                self.rungs.solve(level)
            except SolverError as error:
                if best is None:
                    raise
                limit = f"a finer solve failed: {error}"
                break
            if len(self.rungs.done) < 2:
                continue
            outcome = self._judge(level)
            if outcome.shortfall <= 1:
                return level, outcome
            stalled += 1
            if best is None or outcome.beats(best[1]):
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

    def _affordable_ladder(self) -> Iterator[Level]:
        """An estimate takes two levels, so start lower if the limits allow no second one."""
        accuracy = float(np.clip((self._tolerances / self._sizes).min(), _ROUNDING, COARSEST))
        while excess := self.rungs.excess(self.task.second_level(accuracy)):
            if accuracy >= COARSEST:
                raise InputError(f"even the coarsest solve is too large: {excess}")
            accuracy = min(10 * accuracy, COARSEST)
        return self.task.ladder(accuracy)

    def _override(self, level: Level, automatic: Outcome) -> Outcome:
        """Solve as the user asks, and refine what they left open until the price fits.

        Each way of refining is followed until it stops mattering, as the error then lies elsewhere.
        """
        level, ways = self._overridden(level)
        way, idle = 0, 0
        for attempt in itertools.count():
            before = self.rungs.done[-1].values
            rung = self.rungs.solve(level)
            distance = np.abs(rung.values - automatic.rung.values)
            outcome = replace(automatic, rung=rung, errors=distance + automatic.errors)
            if outcome.shortfall <= max(1, 2 * automatic.shortfall * (automatic.shortfall > 1)):
                break
            stalled = attempt and np.abs(rung.values - before).max() <= 0.03 * distance.max()
            way, idle = (way + 1, idle + 1) if stalled else (way, 0)
            if idle == len(ways):
                return replace(outcome, limit="the overrides allow no better")
            level = ways[way % len(ways)](level)
            if limit := self.rungs.limit(level):
                return replace(outcome, limit=limit)
        return outcome

    def _overridden(self, level: Level) -> tuple[Level, list[Callable[[Level], Level]]]:
        """The level with the overrides, and the ways in which it may still be refined."""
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
        while excess := self.rungs.excess(level):
            if solver.degree or level.degree <= 2:
                raise InputError(excess)
            level = replace(level, degree=level.degree - 1)

        def more_steps(level: Level) -> Level:
            return replace(level, steps=2 * level.steps)

        def more_cells(level: Level) -> Level:
            by = math.sqrt(2)
            return replace(level, fineness=by * level.fineness, across=by * level.across)

        left_open = {more_steps: splits and not solver.steps}
        left_open[more_cells] = bool(solver.degree) and not solver.cells
        return level, [way for way, is_open in left_open.items() if is_open]

    def _rounding(self) -> Array:
        return _ROUNDING * self._sizes / self._moves

    def _judge(self, level: Level) -> Outcome:
        """A Greek is done when its error over a small move is within the tolerance, or when its
        relative error is within a hundred times the price's."""
        values, stepped = [rung.values for rung in self.rungs.done], self.task.stepped
        errors = error_estimate(values, free_boundary=stepped)
        errors = np.maximum(errors, self.rungs.done[-1].doubt)
        if self.task.claims:
            errors += self._rounding()
            errors[0] += 0.05 * level.krylov * self._sizes
        if self.task.claims and len(values) == 2:
            # Two levels that agree far better than they were meant to may do so by chance.
            least = 0.01 * np.minimum(self._tolerances, 1e-4 * self._sizes)
            if stepped:
                least = _FREE_BOUNDARY_ERROR * self._sizes / level.fineness**2
            errors[0] = np.maximum(errors[0], least)
        relative = np.maximum(100 * self._tolerances / self._sizes, 1e-3 if stepped else 0.0)
        allowed = np.maximum(
            self._tolerances / self._moves, np.minimum(relative, 0.01) * np.abs(values[-1])
        )
        allowed[0] = self._tolerances
        return Outcome(self.rungs.done[-1], errors, allowed)
