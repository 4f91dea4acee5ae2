"""The base of everything that a job states: checked, immutable data."""

import difflib
import inspect
import math
import reprlib
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import is_dataclass
from datetime import date
from functools import cache
from itertools import pairwise
from typing import TYPE_CHECKING, Annotated, Any

import numpy as np
from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    GetPydanticSchema,
    PlainSerializer,
    TypeAdapter,
    ValidationError,
    WrapValidator,
)
from pydantic_core import ErrorDetails, core_schema

from splitfem._core.arrays import Array
from splitfem._core.errors import InputError
from splitfem._core.functions.pieces import Pieces, Timed
from splitfem._finance.conventions.dated_keys import (
    checked_date,
    checked_time,
    checked_time_or_past,
)
from splitfem._finance.conventions.dates import Dated
from splitfem._finance.conventions.names import day_count_name


def _not_boolean(value: Any) -> Any:
    if isinstance(value, (bool, np.bool_)):
        raise ValueError("should be a number, not true or false")
    return value


def _as_sequence(value: Any) -> Any:
    return value if isinstance(value, (list, tuple, range)) or np.ndim(value) else [value]


def _folded(value: Any) -> Any:
    return value.strip().lower() if isinstance(value, str) else value


FOLDED = BeforeValidator(_folded)
NUMERIC = BeforeValidator(_not_boolean)
LISTED = BeforeValidator(_as_sequence)
_DATED = WrapValidator(checked_time)
_AS_IT_IS = PlainSerializer(lambda value: value)  # A contract may hold a date for a time.

# A time is a float once it is checked, and may be given as any kind of date.
if TYPE_CHECKING:
    type When = float | Any
else:
    When = float

# The bounds are far outside any market. They catch slips such as 5 for 5%, and keep floats finite.
Number = Annotated[float, Field(ge=-1e15, le=1e15), NUMERIC]
Amount = Annotated[float, Field(ge=0, le=1e15), NUMERIC]
Positive = Annotated[float, Field(gt=0, le=1e15), NUMERIC]
Rate = Annotated[float, Field(ge=-1, le=2), NUMERIC]
Volatility = Annotated[float, Field(ge=0, le=10), NUMERIC]
Reversion = Annotated[float, Field(ge=-2, le=1000), NUMERIC]
Correlation = Annotated[float, Field(ge=-1, le=1), NUMERIC]
Time = Annotated[When, Field(ge=0, le=200), NUMERIC, _DATED, _AS_IT_IS]
Maturity = Annotated[When, Field(gt=0, le=200), NUMERIC, _DATED, _AS_IT_IS]
TimeOrPast = Annotated[
    When, Field(ge=-200, le=200), NUMERIC, WrapValidator(checked_time_or_past), _AS_IT_IS
]
Count = Annotated[int, Field(ge=1), NUMERIC]

type Numbers = float | Sequence[float] | Array
type Pairs = Sequence[Sequence[When]] | Array


def stored_as(kind: Any) -> GetPydanticSchema:
    """Check and store a key as `kind`, while its annotation tells type checkers what to take."""
    return GetPydanticSchema(lambda _, handler: handler.generate_schema(kind))


def checked_by(validate: Callable[[Any], Any]) -> GetPydanticSchema:
    return GetPydanticSchema(lambda *_: core_schema.no_info_plain_validator_function(validate))


def validator(kind: Any) -> Callable[[Any], Any]:
    """Built on first use, which keeps importing quick."""
    adapter = cache(lambda: TypeAdapter(kind, config=ConfigDict(allow_inf_nan=False)))
    return lambda value: adapter().validate_python(value)


def _require_rising(times: Iterable[float]) -> None:
    for earlier, later in pairwise(times):
        if later <= earlier:
            raise ValueError(f"times must increase, but {later:g} follows {earlier:g}")


def _curve(points: tuple[tuple[float, float], ...]) -> tuple[tuple[float, float], ...]:
    _require_rising(time for time, _ in points)
    if points[-1][0] == 0:
        raise ValueError("needs a point after the time 0")
    return points


def points_of(kind: Any) -> Any:
    """The stored form of a curve of such values."""
    return Annotated[tuple[tuple[Time, kind], ...], Field(min_length=1), AfterValidator(_curve)]


