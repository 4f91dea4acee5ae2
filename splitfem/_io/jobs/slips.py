"""Amounts that are valid by themselves, but in another unit than the face or the spot."""

import math
import statistics
from collections.abc import Iterator, Sequence

import numpy as np

from splitfem._core.arrays import Array
from splitfem._core.problem.market import Market
from splitfem._finance.contracts.assets.barriers import has_barrier
from splitfem._finance.contracts.assets.option import Option
from splitfem._finance.contracts.assets.underlying import side_of
from splitfem._finance.contracts.contract import BuiltInContract
from splitfem._finance.contracts.rates.bond import Bond
from splitfem._finance.contracts.rates.convertible import Convertible
from splitfem._pricing.implied.black import black
from splitfem._pricing.implied.quotes import quote_of

# A bond's quote and a convertible's shares are rarely outside these multiples of their usual worth.
_USUAL = 0.2, 4.0
# The rate at which a bond's usual worth is reckoned.
_USUAL_YIELD = 0.05
# No chain has all its strikes this many times above or below the spot.
_FAR = 20
# No option is worth less than this share of its price at this volatility ...
_LEAST_SHARE, _LOW_VOLATILITY = 0.1, 0.1
# ... unless that price is below this share of the spot, where it says nothing.
_TELLING = 1e-3


def bond_slips(bond: BuiltInContract, today: Market) -> Iterator[tuple[str, str]]:
    """Keys with what to say of them."""
    if not isinstance(bond, Bond):
        return
    discount, face = math.exp(-_USUAL_YIELD * bond.maturity), bond.face
    worth = face * (discount + abs(bond.coupon) * (1 - discount) / _USUAL_YIELD)
    if isinstance(bond, Convertible):
        shares = (ratio := bond.conversion_ratio) * float(today.spot)
        if per := _other_face(shares / face, face, (100, 1000)):
            read = f"{ratio:g} shares are worth {shares / face:.0%} of the face {face:,.10g}"
            cure = f"if the ratio is per {per:,} of face, write {ratio * face / per:.10g}"
            yield "conversion_ratio", f"{read}; {cure}"
        worth = max(worth, shares)
    quote = quote_of(bond)
    if quote and (per := _other_face(quote / worth, face, (1, 100, 1000))):
        read = f"{quote:g} was read as an amount of money, but looks quoted per {per:,} of the face"
        yield "quote", f"{read} {face:,.10g}; if it is, write {quote * face / per:.10g}"


def _other_face(multiple: float, face: float, faces: Sequence[int]) -> int | None:
    """The face for which an amount that is this multiple of the usual one would be less unusual."""
    if multiple <= 0 or _USUAL[0] < multiple < _USUAL[1]:
        return None
    best = min(faces, key=lambda per: abs(math.log(multiple * face / per)))
    return best if abs(math.log(multiple * face / best)) < abs(math.log(multiple)) else None


def chain_slips(priced: Sequence[tuple[BuiltInContract, Market]], *, quoted: bool) -> Iterator[str]:
    """What to say of the plain options of one file, each with the market of its row."""
    rows = [
        (side_of(each), float(spots[0]), each.strike, each.maturity, quoted and quote_of(each))
        for each, today in priced
        if isinstance(each, Option) and len(spots := today.spots) == 1 and each.weights is None
        if each.strike > 0 and spots[0] > 0 and not has_barrier(each)
    ]
    return unit_slips(np.array(rows, float).T) if rows else iter(())


def unit_slips(options: Array) -> Iterator[str]:
    """The options are columns of side, spot, strike, maturity and any premium."""
    moneyness, spot = (options[2] / options[1]).tolist(), options[1, 0]
    if cure := cure_of_high_strikes(moneyness, 1.0):
        yield f"the strikes are far above the spot {spot:g}; {cure}"
    elif max(moneyness) < 1 / _FAR and len(set(moneyness)) > 1:
        cure = "if they are shares of it, multiply them by it"
        yield f"the strikes are far below the spot {spot:g}; {cure}"
    else:
        yield from _premium_slips(*options[:, np.abs(options[4]) > 0])


def cure_of_high_strikes(strikes: Sequence[float], spot: float) -> str | None:
    if min(strikes) < _FAR * spot:
        return None
    factor = 10 ** round(math.log10(statistics.median(strikes) / spot))
    unit = {100: "hundredths", 1000: "thousandths"}.get(factor, "a smaller unit")
    return f"if they are in {unit}, divide them by {factor:,}"


def _premium_slips(
    sides: Array, spots: Array, strikes: Array, maturities: Array, quotes: Array
) -> Iterator[str]:
    """Stale quotes are common, so most of those that tell anything must be off."""
    low = black(sides, spots, strikes, _LOW_VOLATILITY * np.sqrt(maturities))[0]
    telling = low > _TELLING * spots
    if (telling & (quotes < _LEAST_SHARE * low)).sum() > telling.sum() / 2:
        yield (
            f"the premiums are far too low for the spot {spots[0]:g}; if they are in units of the "
            "asset, such as coins, or shares of the spot, multiply them by it"
        )
    elif (quotes > np.maximum(spots, strikes)).sum() > len(quotes) / 2:
        yield (
            f"most premiums exceed both the spot {spots[0]:g} and their strike; if they are per "
            "contract or in cents, divide them by its size or by 100"
        )
