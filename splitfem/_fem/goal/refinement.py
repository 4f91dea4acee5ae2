"""Refine the steps, the degree and the mesh until the values at some points meet a tolerance.

Each level is solved three times: as it is, with one degree less, and with one degree less and half
the steps. The error is estimated as the sum of four parts:

- The mesh's is a multiple of the difference between the degrees, at and around the points.
- The steps' is the imaginary part that a complex scheme leaves. That may vanish by chance, so it is
  never less than what step doubling shows.
- The flows' follows from their tolerance.
- The cut-offs' is the chance of reaching one, times the range of the solution.

While the mesh's part is too large, the degree is raised as long as that gains much, as it does on a
smooth solution. Otherwise `indicators.py` ranks the cells, and the worst are divided.
"""

import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from numbers import Real
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from splitfem._core.arrays import Array
from splitfem._core.errors import InputError, SolverError, doubt
from splitfem._core.runtime.parallel import on_any_rank
from splitfem._core.time.grids import Graded, Steps, require_count
from splitfem._core.time.schemes import UNSPLIT
from splitfem._fem.driver.constraints import boundary_formula
from splitfem._fem.driver.costs import choose, workload
from splitfem._fem.driver.outcome import Solved, Watching
from splitfem._fem.driver.problem import Numerics
from splitfem._fem.driver.settings import TOLERANCE
from splitfem._fem.driver.statement import dimension_of
from splitfem._fem.equation.expressions import ZERO
from splitfem._fem.equation.sde import dynamics
from splitfem._fem.equation.timing import Timing
from splitfem._fem.goal import remeshing
from splitfem._fem.goal.cut_offs import Chance
from splitfem._fem.goal.indicators import around, indicators
from splitfem._fem.goal.questions import Law, Value
from splitfem._fem.output.solution import Solution

MAX_SECONDS, MAX_MEMORY = 240.0, 4.0

# A difference between two solves counts at least this many times.
_SAFETY = 2.0
# No estimate of the mesh's part falls below the last level's change over this.
_MOST_GAIN = 30.0
# Where the solution is not smooth, a level that seems to gain more than this has been lucky.
_MOST_ROUGH_GAIN = 10.0
# The weighted residuals always keep a say in which cells are divided.
_MOST_LOCAL = 0.8
# Steps whose error was below this share of the tolerance are not halved again on the next level.
_NEGLIGIBLE = 0.03
# The shares of the tolerance at which the mesh's part and the steps' part are left alone.
_FOR_THE_MESH, _FOR_THE_STEPS = 0.55, 0.35
# The flows get this share of it, within these limits on their own relative tolerance.
_FOR_THE_FLOWS, _TIGHTEST, _LOOSEST = 0.003, 1e-13, 1e-7
# The steps grow by a power of two up to this in one level, and to at most this many.
_MOST_GROWTH, _MOST_STEPS = 4, 4096
# A higher degree pays if it divides the error by this. If not, it is tried again so many levels
# later.
_GAIN_OF_A_DEGREE, _LEVELS_BETWEEN = 2.5, 3
# By dimension. Beyond these a cell's dense block, and compiling its forms, cost more than smaller
# cells do.
_HIGHEST_DEGREE = {1: 8, 2: 6, 3: 4}
# After this many levels without a better estimate, none is expected.
_PATIENCE = 5


@dataclass(frozen=True)
class Goal:
    """`points` is (dimension, n), and `max_memory` is in GB on each rank."""

    tolerance: float
    points: Array
    max_seconds: float
    max_memory: float


def goal_of(
    tolerance: float | None, at: ArrayLike | None, mesh: Any, max_seconds: float, max_memory: float
) -> Goal | None:
    if tolerance is None and at is None:
        return None
    if tolerance is None or at is None:
        raise InputError("`tolerance` and `at` go together: the error wanted, and at which points")
    limits = {"tolerance": tolerance, "max_seconds": max_seconds, "max_memory": max_memory}
    for name, value in limits.items():
        if not (isinstance(value, Real) and value > 0):
            raise InputError(f"`{name}` must be a positive number, not {value!r}")
    d = dimension_of(mesh)
    try:
        points = np.array(at, dtype=float)
    except (TypeError, ValueError):
        points = np.empty(0)
    if not (points.size and np.isfinite(points).all() and (d == 1 or points.shape[-1:] == (d,))):
        raise InputError(f"`at` must list points with {d} coordinate(s) each, not {at!r}")
    return Goal(float(tolerance), points.reshape(-1, d).T, max_seconds, max_memory)


