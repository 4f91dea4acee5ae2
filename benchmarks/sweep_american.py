"""Seeded draws of American options, with QuantLib's integral-equation engine as the reference."""

import numpy as np
from peer_engines import american_by_integral_equation
from peer_problems import Problem
from scipy.optimize import brentq
from sweep_cases import Case, Draw

import splitfem as sf


def american_case(seed: int) -> tuple[Case, float]:
    """Every other spot lies close to the exercise boundary, where estimates are hardest."""
    draw = Draw(seed)
    keys = {"vol": draw.between(0.08, 0.6), **draw.carry(), "rate": draw.between(0.01, 0.1)}
    terms = {"type": "put", "strike": 100.0, "maturity": round(draw.scale(1, 60)) / 12}
    deviation = keys["vol"] * np.sqrt(terms["maturity"])

    def exact(spot: float) -> float:
        return american_by_integral_equation(Problem(keys | {"spot": spot}, terms))

    spot = 100 * np.exp(draw.between(-1.5, 1.5) * deviation)
    if seed % 2:
        boundary = brentq(lambda spot: exact(spot) - (100 - spot) - 1e-7, 0.1, 100, xtol=1e-2)
        spot = boundary * np.exp(draw.pick(-1, 1, 1, 1) * draw.scale(0.002, 0.2) * deviation)
    model, put = sf.BlackScholes(spot=spot, **keys), sf.Option(**terms, exercise="american")
    drawn = Case("American puts", model, put, spot, exact(spot))
    return drawn, spot * 10.0 ** -draw.pick(3, 4, 5, 6, 7)
