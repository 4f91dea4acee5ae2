"""The Black–Scholes volatilities at which `price` gives the quotes."""

import math
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple, overload

import numpy as np
from mpi4py import MPI

from splitfem._core.errors import AccuracyWarning, InputError, SolverError
from splitfem._core.problem.dynamics import Model
from splitfem._core.problem.schedule import Contract, Ramp, Schedule
from splitfem._core.runtime.memory import reuse_freed_memory
from splitfem._core.runtime.parallel import together
from splitfem._core.runtime.threads import single_threaded
from splitfem._core.runtime.time_limit import time_limit
from splitfem._finance.contracts.assets.barriers import has_barrier
from splitfem._finance.contracts.assets.option import Option
from splitfem._finance.contracts.assets.underlying import side_of
from splitfem._finance.models.assets.base import rates_of
from splitfem._finance.models.assets.black_scholes import BlackScholes
from splitfem._finance.spec import entries
from splitfem._pricing.batch.prices import allows_batches
from splitfem._pricing.chain.checks import parity_doubts
from splitfem._pricing.implied.black import black, black_deviation
from splitfem._pricing.implied.by_vol import ANY_VOL, OpenVol, PricesByVol, forward_of, with_vol
from splitfem._pricing.implied.quotes import NO_QUOTE, quote_of
from splitfem._pricing.implied.vol_search import VolSearch
from splitfem._pricing.price import admitted, as_list
from splitfem._pricing.refinement.recorder import Recorder
from splitfem._pricing.sharing import gathered, in_chunks, usable_threads
from splitfem._pricing.solver import Solver, limits_only

DEFAULT_TOLERANCE = 1e-5
# Volatilities are restated through European prices: to this error, or to this share of the spot.
_RESTATED_VOL, _RESTATED_PRICE = 1e-6, 1e-9


@dataclass(frozen=True, kw_only=True)
class ImpliedVol:
    """The volatility of one option.

    Args:
        implied_vol: None if the quote gives none; `message` then says why.
        error_estimate: Of the volatility, if the quote is exact.
        vega: The price's derivative by the volatility there, to a few percent.
        bid_vol, ask_vol: Those of the bid and the ask, where they give one.
    """

    id: str | None
    implied_vol: float | Any = None  # Any stands for None, as in Result.
    error_estimate: float | None = None
    converged: bool = False
    quote: float | None = None
    vega: float | None = None
    bid_vol: float | None = None
    ask_vol: float | None = None
    message: str | None = None


class ImpliedVols(list[ImpliedVol]):
    """The volatilities of a chain, in its order."""

    def __init__(
        self, rows: Iterable[ImpliedVol], models: Sequence[BlackScholes], options: Sequence[Any]
    ) -> None:
        super().__init__(rows)
        self._models, self._options = models, options

    def surface_quotes(self, *, spreads: bool = False) -> list[tuple[float, ...]]:
        """(maturity, strike, vol) rows for a model's `implied_vols`. With `spreads`, they also have
        the volatilities of the bid and the ask, where there are both.

        Where a strike has a call and a put, only the one out of the money counts. Options without a
        volatility or with a bid of zero are left out. With cash dividends each volatility is
        restated as Black's on the forward, which is what `implied_vols` takes.
        """
        if len(self._models) > 1:
            raise InputError("a surface needs one spot and one set of rates for all options")
        smiles: dict[float, dict[float, list[float]]] = defaultdict(dict)
        listed = {
            (o.maturity, o.strike, side_of(o)) for o in self._options if isinstance(o, Option)
        }
        forward = cache(lambda time: float(forward_of(self._models[0])(time)))
        for row, option in zip(self, self._options, strict=True):
            if row.implied_vol is not None and option.bid != 0:
                better = 1.0 if option.strike >= forward(option.maturity) else -1.0
                if (
                    side_of(option) == better
                    or (option.maturity, option.strike, better) not in listed
                ):
                    sides = (
                        [row.bid_vol, row.ask_vol]
                        if spreads and row.bid_vol and row.ask_vol
                        else []
                    )
                    smiles[option.maturity][option.strike] = [row.implied_vol, *sides]
        with single_threaded(), np.errstate(all="ignore"):
            return [
                (maturity, strike, *_around(*vols))
                for maturity, smile in sorted(smiles.items())
                for strike, vols in sorted(_as_blacks(self._models[0], maturity, smile).items())
            ]


