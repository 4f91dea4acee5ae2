"""What the built-in models add to the protocol: checked keys, and conventions for Greeks.

Their classes are public, so the methods that only the pricer needs are private. The pricer reaches
them through the functions below the class, which also serve a user's own model.
"""

from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self

from pydantic import Field

from splitfem._core.functions.pieces import breakpoints, shifted
from splitfem._core.problem.dynamics import Dynamics, Lognormal, Model, Restated
from splitfem._core.problem.schedule import Schedule
from splitfem._finance.conventions.dated_keys import counting_by
from splitfem._finance.conventions.quantlib_objects import is_term_structure
from splitfem._finance.models.dating import dated_keys
from splitfem._finance.spec import Day, DayCount, Spec

if TYPE_CHECKING:
    from splitfem._finance.volatility.result import SmileFit

# Small changes, over which the error of a Greek is weighed against the tolerance.
SPOT_MOVE, VOLATILITY_MOVE, RATE_MOVE = 0.01, 0.01, 0.001


class Bump(NamedTuple):
    """A parameter that a Greek varies: the model after a change, and the size of a small one."""

    apply: Callable[[float], Model]
    move: float


class BuiltInModel(Spec):
    kind: ClassVar[str]
    # `assets` or `rates` if only such contracts make sense.
    _family: ClassVar[str | None] = None

    valuation_date: Day | None = Field(
        default=None, description="Today. With it, a date may stand wherever a time does."
    )
    day_count: DayCount | None = Field(
        default=None, description="Turns dates into the model's years; by default Actual/365 Fixed."
    )

    def _take(self, keys: dict[str, Any]) -> None:
        if keys.keys().isdisjoint(("valuation_date", "day_count")) and not any(
            map(is_term_structure, keys.values())
        ):
            self._check(keys)
            return
        keys, clock = dated_keys(type(self), keys)
        with counting_by(clock):
            self._check(keys)

    @abstractmethod
    def dynamics(self) -> Dynamics:
        """The model's SDE."""

    def _labels(self) -> Sequence[str] | None:
        """The variables in words, if their names will not do."""
        return None

    def _vega_bumps(self) -> Sequence[Bump] | None:
        """None takes the definition that serves any SDE, as for rho."""
        return None

    def _rho_bump(self) -> Bump | None:
        return None

    def _near(self, other: Self) -> Model:
        """A model of slightly different keys, whose fits follow this one's without noise."""
        return other

    def _fits(self) -> "Sequence[SmileFit]":
        """For each asset, the fit of a model that has quotes of implied volatilities."""
        return ()

    def _shortcut(self, schedule: Schedule) -> Restated | None:
        """Another SDE that gives the same price in at most half the time."""
        return None

    def _lognormal(self) -> Lognormal | None:
        """If its SDE is that of one such spot, whose coefficients then need no evaluating."""
        return None

    def _breakpoints(self) -> list[float]:
        return breakpoints(*vars(self).values())

    def _bump(self, key: str, move: float, index: int | None = None) -> Bump:
        """The bump of one key, or of one entry of a list. All its pieces move together."""

        def apply(change: float) -> Model:
            value = getattr(self, key)
            if index is None:
                return self.model_copy(update={key: shifted(value, change)})
            changed = (*value[:index], shifted(value[index], change), *value[index + 1 :])
            return self.model_copy(update={key: changed})

        return Bump(apply, move)

    def _length_problems(self, *keys: str) -> Iterator[tuple[str, str]]:
        count = len(getattr(self, keys[0]))
        for key in keys[1:]:
            if len(getattr(self, key)) != count:
                yield key, f"has {len(getattr(self, key))} entries, but `{keys[0]}` has {count}"


def family_offered(model: Model) -> str | None:
    return model._family if isinstance(model, BuiltInModel) else None


def labels_of(model: Model) -> Sequence[str] | None:
    return model._labels() if isinstance(model, BuiltInModel) else None


def own_vega_bumps(model: Model) -> Sequence[Bump] | None:
    return model._vega_bumps() if isinstance(model, BuiltInModel) else None


def own_rho_bump(model: Model) -> Bump | None:
    return model._rho_bump() if isinstance(model, BuiltInModel) else None


def refitted_near(model: Model, bumped: Any) -> Model:
    return model._near(bumped) if isinstance(model, BuiltInModel) else bumped


def smile_fits(model: Model) -> "Sequence[SmileFit]":
    return model._fits() if isinstance(model, BuiltInModel) else ()


def equivalent_sde(model: Model, schedule: Schedule) -> Restated | None:
    return model._shortcut(schedule) if isinstance(model, BuiltInModel) else None


def lognormal_of(model: Model) -> Lognormal | None:
    return model._lognormal() if isinstance(model, BuiltInModel) else None


def shifted_points(points: Any, change: float) -> tuple[tuple[float, float], ...]:
    return tuple((time, value + change) for time, value in points)
