"""A batch whose meshes stay fixed while the model changes, so that its prices change smoothly."""

from collections.abc import Sequence

import numpy as np

from splitfem._core.arrays import Array
from splitfem._core.errors import SolverError
from splitfem._core.problem.dynamics import Model
from splitfem._core.problem.schedule import Contract
from splitfem._core.runtime.time_limit import check_time
from splitfem._grid.batch.batch import Batch, Row
from splitfem._grid.batch.outline import outlines_of
from splitfem._pricing.batch.prices import BatchedModel


class FrozenBatch:
    """
    Attributes:
        places: Those of the contracts that suit a batch under the first model.
    """

    def __init__(self, model: Model, contracts: Sequence[Contract], accuracy: float) -> None:
        market = BatchedModel(model)
        rows = {
            k: market.rows(each.schedule(market.today), accuracy)
            for k, each in enumerate(contracts)
        }
        self.places = [place for place, own in rows.items() if own]
        if self.places:
            trial = self._planned(rows)
            solved = np.isfinite(self._summed(trial))
            self.places = np.array(self.places)[solved].tolist()
        if self.places:
            self._batch, self._contracts = self._planned(rows), [contracts[k] for k in self.places]

    def prices(self, model: Model) -> Array:
        """From two coarse levels, without an estimate. The contracts must keep their form."""
        if not self.places:
            return np.empty(0)
        check_time()
        market = BatchedModel(model)
        schedules = (contract.schedule(market.today) for contract in self._contracts)
        outlines = [outline for each in schedules for outline in outlines_of(each) or ()]
        if market.spot is None or len(outlines) != len(self._rows):
            raise SolverError("a change of the parameters gives a contract another form")
        both = zip(self._rows, outlines, strict=True)
        return self._summed(
            self._batch.with_rows([row.under(market.spot, own) for row, own in both])
        )

    def _planned(self, rows: dict[int, list[Row]]) -> Batch:
        self._rows = [row for place in self.places for row in rows[place]]
        self._starts = np.cumsum([0, *(len(rows[place]) for place in self.places[:-1])])
        return Batch(self._rows)

    def _summed(self, batch: Batch) -> Array:
        prices, rows = np.full(len(batch.work), np.nan), np.flatnonzero(batch.work)
        coarse, fine = batch.solve(1, rows, [0, 1])["price"][:, 0]
        prices[rows] = fine + (fine - coarse) / 3
        return np.add.reduceat(batch.weights * prices, self._starts)
