"""Price many contracts: in batches where they suit one, and otherwise as tasks that ranks share."""

import traceback
from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI

from splitfem._core.errors import InputError, Interrupted, SolverError, SplitfemError, StackError
from splitfem._core.problem.dynamics import Model
from splitfem._core.problem.market import Market
from splitfem._core.problem.schedule import Contract, Schedule, is_vanilla
from splitfem._core.runtime.memory import reuse_freed_memory
from splitfem._core.runtime.parallel import RankError, together
from splitfem._core.runtime.threads import single_threaded
from splitfem._core.runtime.time_limit import TimeLimitError, check_time, time_limit
from splitfem._finance.contracts.contract import (
    BuiltInContract,
    details_of,
    endings_of,
    price_bounds,
)
from splitfem._finance.models.model import lognormal_of
from splitfem._pricing.adjoint.task import SensitiveTask
from splitfem._pricing.batch.prices import BatchedModel, allows_batches, batch_results
from splitfem._pricing.greeks.directions import Variations
from splitfem._pricing.greeks.quantities import (
    Quantity,
    has_adjoint,
    is_parameter,
    wanted_parameters,
)
from splitfem._pricing.refinement.controller import Refinement
from splitfem._pricing.refinement.endings import end_probabilities
from splitfem._pricing.refinement.levels import solve_levels
from splitfem._pricing.refinement.recorder import Recorder
from splitfem._pricing.refinement.task import Task
from splitfem._pricing.results import Result, Results
from splitfem._pricing.sharing import gathered, in_chunks, shared_out, usable_threads
from splitfem._pricing.solver import Solver, tolerance_of, wants_petsc

# A strip has so many payoffs. Fewer are faster on meshes of their own, and the work of cutting
# cells at all strikes grows with the square of their number.
_SMALLEST_STRIP, _LARGEST_STRIP = 3, 250
# From this size on, a strip overtakes a batch that must evaluate its model.
_LONG_STRIP = 8
# An error inside these packages fails one contract. One in a user's own function is raised.
_OWN_CODE = ("splitfem", "numpy", "scipy", "petsc4py", "slepc4py", "contextlib", "functools")


# Told how many contracts are done, and how many there are.
type Progress = Callable[[int, int], object] | None


class Settled(NamedTuple):
    """A contract whose terms stay as one market set them, whatever the model."""

    id: str | None
    fixed: Schedule

    def schedule(self, today: Market) -> Schedule:
        return self.fixed


