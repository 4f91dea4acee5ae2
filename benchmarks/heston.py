"""Puts and calls under Heston on families of random draws: `python -m benchmarks.heston`.

QuantLib gets one grid for a whole family: the cheapest of its ladders that puts nine draws in ten
within the tolerance. Its early exercise is of first order in time, so its steps are quartered when
its cells are halved, and two such grids are extrapolated. Times are CPU times on one core.

The references and QuantLib's prices are stored, so a first run takes longer.
"""

import argparse
import math
import os
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from statistics import mean, median

os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
import QuantLib as ql

import splitfem as sf
from benchmarks.measuring import hardware, two_digits
from validation.quantlib.engines import Grid, Scheme, heston_on_a_custom_mesh, heston_vanilla
from validation.quantlib.problems import Problem, keys_of
from validation.references import heston
from validation.references.estimate import Estimate
from validation.stored import stored
from validation.tables import heading, power_of_ten, row

type Engine = Callable[[Problem, Grid, Scheme], float]
type Rung = tuple[Grid, Grid]

AMERICAN, EUROPEAN = 1e-3, 1e-4
SCHEME = Scheme("ModifiedHundsdorfer")
RIVALS: dict[str, Engine] = {"engine": heston_vanilla, "custom mesh": heston_on_a_custom_mesh}
# Grids of (steps, spots, variances), and the multiples of them that are the coarser of a rung.
SHAPES, MULTIPLES = ((8, 24, 16), (8, 48, 16)), (1, 1.5, 2, 3, 4)
WITHIN = 0.9
# A rival that would need more nodes times steps than this is given up.
LARGEST = 5e6
# An American reference is splitfem's own price at this share of the tolerance, or as near to that
# as so many unknowns get.
TIGHTER, MOST_UNKNOWNS = 0.1, 60_000


def drawn(seed: int, **terms: str) -> Problem:
    between = np.random.default_rng(seed).uniform
    model = {
        "kind": "heston",
        "spot": 100.0,
        "v0": between(0.15, 0.35) ** 2,
        "kappa": between(1, 4),
        "theta": between(0.15, 0.35) ** 2,
        "sigma": between(0.2, 0.8),
        "rho": between(-0.9, -0.3),
        "rate": between(0.02, 0.06),
        "dividend_yield": between(0, 0.02),
    }
    strike, months = between(90, 110), round(between(3, 24))
    return Problem(model, {"kind": "option", "strike": strike, "maturity": months / 12, **terms})


def beside_the_boundary(seed: int, put: Problem) -> Problem:
    """The same put, with a spot from 1% inside today's exercise region to 3% outside it."""

    def boundary() -> float:
        strike = put.contract["strike"]
        lower = Problem(put.model | {"spot": 0.75 * strike}, put.contract)
        spots = strike * np.linspace(0.3, 1, 1401)
        premiums = sf.surface(*lower.objects(), tolerance=1e-2)(spots) - (strike - spots)
        # The premium leaves the boundary as a parabola, so it quadruples at twice the distance.
        near, far = (spots[premiums < level][-1] for level in (0.01, 0.04))
        return float(2 * near - far)

    share = np.random.default_rng([seed, 1]).uniform(0.99, 1.03)
    spot = share * stored("heston-boundaries", put, boundary)
    return Problem(put.model | {"spot": spot}, put.contract)


def reference(problem: Problem) -> Estimate:
    if "exercise" not in problem.contract:
        return Estimate(heston.european(**keys_of(*problem)), 0.0)

    def tighter() -> Estimate:
        solver = sf.Solver(tolerance=TIGHTER * AMERICAN, max_unknowns=MOST_UNKNOWNS)
        with warnings.catch_warnings(action="ignore", category=sf.AccuracyWarning):
            result = sf.price(*problem.objects(), solver=solver)
        return Estimate(result.price, result.error_estimate)

    return Estimate(*stored("heston-references", (problem, TIGHTER, MOST_UNKNOWNS), tighter))


def ours(problem: Problem, tolerance: float) -> float:
    result = sf.price(*problem.objects(), tolerance=tolerance)
    assert result.converged
    return result.price


def rungs(american: bool) -> Iterator[Rung]:
    """From the cheapest up."""

    def grid(shape: Grid, multiple: float) -> Grid:
        steps, *nodes = shape
        return round(steps * multiple ** (1 + american)), *(round(n * multiple) for n in nodes)

    every = [(grid(shape, m), grid(shape, 2 * m)) for shape in SHAPES for m in MULTIPLES]
    affordable = (rung for rung in every if math.prod(rung[1]) <= LARGEST)
    yield from sorted(affordable, key=lambda rung: math.prod(rung[1]))


def theirs(engine: Engine, rung: Rung, problem: Problem) -> float:
    coarse, fine = (engine(problem, grid, SCHEME) for grid in rung)
    return fine + (fine - coarse) / 3


def chosen(engine: Engine, problems: list[Problem], tolerance: float) -> tuple[Rung, bool]:
    """The first rung that is good enough, or else the last; and whether it is."""
    for rung in rungs("exercise" in problems[0].contract):
        misses = 0
        for problem in problems:
            content = ql.__version__, engine.__name__, SCHEME, rung, problem
            price = stored("heston-rivals", content, partial(theirs, engine, rung, problem))
            misses += not abs(price - reference(problem).value) <= tolerance
            if len(problems) - misses < WITHIN * len(problems):
                break
        else:
            return rung, True
    return rung, False


def milliseconds(work: Callable[[], float], runs: int) -> float:
    """The least of the runs."""
    spent = []
    for _ in range(runs):
        started = time.process_time()
        work()
        spent.append(time.process_time() - started)
    return 1e3 * min(spent)


def report(title: str, problems: list[Problem], tolerance: float, *, rivals: bool = True) -> None:
    exact = [reference(problem) for problem in problems]
    worst = max(abs(ours(p, tolerance) - e.value) for p, e in zip(problems, exact, strict=True))
    doubt = max(each.accuracy for each in exact)
    own = [milliseconds(partial(ours, problem, tolerance), 3) for problem in problems]
    others = ["–"] * len(RIVALS)
    for place, engine in enumerate(RIVALS.values() if rivals else ()):
        rung, enough = chosen(engine, problems, tolerance)
        # The grid is the same for all draws, and so is the time.
        spent = milliseconds(partial(theirs, engine, rung, problems[0]), 3)
        grid = " × ".join(map(str, rung[1]))
        others[place] = f"{'' if enough else 'over '}{two_digits(spent)} ({grid})"
    times = (two_digits(figure(own)) for figure in (median, mean, max))
    error = power_of_ten(worst) + (f" ± {power_of_ten(doubt)}" if doubt else "")
    row(title, power_of_ten(tolerance), *times, error, *others)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=20)
    seeds = range(1000, 1000 + parser.parse_args().draws)
    puts = [drawn(seed, type="put", exercise="american") for seed in seeds]
    print(f"{len(seeds)} draws, strikes near 100, CPU milliseconds; {hardware()}\n")
    rivals = (f"QuantLib's {name} (steps × spots × variances)" for name in RIVALS)
    heading("family", "tolerance", "median", "mean", "longest", "worst error", *rivals)
    report("American puts", puts, AMERICAN)
    beside = [beside_the_boundary(seed, put) for seed, put in zip(seeds, puts, strict=True)]
    report("the same beside the exercise boundary", beside, AMERICAN, rivals=False)
    report("European calls", [drawn(seed, type="call") for seed in seeds], EUROPEAN)


if __name__ == "__main__":
    main()
