"""What the pricer asks of a model."""

import operator
from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any, ClassVar, Self

import numpy as np

from splitfem._arrays import Coordinates
from splitfem._claims import Claim
from splitfem._equation.operators import Generator
from splitfem._equation.sde import SDE, dynamics
from splitfem._meshes.zones import AxisPlan
from splitfem._spec import Spec


@dataclass(frozen=True, kw_only=True)
class Chart:
    """A model in coordinates x that suit one claim. The solver's w is the value over `scale`.

    Args:
        coordinates: x from the calendar time and the model's own state variables. Entries beyond
            the mesh's dimension enter `scale` only.
        market: What contracts see at a time and at x.
        plans: The axes, cut off where paths arrive with a probability below the argument.
        separable: Whether the factors separate, which makes a solve far cheaper.
        crossing, sticky: An axis that crosses the claim's kinks, and whether the factors linger at
            their lower ends.
        jumps: The times at which the state jumps, and where to.
        pieces: How many exponentials share the time. One will do unless w grows steeply in it.
    """

    sde: SDE
    coordinates: Callable[[float, Coordinates], Coordinates]
    scale: Callable[[float, Coordinates], Any]
    market: Callable[[float, Coordinates], Any]
    plans: Callable[[float], Sequence[AxisPlan]]
    separable: bool = False
    crossing: int = 0
    sticky: bool = False
    pieces: int = 1
    jumps: Sequence[tuple[float, Callable[[Coordinates], Coordinates]]] = ()

    @cached_property
    def outline(self) -> Sequence[AxisPlan]:
        """The plans, for what does not depend on the cut-off."""
        return self.plans(1e-3)

    @property
    def dimension(self) -> int:
        return len(self.outline)

    @property
    def generator(self) -> Generator:
        return dynamics(self.sde, self.dimension).generator


@dataclass(frozen=True)
class Variable:
    """A state variable. Delta and gamma refer to those with a `move`, a small change in it."""

    name: str
    today: float
    move: float | None = None


@dataclass(frozen=True)
class Bump:
    """A parameter that a Greek varies: the model after a change, and the size of a small one."""

    apply: Callable[[float], "Model"]
    move: float


class Model(Spec):
    kind: ClassVar[str]
    _family: ClassVar[str]

    @abstractmethod
    def _variables(self) -> Sequence[Variable]: ...

    @abstractmethod
    def _chart(self, claim: Claim, anchor: Self) -> Chart:
        """Choices that must not move when a Greek bumps a parameter come from `anchor`."""

    @abstractmethod
    def _vega_bumps(self) -> Sequence[Bump]: ...

    @abstractmethod
    def _rho_bump(self) -> Bump: ...

    def _jump_times(self, maturity: float) -> Sequence[float]:
        """When the state jumps, as the spot does at a dividend."""
        return ()

    def _bump(self, key: str, move: float, index: int | None = None) -> Bump:
        """The bump of one key, or of one entry of a list."""

        def apply(change: float) -> "Model":
            value = getattr(self, key)
            if index is None:
                return self.model_copy(update={key: value + change})
            changed = (*value[:index], value[index] + change, *value[index + 1 :])
            return self.model_copy(update={key: changed})

        return Bump(apply, move)

    def _length_problems(self, *keys: str) -> Iterator[tuple[str, str]]:
        count = len(getattr(self, keys[0]))
        for key in keys[1:]:
            if len(getattr(self, key)) != count:
                yield key, f"has {len(getattr(self, key))} entries, but `{keys[0]}` has {count}"


def linear(matrix: Any, x: Any) -> list[Any]:
    """matrix · x for a list of arrays or of UFL expressions."""
    rows = matrix.tolist() if isinstance(matrix, np.ndarray) else matrix
    return [reduce(operator.add, (a * y for a, y in zip(row, x, strict=True))) for row in rows]
