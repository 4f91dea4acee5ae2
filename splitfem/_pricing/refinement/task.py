"""A task: one contract, or one strip of European payoffs, with the quantities wanted of it.

It solves any level and measures those quantities. A *strip* is many calls, puts or digitals of one
maturity. One adjoint solve from today's state gives the state prices at that maturity, and each
payoff's price is its inner product with those.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from splitfem._core.arrays import Array
from splitfem._core.errors import InputError, SolverError
from splitfem._core.problem.dynamics import Dynamics, Model, Restated
from splitfem._core.problem.market import Market
from splitfem._core.problem.schedule import Ramp, Schedule, is_hit
from splitfem._core.runtime.time_limit import check_time
from splitfem._core.time.march import march
from splitfem._core.time.schemes import UNSPLIT
from splitfem._finance.models.model import equivalent_sde
from splitfem._grid.level import Level
from splitfem._grid.marching.choice import first_steps, stepping_method
from splitfem._grid.marching.dates import exercised, rights_at
from splitfem._grid.plan import Plan
from splitfem._grid.space.grid import Grid, along_axis
from splitfem._grid.steppers.flow import FlowMaker
from splitfem._grid.steppers.methods import KRONECKER, KRYLOV, METHODS
from splitfem._pricing.greeks.quantities import Quantity, from_solution, quantities
from splitfem._pricing.refinement.cost import SolveCost
from splitfem._pricing.refinement.measurement import PRICE, Measure, Measurement
from splitfem._pricing.refinement.valuation import Derivatives, Valuation
from splitfem._pricing.solver import Solver, wants_petsc

# Relative to a contract's size: the loosest accuracy that a mesh is made for, and the tightest.
COARSEST, FINEST = 1e-2, 1e-12
# Bumps, as a share of a quantity's move. The mesh stays fixed, so they can be tiny, except where a
# free boundary moves from node to node; there they shrink with the root of the cell size.
_SMOOTH_BUMP, _FREE_BOUNDARY_BUMP = 0.02, 0.5


# An exponential's tolerance is this share of the accuracy, within these limits. Greeks are
# differences of solves or of their values, and need it this many times tighter.
_KRYLOV_SHARE, FINEST_KRYLOV, _COARSEST_KRYLOV, _FOR_GREEKS = 0.1, 1e-13, 1e-5, 100


class Variant(NamedTuple):
    """A contract under a model that has been bumped, on the mesh of the model as it was.

    Args:
        view: The SDE under which the contract is valued.
        today: The model's state, as a column.
        plan: None if all is settled today.
    """

    view: Restated
    schedule: Schedule
    today: Array
    plan: Any


class Task:
    """Args:
        schedules: One, or those of a strip.
        accuracy: The error wanted, relative to the contract's size.
        like: A task that differs in the model's parameters, and whose meshes are kept.

    Attributes:
        view: The SDE that is solved: the model's, or one that the contract or the model restates.
        plan: None if all is settled today.
    """

    def __init__(
        self,
        model: Model,
        dynamics: Dynamics,
        schedules: Sequence[Schedule],
        greeks: Sequence[str],
        solver: Solver,
        accuracy: float,
        *,
        like: "Task | None" = None,
    ) -> None:
        self.model, self.dynamics, self.solver = model, dynamics, solver
        self.strip, self.sizes = len(schedules) > 1, np.array([each.size for each in schedules])
        self.schedule = _family(schedules) if self.strip else schedules[0]
        self.view = _view_of(model, dynamics, self.schedule)
        self.schedule = after_hits(self.schedule, self.view.dynamics)
        self.quantities = quantities(model, dynamics, greeks)
        self.today = np.array([[x] for x in dynamics.state.values()], dtype=float)
        self._plans: dict[float | None, Plan] = {}
        self._bumped: dict[tuple[float | None, int, float], Variant] = {}
        self._accuracy = min(max(accuracy, FINEST), COARSEST)
        self.krylov = max(
            min(_KRYLOV_SHARE * self._accuracy, _COARSEST_KRYLOV) / (_FOR_GREEKS if greeks else 1),
            FINEST_KRYLOV,
        )
        self._like = like if like is not None and like.plan is not None else None
        self._stepped = self._like is not None and self._like.takes_time_steps
        self.plan: Plan | None = None
        if self.schedule.maturity > 0:
            self.plan = self.plan_at(None) if self._like else self._affordable_plan()

    @property
    def takes_time_steps(self) -> bool:
        return self.plan is not None and self.plan.method.takes_time_steps

    @property
    def runs_on_subdomains(self) -> bool:
        """Subclasses keep more than the values, and need the whole grid."""
        return type(self) is Task

    def take_steps(self) -> None:
        """Take time steps even where exponentials would do."""
        self._stepped = True
        for plan in self._plans.values():
            plan.method = stepping_method(plan.method)

    def rough(self) -> Array:
        """The values [quantity, point] of the cheapest levels, without an estimate."""
        level, hooks = self.first_level(), {"after_step": lambda *_: check_time()}
        coarse = self.solve(level, None, lambda _: hooks)(self.today)
        if not self.takes_time_steps:
            return coarse.values
        fine = self.solve(level._replace(halvings=1), None, lambda _: hooks)(self.today)
        return fine.extrapolated(coarse, 2).values

    def first_level(self) -> Level:
        return Level((0,) * (len(self.plan.layout.axes) if self.plan else 0), 0, self.krylov)

    def within_rights(self, price: float) -> float:
        """Extrapolation may carry a price a little past what a right pays today."""
        schedule = self.schedule
        if not schedule.exercise or any(time == 0 for time, _ in schedule.events):
            return price
        state, scale = self.view.embed(0.0, self.today)
        values = np.full((schedule.states, 1), price) / scale
        values = exercised(rights_at(schedule, 0.0), Market(self.view.dynamics, 0.0, state), values)
        return float((values * scale)[schedule.state, 0])

    def cost(self, level: Level) -> SolveCost:
        if not self.schedule.maturity:
            return SolveCost((), 0, KRONECKER)  # Nothing is solved, and this method stores nothing.
        plan = self.plan_at(level.cutoff)
        steps = len(plan.dates)
        if plan.method.takes_time_steps or level.scheme != UNSPLIT:
            steps = max(level.steps or first_steps(plan) << level.halvings, steps)
        if self.strip:  # The adjoint has one state, and meets the payoffs along one axis.
            return SolveCost(plan.shape(level), steps, plan.method)
        states, level_sets = plan.schedule.states, plan.layout.level_sets
        return SolveCost(plan.shape(level), steps, plan.method, states, level_sets)

    def solve(
        self,
        level: Level,
        flows: FlowMaker | None,
        hooks: Callable[[Grid], dict[str, Any]],
        subdomain_of: Callable[[Grid], Grid] = lambda grid: grid,
    ) -> Measure:
        """Returns what measures at states[variable, point]. `hooks` gives each march its own, and
        `subdomain_of` this rank's subdomain of the grid."""
        plan = None if self.plan is None else self.plan_at(level.cutoff)
        grid = None if plan is None else subdomain_of(plan.grid(level))
        variants = [Variant(self.view, self.schedule, self.today, plan)]
        share = (
            _FREE_BOUNDARY_BUMP / 2 ** (level.halvings / 2)
            if self.schedule.exercise
            else _SMOOTH_BUMP
        )
        for row, quantity in enumerate(self.quantities):
            if quantity.bump is not None:
                variants += [
                    self._bump(level, row, side * share * quantity.move) for side in (-1, 1)
                ]
        valuations = []
        for view, _, today, each in variants:
            values: Array | Derivatives | None = None
            if each is not None and grid is not None and self.strip:
                values = _by_adjoint(each, grid, level, hooks)
            elif each is not None and grid is not None:
                values = march(
                    each.last_values(grid), each.steps(grid, level, flows), **hooks(grid)
                )
            valuations.append(
                (Valuation(view, self.schedule, each, grid, values), today - self.today)
            )
        return lambda states: self._measure(valuations, share, states, self.quantities)

    def _measure(
        self,
        valuations: Sequence[tuple[Valuation, Array]],
        share: float,
        states: Array,
        quantities: Sequence[Quantity],
    ) -> Measurement:
        (base, _), *bumped = valuations
        if states is not self.today:
            base.require_inside(states)
        smooth = any(quantity.bump is None for quantity in quantities[1:])
        local, rows = base.near(states, smooth=smooth), []
        for quantity in quantities:
            if quantity.bump is None:
                rows.append(from_solution(quantity, local, states))
                continue
            # A parameter may be today's value of a variable, as Heston's v0 is.
            below, above = (
                each.near(states + moved, smooth=False)(0.0, states + moved)
                for each, moved in bumped[:2]
            )
            rows.append((above - below) / (2 * share * quantity.move))
            del bumped[:2]
        if not self.strip:
            full = Measurement.of(rows, base.beside(states), base.hidden_error(states)).table
            return Measurement(full[:, self.schedule.state])
        prices = rows[PRICE][:, 0] / self.sizes  # A payoff's neighbours are those next in strike.
        beside = np.append(prices[0], prices[:-1]), np.append(prices[1:], prices[-1])
        return Measurement.of((row[:, 0] for row in rows), self.sizes * beside, 0 * prices)

    def variant(
        self,
        model: Model,
        dynamics: Dynamics,
        cutoff: float | None,
        schedule: Schedule | None = None,
        *,
        same_axes: bool = False,
    ) -> Variant:
        """The contract under a bumped model with that SDE, for any Greek or sensitivity."""
        schedule = schedule or self.schedule
        view, plan = _view_of(model, dynamics, schedule), None
        if len(view.dynamics.state) != len(self.view.dynamics.state):
            raise SolverError("a small change of a parameter gives the contract another SDE")
        if self.plan is not None:
            base = self.plan_at(cutoff)
            plan = base.with_parameters(view.dynamics, schedule, same_axes=same_axes)
            if [each.time for each in plan.dates] != [each.time for each in base.dates]:
                raise SolverError("a small change of a parameter moves the contract's dates")
        return Variant(view, schedule, np.array([[x] for x in dynamics.state.values()]), plan)

    def _bump(self, level: Level, row: int, change: float) -> Variant:
        if (key := (level.cutoff, row, change)) not in self._bumped:
            bump = self.quantities[row].bump
            assert bump is not None
            model = bump.apply(change)
            found = self._bumped[key] = self.variant(model, model.dynamics(), level.cutoff)
            if found.plan and found.plan.method.takes_time_steps and not self.takes_time_steps:
                raise SolverError("a Greek's bump makes the coefficients depend on the time")
        return self._bumped[key]

    def plan_at(self, cutoff: float | None) -> Plan:
        if cutoff not in self._plans:
            method = KRYLOV if wants_petsc(self.solver) else METHODS.get(self.solver.flows)
            stated = self.view.dynamics, self.schedule
            split = self.solver.scheme not in (None, UNSPLIT)
            self._plans[cutoff] = (
                self._like.plan_at(cutoff).with_parameters(*stated)
                if self._like
                else Plan(*stated, self._accuracy, tail=cutoff, method=method, split=split)
            )
            if self._stepped:
                self.take_steps()
        return self._plans[cutoff]

    def _affordable_plan(self) -> Plan:
        """An estimate takes one refinement of everything, so start lower if limits forbid it."""
        while True:
            plan = self.plan_at(None)
            refined = Level(
                (1,) * len(plan.layout.axes), 2 * plan.method.takes_time_steps, self.krylov
            )
            if not (excess := self.cost(refined).excess(self.solver)):
                return plan
            if self._accuracy >= COARSEST:
                raise InputError(f"even its coarsest solve is too large: {excess}")
            self._accuracy = min(10 * self._accuracy, COARSEST)
            self._plans.clear()


