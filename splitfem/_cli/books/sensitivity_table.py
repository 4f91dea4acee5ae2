"""Sensitivities for people: a row for each number of the model, which says what it is."""

from collections.abc import Mapping, Sequence

from splitfem._cli.books.table import aligned, joined, padded, rounded
from splitfem._core.problem.dynamics import Model
from splitfem._finance.spec import plain
from splitfem._io.tables.reading import printable
from splitfem._pricing.greeks.parameters import Parameter, by_name, parameters_of
from splitfem._pricing.results import Greek, Result, flat_greeks

# More columns than this would not fit a screen.
_MOST_COLUMNS = 6


def tables(model: Model, results: Sequence[Result]) -> list[str]:
    """Each has a column for each of a few results."""
    shown = [each for each in results if each.sensitivities]
    columns = [
        (printable(each.id or ""), each.sensitivities, each.sensitivity_errors) for each in shown
    ]
    starts = range(0, len(columns), _MOST_COLUMNS)
    return [table(model, columns[start : start + _MOST_COLUMNS]) for start in starts]


def table(
    model: Model, columns: Sequence[tuple[str, Mapping[str, Greek], Mapping[str, Greek]]]
) -> str:
    """Each column is a heading with sensitivities and their errors."""
    known = parameters_of(model)
    places = flat_greeks(by_name(known, [text for each in known for text in _places(each)]))
    flat = [
        (heading, flat_greeks(values), flat_greeks(errors)) for heading, values, errors in columns
    ]
    names = list(dict.fromkeys(name for _, values, _ in flat for name in values))
    cells = [padded(["by", *(f"{name} {places.get(name, '')}" for name in names)])]
    for heading, values, errors in flat:
        cells.append(aligned(heading, [rounded(values.get(n), errors.get(n)) for n in names]))
    return joined(*cells)


def _places(parameter: Parameter) -> list[str]:
    times = [
        when if isinstance(when := plain(time), str) else f"{time:.4g}" for time in parameter.times
    ]
    if parameter.form == "pieces":
        return [f"(from {time})" for time in ["0", *times]]
    if parameter.form == "quotes":
        return [
            f"({time}, {strike:g})" for time, strike in zip(times, parameter.strikes, strict=True)
        ]
    return [f"({time})" for time in times] or [""]
