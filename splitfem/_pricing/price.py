"""The entry point for models and contracts."""

import warnings
from collections.abc import Iterable, Sequence
from typing import Any, overload

from mpi4py import MPI

from splitfem._core.errors import AccuracyWarning, InputError
from splitfem._core.problem.dynamics import Model
from splitfem._core.problem.schedule import Contract
from splitfem._core.runtime.parallel import together
from splitfem._finance.contracts.contract import counted_by, struck
from splitfem._finance.conventions.dated_keys import clock_of
from splitfem._finance.models.model import smile_fits
from splitfem._finance.spec import Invalid
from splitfem._pricing.admission import contract_problems, data_gaps, market_of, solver_problems
from splitfem._pricing.book import Book
from splitfem._pricing.greeks.quantities import checked_greeks, wanted_parameters
from splitfem._pricing.results import Result, Results
from splitfem._pricing.solver import Solver


@overload
def price(
    model: Model,
    contracts: Contract,
    *,
    tolerance: float | None = ...,
    greeks: Iterable[str] | str = ...,
    solver: Solver | None = ...,
    comm: MPI.Comm | None = ...,
) -> Result: ...


@overload
def price(
    model: Model,
    contracts: Sequence[Contract],
    *,
    tolerance: float | None = ...,
    greeks: Iterable[str] | str = ...,
    solver: Solver | None = ...,
    comm: MPI.Comm | None = ...,
) -> Results: ...


def price(
    model: Model,
    contracts: Contract | Sequence[Contract],
    *,
    tolerance: float | None = None,
    greeks: Iterable[str] | str = (),
    solver: Solver | None = None,
    comm: MPI.Comm | None = None,
) -> Result | Results:
    """Price one contract, or a list of them, to an absolute tolerance.

    A price that misses its tolerance has `converged` false and comes with an AccuracyWarning. If a
    solve fails, a single contract raises SolverError; in a list it gets a result without a price.

    Args:
        model: A built-in model, or any object with a method `dynamics`.
        contracts: Built-in contracts, or any objects with a method `schedule`.
        tolerance: The absolute error wanted; by default 1e-5 of each contract's size.
        greeks: Any of delta, gamma, cross_gamma, theta, vega and rho. `parameters` gives the
            sensitivities to all of the model's keys, and `parameters.curve` those to one.
        solver: Limits and overrides.
        comm: The ranks that make this call together, all by default.

    Returns:
        A Result for one contract, and a list of them, in the same order, for a list.
    """
    comm = MPI.COMM_WORLD if comm is None else comm
    listed, several = as_list(contracts)
    book = admitted(model, listed, tolerance, greeks, solver, comm)
    results = book.price(comm, raising=not several)
    warn_of_misfits(model)
    warn_of_misses(results)
    return results if several else results[0]


def as_list(contracts: Any) -> tuple[list[Any], bool]:
    """One contract or several, and whether there were several."""
    several = isinstance(contracts, Iterable) and not hasattr(contracts, "schedule")
    return list(contracts) if several else [contracts], several


def admitted(
    model: Model,
    contracts: Sequence[Contract],
    tolerance: float | None,
    greeks: Iterable[str] | str,
    solver: Solver | None,
    comm: MPI.Comm = MPI.COMM_SELF,
) -> Book:
    if hasattr(model, "calculus"):
        raise InputError("an SDE goes to `solve`, with a mesh; for `price` write it as an SDEModel")
    if not callable(getattr(model, "dynamics", None)) or isinstance(model, type):
        raise InputError(f"the first argument must be a model such as Heston(...), not {model!r}")
    settings = (
        {} if solver is None else {key: getattr(solver, key) for key in solver.model_fields_set}
    )
    solver = Solver(**settings | ({} if tolerance is None else {"tolerance": tolerance}))
    with together(comm):
        today = market_of(model, solver, len(contracts))
    problems = [
        (f"solver {key}".strip(), text) for key, text in solver_problems(model, solver, comm.size)
    ]
    clock, contracts = clock_of(model), list(contracts)
    for place, contract in enumerate(contracts, start=1):
        if not callable(getattr(contract, "schedule", None)) or isinstance(contract, type):
            raise InputError(f"expected a contract such as Option(...), not {contract!r}")
        try:
            contracts[place - 1] = contract = counted_by(contract, clock)
        except Invalid as error:
            found = error.problems
        else:
            found = list(contract_problems(model, contract, solver, today))
        if not found and today is not None:
            contracts[place - 1] = struck(contract, today)
        for key, text in found:
            name = getattr(contract, "id", None) or place
            problems.append((f"contract {name}: {key}".removesuffix(": "), text))
    if problems:
        raise Invalid("", problems)
    wanted_parameters(model, greeks := checked_greeks(greeks), solver)
    gaps = {key: text for each in reversed(contracts) for key, text in data_gaps(model, each)}
    for key, text in gaps.items():
        warnings.warn(f"{key}: {text}", stacklevel=3)
    return Book(model, contracts, solver, greeks)


def warn_of_misfits(model: Model) -> None:
    fits = smile_fits(model)
    for asset, fit in enumerate(fits, start=1):
        if problems := fit.problems():
            text = f"implied_vols{f' of asset {asset}' * (len(fits) > 1)}: {'; '.join(problems)}"
            warnings.warn(text, AccuracyWarning, stacklevel=3)


def warn_of_misses(results: Sequence[Result]) -> None:
    if missed := [result for result in results if not result.converged]:
        text = f"{len(missed)} of {len(results)} results did not converge; {missed[0].message}"
        warnings.warn(text, AccuracyWarning, stacklevel=3)
