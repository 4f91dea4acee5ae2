"""The volatilities of many quotes at once.

Black's formula gives a guess, Newton's method on coarse levels improves it, and one price to the
tolerance corrects it. A quote whose correction is too large to trust goes round again, with the
coarse levels' error taken off.
"""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from splitfem._core.arrays import Array
from splitfem._core.problem.schedule import Schedule
from splitfem._core.runtime.time_limit import TimeLimitError
from splitfem._pricing.implied.by_vol import OpenVol, PricesByVol
from splitfem._pricing.implied.first_guess import HIGHEST, LOWEST, first_guess, style_of
from splitfem._pricing.solver import Solver

# No volatility moves by more than this factor in one step.
_MOST_MOVE = 1.5
_MOST_ROUNDS, _MOST_ROUGH_STEPS = 6, 30
# Rough steps end with one of this share of the range over which the vega holds.
_CLOSE = 0.01
# Of the spot: the smallest error asked of a price, without and with a free boundary.
_FINEST, _FINEST_AMERICAN = 1e-11, 1e-9
# The share of the tolerance that goes to the price; the rest is for the correction.
_PRICE_SHARE = 0.7
# A volatility that is uncertain by more than this share of itself is not reported.
_MEANINGLESS = 0.1


class VolSearch:
    """After `run`, each quote has an entry in `reasons` or a finite one in `errors`.

    Attributes:
        limits: For the quotes whose prices fell short, what stopped them.
    """

    def __init__(
        self,
        markets: Sequence[OpenVol],
        schedules: Sequence[Schedule],
        quotes: Array,
        solver: Solver,
    ) -> None:
        self._quotes, self._pricer = quotes, PricesByVol(markets, schedules, solver)
        self.reasons: dict[int, str] = {}
        self.limits = self._pricer.limits
        self.errors = np.full(len(quotes), np.inf)
        self.vols, self.vegas, least = np.zeros((3, len(quotes)))
        families = defaultdict(list)
        for place, (market, schedule) in enumerate(zip(markets, schedules, strict=True)):
            families[market, style_of(schedule)].append(place)
        for (market, style), places in families.items():
            strikes = np.array([vars(schedules[place].payoff)["strike"] for place in places])
            guess = first_guess(market.model, style, strikes, quotes[places])
            self.vols[places], self.vegas[places], least[places] = guess[:3]
            self.reasons |= {places[number]: text for number, text in guess.reasons.items()}
        self._excess = quotes - least
        american = [bool(schedule.exercise) for schedule in schedules]
        self._finest = np.where(american, _FINEST_AMERICAN, _FINEST) * self._pricer.sizes
        # The share of each vega by which it may be wrong, and the error of the rough price.
        self._doubts, self._defects = np.zeros((2, len(quotes)))

    def run(self, tolerance: float) -> None:
        pending = np.ones(len(self._quotes), bool)
        try:
            for _ in range(_MOST_ROUNDS):
                pending[[*self.reasons, *self.limits]] = False
                if not pending.any():
                    break
                pending = self._correct(self._approach(pending, tolerance), tolerance)
        except TimeLimitError as error:
            self.limits |= dict.fromkeys(
                np.flatnonzero(pending).tolist(), f"the solve failed: {error}"
            )
        for place in np.flatnonzero(~(self.errors < _MEANINGLESS * self.vols)).tolist():
            text = "the quote does not fix a volatility: the price hardly depends on it there"
            self.reasons.setdefault(place, self.limits.get(place, text))

    def _wanted(self, tolerance: float) -> Array:
        return np.maximum(_PRICE_SHARE * tolerance * self.vegas, self._finest)

    def _reach(self) -> Array:
        """How far a vega holds. Near its least price, a price grows much faster than linearly."""
        return np.minimum(self.vols, self._excess / self.vegas)

    def _approach(self, chosen: Array, tolerance: float) -> Array:
        """Newton's steps on the logarithm of the excess over the least price, within a bracket.

        Returns which quotes have a volatility to correct.
        """
        quotes, excess, active, ready = self._quotes, self._excess, chosen.copy(), chosen.copy()
        below, above = np.zeros(len(quotes)), np.full(len(quotes), np.inf)
        for _ in range(_MOST_ROUGH_STEPS):
            if not active.any():
                break
            vols = self.vols
            prices, vegas, doubts = self._pricer.rough(vols, self._wanted(tolerance), active)
            ready &= ~(active & np.isnan(prices))
            misses, sloped = prices - self._defects - quotes, active & (vegas > 0)
            self.vegas = np.where(sloped, vegas, self.vegas)
            below = np.where(active & (misses < 0), vols, below)
            above = np.where(active & (misses >= 0), vols, above)
            steps = -(excess + misses) * np.log1p(misses / excess) / self.vegas
            steps = np.where(sloped & np.isfinite(steps), steps, -np.sign(misses) * vols)
            moved = (vols + steps).clip(vols / _MOST_MOVE, vols * _MOST_MOVE)
            inside = ((below < moved) & (moved < above)) | (moved == vols)
            moved = np.where(inside, moved, (below + above) / 2)
            moved = moved.clip(LOWEST, HIGHEST)
            for place in np.flatnonzero(
                active & (moved == vols) & np.isin(vols, (LOWEST, HIGHEST))
            ):
                text = f"no volatility from {LOWEST:g} to {HIGHEST:g} gives {quotes[place]:.10g}"
                self.reasons[int(place)], ready[place] = text, False
            shares = np.abs(moved - vols) / self._reach()
            self._doubts = np.where(active, np.where(sloped, doubts + shares, 1.0), self._doubts)
            self.vols = np.where(active & ready, moved, vols)
            active &= ready & (shares > _CLOSE)
        return ready

    def _correct(self, chosen: Array, tolerance: float) -> Array:
        """Returns which quotes need another round."""
        vols = self.vols
        prices, errors = self._pricer.accurate(vols, self._wanted(tolerance), chosen)
        chosen = chosen & ~np.isnan(prices)
        steps, noise = (self._quotes - prices) / self.vegas, errors / self.vegas
        doubt = np.abs(steps) * np.minimum(self._doubts + np.abs(steps) / self._reach(), 1)
        moved = (vols + steps).clip(vols / _MOST_MOVE, vols * _MOST_MOVE).clip(LOWEST, HIGHEST)
        self.vols = np.where(chosen, moved, vols)
        self.errors = np.where(chosen, noise + doubt, self.errors)
        self._defects += np.where(chosen, self._quotes - prices, 0.0)
        return chosen & (noise + doubt > tolerance) & (doubt > noise / 10)
