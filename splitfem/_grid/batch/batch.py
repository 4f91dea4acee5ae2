"""A batch: one-factor problems as the rows of a few arrays, solved in one call of a kernel.

Each row solves ∂u/∂t + ½ variance · u'' + drift · u' − rate · u = 0 between its dates, by central
differences and two-stage steps, both of order two. It has a mesh and steps of its own, which each
level halves. The files in `kernels/batch` have the formulas.
"""

from collections.abc import Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np

from splitfem._core.arrays import Array
from splitfem._core.runtime.time_limit import check_time
from splitfem._grid.batch.outline import Outline, Terms
from splitfem._grid.batch.spot_model import TAIL_PER_ACCURACY, Outlook, SpotModel
from splitfem._grid.kernels.lanes import (
    BLOCK_LANES,
    batch_grid,
    plan_batch,
    record_types,
    solve_batch,
)

_TERMS, _PERIOD, _EXTENT, _MESH, _PACE, _READING = record_types()

# The first level has so many cells in a deviation, and so many steps. With them the third level
# usually reaches the accuracy below. A looser one starts coarser, down to a share of those.
_CELLS, _STEPS, _USUAL_ACCURACY, _COARSEST = 20.0, 18.0, 1e-6, 0.4


class Row(NamedTuple):
    """One problem. `accuracy` is the error wanted, relative to the contract's size."""

    model: SpotModel
    outline: Outline
    outlook: Outlook
    accuracy: float

    def under(self, model: SpotModel, outline: Outline) -> "Row":
        """Under a similar model. Only a lognormal one has its outlook at no cost."""
        outlook = self.outlook if model.lognormal is None else model.of_lognormal
        return Row(model, outline, outlook, self.accuracy)


class Batch:
    """
    Attributes:
        meshes: For each row, the `cells` and `steps` of its first level.
        work: Their product. It is zero for a row that does not suit a batch, and cannot be solved.
    """

    def __init__(self, rows: Sequence[Row]) -> None:
        self._rows, self._models = rows, [[row.model for row in rows]]
        self.terms, periods = _records(rows)
        self._periods = periods[None]
        self._extents = _as_records([row.outlook.extent for row in rows], _EXTENT)
        self._lognormal = all(row.model.lognormal is not None for row in rows)
        self.american = self.terms["american"] > 0
        self.timed = np.array([row.outlook.timed for row in rows])
        self.weights = np.array([row.outline.weight for row in rows])
        self.plan(np.array([row.accuracy for row in rows]))

    def plan(self, accuracies: Array) -> None:
        """Makes the meshes and the steps, for the first variant."""
        self.meshes = np.zeros(len(self.terms), _MESH)
        self.paces = np.zeros(self._periods.shape[1], _PACE)
        deviations = np.sqrt(-2 * np.log(TAIL_PER_ACCURACY * accuracies))
        fineness = np.clip((_USUAL_ACCURACY / accuracies) ** 0.25, _COARSEST, 1.0)
        wanted = deviations, _CELLS * fineness, _STEPS * fineness
        plan_batch(self.terms, self._periods[0], self._extents, *wanted, self.meshes, self.paces)
        self.accuracies, self.work = accuracies, self.meshes["cells"] * self.meshes["steps"]

    @property
    def variants(self) -> int:
        return len(self._periods)

    def add_variant(self, models: Sequence[SpotModel]) -> None:
        """The rows under slightly different models, on the same meshes and with the same dates."""
        rows = [row._replace(model=model) for row, model in zip(self._rows, models, strict=True)]
        self._periods = np.concatenate([self._periods, _records(rows)[1][None]])
        self._models.append(list(models))
        self._lognormal &= all(model.lognormal is not None for model in models)

    def with_rows(self, rows: Sequence[Row]) -> "Batch":
        """Other rows on these meshes, or on their own if their periods differ in number."""
        other = Batch(rows)
        if np.array_equal(other.terms["periods"], self.terms["periods"]):
            other.meshes, other.paces, other.work = self.meshes, self.paces, self.work
        return other

    def set_vols(self, vols: Array) -> None:
        """Flat volatilities as [variant, row], for rows that are all lognormal."""
        self._periods = np.repeat(self._periods[:1], len(vols), axis=0)
        self._periods["variance"] = np.repeat(vols**2, self.terms["periods"], axis=1)

    def solve(self, variants: int, rows: Array, levels: Sequence[int]) -> Array:
        """The readings as [level, variant, row]. A price is NaN where a solve has failed."""
        jobs: Array = np.empty((len(levels), variants, len(rows), 3), np.intp)
        jobs[..., 0], jobs[..., 1] = np.arange(variants)[:, None], rows
        jobs[..., 2] = np.array(levels)[:, None, None]
        shape, jobs = jobs.shape[:-1], jobs.reshape(-1, 3)
        # A block takes as long as its most nodes times its most steps.
        meshes = self.meshes[jobs[:, 1]]
        order = np.lexsort((meshes["cells"], meshes["steps"] >> 1, jobs[:, 2]))[::-1]
        jobs, readings = jobs[order], np.empty(len(jobs), _READING)
        records = self.terms, self._periods, self.meshes, self.paces
        if self._lognormal:
            solve_batch(*records, jobs, None, readings)
        else:
            for start in range(0, len(jobs), BLOCK_LANES):
                part = slice(start, start + BLOCK_LANES)
                tables = [self._table(*job) for job in jobs[part].tolist()]
                solve_batch(*records, jobs[part], tables, readings[part])
                check_time()
        readings[order] = readings.copy()
        return readings.reshape(shape)

    def _table(self, variant: int, row: int, level: int) -> Array | None:
        model, outlook = self._models[variant][row], self._rows[row].outlook
        if model.lognormal is not None:
            return None
        records = self.terms, self._periods[variant], self.meshes, self.paces
        nodes, times = batch_grid(*records, row, level, outlook.timed)
        return model.table(times, nodes, outlook.extent[2])


def _as_records(rows: Sequence[Sequence[float]], kind: np.dtype) -> Array:
    """For records whose fields are all floats."""
    return np.fromiter(chain.from_iterable(rows), float).view(kind)


def _records(rows: Sequence[Row]) -> tuple[Array, Array]:
    """The terms, and the periods. Rows of one model and one calendar list the same periods."""
    known: dict[object, list[list[float]]] = {}
    periods, counts = [], []
    for model, outline, outlook, _ in rows:
        if (own := known.get(key := (model, outline.calendar, id(outlook)))) is None:
            own = known[key] = model.periods(outline.calendar, outlook)
        periods += own
        counts.append(len(own))
    terms = np.empty(len(rows), _TERMS)
    numbers = np.array([row.outline.terms for row in rows], float)
    for name, column in zip(Terms._fields, numbers.T, strict=True):
        terms[name] = column
    terms["spot"], terms["periods"] = [row.model.spot for row in rows], counts
    terms["first"] = np.cumsum(counts) - counts
    return terms, _as_records(periods, _PERIOD)