class _Estimated(NamedTuple):
    """
    Args:
        local: The share of the mesh's part that changes from a point to its neighbours, and so
            comes from their own cells.
        order: That at which the steps' part falls.
        told: The warnings of its main solve.
    """

    numerics: Numerics
    found: Solved
    of_mesh: float
    of_steps: float
    of_the_rest: float
    local: float
    order: float
    told: list[warnings.WarningMessage]

    @property
    def error(self) -> float:
        return self.of_mesh + self.of_steps + self.of_the_rest


class _LimitError(Exception):
    """Not a SolverError, since a march would take that for an unstable cut-off and start again."""


def refined(question: Value | Law, numerics: Numerics, goal: Goal, watching: Watching) -> Solution:
    require_count(numerics.degree, "degree")
    steps = _scaled(numerics.steps, 2) if _count(numerics.steps) == 1 else numerics.steps
    numerics = replace(numerics, degree=max(numerics.degree, 2), steps=steps)
    started, refinement = perf_counter(), _Refinement(question, numerics, goal, watching)
    limit = refinement.run()
    if (best := refinement.best) is None:
        raise SolverError(f"there is no first estimate, since {limit}")
    for each in best.told:
        warnings.warn(each.message, stacklevel=3)
    solution = best.found.solution
    solution.statistics = replace(solution.statistics, seconds=perf_counter() - started)
    solution.error_estimate, solution.converged = best.error, limit is None
    if limit is not None:
        doubt(
            f"the error estimate {best.error:.2g} misses the tolerance {goal.tolerance:g}: {limit}"
        )
    return solution


