"""Every fast path against SLEPc's MFN on the same discretisation, and the expert overrides."""

import pytest
from references import heston

import splitfem as sf
from splitfem._pencils import condensed

VARIANCE = {"spot": 100, "v0": 0.04, "kappa": 1.5, "theta": 0.04, "sigma": 0.4, "rho": -0.7}
HESTON = sf.Heston(**VARIANCE, rate=0.03)
CALL = {"type": "call", "strike": 100, "maturity": 1}
EXACT = heston.european(**VARIANCE, rate=0.03, **CALL)
CIR2 = sf.CIR(r0=[0.02, 0.01], kappa=[0.5, 0.1], theta=[0.03, 0.02], sigma=[0.1, 0.05])
RATE = {"r0": 0.03, "rate_kappa": 0.2, "rate_theta": 0.04, "rate_sigma": 0.02, "rho_sr": 0.3}

# The model, the contract, the path that is chosen for it, and the tolerance.
PATHS = {
    "tensor": (CIR2, sf.Bond(maturity=5), "tensor", 1e-5),
    "banded": (HESTON, sf.Option(**CALL), "condensed", 1e-2),
    "barrier": (HESTON, sf.Option(**CALL, lower_barrier=80, rebate=1), "condensed", 0.1),
    "obstacle": (
        sf.BlackScholes(spot=100, vol=0.2, rate=0.05),
        *(sf.Option(**CALL | {"type": "put"}, exercise="american"), "condensed", 1e-2),
    ),
    "time-dependent": (sf.HestonHullWhite(**VARIANCE, **RATE), sf.Option(**CALL), "condensed", 0.1),
}


@pytest.mark.parametrize("name", PATHS)
def test_path_agrees_with_mfn(name):
    model, contract, path, tolerance = PATHS[name]
    fast = sf.price(model, contract, tolerance=tolerance)
    slow = sf.price(model, contract, tolerance=tolerance, solver=sf.Solver(flows="mfn"))
    assert (fast.discretisation["flows"], slow.discretisation["flows"]) == (path, "mfn")
    assert fast.discretisation["unknowns"] == slow.discretisation["unknowns"]
    assert fast.price == pytest.approx(slow.price, abs=0.01 * tolerance)


@pytest.mark.parametrize("strikes", [[100], [90, 100, 110]], ids=["alone", "transposed"])
def test_dissection_agrees_with_the_band(strikes, monkeypatch):
    contracts = [sf.Option(**CALL | {"strike": strike}) for strike in strikes]
    banded = [result.price for result in sf.price(HESTON, contracts)]
    monkeypatch.setattr(condensed, "_WIDEST_BAND", 0)
    assert [r.price for r in sf.price(HESTON, contracts)] == pytest.approx(banded, abs=1e-9)


def test_transposed_solve_agrees_with_mfn():
    contracts = [sf.Option(**CALL | {"strike": strike}) for strike in (80, 100, 125)]
    contracts.append(sf.Digital(**CALL))
    strip = sf.price(HESTON, contracts, tolerance=1e-3)
    single = sf.price(HESTON, contracts, tolerance=1e-3, solver=sf.Solver(flows="mfn"))
    assert [r.discretisation["transposed"] for r in (*strip, *single)] == [True] * 4 + [False] * 4
    assert [r.price for r in strip] == pytest.approx([r.price for r in single], abs=1e-4)


def test_iterative_preset():
    result = sf.price(HESTON, sf.Option(**CALL), tolerance=1e-2, solver=sf.Solver(iterative=True))
    assert abs(result.price - EXACT) <= result.error_estimate <= 1e-2


@pytest.mark.parametrize(
    "override",
    [{"scheme": "unsplit"}, {"scheme": "complex4"}, {"scheme": "complex6"}, {"degree": 2}],
    ids=str,
)
def test_what_an_override_leaves_open_is_refined(override):
    result = sf.price(HESTON, sf.Option(**CALL), tolerance=3e-4, solver=sf.Solver(**override))
    assert result.converged
    assert result.discretisation.items() >= override.items()
    assert abs(result.price - EXACT) <= result.error_estimate


@pytest.mark.parametrize(
    "override",
    [{"cells": [3, 2], "degree": 2}, {"scheme": "lie", "steps": 2}, {"cutoff": 0.1}],
    ids=str,
)
def test_poor_overrides_get_an_honest_error(override):
    with pytest.warns(sf.AccuracyWarning, match="overrides"):
        result = sf.price(HESTON, sf.Option(**CALL), tolerance=1e-4, solver=sf.Solver(**override))
    assert not result.converged
    assert result.error_estimate == pytest.approx(abs(result.price - EXACT), abs=1e-4)
