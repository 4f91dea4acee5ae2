"""The options for reading a user's files, and everything found wrong with them."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

from splitfem._errors import InputError
from splitfem._spec import Invalid

# In megabytes. A book of 10,000 contracts takes about one.
MAX_FILE_SIZE = 50.0


@dataclass
class Reading:
    """Readers go on after a problem, so that one run lists them all."""

    decimal: str | None = None
    encoding: str | None = None
    max_file_size: float = MAX_FILE_SIZE

    paths: list[Path] = field(default_factory=list, init=False)
    problems: list[tuple[str, str]] = field(default_factory=list, init=False)
    notes: dict[str, list[str]] = field(default_factory=dict, init=False)

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise InputError(f"the decimal mark must be '.' or ',', not {self.decimal!r}")
        try:
            "".encode(self.encoding or "utf-8")
        except (LookupError, ValueError):
            raise InputError(f"unknown encoding {self.encoding!r}; try one like cp1251") from None

    def refuse(self, where: object, text: str) -> None:
        self.problems.append((printable(str(where)), printable(text)))

    def note(self, where: object, text: str, topic: str = "") -> None:
        """Only the first note on a topic is shown, so that a book does not give one per row."""
        note = printable(f"{where}: {text}")
        self.notes.setdefault(topic or note, []).append(note)

    def result[T](self, value: T | None, tell: Callable[[str], None] | None = None) -> T:
        """Pass on the notes, as warnings by default, and raise if there was any problem."""
        for note, *alike in self.notes.values():
            if alike:
                note += f" (and {len(alike):,} more like it)"
            if tell is None:
                warnings.warn(note, stacklevel=3)
            else:
                tell(note)
        if self.problems or value is None:
            raise Invalid("", self.problems)
        return value


def printable(text: str) -> str:
    """One line, with control characters spelt out so that a terminal does not obey them."""
    if text.isprintable():
        return text
    return "".join(letter if letter.isprintable() else repr(letter)[1:-1] for letter in text)