@dataclass(frozen=True)
class Book:
    """Contracts that have passed admission, and what is wanted of them."""

    model: Model
    contracts: Sequence[Contract]
    solver: Solver
    greeks: Sequence[str] = ()

    def price(
        self,
        comm: MPI.Comm,
        *,
        recorder: Recorder | None = None,
        progress: Progress = None,
        raising: bool = False,
    ) -> Results:
        """Every rank gets all results. Unless `raising`, one that fails has no price."""
        reuse_freed_memory()
        recorder, count = recorder or Recorder(), len(self.contracts)
        done = {
            place: result
            for place in range(count)
            if (result := recorder.finished(place)) is not None
        }
        with single_threaded(), np.errstate(all="ignore"):  # What is not finite is caught.
            if allows_batches(self.solver, self.greeks):
                done |= self._in_batches(done, comm, recorder, progress)
            if len(done) < count:
                done |= self.price_singly(done, comm, recorder, progress, raising=raising)
        return Results([done[place] for place in range(count)])

    def model_at(self, place: int) -> Model:
        return self.model

    def long_strips(self) -> set[int]:
        """The places of the European payoffs that are faster by one adjoint solve than in a batch,
        which evaluates the model's coefficients for each."""
        if len(self.contracts) < _LONG_STRIP or lognormal_of(self.model) is not None:
            return set()
        return {place for group, _ in self.groups() if len(group) >= _LONG_STRIP for place in group}

    def _in_batches(
        self, done: Collection[int], comm: MPI.Comm, recorder: Recorder, progress: Progress
    ) -> dict[int, Result]:
        """The results of those contracts that a batch can price. It passes over any that fails,
        which then fails alone, with its reason."""
        count, fresh = len(self.contracts), dict[int, Result]()

        def priced(places: Sequence[int]) -> dict[int, Result]:
            models, known = [], {id(self.model): shared}
            try:
                with time_limit(self.solver.max_seconds, len(places)):
                    for model in map(self.model_at, places):
                        if id(model) not in known:
                            known[id(model)] = BatchedModel(model, self.greeks)
                        models.append(known[id(model)])
                    contracts = [self.contracts[place] for place in places]
                    return batch_results(models, contracts, self.solver)
            except Exception as error:
                _reason(error, MPI.COMM_SELF, raising=False)
                return {}

        with together(comm):
            shared = BatchedModel(self.model, self.greeks)
            if shared.spot is None:
                return {}
            mine = sorted({*range(count)}.difference(done, self.long_strips()))[
                comm.rank :: comm.size
            ]
            # A user's own functions are called from the user's thread alone.
            own = all(isinstance(each, (BuiltInContract, Settled)) for each in self.contracts)
            threads = (
                usable_threads(self.solver.max_threads) if shared.spot.lognormal and own else 1
            )
            for places, results in in_chunks(priced, mine, threads):
                for number, result in results.items():
                    fresh[places[number]] = result
                    recorder.record_result(places[number], result)
                if progress is not None and results:
                    progress(min(len(done) + comm.size * len(fresh), count), count)
                if places[-1] != mine[-1]:
                    recorder.stop_if_asked(MPI.COMM_SELF)
        return gathered(fresh, comm)

    def price_singly(
        self,
        done: Collection[int],
        comm: MPI.Comm,
        recorder: Recorder,
        progress: Progress,
        *,
        raising: bool,
    ) -> dict[int, Result]:
        """The other results, by spectral elements: each contract or strip has its own mesh."""
        today, count = Market(self.model.dynamics()), len(self.contracts)
        schedules = {k: self.contracts[k].schedule(today) for k in range(count) if k not in done}
        # A strip's saved levels hold all of its contracts, so it keeps those that are done.
        if any(map(is_vanilla, schedules.values())):
            schedules |= {place: self.contracts[place].schedule(today) for place in done}
        costs = {g: cost for g, cost in self.groups(schedules) if any(k not in done for k in g)}
        large = wants_petsc(self.solver) or len(today.dynamics.state) >= 3
        share_meshes = len(costs) == 1 or (large and len(costs) < comm.size)
        communicator, rivals = (comm, MPI.COMM_SELF) if share_meshes else (MPI.COMM_SELF, comm)

        fresh: dict[int, Result] = {}
        with shared_out(costs, rivals) as (groups, mine), together(rivals):
            counts = list(accumulate(map(len, groups)))
            for index in mine:
                group = groups[index]
                own = [schedules[place] for place in group]
                try:
                    with self._timed(group[0], today, own, communicator) as refinement:
                        solve_levels(refinement, communicator, recorder, group[0])
                    # Vegas under a leverage retrace its fit, which gets half the limit again.
                    with together(communicator), time_limit(self.solver.max_seconds, 1 / 2):
                        results = self.results(group, refinement)
                except Exception as error:
                    results = self._failures(group, own, _reason(error, communicator, raising))
                for place, result in zip(group, results, strict=True):
                    if place not in done:
                        fresh[place] = result
                        if communicator.rank == 0:
                            recorder.record_result(place, result)
                if progress is not None:
                    progress(
                        count - (count - len(done)) * (counts[-1] - counts[index]) // counts[-1],
                        count,
                    )
        return gathered(fresh, comm)

    @contextmanager
    def _timed(
        self, place: int, today: Market, schedules: Sequence[Schedule], comm: MPI.Comm
    ) -> Iterator[Refinement]:
        """Starts the time limit, which also holds for the refits of a volatility behind Greeks."""
        with together(comm):
            check_time()  # That of a search, if this price is part of one.
        with time_limit(self.solver.max_seconds):
            with together(comm):
                refinement = self.refinement(today, schedules, self.contracts[place])
                # Fit now, so that no rank runs out of time alone in the middle of a shared solve.
                for quantity in refinement.task.quantities:
                    if quantity.bump is not None:
                        quantity.bump.apply(0.0)
            yield refinement

    def refinement(
        self, today: Market, schedules: Sequence[Schedule], contract: Contract | None = None
    ) -> Refinement:
        """Given the `contract` of a single schedule, it measures at today's state only."""
        tolerances = self.tolerances(schedules)
        accuracy = min(
            [tolerance / each.size for tolerance, each in zip(tolerances, schedules, strict=True)]
        )

        variations = self._variations if len(schedules) == 1 else None
        # At a free boundary two bumps converge more evenly than the adjoint solve.
        bumps = variations is None or (bool(schedules[0].exercise) and not variations.parameters)
        if contract is not None and variations is not None and not bumps:
            task: Task = SensitiveTask(variations, contract, self.greeks, self.solver, accuracy)
        else:
            task = Task(self.model, today.dynamics, schedules, self.greeks, self.solver, accuracy)
        return Refinement(task, np.array(tolerances))

    @cached_property
    def _variations(self) -> Variations | None:
        """If an adjoint solve is to give derivatives. PETSc's flows and the splitting schemes
        leave vega and rho to bumps."""
        parameters = wanted_parameters(self.model, self.greeks, self.solver)
        if parameters or (has_adjoint(self.solver) and not {"vega", "rho"}.isdisjoint(self.greeks)):
            return Variations(self.model, parameters)
        return None

    def results(self, group: Sequence[int], refinement: Refinement) -> list[Result]:
        outcome, task = refinement.best, refinement.task
        assert outcome is not None
        history, level_results = outcome.history, refinement.level_results
        finest = [*(after for _, after in reversed(history.since)), history.halvings[-1]]
        last = history.override or max(finest, key=lambda level: task.cost(level).unknowns)
        seconds = (
            sum([level_result.seconds for level_result in level_results.values()])
            + refinement.unrecorded_seconds
        )
        met = (outcome.errors <= outcome.allowed).T.tolist()
        values, errors = outcome.values.T.tolist(), outcome.errors.T.tolist()
        results, today = [], Market(task.dynamics)
        for place, value, error, ok, tolerance in zip(
            group, values, errors, met, outcome.allowed[0].tolist(), strict=True
        ):
            contract = self.contracts[place]
            short = dict.fromkeys(
                [q.name for q, fine in zip(task.quantities, ok, strict=True) if not fine]
            )
            value[0] = task.within_rights(value[0])
            if (not ok[0] or value[0] < 0) and isinstance(contract, BuiltInContract):
                least, most = price_bounds(contract, today)
                value[0], closer = _within(least, most, value[0], error[0], tolerance)
                error[0] = error[0] if ok[0] else closer
            by_key: list[dict[str, Any]] = [{}, {}]
            if isinstance(task, SensitiveTask):
                by_key = task.sensitivities(np.array(value), np.array(error))
            details = details_of(contract, value[0], today)
            if ends := endings_of(contract, today):
                details |= end_probabilities(
                    self.model, ends, self.solver, tolerance / task.sizes[0]
                )
            results.append(
                Result(
                    id=getattr(contract, "id", None),
                    price=value[0],
                    error_estimate=error[0],
                    converged=not short,
                    tolerance=tolerance,
                    greeks=by_greek(task.quantities, value),
                    greek_errors=by_greek(task.quantities, error),
                    discretisation=level_results[last].discretisation,
                    seconds=seconds / len(group),
                    details=details,
                    sensitivities=by_key[0],
                    sensitivity_errors=by_key[1],
                    message=f"{', '.join(short)} missed the tolerance: {refinement.limit}"
                    if short
                    else None,
                )
            )
        return results

    def groups(
        self, schedules: Mapping[int, Schedule] | None = None
    ) -> list[tuple[tuple[int, ...], float]]:
        """The places of the contracts that one task prices, with a guess at its cost."""
        if schedules is None:
            today = Market(self.model.dynamics())
            schedules = {k: each.schedule(today) for k, each in enumerate(self.contracts)}
        groups: list[tuple[tuple[int, ...], float]] = []
        strips = defaultdict(list)
        apart = wants_petsc(self.solver) or any(map(is_parameter, self.greeks))
        for place, schedule in schedules.items():
            if is_vanilla(schedule) and not apart:
                strips[schedule.maturity].append((vars(schedule.payoff)["strike"], place))
            else:
                groups.append(((place,), _cost(schedule)))
        for by_strike in strips.values():
            places = [place for _, place in sorted(by_strike)]
            size = _LARGEST_STRIP if len(places) >= _SMALLEST_STRIP else 1
            groups += [(tuple(places[i : i + size]), 1.0) for i in range(0, len(places), size)]
        return sorted(groups)

    def tolerances(self, schedules: Sequence[Schedule]) -> list[float]:
        return [tolerance_of(self.solver, each) for each in schedules]

    def _failures(
        self, group: Sequence[int], schedules: Sequence[Schedule], reason: str
    ) -> list[Result]:
        return [
            Result(
                id=getattr(self.contracts[place], "id", None),
                price=None,
                error_estimate=None,
                converged=False,
                tolerance=tolerance,
                message=reason,
            )
            for place, tolerance in zip(group, self.tolerances(schedules), strict=True)
        ]


