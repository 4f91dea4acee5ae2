"""Time and peak memory of the paper's computation, or its errors: `cir2 costs|errors`."""

import sys
from typing import Any

from benchmarks.measuring import measured
from validation.tables import heading, row

REPEATS = 3
SETTINGS = [
    [],
    *(["--krylov-dimension", str(dimension)] for dimension in (2, 8, 30)),
    *(["--flows", flows] for flows in ("rational", "condensed", "tensor")),
    *(["--transport", transport] for transport in ("dg", "characteristics")),
    ["--scheme", "complex6"],
    ["--tolerance", "1e-9"],
]
STEPS = (1, 2, 4, 8, 16, 32)


def run(*flags: str) -> dict[str, Any]:
    return measured("-m", "splitfem.cir2", "--json", *flags)


def costs() -> None:
    heading("flags", "solve (s)", "process (s)", "peak MB", "linear solves", "weighted error")
    for flags in SETTINGS:
        best = min((run(*flags) for _ in range(REPEATS)), key=lambda result: result["seconds"])
        row(
            f"`{' '.join(flags)}`" if flags else "none",
            f"{best['seconds']:.2f}",
            f"{best['wall']:.2f}",
            f"{best['megabytes']:.0f}",
            best["linear_solves"],
            f"{best['weighted_error']:.2e}",
        )


def errors() -> None:
    heading("steps", *STEPS)
    for flags in (
        [],
        ["--epsilon", "0.125"],
        ["--scheme", "complex4-opt"],
        ["--scheme", "complex6"],
    ):
        results = [run("--steps", str(steps), *flags) for steps in STEPS]
        suffix = f", `{' '.join(flags)}`" if flags else ""
        row(f"weighted{suffix}", *(f"{result['weighted_error']:.2e}" for result in results))
        if "--scheme" not in flags:
            row(f"x + y ≤ 1{suffix}", *(f"{result['pointwise_error']:.2e}" for result in results))


if __name__ == "__main__":
    run("--steps", "1")  # Compiles the forms if they are not in the cache.
    {"costs": costs, "errors": errors}[sys.argv[1]]()
