"""Build models, contracts and solvers from the keys that a file gives."""

import math
import reprlib
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

from splitfem._finance.conventions.dates import NEEDS_VALUATION_DATE
from splitfem._finance.spec import Invalid, Spec, sketch, suggestion
from splitfem._io.jobs.units import doubts
from splitfem._io.tables.names import folded, spelt
from splitfem._io.tables.reading import Reading


@dataclass(slots=True)
class Record:
    """A table of a job or a row of a sheet.

    Args:
        label: What messages put before a key.
        origins: Where keys come from that the file did not give, such as flags.
        spoilt: Keys whose values could not be read, with the reason unless it is already reported.
        percentages: Keys whose values were written with a percent sign.
        overrides: The keys of the model that a book's row replaces.
        name: The id for a contract that has none.
    """

    where: str
    keys: dict[str, Any]
    label: str = ""
    origins: dict[str, str] = field(default_factory=dict)
    spoilt: dict[str, str | None] = field(default_factory=dict)
    percentages: set[str] = field(default_factory=set)
    overrides: dict[str, Any] = field(default_factory=dict)
    name: str = ""
    valid: bool = True

    def spoil(self, key: str, reason: str | None = None) -> None:
        self.keys[key], self.spoilt[key] = math.nan, reason

    def refuse(self, problems: Iterable[tuple[str, str]], reading: Reading) -> None:
        for key, text in problems:
            own = f"{self.where}: {self.label}{key}" if key else self.where
            origin = self.origins.get(key)
            topic = f"{origin}: {text}" if origin else ""  # One cause may spoil every row.
            reading.refuse(
                origin or own, text, NEEDS_VALUATION_DATE if NEEDS_VALUATION_DATE in text else topic
            )

    def respell(self, known: Collection[str], reading: Reading) -> None:
        """Give the keys their proper spelling."""
        if all(key in known for key in self.keys):
            return
        given: dict[str, str] = {}
        for name in self.keys:
            key = spelt(name, known) or name
            if given.setdefault(key, name) != name:
                self.refuse([(key, f"is given twice, as `{given[key]}` and `{name}`")], reading)
        self.keys = {key: self.keys[name] for key, name in given.items()}
        self.percentages = {key for key, name in given.items() if name in self.percentages}

    def take_kind[S](self, kinds: Mapping[str, S], reading: Reading) -> S | None:
        self.respell([*(key for key in self.keys if folded(key) != "kind"), "kind"], reading)
        name = self.keys.pop("kind", None)
        if isinstance(name, str) and (kind := spelt(name, kinds)):
            return kinds[kind]
        if name is None:
            text = f"this key is missing; choose from {', '.join(kinds)}"
        else:
            advice = suggestion(name if isinstance(name, str) else "", kinds)
            text = f"{reprlib.repr(name)} is unknown; {advice}"
        self.refuse([("kind", text)], reading)
        return None

    def build[S: Spec](self, kind: type[S], reading: Reading, *, doubting: bool = True) -> S:
        """The spec, or a sketch of it if the record turns out not to be `valid`."""
        self.respell(kind.model_fields, reading)
        try:
            spec = kind(**self.keys)
        except Invalid as error:
            self.valid = False
            problems = [each for each in error.problems if each[0] not in self.spoilt]
            self.refuse([(key, why) for key, why in self.spoilt.items() if why] + problems, reading)
            return sketch(kind, self.keys)
        for key, text in doubts(spec, self.percentages) if doubting else ():
            reading.note(f"{self.where}: {self.label}{key}", text, topic=f"{kind.__name__} {key}")
        return spec
