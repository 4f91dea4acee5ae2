"""A unit for the spot in which a level that moves with time stands still."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from splitfem._core.arrays import Coordinates
from splitfem._core.problem.dynamics import (
    Dynamics,
    Restated,
    diffusion_matrix,
    dot,
    drift_of,
    spots_of,
)
from splitfem._core.problem.market import Market
from splitfem._core.problem.rules import SAME_DATE


class SpotFrame:
    """The spot's variable becomes S / unit(t), in which the moving level is always `level`.

    Args:
        pieces: Rising (start, end, level at the start, level at the end). The level is linear in
            each, and waits where the next begins. Without any, nothing changes.
    """

    def __init__(self, pieces: Sequence[tuple[float, float, float, float]]) -> None:
        self.level = float(pieces[0][2]) if pieces else None
        rows, reached = [], 0.0
        for start, end, first, last in pieces:
            if start > reached + SAME_DATE:
                rows.append((reached, first, 0.0))
            rows.append((start, first, (last - first) / (end - start)))
            reached = end
        rows.append((reached, pieces[-1][3] if pieces else 1.0, 0.0))
        self._starts, firsts, slopes = np.array(rows).T
        self._firsts, self._slopes = firsts / (self.level or 1.0), slopes / (self.level or 1.0)
        self._moves = bool(self._slopes.any() or (self._firsts != 1).any())

    def spot(self, market: Market) -> Any:
        """A rule, whose time is a number, comes before a step of the level at that time."""
        if not self._moves:
            return market.spot
        return market.spot * self._unit(market.time, before=np.ndim(market.time) == 0)

    def restated(self, dynamics: Dynamics) -> Restated:
        if not self._moves:
            return Restated(dynamics)
        axis = spots_of(dynamics)[0]
        assert isinstance(axis, int)

        def scaled(x: Coordinates, factor: Any) -> list[Any]:
            return [y * factor if i == axis else y for i, y in enumerate(x)]

        def drift(t: Any, y: Coordinates) -> list[Any]:
            unit = self._unit(t)
            drifts = drift_of(dynamics, t, scaled(y, unit))
            drifts[axis] = (drifts[axis] - self._slopes[self._piece(t)] * y[axis]) / unit
            return drifts

        def diffusion(t: Any, y: Coordinates) -> list[Any]:
            unit = self._unit(t)
            rows = diffusion_matrix(dynamics, t, scaled(y, unit))
            rows[axis] = [dot([each], [1 / unit]) for each in rows[axis]]
            return rows

        def discount(t: Any, y: Coordinates) -> Any:
            assert callable(dynamics.discount)
            return dynamics.discount(t, scaled(y, self._unit(t)))

        def in_units(drop: Callable[[Any], Any], before: Any, after: Any) -> Callable[[Any], Any]:
            return lambda y: drop(y * before) / after

        drops = [
            (time, in_units(drop, *[self._unit(time, before=True)] * 2))
            for time, drop in dynamics.dividends
        ]
        for time in self._starts[1:].tolist():
            before, after = self._unit(time, before=True), self._unit(time)
            if abs(before / after - 1) > 1e-14:
                drops.append((time, in_units(lambda spot: spot, before, after)))
        moving = replace(
            dynamics,
            drift=drift,
            diffusion=diffusion,
            discount=discount if callable(dynamics.discount) else dynamics.discount,
            breakpoints=[*dynamics.breakpoints, *self._starts[1:].tolist()],
            dividends=sorted(drops, key=lambda drop: drop[0]),
        )
        return Restated(moving, lambda t, x: (scaled(x, 1 / self._unit(t)), 1.0))

    def _piece(self, t: Any) -> Any:
        return self._starts[1:].searchsorted(np.asarray(t), "right")

    def _unit(self, t: Any, *, before: bool = False) -> Any:
        piece = self._piece(t - SAME_DATE / 2 if before else t)
        return self._firsts[piece] + self._slopes[piece] * (np.asarray(t) - self._starts[piece])
