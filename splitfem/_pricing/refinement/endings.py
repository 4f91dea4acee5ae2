"""The probability that a contract ends on each of its dates, as an autocallable reports it.

One adjoint solve carries a unit mass forward from today's state, without discounting. Each date
removes the mass on which the contract ends.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from mpi4py import MPI

from splitfem._core.errors import InputError, SolverError
from splitfem._core.problem.dynamics import Dynamics, Model, Restated
from splitfem._core.problem.market import Market
from splitfem._core.problem.schedule import Rule, Schedule
from splitfem._grid.level import Level
from splitfem._grid.space.grid import Grid
from splitfem._grid.space.projection import Projection
from splitfem._pricing.refinement.controller import Refinement
from splitfem._pricing.refinement.levels import solve_levels
from splitfem._pricing.refinement.measurement import PRICE, Measure, Measurement
from splitfem._pricing.refinement.recorder import Recorder
from splitfem._pricing.refinement.task import Task
from splitfem._pricing.solver import Solver, limits_only

# Probabilities are read as percentages, so they need not be as fine as the price. Their
# tolerance is this many times its relative one, within these limits.
_LOOSER, _FINEST, _COARSEST = 20, 1e-3, 2e-2

type Endings = Sequence[tuple[float, Callable[[Market], Any]]]


def end_probabilities(
    model: Model, endings: Endings, limits: Solver, accuracy: float
) -> dict[str, Any]:
    """As details of a result; none if they cannot be found. The last date takes what is left."""
    dynamics, tolerance = model.dynamics(), min(max(_LOOSER * accuracy, _FINEST), _COARSEST)
    now = [float(not ends(Market(dynamics))) for time, ends in endings[:-1] if time == 0]
    ahead = [(time, ends) for time, ends in endings[:-1] if time > 0]
    alive, error = np.zeros(len(ahead)), 0.0
    if ahead and all(now):
        try:
            task = _Survival(model, dynamics, ahead, endings[-1][0], limits_only(limits), tolerance)
            refinement = Refinement(task, np.full(len(ahead), tolerance / 2))
            solve_levels(refinement, MPI.COMM_SELF, Recorder(), 0)
        except (InputError, SolverError):
            return {}
        assert refinement.best is not None
        alive, error = refinement.best.values[PRICE], 2 * float(refinement.best.errors.max())
    falling = np.minimum.accumulate([1.0, *now, *alive.clip(0.0), 0.0])
    return {
        "end_probability": tuple((falling[:-1] - falling[1:]).tolist()),
        "end_probability_error": error,
    }


class _Survival(Task):
    """Measures the mass that is left after each date, of a unit that starts at today's state."""

    def __init__(
        self,
        model: Model,
        dynamics: Dynamics,
        endings: Endings,
        maturity: float,
        solver: Solver,
        accuracy: float,
    ) -> None:
        def remove(ends: Callable[[Market], Any]) -> Rule:
            return lambda market, later: np.where(ends(market), 0.0, later)

        self._times = [time for time, _ in endings]
        schedule = Schedule(
            maturity=maturity,
            payoff=lambda _: 1.0,
            size=1.0,
            events=[(time, remove(ends)) for time, ends in endings],
            restate=lambda own: Restated(replace(own, discount=0.0, log_discount=None)),
        )
        super().__init__(model, dynamics, [schedule], (), solver, accuracy)
        self.sizes = np.ones(len(endings))

    def solve(
        self,
        level: Level,
        flows: Any,
        hooks: Callable[[Grid], dict[str, Any]],
        subdomain_of: Any = None,
    ) -> Measure:
        plan = self.plan
        assert plan is not None
        grid = plan.grid(level)
        start = np.array(plan.transform.coordinates(0.0, self.today))[:, 0]
        mass, ones, left = grid.functional(start)[None], np.ones((1, grid.size)), list[float]()
        after_step = hooks(grid)["after_step"]
        steps = list(plan.steps(grid, level))
        for done in range(1, len(steps) + 1):
            step = steps.pop()  # It is then freed, with any matrices that it has made.
            mass = step.adjoint(mass, ones)
            if isinstance(step, Projection) and step.time >= self._times[len(left)]:
                left.append(mass.sum())
            if len(left) == len(self._times):
                break
            after_step(done, mass)
        alive = np.array(left)
        return lambda _: Measurement.of([alive], [alive, alive], 0 * alive)