class _Refinement:
    def __init__(
        self, question: Value | Law, first: Numerics, goal: Goal, watching: Watching
    ) -> None:
        self._question, self._first, self._goal, self._watching = question, first, goal, watching
        self._problem, self._comm = question.problem, first.comm
        self._generator = dynamics(self._problem.sde, len(goal.points)).generator
        d = len(goal.points)
        data = [boundary_formula(each, d) for each in self._problem.boundaries]
        self._has_timed_data = bool(
            Timing([*data, ZERO if self._problem.source is None else self._problem.source], d)
        )
        self._deadline = perf_counter() + goal.max_seconds
        self._silent = Watching(watching.snapshots, self._check_time, samples=True)
        self._size, self._until_a_degree = 0.0, 0
        self._chance, self._is_smooth = Chance(), True
        self.best: _Estimated | None = None

    def run(self) -> str | None:
        """None once the tolerance is met, and otherwise what has stopped it."""
        numerics, stalled, tolerance = self._first, 0, self._goal.tolerance
        level: _Estimated | None = None
        try:
            while True:
                before, level = level, self._level(numerics, level)
                self._until_a_degree -= 1
                if before is not None and before.numerics.degree < numerics.degree:
                    pays = _GAIN_OF_A_DEGREE * level.of_mesh < before.of_mesh
                    self._until_a_degree, self._is_smooth = 0 if pays else _LEVELS_BETWEEN, pays
                stalled = 0 if self.best is None or level.error < self.best.error else stalled + 1
                # Later levels know more of the cut-offs, and may show that the best was not so
                # good.
                if self.best is None or level.error <= self._revised(self.best, level).error:
                    self.best = level
                if level.error <= tolerance:
                    self.best = level
                    return None
                if level.of_the_rest > max(tolerance, level.of_mesh + level.of_steps):
                    return self._floor_reason(level)
                if stalled >= _PATIENCE:
                    return "further refinement brought no gain"
                numerics = self._next(level)
        except _LimitError as error:
            return str(error)
        except SolverError as error:
            if self.best is None:
                raise
            return f"a finer solve failed: {error}"

    def _revised(self, best: _Estimated, later: _Estimated) -> _Estimated:
        x = self._goal.points.T
        strayed = np.abs(best.found.solution(x) - later.found.solution(x)).max() - later.error
        rest = max(best.of_the_rest, later.of_the_rest)
        self.best = best._replace(of_mesh=max(best.of_mesh, strayed), of_the_rest=rest)
        return self.best

    def _floor_reason(self, level: _Estimated) -> str:
        if self._chance.seen * self._size < level.of_the_rest / 2:
            return "the flows' tolerance and rounding allow no better"
        return (
            f"the process reaches a cut-off of the mesh with a chance of {self._chance.seen:.2g}; "
            "move it out, or give it a boundary"
        )

    def _level(self, numerics: Numerics, before: _Estimated | None) -> _Estimated:
        question, goal = self._question, self._goal
        self._require_memory(numerics)
        with _noting_warnings():
            lower = replace(numerics, degree=numerics.degree - 1)
            same = before is not None and _same_discretisation(before.numerics, lower)
            coarse = before.found if before and same else question.solve(lower, self._silent)
        self._check_time()
        with _noting_warnings() as told:
            found = question.solve(
                numerics, replace(self._watching, progress=self._report, samples=True)
            )
        u, self._size = found.solution, _range_of(found, question.forward)
        x = around(found.space, goal.points)
        changes = u(x) - coarse.solution(x)
        largest = float(np.abs(changes).max())
        # From the end of a slit the error falls like 1/degree², so it is that many differences.
        of_mesh = max(_SAFETY, numerics.degree / 2) * largest
        local = min(float(np.ptp(changes, axis=0).max()) / (largest or 1.0), _MOST_LOCAL)
        kept = before is not None and before.numerics.steps is numerics.steps
        if before is not None and kept:
            change = np.abs(u(goal.points.T) - before.found.solution(goal.points.T)).max()
            of_mesh = max(of_mesh, float(change) / _MOST_GAIN)
        if before is not None and not self._is_smooth and remeshing.is_local(numerics.mesh):
            of_mesh = max(of_mesh, before.of_mesh / _MOST_ROUGH_GAIN)
        with _noting_warnings():
            x = x.reshape(-1, len(goal.points))
            if before is not None and kept and before.of_steps < _NEGLIGIBLE * goal.tolerance:
                of_steps, order = max(before.of_steps, _imaginary(found, x)), before.order
            else:
                of_steps, order = self._of_steps(lower, coarse, found, x)
            # The chance takes two more solves, so it is found again only where it may decide.
            matters = self._chance.at_most * self._size > _NEGLIGIBLE * goal.tolerance
            decides = of_mesh + of_steps <= max(goal.tolerance, self._chance.seen * self._size)
            if found.has_cut_offs and (before is None or (matters and decides)):
                self._chance = question.chance(
                    numerics, goal.points, Watching(progress=self._check_time, samples=True)
                )
        exact = self._problem.maturity == math.inf and not numerics.flows.iterative
        of_flows = _TIGHTEST if exact else numerics.flows.tolerance or _LOOSEST
        rest = self._chance.seen * self._size + of_flows * float(
            u.weighted_norm() if exact else np.abs(u(x)).max()
        )
        return _Estimated(numerics, found, of_mesh, of_steps, rest, local, order, told)

    def _of_steps(
        self, lower: Numerics, coarse: Solved, found: Solved, x: Array
    ) -> tuple[float, float]:
        """That part of the error, and the order at which it falls."""
        statistics, scheme = found.solution.statistics, lower.scheme
        constant = not (self._generator.timing or self._has_timed_data)
        if not statistics.steps or (
            statistics.scheme == UNSPLIT and constant and lower.flows.method != "rational"
        ):  # One exact exponential.
            return 0.0, 1.0
        halved = self._question.solve(replace(lower, steps=_scaled(lower.steps, 0.5)), self._silent)
        # Events and breakpoints have steps of their own, which halving the count may not change.
        ratio = coarse.solution.statistics.steps / halved.solution.statistics.steps
        if ratio < 2 and (
            self._problem.events or self._problem.breakpoints or self._watching.snapshots
        ):
            return math.inf, 1.0
        change = float(np.abs(coarse.solution(x) - halved.solution(x)).max())
        if found.imaginary is None or coarse.imaginary is None or halved.imaginary is None:
            # Walls and kinks may cost a scheme its order, and nothing here shows whether they have.
            return _SAFETY * change / (ratio**2 - 1), min(
                2 if scheme is None else scheme.order or 2, 4
            )
        own, fine, rough = (_imaginary(each, x) for each in (found, coarse, halved))
        assert scheme is not None
        gain = np.clip(rough / (fine or math.inf), ratio, ratio ** (scheme.order or 2))
        return max(own, _SAFETY * change / (gain - 1)), math.log(gain, ratio)

    def _next(self, level: _Estimated) -> Numerics:
        numerics, wanted = (
            level.numerics,
            max(self._goal.tolerance - level.of_the_rest, level.of_the_rest),
        )
        size = level.found.solution.weighted_norm() or 1.0
        tight = float(np.clip(_FOR_THE_FLOWS * self._goal.tolerance / size, _TIGHTEST, _LOOSEST))
        given = self._first.flows.tolerance
        flows = replace(numerics.flows, tolerance=tight if given in (None, TOLERANCE) else given)
        finer = replace(numerics, flows=flows, reflect_at_cut_offs=level.found.reflects)
        # What a coarse mesh cannot resolve passes for an error of the steps, so the mesh goes
        # first.
        for_steps = max(_FOR_THE_STEPS * wanted, level.of_mesh / 2)
        if level.of_steps > for_steps:
            needed = math.log2(min(level.of_steps / for_steps, 1e9)) / level.order
            growth = 2 if level.of_steps == math.inf else min(2 ** math.ceil(needed), _MOST_GROWTH)
            if growth * _count(numerics.steps) > _MOST_STEPS:
                raise _LimitError(f"it would take more than {_MOST_STEPS:,} steps")
            finer = replace(finer, steps=_scaled(numerics.steps, growth))
        if level.of_mesh > _FOR_THE_MESH * wanted or (
            finer.steps is numerics.steps and flows == numerics.flows
        ):
            finer = replace(finer, **self._finer_space(level))
        return finer

    def _finer_space(self, level: _Estimated) -> dict[str, Any]:
        mesh, degree, points = level.numerics.mesh, level.numerics.degree, self._goal.points
        may_rise = degree < _HIGHEST_DEGREE[len(points)]
        local = remeshing.is_local(mesh)
        if may_rise and (self._until_a_degree <= 0 or not local):
            return {"degree": degree + 1}
        if not remeshing.is_straight(mesh):
            raise _LimitError("curved cells cannot be divided; start from a finer mesh")
        if not local:
            return {"mesh": remeshing.divided(mesh, [np.empty(0)])}
        with _noting_warnings():
            watching = Watching(progress=self._check_time, samples=True)
            dual = self._question.dual(level.numerics, level.found, points, watching)
        x, forward = (
            around(level.found.space, points).reshape(-1, len(points)).T,
            self._question.forward,
        )
        residuals, own = indicators(mesh, self._generator, level.found, dual, x, forward=forward)
        marks = remeshing.marked(mesh, (1 - level.local) * residuals + level.local * own)
        return {"mesh": remeshing.divided(mesh, marks)}

    def _require_memory(self, numerics: Numerics) -> None:
        problem = (
            replace(self._problem, maturity=1.0)
            if self._problem.maturity == math.inf
            else self._problem
        )
        work = workload(problem, numerics, np.arange(_count(numerics.steps) + 1))
        needed = work.predict(choose(work, numerics.flows, self._comm)).bytes / 1e9
        if needed > self._goal.max_memory:
            raise _LimitError(
                f"{work.unknowns:,.0f} unknowns would need about {needed:.2g} GB, which is more "
                f"than max_memory = {self._goal.max_memory:g}"
            )

    def _report(self, done: int, total: int) -> None:
        self._check_time()
        if self._watching.progress is not None:
            self._watching.progress(done, total)

    def _check_time(self, *_: int) -> None:
        if on_any_rank(self._comm, perf_counter() > self._deadline):
            raise _LimitError(f"it reached max_seconds = {self._goal.max_seconds:g}")


