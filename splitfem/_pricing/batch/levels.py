"""Refine the contracts of a batch, each until its own tolerance is met.

All start with three levels, and those whose estimate is too large get one more at a time. The
extrapolation and the estimate are those of `refinement/estimate.py`. A contract that cannot get
there at a fair cost is given up, and left to the spectral elements.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from splitfem._core.arrays import Array
from splitfem._core.runtime.time_limit import check_time
from splitfem._grid.batch.batch import Batch
from splitfem._grid.batch.spot_model import TAIL_PER_ACCURACY
from splitfem._pricing.refinement.estimate import ROUNDING, allowed_errors, extrapolated
from splitfem._pricing.refinement.measurement import PRICE, Measurement
from splitfem._pricing.solver import Solver

FIRST_LEVELS = 3
# A bump is this share of a Greek's move. The mesh stays as it is, so it can be tiny.
BUMP = 0.02
# Without a free boundary spectral elements converge exponentially, and overtake after this level.
_LAST_SMOOTH_LEVEL = 4
# The nodes times the steps that a level may have: for each second of `max_seconds`, and at most.
_WORK_PER_SECOND, _MOST_WORK = 1e7, 4e7
# A block of lanes needs so many bytes for a node, and for each of its steps if the coefficients
# change with time. Past the last figure, spectral elements are the leaner.
_BYTES_PER_NODE, _BYTES_PER_ENTRY, _MOST_BYTES = 1000, 300, 1e9
# No level divides an estimate by more than this.
_BEST_GAIN = 16.0
# Cells and steps are refined together, so their errors may cancel in a difference. The estimate for
# a smooth solution takes this factor, which makes it as cautious as that at a free boundary.
_UNEVEN = 4.0


class Wanted(NamedTuple):
    """What is asked of the contracts. Arrays are [contract], or [quantity, contract].

    Args:
        rows: The first row of each, and the end. The values of a contract's rows add up.
        names: Of the quantities: the price, and any Greeks. Each vega and rho has two variants of
            the batch, in their order, with the parameter lowered and raised.
        moves: An error of a quantity times its move is one in money.
        today: The variance, the drift and the rate at the spot, if theta is among the quantities.
    """

    rows: Array
    tolerances: Array
    sizes: Array
    names: Sequence[str]
    moves: Array
    today: Array | None = None


class Found(NamedTuple):
    """`levels` has each contract's last, and −1 where it has not met its tolerance."""

    values: Array
    errors: Array
    levels: Array


def prices_wanted(tolerances: Array, sizes: Array) -> Wanted:
    """For contracts of one row each."""
    count = len(tolerances)
    return Wanted(np.arange(count + 1), tolerances, sizes, ["price"], np.ones((1, count)))


def refined(batch: Batch, wanted: Wanted, solver: Solver, chosen: Array | None = None) -> Found:
    """Of the `chosen` contracts, or of all."""
    firsts, count = wanted.rows[:-1], len(wanted.tolerances)
    values, errors = np.full((2, len(wanted.names), count), np.nan)
    found = Found(values, errors, np.full(count, -1))
    last, american = (
        np.minimum.reduceat(_last_levels(batch, solver), firsts),
        batch.american[firsts],
    )
    suited = last >= FIRST_LEVELS - 1
    for free in (False, True):
        active = np.flatnonzero(suited & (american == free) & (True if chosen is None else chosen))
        if len(active):
            _refine(batch, wanted, active, last, free, found)
    return found


def _last_levels(batch: Batch, solver: Solver) -> Array:
    """The finest that each row may have within the limits, or −1 if it does not suit a batch."""
    cells, steps = batch.meshes["cells"].clip(1), batch.meshes["steps"].clip(1)
    most_work = min(_WORK_PER_SECOND * solver.max_seconds, _MOST_WORK)
    bytes_allowed = min(1e9 * solver.max_memory, _MOST_BYTES)
    growths = [
        np.sqrt(most_work / (cells * steps)),
        solver.max_steps / steps,
        min(solver.max_unknowns - 1, bytes_allowed / _BYTES_PER_NODE) / cells,
        np.where(batch.timed, np.sqrt(bytes_allowed / (_BYTES_PER_ENTRY * cells * steps)), np.inf),
    ]
    last = np.floor(np.log2(np.min(growths, axis=0).clip(0.5)))
    last = np.where(batch.american, last, np.minimum(last, _LAST_SMOOTH_LEVEL))
    return np.where(batch.work > 0, last, -1)


def _refine(
    batch: Batch, wanted: Wanted, active: Array, last: Array, free: bool, found: Found
) -> None:
    history = _measured(batch, wanted, active, range(FIRST_LEVELS))
    while True:
        level, sizes, moves = len(history) - 1, wanted.sizes[active], wanted.moves[:, active]
        best, errors = extrapolated(history, free)
        errors *= 1 if free else _UNEVEN
        tolerances = wanted.tolerances[active]
        errors[PRICE] = np.maximum(errors[PRICE], history[-1].hidden_error)
        errors[PRICE] += TAIL_PER_ACCURACY * batch.accuracies[wanted.rows[active]] * sizes
        errors += ROUNDING * sizes / moves
        ratios = (errors / allowed_errors(best.values, tolerances, sizes, moves, free)).max(axis=0)
        found.values[:, active], found.errors[:, active] = best.values, errors
        found.levels[active[ratios <= 1]] = level
        going = (ratios > 1) & (ratios <= _BEST_GAIN ** (last[active] - level))
        if not going.any():
            return
        check_time()
        active, history = active[going], [Measurement(each.table[:, going]) for each in history]
        history += _measured(batch, wanted, active, [level + 1])


def _measured(
    batch: Batch, wanted: Wanted, active: Array, levels: Sequence[int]
) -> list[Measurement]:
    counts = wanted.rows[active + 1] - wanted.rows[active]
    starts = np.cumsum(counts) - counts
    rows = np.repeat(wanted.rows[active] - starts, counts) + np.arange(counts.sum())
    readings = batch.solve(batch.variants, rows, levels)

    def summed(name: str, variant: int = 0) -> Array:
        values = readings[name][:, variant]
        return values if len(rows) == len(active) else np.add.reduceat(weights * values, starts, 1)

    weights, quantities, variant = batch.weights[rows], [], 1
    for name, moves in zip(wanted.names, wanted.moves, strict=True):
        if name in ("price", "delta", "gamma"):
            quantities.append(summed(name))
        elif name == "theta":  # By the equation, which does not hold where it is exercised.
            assert wanted.today is not None
            variance, drift, rate = wanted.today[:, active]
            theta = (
                rate * summed("price") - drift * summed("delta") - variance / 2 * summed("gamma")
            )
            quantities.append(np.where(summed("exercised"), 0.0, theta))
        else:
            change = summed("price", variant + 1) - summed("price", variant)
            quantities.append(change / (2 * BUMP * moves[active]))
            variant += 2
    table = np.stack([*quantities, *map(summed, ("below", "above", "hidden_error"))], axis=1)
    return list(map(Measurement, table))