def timed(kind: Any) -> GetPydanticSchema:
    """A number of this kind, or Pieces of such numbers."""
    one, several = validator(kind), validator(tuple[kind, ...])
    as_times = validator(tuple[Maturity, ...])

    def validate(value: Any) -> Any:
        if not isinstance(value, (Mapping, Pieces)):
            return one(value)
        keys = vars(value) if isinstance(value, Pieces) else value
        if keys.keys() != {"times", "values"}:
            raise ValueError("should be a number, or a table of `times` and `values`")
        times = as_times(keys["times"])
        _require_rising(times)
        return Pieces(times=times, values=several(keys["values"]))

    return checked_by(validate)


# Both may also be QuantLib's objects, and a date NumPy's or pandas'.
Day = Annotated[Any, checked_by(checked_date)]
DayCount = Annotated[Any, checked_by(day_count_name)]
RateCurve = Annotated[Pairs, stored_as(points_of(Rate))]
TimedRate = Annotated[Timed, timed(Rate)]
TimedVolatility = Annotated[Timed, timed(Volatility)]
TimedPositive = Annotated[Timed, timed(Positive)]
TimedReversion = Annotated[Timed, timed(Reversion)]
TimedCorrelation = Annotated[Timed, timed(Correlation)]


def each(kind: Any, most: int) -> GetPydanticSchema:
    """One for each of up to `most` assets or factors, stored as a tuple."""
    return stored_as(Annotated[tuple[kind, ...], Field(min_length=1, max_length=most), LISTED])


def entries(value: Any) -> tuple[Any, ...]:
    """A key that is stored as a tuple, whatever its annotation lets users give."""
    return tuple(value)


def plain(value: Any) -> Any:
    """A key's value as a job file would give it."""
    if type(value) in (float, str, bool):
        return value
    if isinstance(value, (list, tuple)):
        return [plain(entry) for entry in value]
    if isinstance(value, Mapping):
        return {key: plain(entry) for key, entry in value.items()}
    if isinstance(value, (date, Dated)):
        return str(checked_date(value))
    return plain(vars(value)) if is_dataclass(value) else value


class Invalid(InputError):
    """Bad input with all its problems, each as the key at fault (or "") and what is wrong."""

    def __init__(self, subject: str, problems: list[tuple[str, str]]) -> None:
        super().__init__(subject, problems)
        self.subject, self.problems = subject, problems

    def __str__(self) -> str:
        return "\n".join(
            ": ".join(filter(None, (self.subject, key, text))) for key, text in self.problems
        )


class Spec(BaseModel):
    """Takes keywords only, and raises InputError with everything that is wrong with them."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True)

    def __init__(self, /, **keys: Any) -> None:
        self._take(keys)

    def _take(self, keys: dict[str, Any]) -> None:
        self._check(keys)

    def _check(self, keys: dict[str, Any], comparable: Callable[[], bool] = lambda: True) -> None:
        """`comparable` says, once the keys are read, if they may be checked against one another."""
        try:
            super().__init__(**keys)
        except ValidationError as error:
            problems = _key_problems(type(self), keys, error.errors())
            partial = sketch(type(self), keys)
            problems += provable(partial._problems(), partial) if comparable() else []
            raise Invalid(type(self).__name__, problems) from None
        if comparable() and (problems := list(self._problems())):
            raise Invalid(type(self).__name__, problems)

    def __repr_args__(self) -> Iterable[tuple[str, Any]]:
        fields = type(self).model_fields
        return [(key, value) for key, value in self if value != fields[key].default]

    @classmethod
    def __pydantic_init_subclass__(cls, **keys: Any) -> None:
        """List the keys in the docstring, so that `help` reads like the manual."""
        if cls.__doc__ and "Args:" not in cls.__doc__:
            lines = [
                f"{key}: {field.description}"
                + ("" if field.is_required() or not field.default else f" [{field.default!r}]")
                for key, field in sorted(
                    cls.model_fields.items(), key=lambda item: not item[1].is_required()
                )
            ]
            cls.__doc__ = f"{inspect.cleandoc(cls.__doc__)}\n\nKeys:\n    " + "\n    ".join(lines)

    def _problems(self) -> Iterator[tuple[str, str]]:
        """What is wrong between keys that are each valid."""
        return iter(())


def table_of(kind: type[Spec], keys: Mapping[Any, Any]) -> dict[str, Any]:
    """For the validator of a key that holds a table of its own: the checked keys."""
    try:
        return dict(vars(kind(**{str(key): value for key, value in keys.items()})))
    except Invalid as error:
        raise ValueError("; ".join(": ".join(problem) for problem in error.problems)) from None


def sketch[S: Spec](kind: type[S], keys: Mapping[str, Any]) -> S:
    """A stand-in for an invalid spec, so that its valid keys can be checked in the same pass.

    Keys that are invalid, missing or misspelt hold NaN, with which no comparison is true.
    """
    fields = kind.model_fields
    values: dict[str, Any] = {key: math.nan for key in fields if fields[key].is_required()}
    for key in keys.keys() - fields.keys():
        values |= dict.fromkeys(difflib.get_close_matches(key, fields, n=1), math.nan)
    for key in keys.keys() & fields.keys():
        try:
            values[key] = _adapter(kind, key).validate_python(keys[key])
        except ValidationError:
            values[key] = math.nan
    return kind.model_construct(**values)


def provable(problems: Iterable[tuple[str, str]], *sketches: Spec) -> list[tuple[str, str]]:
    """Those of a lazy check's problems that do not rest on the unknown keys of sketches."""
    unknown = {key for each in sketches for key, value in each if value is math.nan}
    found = []
    # The check ends where it needs more of an unknown key than a comparison.
    with suppress(TypeError, ValueError, ArithmeticError, LookupError):
        for keys, text in problems:
            if unknown.isdisjoint(keys.split(", ")):
                found.append((keys, text))
    return found


