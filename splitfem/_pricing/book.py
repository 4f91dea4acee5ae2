"""Price many contracts: group them into tasks, and share the tasks among ranks."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import accumulate

import numpy as np
from mpi4py import MPI

from splitfem._arrays import Array
from splitfem._claims import Position
from splitfem._contracts.contract import Contract
from splitfem._errors import Interrupted, SplitfemError, StackError
from splitfem._models.model import Model
from splitfem._pricing.greeks import Quantity
from splitfem._pricing.recorder import Recorder
from splitfem._pricing.refinement import Outcome, Refinement
from splitfem._pricing.results import Result, Results
from splitfem._pricing.rungs import Rungs
from splitfem._pricing.sharing import shared_out
from splitfem._pricing.solver import Solver
from splitfem._pricing.task import Task
from splitfem._runtime.memory import reuse_freed_memory
from splitfem._runtime.parallel import together
from splitfem._runtime.threads import single_threaded

DEFAULT_ACCURACY = 1e-5

# Fewer payoffs are faster on meshes of their own, and more would only add memory.
_SMALLEST_STRIP, _LARGEST_STRIP = 3, 2000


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
        progress: Callable[[int, int], object] | None = None,
    ) -> Results:
        """Every rank gets all results. A contract that fails gets a result without a price."""
        reuse_freed_memory()
        recorder = recorder or Recorder()
        done = {
            place: result
            for place in range(len(self.contracts))
            if (result := recorder.finished(place)) is not None
        }
        costs = {group: cost for group, cost in self._groups() if not done.keys() >= set(group)}
        large = self.solver._wants_petsc or len(self.model._variables()) == 3
        share_meshes = len(costs) == 1 or (large and len(costs) < comm.size)
        team, rivals = (comm, MPI.COMM_SELF) if share_meshes else (MPI.COMM_SELF, comm)

        fresh: dict[int, Result] = {}
        with single_threaded(), shared_out(costs, rivals) as (groups, mine), together(rivals):
            counts = list(accumulate(map(len, groups)))
            for index in mine:
                results = self._price_group(groups[index], team, recorder)
                for place, result in zip(groups[index], results, strict=True):
                    fresh[place] = result
                    if team.rank == 0:
                        recorder.record_result(place, result)
                if progress is not None:
                    progress(counts[index], counts[-1])
        for part in comm.allgather(fresh) if comm.size > 1 else [fresh]:
            done |= part
        return Results(done[place] for place in range(len(self.contracts)))

    def refinement(self, group: Sequence[int], comm: MPI.Comm, recorder: Recorder) -> Refinement:
        positions = [self.contracts[place]._position(self.model) for place in group]
        task = (
            Task(self.model, positions[0], self.greeks)
            if len(group) == 1
            else Task.of_strip(self.model, [each.claims[0][1] for each in positions], self.greeks)
        )
        rungs = Rungs(task, self.solver, comm=comm, recorder=recorder, key=group[0])
        return Refinement(rungs, *self._sizes_and_tolerances(group))

    def results(
        self, group: Sequence[int], refinement: Refinement, outcome: Outcome
    ) -> list[Result]:
        quantities, seconds = refinement.task.quantities, refinement.rungs.seconds / len(group)
        met = (outcome.errors <= outcome.allowed).T.tolist()
        values, errors = outcome.rung.values.T.tolist(), outcome.errors.T.tolist()
        results = []
        for place, value, error, ok, tolerance in zip(
            group, values, errors, met, outcome.allowed[0].tolist(), strict=True
        ):
            short = dict.fromkeys(
                q.name for q, fine in zip(quantities, ok, strict=True) if not fine
            )
            results.append(
                Result(
                    id=self.contracts[place].id,
                    price=value[0],
                    error_estimate=error[0],
                    converged=not short,
                    tolerance=tolerance,
                    greeks=by_greek(quantities, value),
                    greek_errors=by_greek(quantities, error),
                    discretisation=outcome.rung.discretisation,
                    seconds=seconds,
                    message=f"{', '.join(short)} missed the tolerance: {outcome.limit}"
                    if short
                    else None,
                )
            )
        return results

    def _groups(self) -> list[tuple[tuple[int, ...], float]]:
        """The places of the contracts that one task prices, with a guess at its cost."""
        groups: list[tuple[tuple[int, ...], float]] = []
        strips = defaultdict(list)
        for place, contract in enumerate(self.contracts):
            position = contract._position(self.model)
            if self._joins_strip(position):
                strips[contract.maturity].append(place)
            else:
                groups.append(((place,), _cost(position)))
        for places in strips.values():
            size = _LARGEST_STRIP if len(places) >= _SMALLEST_STRIP else 1
            groups += [(tuple(places[i : i + size]), 1.0) for i in range(0, len(places), size)]
        return sorted(groups)

    def _joins_strip(self, position: Position) -> bool:
        if len(position.claims) != 1 or self.solver._wants_petsc:
            return False
        claim = position.claims[0][1]
        plain = claim.ramp is not None and claim.before_jumps is None
        return plain and not self.model._jump_times(claim.maturity)

    def _sizes_and_tolerances(self, group: Sequence[int]) -> tuple[Array, Array]:
        sizes = np.array([self.contracts[place]._size(self.model) for place in group])
        tolerance = self.solver.tolerance
        if tolerance is None:
            return sizes, DEFAULT_ACCURACY * sizes
        return sizes, np.full(len(group), tolerance)

    def _price_group(
        self, group: Sequence[int], comm: MPI.Comm, recorder: Recorder
    ) -> list[Result]:
        try:
            with np.errstate(all="ignore"):  # Values that are not finite are caught, and named.
                refinement = self.refinement(group, comm, recorder)
                return self.results(group, refinement, refinement.run())
        except (Interrupted, StackError, OSError):
            raise
        except Exception as error:
            if comm.size > 1 and not isinstance(error, SplitfemError):
                raise  # The other ranks may not have seen it, so the run cannot go on.
            reason = str(error) if isinstance(error, SplitfemError) else repr(error)
        tolerances = self._sizes_and_tolerances(group)[1].tolist()
        return [
            Result(
                id=self.contracts[place].id,
                price=None,
                error_estimate=None,
                converged=False,
                tolerance=tolerance,
                message=f"the solve failed: {reason}",
            )
            for place, tolerance in zip(group, tolerances, strict=True)
        ]


def by_greek[T](quantities: Sequence[Quantity], rows: Sequence[T]) -> dict[str, T | tuple[T, ...]]:
    collected = defaultdict(list)
    for quantity, row in zip(quantities[1:], rows[1:], strict=True):
        collected[quantity.name].append(row)
    return {
        name: parts[0] if len(parts) == 1 else tuple(parts) for name, parts in collected.items()
    }


def _cost(position: Position) -> float:
    """In units of one European solve."""
    return sum(
        (1 + len(claim.events) / 2) * (3 if claim.has_barrier else 1) * (20 if claim.stepped else 1)
        for _, claim in position.claims
    )
