"""A rival's grids, and the one that it gets for a whole family of problems.

That is the cheapest which puts nine draws in ten within the tolerance. A user of the rival, who has
no error estimate, could settle on such a grid once. Choosing one for each draw would need the true
price.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import QuantLib as ql

from benchmarks.measuring import timed
from validation.quantlib.engines import Grid, Scheme
from validation.quantlib.problems import Problem
from validation.stored import stored

WITHIN = 0.9
# Each refinement is twice the one two places before it, which is its partner in extrapolation.
_REFINEMENTS = (1, 1.5, 2, 3, 4, 6, 8, 12, 16, 24, 32)


@dataclass(frozen=True)
class Ladder:
    """Grids of one shape: along each axis, `coarsest` times a refinement to the power `growth`.

    It ends where the product of a grid's sizes passes `largest`, at a second or two for a price.
    """

    engine: Callable[[Problem, Grid, Scheme], float]
    scheme: Scheme
    coarsest: Grid
    growth: tuple[int, ...]
    largest: float = 5e6
    richardson: bool = False

    def rungs(self) -> list["Rung"]:
        axes = list(zip(self.coarsest, self.growth, strict=True))
        grids = [tuple(round(size * each**power) for size, power in axes) for each in _REFINEMENTS]
        grids = [grid for grid in grids if math.prod(grid) <= self.largest]
        pairs = zip(grids, grids[2:], strict=False) if self.richardson else zip(grids)
        return [Rung(self, each) for each in pairs]


class Rung(NamedTuple):
    """One grid, or two for Richardson's extrapolation."""

    ladder: Ladder
    grids: tuple[Grid, ...]

    @property
    def work(self) -> int:
        return sum(map(math.prod, self.grids))

    def errors(self, problems: Sequence[Problem], exact: Sequence[float]) -> Iterator[float]:
        """Prices are stored, so only a first run takes long."""
        engine, scheme = self.ladder.engine, self.ladder.scheme
        for problem, truth in zip(problems, exact, strict=True):
            prices = [
                stored(
                    "rivals",
                    (ql.__version__, engine.__name__, scheme, grid, problem),
                    partial(engine, problem, grid, scheme),
                )
                for grid in self.grids
            ]
            error = abs(prices[-1] + (prices[-1] - prices[0]) / 3 - truth)
            yield math.inf if math.isnan(error) else error

    def seconds(self, problem: Problem) -> float:
        """The grid is the same for all draws, and so is the time."""
        engine, scheme = self.ladder.engine, self.ladder.scheme
        return timed(lambda: [engine(problem, grid, scheme) for grid in self.grids])[1]


def extrapolated(*ladders: Ladder) -> list[Ladder]:
    return [replace(ladder, richardson=True) for ladder in ladders]


def usual_error(errors: Sequence[float]) -> float:
    """The one that nine draws in ten keep."""
    return sorted(errors)[math.ceil(WITHIN * len(errors)) - 1]


def chosen(
    ladders: Sequence[Ladder], problems: Sequence[Problem], exact: Sequence[float], tolerance: float
) -> Rung:
    """The cheapest rung that is good enough, or else the best of the ladders' last."""
    allowed = len(problems) - math.ceil(WITHIN * len(problems))
    rungs = [rung for ladder in ladders for rung in ladder.rungs()]
    for rung in sorted(rungs, key=lambda rung: rung.work):
        misses = 0
        for error in rung.errors(problems, exact):
            if (misses := misses + (error > tolerance)) > allowed:
                break
        else:
            return rung
    last = (ladder.rungs()[-1] for ladder in ladders)
    return min(last, key=lambda rung: usual_error(list(rung.errors(problems, exact))))
