"""The error of the last of several levels, from their differences."""

from collections.abc import Sequence

import numpy as np

from splitfem._arrays import Array

# The factors on the last difference, with an earlier one to back it and without.
_SAFETY, _DISTRUST = 1.5, 5.0


def error_estimate(values: Sequence[Array], *, free_boundary: bool) -> Array:
    """Takes at least two levels, coarsest first.

    The last difference measures the level before, which is normally much the worse of the two.
    Two levels can also agree by chance, so the difference before sets a floor: no error is believed
    to have fallen by more than the method plausibly gains in two levels. Without such a
    difference, the only one is distrusted by a larger factor.
    """
    plausible_gain = 6.0 if free_boundary else 30.0
    last = np.abs(values[-1] - values[-2])
    if len(values) == 2:
        return _DISTRUST * last
    return np.maximum(_SAFETY * last, np.abs(values[-2] - values[-3]) / plausible_gain)
