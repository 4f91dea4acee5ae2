"""What pricing returns."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

# One number, or one for each asset or factor.
type Greek = float | tuple[float, ...]


class AccuracyWarning(UserWarning):
    """A price was returned that has not reached its tolerance."""


@dataclass(frozen=True, kw_only=True)
class Result:
    """The price of one contract.

    Args:
        price: None if the solve failed; `message` then says why.
        error_estimate: Covers the errors from space, time and the cut-offs.
        converged: Whether the price and its Greeks have reached the tolerance.
        discretisation: The path, scheme, degree, cells and steps behind the price. It is empty if
            nothing had to be solved.
    """

    id: str | None
    price: float | None
    error_estimate: float | None
    converged: bool
    tolerance: float
    greeks: Mapping[str, Greek] = field(default_factory=dict)
    greek_errors: Mapping[str, Greek] = field(default_factory=dict)
    discretisation: Mapping[str, Any] = field(default_factory=dict)
    seconds: float = 0.0
    message: str | None = None


class Results(list[Result]):
    """The results of a book, in its order."""

    def to_frame(self) -> Any:
        """A pandas DataFrame with a row per contract."""
        import pandas

        return pandas.DataFrame(flat_rows(self))


def flat_rows(results: Iterable[Result]) -> list[dict[str, Any]]:
    """Results as rows of plain values. A Greek with several entries gets a column for each."""
    rows = []
    for result in results:
        names = ("id", "price", "error_estimate", "converged", "tolerance")
        row = {name: getattr(result, name) for name in names}
        for suffix, greeks in (("", result.greeks), ("_error", result.greek_errors)):
            for name, value in greeks.items():
                if isinstance(value, (tuple, list)):
                    row |= {f"{name}_{i}{suffix}": entry for i, entry in enumerate(value, start=1)}
                else:
                    row[name + suffix] = value
        for name, value in result.discretisation.items():
            row[name] = "x".join(map(str, value)) if name == "cells" else value
        rows.append(row | {"seconds": result.seconds, "message": result.message})
    return rows
