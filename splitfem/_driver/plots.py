"""Pictures of a solution."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from splitfem._spaces.space import Field


def draw(field: Field, axes: Any, level: float | None) -> Any:
    axes = axes or Figure(layout="constrained").subplots()
    x, values = field.samples()
    axes.set_xlabel("x[0]")
    if len(x) == 1:
        fine = np.union1d(x[0], np.linspace(x.min(), x.max(), 400))
        axes.plot(fine, field.evaluate(fine[None], (0,)))
        axes.set_ylabel("value")
        return axes.figure
    if len(x) == 3:
        level = (x[2].min() + x[2].max()) / 2 if level is None else level
        heights = np.abs(x[2] - level)
        # The nodes nearest the plane, moved onto it. A box has a full layer of them.
        near = heights <= np.quantile(heights, len(heights) ** (-1 / 3)) + 1e-12
        x = np.unique(x[:2, near], axis=1)
        values = field.evaluate(np.vstack([x, np.full(x.shape[1], level)]), (0, 0, 0))
        axes.set_title(f"x[2] = {level:g}")
    axes.figure.colorbar(axes.tricontourf(*x, values, levels=20), ax=axes, label="value")
    axes.set_ylabel("x[1]")
    return axes.figure
