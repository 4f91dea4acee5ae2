"""The error of the last of several levels, from their differences."""

from collections.abc import Sequence

import numpy as np

from splitfem._arrays import Array


def error_estimate(values: Sequence[Array], *, free_boundary: bool) -> Array:
    """Takes at least two levels, coarsest first.

    The last difference measures the level before, which is normally much the worse of the two.
    Two levels can also agree by chance, so the difference before sets a floor: no error is believed
    to have fallen by more than the method plausibly gains in two levels. Without such a
    difference, the only one is distrusted by a larger factor.
    """
    safety, plausible_gain, distrust = (1.0, 6.0, 4.0) if free_boundary else (1.5, 30.0, 5.0)
    last = np.abs(values[-1] - values[-2])
    if len(values) == 2:
        return distrust * last
    return np.maximum(safety * last, np.abs(values[-2] - values[-3]) / plausible_gain)
