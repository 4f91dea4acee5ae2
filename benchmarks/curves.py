"""Curves of error against time."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from matplotlib.figure import Figure

from benchmarks.measuring import DOCS

# In inches. The manual's column is about this wide, so the letters keep their size there.
PAGE_WIDTH = 7.6


class Run(NamedTuple):
    seconds: float
    error: float


def draw(panels: Mapping[str, Mapping[str, Sequence[Run]]], name: str) -> None:
    rows, lines = math.ceil(len(panels) / 2), {}
    figure = Figure(figsize=(PAGE_WIDTH, 2.7 * rows + 0.6), layout="constrained")
    for number, (title, curves) in enumerate(panels.items(), start=1):
        axes = figure.add_subplot(rows, 2, number, xscale="log", yscale="log")
        for label, runs in curves.items():
            style = [*lines, label].index(label)
            seconds, errors = zip(*runs, strict=True)
            (lines[label],) = axes.plot(seconds, errors, f"C{style}", marker="os^Dv<>"[style])
        axes.set(title=title, xlabel="CPU seconds", ylabel="error")
        axes.tick_params(which="minor", labelbottom=False, labelleft=False)
        axes.grid(alpha=0.3)
    figure.legend(lines.values(), lines, loc="outside upper center", ncols=2)
    save(figure, name)


def save(figure: Figure, name: str) -> None:
    figure.savefig(DOCS / "images" / name, dpi=110)
