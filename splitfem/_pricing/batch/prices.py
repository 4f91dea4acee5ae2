"""Price in one batch those contracts that suit it, whatever model each of them has.

They are calls, puts, digitals and touches on a single spot without jumps, with any exercise,
barriers and dividends that `outlines_of` can state.
"""

from collections.abc import Sequence
from functools import cached_property
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np

from splitfem._core.problem.dynamics import Model
from splitfem._core.problem.market import Market
from splitfem._core.problem.schedule import Contract, Schedule
from splitfem._finance.contracts.contract import BuiltInContract, price_bounds
from splitfem._finance.models.model import lognormal_of
from splitfem._grid.batch.batch import Batch, Row
from splitfem._grid.batch.outline import outlines_of
from splitfem._grid.batch.spot_model import TAIL_PER_ACCURACY, SpotModel, has_one_spot
from splitfem._pricing.batch.levels import BUMP, Wanted, refined
from splitfem._pricing.greeks.quantities import Quantity, is_parameter, quantities
from splitfem._pricing.refinement.task import COARSEST, after_hits
from splitfem._pricing.results import Result
from splitfem._pricing.solver import Solver, has_overrides, tolerance_of

# Of a contract's size. Below this, without a free boundary, spectral elements are the faster.
FINEST_SMOOTH = 1e-8


def allows_batches(solver: Solver, greeks: Sequence[str] = ()) -> bool:
    """Overrides and the adjoint belong to the spectral elements."""
    return solver.batches and not (has_overrides(solver) or any(map(is_parameter, greeks)))


class BatchedModel:
    """A model with all that its contracts in a batch share. `spot` is None if it suits none."""

    def __init__(self, model: Model, greeks: Sequence[str] = ()) -> None:
        self._model, self._greeks = model, greeks
        self.today = Market(dynamics := model.dynamics())
        self.spot = SpotModel(dynamics, lognormal_of(model)) if has_one_spot(dynamics) else None

    @cached_property
    def quantities(self) -> list[Quantity]:
        return quantities(self._model, self.today.dynamics, self._greeks)

    @cached_property
    def variants(self) -> list[SpotModel]:
        """For vega and rho, the model with the parameter lowered and raised."""
        models = [
            each.bump.apply(side * BUMP * each.move)
            for each in self.quantities
            if each.bump is not None
            for side in (-1, 1)
        ]
        return [SpotModel(model.dynamics(), lognormal_of(model)) for model in models]

    def rows(self, schedule: Schedule, accuracy: float) -> list[Row]:
        """Those whose values add up to the schedule's, or none if it does not suit a batch."""
        if (spot := self.spot) is None or not (schedule.exercise or accuracy >= FINEST_SMOOTH):
            return []
        if schedule.barriers and after_hits(schedule, spot.dynamics) is not schedule:
            return []
        if (outlines := outlines_of(schedule)) is None:
            return []
        accuracy = min(accuracy, COARSEST)
        if (outlook := spot.outlook(schedule.maturity, accuracy)) is None:
            return []
        return [Row(spot, outline, outlook, accuracy) for outline in outlines]


class _Entry(NamedTuple):
    place: int
    model: BatchedModel
    contract: Contract
    tolerance: float
    size: float
    row: int


def batch_results(
    models: Sequence[BatchedModel], contracts: Sequence[Contract], solver: Solver
) -> dict[int, Result]:
    """By their places, the results that have met their tolerances."""
    started = perf_counter()
    entries: list[_Entry] = []
    rows: list[Row] = []
    variants: list[list[SpotModel]] = []
    for place, (model, contract) in enumerate(zip(models, contracts, strict=True)):
        if model.spot is None:
            continue
        schedule = contract.schedule(model.today)
        tolerance = tolerance_of(solver, schedule)
        if own := model.rows(schedule, tolerance / schedule.size):
            entries.append(_Entry(place, model, contract, tolerance, schedule.size, len(rows)))
            rows += own
            variants += [model.variants] * len(own)
    if not entries:
        return {}
    batch = Batch(rows)
    for variant in zip(*variants, strict=True):
        batch.add_variant(variant)
    names = [quantity.name for quantity in entries[0].model.quantities]
    wanted = Wanted(
        np.array([*(entry.row for entry in entries), len(rows)]),
        np.array([entry.tolerance for entry in entries]),
        np.array([entry.size for entry in entries]),
        names,
        np.array([[each.move for each in entry.model.quantities] for entry in entries]).T,
        np.array([rows[entry.row].model.today for entry in entries]).T
        if "theta" in names
        else None,
    )
    values, errors, levels = refined(batch, wanted, solver)
    meshes = batch.meshes[wanted.rows[1:] - 1]
    sizes = (meshes[name] << levels.clip(0) for name in ("cells", "steps"))
    seconds = (perf_counter() - started) / len(entries)
    return {
        entry.place: _result(entry, rows[entry.row], names, value, error, cells, steps, seconds)
        for entry, level, value, error, cells, steps in zip(
            entries, *(each.tolist() for each in (levels, values.T, errors.T, *sizes)), strict=True
        )
        if level >= 0
    }


def _result(
    entry: _Entry,
    row: Row,
    names: Sequence[str],
    values: list[float],
    errors: list[float],
    cells: int,
    steps: int,
    seconds: float,
) -> Result:
    """Extrapolation may carry a price a little past what it is certainly worth."""
    price, terms = values[0], row.outline.terms
    if terms.american:
        price = max(price, terms.side * (row.model.spot - terms.strike))
    if price < 0 and isinstance(entry.contract, BuiltInContract):
        price = max(price, price_bounds(entry.contract, entry.model.today)[0])
    discretisation: dict[str, Any] = {
        "flows": "lines",
        "transposed": False,
        "scheme": "unsplit",
        "degree": 1,
        "degrees": [1],
        "cells": [cells],
        "unknowns": cells + 1,
        "steps": steps,
        "cutoff": float(f"{TAIL_PER_ACCURACY * row.accuracy:.3g}"),
        "ranks": 1,
        "batched": True,
    }
    return Result(
        id=getattr(entry.contract, "id", None),
        price=price,
        error_estimate=errors[0],
        converged=True,
        tolerance=entry.tolerance,
        greeks=dict(zip(names[1:], values[1:], strict=True)),
        greek_errors=dict(zip(names[1:], errors[1:], strict=True)),
        discretisation=discretisation,
        seconds=seconds,
    )
