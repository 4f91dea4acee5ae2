"""The time of one of our prices, in this checkout or in an earlier release.

Run as a script, it times the problem and the tolerance in a JSON file and prints the result.
"""

import json
import subprocess
import sys
import tarfile
import tempfile
from io import BytesIO
from pathlib import Path

from peer_problems import Problem
from report import measured, timed_afresh

import splitfem as sf

RELEASE = "16b0d23"
_NO_HURRY = 3600.0  # Seconds: so that a slow price converges, and is not cut short.


def timed_price(problem: Problem, tolerance: float) -> tuple[float, float]:
    """The price and its seconds, from the parameters on."""

    def price(problem: Problem, tolerance: float = tolerance) -> float:
        solver = sf.Solver(tolerance=tolerance, max_seconds=_NO_HURRY)
        result = sf.price(*problem.objects(), solver=solver)
        if not result.converged:
            raise sf.SolverError(f"{problem}: {result.message}")
        return result.price

    # Loads what a first price needs; the table of whole processes pays for that.
    price(problem.fresh(0), 1e-2 * max(problem.contract.get("strike", 1), 1))
    return timed_afresh(price, problem)


def timed_in_release(problem: Problem, tolerance: float) -> tuple[float, float]:
    command = ["git", "archive", RELEASE, "splitfem", "forms"]
    archive = subprocess.run(command, cwd=Path(__file__).parents[1], capture_output=True)
    if archive.returncode:
        sys.exit(f"git cannot export {RELEASE}; pass --no-release\n{archive.stderr.decode()}")
    with (
        tempfile.TemporaryDirectory() as folder,
        tarfile.open(fileobj=BytesIO(archive.stdout)) as tar,
    ):
        tar.extractall(folder, filter="data")
        (order := Path(folder, "order.json")).write_text(json.dumps([problem, tolerance]))
        printed = measured(__file__, order, env={"PYTHONPATH": folder})
        assert Path(printed["package"]).is_relative_to(folder)
    return printed["price"], printed["seconds"]


if __name__ == "__main__":
    tables, wanted = json.loads(Path(sys.argv[1]).read_text())
    value, seconds = timed_price(Problem(*tables), wanted)
    print(json.dumps({"price": value, "seconds": seconds, "package": sf.__file__}))
