"""Which column of a book holds which key, and which columns are near misses."""

import difflib
from collections.abc import Collection, Sequence

from splitfem._files import numerals
from splitfem._files.cells import Column, without_unit
from splitfem._files.kinds import CONTRACTS
from splitfem._files.names import folded, spelt, words
from splitfem._files.reading import Reading

KEYS = ["kind", *dict.fromkeys(key for kind in CONTRACTS.values() for key in kind.model_fields)]
REQUIRED = ("kind", "maturity")

# Every other column holds one number.
_PARSERS: dict[str, numerals.Parser | None] = {
    **dict.fromkeys(["id", "kind", "type", "knock", "underlying"]),
    "exercise": numerals.numbers,
    "weights": numerals.numbers,
    "call_schedule": numerals.pairs,
}

# To ignore one of these, where its key has no column, would price another contract.
_OTHER_NAMES: dict[str, tuple[str, ...]] = {
    **dict.fromkeys(
        ["barrier", "barrierlevel", "knockout", "knockin"], ("lower_barrier", "upper_barrier")
    ),
    **dict.fromkeys(["nominal", "principal"], ("notional", "face")),
    **dict.fromkeys(["expiry", "expiration"], ("maturity",)),
    **dict.fromkeys(["schedule", "calldates"], ("call_schedule",)),
    **dict.fromkeys(["cpn", "rate"], ("coupon",)),
    "barriertype": ("knock",),
    "freq": ("frequency",),
    "lower": ("lower_barrier",),
    "par": ("face",),
    "payoff": ("payout",),
    "style": ("exercise",),
    "upper": ("upper_barrier",),
    "state": (),  # A word of its own, and no typo of `start`.
}


def is_header(cells: list[str]) -> bool:
    keys = {spelt(without_unit(cell)[0], KEYS) for cell in cells} - {None}
    return len(keys) >= 3 or (len(keys) == 2 and not keys.isdisjoint(REQUIRED))


def book_columns(
    headings: list[str], rows: Collection[list[str]], where: str, reading: Reading
) -> tuple[list[Column], dict[int, str]]:
    """The known columns, and by their places the keys that others nearly spell."""
    columns: dict[str, Column] = {}
    misses, others = {}, []
    for place, heading in enumerate(headings):
        name, percent = without_unit(heading)
        key = spelt(name, KEYS)
        if key is None or (percent and key in _PARSERS):
            others.append(place)
        elif key in columns:
            reading.refuse(
                where, f"columns {columns[key].place + 1} and {place + 1} are both `{key}`"
            )
            misses[place] = key
        else:
            parser = _PARSERS.get(key, numerals.number)
            columns[key] = Column(key, place, parser, percent, keywords=key == "exercise")
    absent = [key for key in _keys_in_use(columns.get("kind"), rows) if key not in columns]
    for place in others:
        if keys := _nearly(headings[place], absent):
            meant = " or ".join(f"`{key}`" for key in keys)
            advice = f"did you mean {meant}? To have it ignored, give it a different name"
            reading.refuse(f"{where}: column {headings[place]}", f"unknown column; {advice}")
            misses[place] = keys[0]
    return list(columns.values()), misses


def _keys_in_use(kind: Column | None, rows: Collection[list[str]]) -> list[str]:
    """Those of the book's kinds: `Start date` is an ordinary extra column in a book of options."""
    names = {"".join(cells[kind.place :][:1]) for cells in rows} if kind else set()
    kinds = [CONTRACTS[known] for name in names if (known := spelt(name, CONTRACTS))]
    return [key for key in KEYS if any(key in each.model_fields for each in kinds)] or KEYS


def _nearly(heading: str, absent: Sequence[str]) -> list[str]:
    """The key of which a heading is a typo, or absent keys that it rewords or adds words to."""
    name, parts = folded(heading), set(words(heading))
    if (bare := folded(without_unit(heading)[0])) in _OTHER_NAMES:
        return [key for key in _OTHER_NAMES[bare] if key in absent]
    if len(name) == 3 and name.startswith("id") and "id" in absent:
        return ["id"]
    # `bid` and `trade_type` are ordinary extra columns.
    keys = {folded(key): key for key in KEYS if key != "id"}
    if close := difflib.get_close_matches(name, keys, n=1, cutoff=0.75):
        return [keys[close[0]]]
    wordy = [key for key in absent if key not in ("id", "kind", "type")]
    return [key for key in wordy if parts >= set(words(key))][:1]
