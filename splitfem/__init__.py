"""Derivative prices and Kolmogorov backward equations by high-order finite elements.

Names are imported on first use, so that a command pays only for what it needs.
"""

from importlib import import_module
from typing import Any

__version__ = "0.1.0"

_HOMES = {
    "_errors": ["InputError", "Interrupted", "SolverError", "SplitfemError", "StackError"],
    "_equation.sde": ["SDE"],
    "_equation.boundaries": ["Absorbing", "Dirichlet", "face"],
    "_equation.events": ["Event"],
    "_time.grids": ["Graded"],
    "_time.schemes": ["Scheme"],
    "_meshes.tensor": ["TensorMesh", "axis"],
    "_meshes.files": ["read_mesh"],
    "_driver.checkpoint": ["Checkpoint"],
    "_driver.settings": ["Flows"],
    "_driver.solution": ["Solution", "Statistics"],
    "_driver.solve": ["solve"],
    "_models.black_scholes": ["BlackScholes"],
    "_models.cev": ["CEV"],
    "_models.heston": ["Heston"],
    "_models.sabr": ["SABR"],
    "_models.heston_hull_white": ["HestonHullWhite"],
    "_models.cir": ["CIR"],
    "_models.gaussian_rates": ["HullWhite", "Vasicek"],
    "_models.sde": ["SDEModel"],
    "_market.pieces": ["Pieces"],
    "_protocols.dynamics": ["Dynamics", "Model"],
    "_protocols.market": ["Market"],
    "_protocols.schedule": ["Barrier", "Contract", "Exercise", "Schedule"],
    "_contracts.payoff": ["Payoff"],
    "_contracts.option": ["Option"],
    "_contracts.digital": ["Digital", "NoTouch"],
    "_contracts.bond": ["Bond", "BondOption"],
    "_contracts.cap": ["Cap", "Floor"],
    "_contracts.swaption": ["Swaption"],
    "_pricing.solver": ["Solver"],
    "_pricing.results": ["AccuracyWarning", "Result", "Results"],
    "_pricing.price": ["price"],
    "_pricing.surface": ["Surface", "surface"],
    "_files.readers": [
        "read_job",
        "read_contracts",
        "read_curve",
        "read_dividends",
        "read_implied_vols",
    ],
}
__all__ = [name for names in _HOMES.values() for name in names]


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
