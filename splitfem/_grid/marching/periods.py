"""The steps through a period, which is the time between two dates of a contract.

Where the coefficients are piecewise constant, each piece is one exponential. Otherwise ADI takes
time steps, graded toward the later date, where the values have a fresh kink. Step j of n ends the
share (j/n)^2.5 of the period before that date. With obstacles on several axes they shrink
toward both ends. On aligned axes, every step is an exponential of `steppers/correlated.py`.
"""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import islice, pairwise, repeat
from typing import Any

import numpy as np

from splitfem._core.arrays import Array
from splitfem._core.errors import InputError
from splitfem._core.functions.pieces import at
from splitfem._core.problem.jumps import jump_law
from splitfem._core.problem.market import Market
from splitfem._core.time.grids import SAME_TIME
from splitfem._core.time.march import DifferentiableStep
from splitfem._core.time.schemes import find_scheme
from splitfem._grid.kernels.compiled import CraigSneyd, least_theta
from splitfem._grid.level import Level
from splitfem._grid.marching.choice import first_steps
from splitfem._grid.marching.dates import rights_at
from splitfem._grid.marching.jumps import jump_generator
from splitfem._grid.marching.problem import TransformedProblem
from splitfem._grid.space.grid import Grid
from splitfem._grid.space.projection import stacked
from splitfem._grid.space.rows import DISCOUNT
from splitfem._grid.steppers.adi import CEILING, FLOOR, AdiSteps
from splitfem._grid.steppers.barriers import BarrierMask, BarrierStep
from splitfem._grid.steppers.correlated import CorrelatedFlow
from splitfem._grid.steppers.flow import ExponentialStep, FlowMaker, FlowProblem, GridFlow
from splitfem._grid.steppers.kronecker import separable_flow
from splitfem._grid.steppers.methods import Correlated, Method
from splitfem._grid.steppers.splitting import SplitStep, split

# The nodes times the steps in one call of the kernel. That bounds the memory for coefficients that
# change, and takes about a tenth of a second, after which a time limit or a signal is noticed.
_RUN = 1_000_000
# Flows are kept for pieces of time whose coefficients come back, as after a barrier's window.
_KEPT_FLOWS = 4
# Step j ends at a time that grows like j to this power. A kink spreads with the square root of the
# time since it began, and a free boundary a little faster.
_GRADING = 2.5
# The share of a period that a share of its steps covers, and the inverse of that.
_AT_THE_DATE = (lambda steps: steps**_GRADING, lambda time: time ** (1 / _GRADING))
# With several axes, all but the first see an obstacle a step late. The error of that lies along the
# free boundary and fades fast, so it is set by the last steps, which shrink again.
_AT_BOTH_ENDS = (
    lambda steps: np.sin(math.pi / 2 * steps) ** 2,
    lambda time: 2 / math.pi * math.asin(math.sqrt(time)),
)
# While the frame is frozen for a hitting window, the paths cross a dozen standard deviations. That
# takes this many times the usual steps.
_STEPS_WHILE_FROZEN = 4

# A value may miss its complementarity condition by this share of the error wanted.
_SLACK = 1e-5
# In deviations: a node this close to a barrier is on it.
_ON_A_WALL = 1e-8