@contextmanager
def _noting_warnings() -> Iterator[list[warnings.WarningMessage]]:
    """What is doubtful about a coarse level is no news to the user."""
    with warnings.catch_warnings(record=True) as told:
        warnings.simplefilter("always")
        yield told


def _same_discretisation(one: Numerics, other: Numerics) -> bool:
    return one.mesh is other.mesh and one.steps is other.steps and one.degree == other.degree


def _imaginary(found: Solved, x: Array) -> float:
    if found.imaginary is None:
        return 0.0
    return float(np.abs(found.imaginary.evaluate(x.T, [0] * x.shape[1])).max()) + found.dropped


def _range_of(found: Solved, forward: bool) -> float:
    """Of the values that a path might have met beyond a cut-off. A law starts as a spike, so only
    its end counts."""
    samples = [found.samples[max(found.samples)]] if forward else list(found.samples.values())
    mine = [[each.max(initial=-np.inf), -each.min(initial=np.inf)] for each in samples]
    highest, below = np.max(found.space.comm.allgather(np.max(mine, axis=0)), axis=0)
    # A solution that is flat on the mesh, such as a constant, need not be so beyond it.
    return float(max(highest + below, highest, below))


def _count(steps: Steps) -> int:
    if isinstance(steps, Graded):
        return steps.steps
    if np.ndim(steps):
        return len(steps) - 1  # type: ignore[arg-type]
    require_count(steps, "steps")
    return int(steps)  # type: ignore[arg-type]


def _scaled(steps: Steps, factor: float) -> Steps:
    count = max(math.floor(_count(steps) * factor), 1)
    if isinstance(steps, Graded):
        return replace(steps, steps=count)
    if np.ndim(steps):
        return np.interp(np.linspace(0, _count(steps), count + 1), range(_count(steps) + 1), steps)  # type: ignore[arg-type]
    return count
