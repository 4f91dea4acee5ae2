"""Dimension-adaptive refinement: choose level after level until the tolerance is met.

1. Refine each axis once, and solve with two or three sizes of time step if there are any. Under
   American exercise the first axis is halved together with the steps. With two axes, a first
   level that finds the exercise boundary beside today's state gives way to a mesh focused there.
2. Estimate the error as a sum of parts; see `estimate.py`.
3. Stop if it is within the tolerance. Otherwise refine what has the largest part, and go to 2.

A level's cost is the product over its axes, so refining only where the error is saves most of it.
"""

from collections.abc import Callable, Generator, Iterator
from typing import NamedTuple

import numpy as np

from splitfem._core.arrays import Array
from splitfem._core.time.schemes import UNSPLIT
from splitfem._grid.level import Level
from splitfem._pricing.refinement.estimate import (
    ROUNDING,
    Estimate,
    LevelHistory,
    allowed_errors,
    estimate,
)
from splitfem._pricing.refinement.measurement import PRICE, Measurement
from splitfem._pricing.refinement.recorder import LevelResult
from splitfem._pricing.refinement.task import FINEST_KRYLOV, Task
from splitfem._pricing.solver import cells_by_axis, sets_a_level

# Refinements in a row without a better estimate, besides one for each axis, after which no better
# one is expected.
_PATIENCE = 4
# With one axis and at most so many dates a level is so cheap that the cautious estimate is used.
_FEW_DATES = 12
# Refinements of the mesh are compared on coarse time steps. Their effect is accepted as a
# correction if it is at most this share of what is left of the tolerance; otherwise the fine steps
# are taken again.
_SLIGHT = 0.25
# An outcome is better if its error is below this share of the other's.
_BETTER = 0.9
# An exponential stops when two iterates differ by its tolerance. Its error is then below this share
# of that.
_KRYLOV_ERROR = 0.3
# No gain is expected from an estimate within this factor of what rounding and the exponentials
# leave.
_AT_THE_FLOOR = 3
# A splitting scheme adds up the errors of about so many exponentials.
_EXPONENTIALS_IN_A_SCHEME = 100
# A refinement that changes the price by less than this share of its error has stopped mattering.
_STALLED = 0.03
# Steps too long to damp what a finer mesh adds would show as the error of that mesh. So they are
# halved after this many refinements without gain.
_STALLS_BEFORE_HALVING = 2


class Outcome(NamedTuple):
    """An estimate, with the errors that are `allowed`. Arrays are [quantity, contract]."""

    history: LevelHistory
    values: Array
    errors: Array
    allowed: Array

    @property
    def error_ratio(self) -> float:
        return float((self.errors / self.allowed).max())

    def beats(self, other: "Outcome") -> bool:
        """Whether it is clearly better. The price comes first, until it meets its tolerance."""
        mine, theirs = (max((o.errors[PRICE] / o.allowed[PRICE]).max(), 1) for o in (self, other))
        return bool(
            mine < _BETTER * theirs
            or (mine <= theirs and self.error_ratio < _BETTER * other.error_ratio)
        )


