"""The discrete adjoint: a price's derivatives by all parameters, from two solves.

A solve is a chain of steps uₖ₊₁ = Sₖ(uₖ, p) from the payoff u₀, and the price is P = g · uₙ, where
g evaluates at today's state. The *adjoints* λₖ = ∂P/∂uₖ follow from λₙ = g and λₖ = (∂Sₖ/∂u)ᵀ λₖ₊₁.
They run from today to the maturity, and are the discrete state prices. Then

    dP/dp = λ₀ · ∂u₀/∂p + Σₖ λₖ₊₁ · ∂Sₖ/∂p,

and between dates the sum is the integral ∫ λ(t) · (∂L/∂p) u(t) dt, with the generator L. It is
linear in its coefficients at the nodes. So this module sums λ times each derivative of u once, and
a parameter then costs an evaluation of the coefficients, never a solve. The integral is taken by
quadrature, so the derivatives converge with the levels, but are not exactly those of one level.

This module covers what a parameter does to the coefficients, the rates, the jumps, the income and
the obstacles. `dates.py` covers the payoff, the rules and the dividends, and `gradient.py` today's
state and rules.

`tape.py` supplies the values u in reverse order, and `duhamel.py` the integral inside an
exponential.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from splitfem._core.arrays import Array
from splitfem._core.errors import SolverError
from splitfem._core.functions.pieces import at
from splitfem._core.problem.jumps import jump_law
from splitfem._core.time.grids import SAME_TIME
from splitfem._grid.kernels.compiled import GridGenerator, add_products
from splitfem._grid.level import Level
from splitfem._grid.marching.periods import PeriodStepper
from splitfem._grid.plan import Plan
from splitfem._grid.space.grid import Grid
from splitfem._grid.steppers.adi import CEILING, FLOOR, OBSTACLE, RATE
from splitfem._grid.steppers.barriers import BarrierMask
from splitfem._grid.steppers.flow import FlowMaker
from splitfem._pricing.adjoint.accumulator import GradientAccumulator
from splitfem._pricing.adjoint.dates import DateSweep
from splitfem._pricing.adjoint.duhamel import pairs
from splitfem._pricing.adjoint.tape import Observer, Tape, TapedAdiSteps, TapedExponential
from splitfem._pricing.refinement.task import Variant

# Evaluating the coefficients has a fixed cost, so the sums for several times are collected first,
# up to so many numbers.
_MOST_WAITING = 500_000
# Gauss points in time within one exponential: at most, and how many more a barrier's layer needs.
_MOST_POINTS, _FOR_A_BARRIER = 24, 4


class Sweep:
    """`memory` is what the tape may keep, in bytes."""

    def __init__(
        self,
        plan: Plan,
        grid: Grid,
        level: Level,
        flows: FlowMaker | None,
        accumulators: Sequence[GradientAccumulator],
        memory: float,
    ) -> None:
        self._plan, self._grid, self._level, self._accumulators = plan, grid, level, accumulators
        self._tape = Tape(
            plan,
            grid,
            level,
            flows,
            Observer(self._after_adi_steps, self._after_exponential),
            memory,
        )
        self._rebated = any(barrier.rebate for barrier in plan.schedule.barriers)
        self._knots, self._periods = np.array(plan.coefficients.knots), dict[int, PeriodStepper]()
        self._varying = self._affected_by("coefficients")
        if not plan.method.takes_time_steps and not any(map(self._may_vary, self._varying)):
            self._varying = []
        self._jumping = self._affected_by("jumps") if plan.dynamics.jumps is not None else []
        coefficients = [plan.coefficients, *(each.plan.coefficients for each in self._varying)]
        self._pairs = sorted({pair for each in coefficients for pair in each.pairs})
        self._generator = GridGenerator(grid.lines, self._pairs)
        self._piecewise_constant = all(each.regimes is not None for each in coefficients)
        self._piecewise_constant &= not any(each.continuous for each in accumulators)
        self._one_sum_for_all_times = all(each.constant for each in coefficients) and not any(
            each.series for each in self._varying
        )
        # By the piece of time, or by the step where coefficients change within the pieces.
        self._waiting: dict[float, tuple[float, Array]] = {}
        self._rates: list[tuple[Array, Array, Array]] = []

    def solve(self, after_step: Callable[[int, Array], object] | None) -> Array:
        return self._tape.solve(after_step)

    def solve_adjoint(self, adjoints: Array) -> None:
        """From the price's derivatives by today's values."""
        plan, grid, accumulators = self._plan, self._grid, self._accumulators
        for place, step, later in self._tape.backwards():
            self._within = sum(plan.period(place.date)) / 2
            if place.number < 0:
                adjoints = DateSweep(plan, grid, place.date, later).adjoint(adjoints, accumulators)
            else:
                adjoints = step.adjoint(adjoints, later)
        DateSweep(plan, grid, 0, None).adjoint(adjoints, accumulators)
        self._settle_coefficients()
        self._settle_rates()

    def _affected_by(self, channel: str) -> list[GradientAccumulator]:
        return [each for each in self._accumulators if each.may_act_through(channel)]

    def _may_vary(self, accumulator: GradientAccumulator) -> bool:
        """Whether a direction changes the coefficients. The integral inside an exponential is dear,
        and a curve of rates does not need it.
        """
        own, base = accumulator.plan.coefficients, self._plan.coefficients
        if not accumulator.learning or own.pairs != base.pairs or own.regimes is None:
            return True
        generator, times = GridGenerator(self._grid.lines, base.pairs), self._knots[1:] - SAME_TIME
        bumped = base.beside(own, base.pairs).on(self._grid, generator, times)
        return bool((bumped != base.on(self._grid, generator, times)).any())

    def _after_adi_steps(self, step: TapedAdiSteps, arriving: Array, record: Array) -> None:
        """The midpoint rule for the integral. `arriving` are the adjoints at the steps' earlier
        end.
        """
        ends = step.time + np.append(np.cumsum(step.durations[:0:-1])[::-1], 0.0)
        middles, adjoints = ends + step.durations / 2, record[:, RATE]
        values = step.values[1:] + step.values[:-1]
        values *= 0.5
        if step.damped:
            values[0] = step.values[1]
        if step.mask is not None and step.mask.beyond is not None:
            adjoints = adjoints * ~step.mask.beyond
        self._rates.append((ends, ends + step.durations, np.vecdot(adjoints, values).sum(axis=1)))
        self._add_products(middles, adjoints, values)

        states = slice(None) if step.mask is None else step.mask.states
        for accumulator in self._affected_by("income") if step.sources is not None else ():
            slopes = accumulator.slope("income", lambda each: self._of(each).income(middles))
            if slopes is not None:
                accumulator.add(middles, (adjoints * slopes[:, states]).sum(axis=(1, 2)))
        if step.obstacles is not None and (accumulators := self._affected_by("obstacles")):
            self._through_obstacles(
                step, arriving, record[:, OBSTACLE], np.append(middles, step.time), accumulators
            )

    def _through_obstacles(
        self,
        step: TapedAdiSteps,
        arriving: Array,
        taken: Array,
        times: Array,
        accumulators: Sequence[GradientAccumulator],
    ) -> None:
        """What a bump adds by changing what exercise pays. `taken` are the adjoints that each step
        exercises.

        Mass that flows into the active set is exercised in the middle of its step, on average. Mass
        that is already there at the earliest time is exercised at once.
        """
        assert step.obstacles is not None
        states = slice(None) if step.mask is None else step.mask.states
        base = self._tape.periods.obstacles(self._within, times)
        for accumulator in accumulators:
            slopes = accumulator.slope(
                "obstacles", lambda each: self._of(each).obstacles(self._within, times), base
            )
            if slopes is None:
                continue
            at_once = arriving * (
                (taken[-1] != 0) & (step.killing_rates is None or step.killing_rates[-1] == np.inf)
            )
            weights = np.concatenate([taken[:-1], [taken[-1] - at_once, at_once]])
            gaps = np.abs(step.values[1:, None] - step.obstacles)
            on_floor = gaps[:, FLOOR] <= gaps[:, CEILING]
            sides = np.concatenate([on_floor, on_floor[-1:]])
            slopes = np.where(sides, slopes[:, FLOOR, states], slopes[:, CEILING, states])
            accumulator.add(times + SAME_TIME, (weights * slopes).sum(axis=(1, 2)))

    def _after_exponential(self, kept: TapedExponential, arriving: Array, leaving: Array) -> None:
        step, mask = kept.step, kept.mask
        start, end = step.time, step.time + step.duration
        inner = self._knots[(self._knots > start + SAME_TIME) & (self._knots < end - SAME_TIME)]
        stops = np.concatenate([[start], inner, [end]])
        # Without rebates all is discounted alike, and adjoints · values is the same at all times.
        rates = np.diff(stops) * (0.0 if self._rebated else np.vdot(arriving, kept.earlier))
        self._rates.append((stops[:-1], stops[1:], rates))
        if not (self._varying or self._jumping or self._rebated):
            return
        if self._one_sum_for_all_times and not (self._rebated or self._jumping):
            stops = stops[[0, -1]]
        if not (self._piecewise_constant or self._plan.method.takes_time_steps):
            raise SolverError("a small change of a parameter makes it depend on the time")
        ends = (kept.later, kept.earlier / step.factor), (arriving * step.factor, leaving)
        beyond = None if mask is None else mask.beyond
        for piece, adjoints, values in pairs(step.flow, *ends, stops - start, self._points(mask)):
            if beyond is not None:
                adjoints = adjoints * ~beyond
            if self._rebated:
                rates[piece] += np.vdot(adjoints, values)
            self._add_products(
                np.full(len(adjoints), stops[piece : piece + 2].mean()), adjoints, values
            )

    def _points(self, mask: BarrierMask | None) -> int:
        """Gauss points in time: one for up to four digits, and one more for each further digit.

        They rise with every refinement, so that the levels' differences show their error. Time
        steps have an error of order two anyway, and take the midpoint.
        """
        if self._plan.method.takes_time_steps:
            return 1
        least = max(math.ceil(-math.log10(self._plan.accuracy) - 3), 1)
        least += _FOR_A_BARRIER * (mask is not None and mask.beyond is not None)
        return min(least + sum(self._level.refinements), _MOST_POINTS)

    def _add_products(self, times: Array, adjoints: Array, values: Array) -> None:
        """Add λ times each derivative of u to its time's sums. Both are [time, state, node]."""
        for accumulator in self._jumping:
            slopes = accumulator.slope(
                "jumps", lambda each: self._jumped(each, times, adjoints, values)
            )
            if slopes is not None:
                accumulator.add(times, slopes)
        if not self._varying:
            return
        keys = 0 * times if self._one_sum_for_all_times else self._knots.searchsorted(times)
        keys, firsts, slots = np.unique(
            keys if self._piecewise_constant else times, return_index=True, return_inverse=True
        )
        rows = self._grid.rows.count(len(self._pairs))
        weights = np.zeros((len(keys), rows, self._grid.size))
        add_products(self._generator, adjoints, values, slots.astype(np.intc), weights)
        for key, time, own in zip(keys.tolist(), times[firsts].tolist(), weights, strict=True):
            if key in self._waiting:
                own += self._waiting[key][1]
            self._waiting[key] = time, own
        if len(self._waiting) > 1 and len(self._waiting) * weights[0].size > _MOST_WAITING:
            self._settle_coefficients()

    def _settle_coefficients(self) -> None:
        if not self._waiting:
            return
        times, weights = map(np.array, zip(*self._waiting.values(), strict=True))
        self._waiting.clear()

        def rows(plan: Plan) -> Array:
            coefficients = self._plan.coefficients.beside(plan.coefficients, self._pairs)
            return coefficients.on(self._grid, self._generator, times)

        base = rows(self._plan)
        for accumulator in self._varying:
            slopes = accumulator.slope("coefficients", lambda each: rows(each.plan), base)
            if slopes is not None:
                accumulator.add_coefficients(times, weights, slopes)

    def _settle_rates(self) -> None:
        """The part of the rate that depends on the time alone."""
        if not self._rates:
            return
        starts, ends, weights = map(np.concatenate, zip(*self._rates, strict=True))
        times, places = np.unique(np.concatenate([starts, ends]).round(13), return_inverse=True)
        base, means = self._plan.coefficients.log_discounts(times), weights / (ends - starts)
        for accumulator in self._affected_by("rates"):
            slopes = accumulator.slope(
                "rates", lambda v: v.plan.coefficients.log_discounts(times), base
            )
            if slopes is not None:
                earlier, later = slopes[places].reshape(2, -1)
                accumulator.add((starts + ends) / 2, means * (later - earlier))

    def _jumped(self, variant: Variant, times: Array, adjoints: Array, values: Array) -> Array:
        """Adjoints · the generator of a variant's jumps · values, at each time."""
        own, base = variant.plan.dynamics.jumps, self._plan.dynamics.jumps
        assert base is not None
        same_law = all(map(np.array_equal, jump_law(own).quadrature, jump_law(base).quadrature))
        same_law &= np.array_equal(jump_law(own).centre(times), jump_law(base).centre(times))
        matrix = (self._tape.periods if same_law else self._of(variant)).jump_matrix(times[0])
        grid_lines = values.reshape(-1, len(matrix), self._grid.size // len(matrix))
        jumped = grid_lines[..., 0] @ matrix.T if grid_lines.shape[-1] == 1 else matrix @ grid_lines
        return at(own.intensity, times) * np.vecdot(adjoints, jumped.reshape(adjoints.shape)).sum(
            axis=1
        )

    def _of(self, variant: Variant) -> Any:
        if variant.plan is self._plan:
            return self._tape.periods
        if id(variant) not in self._periods:
            self._periods[id(variant)] = PeriodStepper(
                variant.plan, variant.plan.method, self._grid, self._level, None
            )
        return self._periods[id(variant)]
