"""A cheap surrogate of the prices: coarse levels on meshes that stay fixed.

Refinement would make prices jump as the parameters change. These depend on them smoothly, so a
least-squares search can differentiate them.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import lru_cache, partial
from typing import Any

import numpy as np
from mpi4py import MPI

from splitfem._core.arrays import Array
from splitfem._core.errors import InputError, SolverError
from splitfem._core.problem.dynamics import Model
from splitfem._core.problem.market import Market
from splitfem._core.runtime.parallel import together
from splitfem._core.runtime.time_limit import TimeLimitError, check_time
from splitfem._finance.models.model import Bump
from splitfem._pricing.adjoint.task import SensitiveTask
from splitfem._pricing.batch.prices import BatchedModel, allows_batches
from splitfem._pricing.book import Book
from splitfem._pricing.calibration.frozen import FrozenGroup, Setting
from splitfem._pricing.calibration.unknowns import Unknowns
from splitfem._pricing.greeks.directions import Direction, Variations
from splitfem._pricing.greeks.quantities import PARAMETERS
from splitfem._pricing.refinement.recorder import Recorder
from splitfem._pricing.sharing import dealt
from splitfem._pricing.solver import limits_only

# Of a parameter's scale: far above the noise of the exponentials, and still a good derivative.
_BUMP = 3e-4
# From so many parameters on, an adjoint solve is cheaper than a bump of each: in one factor,
# whose solves cost little more than a parameter's coefficients, and in several.
_WORTH_AN_ADJOINT = 12, 5


class Surrogate:
    """The meshes of the parameters `x`. Each rank keeps its share of the contracts, and all ranks
    make every call together."""

    def __init__(
        self,
        book: Book,
        unknowns: Unknowns,
        x: Array,
        accuracy: float,
        comm: MPI.Comm,
        recorder: Recorder,
    ) -> None:
        self._contracts, self._unknowns, self._comm = book.contracts, unknowns, comm
        self._scales, self._recorder = unknowns.scales(x), recorder

        @lru_cache  # All groups ask for the same parameters.
        def market(numbers: bytes) -> tuple[Model, Market]:
            model = unknowns.model(np.frombuffer(numbers))
            return model, Market(model.dynamics())

        @lru_cache
        def nudged(numbers: bytes) -> Array:
            return self._bumped(near := np.frombuffer(numbers), near != 0)

        self._setting = setting = Setting(
            anchor=x,
            market=lambda x: market(x.tobytes()),
            nudged=lambda x: nudged(x.tobytes()),
            recorded=self._recorded,
            solver=limits_only(book.solver),
            accuracy=accuracy,
        )
        with together(comm):
            self._groups = self._own_groups(
                Book(setting.market(x)[0], book.contracts, setting.solver), x
            )

    def _own_groups(self, book: Book, x: Array) -> dict[tuple[int, ...], FrozenGroup]:
        """A rank's contracts form one batch, but for those that an adjoint solve serves better."""
        own = dealt(dict(book.groups()), self._comm.size)[self._comm.rank]
        spot, batched = BatchedModel(book.model).spot, set[int]()
        if (
            spot
            and allows_batches(book.solver)
            and (spot.lognormal or len(x) < _WORTH_AN_ADJOINT[0])
        ):
            batched = {place for places in own for place in places} - book.long_strips()
        kinds = {places: False for places in own if batched.isdisjoint(places)}
        kinds |= {tuple(sorted(batched)): True} if batched else {}
        return {
            places: FrozenGroup(book.contracts, places, self._setting, batched=batch)
            for places, batch in kinds.items()
        }

    def prices(self, x: Array) -> Array:
        """NaN where the model refuses these parameters, or a solve fails."""
        with self._shared(len(self._contracts)) as prices:
            try:
                for places, group in self._groups.items():
                    prices[list(places)] = group.prices(x)
            except TimeLimitError:
                raise
            except (InputError, SolverError):
                prices[:] = np.nan
        return prices

    def slopes(self, x: Array, prices: Array) -> Array:
        """As [contract, parameter], given the `prices` there."""
        with self._shared(len(self._contracts), len(x)) as slopes:
            variations, by_bumps = Variations(self._unknowns.model(x), self._unknowns.at(x)), {}
            for places, group in self._groups.items():
                if not group.batched and self._uses_adjoint(places, x):
                    solved = partial(self._by_adjoint, variations, places[0], x)
                    slopes[places[0]] = self._recorded(("slopes", places, x.tolist()), solved)
                else:
                    by_bumps[places] = group
            for number, chosen in enumerate(np.eye(len(x), dtype=bool) if by_bumps else ()):
                try:
                    bumped = self._bumped(x, chosen)
                except InputError:
                    label = self._unknowns.labels[number]
                    text = f"the model allows no change of `{label}` from {x[number]:g}"
                    raise SolverError(text) from None
                for places, group in by_bumps.items():
                    change = group.prices(bumped) - prices[list(places)]
                    slopes[list(places), number] = change / (bumped - x)[number]
        return slopes

    def _uses_adjoint(self, places: tuple[int, ...], x: Array) -> bool:
        """A strip gets all its prices from one solve, so there a bump is always the cheaper. From
        a zero it may lead to another form of the problem, which the adjoint cannot follow."""
        several = len(self._setting.market(x)[1].dynamics.state) > 1
        return len(places) == 1 and len(x) >= _WORTH_AN_ADJOINT[several] and bool(x.all())

    def _by_adjoint(self, variations: Variations, place: int, x: Array) -> Array:
        setting, like = self._setting, self._groups[place,].only_task(x)
        keys = self._contracts[place], [PARAMETERS], setting.solver, setting.accuracy
        task = SensitiveTask(variations, *keys, like=like)
        rows = task.rough()[:, 0]
        return np.hstack(list(task.sensitivities(rows, 0 * rows)[0].values()))

    def _recorded(self, name: object, solved: Callable[[], Array]) -> Array:
        """A resumed search takes the same steps again, and finds their results here."""
        name = self._setting.anchor.tolist(), self._setting.accuracy, name
        if (values := self._recorder.step(name)) is None:
            self._recorder.stop_if_asked(MPI.COMM_SELF)
            check_time()
            self._recorder.record_step(name, values := solved())
        return np.array(values)

    def _bumped(self, x: Array, chosen: Array) -> Array:
        along = self._inward(x) * chosen
        bump = Bump(lambda change: self._unknowns.model(x + change * along), 1.0)
        direction = Direction(bump, 1, share=_BUMP)
        direction.at(1)  # It turns round if the model refuses this side.
        return x + direction.step * along

    def _inward(self, x: Array) -> Array:
        """Each parameter's scale, with the sign that keeps a bump within the user's bounds."""
        return self._scales * np.where(x + _BUMP * self._scales < self._unknowns.upper, 1, -1)

    @contextmanager
    def _shared(self, *shape: int) -> Iterator[Any]:
        """Zeros, of which each rank fills its own rows. Afterwards all ranks have all."""
        rows = np.zeros(shape)
        with together(self._comm):
            yield rows
        if self._comm.size > 1:
            self._comm.Allreduce(MPI.IN_PLACE, rows)