def _view_of(model: Model, dynamics: Dynamics, schedule: Schedule) -> Restated:
    if schedule.restate is not None:
        return schedule.restate(dynamics)
    return equivalent_sde(model, schedule) or Restated(dynamics)


def _by_adjoint(
    plan: Plan, grid: Grid, level: Level, hooks: Callable[[Grid], dict[str, Any]]
) -> Derivatives:
    """All payoffs of a strip from one adjoint solve, which starts at a point's derivatives."""

    def derivatives(centre: Array, orders: Sequence[Sequence[int]], jumps: Array | None) -> Array:
        payoffs = plan.payoff(grid)
        largest = np.broadcast_to(np.abs(payoffs).max(axis=0), grid.shape).reshape(1, -1)
        adjoints = np.array([grid.functional(centre[:, 0], order) for order in orders])
        if jumps is not None:
            at_point = grid.functional(centre[:, 0])[None]
            adjoints = np.vstack([adjoints, along_axis(grid.shape, 0, jumps.T, at_point)])
        adjoints = plan.solve_adjoint(grid, level, adjoints, lambda _: largest, **hooks(grid))
        return grid.paired(adjoints, payoffs)[..., None]

    return derivatives


def _family(schedules: Sequence[Schedule]) -> Schedule:
    fields = np.array([list(vars(each.payoff).values()) for each in schedules], dtype=float)
    size = max(each.size for each in schedules)
    return replace(schedules[0], payoff=Ramp(*fields.T), size=size, states=len(schedules))


def after_hits(schedule: Schedule, dynamics: Dynamics) -> Schedule:
    """What is left of a contract whose spot is on or past a barrier today."""
    for barrier in schedule.barriers:
        if (
            barrier.start <= 0
            and schedule.state in barrier.states
            and is_hit(barrier, Market(dynamics).spots)
        ):
            if barrier.becomes is None:
                return replace(_paid_today(barrier.rebate, schedule.size), restate=schedule.restate)
            others = [each for each in schedule.barriers if each is not barrier]
            state = barrier.becomes[barrier.states.index(schedule.state)]
            return after_hits(replace(schedule, state=state, barriers=others), dynamics)
    return schedule


def _paid_today(amount: float, size: float) -> Schedule:
    return Schedule(maturity=0.0, payoff=lambda _: amount, size=size)
