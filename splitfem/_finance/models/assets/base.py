"""What the models of spot prices share: their rates, yields and dividends."""

import math
from collections.abc import Iterator, Sequence
from typing import Annotated, Any, ClassVar

import numpy as np
from pydantic import Field

from splitfem._core.functions.curves import Curve, curve_of
from splitfem._core.problem.dynamics import Dividend, Hints
from splitfem._finance.models.assets.quanto import QuantoKeys
from splitfem._finance.models.jumps import JumpKeys, jumps_of
from splitfem._finance.models.model import RATE_MOVE, BuiltInModel, Bump, shifted_points
from splitfem._finance.spec import NUMERIC, Amount, Pairs, RateCurve, Time, TimedRate, stored_as

POSITIVE = (0.0, math.inf)
ANY = (-math.inf, math.inf)

_Fraction = Annotated[float, Field(ge=0, lt=1), NUMERIC]


class AssetModel(BuiltInModel):
    _family: ClassVar[str] = "assets"

    cash_dividends: Annotated[Pairs, stored_as(tuple[tuple[Time, Amount], ...])] = Field(
        default=(), description="(time, amount) pairs. The spot drops, but not below zero."
    )
    proportional_dividends: Annotated[Pairs, stored_as(tuple[tuple[Time, _Fraction], ...])] = Field(
        default=(), description="(time, fraction of the spot) pairs, paid before cash of that time."
    )

    jumps: JumpKeys | None = Field(
        default=None,
        description="Random jumps of a single asset: a table with the `kind` merton or kou.",
    )

    quanto: QuantoKeys | None = Field(
        default=None,
        description="For a foreign asset that pays one for one: a table of the foreign `rate`, and "
        "the exchange rate's `vol` and `correlation` with the asset.",
    )

    def _problems(self) -> Iterator[tuple[str, str]]:
        yield from super()._problems()
        assets = np.size(getattr(self, "spot", 1.0))
        if isinstance(self.quanto, dict) and len(self.quanto["correlation"]) not in (1, assets):
            yield "quanto", f"needs one correlation, or one for each of the {assets} asset(s)"

    def _dividends(self, floor: float = 0.0) -> list[tuple[float, Dividend]]:
        """Today's spot is ex-dividend."""
        drops = [(time, Dividend(1 - part)) for time, part in self.proportional_dividends if part]
        drops += [(time, Dividend(1.0, cash, floor)) for time, cash in self.cash_dividends if cash]
        return sorted((drop for drop in drops if drop[0] > 0), key=lambda drop: drop[0])


class CertainRates(AssetModel):
    """The interest rate is a number, pieces or a curve."""

    rate: TimedRate | None = Field(default=None, description="The interest rate.")
    curve: RateCurve | None = Field(
        default=None, description="(time, zero rate) pairs, in place of `rate`."
    )

    def _problems(self) -> Iterator[tuple[str, str]]:
        yield from super()._problems()
        if self.rate is None and self.curve is None:
            yield "rate", "this key is missing"
        elif self.curve is not None and self.rate != type(self).model_fields["rate"].default:
            yield "rate, curve", "give a flat `rate` or a `curve`, not both"

    def _rho_bump(self) -> Bump:
        if (curve := self.curve) is None:
            return self._bump("rate", RATE_MOVE)
        return Bump(
            lambda change: self.model_copy(update={"curve": shifted_points(curve, change)}),
            RATE_MOVE,
        )

    def _market(self, rates: Curve, yields: Sequence[Curve], floor: float = 0.0) -> dict[str, Any]:
        """The keys of Dynamics that follow from the market."""
        pillars = [time for curve in (rates, *yields) for time in curve.breakpoints]
        return {
            "log_discount": rates.log_discount,
            "breakpoints": [*pillars, *self._breakpoints()],
            "dividends": self._dividends(floor),
            "jumps": jumps_of(self.jumps),
            "_hints": Hints(rates, yields),
        }


def rates_of(model: CertainRates) -> Curve:
    return curve_of(model.rate, model.curve)


def own_rates(model: CertainRates) -> Curve:
    """Those of the asset's currency, in which its options are quoted."""
    return Curve(model.quanto["rate"]) if model.quanto else rates_of(model)


class OneYield(AssetModel):
    """The dividend yield of a single asset."""

    dividend_yield: TimedRate = Field(default=0.0, description="The continuous dividend yield.")
    dividend_curve: RateCurve | None = Field(
        default=None,
        description="(time, mean yield until then) pairs, in place of `dividend_yield`.",
    )

    def _problems(self) -> Iterator[tuple[str, str]]:
        yield from super()._problems()
        if self.dividend_curve is not None and self.dividend_yield != 0:
            yield "dividend_yield, dividend_curve", "give one of them, not both"

    def _yields(self) -> Curve:
        return curve_of(self.dividend_yield, self.dividend_curve)
