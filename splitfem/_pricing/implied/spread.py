"""The spread over a model's rates at which `price` gives a bond's quote."""

import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, overload

from mpi4py import MPI

from splitfem._core.errors import AccuracyWarning, InputError
from splitfem._core.problem.dynamics import Model
from splitfem._core.problem.market import Market
from splitfem._core.problem.schedule import Contract
from splitfem._core.runtime.parallel import together
from splitfem._core.runtime.time_limit import time_limit
from splitfem._finance.contracts.contract import BuiltInContract, details_of
from splitfem._pricing.book import Book
from splitfem._pricing.implied.quotes import NO_QUOTE, quote_of
from splitfem._pricing.price import admitted, as_list
from splitfem._pricing.sharing import shared_out
from splitfem._pricing.solver import Solver

DEFAULT_TOLERANCE = 1e-6

_LOWEST, _HIGHEST, _MOST_STEPS = -0.5, 2.0, 40
# Of the quote: the error of the first price, and the least that is asked of any.
_COARSEST, _FINEST = 1e-5, 1e-10
# A secant counts as the slope if its prices differ by this many errors. It is then taken to be this
# share off, for the last correction.
_CLEAR, _SLOPE_DOUBT = 30.0, 0.2


@dataclass(frozen=True, kw_only=True)
class ImpliedSpread:
    """The option-adjusted spread of one bond, continuously compounded.

    Args:
        spread: None if the quote gives none; `message` then says why.
        duration: The share of its price that the bond loses per unit of spread.
    """

    id: str | None
    spread: float | Any = None  # Any stands for None, as in Result.
    error_estimate: float | None = None
    converged: bool = False
    quote: float | None = None
    duration: float | None = None
    message: str | None = None


@overload
def implied_spread(
    model: Model,
    bonds: Contract,
    *,
    clean: bool = ...,
    tolerance: float = ...,
    solver: Solver | None = ...,
    comm: MPI.Comm | None = ...,
) -> ImpliedSpread: ...


@overload
def implied_spread(
    model: Model,
    bonds: Sequence[Contract],
    *,
    clean: bool = ...,
    tolerance: float = ...,
    solver: Solver | None = ...,
    comm: MPI.Comm | None = ...,
) -> list[ImpliedSpread]: ...


def implied_spread(
    model: Model,
    bonds: Contract | Sequence[Contract],
    *,
    clean: bool = False,
    tolerance: float = DEFAULT_TOLERANCE,
    solver: Solver | None = None,
    comm: MPI.Comm | None = None,
) -> ImpliedSpread | list[ImpliedSpread]:
    """The `spread` at which `price` gives each bond's `quote`, with its calls and puts. A bond that
    has none gets a reason, and an AccuracyWarning counts these.

    Args:
        clean: Whether the quotes leave out the accrued interest.
        tolerance: The absolute error wanted in the spread.
        comm: The ranks that make this call together, all by default.

    Returns:
        An ImpliedSpread for one bond, and a list of them for a list.
    """
    comm = MPI.COMM_WORLD if comm is None else comm
    listed, several = as_list(bonds)
    found = spreads(admitted(model, listed, None, (), solver, comm), clean, tolerance, comm)
    if missed := [row for row in found if not row.converged]:
        text = f"{len(missed)} of {len(found)} spreads were not found; {missed[0].message}"
        warnings.warn(text, AccuracyWarning, stacklevel=2)
    return found if several else found[0]


def spreads(
    book: Book,
    clean: bool,
    tolerance: float,
    comm: MPI.Comm,
    progress: Callable[[int, int], object] | None = None,
) -> list[ImpliedSpread]:
    if not 1e-10 <= tolerance <= 0.01:
        raise InputError(f"the tolerance must be from 1e-10 to 0.01, not {tolerance!r}")
    found: dict[int, ImpliedSpread] = {}
    costs = dict.fromkeys(range(len(book.contracts)), 1.0)
    with shared_out(costs, comm) as (places, mine), together(comm):
        for index in mine:
            place = places[index]
            with time_limit(book.solver.max_seconds):
                found[place] = _spread(book, book.contracts[place], clean, tolerance)
            if progress is not None:
                progress(index + 1, len(places))
    for part in comm.allgather(found):
        found |= part
    return [found[place] for place in costs]


def _spread(book: Book, bond: Contract, clean: bool, tolerance: float) -> ImpliedSpread:
    """Secant steps on the price's logarithm, which is nearly straight in the spread."""
    row = ImpliedSpread(id=getattr(bond, "id", None), quote=quote_of(bond))
    if not isinstance(bond, BuiltInContract) or "spread" not in type(bond).model_fields:
        return replace(row, message="only a bond has a spread")
    if row.quote is None:
        return replace(row, message=NO_QUOTE)
    today, quote = Market(book.model.dynamics()), row.quote

    def price_at(spread: float) -> float:
        """The price that the quote stands for. A clean one is affine in it."""
        if not clean:
            return quote
        own = bond.model_copy(update={"spread": spread})
        low, high = (details_of(own, price, today)["clean_price"] for price in (0.0, 1.0))
        return float((quote - low) / (high - low))

    if (target := price_at(0.0)) <= 0:
        return replace(row, message=f"no spread gives a price of {target:.10g}")

    spread, duration, wanted, measured = 0.0, float(bond.maturity), _COARSEST, False
    below, above, before, best = -math.inf, math.inf, None, row
    for _ in range(_MOST_STEPS):
        solver = book.solver.model_copy(update={"tolerance": wanted * target})
        trial = Book(book.model, [bond.model_copy(update={"spread": spread})], solver)
        (result,) = trial.price(MPI.COMM_SELF)
        if result.price is None or result.error_estimate is None or result.price <= 0:
            return replace(best, message=result.message or "its price is not positive")
        miss, noise = (
            math.log(result.price / price_at(spread)),
            result.error_estimate / result.price,
        )
        if before is not None and abs(miss - before[1]) > _CLEAR * (noise + before[2]):
            duration, measured = (before[1] - miss) / (spread - before[0]), True
        if abs(miss) > noise:
            below, above = (spread, above) if miss > 0 else (below, spread)
        if below >= _HIGHEST or above <= _LOWEST or duration <= 0:
            text = f"no spread from {_LOWEST:g} to {_HIGHEST:g} gives {row.quote:.10g}"
            return replace(row, message=text)

        step, error = miss / duration, (noise + _SLOPE_DOUBT * abs(miss)) / duration
        needed = max(tolerance * duration / 2, _FINEST)
        if measured:  # This estimate stands if the next price runs out of time.
            best = replace(row, spread=spread + step, error_estimate=error, duration=duration)
            if error <= tolerance:
                return replace(best, converged=True)
            if wanted <= needed and abs(miss) <= noise:
                message = result.message or f"the quote fixes it to {error:.1g} only"
                return replace(best, message=message)
        else:  # Go far enough to see a slope, and further if a call hides it.
            least = 2 * abs(spread - before[0]) if before else 4 * _CLEAR * _COARSEST / duration
            step = math.copysign(max(abs(step), least), step)
        before, spread = (spread, miss, noise), min(max(spread + step, _LOWEST), _HIGHEST)
        if measured and not below < spread < above:
            spread = (max(below, _LOWEST) + min(above, _HIGHEST)) / 2
        wanted = min(max(needed, miss**2 / _CLEAR), _COARSEST)
    return replace(row, message="the quote does not fix a spread")
