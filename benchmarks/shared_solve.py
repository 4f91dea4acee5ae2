"""`price` on several ranks: one level of three coupled factors, a book, and many ranks on paper."""

import json
import math
import sys
import time
from collections.abc import Callable, Sequence
from typing import Any

from benchmarks.measuring import measured, two_digits
from splitfem._grid.steppers.methods import ADI
from validation.quantlib.problems import PROBLEMS
from validation.tables import heading, row

# Two variances drive one spot, so no axis separates from the others.
DOUBLE_HESTON = PROBLEMS["double-heston"]
DEGREE, STEPS = 6, 10
TINY, SMALL, LARGE = (4, 2, 2), (8, 8, 8), (17, 18, 18)
# Assumed for the estimate: an ordinary cluster's network, whose link a node's 64 ranks share.
LATENCY, BYTES_PER_SECOND = 5e-6, 12.5e9 / 64
# An interface costs one more of a step's six line solves, so a smaller measured share is diffusion.
LEAST_SPIKE = 0.05


def solve(cells: tuple[int, ...]) -> dict[str, Any]:
    """The level as `price` solves it, on all ranks. Times leave out starting PETSc.

    `work` is the CPU time outside the exchanges, in which a rank spins while it waits.
    """
    import numpy as np
    from mpi4py import MPI

    import splitfem as sf
    from splitfem._core.runtime.memory import reuse_freed_memory
    from splitfem._core.runtime.parallel import Communicator
    from splitfem._grid.space.interface import Transposition
    from splitfem._pricing.refinement.partition import partition_level
    from splitfem._pricing.refinement.task import Task

    waits: list[float] = []
    for owner, name in (
        (Transposition, "collect"),
        (Transposition, "spread"),
        (Communicator, "vote"),
    ):
        setattr(owner, name, _timing(getattr(owner, name), waits))
    reuse_freed_memory()
    np.seterr(all="ignore")
    comm, model, solver = MPI.COMM_WORLD, DOUBLE_HESTON.objects()[0], sf.Solver()
    schedule = sf.Option(type="put", strike=100, maturity=1).schedule(sf.Market(model.dynamics()))
    task = Task(model, model.dynamics(), [schedule], (), solver, 1e-5)
    level = task.first_level()._replace(cells=cells, degree=DEGREE, steps=STEPS)
    partition_level(task.cost(level._replace(cells=LARGE)), solver, comm)
    partition = partition_level(task.cost(level), solver, comm)
    comm.Barrier()
    started, cpu = time.perf_counter(), time.process_time()
    with partition.solvers(comm) as solvers:
        if solvers is not None:
            assert task.plan is not None
            part = solvers.subdomain_of(task.plan.grid(level))
            price = task.solve(level, None, lambda _: {}, lambda _: part)(task.today).values[0, 0]
    seconds = time.perf_counter() - started
    work = comm.allreduce(time.process_time() - cpu - sum(waits), MPI.MAX)
    if comm.rank:
        return {}
    return {
        "seconds": seconds,
        "work": work,
        "price": price,
        "unknowns": task.cost(level).unknowns,
        "nodes": part.size,
        "traffic": getattr(part, "traffic", {}),
    }


def _timing(function: Callable[..., Any], seconds: list[float]) -> Callable[..., Any]:
    def timed(*arguments: Any) -> Any:
        started = time.process_time()
        result = function(*arguments)
        seconds.append(time.process_time() - started)
        return result

    return timed


def run(cells: tuple[int, ...], ranks: int = 1, repeats: int = 2) -> dict[str, Any]:
    runs = [measured(__file__, *cells, ranks=ranks) for _ in range(repeats)]
    return min(runs, key=lambda each: each["seconds"])


def ten_times_the_unknowns() -> tuple[dict[str, Any], float]:
    """Also returns the large solve, and the megabytes of a tiny one."""
    base, small, large = run(TINY, repeats=1)["megabytes"], run(SMALL), run(LARGE)
    times = large["work"] / small["work"]
    memory = (large["megabytes"] - base) / (small["megabytes"] - base)
    row(
        f"three coupled factors, {large['unknowns']:,} unknowns against {small['unknowns']:,}",
        f"{large['work']:.1f} s against {small['work']:.2f} s of CPU: {times:.0f} times the time, "
        f"and {memory:.1f} times the memory above a tiny solve's",
    )
    return large, base


