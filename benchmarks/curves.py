"""Work-precision curves: reading a time off them, and drawing them."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from matplotlib.figure import Figure


class Run(NamedTuple):
    seconds: float
    error: float


class Time(NamedTuple):
    seconds: float
    extrapolated: bool = False

    def __str__(self) -> str:
        shown = f"{float(f'{1e3 * self.seconds:.2g}'):,.{1 if self.seconds < 0.01 else 0}f}"
        return f"{shown}{'*' * self.extrapolated}"


@dataclass(frozen=True)
class Curve:
    """Runs from coarse to fine. Beyond the last, the time grows as the error to `-exponent`."""

    runs: list[Run]
    exponent: float | None = None

    def time_to(self, error: float) -> Time:
        """An error may pass through zero by chance, so every finer run must keep it too."""
        kept = [
            run.seconds
            for place, run in enumerate(self.runs)
            if all(finer.error <= error for finer in self.runs[place:])
        ]
        if kept:
            return Time(min(kept))
        last = self.runs[-1]
        growth = math.inf if self.exponent is None else (last.error / error) ** self.exponent
        return Time(last.seconds * growth, extrapolated=True)


def draw(panels: Mapping[str, Mapping[str, Curve]], path: Path, *, columns: int) -> None:
    rows = math.ceil(len(panels) / columns)
    figure = Figure(figsize=(3.7 * columns, 2.8 * rows + 0.5), layout="constrained")
    lines = {}
    for number, (title, curves) in enumerate(panels.items(), start=1):
        axes = figure.add_subplot(rows, columns, number, xscale="log", yscale="log")
        for label, curve in curves.items():
            style = [*lines, label].index(label)
            seconds, errors = zip(*curve.runs, strict=True)
            (lines[label],) = axes.plot(
                seconds, errors, f"C{style}", marker="os^Dv<>"[style], markersize=4, linewidth=1
            )
        axes.set(title=title, xlabel="CPU seconds", ylabel="error")
        axes.grid(alpha=0.3)
    figure.legend(lines.values(), lines, loc="outside upper center", ncols=min(len(lines), 4))
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=90)