class Refinement:
    """Iterating gives the levels to solve. The caller puts each into `level_results`, or stops.

    Attributes:
        best: The outcome so far; there is none until everything has been refined once.
        limit: What stopped the refinement short of the tolerance.
    """

    def __init__(self, task: Task, tolerances: Array) -> None:
        self.task, self._tolerances = task, tolerances
        self.level_results: dict[Level, LevelResult] = {}
        self.best: Outcome | None = None
        self._since_best: list[LevelHistory] = []
        self.limit: str | None = None
        self.unrecorded_seconds = 0.0
        self._moves = np.array([[quantity.move] for quantity in task.quantities])
        sensitive = any(quantity.parameter for quantity in task.quantities)
        self._by_adjoint = np.array(
            [[sensitive and (each.parameter or each.bump is not None)] for each in task.quantities]
        )
        self._rounding = ROUNDING * task.sizes / self._moves
        self.floor = 0 * self._rounding
        if task.plan is not None:
            self.floor = self._rounding.copy()
            self.floor[PRICE] += (
                _KRYLOV_ERROR * task.krylov * task.sizes * task.plan.method.iterates
            )

    def __iter__(self) -> Iterator[Level]:
        level = yield from self._automatic()
        if self.task.plan and sets_a_level(self.task.solver):
            yield from self._overridden(level)

    def final_estimate(self, measured: Callable[[Level], Measurement]) -> Estimate:
        """The best outcome, as it comes out for measurements at other states."""
        assert self.best is not None
        found = estimate(self.best.history, measured, self.floor)
        for history in self._since_best:
            strayed = np.abs(estimate(history, measured, self.floor).values - found.values)
            found = found._replace(errors=np.maximum(found.errors, strayed))
        return found

    def _measured(self, level: Level) -> Measurement:
        return self.level_results[level].measurement

    def _unsolved(self, *levels: Level) -> Iterator[Level]:
        return (level for level in levels if level not in self.level_results)

    def _automatic(self) -> Generator[Level, None, Level]:
        """The loop of this module's docstring. Returns the last level.

        Axes are compared with half the finest number of time steps, which is cheaper and shows
        their error nearly as well. The steps are then extrapolated on the mesh that comes of it.

        With American exercise the first axis is refined together with the steps, which makes those
        levels dear. So they are `thrifty`: they leave out the last refinement of an axis if that
        changed little, and its change is added as a correction, as in the combination technique.
        """
        plan, level = self.task.plan, self.task.first_level()
        stepped = plan is not None and plan.method.takes_time_steps
        free = plan is not None and bool(plan.schedule.exercise)
        cheap = (
            plan is not None
            and not stepped
            and len(level.refinements) == 1
            and len(plan.dates) <= _FEW_DATES
        )
        reduced = plan is not None and stepped and plan.coefficients.mixed_term_explodes()
        cautious = cheap or reduced or (plan is not None and plan.layout.singular)
        level = level._replace(halvings=plan.method.first_halvings if plan and stepped else 0)
        refinements: list[list[tuple[Level, Level]]] = [[] for _ in level.refinements]

        def refined(axis: int) -> Level:
            counts = tuple([rank + (i == axis) for i, rank in enumerate(level.refinements)])
            refinements[axis].append((level, level._replace(refinements=counts)))
            return refinements[axis][-1][1]

        def halvings(*, thrifty: bool = False) -> tuple[list[Level], list[tuple[Level, Level]]]:
            """The levels that differ in their steps, and the refinements that they leave out."""
            slight = {
                axis: own[-1]
                for axis, own in enumerate(refinements)
                if thrifty and own and self._is_slight(*own[-1])
            }
            mesh = tuple([count - (axis in slight) for axis, count in enumerate(level.refinements)])
            counts = range(max(level.halvings - 2, 0), level.halvings + 2) if stepped else [0]
            steps = [level._replace(refinements=mesh, halvings=count) for count in counts]
            return steps, list(slight.values())

        if plan is not None and plan.layout.axes[0].focus is not None:
            yield from self._unsolved(level)
            level = level._replace(focused=self._needs_focus(level))
        for axis in range(free, len(level.refinements)):
            yield from self._unsolved(level, finer := refined(axis))
            level = finer
        (steps, since), stalled = halvings(thrifty=free), 0
        while True:
            yield from self._unsolved(*steps)
            by_axis = [tuple(each) for each in refinements]
            history = LevelHistory(by_axis, steps, tuple(since), None, free, cautious, reduced)
            outcome, parts = self._judge(history)
            if outcome.error_ratio <= 1 and self._hardly_moved(since, outcome):
                self.best, self._since_best = outcome, []
                return level
            stalled = 0 if self._keep_if_better(outcome) else stalled + 1
            if (
                stalled >= _PATIENCE + len(level.refinements)
                or (outcome.errors <= _AT_THE_FLOOR * self.floor).all()
            ):
                self.limit = "further refinement brought no gain"
                return level
            worst = np.unravel_index(
                (outcome.errors / outcome.allowed).argmax(), outcome.errors.shape
            )
            axis = int(parts[:, worst[0], worst[1]].argmax())
            if stepped and (axis == len(level.refinements) or stalled == _STALLS_BEFORE_HALVING):
                level = level._replace(halvings=level.halvings + (outcome.error_ratio > 1))
                steps, since = halvings(thrifty=free and outcome.error_ratio > 1)
            elif outcome.error_ratio <= 1:
                steps, since = halvings()
            else:
                axis = min(axis, len(level.refinements) - 1)
                yield from self._unsolved(level, finer := refined(axis))
                level = finer
                if stepped:
                    since.append(refinements[axis][-1])
                else:
                    steps, since = halvings()

    def _needs_focus(self, first: Level) -> bool:
        """Whether an exercise boundary disturbs the price, and a first estimate on the focused mesh
        is within the limits."""
        largest = Level((1,) * len(first.refinements), 2, first.krylov, focused=True)
        disturbed = (self._measured(first).hidden_error > self._tolerances).any()
        return bool(disturbed) and not self.task.cost(largest).excess(self.task.solver)

    def _is_slight(self, before: Level, after: Level) -> bool:
        """Whether a refinement will pass as a correction, if half of the tolerance is left."""
        coarse, fine = self._measured(before).values, self._measured(after).values
        return bool(
            (np.abs(fine - coarse) <= _SLIGHT / 2 * self._allowed(fine, free_boundary=True)).all()
        )

    def _hardly_moved(self, since: list[tuple[Level, Level]], outcome: Outcome) -> bool:
        """Whether the refinements since the last time steps are too slight to take those again."""
        moved = sum([np.abs((self._measured(b) - self._measured(a)).values) for a, b in since])
        return bool((moved <= _SLIGHT * (outcome.allowed - outcome.errors)).all())

    def _keep_if_better(self, outcome: Outcome) -> bool:
        if self.best is None or outcome.beats(self.best):
            self.best, self._since_best = outcome, []
            return True
        # Later levels that stray from the best one count against its estimate.
        self._since_best.append(outcome.history)
        strayed = np.abs(outcome.values - self.best.values)
        self.best = self.best._replace(errors=np.maximum(self.best.errors, strayed))
        return False

    def _overridden(self, level: Level) -> Iterator[Level]:
        """Solve as the user asks, and refine what they left open until the price fits.

        Each way of refining is followed until it stops mattering, as the error then lies elsewhere.
        """
        task, solver, automatic = self.task, self.task.solver, self.best
        assert task.plan is not None and automatic is not None
        stepped = task.plan.method.takes_time_steps
        scheme = UNSPLIT if stepped else solver.scheme or UNSPLIT
        level = level._replace(
            halvings=level.halvings + stepped,
            krylov=level.krylov
            if scheme == UNSPLIT
            else max(level.krylov / _EXPONENTIALS_IN_A_SCHEME, FINEST_KRYLOV),
            scheme=scheme,
            degree=solver.degree,
            cells=cells_by_axis(solver),
            steps=solver.steps,
            cutoff=solver.cutoff,
        )
        while any(level.refinements) and not solver.degree and task.cost(level).excess(solver):
            level = level._replace(
                refinements=tuple([max(rank - 1, 0) for rank in level.refinements])
            )
        ways = ["steps"] * ((stepped or scheme != UNSPLIT) and not solver.steps)
        ways += ["cells"] * (bool(solver.degree) and not solver.cells)
        way, idle, before, self.best, self._since_best = 0, 0, None, None, []
        while True:
            yield from self._unsolved(level)
            outcome = self.best = self._judge(automatic.history._replace(override=level))[0]
            # Its estimate includes that of the automatic solve, so it cannot get far below that.
            if outcome.error_ratio <= max(
                1, 2 * automatic.error_ratio * (automatic.error_ratio > 1)
            ):
                self.limit = "the automatic solve, which it is compared with, is no better"
                return
            distance = np.abs(outcome.values - automatic.values).max()
            stalled = (
                before is not None and np.abs(outcome.values - before).max() <= _STALLED * distance
            )
            way, idle, before = way + stalled, idle + 1 if stalled else 0, outcome.values
            if idle == len(ways):
                self.limit = "the overrides allow no better"
                return
            if ways[way % len(ways)] == "steps":
                level = level._replace(halvings=level.halvings + 1)
            else:
                level = level._replace(refinements=tuple([rank + 1 for rank in level.refinements]))

    def _judge(self, history: LevelHistory) -> tuple[Outcome, Array]:
        """The outcome and the parts of its error."""
        values, parts, errors = estimate(history, self._measured, self.floor)
        if history.free_boundary and self._by_adjoint.any():
            # At a free boundary an adjoint's irregular error may be as large as what extrapolation
            # removes, which is the last difference over 2² − 1.
            coarse, fine = (self._measured(level).values for level in history.halvings[-2:])
            more = (np.abs(fine - coarse) / 3 - parts[-1]).clip(0) * self._by_adjoint
            parts[-1], errors = parts[-1] + more, errors + more
        allowed = self._allowed(values, free_boundary=history.free_boundary)
        return Outcome(history, values, errors, allowed), parts

    def _allowed(self, values: Array, *, free_boundary: bool) -> Array:
        return allowed_errors(values, self._tolerances, self.task.sizes, self._moves, free_boundary)
