"""Fit a model's parameters to quotes."""

import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from mpi4py import MPI

from splitfem._core.arrays import Array
from splitfem._core.errors import AccuracyWarning, InputError
from splitfem._core.problem.dynamics import Model
from splitfem._core.problem.schedule import Contract
from splitfem._core.runtime.memory import reuse_freed_memory
from splitfem._core.runtime.parallel import together
from splitfem._core.runtime.threads import single_threaded
from splitfem._pricing.book import Book
from splitfem._pricing.calibration.result import Calibration, Residual
from splitfem._pricing.calibration.search import Search
from splitfem._pricing.calibration.targets import Targets
from splitfem._pricing.calibration.unknowns import Bounds, Unknowns
from splitfem._pricing.chain.checks import PARITY, parity_doubts
from splitfem._pricing.price import admitted, as_list
from splitfem._pricing.refinement.recorder import Recorder
from splitfem._pricing.results import Greek
from splitfem._pricing.solver import Solver

MOST_ITERATIONS = 100

# In scales: a number this uncertain is not determined.
_UNDETERMINED = 1.0
# Slopes from differences on rough meshes are only known to about this share of the largest.
_SLOPE_NOISE = 1e-3


def calibrate[M: Model](
    model: M,
    contracts: Contract | Sequence[Contract],
    fit: Iterable[str] | str,
    *,
    bounds: Bounds | None = None,
    weights: Sequence[float] | Array | None = None,
    quotes: str = "price",
    tolerance: float | None = None,
    max_iterations: int = MOST_ITERATIONS,
    progress: Callable[[Mapping[str, Greek], float], object] | None = None,
    solver: Solver | None = None,
    comm: MPI.Comm | None = None,
) -> Calibration[M]:
    """Fit some of a model's parameters to the contracts' quotes, by least squares.

    The model's values are the first guess. An AccuracyWarning says if the search did not converge,
    if the quotes do not fix a parameter, if contracts without a quote were left out, or if put–call
    parity contradicts the fitted model's forwards.

    Args:
        fit: Names of keys, or of an `sde`'s parameters. `sigma_2` is the second number of `sigma`.
        bounds: The (lowest, highest) value of some of them, where None leaves one side open.
        weights: Multiply the residuals, in place of the contracts' `quote_weight`.
        quotes: What the quotes are: `price`, or a `black` or `normal` volatility.
        tolerance: That of the fitted prices, as in `price`.
        max_iterations: How many sets of parameters to try.
        progress: Told the parameters and the root mean square residual as they improve.
        comm: The ranks that make this call together, all by default.

    Returns:
        The fitted model, with its residuals and what the quotes leave uncertain.
    """
    comm = MPI.COMM_WORLD if comm is None else comm
    book = admitted(model, as_list(contracts)[0], tolerance, (), solver, comm)
    found = calibrated(book, fit, bounds or {}, weights, quotes, max_iterations, progress, comm)
    unquoted = any(each.quote is None for each in found.results)
    contradicted = any(text.startswith(PARITY) for text in found.messages)
    if not found.converged or found.undetermined or unquoted or contradicted:
        warnings.warn("; ".join(found.messages), AccuracyWarning, stacklevel=2)
    return found


def calibrated(
    book: Book,
    fit: Iterable[str] | str,
    bounds: Bounds,
    weights: Sequence[float] | Array | None,
    quotes: str,
    max_iterations: int,
    progress: Callable[[Mapping[str, Greek], float], object] | None,
    comm: MPI.Comm,
    recorder: Recorder | None = None,
) -> Calibration[Any]:
    """`calibrate`, for a book that has passed admission."""
    names = [name.strip() for name in (fit.split(",") if isinstance(fit, str) else fit)]
    if not any(names) or not book.contracts:
        raise InputError("a calibration needs at least one parameter to fit, and one contract")
    if max_iterations < 1:
        raise InputError(f"max_iterations must be at least 1, not {max_iterations!r}")
    reuse_freed_memory()
    with single_threaded(), np.errstate(all="ignore"):
        with together(comm):
            unknowns = Unknowns(book.model, list(filter(None, names)), bounds)
            targets = Targets(book, str(quotes).strip().lower(), weights)

        def report(x: Array, rms: float) -> None:
            if progress is not None:
                progress(unknowns.by_name(x), rms)

        search = Search(targets.book, unknowns, targets, comm, report, recorder or Recorder())
        ended = search.run(max_iterations)
        return _described(search, ended, unknowns, targets, book.contracts)


def _described(
    search: Search, ended: bool, unknowns: Unknowns, targets: Targets, contracts: Sequence[Contract]
) -> Calibration[Any]:
    x, results, scales = search.x, search.results, unknowns.scales(search.x)
    prices = np.array([result.price for result in results])
    fitted = np.array(targets.in_units(prices.tolist(), roughly=search.limit is not None))
    held = unknowns.held(x)
    uncertain = scales * _uncertainties(search.slopes * scales, prices, targets)
    labels = np.array(unknowns.labels)
    loose = labels[~(uncertain < _UNDETERMINED * scales) & ~held].tolist()
    missed = [result for result in results if not result.converged]

    messages = []
    if search.limit is not None:
        messages.append(f"the fit was stopped, and its prices are rough: {search.limit}")
    elif not ended:
        messages.append(f"the fit did not converge in {search.iterations} iterations")
    if missed and search.limit is None:
        messages.append(f"{len(missed)} fitted price(s) did not converge: {missed[0].message}")
    if loose and search.limit is None:
        messages.append(f"the quotes do not fix {', '.join(loose)}: other values fit as well")
    if held.any():
        messages.append(f"{', '.join(labels[held])} ended on a bound")
    if unquoted := len(contracts) - len(results):
        messages.append(f"left out {unquoted:,} contract(s) without a quote")
    if targets.kind == "price" and search.limit is None:
        messages += parity_doubts(unknowns.model(x), contracts)
    residuals = [Residual(id=getattr(contract, "id", None)) for contract in contracts]
    rows = zip(targets.places, results, targets.quotes.tolist(), fitted.tolist(), strict=True)
    for place, result, quote, value in rows:
        priced = replace(residuals[place], price=result.price, error_estimate=result.error_estimate)
        residuals[place] = replace(priced, quote=quote, fitted=value, residual=value - quote)
    misses = (targets.importance * (fitted - targets.quotes))[targets.importance > 0]
    return Calibration(
        model=unknowns.model(x),
        parameters=unknowns.by_name(x),
        uncertainties=unknowns.by_name(uncertain),
        undetermined=loose,
        at_bounds=labels[held].tolist(),
        converged=ended and not missed,
        rms=float(np.sqrt(np.mean(misses**2))),
        messages=messages,
        iterations=search.iterations,
        quotes=targets.kind,
        results=residuals,
        _contracts=contracts,
    )


def _uncertainties(slopes: Array, prices: Array, targets: Targets) -> Array:
    """From the part of each parameter's slopes that no change of the others can make up for."""
    weighted, counted = targets.weights[:, None] * slopes, targets.weights > 0
    spare = counted.sum() - slopes.shape[1]
    noise = np.sqrt(np.mean((targets.weights * targets.tolerances)[counted] ** 2))
    if spare > 0:
        noise = max(noise, np.linalg.norm(targets.residuals(prices)) / np.sqrt(spare))
    result = []
    for number, own in enumerate(weighted.T):
        others = np.delete(weighted, number, axis=1)
        alone = np.linalg.norm(own - others @ np.linalg.lstsq(others, own)[0])
        result.append(noise / alone if alone > _SLOPE_NOISE * np.linalg.norm(own) else np.inf)
    return np.array(result)
