"""Numbers and lists as people type them, with a decimal point or a decimal comma.

A Parser takes the text and the decimal mark, and gives None if the two do not go together.
"""

import re
from collections.abc import Callable
from typing import Any

type Parser = Callable[[str, str], Any]

MARKS = ".,"


def _pattern(mark: str, separator: str) -> re.Pattern[str]:
    # Groups of two before the last are the Indian way.
    grouped = (
        rf"[1-9]\d{{0,2}}(?P<gap>[{separator} '’])(?:(?:\d{{3}}(?P=gap))*|(?:\d\d(?P=gap))+)\d{{3}}"
    )
    return re.compile(
        rf"(?P<sign>[+-]?)(?=[{mark}]?\d)(?P<whole>\d*+|{grouped})(?:[{mark}](?P<part>\d*+))?"
        r"(?:[eE](?P<power>[+-]?\d{1,4}))?(?P<percent> ?%)?",
        re.ASCII,
    )


_NUMBER = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_TENOR = re.compile(r"(\d{1,4}) ?(m|mo|months?|y|yrs?|years?)", re.ASCII | re.IGNORECASE)
_BETWEEN = re.compile(r"(?:[\s;|:\[\]()]|,(?!\d)|(?<=[\])%]),)+")


def number(text: str, mark: str) -> float | None:
    match = _NUMBER[mark].fullmatch(text)
    if match is None or (match["gap"] and (match["percent"] or match["power"])):
        return None
    whole = match["whole"].replace(match["gap"] or " ", "")
    # Moving the exponent makes 4.1% the same float as 0.041, which a division would not.
    power = int(match["power"] or 0) - (2 if match["percent"] else 0)
    return float(f"{match['sign']}{whole}.{match['part'] or ''}0e{power}")


def tenor(text: str) -> float | None:
    """Whole months or years, as years. Days and weeks would need a day count."""
    if (match := _TENOR.fullmatch(text)) is None:
        return None
    return int(match[1]) / (12 if match[2][0] in "mM" else 1)


def numbers(text: str, mark: str) -> list[float] | None:
    """Such as `1 2 3`, `0,5; 1,5` or `[1, -1]`."""
    words = _words(text)
    # In `0,5 1,5` the spaces do the separating, so the commas cannot.
    if mark == "." and len(words) == 1 and (parts := _at_commas(words)):
        return parts
    return _parsed(words, mark)


def pairs(text: str, mark: str) -> list[tuple[float, float]] | None:
    """Such as `2:101 3:100.5` or `[[2, 101], [3, 100.5]]`."""
    words = _words(text)
    for flat in (_at_commas(words) if mark == "." else None, _parsed(words, mark)):
        if flat and len(flat) % 2 == 0 and text.count(":") in (0, len(flat) // 2):
            return list(zip(flat[::2], flat[1::2], strict=True))
    return None


def _words(text: str) -> list[str]:
    return [word for word in _BETWEEN.split(text.replace(" %", "%")) if word]


def _at_commas(words: list[str]) -> list[float] | None:
    parts = [part for word in words for part in word.split(",")]
    if any(re.match(r"0\d", part) for part in parts):  # The end of 1,000 or of 1,05.
        return None
    return _parsed(parts, ".")


def _parsed(words: list[str], mark: str) -> list[float] | None:
    values = [value for word in words if (value := number(word, mark)) is not None]
    return values if words and len(values) == len(words) else None
