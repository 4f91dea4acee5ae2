"""What the built-in contracts add to the protocol: checked keys, and limits on their prices.

Their classes are public, so the methods that only the pricer needs are private. The pricer reaches
them through the functions below the class, which also serve a user's own contract.
"""

import math
from abc import abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from datetime import date, timedelta
from itertools import pairwise
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import BeforeValidator, Field, WrapValidator

from splitfem._core.arrays import Array
from splitfem._core.problem.dynamics import hints_of
from splitfem._core.problem.market import Market
from splitfem._core.problem.rules import SAME_DATE
from splitfem._core.problem.schedule import Contract, Schedule
from splitfem._finance.conventions.dated_keys import (
    EDGE,
    as_stated,
    counting_by,
    dates_in,
    without_past,
)
from splitfem._finance.conventions.dates import Clock, Dated
from splitfem._finance.spec import (
    FOLDED,
    LISTED,
    Amount,
    Maturity,
    Number,
    Spec,
    Time,
    TimeOrPast,
    one_message,
    stored_as,
)

_NO_TIMES = ("id", "issue_date", "first_coupon_date")
# Keys that describe the market or the holding, and change no price.
NO_TERMS = ("quote", "bid", "ask", "quote_weight", "quantity")

type Times = Sequence[float] | Array | list[Any] | tuple[Any, ...]  # The last two may hold dates.


def style_or_times(*styles: str, past: bool = False) -> Any:
    """The stored form of a key like `exercise`: one of the styles, or a tuple of times."""
    kind: Any = tuple[TimeOrPast, ...] if past else tuple[Time, ...]
    times: Any = Annotated[kind, Field(min_length=1), LISTED]
    message = one_message(
        f"should be {', '.join(styles)} or a list of times{'' if past else ' from 0'}"
    )
    return stored_as(Annotated[Annotated[Literal[styles], FOLDED] | times, WrapValidator(message)])


def _as_text(value: Any) -> Any:
    return str(value) if isinstance(value, int) and not isinstance(value, bool) else value


class BuiltInContract(Spec):
    kind: ClassVar[str]
    # `assets` or `rates` if only models of that family make sense; `bonds` if it needs bonds.
    _family: ClassVar[str | None] = None
    # Lists of rights, which simply end when their date has passed.
    _lapsing: ClassVar[tuple[str, ...]] = (
        "exercise",
        "call_schedule",
        "put_schedule",
        "call_periods",
    )

    id: Annotated[str | int | None, stored_as(Annotated[str | None, BeforeValidator(_as_text)])] = (
        Field(default=None, description="A name, which its result carries.")
    )
    maturity: Maturity = Field(description="In years from today, or a date.")
    quote: Number | None = Field(default=None, description="Its market price. Pricing ignores it.")
    bid: Number | None = Field(default=None, description="The market's bid.")
    ask: Number | None = Field(
        default=None, description="The market's ask. Without a `quote`, the middle serves as one."
    )
    quote_weight: Amount | None = Field(
        default=None, description="Multiplies its residual in a calibration; by default 1."
    )
    quantity: Number | None = Field(
        default=None, description="How many are held, for a book's risk; by default 1."
    )

    @abstractmethod
    def schedule(self, today: Market) -> Schedule:
        """What the contract pays, and when."""

    def _take(self, keys: dict[str, Any]) -> None:
        """Without a model's clock, dates are checked by a stand-in and then kept as dates."""
        if (edge := EDGE.get()) is not None:
            today = edge.clock.valuation_date
            self._check(without_past(keys, self._lapsing, today) if today else keys)
            return
        keys = {key: list(v) if isinstance(v, Iterator) else v for key, v in keys.items()}
        days = dates_in(value for key, value in keys.items() if key not in _NO_TIMES)
        if all(isinstance(day, Dated) for day in days):
            self._check(keys)
            return
        with counting_by(Clock(min(map(as_stated, days)) - timedelta(1))) as edge:
            self._check(keys, comparable=lambda: not edge.saw_years)
        vars(self).update({key: as_stated(value) for key, value in self})

    def _held_dates(self) -> list[date | Dated]:
        return dates_in([vars(self)[key] for key in self.model_fields_set.difference(_NO_TIMES)])

    def _awaits_a_clock(self) -> bool:
        """Whether it still has dates in place of years."""
        return not all(isinstance(day, Dated) for day in self._held_dates())

    def _counted_by(self, clock: Clock) -> Self:
        """With its dates as the years of a model."""
        days, dated = self._held_dates(), clock.valuation_date is not None
        if all(isinstance(day, Dated) and (day.clock == clock or not dated) for day in days):
            return self
        with counting_by(clock):
            return type(self)(**{key: getattr(self, key) for key in self.model_fields_set})

    def _struck(self, today: Market) -> Self:
        """With numbers for the terms that today's market sets, so that no bump moves them."""
        return self

    def _bounds(self, today: Market) -> tuple[float, float]:
        """The least and the most that it can be worth without arbitrage."""
        return -math.inf, math.inf

    def _details(self, price: float, today: Market) -> dict[str, Any]:
        """What its result reports beside this price."""
        return {}

    def _endings(self, today: Market) -> Sequence[tuple[float, Callable[[Market], Any]]]:
        """Times with the condition on which it ends then, if its result is to say how likely."""
        return ()

    def _doubts(self) -> Iterator[tuple[str, str]]:
        """Keys that are valid but probably not what the term sheet says."""
        return iter(())

    def _dates(self) -> int:
        """The length of the schedule, without building it."""
        return 1

    def _misfits(self, today: Market) -> Iterator[tuple[str, str]]:
        """Why the contract makes no sense for a model of its family."""
        return iter(())


