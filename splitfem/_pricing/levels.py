"""The ladder of discretisations that a price climbs."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class Level:
    """One rung. Every source of error shrinks from one to the next, so differences see them all.

    Args:
        fineness, across, depth: Divide the cell sizes along the first axis, along the others, and
            in singular zones.
        tail: The probability with which paths may reach a cut-off.
        krylov: The relative error allowed in an exponential.
        steps: Time steps, where one exponential is not exact.
        cells: Cells per axis, in place of `fineness`.
    """

    degree: int
    fineness: float
    across: float
    depth: float
    tail: float
    krylov: float
    steps: int = 1
    scheme: str = "unsplit"
    cells: tuple[int, ...] | None = None


# The loosest accuracy, relative to a contract's size, at which a ladder starts.
COARSEST = 1e-2

# Cell matrices grow as the degree to twice the dimension. Factors that separate count as one.
_HIGHEST_DEGREE = {1: 11, 2: 9, 3: 6}


def smooth_ladder(
    accuracy: float, dimension: int, *, separable: bool, timed: bool, strip: bool
) -> Iterator[Level]:
    """The error falls by about a digit for each degree, so that rises before the cells shrink.

    It rises by two, since neighbouring degrees agree by chance too often. A step of one must do
    where that is too dear: in three coupled dimensions, and where `timed` coefficients need steps,
    whose error falls more slowly anyway.
    """
    digits, coupled = -math.log10(accuracy), 1 if separable else dimension
    # The worst of a strip's many payoffs needs a degree more than a typical one.
    wanted = min(max(3, math.ceil(digits - 1.001)), 6) + strip
    if dimension == 3:
        wanted = min(max(2, round(digits) - 2), 5 if separable else 3)
    for rung in itertools.count():
        tail, krylov = _side_errors(accuracy, rung)
        degree = min(wanted, _HIGHEST_DEGREE[coupled])
        fineness = 1.25 ** (wanted - degree)
        yield Level(
            degree=degree,
            fineness=fineness,
            across=fineness,
            depth=1.5 ** min(wanted - 2, 14),
            # These two cost little, so they must not be what limits a degree.
            tail=min(tail, 0.1 ** min(wanted + 1, 8)),
            krylov=min(krylov, 0.1 ** min(wanted + 1, 7)),
            steps=2 ** (rung + (digits > 5.5)),
        )
        # The first division of the cells splits every stretch, and so gains enough by itself.
        wanted += 1 if coupled == 3 or (timed and rung) or wanted == _HIGHEST_DEGREE[coupled] else 2


def free_boundary_ladder(accuracy: float) -> Iterator[Level]:
    """A free boundary caps the order, so the cells and the steps are halved."""
    for rung in itertools.count():
        tail, krylov = _side_errors(accuracy, rung)
        fineness = 2.0 ** (rung + max(-0.5, (-math.log10(accuracy) - 6) / 0.7))
        yield Level(
            degree=2,
            fineness=fineness,
            across=min(2 * fineness, math.sqrt(2 * fineness)),
            depth=1.0,
            tail=tail,
            krylov=krylov,
            steps=math.ceil(12 * fineness),
        )


def _side_errors(accuracy: float, rung: int) -> tuple[float, float]:
    """A level's `tail` and `krylov`."""
    tail, krylov = accuracy * 0.1**rung, 0.3 * accuracy * 0.3**rung
    return min(max(tail, 1e-15), 1e-2), min(max(krylov, 1e-12), 1e-3)
