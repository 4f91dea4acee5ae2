"""Time and memory of `solve` at scale. Each row is a process of its own."""

import argparse
import json
from fnmatch import fnmatch
from typing import Any, NamedTuple

from matplotlib.figure import Figure

from benchmarks.curves import PAGE_WIDTH, save
from benchmarks.measuring import measured, two_digits
from validation import tables

DEFAULT, LEAN = ["mfn", "supg"], ["polynomial", "characteristics"]


class Row(NamedTuple):
    """Rows with one title form a curve."""

    title: str
    settings: dict[str, Any]
    ranks: int = 1


def _curve(name: str, title: str, sizes: tuple[int, ...], **settings: Any) -> dict[str, Row]:
    return {f"{name}-{cells}": Row(title, {"cells": cells, **settings}) for cells in sizes}


def _spiral(title: str, flows: list[str] | None, steps: int, **settings: Any) -> Row:
    settings |= {"problem": "spiral", "cells": 64, "flows": flows, "steps": steps}
    return Row(f"spiral, {title}", settings)


_THREE = {"problem": "three_factors", "flows": LEAN}
ROWS = {
    **_curve("cir2", "CIR2, polynomial", (16, 40, 79, 125, 250), problem="cir2", flows=LEAN),
    "cir2-two-ranks": Row(
        "CIR2, polynomial, two ranks", {"problem": "cir2", "cells": 250, "flows": LEAN}, ranks=2
    ),
    **_curve("default", "CIR2, default flows", (16, 40, 125), problem="cir2", flows=DEFAULT),
    **_curve("hexahedra", "three factors, hexahedra", (5, 11, 25), shape="hexahedron", **_THREE),
    **_curve("tetrahedra", "three factors, tetrahedra", (5, 11), shape="tetrahedron", **_THREE),
    # Each has about the fewest steps that bring it to the error of the mesh.
    "spiral-split": _spiral("polynomial", LEAN, 5),
    "spiral-rational": _spiral("unsplit `rational`", ["rational", "supg"], 66, scheme="unsplit"),
    "spiral-ts": _spiral("PETSc's TS with SUPG", None, 360),
}


def measure(row: Row, cells: int | None = None) -> dict[str, Any]:
    settings = json.dumps(row.settings | ({} if cells is None else {"cells": cells}))
    quiet = [] if cells is None else ["-W", "ignore"]  # A tiny mesh resolves nothing.
    return measured(*quiet, "-m", "benchmarks.scale_problems", settings, ranks=row.ranks)


def report(row: Row, run: dict[str, Any]) -> None:
    share = f"{run['assembly'] / run['seconds']:.0%}" if "assembly" in run else ""
    figures = two_digits(run["seconds"]), share, f"{run['megabytes']:,.0f}", f"{run['error']:.1e}"
    tables.row(row.title, f"{run['unknowns']:,}", *figures)


def draw(runs: list[tuple[Row, dict[str, Any]]]) -> None:
    figure = Figure(figsize=(PAGE_WIDTH, 4), layout="constrained")
    for axes, key in zip(figure.subplots(1, 2), ("seconds", "megabytes"), strict=True):
        for title in dict.fromkeys(row.title for row, _ in runs if "spiral" not in row.title):
            points = [(run["unknowns"], run[key]) for row, run in runs if row.title == title]
            axes.loglog(*zip(*points, strict=True), "o-", label=title)
        axes.set(xlabel="unknowns", ylabel=key.replace("megabytes", "peak MB of a rank"))
        axes.grid(alpha=0.3)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=2)
    save(figure, "scale.png")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, epilog=f"rows: {', '.join(ROWS)}")
    parser.add_argument("rows", nargs="*", default=["*"], help="names or patterns")
    patterns = parser.parse_args().rows
    rows = [row for name, row in ROWS.items() if any(fnmatch(name, each) for each in patterns)]
    if not rows:
        parser.error(f"no row matches; there are {', '.join(ROWS)}")
    tables.heading("work", "unknowns", "seconds", "in assembly", "MB", "error")
    runs: list[tuple[Row, dict[str, Any]]] = []
    for row in rows:
        if all(row.title != earlier.title for earlier, _ in runs):
            measure(row, cells=3)  # Compiles the forms, which the row must not pay for.
        runs.append((row, measure(row)))
        report(*runs[-1])
    if len(rows) == len(ROWS):
        draw(runs)


if __name__ == "__main__":
    main()
