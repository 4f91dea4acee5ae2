"""The base of everything that a job states: checked, immutable data."""

import difflib
from collections.abc import Callable, Iterable, Iterator
from typing import Annotated, Any

import numpy as np
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError
from pydantic_core import ErrorDetails

from splitfem._errors import InputError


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

# The bounds are far outside any market. They catch slips such as 5 for 5%, and keep floats finite.
Number = Annotated[float, Field(ge=-1e15, le=1e15), NUMERIC]
Amount = Annotated[float, Field(ge=0, le=1e15), NUMERIC]
Positive = Annotated[float, Field(gt=0, le=1e15), NUMERIC]
Rate = Annotated[float, Field(ge=-1, le=2), NUMERIC]
Volatility = Annotated[float, Field(ge=0, le=10), NUMERIC]
Reversion = Annotated[float, Field(ge=-2, le=1000), NUMERIC]
Correlation = Annotated[float, Field(ge=-1, le=1), NUMERIC]
Time = Annotated[float, Field(ge=0, le=200), NUMERIC]
Maturity = Annotated[float, Field(gt=0, le=200), NUMERIC]
Count = Annotated[int, Field(ge=1), NUMERIC]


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
        try:
            super().__init__(**keys)
        except ValidationError as error:
            problems = [_explained(each, type(self).model_fields) for each in error.errors()]
            raise Invalid(type(self).__name__, problems) from None
        if problems := list(self._problems()):
            raise Invalid(type(self).__name__, problems)

    def _problems(self) -> Iterator[tuple[str, str]]:
        """What is wrong between keys that are each valid."""
        return iter(())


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


def _explained(error: ErrorDetails, keys: Iterable[str]) -> tuple[str, str]:
    key, given = str(error["loc"][0]), error["input"]
    if error["type"] == "extra_forbidden":
        return key, f"unknown key; {suggestion(key, keys)}"
    if error["type"] == "missing" and len(error["loc"]) == 1:
        return key, "this key is missing"
    if error["type"] == "literal_error":
        choices = error["ctx"]["expected"].replace(" or ", ", ").replace("'", "").split(", ")
        return key, f"{given!r} is unknown; {suggestion(given, choices)}"
    text = error["msg"].removeprefix("Value error, ").removeprefix("Input ")
    if isinstance(given, float) and not np.isfinite(given):
        text = "should be a finite number"
    return key, f"{text.replace('Tuple', 'list').replace('tuple', 'list')} (got {given!r:.60})"
