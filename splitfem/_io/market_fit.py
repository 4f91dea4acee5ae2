"""`fit_market`: from a chain's file to a model."""

import os
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Unpack

from splitfem._core.errors import AccuracyWarning, InputError
from splitfem._finance.contracts.contract import BuiltInContract, counted_by
from splitfem._finance.conventions.dates import Clock
from splitfem._finance.models.assets.cev import CEV
from splitfem._finance.spec import Invalid, Pairs
from splitfem._io.market.listings import read_listing
from splitfem._io.readers import File, Options, start_reading
from splitfem._io.tables.reading import MAX_FILE_SIZE
from splitfem._pricing.chain.choice import Choice
from splitfem._pricing.chain.forwards import Given
from splitfem._pricing.chain.listing import Listing, is_listed
from splitfem._pricing.chain.market import MarketFit, fitted_market
from splitfem._pricing.solver import Solver, limits_only


def fit_market(
    chain: File | Sequence[BuiltInContract],
    *,
    spot: float | None = None,
    rate: float | None = None,
    curve: Pairs | None = None,
    dividend_yield: float | None = None,
    dividend_curve: Pairs | None = None,
    cash_dividends: Pairs | None = None,
    proportional_dividends: Pairs | None = None,
    min_maturity: float = 0.0,
    max_maturity: float | None = None,
    min_delta: float = 0.0,
    max_spread: float | None = None,
    solver: Solver | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    max_file_size: float = MAX_FILE_SIZE,
    **options: Unpack[Options],
) -> MarketFit:
    """Find a chain's forwards and discounts by put–call parity, and fit a local volatility within
    its bids and asks. An AccuracyWarning says what the quotes contradict and what the fit missed.

    Args:
        chain: A file, read with the options of `read_job`, or options with a `bid` and an `ask`.
        spot, rate, curve: As for a model, if you know them. So are the dividends.
        min_maturity, max_maturity: Leave out the expiries beyond these, in years.
        min_delta: Leaves out the wings beyond it, such as 0.05.
        max_spread: Leaves out wider spreads, in volatility.
        solver: Only its limits apply. `max_seconds` is for the whole fit.

    Returns:
        The model, the forwards and discounts, and which quotes it has used and met.
    """
    choice = Choice(
        min_maturity=min_maturity,
        max_maturity=max_maturity,
        min_delta=min_delta,
        max_spread=max_spread,
    )
    reading = start_reading(decimal, encoding, max_file_size, **options)
    keys: dict[str, Any] = {
        "spot": spot,
        "rate": rate,
        "curve": curve,
        "dividend_yield": dividend_yield,
        "dividend_curve": dividend_curve,
        "cash_dividends": cash_dividends,
        "proportional_dividends": proportional_dividends,
    }
    if isinstance(chain, (str, os.PathLike)):
        spot = given_by({"spot": spot}, reading.clock).spot
        listing, keys["spot"] = reading.result(read_listing(Path(chain), spot, reading))
    elif all(map(is_listed, contracts := reading.result(list(chain)))):
        counted: list[Any] = [counted_by(each, reading.clock) for each in contracts]
        listing = Listing.of_options(counted)
    else:
        raise InputError("a chain holds only European and American calls and puts without barriers")
    given, limits = given_by(keys, reading.clock), limits_only(solver or Solver())
    found = fitted_market(listing, given, choice, reading.clock, limits)
    if found.messages:
        warnings.warn("; ".join(found.messages), AccuracyWarning, stacklevel=2)
    return found


def given_by(keys: Mapping[str, Any], clock: Clock) -> Given:
    """Checks the keys as a model would. Those that are None are for the quotes to say."""
    keys = {key: value for key, value in keys.items() if value is not None}
    stand_ins: dict[str, Any] = {"spot": 1.0, "sigma": 1.0, "beta": 1.0}
    stand_ins |= {} if "curve" in keys else {"rate": 0.0}
    try:
        model = CEV(**stand_ins | keys, valuation_date=clock.valuation_date)
    except Invalid as error:
        raise Invalid("", error.problems) from None
    if not all(isinstance(each, float) for each in (model.rate or 0.0, model.dividend_yield)):
        raise InputError("`rate` and `dividend_yield` must be numbers; a curve has its own key")
    return Given(
        model.spot if "spot" in keys else None,
        [(1.0, model.rate)] if "rate" in keys else model.curve,
        [(1.0, model.dividend_yield)] if "dividend_yield" in keys else model.dividend_curve,
        model.cash_dividends,
        model.proportional_dividends,
    )