def _within(
    least: float, most: float, price: float, error: float, tolerance: float
) -> tuple[float, float]:
    """The nearest price without arbitrage. That brings it closer to the true one, but a price that
    the solver did not reach keeps an error beyond its tolerance."""
    moved = min(max(price, least), most)
    closer = error - abs(moved - price) if error > abs(moved - price) else most - least
    return moved, max(min(closer, most - least), min(error, 2 * tolerance))


def _reason(error: Exception, comm: MPI.Comm, raising: bool) -> str:
    """Why a contract has no price. Errors that concern more than that contract are raised."""
    known = isinstance(error, SplitfemError) and not isinstance(error, RankError)
    modules = (
        frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_tb(error.__traceback__)
    )
    foreign = not known and any(name.partition(".")[0] not in _OWN_CODE for name in modules)
    # Other ranks may not have seen an unknown error, so the run cannot go on.
    alone = comm.size > 1 and not known
    if foreign or alone or isinstance(error, (Interrupted, StackError, OSError)):
        raise error
    if raising and isinstance(error, (InputError, TimeLimitError)):
        raise error
    reason = f"the solve failed: {error if known else repr(error)}"
    if raising:
        raise SolverError(reason) from error
    return reason


def by_greek[T](quantities: Sequence[Quantity], rows: Sequence[T]) -> dict[str, T | tuple[T, ...]]:
    collected = defaultdict(list)
    for quantity, row in zip(quantities[1:], rows[1:], strict=True):
        if not quantity.parameter:
            collected[quantity.name].append(row)
    return {
        name: parts[0] if len(parts) == 1 else tuple(parts) for name, parts in collected.items()
    }


def _cost(schedule: Schedule) -> float:
    """In units of one European solve."""
    kinds = (2 if schedule.barriers else 1) * (4 if schedule.exercise else 1)
    return (1 + len(schedule.events) / 4) * schedule.states * kinds
