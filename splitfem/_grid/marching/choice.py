"""Choose the method that gets from one date to the next, and the number of time steps."""

import math
from itertools import pairwise

import numpy as np

from splitfem._core.functions.pieces import values_of
from splitfem._grid.marching.problem import TransformedProblem
from splitfem._grid.planning.survey import SOME_TIME
from splitfem._grid.steppers.methods import (
    ADI,
    CHEBYSHEV,
    CORRELATED,
    CORRELATED_STEPS,
    KRONECKER,
    KRYLOV,
    Correlated,
    Method,
)

# ADI takes `_STEPS` steps for the accuracy `_USUAL_ACCURACY`. Extrapolated they have order four to
# five, and the count follows the accuracy by the inverse power.
_USUAL_ACCURACY, _STEPS = 1e-5, 5
# The first level must stay cheap, so it has at most this many steps, over the axes to the power
# 1.5.
_MOST_FIRST_STEPS = 30
# At a free boundary the cells leave the more irregular error, so they get most of the work. Several
# axes need twice the steps, since each sees the obstacle a step late.
_STEPS_PER_FINENESS = 0.8
# Jumps are explicit, which is stable if a step expects at most half a jump.
_STEPS_PER_JUMP = 2
# A price takes about this many times the first steps, in units of the work of its finest mesh.
_STEPS_IN_ALL = 5.0
# A logarithm of a discount factor that is this close to a straight line is one.
_STRAIGHT = 1e-13
# Double precision, times the norm of a second derivative on a cell of a few deviations.
_ROUNDING_PER_VARIANCE = 1e-14


def first_steps(problem: TransformedProblem) -> int:
    """The time steps over the whole maturity before any halving."""
    axes = problem.layout.axes
    count = _STEPS * (_USUAL_ACCURACY / problem.accuracy) ** 0.2
    count = min(count, _MOST_FIRST_STEPS / len(axes) ** 1.5)
    if problem.schedule.exercise:
        count = _STEPS_PER_FINENESS * min(len(axes), 2) * axes[0].fineness
    if (jumps := problem.dynamics.jumps) is not None:
        expected = max(values_of(jumps.intensity)) * problem.schedule.maturity
        count = max(count, _STEPS_PER_JUMP * expected)
    return math.ceil(count)


def choose_method(problem: TransformedProblem, wanted: Method | None, *, split: bool) -> Method:
    """The `wanted` method wherever it is possible, and else the cheapest.

    A scheme that is `split` into drift and diffusion needs exponentials.
    """
    coefficients, layout, d = problem.coefficients, problem.layout, len(problem.layout.axes)
    if wanted is not ADI and suits_correlated_flows(problem):
        exact = coefficients.uniform and coefficients.regimes is not None
        return CORRELATED if exact else CORRELATED_STEPS
    if wanted is ADI or _needs_time_steps(problem):
        return ADI
    if problem.dynamics.jumps is not None:  # Their generator is dense along the first axis.
        return KRONECKER if d == 1 and _suits_dense_exponentials(problem) else ADI
    if wanted is not None and not wanted.separates:
        return wanted
    # A single axis is a narrow band, whose factorisation is cheaper than a dense exponential.
    worthwhile = wanted is KRONECKER if d == 1 else not problem.schedule.barriers
    if worthwhile and coefficients.separable and _suits_dense_exponentials(problem):
        return KRONECKER
    if split:
        return KRYLOV if d < 3 else CHEBYSHEV
    if d < 3 and coefficients.constant and len(problem.dates) == 1:
        return KRYLOV  # One factorisation and one exponential: nothing is cheaper.
    assert coefficients.regimes is not None
    shape, regimes = [axis.size(1) for axis in layout.axes], coefficients.regimes[-1] + 1
    krylov = KRYLOV.nanoseconds(shape, regimes, regimes + len(problem.dates) - 1)
    return (
        KRYLOV if krylov < ADI.nanoseconds(shape, _all_steps(problem), len(problem.dates)) else ADI
    )


def stepping_method(method: Method) -> Method:
    """The one to use in its place where time steps are needed."""
    return CORRELATED_STEPS if isinstance(method, Correlated) else ADI


def suits_correlated_flows(problem: TransformedProblem) -> bool:
    """They take the correlation that aligned axes keep, in a homogeneous equation without jumps."""
    schedule = problem.schedule
    if schedule.income or any(barrier.rebate for barrier in schedule.barriers):
        return False
    return (
        problem.coefficients.separable_but_correlated
        and problem.dynamics.jumps is None
        and not any(any(axis.bounded) for axis in problem.layout.axes)
        and _rounds_well(problem)
    )


def _suits_dense_exponentials(problem: TransformedProblem) -> bool:
    """Their rounding grows with the generator's norm. That is huge where a spot's volatility rises
    without limit toward zero, and on the thin cells that jumps of a coefficient may leave.
    """
    return not any(problem.layout.breaks) and _rounds_well(problem)


def _rounds_well(problem: TransformedProblem) -> bool:
    if problem.transform.basis is not None:  # Gaussian factors have one variance everywhere.
        return True
    return _ROUNDING_PER_VARIANCE * problem.coefficients.variance_at_lower_ends() < problem.accuracy


def _needs_time_steps(problem: TransformedProblem) -> bool:
    """An exponential needs a linear, homogeneous equation whose coefficients hold for a while."""
    schedule = problem.schedule
    if schedule.exercise or schedule.income or problem.layout.frozen_windows:
        return True
    return problem.coefficients.regimes is None or not _rebates_fit_exponentials(problem)


def _all_steps(problem: TransformedProblem) -> float:
    """The ADI steps of all levels. Extrapolated they have order four in the accuracy."""
    first, maturity = first_steps(problem), problem.schedule.maturity
    dates = [date.time for date in problem.dates]
    by_period = sum(
        math.ceil(first * math.sqrt((later - earlier) / maturity))
        for later, earlier in pairwise([*dates, 0.0])
    )
    steps = max(len({*problem.coefficients.knots, *dates}) - 1, by_period)
    return steps * (_STEPS_IN_ALL * max(1.0, (_USUAL_ACCURACY / problem.accuracy) ** 0.25))


def _rebates_fit_exponentials(problem: TransformedProblem) -> bool:
    """A rate that depends on the time alone is normally applied as a factor after each step.

    That would discount a barrier's rebate too. So with a rebate the rate stays in the generator,
    where it must be piecewise constant.
    """
    if not any(barrier.rebate for barrier in problem.schedule.barriers):
        return True
    knots, log_discounts = np.array(problem.coefficients.knots), problem.coefficients.log_discounts
    inside = knots[:-1] + SOME_TIME * np.diff(knots)
    straight = np.interp(inside, knots, log_discounts(knots))
    return bool(np.abs(straight - log_discounts(inside)).max() < _STRAIGHT)
