"""Numbers that tell one solve from another, whatever the number of ranks."""

import numpy as np

from splitfem._arrays import Array
from splitfem._driver.discretisation import Discretisation, Numerics
from splitfem._driver.problem import Problem
from splitfem._equation.expressions import tabulate

_PROBES = 64


def signature(
    problem: Problem, numerics: Numerics, setup: Discretisation, times: Array, start: float
) -> Array:
    """The discretisation's sizes and the problem's functions at fixed points of the domain.

    `start` is the sum of the absolute values of this rank's start vector.
    """
    space, comm = setup.space, setup.space.comm
    lower = np.min(comm.allgather(space.nodes.min(axis=1, initial=np.inf)), axis=0)
    upper = np.max(comm.allgather(space.nodes.max(axis=1, initial=-np.inf)), axis=0)
    shares = np.arange(1, _PROBES + 1) * np.sqrt([[2.0], [3.0], [5.0]])[: space.dimension] % 1
    x = lower[:, None] + (upper - lower)[:, None] * shares
    generator, scheme = setup.generator, numerics.scheme
    numbers = [
        [space.size, numerics.degree, numerics.substeps, numerics.flows.stabilise],
        times,
        [] if scheme is None else np.array([*scheme.drift, *scheme.diffusion], complex).view(float),
        *(
            tabulate(part, x)
            for part in (generator.drift, generator.covariance, generator.discount)
        ),
        tabulate(setup.velocity, x),
        # The start vector tells payoffs apart even where they differ between the probes.
        comm.allreduce(start),
        comm.allreduce(len(setup.constraints.nodes)),
    ]
    for share in (0.0, 0.37):
        fixed = setup.constraints.values(share * problem.maturity, 0.0 * setup.constraints.nodes)
        numbers.append(comm.allreduce(np.abs(fixed).sum()))
    obstacle = [] if problem.obstacle is None else [(0.0, problem.obstacle)]
    for moment, update in [(problem.maturity, problem.payoff), *problem.events, *obstacle]:
        numbers += [moment, *(update.value(x, size * shares[0])[0] for size in (1e-2, 1e3))]
        numbers += [] if update.jump is None else update.jump(x)
    return np.concatenate([np.ravel(part) for part in numbers])
