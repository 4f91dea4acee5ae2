"""One solve of the transposed problem, which prices every European payoff of a maturity.

A price is e · exp(TL) u₀, where e evaluates at today's state. That is (exp(TLᵀ) e) · u₀: the
discounted transition density, as weights on the nodes, times the projected payoff.
"""

import time
from collections.abc import Sequence
from contextlib import ExitStack
from functools import reduce

import numpy as np

from splitfem._arrays import Array
from splitfem._driver.discretisation import Discretisation, Numerics
from splitfem._driver.march import statistics_of
from splitfem._driver.problem import Problem
from splitfem._driver.solution import Statistics
from splitfem._driver.stages import DIFFUSION, plan
from splitfem._flows.flow import Timed
from splitfem._runtime.threads import single_threaded
from splitfem._spaces.projection import project
from splitfem._spaces.tensor import TensorSpace
from splitfem._time.grids import step_times


def solve_transposed(
    problem: Problem, numerics: Numerics, point: Array, derivatives: Sequence[Array]
) -> tuple[Array, Statistics]:
    """Derivatives at the point, with shape (derivatives, payoffs), for a family of payoffs.

    The problem has no events and no boundary data, and the flows are tensor or condensed ones.
    """
    started = time.perf_counter()
    times = step_times(numerics.steps, problem.maturity, (), ())
    steps = list(plan(times, numerics.scheme, {len(times) - 1}))
    with ExitStack() as resources, single_threaded():
        setup = Discretisation(problem, numerics, resources, transposed=True)
        space, flows = setup.space, setup.flows()
        assert isinstance(space, TensorSpace)
        payoffs = project(space.lines, problem.payoff)
        constant = tuple(axis for axis in range(-space.dimension, 0) if payoffs.shape[axis] == 1)
        results = []
        for orders in derivatives:
            factors = (
                line.interpolation(point[[axis]], order)[0]
                for axis, (line, order) in enumerate(zip(space.lines, orders, strict=True))
            )
            weights = reduce(np.kron, factors).astype(setup.dtype)
            for step in reversed(steps):
                if isinstance(timed := flows[DIFFUSION], Timed):
                    timed.begin_step(step.later, step.earlier)
                for part, duration in reversed(step.stages):
                    flows[part].advance(weights, duration)
            marginal = weights.real.reshape(space.shape).sum(axis=constant)
            results.append(payoffs.reshape(-1, marginal.size) @ marginal.ravel())
        return np.array(results), statistics_of(setup, numerics, len(steps), started)
