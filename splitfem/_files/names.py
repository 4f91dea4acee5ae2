"""Match names whatever their letter case, spaces and hyphens."""

import re
import unicodedata
from collections.abc import Iterable
from functools import lru_cache


def words(name: str) -> list[str]:
    return re.findall(r"[^\W_]+|%", unicodedata.normalize("NFKC", name).casefold())


@lru_cache(maxsize=1024)
def folded(name: str) -> str:
    """`Upper Barrier`, `upperBarrier` and `upper_barrier` fold to the same."""
    return "".join(words(name))


def spelt(name: str, known: Iterable[str]) -> str | None:
    """The known name of which this is a spelling."""
    wanted = folded(name)
    return next((each for each in known if folded(each) == wanted), None)
