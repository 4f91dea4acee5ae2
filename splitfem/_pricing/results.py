"""What pricing returns."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from splitfem._core.errors import AccuracyWarning as AccuracyWarning
from splitfem._core.errors import StackError

# The results that fit a screen.
_SHOWN = 20

# A float, or a tuple with one for each asset or factor. A union would make every use a type error.
type Greek = Any


@dataclass(frozen=True, kw_only=True)
class Result:
    """The price of one contract.

    Args:
        price: None if the solve failed; `message` then says why.
        error_estimate: Covers the errors from space, time and the cut-offs.
        converged: Whether the price and its Greeks have reached the tolerance.
        discretisation: The path, scheme, degree, cells and steps behind the price. It is empty if
            nothing had to be solved.
        details: What else the contract reports, such as a bond's clean price.
        sensitivities: With the Greek `parameters`, the price's derivative by each of the model's
            keys: a number, or a tuple with one for each pillar, quote, piece or asset.
    """

    id: str | None
    # Any stands for None, which only a list's results have, so that not every use needs a check.
    price: float | Any
    error_estimate: float | Any
    converged: bool
    tolerance: float
    greeks: Mapping[str, Greek] = field(default_factory=dict)
    greek_errors: Mapping[str, Greek] = field(default_factory=dict)
    discretisation: Mapping[str, Any] = field(default_factory=dict)
    seconds: float = 0.0
    message: str | None = None
    details: Mapping[str, Greek] = field(default_factory=dict)
    sensitivities: Mapping[str, Greek] = field(default_factory=dict)
    sensitivity_errors: Mapping[str, Greek] = field(default_factory=dict)

    def __repr__(self) -> str:
        parts = [] if self.id is None else [f"id={self.id!r}"]
        if self.price is not None:
            parts.append(f"price={self.price:.10g} ± {self.error_estimate:.2g}")
        parts.append(f"converged={self.converged}")
        parts += [f"{name}={value:.6g}" for name, value in flat_greeks(self.greeks).items()]
        parts += [] if self.message is None else [f"message={self.message!r}"]
        return f"Result({', '.join(parts)})"


class Results(list[Result]):
    """The results of a book, in its order."""

    def __repr__(self) -> str:
        shown = [repr(result) for result in self[:_SHOWN]]
        shown += [f"... and {len(self) - _SHOWN:,} more"] * (len(self) > _SHOWN)
        return "Results([" + "".join(f"\n    {line}," for line in shown) + "\n" * bool(shown) + "])"

    def to_frame(self) -> Any:
        """A pandas DataFrame with a row per contract."""
        try:
            import pandas
        except ImportError as error:
            raise StackError("to_frame() needs pandas: run `pip install pandas`") from error
        return pandas.DataFrame(flat_columns(self))


def flat_columns(results: Sequence[Result]) -> dict[str, list[Any]]:
    """Results as columns of plain values, with None where a result lacks one."""

    def attributes(*names: str) -> dict[str, list[Any]]:
        return {name: [getattr(result, name) for result in results] for name in names}

    columns = attributes("id", "price", "error_estimate", "converged", "tolerance")
    flatteners: dict[str, Callable[[Any], dict[str, Any]]] = {
        "greeks": flat_greeks,
        "greek_errors": partial(flat_greeks, suffix="_error"),
        "sensitivities": _by,
        "sensitivity_errors": partial(_by, suffix="_error"),
        "details": flat_greeks,
        "discretisation": _flat_discretisation,
    }
    for key, flattened in flatteners.items():
        own: dict[str, list[Any]] = defaultdict(lambda: [None] * len(results))
        for place, result in enumerate(results):
            if table := getattr(result, key):
                for name, value in flattened(table).items():
                    own[name][place] = value
        columns |= own
    return columns | attributes("seconds", "message")


def flat_greeks(greeks: Mapping[str, Greek], suffix: str = "") -> dict[str, float]:
    """A Greek with several entries becomes delta_1, delta_2 and so on."""
    flat: dict[str, float] = {}
    for name, value in greeks.items():
        if isinstance(value, (tuple, list)):
            flat |= {f"{name}_{i}{suffix}": entry for i, entry in enumerate(value, start=1)}
        else:
            flat[name + suffix] = value
    return flat


def _by(sensitivities: Mapping[str, Greek], suffix: str = "") -> dict[str, float]:
    """Heston's `rho` and `theta` must not take the Greeks' columns."""
    return {f"by_{name}": value for name, value in flat_greeks(sensitivities, suffix).items()}


def _flat_discretisation(discretisation: Mapping[str, Any]) -> dict[str, Any]:
    return {
        name: "x".join(map(str, value)) if isinstance(value, (tuple, list)) else value
        for name, value in discretisation.items()
    }
