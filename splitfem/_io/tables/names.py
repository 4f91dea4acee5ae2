"""Match names whatever their letter case, spaces and hyphens."""

import re
import unicodedata
from collections.abc import Iterable
from functools import lru_cache

_MOST_LISTED = 30


def words(name: str) -> list[str]:
    return re.findall(r"[^\W_]+|%", unicodedata.normalize("NFKC", name).casefold())


@lru_cache(maxsize=1024)
def folded(name: str) -> str:
    """`Upper Barrier`, `upperBarrier` and `upper_barrier` fold to the same."""
    return "".join(words(name))


def spelt(name: str, known: Iterable[str]) -> str | None:
    """The known name of which this is a spelling."""
    wanted = folded(name)
    for each in known:
        if folded(each) == wanted:
            return each
    return None


def listed(names: Iterable[str]) -> str:
    """For a message, which a table of a thousand columns must not flood."""
    shown = [f"`{name:.40}`" for name in names]
    more = f" and {len(shown) - _MOST_LISTED:,} more" if len(shown) > _MOST_LISTED else ""
    return ", ".join(shown[:_MOST_LISTED]) + more
