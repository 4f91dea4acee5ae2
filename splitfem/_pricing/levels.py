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


def ladder(
    dimension: int, accuracy: float, *, free_boundary: bool, separable: bool
) -> Iterator[Level]:
    """Levels for an error of `accuracy` times the contract's size.

    A smooth problem converges exponentially in the degree, so that rises first. A free boundary
    caps the order, so there the cells and the steps are halved.
    """
    digits = -math.log10(accuracy)
    for rung in itertools.count():
        tail = min(max(accuracy * 0.1**rung, 1e-15), 1e-2)
        krylov = min(max(0.3 * accuracy * 0.3**rung, 1e-12), 1e-3)
        if free_boundary:
            degree, depth = 2, 1.0
            fineness = 2.0 ** (rung + max(-0.5, (digits - 6) / 0.7))
            across, steps = min(2 * fineness, math.sqrt(2 * fineness)), math.ceil(12 * fineness)
        else:
            coupled = 1 if separable else dimension
            stride = 1 if coupled == 3 else 2
            first = min(max(3, math.ceil(digits - 1.001)), 6)
            if dimension == 3:
                first = min(max(2, round(digits) - 2), 5 if separable else 3)
            wanted = first + stride * rung
            degree, depth = min(wanted, _HIGHEST_DEGREE[coupled]), 1.5 ** min(wanted - 2, 14)
            fineness = across = 1.25 ** (wanted - degree)
            # Cut-offs and exponentials cost little, so they must not be what limits a degree.
            tail, krylov = (
                min(tail, 0.1 ** min(wanted + 1, 8)),
                min(krylov, 0.1 ** min(wanted + 1, 7)),
            )
            steps = 2 ** (rung + (digits > 5.5))
        yield Level(
            degree=degree,
            fineness=fineness,
            across=across,
            depth=depth,
            tail=tail,
            krylov=krylov,
            steps=steps,
        )
