"""What the benchmarks share: measuring time and memory."""

import json
import os
import platform
import re
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

DOCS = Path(__file__).parents[1] / "docs"


def two_digits(value: float) -> str:
    rounded = float(f"{value:.2g}")
    return f"{rounded:,.0f}" if rounded >= 10 else f"{rounded:#.2g}"


def hardware() -> str:
    names = []
    if (info := Path("/proc/cpuinfo")).exists():
        names = re.findall(r"model name\s*: (.*)", info.read_text())
    return f"{next(iter(names), platform.machine())}, {os.cpu_count()} cores"


def milliseconds(seconds: float) -> str:
    return two_digits(1e3 * seconds)


def timed[T](work: Callable[[], T], most: int = 15) -> tuple[T, float]:
    """The result and the least CPU time of up to `most` runs, which stop after a second in all."""
    seconds: list[float] = []
    while len(seconds) < most and sum(seconds) < 1:
        started = time.process_time()
        result = work()
        seconds.append(time.process_time() - started)
    return result, min(seconds)


def measured(*arguments: object, ranks: int = 1, prints_json: bool = True) -> Any:
    """The JSON that `python *arguments` prints, with the process's `wall` time and `megabytes`.

    Peak memory belongs to a process, so each measurement needs its own. With several ranks it is
    that of the largest.
    """
    launcher = [str(Path(sys.executable).with_name("mpirun")), "-n", str(ranks)]
    command = [*launcher * (ranks > 1), sys.executable, *map(str, arguments)]
    watched = [sys.executable, "-S", "-c", _WATCHER, *command]
    variables = dict(_ENVIRONMENT)
    paths = [variables.get("PYTHONPATH"), str(Path(__file__).parents[1])]
    variables["PYTHONPATH"] = os.pathsep.join(filter(None, paths))
    run = subprocess.run(watched, stdout=subprocess.PIPE, env=variables)
    if run.returncode:
        sys.exit(f"{' '.join(command)} failed")
    printed, wall, peak = run.stdout.rsplit(maxsplit=2)
    megabytes = int(peak) * (1 if sys.platform == "darwin" else 1024) / 1e6
    return (json.loads(printed) if prints_json else {}) | {
        "wall": float(wall),
        "megabytes": megabytes,
    }


# A child's peak memory starts at its parent's, so a small process stands between.
_WATCHER = """
import resource, subprocess, sys, time
started = time.perf_counter()
subprocess.run(sys.argv[1:], check=True)
print("", time.perf_counter() - started, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""

# Taken before MPI starts in this process and leaves settings that would confuse a child's MPI.
_ENVIRONMENT = dict(os.environ)
