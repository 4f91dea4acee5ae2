"""Parameters that are constant between breakpoints."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from splitfem._core.errors import InputError
from splitfem._core.functions.tracing import PieceEnds, once_per_piece


@dataclass(frozen=True, kw_only=True)
class Pieces:
    """values[0] until times[0], values[1] until times[1], and so on; the last value ever after.

    Call it with a time, or an array of times, for the value then.
    """

    times: Sequence[float | Any]  # A model turns dates into years.
    values: Sequence[float]

    def __post_init__(self) -> None:
        object.__setattr__(self, "times", tuple(self.times))
        object.__setattr__(self, "values", tuple(self.values))
        if len(self.values) != len(self.times) + 1:
            raise InputError(
                f"{len(self.times)} times need {len(self.times) + 1} values, not "
                f"{len(self.values)}: the last value holds after the last time"
            )

    def __call__(self, time: Any) -> Any:
        piece = np.searchsorted(self.times, np.asarray(time), side="right")
        return np.array(self.values)[once_per_piece(piece) if type(time) is PieceEnds else piece]


# A parameter of the dynamics, as users may give it. Once checked it is a number or Pieces.
type Timed = float | Pieces | Mapping[str, Sequence[Any]]


def at(parameter: Any, time: Any) -> Any:
    return parameter(time) if isinstance(parameter, Pieces) else parameter


def values_of(parameter: Any) -> Sequence[float]:
    return parameter.values if isinstance(parameter, Pieces) else (parameter,)


def shifted(parameter: Any, change: float) -> Any:
    if not isinstance(parameter, Pieces):
        return parameter + change
    return Pieces(times=parameter.times, values=[value + change for value in parameter.values])


def breakpoints(*parameters: Any) -> list[float]:
    """Those of all Pieces among the parameters, and within lists of them."""
    times: set[float] = set()
    for parameter in parameters:
        if isinstance(parameter, Pieces):
            times.update(parameter.times)
        elif isinstance(parameter, tuple) and parameter:
            times.update(breakpoints(*parameter))
    return sorted(times)


def in_each_piece(*parameters: Any) -> Iterator[tuple[float, ...]]:
    """The values that the parameters take together."""
    times = breakpoints(*parameters)
    for start, end in pairwise([0.0, *times, max(times, default=0.0) + 1]):
        yield tuple(float(at(parameter, (start + end) / 2)) for parameter in parameters)