def three_factors() -> tuple[dict[str, Any], dict[str, Any]]:
    """Returns the large solve on one rank and on two."""
    (one, base), two = ten_times_the_unknowns(), run(LARGE, 2)
    assert abs(one["price"] - two["price"]) < 1e-10
    faster, base_of_two = one["seconds"] / two["seconds"], run(TINY, 2, 1)["megabytes"]
    row(
        "that large solve, two ranks against one",
        f"{two['seconds']:.1f} s against {one['seconds']:.1f} s: {faster:.2f} times faster",
    )
    row(
        "the same, on the busier rank",
        f"{two['work']:.1f} s against {one['work']:.1f} s of CPU outside the exchanges, and "
        f"{two['megabytes'] - base_of_two:.0f} MB against {one['megabytes'] - base:.0f} MB",
    )
    return one, two


def book() -> dict[str, Any]:
    import numpy as np
    from mpi4py import MPI

    import splitfem as sf

    uniform, contracts = np.random.default_rng(0).uniform, []
    for number in range(200):
        terms = {"type": "put", "strike": uniform(85, 115), "maturity": uniform(0.25, 3)}
        barrier = {"upper_barrier": uniform(120, 160)}
        bermudan = {"exercise": terms["maturity"] * np.arange(1, 4) / 4}
        contracts.append(sf.Option(**terms | ({}, {}, barrier, bermudan)[number % 4]))
    model = PROBLEMS["heston-inthout-foulon-1"].objects()[0]
    MPI.COMM_WORLD.Barrier()
    started = time.perf_counter()
    assert all(result.converged for result in sf.price(model, contracts))
    return {} if MPI.COMM_WORLD.rank else {"seconds": time.perf_counter() - started}


def unrelated_contracts() -> None:
    one, two = (measured(__file__, "book", ranks=ranks)["seconds"] for ranks in (1, 2))
    times = f"{two:.1f} s against {one:.1f} s: {one / two:.2f} times faster"
    row("200 unrelated Heston contracts, two ranks against one", times)


def traffic(shape: Sequence[tuple[int, int]], counts: tuple[int, ...]) -> tuple[float, int]:
    """The bytes and messages of a step, on a rank with the most interfaces."""
    axes = zip(shape, counts, strict=True)
    sizes = [math.ceil(cells / count) * degree + 1 for (cells, degree), count in axes]
    sent, messages = 0, 0
    for size, count in zip(sizes, counts, strict=True):
        interfaces, block = min(count - 1, 2), 8 * math.ceil(math.prod(sizes) / size / count)
        # Two products and two solves go there and back, and the interfaces' matrix only there.
        sent += (count - 1) * block * (8 * interfaces + interfaces**2)
        messages += (count - 1) * 9
    return sent, messages


def estimate(one: dict[str, Any], two: dict[str, Any]) -> None:
    from splitfem._pricing.refinement.cost import SolveCost
    from splitfem._pricing.refinement.partition import fastest_partition

    # The first step has one stage, and so fewer messages of the same size.
    each = math.ceil(two["traffic"]["messages"] / STEPS)
    counted = each * two["traffic"]["bytes"] / two["traffic"]["messages"], each
    assert counted == traffic([(cells, DEGREE) for cells in LARGE], (1, 2, 1))
    alone, shared = (run["work"] / STEPS / run["nodes"] for run in (one, two))
    spike = max(shared / alone - 1, LEAST_SPIKE)
    print(
        f"\nMeasured: a node takes {1e9 * alone:.0f} ns a step on one rank and {1e9 * shared:.0f} "
        f"ns on two, each of which exchanges {counted[0] / 1e3:.0f} kB in {counted[1]:.0f} "
        "messages. The rest is an estimate.\n"
    )
    heading("unknowns", "ranks", "parts", "work, ms", "traffic", "its time, ms", "times faster")
    for cells, ranks in ((32, 16), (32, 128), (32, 1024), (96, 128), (96, 1024)):
        cost = SolveCost([(cells, DEGREE)] * 3, STEPS, ADI)
        counts, relief = partition = fastest_partition(cost, ranks)
        work = alone * cost.unknowns / relief * (1 + spike * sum(min(n - 1, 2) for n in counts))
        sent, messages = traffic(cost.shape, counts)
        waiting = sent / BYTES_PER_SECOND + messages * LATENCY
        row(
            f"{cost.unknowns:,}",
            f"{partition.ranks:,}",
            " × ".join(map(str, counts[1:])),
            two_digits(1e3 * work),
            f"{two_digits(sent / 1e6)} MB in {messages} messages",
            two_digits(1e3 * waiting),
            two_digits(alone * cost.unknowns / (work + waiting)),
        )


if __name__ == "__main__":
    if len(sys.argv) > 1:
        if outcome := book() if sys.argv[1] == "book" else solve(tuple(map(int, sys.argv[1:]))):
            print(json.dumps(outcome))
    else:
        heading("work", "measured")
        runs = three_factors()
        unrelated_contracts()
        estimate(*runs)
