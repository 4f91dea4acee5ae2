"""What a cell under a key may hold, as the key's type says."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from typing import Annotated, Any, Literal, TypeAliasType, get_args, get_origin

from splitfem._spec import Spec


@dataclass(frozen=True)
class Shape:
    """`depths` are those at which numbers stand: 0 alone, 1 in a list, 2 in rows of `width`."""

    depths: frozenset[int]
    width: int
    words: bool


@cache
def shape(key: str, *kinds: type[Spec]) -> Shape:
    fields = [kind.model_fields[key] for kind in kinds if key in kind.model_fields]
    leaves = [leaf for field in fields for leaf in _leaves(field.annotation)]
    numbers = [(depth, width) for kind, depth, width in leaves if kind in (float, int)]
    return Shape(
        frozenset(depth for depth, _ in numbers),
        max((width for _, width in numbers), default=0),
        any(kind in (str, bool) for kind, _, _ in leaves),
    )


def _leaves(annotation: Any, depth: int = 0, width: int = 0) -> Iterator[tuple[Any, int, int]]:
    origin, parts = get_origin(annotation), get_args(annotation)
    if isinstance(annotation, TypeAliasType):
        yield from _leaves(annotation.__value__, depth, width)
    elif origin is Literal:
        yield str, depth, width
    elif origin is None:
        yield annotation, depth, width
    else:
        if origin is tuple:
            depth, width = depth + 1, 0 if ... in parts else len(parts)
        for part in parts[:1] if origin is Annotated else parts:
            yield from _leaves(part, depth, width)
