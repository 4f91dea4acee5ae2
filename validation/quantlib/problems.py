"""The benchmark problems, as the model and contract tables of a job."""

from typing import Any, NamedTuple

from validation.recipes import Recipe


class Problem(NamedTuple):
    """A model and one contract."""

    model: dict[str, Any]
    contract: dict[str, Any]

    def objects(self) -> tuple[Any, Any]:
        """The two as splitfem takes them."""
        model, contract = (recipe(table).make() for table in self)
        return model, contract


def recipe(table: dict[str, Any]) -> Recipe:
    names = {"sde": "SDEModel", "cev": "CEV", "sabr": "SABR", "cir": "CIR"}
    return Recipe(
        names.get(table["kind"], table["kind"].title().replace("_", "")), **keys_of(table)
    )


def keys_of(*tables: dict[str, Any]) -> dict[str, Any]:
    return {key: value for table in tables for key, value in table.items() if key != "kind"}


def smile(time: Any, spot: Any) -> Any:
    """BENCHOP's local volatility, which `SMILE` states for splitfem."""
    return 0.15 + 0.15 * (0.5 + 2 * time) * (spot / 100 - 1.2) ** 2 / ((spot / 100) ** 2 + 1.44)


def _heston(**parameters: float) -> dict[str, Any]:
    return {"kind": "heston", "spot": 100.0, "v0": 0.04, "dividend_yield": 0.0} | parameters


def _option(**terms: Any) -> dict[str, Any]:
    return {"kind": "option", "type": "call", "strike": 100.0} | terms


_IN_T_HOUT_FOULON_1 = _heston(kappa=1.5, theta=0.04, sigma=0.3, rho=-0.9, rate=0.025)
_LOGNORMAL = {
    "kind": "black_scholes",
    "spot": 100.0,
    "vol": 0.15,
    "rate": 0.03,
    "dividend_yield": 0.0,
}
_AMERICAN_PUT = _option(type="put", maturity=1.0, exercise="american")
_WEEKLY = [7 * week / 360 for week in range(1, 51)]
SMILE = "0.15 + 0.15 * (0.5 + 2 * t) * (S / 100 - 1.2)^2 / ((S / 100)^2 + 1.44)"

PROBLEMS: dict[str, Problem] = {
    "heston-inthout-foulon-1": Problem(_IN_T_HOUT_FOULON_1, _option(maturity=1.0)),
    "heston-fang-oosterlee": Problem(
        _heston(v0=0.0175, kappa=1.5768, theta=0.0398, sigma=0.5751, rho=-0.5711, rate=0.0),
        _option(maturity=1.0),
    ),
    "heston-barrier": Problem(_IN_T_HOUT_FOULON_1, _option(maturity=1.0, upper_barrier=130.0)),
    "american-put": Problem(_LOGNORMAL, _AMERICAN_PUT),
    "local-vol-barrier": Problem(
        {"kind": "local_vol", "spot": 100.0, "vol": SMILE, "rate": 0.03, "dividend_yield": 0.0},
        _option(maturity=1.0, upper_barrier=130.0),
    ),
    "asian": Problem(
        _LOGNORMAL | {"vol": 0.25, "rate": 0.04, "dividend_yield": 0.01},
        _option(maturity=_WEEKLY[-1], fixings=_WEEKLY) | {"kind": "asian"},
    ),
    "convertible": Problem(
        _LOGNORMAL | {"vol": 0.25, "rate": 0.04, "dividend_yield": 0.01},
        {
            "kind": "convertible",
            "face": 100.0,
            "coupon": 0.03,
            "maturity": 5.0,
            "conversion_ratio": 0.8,
            "call_schedule": [[2, 115], [3, 110], [4, 105]],
            "put_schedule": [[3, 100]],
        },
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
    "bates-american": Problem(
        _heston(kappa=2.0, theta=0.04, sigma=0.25, rho=-0.5, rate=0.03)
        | {"jumps": {"kind": "merton", "intensity": 0.2, "mean": -0.5, "vol": 0.4}},
        _AMERICAN_PUT | {"maturity": 0.5},
    ),
    "four-assets": Problem(
        _LOGNORMAL | {"spot": [100.0] * 4, "vol": [0.2, 0.25, 0.3, 0.22], "correlation": 0.5},
        _option(type="put", strike=95.0, maturity=1.0, underlying="min"),
    ),
    "two-rates": Problem(
        {
            "kind": "sde",
            "state": {"S": 100.0, "rd": 0.02, "rf": 0.04},
            "drift": ["(rd - rf) * S", "0.03 * (0.02 - rd)", "0.05 * (0.04 - rf) + 0.00018"],
            "diffusion": ["0.1 * S", 0.007, 0.012],
            "correlation": [[1, -0.15, -0.15], [-0.15, 1, 0.25], [-0.15, 0.25, 1]],
            "discount": "rd",
        },
        _option(type="put", strike=80.0, maturity=10.0),
    ),
    "hybrid-barrier": Problem(
        _heston(kappa=1.5, theta=0.04, sigma=0.3, rho=-0.5, rho_sr=0.2, rho_vr=0.5)
        | {"r0": 0.03, "rate_kappa": 0.2, "rate_theta": 0.04, "rate_sigma": 0.03}
        | {"kind": "heston_hull_white"},
        _option(maturity=3.0, upper_barrier=160.0),
    ),
    "double-heston": Problem(
        {
            "kind": "sde",
            "state": {"S": 100.0, "v": 0.04, "w": 0.02},
            "drift": ["0.02 * S", "1.5 * (0.04 - v)", "0.5 * (0.03 - w)"],
            "diffusion": [
                ["sqrt(v) * S", "sqrt(w) * S", 0, 0],
                [0, 0, "0.3 * sqrt(v)", 0],
                [0, 0, 0, "0.2 * sqrt(w)"],
            ],
            "correlation": [[1, 0, -0.6, 0], [0, 1, 0, -0.2], [-0.6, 0, 1, 0], [0, -0.2, 0, 1]],
            "discount": 0.02,
        },
        _option(type="put", maturity=1.0),
    ),
    "skewed-assets": Problem(
        {
            "kind": "sde",
            "state": {"A": 100.0, "B": 100.0, "C": 100.0},
            "drift": [0, 0, 0],
            "diffusion": ["0.15 * (A + 50)", "0.2 * (B + 20)", "0.12 * (C + 80)"],
            "correlation": 0.5,
            "spot": ["A", "B", "C"],
        },
        _option(type="put", strike=95.0, maturity=2.0, underlying="min"),
    ),
}