def _around(vol: float, *spread: float) -> tuple[float, ...]:
    """A vendor's own quote may lie outside its bid and ask."""
    return (vol, min(vol, *spread), max(vol, *spread)) if spread else (vol,)


@overload
def implied_vol(
    model: BlackScholes,
    options: Contract,
    *,
    tolerance: float = ...,
    solver: Solver | None = ...,
    comm: MPI.Comm | None = ...,
) -> ImpliedVol: ...


@overload
def implied_vol(
    model: BlackScholes,
    options: Sequence[Contract],
    *,
    tolerance: float = ...,
    solver: Solver | None = ...,
    comm: MPI.Comm | None = ...,
) -> ImpliedVols: ...


def implied_vol(
    model: BlackScholes,
    options: Contract | Sequence[Contract],
    *,
    tolerance: float = DEFAULT_TOLERANCE,
    solver: Solver | None = None,
    comm: MPI.Comm | None = None,
) -> ImpliedVol | ImpliedVols:
    """The volatility at which `price` gives each option's `quote`, or the middle of its `bid` and
    `ask`. An option that has none gets a reason, and an AccuracyWarning counts these.

    Args:
        model: The spot, the rates and the dividends. Its own volatility is ignored.
        options: European, Bermudan or American calls and puts.
        tolerance: The absolute error wanted in the volatility.
        solver: Only its limits apply.
        comm: The ranks that make this call together, all by default.

    Returns:
        An ImpliedVol for one option, and a list of them for a list.
    """
    comm = MPI.COMM_WORLD if comm is None else comm
    listed, several = as_list(options)
    require_one_lognormal_asset(model)
    book = admitted(model, listed, None, (), solver, comm)
    for text in parity_doubts(model, book.contracts):
        warnings.warn(text, AccuracyWarning, stacklevel=2)
    found = invert([model] * len(listed), book.contracts, tolerance, book.solver, comm)
    if missed := [row for row in found if not row.converged]:
        text = f"{len(missed)} of {len(found)} volatilities were not found; {missed[0].message}"
        warnings.warn(text, AccuracyWarning, stacklevel=2)
    return found if several else found[0]


def require_one_lognormal_asset(model: Model) -> None:
    if not isinstance(model, BlackScholes) or len(entries(model.spot)) > 1:
        raise InputError("implied volatilities need a `black_scholes` model of a single asset")
    if model.quanto is not None:
        raise InputError(
            "a quanto's drift moves with its volatility; use `calibrate` to find `vol`"
        )


def invert(
    models: Sequence[Any],
    options: Sequence[Contract],
    tolerance: float,
    solver: Solver,
    comm: MPI.Comm,
    progress: Callable[[int, int], object] | None = None,
    recorder: Recorder | None = None,
) -> ImpliedVols:
    """Each option has passed admission in its own model. Every rank gets all results."""
    if not 1e-10 <= tolerance <= 0.1:
        raise InputError(f"the tolerance must be from 1e-10 to 0.1, not {tolerance!r}")
    reuse_freed_memory()
    limits, recorder = limits_only(solver), recorder or Recorder()
    markets, numbers = _distinct(models)
    rows: list[dict[str, Any]] = []
    asked: dict[int, _Asked] = {}
    for place, (number, option) in enumerate(zip(numbers, options, strict=True)):
        rows.append(row := {"id": getattr(option, "id", None), "quote": quote_of(option)})
        plain = isinstance(option, Option) and not has_barrier(option)
        if not plain or not isinstance(
            (own := option.schedule(markets[number].today)).payoff, Ramp
        ):
            row["message"] = "only a call or a put without a barrier has an implied volatility"
        elif row["quote"] is None:
            row["message"] = NO_QUOTE
        elif (saved := recorder.step(("volatility", place))) is not None:
            row |= saved
        else:
            sides = {f"{key}_vol": getattr(option, key) for key in ("bid", "ask")}
            prices = {key: price for key, price in sides.items() if price is not None}
            asked[place] = _Asked(markets[number], own, {"implied_vol": row["quote"]} | prices)

    def answered(places: Sequence[int]) -> list[_Answer]:
        return _answers([asked[place] for place in places], tolerance, limits)

    mine, found = list(asked)[comm.rank :: comm.size], dict[int, dict[str, Any]]()
    # Options that are solved alone gain nothing from threads, and are saved one by one.
    batched = allows_batches(limits) and all(market.spot for market in markets)
    sharing = (usable_threads(solver.max_threads),) if batched else (1, 1)
    with single_threaded(), np.errstate(all="ignore"), together(comm):
        for places, answers in in_chunks(answered, mine, *sharing):
            for place, answer in zip(places, answers, strict=True):
                found[place] = answer.fields
                if answer.limited:
                    recorder.record_miss()
                else:
                    recorder.record_step(("volatility", place), answer.fields)
            if progress is not None:
                progress(len(found), len(mine))
            if len(found) < len(mine):
                recorder.stop_if_asked(MPI.COMM_SELF)
    for place, fields in gathered(found, comm).items():
        rows[place] |= fields
    return ImpliedVols((ImpliedVol(**row) for row in rows), [m.model for m in markets], options)


