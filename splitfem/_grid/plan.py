"""A model and a contract, planned once and solved at any level, backward in time or by the adjoint.

Between the contract's dates the value solves ∂u/∂t + L u = 0, with the generator L of the SDE. On a
date it is changed by the contract's rules. A plan is made in three stages:

1. `planning/layout.py` chooses the coordinates and the axes of the mesh.
2. `marching/problem.py` writes L in those coordinates, and lists the dates.
3. `marching/choice.py` chooses the method that gets from one date to the next.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from splitfem._core.arrays import Array, Coordinates
from splitfem._core.errors import InputError
from splitfem._core.problem.dynamics import Dynamics
from splitfem._core.problem.schedule import Ramp, Schedule
from splitfem._core.time.march import AdjointStep, DifferentiableStep, march
from splitfem._grid.level import Level
from splitfem._grid.marching.choice import choose_method, stepping_method, suits_correlated_flows
from splitfem._grid.marching.dates import Date
from splitfem._grid.marching.periods import PeriodStepper
from splitfem._grid.marching.problem import TransformedProblem
from splitfem._grid.planning.axis import Axis
from splitfem._grid.planning.layout import Layout, following_bounds, lay_out
from splitfem._grid.planning.survey import SOME_TIME
from splitfem._grid.planning.transform import Transform
from splitfem._grid.space.grid import Grid
from splitfem._grid.space.kinks import KinkFinder, Kinks
from splitfem._grid.space.limited_projection import LimitedProjection
from splitfem._grid.space.projection import Projection
from splitfem._grid.space.tensor_projection import TensorProjection, tensor_payoff
from splitfem._grid.steppers.flow import FlowMaker
from splitfem._grid.steppers.methods import ADI, KRONECKER, KRYLOV, Method

# Paths may reach a cut-off with this share of the accuracy as their probability.
_TAIL_PER_ACCURACY = 0.1


class Plan(TransformedProblem):
    """
    Args:
        accuracy: The error wanted, relative to the contract's size. It sets the coarsest level.
        tail: The probability with which paths may reach a cut-off of that level.
        method: Used if the problem allows it. By default, the cheapest.
        split: Whether levels will ask for a splitting scheme.
        like: The layout and the coordinates to use, in place of planning anew.
    """

    def __init__(
        self,
        dynamics: Dynamics,
        schedule: Schedule,
        accuracy: float,
        *,
        tail: float | None = None,
        method: Method | None = None,
        split: bool = False,
        like: tuple[Layout, Transform] | None = None,
    ) -> None:
        if like is not None:
            super().__init__(dynamics, schedule, accuracy, *like)
        else:
            tail = tail or _TAIL_PER_ACCURACY * accuracy
            # Aligned axes have a high degree at fresh jumps, which ADI would not damp. So a problem
            # that is left to the other methods is planned again.
            for may_align in (method in (None, KRONECKER) and not split, False):
                layout = lay_out(dynamics, schedule, accuracy, tail, may_align=may_align)
                super().__init__(dynamics, schedule, accuracy, layout, layout.transform)
                if not layout.aligned or suits_correlated_flows(self):
                    break
        self._wanted, self._split = method, split
        self.method = choose_method(self, method, split=split)
        self._known_kinks: dict[int, Kinks] = {}

    def with_parameters(
        self, dynamics: Dynamics, schedule: Schedule | None = None, *, same_axes: bool = False
    ) -> "Plan":
        """The same mesh for other parameters, so that prices depend on them smoothly."""
        transform = self.transform
        if self.layout.floating:
            transform = following_bounds(self.layout, dynamics, self.schedule.maturity)
        # Rotated axes are rescaled with the volatilities, so that the factors stay independent.
        if transform.basis is not None and not same_axes:
            old, new = (self._diffusion_sizes(each) for each in (self.dynamics, dynamics))
            transform = replace(
                transform, basis=transform.basis * np.where(old * new > 0, new / old, 1.0)[:, None]
            )
        plan = Plan(
            dynamics,
            schedule or self.schedule,
            self.accuracy,
            # The other methods rest on a structure that the new parameters may lack.
            method=self.method if self.method in (ADI, KRYLOV) else self._wanted,
            split=self._split,
            like=(self.layout, transform),
        )
        if self.method.takes_time_steps:
            plan.method = stepping_method(plan.method)
        return plan

    def shape(self, level: Level) -> list[tuple[int, int]]:
        """The cells and the degree of each axis."""
        return [axis.size(n, level.degree, cells) for axis, n, cells in self._axes_at(level)]

    def grid(self, level: Level) -> Grid:
        return Grid([axis.line(n, level.degree, cells) for axis, n, cells in self._axes_at(level)])

    def payoff(self, grid: Grid) -> Array:
        """The projected payoff as [state, *axes]. Axes that it ignores have length 1."""
        last, kinks, states = self.dates[0], self._kinks(0), self.schedule.states
        if kinks and not kinks.jumps:
            coarsest = [axis.line(0).size for axis in self.layout.axes]
            values = tensor_payoff(grid, states, last.change, kinks, self.accuracy, coarsest)
        else:
            update = self._projection(grid, last, states, None)
            values = update.initial(singular=not isinstance(self.schedule.payoff, Ramp))
        if not math.isfinite(values.sum()):
            places = np.argwhere(~np.isfinite(values))[0][1:]
            y = [line.nodes[i] for line, i in zip(grid.lines, places, strict=True)]
            state = zip(self.dynamics.state, self.transform.state(last.time, y), strict=True)
            where = ", ".join(f"{name} = {x:.6g}" for name, x in state)
            raise InputError(f"the payoff is not finite at {where}")
        return values

    def last_values(self, grid: Grid) -> Array:
        """The payoff as values[state, node]."""
        values = np.empty((self.schedule.states, *grid.shape))
        values[:] = self.payoff(grid)
        return values.reshape(len(values), -1)

    def steps(
        self,
        grid: Grid,
        level: Level,
        flows: FlowMaker | None = None,
        states: int | None = None,
        *,
        singly: bool = False,
    ) -> Iterator[DifferentiableStep]:
        """From just before the maturity back to today. Each is made when its turn comes.

        Time steps come in runs, unless they are wanted `singly`.
        """
        periods = PeriodStepper(self, self.method, grid, level, flows)
        if singly:
            periods.node_steps = 1
        for number, date in enumerate(self.dates):
            if number and date.changes_values:
                yield self.update(grid, number, states)
            yield from periods.steps(*self.period(number))

    def update(self, grid: Grid, number: int, states: int | None = None) -> Projection:
        """The step across a date. Dates are numbered back from the maturity, which is 0."""
        date, states = self.dates[number], states or self.schedule.states
        if (kinks := self._kinks(number)) and kinks.aligned:
            return TensorProjection(grid, date.time, states, date.change, kinks.levels)
        return self._projection(grid, date, states, date.move if date.drops else None)

    def period(self, number: int) -> tuple[float, float]:
        """The start and the end of the period that leads up to a date."""
        earlier = self.dates[number + 1].time if number + 1 < len(self.dates) else 0.0
        return earlier, self.dates[number].time

    def solve(
        self, grid: Grid, level: Level, flows: FlowMaker | None = None, **hooks: Any
    ) -> Array:
        """Today's values[state, node]. The hooks are those of `march`."""
        return march(self.last_values(grid), self.steps(grid, level, flows), **hooks)

    def solve_adjoint(
        self,
        grid: Grid,
        level: Level,
        adjoints: Array,
        later: Callable[[int], Array],
        **hooks: Any,
    ) -> Array:
        """Carry the derivatives of a price by today's values forward to the maturity.

        From a point evaluation this solves the discrete Fokker–Planck equation, for the state
        prices. `later(k)` gives the values after k steps of `solve`, at which exercise decisions
        are held fixed. Without decisions, pass values of the solution's magnitude, such as the
        largest absolute payoff at each node.
        """
        steps = list(self.steps(grid, level, states=len(adjoints)))
        toward_maturity = (AdjointStep(steps[k], later(k)) for k in reversed(range(len(steps))))
        return march(adjoints, toward_maturity, **hooks)

    def _projection(
        self, grid: Grid, date: Date, states: int, move: Callable[[Coordinates], Array] | None
    ) -> Projection:
        arguments = grid, date.time, states, date.change, move, self.coefficients.absorbing
        if date.last_rights and grid.lines[0].degree == 1:
            return LimitedProjection(date.exercised, *arguments)
        return Projection(*arguments)

    def _kinks(self, number: int) -> Kinks | None:
        """Those of a date, found once for all levels, if a tensor quadrature may serve it."""
        date = self.dates[number]
        if not self.layout.aligned or date.drops:
            return None
        if number not in self._known_kinks:
            self._known_kinks[number] = self._finder.kinks(
                date.change if number else lambda y, _, mark: date.change(y, None, mark)
            )
        return self._known_kinks[number]

    @cached_property
    def _finder(self) -> KinkFinder:
        ranges = [(axis.lower, axis.upper) for axis in self.layout.axes]
        return KinkFinder(ranges, self.schedule.states)

    def _axes_at(self, level: Level) -> Iterator[tuple[Axis, int, int | None]]:
        """Each axis with its refinement level and any number of cells that the user has set."""
        refinements, cells = list(level.refinements), level.cells or (None,)
        if self.schedule.exercise:
            refinements[0] = level.halvings
        for number, (axis, own) in enumerate(zip(self.layout.axes, refinements, strict=True)):
            yield axis.focused if level.focused else axis, own, cells[number % len(cells)]

    def _diffusion_sizes(self, dynamics: Dynamics) -> Array:
        plain = replace(self.transform, basis=None)
        d = len(plain.maps)
        time = np.array(SOME_TIME * self.schedule.maturity)
        covariance = plain.coefficients(dynamics, time, list(np.zeros(d)))[1]
        return np.sqrt([covariance[i][i] for i in range(d)])
