"""Where splitting pays: the schemes beside `unsplit` on one mesh, as the steps are doubled."""

import warnings
from collections.abc import Callable
from functools import partial
from types import SimpleNamespace
from typing import Any

import numpy as np
import ufl

import splitfem as sf
from benchmarks.curves import Run, draw
from benchmarks.measuring import milliseconds, timed
from splitfem._cli.cir2.case import Case
from validation.quantlib.problems import PROBLEMS, keys_of
from validation.references import heston as fourier
from validation.tables import heading, power_of_ten, row

SCHEMES = ("unsplit", "strang", "complex4", "complex6")

# The error of a solve, from its scheme and its number of steps.
type Error = Callable[[str, int], float]


def cir2(flows: str, scheme: str, steps: int) -> float:
    case = Case(scheme=scheme, steps=steps, flows=sf.Flows(method=flows))
    return case.measure(case.solve())["weighted_error"]


def heston() -> Error:
    """A put in the logarithm of the spot, on a mesh whose own error is near 1e-6."""
    keys = keys_of(*PROBLEMS["heston-inthout-foulon-1"]) | {"type": "put"}
    model, exact = SimpleNamespace(**keys), fourier.european(**keys)
    sde = sf.SDE(
        drift=lambda x: [model.rate - x[1] / 2, model.kappa * (model.theta - x[1])],
        diffusion=lambda x: [ufl.sqrt(x[1]), model.sigma * ufl.sqrt(x[1])],
        correlation=model.rho,
        discount=model.rate,
    )
    mesh = sf.TensorMesh(
        sf.axis(-2.5, 1.5, 14, faces=[0], focus=0, width=0.1),
        sf.axis(0, 0.8, 6, focus=0, width=0.03),
    )

    def payoff(x: Any) -> Any:
        return 100 * ufl.max_value(1 - ufl.exp(x[0]), 0)

    far = sf.Dirichlet(0.0, sf.face(0, 1.5))

    def error(scheme: str, steps: int) -> float:
        settings = {"scheme": scheme, "steps": steps, "degree": 6, "boundaries": [far]}
        u = sf.solve(sde, payoff, mesh, maturity=1, flows="auto", **settings)
        return abs(u([0, model.v0]) - exact)

    return error


def front(scheme: str, steps: int) -> float:
    """A digital's jump, carried with almost no noise; the error is taken away from the jump."""
    sde = sf.SDE(drift=lambda x: 1 - x[0], diffusion=lambda x: 1e-3 * x[0] * (1 - x[0]))
    mesh = sf.TensorMesh(sf.axis(0, 1, 40))

    def payoff(x: Any) -> Any:
        return ufl.conditional(x[0] > 0.7, 1, 0)

    u = sf.solve(sde, payoff, mesh, maturity=0.5, scheme=scheme, steps=steps, flows="auto")
    jump = 1 - 0.3 * np.exp(0.5)
    return u.weighted_norm(
        lambda x: np.where(abs(x[0] - jump) > 0.25, 1, np.inf), reference=lambda x: x[0] > jump
    )


def curve(error: Error, scheme: str) -> list[Run]:
    """One exponential is exact in time, so `unsplit` takes a single step."""
    runs = []
    for steps in (1,) if scheme == "unsplit" else (1, 2, 4, 8, 16, 32):
        value, seconds = timed(partial(error, scheme, steps), most=3)
        runs.append(Run(seconds, value))
        if seconds > 3:
            break
    return runs


def time_to(runs: list[Run], error: float) -> str:
    """An error may pass through zero by chance, so every finer run must keep it too."""
    for place, run in enumerate(runs):
        if all(finer.error <= error for finer in runs[place:]):
            return milliseconds(run.seconds)
    return f"only {power_of_ten(runs[-1].error)}"


def main() -> None:
    problems = {
        "CIR2, MFN flows": (partial(cir2, "mfn"), 1e-6),
        "CIR2, tensor flows": (partial(cir2, "tensor"), 1e-6),
        "Heston put": (heston(), 1e-4),
        "A jump with little noise": (front, 1e-2),
    }
    warnings.simplefilter("ignore", sf.AccuracyWarning)  # The jump oscillates, which is measured.
    Case(steps=1).solve()  # Loads PETSc and the forms.
    heading("problem", "error", *(f"`{scheme}`" for scheme in SCHEMES))
    panels = {}
    for title, (error, wanted) in problems.items():
        panels[title] = {scheme: curve(error, scheme) for scheme in SCHEMES}
        row(
            title, power_of_ten(wanted), *(time_to(each, wanted) for each in panels[title].values())
        )
    draw(panels, "splitting.png")


if __name__ == "__main__":
    main()
