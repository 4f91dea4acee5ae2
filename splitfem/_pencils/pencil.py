"""What a flow asks of an assembled operator."""

from collections import OrderedDict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np
import ufl

from splitfem import forms
from splitfem._arrays import Array
from splitfem._equation.operators import Operator, Transport


class Pencil(Protocol):
    """An operator in the form M u' = A u, acting on this rank's nodal values.

    The rows of fixed nodes are those of u' = 0, or of pure discounting where the process stops.
    """

    def mass(self, values: Array) -> Array:
        """M times values."""

    def stiffness(self, values: Array) -> Array:
        """A times values."""

    def resolvent(self, shift: complex) -> Callable[[Array], Array]:
        """A function that solves with M − shift · A. Factorisations are cached."""


@dataclass(frozen=True)
class FixedRows:
    """Nodes whose equation is u' = −rate · u."""

    nodes: Array = field(default_factory=lambda: np.empty(0, dtype=int))
    rates: Array = field(default_factory=lambda: np.empty(0))


@dataclass
class Work:
    """Counts of what a solve has done."""

    factorisations: int = 0
    linear_solves: int = 0


def weak_form_of(operator: Operator) -> Callable[[ufl.FunctionSpace], Any]:
    return forms.hyperbolic if isinstance(operator, Transport) else forms.parabolic


class Factorisations[T]:
    """The most recently used factorisations, by shift or by time."""

    def __init__(self, capacity: int, work: Work, release: Callable[[T], object] = id) -> None:
        self._capacity, self._work, self._release = capacity, work, release
        self._kept: OrderedDict[complex, T] = OrderedDict()

    def __iter__(self) -> Iterator[complex]:
        return iter(self._kept)

    def get(self, key: complex, factorise: Callable[[complex], T]) -> T:
        # Equal steps of a grid differ in their last digits.
        for known, factorisation in self._kept.items():
            if abs(known - key) <= 1e-11 * abs(key):
                self._kept.move_to_end(known)
                return factorisation
        while len(self._kept) >= self._capacity:
            self._release(self._kept.popitem(last=False)[1])
        self._work.factorisations += 1
        self._kept[key] = factorise(key)
        return self._kept[key]

    def clear(self) -> None:
        while self._kept:
            self._release(self._kept.popitem()[1])
