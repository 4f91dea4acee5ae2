"""What the pricer asks of a contract."""

from abc import abstractmethod
from collections.abc import Iterator
from typing import Annotated, Any, ClassVar

from pydantic import BeforeValidator, Field

from splitfem._claims import Position
from splitfem._spec import LISTED, Maturity, Spec, Time

# Dates closer than this many years are one date.
SAME_DATE = 1e-9

ExerciseTimes = Annotated[tuple[Time, ...], Field(min_length=1), LISTED]


def _as_text(value: Any) -> Any:
    return str(value) if isinstance(value, int) and not isinstance(value, bool) else value


class Contract(Spec):
    kind: ClassVar[str]
    _family: ClassVar[str]

    id: Annotated[str | None, BeforeValidator(_as_text)] = None
    maturity: Maturity

    @abstractmethod
    def _size(self, model: Any) -> float:
        """The spot, face, payout or notional to which the default tolerance refers."""

    @abstractmethod
    def _position(self, model: Any) -> Position: ...

    def _dates(self) -> int:
        """The length of the schedule, without building it."""
        return 1

    def _misfits(self, model: Any) -> Iterator[tuple[str, str]]:
        """Why the contract makes no sense for a model of its family."""
        return iter(())


def late_dates(key: str, dates: Any, last: float, name: str) -> Iterator[tuple[str, str]]:
    if max(dates, default=0) > last + SAME_DATE:
        yield key, f"{max(dates):g} lies after the {name} {last:g}"
