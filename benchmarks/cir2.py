"""Time and peak memory of the paper's computation, and its table of errors, as Markdown."""

import json
import os
import subprocess
import sys
import time
from typing import Any

REPEATS = 5
SETTINGS = [
    [],
    *(["--krylov-dimension", str(dimension)] for dimension in (2, 8, 30)),
    *(["--flows", flows] for flows in ("rational", "condensed", "tensor")),
    ["--scheme", "complex6"],
]
STEPS = (1, 2, 4, 8, 16, 32)


def run(*flags: str) -> dict[str, Any]:
    """A process for each run, since peak memory belongs to a process."""
    command = [sys.executable, "-m", "splitfem.cir2", "--json", *flags]
    started = time.perf_counter()
    with subprocess.Popen(command, stdout=subprocess.PIPE) as process:
        printed = process.stdout.read() if process.stdout else b""
        _, status, usage = os.wait4(process.pid, 0)
        process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode:
        sys.exit(f"{' '.join(command)} failed")
    megabytes = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e6
    return json.loads(printed) | {"wall": time.perf_counter() - started, "megabytes": megabytes}


def row(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def heading(*cells: object) -> None:
    row(*cells)
    row(*["---"] * len(cells))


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
    costs()
    print()
    errors()
