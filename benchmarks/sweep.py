"""How often a price that is marked converged lies within its tolerance, as a Markdown table."""

import argparse
import sys
import warnings
from collections import defaultdict
from dataclasses import dataclass

import numpy as np
from report import heading, row
from sweep_american import american_case
from sweep_cases import Case, case

import splitfem as sf


@dataclass(frozen=True)
class Trial:
    converged: bool
    error: float  # In tolerances.
    seconds: float


def trial(drawn: Case, tolerance: float) -> Trial:
    with warnings.catch_warnings(action="ignore", category=sf.AccuracyWarning):
        (result,) = sf.price(drawn.model, [drawn.contract], tolerance=tolerance)
    error = np.inf if result.price is None else abs(result.price - drawn.exact) / tolerance
    if error > 1 or not result.converged:
        print(f"{error:.2f} tolerances off; {drawn}; {result}", file=sys.stderr)
    return Trial(result.converged, error, result.seconds)


def summarise(name: str, trials: list[Trial]) -> bool:
    """Print a row, and say whether it meets what the manual promises."""
    errors = np.array([each.error for each in trials if each.converged])
    seconds = [each.seconds for each in trials]
    within, worst = int((errors <= 1).sum()), errors.max(initial=0)
    times = (f"{1e3 * value:.0f}" for value in (np.median(seconds), max(seconds)))
    row(name, len(trials), len(errors), within, f"{worst:.2f}", *times)
    return len(errors) >= 0.95 * len(trials) and within >= 0.99 * len(errors) and worst <= 3


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=2000)
    parser.add_argument("--first-seed", type=int, default=30_000)
    flags = parser.parse_args()
    families = defaultdict(list)
    seeds = range(flags.first_seed, flags.first_seed + flags.draws)
    for drawn, tolerance in [*map(case, seeds), *map(american_case, seeds[: len(seeds) // 10])]:
        families[drawn.family].append(trial(drawn, tolerance))
    columns = ("draws", "converged", "within tolerance", "worst error / tolerance")
    heading("models", *columns, "median ms", "longest ms")
    for name, trials in families.items():
        summarise(name, trials)
    return 0 if summarise("all", [each for trials in families.values() for each in trials]) else 1


if __name__ == "__main__":
    sys.exit(main())