class _Asked(NamedTuple):
    """`prices` are by the key of the volatility that each gives."""

    market: OpenVol
    schedule: Schedule
    prices: dict[str, float]


class _Answer(NamedTuple):
    """The fields of an option's row, and whether a limit has stopped any of its solves."""

    fields: dict[str, Any]
    limited: bool


def _distinct(models: Sequence[BlackScholes]) -> tuple[list[OpenVol], list[int]]:
    """Those that differ in more than their volatility, and each model's place among them."""
    plain = {id(model): model for model in models}
    texts = {key: repr(with_vol(model, ANY_VOL)) for key, model in plain.items()}
    markets = {texts[key]: model for key, model in plain.items()}
    numbers = {text: number for number, text in enumerate(markets)}
    return list(map(OpenVol, markets.values())), [numbers[texts[id(model)]] for model in models]


def _answers(options: Sequence[_Asked], tolerance: float, solver: Solver) -> list[_Answer]:
    """They share their solves, and so their time limits."""
    quotes = [(number, *each) for number, own in enumerate(options) for each in own.prices.items()]
    markets = [options[number].market for number, *_ in quotes]
    schedules = [options[number].schedule for number, *_ in quotes]
    search = VolSearch(markets, schedules, np.array([price for *_, price in quotes]), solver)
    with time_limit(solver.max_seconds, len(options)):
        search.run(tolerance)
    rows, limited = [dict[str, Any]() for _ in options], set()
    numbers = zip(search.vols.tolist(), search.errors.tolist(), search.vegas.tolist(), strict=True)
    for place, ((number, key, _), (vol, error, vega)) in enumerate(
        zip(quotes, numbers, strict=True)
    ):
        reason, converged, row = search.reasons.get(place), error <= tolerance, rows[number]
        if limit := None if converged else search.limits.get(place):
            limited.add(number)
        if key != "implied_vol":  # A bid's or an ask's has no estimate to show that it fell short.
            row |= {} if reason or limit else {key: vol}
        elif reason:
            row["message"] = reason
        else:
            row |= {key: vol, "error_estimate": error, "converged": converged, "vega": vega}
            if not converged:
                row["message"] = limit or f"a vega of {vega:.2g} fixes it to {error:.1g} only"
    return [_Answer(row, number in limited) for number, row in enumerate(rows)]


def _as_blacks(
    model: BlackScholes, maturity: float, smile: dict[float, list[float]]
) -> dict[float, list[float]]:
    """Volatilities of the spot, which drops by the dividends, as those of the forward."""
    forwards, root = forward_of(model), math.sqrt(maturity)
    if model.jumps is None and not (forwards.cash_times <= maturity).any():
        return smile
    forwards.require_positive(maturity)
    forward, discount = float(forwards(maturity)), rates_of(model).discount(maturity)
    strikes, vols = np.array([(strike, vol) for strike in smile for vol in smile[strike]]).T
    schedules = [
        Schedule(
            maturity=maturity,
            payoff=Ramp(strike, 1.0 if strike >= forward else -1.0),
            size=forwards.spot,
        )
        for strike in strikes.tolist()
    ]
    pricer = PricesByVol([OpenVol(model)] * len(vols), schedules, Solver())
    vegas = discount * root * black(1, forward, strikes, vols * root)[1]
    tolerances = np.maximum(_RESTATED_VOL * vegas, _RESTATED_PRICE * forwards.spot)
    prices, _ = pricer.accurate(vols, tolerances, np.ones(len(vols), bool))
    for reason in pricer.limits.values():
        raise SolverError(
            f"the volatilities of the maturity {maturity:g} were not restated: {reason}"
        )
    result: dict[float, list[float]] = defaultdict(list)
    restated = black_deviation(forward, strikes, prices / discount) / root
    for strike, vol in zip(strikes.tolist(), restated.tolist(), strict=True):
        result[strike].append(vol)
    return result
