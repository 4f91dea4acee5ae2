"""The rough prices of a group of contracts, on meshes that stay fixed while parameters change.

A mesh suits one *form* of the problem. At a yield of zero an American call is solved as a European
one, and a dividend of zero has no date. So each form that the parameters reach gets meshes of its
own. Its prices are shifted to meet those across its border, which keeps them continuous.
"""

from collections.abc import Callable, Hashable, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from splitfem._core.arrays import Array
from splitfem._core.errors import InputError
from splitfem._core.problem.dynamics import Model
from splitfem._core.problem.market import Market
from splitfem._core.problem.schedule import Contract
from splitfem._core.roots import bisected
from splitfem._core.runtime.time_limit import check_time
from splitfem._pricing.batch.frozen import FrozenBatch
from splitfem._pricing.book import Book
from splitfem._pricing.refinement.measurement import PRICE
from splitfem._pricing.refinement.task import Task, after_hits
from splitfem._pricing.solver import Solver

# The exponentials are this much more accurate than a price needs, for the sake of differences.
_QUIETER = 30
# A border is found to this many halvings of a step, which is far less than a parameter's bump.
_HALVINGS = 20


class Setting(NamedTuple):
    """What all groups share.

    Args:
        anchor: The parameters for which the first meshes are made.
        market: The model and today's market for any parameters.
        nudged: Parameters close by, with the same zeros.
        recorded: Given a name and a computation, its result from this run or an earlier one.
    """

    anchor: Array
    market: Callable[[Array], tuple[Model, Market]]
    nudged: Callable[[Array], Array]
    recorded: Callable[[object, Callable[[], Array]], Array]
    solver: Solver
    accuracy: float


class _Meshes(NamedTuple):
    """The tasks price what the batch does not. They are by their contracts' places in the group."""

    batch: FrozenBatch
    tasks: dict[tuple[int, ...], Task]
    shifts: Array


class FrozenGroup:
    def __init__(
        self,
        contracts: Sequence[Contract],
        places: Sequence[int],
        setting: Setting,
        *,
        batched: bool,
    ) -> None:
        self.batched = batched
        self._contracts, self._first = [contracts[place] for place in places], places[0]
        self._setting, self._by_form = setting, dict[Hashable, _Meshes]()
        self._meshes(setting.anchor)

    def prices(self, x: Array) -> Array:
        meshes = self._meshes(x)

        def solved() -> Array:
            prices = np.zeros(len(self._contracts))
            prices[meshes.batch.places] = meshes.batch.prices(self._setting.market(x)[0])
            for places, like in meshes.tasks.items():
                task = self._task(x, places, like)
                task.krylov /= _QUIETER
                prices[list(places)] = task.rough()[PRICE]
            return prices

        return self._setting.recorded(("prices", self._first, x.tolist()), solved) + meshes.shifts

    def only_task(self, x: Array) -> Task:
        """The one whose meshes serve a single contract at these parameters."""
        return self._meshes(x).tasks[0,]

    def _meshes(self, x: Array) -> _Meshes:
        if (form := self._form(x)) in self._by_form:
            return self._by_form[form]
        meshes = self._by_form[form] = _Meshes(*self._planned(x), np.zeros(len(self._contracts)))
        if len(self._by_form) > 1:
            anchor, gap = self._setting.anchor, 0.5**_HALVINGS

            def toward(share: float) -> Array:
                return anchor + share * (x - anchor)

            def inside(share: float) -> bool:
                return self._form(toward(share)) == form

            border = gap if inside(gap) else bisected(inside, 1.0, 0.0, _HALVINGS)
            meshes.shifts[:] = self.prices(toward(border - gap)) - self.prices(toward(border))
        return meshes

    def _form(self, x: Array) -> Hashable:
        """Any zero may drop a term of the SDE, and a schedule may also turn on a sign."""
        today = self._setting.market(x)[1]
        dynamics = today.dynamics
        schedules = (after_hits(each.schedule(today), dynamics) for each in self._contracts)
        return (
            (x == 0).tobytes(),
            len(dynamics.dividends),
            dynamics.jumps is None,
            *((len(each.events), len(each.exercise), len(each.barriers)) for each in schedules),
        )

    def _planned(self, x: Array) -> tuple[FrozenBatch, dict[tuple[int, ...], Task]]:
        setting = self._setting
        model, today = setting.market(x)
        batch = FrozenBatch(model, self._contracts if self.batched else (), setting.accuracy)
        others = sorted({*range(len(self._contracts))}.difference(batch.places))
        schedules = {place: self._contracts[place].schedule(today) for place in others}
        groups = Book(model, self._contracts, setting.solver).groups(schedules)
        tasks = {places: self._task(x, places, None) for places, _ in groups}
        with suppress(InputError):  # Some values hide that the coefficients depend on the time.
            if self._form(near := setting.nudged(x)) == self._form(x):
                for places, task in tasks.items():
                    if self._task(near, places, task).takes_time_steps:
                        task.take_steps()
        return batch, tasks

    def _task(self, x: Array, places: Sequence[int], like: Task | None) -> Task:
        check_time()
        setting = self._setting
        model, today = setting.market(x)
        schedules = [self._contracts[place].schedule(today) for place in places]
        return Task(
            model, today.dynamics, schedules, (), setting.solver, setting.accuracy, like=like
        )