@cache
def _adapter(kind: type[Spec], key: str) -> TypeAdapter[Any]:
    annotation = kind.model_fields[key].rebuild_annotation()
    return TypeAdapter(annotation, config=ConfigDict(allow_inf_nan=False))


def one_message(text: str) -> Callable[[Any, Callable[[Any], Any]], Any]:
    """A validator that replaces the separate complaints of a union's members by one."""

    def validate(value: Any, inner: Callable[[Any], Any]) -> Any:
        try:
            return inner(value)
        except ValidationError:
            raise ValueError(text) from None

    return validate


def suggestion(word: object, known: Iterable[str]) -> str:
    """The end of a message about an unknown name."""
    known = list(known)
    nearest = difflib.get_close_matches(str(word).lower(), known, n=1)
    return f"did you mean `{nearest[0]}`?" if nearest else f"choose from {', '.join(known)}"


def _key_problems(
    kind: type[Spec], keys: Mapping[str, Any], errors: list[ErrorDetails]
) -> list[tuple[str, str]]:
    # Pydantic drops a bad entry, and then finds the list too short as well.
    with_bad_entries = {error["loc"][0] for error in errors if len(error["loc"]) > 1}
    problems = []
    for error in errors:
        key, *inside = error["loc"]
        if error["type"] == "too_short" and not inside and key in with_bad_entries:
            continue
        text = _explained(error, kind.model_fields)
        if inside and isinstance(inside[0], int) and isinstance(keys[str(key)], (list, tuple)):
            text = f"entry {inside[0] + 1}: {text}"
        problems.append((str(key), text))
    return list(dict.fromkeys(problems))


def _may_be_percent(given: Any, bound: float) -> bool:
    """The bounds up to 10 are those of rates, volatilities and correlations."""
    return isinstance(given, (int, float)) and bound <= 10 and given <= 100 * bound


def _explained(error: ErrorDetails, keys: Collection[str]) -> str:
    key, given, fault = error["loc"][0], error["input"], error["type"]
    if fault == "extra_forbidden":
        return f"unknown key; {suggestion(key, keys)}"
    if fault == "missing" and len(error["loc"]) == 1:
        return "this key is missing"
    shown = plain(given) if type(given) in (date, Dated) else reprlib.repr(given)
    if fault == "literal_error":
        choices = error["ctx"]["expected"].replace(" or ", ", ").replace("'", "").split(", ")
        return f"{shown} is unknown; {suggestion(given if isinstance(given, str) else '', choices)}"
    text = error["msg"].removeprefix("Value error, ").removeprefix("Input ")
    if isinstance(given, float) and not math.isfinite(given):
        text = "should be a finite number"
    elif fault == "missing":
        text = "should be a pair of numbers"
    elif fault in ("float_parsing", "float_type"):
        text = "should be a number"
    elif fault == "less_than_equal" and _may_be_percent(given, error["ctx"]["le"]):
        shown += f"; {float(given):g}% is {float(given) / 100:g}"
    text = text.replace("Tuple", "list").replace("tuple", "list").replace(" after validation", "")
    return f"{text} (got {shown})"
