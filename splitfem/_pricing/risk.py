"""The value of a book, its Greeks and sensitivities, and what large moves do to it."""

import math
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import product
from typing import Any

import numpy as np
from mpi4py import MPI

from splitfem._core.arrays import Array
from splitfem._core.errors import AccuracyWarning, InputError
from splitfem._core.problem.dynamics import Model
from splitfem._core.problem.market import Market
from splitfem._core.problem.schedule import Contract
from splitfem._core.runtime.parallel import together
from splitfem._pricing.admission import market_of
from splitfem._pricing.book import Book, Settled
from splitfem._pricing.greeks.quantities import GREEKS
from splitfem._pricing.greeks.scenarios import scenario
from splitfem._pricing.price import admitted, warn_of_misfits
from splitfem._pricing.refinement.recorder import Recorder, Renamed
from splitfem._pricing.results import Greek, Result, Results
from splitfem._pricing.solver import Solver


@dataclass(frozen=True, kw_only=True)
class Scenario:
    """The book after a move. `change` is from today's value. Both are None if a solve failed."""

    spot_move: float
    vol_move: float
    value: float | Any
    change: float | Any
    error_estimate: float | Any
    converged: bool


@dataclass(frozen=True, kw_only=True)
class Risk:
    """Sums over a book, of each contract's figures times its quantity.

    Args:
        value: None if a contract has no price. There are then no sums at all.
        ladder: For each move of the volatilities, the scenarios of each move of the spots.
        results: Those of one of each contract.
        messages: What missed its tolerance or failed, in words.
    """

    value: float | Any
    error_estimate: float | Any
    converged: bool
    greeks: Mapping[str, Greek]
    greek_errors: Mapping[str, Greek]
    sensitivities: Mapping[str, Greek]
    sensitivity_errors: Mapping[str, Greek]
    ladder: Sequence[Scenario]
    messages: Sequence[str]
    quantities: Sequence[float] = field(repr=False)
    results: Results = field(repr=False)


def risk(
    model: Model,
    contracts: Sequence[Contract],
    *,
    quantities: Sequence[float] | Array | None = None,
    greeks: Iterable[str] | str = GREEKS,
    spot_moves: Iterable[float] = (),
    vol_moves: Iterable[float] = (),
    tolerance: float | None = None,
    solver: Solver | None = None,
    comm: MPI.Comm | None = None,
) -> Risk:
    """Sum the prices, Greeks and sensitivities of a book, and price it again after large moves.

    Args:
        quantities: How many of each are held, in place of the contracts' own `quantity`.
        greeks: As for `price`; by default all of them, with `parameters`.
        spot_moves: Shares of the spots, such as -0.1. For a model of rates, shifts of all rates.
        vol_moves: Changes of the volatilities that vega varies. Each is combined with each of the
            `spot_moves`.
        tolerance: That of each contract's price.

    Returns:
        The sums, the ladder of scenarios, and each contract's own result.
    """
    comm = MPI.COMM_WORLD if comm is None else comm
    listed: Any = [contracts] if hasattr(contracts, "schedule") else list(contracts)
    book = admitted(model, listed, tolerance, greeks, solver, comm)
    found = book_risk(book, quantities, list(spot_moves), list(vol_moves), comm)
    warn_of_misfits(model)
    if not found.converged:
        warnings.warn(found.messages[0], AccuracyWarning, stacklevel=2)
    return found


def book_risk(
    book: Book,
    quantities: Sequence[float] | Array | None,
    spot_moves: Sequence[float],
    vol_moves: Sequence[float],
    comm: MPI.Comm,
    progress: Callable[[int, int], object] | None = None,
    recorder: Recorder | None = None,
) -> Risk:
    held = _checked(quantities, book.contracts)
    vols, spots = (dict.fromkeys(each or [0.0]) for each in (vol_moves, spot_moves))
    moves = list(product(vols, spots)) if spot_moves or vol_moves else []
    with together(comm):
        models = [_moved(book, spot, vol) for vol, spot in moves]

    def priced(number: int, own: Book) -> Results:
        def report(done: int, total: int) -> None:
            if progress is not None:
                progress(number * total + done, (len(moves) + 1) * total)

        renamed = Renamed(recorder or Recorder(), lambda place: number * len(held) + place)
        return own.price(comm, recorder=renamed, progress=report)

    results, today = priced(0, book), Market(book.model.dynamics())
    struck = [Settled(getattr(each, "id", None), each.schedule(today)) for each in book.contracts]
    (value, error), messages, ladder = _value(results, held), _misses(results, ""), []
    for number, ((vol, spot), model) in enumerate(zip(moves, models, strict=True), start=1):
        own = priced(number, Book(model, struck, book.solver)) if spot or vol else results
        moved, own_error = _value(own, held)
        misses = _misses(own, f"after moves of {spot:g} and {vol:g}: ") if spot or vol else []
        known = value is not None and moved is not None
        ladder.append(
            Scenario(
                spot_move=spot,
                vol_move=vol,
                value=moved,
                change=moved - value if known else None,
                error_estimate=own_error + error if known else None,
                converged=known and not misses,
            )
        )
        messages += misses

    def summed(name: str, weights: Array) -> dict[str, Greek]:
        rows = [getattr(each, name) for each in results] if value is not None else []
        sums = {key: (weights @ [row[key] for row in rows]).tolist() for key in (rows or [{}])[0]}
        return {key: tuple(x) if isinstance(x, list) else x for key, x in sums.items()}

    return Risk(
        value=value,
        error_estimate=error,
        converged=not messages,
        greeks=summed("greeks", held),
        greek_errors=summed("greek_errors", np.abs(held)),
        sensitivities=summed("sensitivities", held),
        sensitivity_errors=summed("sensitivity_errors", np.abs(held)),
        ladder=ladder,
        messages=messages,
        quantities=held.tolist(),
        results=results,
    )


def _checked(quantities: Sequence[float] | Array | None, contracts: Sequence[Contract]) -> Array:
    if quantities is None:
        stated = [getattr(each, "quantity", None) for each in contracts]
        quantities = [1.0 if each is None else each for each in stated]
    try:
        held = np.array(quantities, float)
    except (TypeError, ValueError):
        held = np.array(math.nan)
    if held.shape != (len(contracts),) or not np.isfinite(held).all():
        raise InputError(f"quantities must be {len(contracts)} numbers, one for each contract")
    return held


def _moved(book: Book, spot: float, vol: float) -> Model:
    try:
        if not math.isfinite(spot + vol):
            raise InputError("the moves must be finite numbers")
        model = scenario(book.model, spot, vol)
        market_of(model, book.solver, len(book.contracts))
        return model
    except InputError as error:
        raise InputError(f"the scenario with moves of {spot:g} and {vol:g}: {error}") from None


def _value(results: Sequence[Result], held: Array) -> tuple[Any, Any]:
    if any(each.price is None for each in results):
        return None, None
    prices, errors = [each.price for each in results], [each.error_estimate for each in results]
    return float(held @ prices), float(np.abs(held) @ errors)


def _misses(results: Sequence[Result], where: str) -> list[str]:
    return [
        f"{where}{each.id or f'contract {place}'}: {each.message}"
        for place, each in enumerate(results, start=1)
        if not each.converged
    ]
