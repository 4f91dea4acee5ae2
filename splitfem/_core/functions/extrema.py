"""Tracing that sees through a minimum or a maximum which is only compared with something.

min(a, b) ≥ c holds where a ≥ c and b ≥ c. Traced as it is written, it would report a kink where
a = b, which the result does not have. So an extremum is put off until its value is needed, and a
comparison with it is made operand by operand. `tracing.py` records what then happens.
"""

from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from splitfem._core.functions.tracing import Traced, traced

# Whether each comparison asks for its first operand to be the greater.
_ASKS_FOR_MORE = {np.greater: True, np.greater_equal: True, np.less: False, np.less_equal: False}


class _Deferring(Traced):
    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **keys: Any) -> Any:
        return _applied(ufunc, method, inputs, keys)

    def __array_function__(self, function: Any, types: Any, args: Any, keys: Any) -> Any:
        return deferring(function(*_evaluated(args), **_evaluated(keys)))


class _Extremum(NDArrayOperatorsMixin):
    """Stands for ufunc(*operands), and turns into that array where its value is needed."""

    def __init__(self, ufunc: Any, operands: Sequence[Any]) -> None:
        self.ufunc, self.operands = ufunc, operands

    __array_ufunc__, __array_function__ = _Deferring.__array_ufunc__, _Deferring.__array_function__

    def __array__(self, dtype: Any = None, copy: Any = None) -> Any:
        return np.asarray(_evaluated(self), dtype)

    def __getattr__(self, name: str) -> Any:
        return getattr(_evaluated(self), name)

    def __getitem__(self, index: Any) -> Any:
        return _evaluated(self)[index]

    def __setitem__(self, index: Any, entries: Any) -> None:
        value = _evaluated(self)
        value[index] = entries
        self.operands = value, value

    def __len__(self) -> int:
        return len(_evaluated(self))


def deferring(value: Any) -> Any:
    """Marks an array as `traced` does."""
    return value.view(_Deferring) if type(value) in (np.ndarray, Traced) else value


def _applied(ufunc: Any, method: str, inputs: Sequence[Any], keys: dict[str, Any]) -> Any:
    plain = method == "__call__" and not keys
    if plain and ufunc in (np.minimum, np.maximum):
        return _Extremum(ufunc, inputs)
    for place, each in enumerate(inputs if plain else ()):
        if isinstance(each, _Extremum):
            parts = (ufunc(*inputs[:place], x, *inputs[place + 1 :]) for x in each.operands)
            if ufunc in _ASKS_FOR_MORE:
                must_exceed = _ASKS_FOR_MORE[ufunc] == (place == 0)
                both = must_exceed == (each.ufunc is np.minimum)
                return (np.logical_and if both else np.logical_or)(*parts)
            if _keeps_order(ufunc, inputs, place):
                return _Extremum(each.ufunc, list(parts))
    return deferring(getattr(ufunc, method)(*_evaluated(inputs), **_evaluated(keys)))


def _keeps_order(ufunc: Any, inputs: Sequence[Any], place: int) -> bool:
    """Whether it shifts or scales the input at this place by a number, as in P / 100 − 1."""
    if len(inputs) != 2 or not isinstance(number := inputs[1 - place], Real):
        return False
    shifts = ufunc is np.add or (ufunc is np.subtract and not place)
    scales = ufunc is np.multiply or (ufunc is np.divide and not place)
    return shifts or (scales and float(number) > 0)


def _evaluated(value: Any) -> Any:
    """With plainly traced arrays in place of this module's, also inside containers."""
    if isinstance(value, _Extremum):
        return traced(value.ufunc(*_evaluated(value.operands)))
    if type(value) in (list, tuple):
        return type(value)(map(_evaluated, value))
    if isinstance(value, dict):
        return {key: _evaluated(each) for key, each in value.items()}
    return value.view(Traced) if isinstance(value, _Deferring) else value
