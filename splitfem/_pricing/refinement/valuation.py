"""Read today's value and its derivatives off a solved level.

Delta and gamma are derivatives of the finite-element solution. Theta follows from those by the
equation itself, ∂u/∂t = −L u. Exercise and any rules of today are applied to the result, at the
point.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from itertools import combinations_with_replacement
from typing import Any

import numpy as np

from splitfem._core.arrays import Array, Coordinates
from splitfem._core.errors import InputError
from splitfem._core.functions.pieces import at
from splitfem._core.problem.dynamics import Restated
from splitfem._core.problem.jumps import jump_law
from splitfem._core.problem.market import Market
from splitfem._core.problem.schedule import Schedule
from splitfem._grid.marching.dates import INSTANT, exercised, knocked, rights_at
from splitfem._grid.marching.jumps import jump_generator
from splitfem._grid.plan import Plan
from splitfem._grid.space.grid import Grid, along_axis
from splitfem._grid.space.projection import stacked

# Of the contract's size: values this close to what exercise pays are exercised.
_IN_ACTIVE_SET = 1e-11
# A point is disturbed by an exercise boundary among these nodes around it. The error is at most
# this share of the premium's second difference: twice what misplacing it by half a cell would cost.
_AROUND, _MISPLACED = np.arange(-3, 4)[:, None], 1 / 4
# With P1 cells, the neighbours lie this share of a high-order cell away.
_NEIGHBOURHOOD = 0.2

# Derivatives of given orders at points[axis, point], as [order, state, point]. Given a matrix that
# acts along the first axis, a further row has the value of its product with the solution.
type Derivatives = Callable[[Array, Sequence[Sequence[int]], Array | None], Array]
type _Seen = tuple[Restated, Schedule, Plan | None, Any]


class Valuation:
    """Today's values on a grid, or the means to get them at one point by an adjoint solve.

    Without a plan there is nothing to solve, since all is settled today.
    """

    def __init__(
        self,
        view: Restated,
        schedule: Schedule,
        plan: Plan | None = None,
        grid: Grid | None = None,
        values: Array | Derivatives | None = None,
    ) -> None:
        self._view, self._schedule, self._plan = view, schedule, plan
        self._grid, self._values = grid, values

    def near(self, states: Array, *, smooth: bool) -> Callable[..., Array]:
        """A function for the value of each of the contract's states, close to today and to
        `states`.

        It is the solution's Taylor polynomial in the coordinates, of degree two if `smooth`. Its
        differences are therefore the exact Greeks of the discrete solution. Its argument `seen`
        gives another view, schedule and plan, and something to add to each state's value.
        """
        plan, size = self._plan, self._schedule.size
        if plan is not None:
            centre = self.centre(states)
            taylor = self._taylor(centre, smooth)
            active_set = [premium <= _IN_ACTIVE_SET * size for premium in self._premiums(centre)]

        def value(time: float, state: Array, seen: _Seen | None = None) -> Array:
            view, schedule, own, added = seen or (self._view, self._schedule, plan, 0.0)
            rights = rights_at(schedule, 0.0)
            rules = [rule for when, rule in reversed(schedule.events) if when == 0]
            x, scale = view.embed(time, state)
            market = Market(view.dynamics, time, x)
            if own is None:
                values = stacked(schedule.payoff(market), 1) + np.zeros(
                    (schedule.states, len(x[0]))
                )
            else:
                values = taylor(time, own.transform.coordinates(time, x)) + added
                for right, touches in zip(rights, active_set, strict=True):
                    values = np.where(touches, right.gain(market), values)
            for barrier in schedule.barriers if plan is None else ():
                values = knocked(barrier, market, values)
            values = exercised(rights if plan else (), market, values)
            for rule in rules:
                values = stacked(rule(market, values), 1) + 0 * values
            return values * scale

        return value

    def beside(self, states: Array) -> Array:
        """The values at the next coarse edges along the first axis, as [side, state, point].

        Two levels may agree at one point by chance, but hardly at these as well. Aligned axes all
        cross kinks, so the points then move along each.
        """
        if self._plan is None or not isinstance(self._values, np.ndarray):
            return np.zeros((2, self._schedule.states, states.shape[1]))
        assert self._grid is not None
        layout, centre = self._plan.layout, self.centre(states)
        points = np.concatenate([centre, centre], axis=1)
        for number, axis in enumerate(layout.axes if layout.aligned else layout.axes[:1]):
            line, away = axis.line(0), max(round(axis.fineness * _NEIGHBOURHOOD), 1)
            slack = 1e-9 * (line.edges[-1] - line.edges[0])
            places = line.edges.searchsorted(centre[number] + np.array([[-slack], [slack]]))
            places += np.array([[-away], [away - 1]])
            inner, edges = (
                (places > 0) & (places < line.cells),
                line.edges.take(places, mode="clip"),
            )
            points[number] = np.where(inner, edges, centre[number]).ravel()
        values = self._grid.evaluate(self._values, points)
        return values.reshape(len(values), 2, -1).swapaxes(0, 1) * self._view.embed(0.0, states)[1]

    def hidden_error(self, states: Array) -> Array:
        """How wrong the price may be beside an exercise boundary, as [state, point].

        All levels that exercise give the same number, so their differences show nothing. The
        premium for waiting leaves the boundary as a parabola, so misplacing that costs a share of
        its rise over a cell.
        """
        hidden_error = np.zeros((self._schedule.states, states.shape[1]))
        if self._grid is None or not self._schedule.exercise:
            return hidden_error
        centre, line = self.centre(states), self._grid.lines[0]
        places = line.nodes.searchsorted(centre[0]) + _AROUND
        points = np.concatenate([centre] * len(_AROUND), axis=1)
        x = line.nodes.take(places, mode="clip")
        points[0], gaps = x.ravel(), x[1:] - x[:-1]
        for premium in self._premiums(points):
            premium = premium.reshape(len(hidden_error), len(_AROUND), -1)
            touches = premium.min(axis=1) <= _IN_ACTIVE_SET * self._schedule.size
            if touches.any():
                slopes = np.diff(premium, axis=1) / np.maximum(gaps, 1e-300)
                rise = np.abs(np.diff(slopes, axis=1) * np.minimum(gaps[1:], gaps[:-1])).max(axis=1)
                hidden_error = np.maximum(hidden_error, _MISPLACED * rise * touches)
        return hidden_error

    def require_inside(self, states: Array) -> None:
        if self._grid is not None:
            for line, y in zip(self._grid.lines, self.centre(states), strict=True):
                slack = 1e-12 * (line.edges[-1] - line.edges[0])
                if not (line.edges[0] - slack <= y.min() and y.max() <= line.edges[-1] + slack):
                    raise InputError("a state lies outside the mesh, where the process hardly gets")

    def centre(self, states: Array) -> Array:
        assert self._plan is not None
        return np.array(self._plan.transform.coordinates(0.0, self._view.embed(0.0, states)[0]))

    def _premiums(self, points: Array) -> list[Array]:
        """For each right, what waiting is worth to its owner. It is exact at the nodes."""
        assert self._grid is not None
        return [self._grid.evaluate(premium, points) for premium in self._nodal_premiums]

    @cached_property
    def _nodal_premiums(self) -> list[Array]:
        plan, grid, result = self._plan, self._grid, []
        assert plan is not None and grid is not None
        market = Market(plan.dynamics, 0.0, lambda: plan.transform.state(0.0, grid.coordinates))
        for right in rights_at(self._schedule, 0.0):
            assert isinstance(self._values, np.ndarray)
            premium = self._values.reshape(-1, *grid.shape) - right.gain(market)
            # A right that does not hold at a node has an infinite gain there.
            premium = np.minimum(-premium if right.issuer else premium, self._schedule.size)
            if right.states is not None:
                premium[[s for s in range(len(premium)) if s not in right.states]] = (
                    self._schedule.size
                )
            result.append(premium.reshape(len(premium), -1))
        return result

    def _derivatives(
        self, centre: Array, orders: Sequence[Sequence[int]], jumps: Array | None = None
    ) -> Array:
        grid, values = self._grid, self._values
        assert grid is not None and values is not None
        if callable(values):
            return values(centre, orders, jumps)
        rows = [grid.evaluate(values, centre, order) for order in orders]
        if jumps is not None:
            rows.append(grid.evaluate(along_axis(grid.shape, 0, jumps, values), centre))
        return np.array(rows)

    def _jump_term(self) -> Array | None:
        """Today's jump integral with its intensity, as a matrix along the first axis."""
        plan, grid = self._plan, self._grid
        assert plan is not None and grid is not None
        if (jumps := plan.dynamics.jumps) is None:
            return None
        centre = float(jump_law(jumps).centre(0.0))
        return at(jumps.intensity, 0.0) * jump_generator(jumps, plan.layout, grid.lines[0], centre)

    def _taylor(self, centre: Array, smooth: bool) -> Callable[[float, Coordinates], Any]:
        plan, d = self._plan, len(centre)
        assert plan is not None
        if not smooth:
            (level,) = self._derivatives(centre, [[0] * d])
            return lambda *_: level
        units, pairs = np.eye(d, dtype=int), list(combinations_with_replacement(range(d), 2))
        orders = [0 * units[0], *units, *(units[i] + units[j] for i, j in pairs)]
        jumps = self._jump_term()
        jet = self._derivatives(centre, [order.tolist() for order in orders], jumps)
        value, gradient = jet[0], jet[1 : d + 1]
        hessian = np.empty((d, *gradient.shape))
        for (i, j), second in zip(pairs, jet[d + 1 : len(orders)], strict=True):
            hessian[i, j] = hessian[j, i] = second
        drift, covariance, rate = plan.transform.coefficients(plan.dynamics, np.array(0.0), centre)
        moment = 1e3 * INSTANT
        rate = rate - np.diff(plan.coefficients.log_discounts(np.array([0.0, moment])))[0] / moment
        change = rate * value - sum(
            drift[i] * gradient[i] + sum(covariance[i][j] * hessian[i, j] for j in range(d)) / 2
            for i in range(d)
        )

        if jumps is not None:
            change = change - jet[-1]
        if (income := self._schedule.income) is not None:
            market = Market(plan.dynamics, 0.0, plan.transform.state(0.0, centre))
            change = change - stacked(income(market), 1)

        def taylor(time: float, y: Coordinates) -> Array:
            offset = (np.array(y) - centre)[:, None]
            slopes = gradient + (hessian * offset).sum(axis=1) / 2
            return value + change * time + (slopes * offset).sum(axis=0)

        return taylor
