"""QuantLib on each benchmark problem: ladders of grids, plain and with Richardson extrapolation.

Schemes and grid shapes were tuned per problem against the known price, which favours QuantLib:
errors of opposite sign along different axes partly cancel. Since the error can pass through zero,
count an accuracy as reached only where every finer rung keeps it. Damping steps are left out
because they raised the error, or changed it very little, wherever they were tried.
"""

from collections.abc import Callable
from dataclasses import dataclass

import peer_engines as engines
from peer_engines import Grid, Scheme
from peer_problems import PROBLEMS, Problem

# Each refinement is twice the one two places before it, which is its partner in extrapolation.
REFINEMENTS = (1, 1.5, 2, 3, 4, 6, 8, 12, 16, 24, 32)


@dataclass(frozen=True)
class Ladder:
    """Grids of one shape: along each axis, `coarsest` times the refinement to its `growth`.

    An axis that converges at first order grows with the square, so that the whole error is of
    second order in the refinement. `finest` keeps a solve under about 15 seconds.
    """

    scheme: Scheme
    coarsest: Grid
    growth: tuple[int, ...]
    finest: int
    order: int = 2

    def grids(self) -> list[Grid]:
        axes = list(zip(self.coarsest, self.growth, strict=True))
        return [
            tuple(round(points * refinement**power) for points, power in axes)
            for refinement in REFINEMENTS
            if refinement <= self.finest
        ]

    def pairs(self) -> list[tuple[Grid, Grid]]:
        """The (coarse, fine) grids for `extrapolate`."""
        grids = self.grids()
        return list(zip(grids[:-2], grids[2:], strict=True))

    def extrapolate(self, coarse_price: float, fine_price: float) -> float:
        return fine_price + (fine_price - coarse_price) / (2**self.order - 1)


@dataclass(frozen=True)
class Peer:
    """A problem, its engine, and the best ladder found for each way of using the engine."""

    problem: Problem
    engine: Callable[[Problem, Grid, Scheme], float]
    plain: Ladder
    richardson: Ladder

    def price(self, grid: Grid) -> float:
        """One solve, on a grid from `plain.grids()`."""
        return self.engine(self.problem, grid, self.plain.scheme)

    def extrapolated_price(self, pair: tuple[Grid, Grid]) -> float:
        """Two solves, on a pair from `richardson.pairs()`."""
        coarse, fine = (self.engine(self.problem, grid, self.richardson.scheme) for grid in pair)
        return self.richardson.extrapolate(coarse, fine)


_DOUGLAS = Scheme("Douglas")
_HUNDSDORFER = Scheme("Hundsdorfer")
_MODIFIED_HUNDSDORFER = Scheme("ModifiedHundsdorfer")
_MODIFIED_CRAIG_SNEYD = Scheme("ModifiedCraigSneyd")


def _heston(coarsest: Grid, finest: int, variance_growth: int = 1) -> Ladder:
    return Ladder(_MODIFIED_HUNDSDORFER, coarsest, (1, 1, variance_growth), finest)


_TUNING = {
    "heston-inthout-foulon-1": (
        engines.heston_european,
        _heston((8, 64, 12), finest=16),
        _heston((6, 24, 48), finest=16),
    ),
    # The engine's variance mesh misses the early path from v0 unless there are many time steps.
    "heston-inthout-foulon-2": (
        engines.heston_european,
        _heston((512, 48, 6), finest=8),
        _heston((512, 32, 6), finest=8),
    ),
    "heston-inthout-foulon-3": (
        engines.heston_european,
        _heston((8, 64, 16), finest=16),
        _heston((8, 40, 64), finest=12),
    ),
    "heston-inthout-foulon-4": (
        engines.heston_european,
        _heston((6, 64, 12), finest=24),
        _heston((6, 32, 24), finest=24),
    ),
    "heston-fang-oosterlee": (
        engines.heston_european,
        _heston((8, 48, 32), finest=16),
        _heston((8, 24, 32), finest=8, variance_growth=2),
    ),
    # Both the barrier and the early-exercise engines are of first order in time.
    "heston-barrier": (
        engines.heston_up_and_out,
        Ladder(_HUNDSDORFER, (8, 32, 8), (2, 1, 1), finest=12),
        Ladder(_HUNDSDORFER, (32, 32, 12), (2, 1, 1), finest=8),
    ),
    "american-put": (
        engines.black_scholes_american,
        Ladder(_DOUGLAS, (100, 100), (2, 1), finest=24),
        Ladder(_DOUGLAS, (50, 50), (2, 1), finest=32),
    ),
    # The error along the fast factor falls at about first order.
    "g2-bermudan": (
        engines.g2_bermudan,
        Ladder(_MODIFIED_CRAIG_SNEYD, (36, 6, 10), (1, 2, 1), finest=8),
        Ladder(
            _MODIFIED_CRAIG_SNEYD._replace(tail_probability=1e-6), (36, 6, 10), (1, 2, 1), finest=8
        ),
    ),
    # The control variate did not help, and the error drifts as the variance mesh is refined.
    "heston-hull-white": (
        engines.heston_hull_white_european,
        Ladder(_MODIFIED_CRAIG_SNEYD, (4, 24, 8, 10), (1, 1, 1, 1), finest=8),
        Ladder(_MODIFIED_CRAIG_SNEYD, (4, 24, 8, 10), (1, 1, 1, 1), finest=8),
    ),
}

PEERS: dict[str, Peer] = {name: Peer(PROBLEMS[name], *tuning) for name, tuning in _TUNING.items()}
