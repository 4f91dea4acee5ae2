"""Everything that can be refused or doubted before any solving."""

from collections.abc import Iterator

import numpy as np

from splitfem._core.errors import InputError
from splitfem._core.problem.dynamics import Model
from splitfem._core.problem.market import Market
from splitfem._core.problem.schedule import Contract
from splitfem._core.runtime.time_limit import TimeLimitError, time_limit
from splitfem._finance.contracts.contract import (
    BuiltInContract,
    count_dates,
    family_needed,
    misfits_of,
)
from splitfem._finance.conventions.dates import Dated
from splitfem._finance.conventions.names import missing_holidays
from splitfem._finance.models.assets.several_assets import holds_tables
from splitfem._finance.models.model import BuiltInModel, family_offered
from splitfem._grid.steppers.methods import KRONECKER, KRYLOV
from splitfem._pricing.refinement.cost import SolveCost
from splitfem._pricing.refinement.task import COARSEST, Task
from splitfem._pricing.solver import Solver, cells_by_axis, has_lowered_limits, wants_petsc

# What a date of a schedule costs while its contract is solved.
_BYTES_PER_DATE = 3000
# A curve is used far past its last pillar beyond this multiple of its time, and a year more.
_FAR_PAST = 1.5
_CURVES = ("curve", "projection_curve", "dividend_curve", "vol_curve")


def market_of(model: Model, solver: Solver, contracts: int) -> Market:
    """Today's. A volatility is fitted to its quotes here, in the time of all that it serves."""
    try:
        with time_limit(solver.max_seconds, max(contracts, 1)):
            return Market(model.dynamics())
    except TimeLimitError as error:
        raise TimeLimitError(f"the fit to implied_vols failed: {error}") from None


def contract_problems(
    model: Model, contract: Contract, solver: Solver, today: Market | None = None
) -> Iterator[tuple[str, str]]:
    """Why this contract cannot be priced in this model, as the key at fault and the reason."""
    if isinstance(contract, BuiltInContract) and (
        problems := _misfits(model, contract, solver, today)
    ):
        yield from problems
        return
    # Planning takes half a millisecond, so it is tried here only where it may lead to a refusal.
    if solver.flows == KRONECKER.name or has_lowered_limits(solver):
        yield from _plan_problems(model, contract, solver, today or Market(model.dynamics()))


def data_gaps(model: Model, contract: Contract) -> Iterator[tuple[str, str]]:
    """Where a contract outlasts the market data, as its key and what to say."""
    if not (isinstance(model, BuiltInModel) and isinstance(contract, BuiltInContract)):
        return
    keys = vars(contract)
    key = next(each for each in ("swap_maturity", "bond_maturity", "maturity") if each in keys)
    end = keys[key]
    if isinstance(end, Dated) and (text := missing_holidays(keys.get("calendar"), end.day.year)):
        yield "calendar", text
    for name in _CURVES:
        if not (tables := vars(model).get(name)):
            continue
        for points in tables if holds_tables(tables) else [tables]:
            # A single pillar is a way to state a flat curve.
            if len(points) > 1 and end > max(_FAR_PAST * (last := points[-1][0]), last + 1):
                far = f"{end:g} lies far past the last pillar of `{name}`, at {last:g}"
                yield key, f"{far}, from which it is extrapolated; add a later pillar"


def _misfits(
    model: Model, contract: BuiltInContract, solver: Solver, today: Market | None
) -> list[tuple[str, str]]:
    offered, needed, kind = family_offered(model), family_needed(contract), contract.kind
    name = f"`{model.kind}`" if isinstance(model, BuiltInModel) else type(model).__name__
    needs = "spot prices" if needed == "assets" else "interest rates"
    other_family = [("kind", f"a `{kind}` needs a model of {needs}, and {name} is not one")]
    if offered and needed and (offered == "assets") != (needed == "assets"):
        return other_family
    if (dates := count_dates(contract)) > solver.max_dates:
        memory = dates * _BYTES_PER_DATE / 1e9
        text = (
            f"its schedule of {dates:,} dates, with an estimated {memory:.3g} "
            f"GB of memory, exceeds max_dates = {solver.max_dates:,} (--max-dates raises it)"
        )
        return [("", text)]
    today = today or Market(model.dynamics())
    if needed == "assets" and not today.spots:
        return other_family
    if needed == "bonds" and today.dynamics.bonds is None:
        return [("kind", f"a `{kind}` needs bond prices in closed form, which {name} lacks")]
    return misfits_of(contract, today)


def _plan_problems(
    model: Model, contract: Contract, solver: Solver, today: Market
) -> Iterator[tuple[str, str]]:
    try:
        with np.errstate(all="ignore"):
            task = Task(model, today.dynamics, [contract.schedule(today)], (), solver, COARSEST)
    except InputError as error:
        yield "", str(error)
        return
    if (
        solver.flows == KRONECKER.name
        and task.plan is not None
        and task.plan.method.name != KRONECKER.name
    ):
        yield "", "tensor flows need independent factors and no American exercise"


def solver_problems(model: Model, solver: Solver, ranks: int = 1) -> Iterator[tuple[str, str]]:
    """Overrides that do not fit the model or that pass the limits."""
    if not (solver.cells or solver.steps):
        return
    cells, dimension = cells_by_axis(solver) or (1,), len(model.dynamics().state)
    if len(cells) not in (1, dimension):
        yield "cells", f"has {len(cells)} entries for a model of dimension {dimension}"
        return
    # The cheapest reading of the overrides; the solve itself is checked again.
    shape = [(cells[axis % len(cells)], solver.degree or 2) for axis in range(dimension)]
    petsc = wants_petsc(solver)
    cost = SolveCost(shape, solver.steps or 1, KRYLOV if petsc else KRONECKER)
    if excess := cost.excess(solver, petsc=petsc, ranks=ranks if petsc or dimension > 1 else 1):
        yield "", excess