def family_needed(contract: BuiltInContract) -> str | None:
    return contract._family


def count_dates(contract: BuiltInContract) -> int:
    return contract._dates()


def misfits_of(contract: BuiltInContract, today: Market) -> list[tuple[str, str]]:
    return list(contract._misfits(today))


def doubts_of(contract: object) -> Iterable[tuple[str, str]]:
    """Times cannot be compared until all dates have become years."""
    if isinstance(contract, BuiltInContract) and not contract._awaits_a_clock():
        return contract._doubts()
    return ()


def counted_by(contract: Contract, clock: Clock) -> Contract:
    return contract._counted_by(clock) if isinstance(contract, BuiltInContract) else contract


def struck[C](contract: C, today: Market) -> C:
    return contract._struck(today) if isinstance(contract, BuiltInContract) else contract


def price_bounds(contract: BuiltInContract, today: Market) -> tuple[float, float]:
    least, most = contract._bounds(today)
    return float(least), float(most)


def details_of(contract: Contract, price: float, today: Market) -> dict[str, Any]:
    return contract._details(price, today) if isinstance(contract, BuiltInContract) else {}


def endings_of(
    contract: Contract, today: Market
) -> Sequence[tuple[float, Callable[[Market], Any]]]:
    return contract._endings(today) if isinstance(contract, BuiltInContract) else ()


def late_dates(key: str, dates: Any, last: float, name: str) -> Iterator[tuple[str, str]]:
    if max(dates, default=0) > last + SAME_DATE:
        yield key, f"{max(dates):g} lies after the {name} {last:g}"


def unsorted_dates(key: str, dates: Any) -> Iterator[tuple[str, str]]:
    for earlier, later in pairwise(dates):
        if later <= earlier + SAME_DATE:
            yield key, f"times must increase, but {later:g} follows {earlier:g}"
            return


def worth_of_one(today: Market, times: Sequence[float]) -> float:
    """The most that a unit can be worth which is paid at one of these times."""
    dynamics = today.dynamics
    if (rates := hints_of(dynamics).rates) is not None:
        return float(rates.discount([*times]).max())
    if dynamics.bonds is None:
        return math.inf
    return float(today.bonds(times))
