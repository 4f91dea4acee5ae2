"""Everything that can be refused before any solving."""

from collections.abc import Iterator

import numpy as np

from splitfem._claims import ASSETS
from splitfem._contracts.contract import Contract
from splitfem._models.model import Model
from splitfem._pricing.budget import Demand
from splitfem._pricing.levels import COARSEST
from splitfem._pricing.solver import Solver
from splitfem._pricing.task import Task

# What a date of a schedule costs while its contract is solved.
_BYTES_PER_DATE = 3000


def contract_problems(
    model: Model, contract: Contract, solver: Solver
) -> Iterator[tuple[str, str]]:
    """Why this contract cannot be priced in this model, as the key at fault and the reason."""
    if contract._family != model._family:
        needs = "spot prices" if contract._family == ASSETS else "interest rates"
        yield "kind", f"a `{contract.kind}` needs a model of {needs}, and `{model.kind}` is not one"
        return
    problems = list(contract._misfits(model))
    if (dates := contract._dates()) > solver.max_dates:
        memory = dates * _BYTES_PER_DATE / 1e9
        text = (
            f"its schedule of {dates:,} dates, with an estimated {memory:.3g} "
            f"GB of memory, exceeds max_dates = {solver.max_dates:,} (--max-dates raises it)"
        )
        problems.append(("", text))
    yield from problems
    # Planning a mesh takes milliseconds, so a book is spared that where nothing can come of it.
    if not problems and (solver.flows == "tensor" or solver._tightened):
        yield from _task_problems(Task(model, contract._position(model), ()), solver)


def _task_problems(task: Task, solver: Solver) -> Iterator[tuple[str, str]]:
    separates = task.separable or task.dimension == 1
    if solver.flows == "tensor" and (task.always_unsplit or not separates):
        yield "", "tensor flows need independent factors and no American exercise"
    if excess := task.demand(task.second_level(COARSEST)).excess(solver):
        yield "", f"even its coarsest solve is too large: {excess}"


def solver_problems(model: Model, solver: Solver, ranks: int = 1) -> Iterator[tuple[str, str]]:
    """Overrides that do not fit the model or that pass the limits."""
    dimension = len(model._variables())
    if solver.cells and len(solver.cells) not in (1, dimension):
        yield "cells", f"has {len(solver.cells)} entries for a model of dimension {dimension}"
        return
    cells = np.broadcast_to(solver.cells or 1, dimension).tolist()
    # The cheapest reading of the overrides; the solve itself is checked again.
    demand = Demand(cells, solver.degree or 2, solver.steps or 1, separable=True)
    petsc = solver._wants_petsc
    if (solver.cells or solver.steps) and (
        excess := demand.excess(solver, petsc=petsc, ranks=ranks if petsc else 1)
    ):
        yield "", excess