class PeriodStepper:
    """Makes the steps of any period on one grid. `flows` replaces the method's Krylov flows."""

    def __init__(
        self,
        problem: TransformedProblem,
        method: Method,
        grid: Grid,
        level: Level,
        flows: FlowMaker | None,
    ) -> None:
        self._method = method
        self._problem, self._grid, self._level, self._make_flow = problem, grid, level, flows
        self._coefficients, self._schedule = problem.coefficients, problem.schedule
        self._generator = grid.generator(problem.coefficients.pairs)
        self._scheme = find_scheme(level.scheme)
        self._rebated = any(barrier.rebate for barrier in problem.schedule.barriers)
        self._flows: dict[object, list[GridFlow]] = {}
        self._jumps: dict[float, Array] = {}
        self._kernels: dict[float, CraigSneyd] = {}
        self.node_steps = _RUN
        self._known_masks: dict[tuple[int, ...], list[BarrierMask]] = {}

    def steps(self, start: float, end: float, skip: int = 0) -> Iterator[DifferentiableStep]:
        """From `end` back to `start`, less the first `skip`."""
        knots = self._coefficients.knots
        stops = [
            start,
            *knots[bisect_right(knots, start + SAME_TIME) : bisect_left(knots, end - SAME_TIME)],
            end,
        ]
        masks = self._masks((start + end) / 2)
        by_mask: Iterator[list[DifferentiableStep]]
        if isinstance(self._method, Correlated):
            by_mask = islice(self._correlated_steps(stops, masks), skip, None)
        elif self._method.takes_time_steps:
            by_mask = self._adi_steps(stops, masks, skip)
        else:
            by_mask = islice(self._exponential_steps(stops, masks), skip, None)
        for steps in by_mask:
            plain = len(masks) == 1 and masks[0].beyond is None
            yield (steps[0] if plain else BarrierStep(masks, steps))

    def _correlated_steps(
        self, stops: list[float], masks: list[BarrierMask]
    ) -> Iterator[list[DifferentiableStep]]:
        """Equal steps through each piece, with the coefficients of their middles. Exponentials damp
        a fresh kink, so they need no grading."""
        problem, level, regimes = self._problem, self._level, self._coefficients.regimes
        for start, end in reversed(list(pairwise(stops))):
            count = 1
            if self._method.takes_time_steps:
                share = (end - start) / self._schedule.maturity
                count = math.ceil((level.steps or first_steps(problem)) * share * (1 - SAME_TIME))
                count <<= 0 if level.steps else level.halvings
            times = np.linspace(end, start, count + 1)
            factors = np.exp(-np.diff(problem.log_discounts(times.tolist()))).tolist()
            if regimes is None:
                by_step = self._correlated_flows((times[1:] + times[:-1]) / 2, masks)
            else:
                middle = (start + end) / 2
                key = regimes[bisect_right(self._coefficients.knots, middle) - 1], id(masks)
                if key not in self._flows:
                    self._flows = {key: next(self._correlated_flows(np.array([middle]), masks))}
                by_step = repeat(self._flows[key])
            for time, factor, flows in zip(times[1:].tolist(), factors, by_step, strict=False):
                yield [ExponentialStep(flow, time, (end - start) / count, factor) for flow in flows]

    def _correlated_flows(self, times: Array, masks: list[BarrierMask]) -> Iterator[list[GridFlow]]:
        """One for each mask, at each time. At a barrier the mixed terms commute with nothing, so
        its states take the whole generator."""
        coefficients, grid = self._coefficients, self._grid

        def behind(mask: BarrierMask, time: float) -> GridFlow:
            rows = coefficients.on(grid, self._generator, np.array([time]))[0]
            return self._whole_flows(self._parts(grid, rows, mask, 0.0))[0]

        # An end that is no cut-off counts from today's state, at which such coordinates are zero.
        centres = [[x or 0.0 for x in axis.stretch_from] for axis in self._problem.layout.axes]
        along = coefficients.along_axes(grid, times, apart=True)
        for time, correlation, *rows in zip(
            times, coefficients.correlations(times), *along, strict=True
        ):
            free = CorrelatedFlow(grid.lines, rows, correlation, centres)
            yield [free if mask.beyond is None else behind(mask, time) for mask in masks]

    def _exponential_steps(
        self, stops: list[float], masks: list[BarrierMask]
    ) -> Iterator[list[DifferentiableStep]]:
        coefficients = self._coefficients
        assert coefficients.regimes is not None
        pieces = [bisect_right(coefficients.knots, (a + b) / 2) - 1 for a, b in pairwise(stops)]
        apart = self._rebated or self._problem.dynamics.jumps is not None
        regimes = pieces if apart else [coefficients.regimes[piece] for piece in pieces]
        end = stops[-1]
        for place in reversed(range(len(pieces))):
            if place and regimes[place - 1] == regimes[place]:
                continue
            start, middle = stops[place], (stops[place] + stops[place + 1]) / 2
            times = [end, start] if self._scheme is None else self._times([start, end]).tolist()
            logs = self._problem.log_discounts(times)
            rate = (logs[-1] - logs[0]) / (end - start) if self._rebated else 0.0
            flows = [self._flows_of(regimes[place], middle, mask, rate) for mask in masks]
            for (later, earlier), (at_later, at_earlier) in zip(
                pairwise(times), pairwise(logs), strict=True
            ):
                span = (
                    earlier,
                    later - earlier,
                    1.0 if self._rebated else math.exp(at_later - at_earlier),
                )
                yield [
                    ExponentialStep(each[0], *span)
                    if self._scheme is None
                    else SplitStep(self._scheme, (each[0], each[1]), *span)
                    for each in flows
                ]
            end = start

    def _flows_of(self, regime: int, time: float, mask: BarrierMask, rate: float) -> list[GridFlow]:
        """The flow of the whole generator, or those of the drift and of the diffusion."""
        key, grid = (regime, id(mask.beyond)), self._grid
        if key not in self._flows:
            if len(self._flows) >= _KEPT_FLOWS + len(self._schedule.barriers):
                del self._flows[next(iter(self._flows))]
            if self._method.separates:
                along = self._coefficients.along_axes(grid.whole, np.array([time]))
                axes = zip(grid.whole.lines, along, strict=True)
                by_axis = [self._parts(Grid([line]), rows[0], mask, rate) for line, rows in axes]
                *others, last = zip(*by_axis, strict=True)
                rates = self._intensities(np.array([time]), mask)
                jumps = None if rates is None else rates.T * self.jump_matrix(time)
                self._flows[key] = [separable_flow(grid, part) for part in others]
                self._flows[key].append(separable_flow(grid, last, jumps))
            else:
                apart = self._scheme is not None
                rows = self._coefficients.on(grid, self._generator, np.array([time]), apart=apart)[
                    0
                ]
                self._flows[key] = self._whole_flows(self._parts(grid, rows, mask, rate))
        return self._flows[key]

    def _whole_flows(self, parts: Sequence[Array]) -> list[GridFlow]:
        pairs, tolerance, size = self._coefficients.pairs, self._level.krylov, self._schedule.size
        problems = [FlowProblem(self._grid, pairs, rows, tolerance, size) for rows in parts]
        if self._make_flow is not None and self._method.factorises:
            return [self._make_flow(each) for each in problems]
        return self._method.flows(problems)

    def _parts(self, grid: Grid, rows: Array, mask: BarrierMask, rate: float) -> Sequence[Array]:
        """The rows with a further discount `rate` and the barriers, whole or split."""
        rows[DISCOUNT] += rate
        if mask.beyond is not None:
            rows[:, mask.beyond] = 0.0
        return [rows] if self._scheme is None else split(grid, rows, mask.beyond)

    def _adi_steps(
        self, stops: list[float], masks: list[BarrierMask], skip: int
    ) -> Iterator[list[DifferentiableStep]]:
        grid, times = self._grid, self._times(stops)
        length = max(1, self.node_steps // (grid.whole.size * self._schedule.states))
        slack = _SLACK * self._problem.accuracy * self._schedule.size
        centres = np.atleast_1d(self._centre((times[1:] + times[:-1]) / 2))
        firsts = {
            *range(0, len(times) - 1, length),
            *(np.flatnonzero(np.diff(centres)) + 1).tolist(),
        }
        for first, last in pairwise([*sorted(firsts)[skip:], len(times) - 1]):
            run = times[first : last + 1]
            durations = run[:-1] - run[1:]
            rows = self._rows(run, durations)
            obstacles = self.obstacles((stops[0] + stops[-1]) / 2, run[1:])
            middles = run[1:] + durations / 2
            income = self.income(middles)
            yield [
                AdiSteps(
                    self._kernel_at(middles[0]),
                    run[-1],
                    durations,
                    _alive(rows, mask),
                    self._intensities(middles, mask),
                    None
                    if income is None
                    else _alive(np.ascontiguousarray(income[:, mask.states]), mask),
                    None if obstacles is None else self._own_obstacles(obstacles, mask),
                    slack,
                    first == 0 and grid.dimension > 1 and len(times) > 2,
                )
                for mask in masks
            ]

    def _own_obstacles(self, obstacles: Array, mask: BarrierMask) -> Array:
        """The obstacles of a mask's states.

        On a barrier they stay, since a holder may exercise an instant before the hit. Past it they
        are removed, since a jump gives no such chance.
        """
        if mask.beyond is None and len(mask.states) == self._schedule.states:
            return obstacles
        own = np.ascontiguousarray(obstacles[:, :, mask.states])
        if mask.beyond is not None and self._problem.dynamics.jumps is not None:
            beyond = mask.beyond.reshape(self._grid.shape[0], -1)
            past = beyond & beyond[np.r_[0, : len(beyond) - 1]] & beyond[np.r_[1 : len(beyond), -1]]
            own[:, FLOOR, :, past.ravel()], own[:, CEILING, :, past.ravel()] = -np.inf, np.inf
        return own

    def income(self, times: Array) -> Array | None:
        """As [time, state, node]."""
        if self._schedule.income is None:
            return None
        paid, shape = self._schedule.income(self._market(times)), self._grid.shape
        each = [stacked(one, len(shape)) for one in (paid if isinstance(paid, list) else [paid])]
        income = np.empty((max(map(len, each)), self._schedule.states, *shape))
        income[:] = np.stack(np.broadcast_arrays(*each), axis=1)
        return income.reshape(*income.shape[:2], -1)

    def _market(self, times: Array) -> Market:
        t, problem = times.reshape(-1, *[1] * self._grid.dimension), self._problem
        return Market(
            problem.dynamics, t, lambda: problem.transform.state(t, self._grid.coordinates)
        )

    def _intensities(self, times: Array, mask: BarrierMask) -> Array | None:
        if (jumps := self._problem.dynamics.jumps) is None:
            return None
        rates = np.reshape(at(jumps.intensity, times), (-1, 1))
        return _alive(rates * np.ones(self._grid.size), mask)

    def _centre(self, time: Any) -> Any:
        jumps = self._problem.dynamics.jumps
        return 0.0 if jumps is None else jump_law(jumps).centre(time)

    def jump_matrix(self, time: float) -> Any:
        problem, centre = self._problem, float(self._centre(time))
        if problem.dynamics.jumps is not None and centre not in self._jumps:
            line = self._grid.lines[0]
            self._jumps = {
                centre: jump_generator(problem.dynamics.jumps, problem.layout, line, centre)
            }
        return self._jumps.get(centre)

    def _rows(self, times: Array, durations: Array) -> Array:
        """The coefficients of each step, with the mean of the deterministic rate over it."""
        coefficients = self._coefficients
        rows = (
            self._constant_rows
            if coefficients.constant
            else coefficients.on(self._grid, self._generator, times[1:] + durations / 2)
        )
        logs = coefficients.log_discounts(times)
        rates = (logs[1:] - logs[:-1]) / durations
        # Over a very short step the difference of the logarithms is mostly rounding.
        mean = (logs[-1] - logs[0]) / (times[0] - times[-1])
        if np.abs((rates - mean) * durations).max() < 1e-15:
            rates = np.array([mean])
        rows = rows.repeat(len(rates) // len(rows) or 1, axis=0)
        rows[:, DISCOUNT] += rates[:, None]
        return rows

    @cached_property
    def _constant_rows(self) -> Array:
        return self._coefficients.on(
            self._grid, self._generator, np.array([self._schedule.maturity / 2])
        )

    def _kernel_at(self, time: float) -> CraigSneyd:
        if (centre := float(self._centre(time))) not in self._kernels:
            kernel = self._grid.stepper(self._generator, self.jump_matrix(time))
            kernel.theta = least_theta(self._grid.dimension, self._coefficients.coupling)
            self._kernels = {centre: kernel}
        return self._kernels[centre]

    def _times(self, stops: Sequence[float]) -> Array:
        """Falling times that include the stops, with steps that start small."""
        level, (start, *_, end) = self._level, stops
        count = (level.steps or first_steps(self._problem)) * math.sqrt(
            (end - start) / self._schedule.maturity
        )
        if (
            any(a < (start + end) / 2 < b for a, b in self._problem.layout.frozen_windows)
            and not level.steps
        ):
            count = _STEPS_WHILE_FROZEN * first_steps(self._problem)
        lagged = self._schedule.exercise and self._grid.dimension > 1
        share_at, place_of = _AT_BOTH_ENDS if lagged else _AT_THE_DATE
        roots = [place_of((end - stop) / (end - start)) for stop in reversed(stops)]
        places = [0]
        for a, b in pairwise(roots):
            places.append(
                places[-1]
                + (math.ceil(count * (b - a) - 1e-9) << (0 if level.steps else level.halvings))
            )
        times = end - (end - start) * share_at(np.interp(np.arange(places[-1] + 1), places, roots))
        times[places] = stops[::-1]
        return times

    def obstacles(self, within: float, times: Array) -> Array | None:
        """The floor and the ceiling at these times, as [time, side, state, node]."""
        rights, grid = rights_at(self._schedule, within), self._grid
        if not rights:
            return None
        market = self._market(times)
        gains = [stacked(right.gain(market), grid.dimension) for right in rights]
        limits = np.empty((max(map(len, gains)), 2, self._schedule.states, *grid.shape))
        limits[:, FLOOR], limits[:, CEILING] = -np.inf, np.inf
        for right, gain in zip(rights, gains, strict=True):
            states = slice(None) if right.states is None else list(right.states)
            if right.issuer:
                limits[:, CEILING, states] = np.minimum(limits[:, CEILING, states], gain[:, None])
            else:
                limits[:, :, states] = np.maximum(limits[:, :, states], gain[:, None, None])
        return limits.reshape(*limits.shape[:3], -1)

    def _masks(self, time: float) -> list[BarrierMask]:
        """The states, grouped by the barriers that apply to them at this time."""
        barriers = self._schedule.barriers
        active = tuple([k for k, each in enumerate(barriers) if each.start < time < each.end])
        if active not in self._known_masks:
            groups: dict[tuple[int, ...], list[int]] = {}
            for state in range(self._schedule.states):
                own = tuple([k for k in active if state in barriers[k].states])
                groups.setdefault(own, []).append(state)
            masks = [self._mask(own, states) for own, states in groups.items()]
            self._known_masks[active] = sorted(masks, key=lambda mask: bool(mask.becomes))
        return self._known_masks[active]

    def _mask(self, numbers: Sequence[int], states: list[int]) -> BarrierMask:
        if not numbers:
            return BarrierMask(states)
        grid, barriers = self._grid, self._schedule.barriers
        rebates = np.full(grid.shape, np.nan)
        for number in numbers:
            for axis, position, side in self._problem.layout.walls[number]:
                # An edge that the mesh has for another reason may stand for the wall, up to
                # rounding.
                slack = _ON_A_WALL * self._problem.layout.deviations[axis]
                beyond = side * (grid.coordinates[axis] - position) >= -slack
                rebates = np.where(beyond, barriers[number].rebate, rebates)
        beyond, first = ~np.isnan(rebates.ravel()), barriers[numbers[0]]
        if not any(barriers[number].becomes for number in numbers):
            return BarrierMask(states, beyond, rebates.ravel()[beyond])
        if len(numbers) > 1 or first.becomes is None:
            raise InputError("a state that becomes another at a barrier can have no second barrier")
        return BarrierMask(
            states, beyond, becomes=[first.becomes[first.states.index(s)] for s in states]
        )


def _alive(nodal: Array, mask: BarrierMask) -> Array:
    return nodal if mask.beyond is None else nodal * ~mask.beyond
