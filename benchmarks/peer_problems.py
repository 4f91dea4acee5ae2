"""The benchmark problems, as the model and contract tables of a job."""

from typing import Any, NamedTuple

from splitfem._files.kinds import CONTRACTS, MODELS


class Problem(NamedTuple):
    """A model and one contract."""

    model: dict[str, Any]
    contract: dict[str, Any]

    def objects(self) -> tuple[Any, Any]:
        """The two as splitfem takes them."""
        model, contract = dict(self.model), dict(self.contract)
        return MODELS[model.pop("kind")](**model), CONTRACTS[contract.pop("kind")](**contract)


def _heston(**parameters: float) -> dict[str, Any]:
    return {"kind": "heston", "spot": 100.0, "v0": 0.04, "dividend_yield": 0.0} | parameters


def _option(**terms: float | str) -> dict[str, Any]:
    return {"kind": "option", "type": "call", "strike": 100.0} | terms


_IN_T_HOUT_FOULON_1 = _heston(kappa=1.5, theta=0.04, sigma=0.3, rho=-0.9, rate=0.025)

PROBLEMS: dict[str, Problem] = {
    "heston-inthout-foulon-1": Problem(_IN_T_HOUT_FOULON_1, _option(maturity=1.0)),
    "heston-inthout-foulon-2": Problem(
        _heston(kappa=3.0, theta=0.12, sigma=0.04, rho=0.6, rate=0.01, dividend_yield=0.04),
        _option(maturity=1.0),
    ),
    "heston-inthout-foulon-3": Problem(
        _heston(kappa=0.6067, theta=0.0707, sigma=0.2928, rho=-0.7571, rate=0.03),
        _option(maturity=3.0),
    ),
    "heston-inthout-foulon-4": Problem(
        _heston(kappa=2.5, theta=0.06, sigma=0.5, rho=-0.1, rate=0.0507, dividend_yield=0.0469),
        _option(maturity=0.25),
    ),
    "heston-fang-oosterlee": Problem(
        _heston(v0=0.0175, kappa=1.5768, theta=0.0398, sigma=0.5751, rho=-0.5711, rate=0.0),
        _option(maturity=1.0),
    ),
    "heston-barrier": Problem(_IN_T_HOUT_FOULON_1, _option(maturity=1.0, upper_barrier=130.0)),
    "american-put": Problem(
        {"kind": "black_scholes", "spot": 100.0, "vol": 0.15, "rate": 0.03, "dividend_yield": 0.0},
        _option(type="put", maturity=1.0, exercise="american"),
    ),
    "g2-bermudan": Problem(
        {
            "kind": "hull_white",
            "kappa": [0.5, 0.05],
            "sigma": [0.01, 0.008],
            "rho": -0.7,
            "rate": 0.03,
        },
        {
            "kind": "swaption",
            "type": "payer",
            "strike": 0.03,
            "maturity": 9.0,
            "exercise": [float(year) for year in range(1, 10)],
            "swap_maturity": 10.0,
            "frequency": 1,
            "notional": 1.0,
        },
    ),
    "heston-hull-white": Problem(
        {
            "kind": "heston_hull_white",
            "spot": 100.0,
            "v0": 0.04,
            "kappa": 0.5,
            "theta": 0.04,
            "sigma": 1.0,
            "rho": -0.9,
            "dividend_yield": 0.0,
            "r0": 0.1,
            "rate_kappa": 0.08,
            "rate_theta": 0.1,
            "rate_sigma": 0.09,
            "rho_sr": 0.0,
            "rho_vr": 0.0,
        },
        _option(maturity=10.0),
    ),
}
