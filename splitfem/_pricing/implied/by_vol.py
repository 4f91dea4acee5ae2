"""The Black–Scholes prices of many options, each at a volatility of its own that keeps changing.

They are the rows of one batch. An option that does not suit it, at the volatility in hand, is
solved alone by spectral elements.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI

from splitfem._core.arrays import Array
from splitfem._core.errors import InputError, SolverError
from splitfem._core.problem.dynamics import hints_of
from splitfem._core.problem.schedule import Schedule
from splitfem._core.runtime.time_limit import check_time
from splitfem._finance.models.assets.base import rates_of
from splitfem._finance.models.assets.black_scholes import BlackScholes
from splitfem._finance.spec import entries
from splitfem._finance.volatility.forward import Forward
from splitfem._grid.batch.batch import Batch
from splitfem._pricing.batch.levels import prices_wanted, refined
from splitfem._pricing.batch.prices import BatchedModel, allows_batches
from splitfem._pricing.refinement.controller import Refinement
from splitfem._pricing.refinement.levels import solve_levels
from splitfem._pricing.refinement.measurement import PRICE
from splitfem._pricing.refinement.recorder import Recorder
from splitfem._pricing.refinement.task import COARSEST, Task
from splitfem._pricing.solver import Solver

# Any volatility will do in a model whose own is replaced.
ANY_VOL = 0.2
# Of the volatility: the bump that gives a vega.
_BUMP = 1e-3
# Rough meshes are the first ones toward this multiple of a tolerance.
_ROUGHER = 10.0
# How wrong a rough vega may be, as a share of it: at least, and where only one level is solved.
_LEAST_DOUBT, _USUAL_DOUBT = 0.01, 0.1


def forward_of(model: BlackScholes) -> Forward:
    rates, (yields,) = rates_of(model), hints_of(model.dynamics()).yields or ()
    dividends = entries(model.cash_dividends), entries(model.proportional_dividends)
    return Forward(entries(model.spot)[0], rates.discount, yields.discount, *dividends)


def with_vol(model: BlackScholes, vol: float) -> BlackScholes:
    return model.model_copy(update={"vol": (vol,), "vol_curve": None})


class OpenVol(BatchedModel):
    """A Black–Scholes model but for its volatility."""

    def __init__(self, model: BlackScholes) -> None:
        self.model = with_vol(model, ANY_VOL)
        super().__init__(self.model)


class Rough(NamedTuple):
    """From coarse levels. `doubts` are the shares of the vegas by which those may be wrong."""

    prices: Array
    vegas: Array
    doubts: Array


class PricesByVol:
    """Arrays have an entry for each option. Only those that are `chosen` are solved.

    Attributes:
        limits: For the options whose solves failed or fell short, what stopped them.
    """

    def __init__(
        self, markets: Sequence[OpenVol], schedules: Sequence[Schedule], solver: Solver
    ) -> None:
        self._markets, self._schedules, self._solver = markets, schedules, solver
        self.sizes = np.array([schedule.size for schedule in schedules])
        self.limits: dict[int, str] = {}
        both = zip(markets, schedules, strict=True) if allows_batches(solver) else ()
        rows = {place: market.rows(each, COARSEST) for place, (market, each) in enumerate(both)}
        self._places = np.array([place for place, own in rows.items() if own], int)
        self._batch = (
            Batch([rows[place][0] for place in self._places]) if any(rows.values()) else None
        )

    def rough(self, vols: Array, tolerances: Array, chosen: Array) -> Rough:
        found = np.full((3, len(vols)), np.nan)
        if batch := self._planned(np.array([vols, vols * (1 + _BUMP)]), _ROUGHER * tolerances):
            rows = np.flatnonzero(chosen[self._places] & (batch.work > 0))
            places, solved = self._places[rows], batch.solve(2, rows, [0, 1])["price"]
            prices, slopes = solved[:, 0], (solved[:, 1] - solved[:, 0]) / (_BUMP * vols[places])
            found[:2, places] = [fine + (fine - coarse) / 3 for coarse, fine in (prices, slopes)]
            found[2, places] = _LEAST_DOUBT + np.abs(slopes[0] / slopes[1] - 1)

        def alone(place: int) -> tuple[float, float, float]:
            task = self._task(place, vols[place], tolerances[place])
            bumped = self._task(place, vols[place] * (1 + _BUMP), tolerances[place], task)
            price, higher = (float(each.rough()[PRICE, 0]) for each in (task, bumped))
            return price, (higher - price) / (_BUMP * vols[place]), _USUAL_DOUBT

        self._fill(found, chosen, alone)
        return Rough(*found)

    def accurate(self, vols: Array, tolerances: Array, chosen: Array) -> tuple[Array, Array]:
        """The prices and their errors."""
        found, places = np.full((2, len(vols)), np.nan), self._places
        if batch := self._planned(vols[None], tolerances):
            wanted = prices_wanted(tolerances[places], self.sizes[places])
            prices, errors, levels = refined(batch, wanted, self._solver, chosen[places])
            found[:, places] = np.where(levels >= 0, [prices[PRICE], errors[PRICE]], np.nan)

        def alone(place: int) -> tuple[float, float]:
            task = self._task(place, vols[place], tolerances[place])
            solve_levels(
                refinement := Refinement(task, tolerances[[place]]), MPI.COMM_SELF, Recorder(), 0
            )
            if "max_" in (refinement.limit or ""):  # Not that refinement has stopped gaining.
                self.limits[place] = str(refinement.limit)
            assert refinement.best is not None
            return refinement.best.values[PRICE, 0], refinement.best.errors[PRICE, 0]

        self._fill(found, chosen, alone)
        return found[0], found[1]

    def _planned(self, vols: Array, tolerances: Array) -> Batch | None:
        check_time()
        if self._batch is not None:
            self._batch.set_vols(vols[:, self._places])
            self._batch.plan(np.minimum(tolerances / self.sizes, COARSEST)[self._places])
        return self._batch

    def _fill(self, found: Array, chosen: Array, alone: Callable[[int], Any]) -> None:
        for place in np.flatnonzero(chosen & np.isnan(found[:2]).any(axis=0)).tolist():
            try:
                check_time()
                found[:, place] = alone(place)
            except (InputError, SolverError) as error:
                self.limits[place] = f"the solve failed: {error}"

    def _task(self, place: int, vol: float, tolerance: float, like: Task | None = None) -> Task:
        model, schedule = with_vol(self._markets[place].model, float(vol)), self._schedules[place]
        accuracy = tolerance / schedule.size
        return Task(model, model.dynamics(), [schedule], (), self._solver, accuracy, like=like)
