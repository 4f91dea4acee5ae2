"""Notes on the worst of several assets, against Fourier series of the paths' density."""

import json
import math
from dataclasses import dataclass
from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest
from swept import assert_right

import splitfem as sf
from validation.references import exotics, worst_of


def market(assets, correlation=0.55):
    vols = [0.22, 0.28, 0.33, 0.25][:assets]
    return {"spot": [100.0] * assets, "vol": vols, "correlation": correlation, "rate": 0.03}


def note(count, years, **changes):
    return {
        "notional": 100.0,
        "maturity": years,
        "observations": np.linspace(0, years, count + 1)[1:].tolist(),
        "autocall_level": 1.0,
        "coupon": 0.08 * years / count,
        "coupon_level": 0.7,
        "memory": True,
        "knock_in_level": 0.6,
    } | changes


@pytest.mark.parametrize(
    ("keys", "terms", "tolerance"),
    [
        (market(2), note(60, 5), 1e-3),
        (market(2, 0.985), note(12, 3), 1e-3),
        (market(2, -0.9), note(12, 3, autocall_level=np.linspace(1, 0.8, 12).tolist()), 1e-3),
        (market(2, 0.0), note(4, 2, initial=[95, 110], memory=False), 1e-5),
        (market(3), note(6, 3), 5e-3),
        (market(4), note(2, 1), 5e-2),
    ],
)
def test_lognormal_assets(keys, terms, tolerance):
    result = sf.price(sf.BlackScholes(**keys), sf.Autocallable(**terms), tolerance=tolerance)
    assert_right(result, worst_of.autocallable(keys, **terms, accuracy=tolerance / 30))


def test_local_volatilities_that_change_with_time():
    keys, terms = market(2), note(12, 3)
    model = sf.LocalVol(**keys | {"vol": worst_of.mixture_formulas(**keys)})
    exact = worst_of.autocallable(keys, **terms, accuracy=1e-5, motion=worst_of.mixture_motion)
    assert_right(sf.price(model, sf.Autocallable(**terms), tolerance=1e-3), exact)


@pytest.mark.parametrize("assets", [2, 3])
def test_a_continuous_knock_in_of_the_only_asset_that_matters(assets):
    """The others start so far above their levels that the note is one on the first."""
    terms = note(3, 1, knock_in="continuous", knock_in_level=0.75, coupon_level=0.85)
    contract = sf.Autocallable(**terms, initial=[100, 20, 20][:assets])
    exact = exotics.autocallable({"spot": 100.0, "vol": 0.22, "rate": 0.03}, **terms)
    assert_right(sf.price(sf.BlackScholes(**market(assets)), contract, tolerance=2e-2), exact)


def test_a_volatility_that_explodes_toward_zero_stays_stable():
    """The second asset is far above its levels, so the note is one on the first."""
    model = sf.LocalVol(**market(2) | {"vol": ["3.3 / sqrt(S)", 0.1]})
    contract, single = note(12, 3), sf.CEV(spot=100, sigma=3.3, beta=0.5, rate=0.03)
    exact = sf.price(single, sf.Autocallable(**contract), tolerance=1e-5).price
    result = sf.price(model, sf.Autocallable(**contract, initial=[100, 30]), tolerance=1e-2)
    assert result.price == pytest.approx(exact, abs=2e-2) and result.converged


def test_greeks():
    keys, terms = market(2), note(4, 2, initial=[100, 100])
    greeks = sf.price(
        sf.BlackScholes(**keys), sf.Autocallable(**terms), tolerance=1e-3, greeks="delta,vega"
    ).greeks
    for greek, key, step, allowed in (("delta", "spot", 0.1, 1e-3), ("vega", "vol", 1e-3, 0.1)):
        moved = (keys | {key: np.add(keys[key], [0, side * step])} for side in (-1, 1))
        down, up = (worst_of.autocallable(each, **terms, accuracy=1e-8).value for each in moved)
        assert greeks[greek][1] == pytest.approx((up - down) / (2 * step), abs=allowed)


@dataclass
class OwnNote:
    """The note without memory, written with the minimum itself."""

    observations: list[float]

    def schedule(self, today):
        def worst(market):
            return np.minimum(*market.spots) / 100

        def observe(market, later):
            return np.where(worst(market) >= 1, 100.0, later) + 2.0 * (worst(market) >= 0.7)

        return sf.Schedule(
            maturity=self.observations[-1],
            payoff=lambda market: 100 * np.where(worst(market) < 0.6, worst(market), 1.0),
            events=[(time, observe) for time in self.observations],
            size=100.0,
        )


def test_a_contract_of_ones_own_gets_the_same_mesh():
    keys, terms = market(2), note(12, 3, memory=False)
    price = partial(sf.price, sf.BlackScholes(**keys), tolerance=1e-3)
    own, built_in = price(OwnNote(terms["observations"])), price(sf.Autocallable(**terms))
    assert_right(own, worst_of.autocallable(keys, **terms, accuracy=1e-5))
    assert own.discretisation["unknowns"] == built_in.discretisation["unknowns"]


def test_a_payoff_that_grows_converges_beside_levels_on_both_assets():
    """No path gets to the levels, so it is Margrabe's option."""

    def knock_out(market, later):
        return np.where(np.minimum(*market.spots) > 5, later, 0.0)

    schedule = sf.Schedule(
        maturity=3.0,
        payoff=lambda market: np.maximum(market.spots[0] - market.spots[1], 0.0),
        events=[(1.0, knock_out)],
        size=100.0,
    )
    model = sf.BlackScholes(spot=[100, 100], vol=[0.4, 0.4], correlation=0.5, rate=0.03)
    result = sf.price(model, SimpleNamespace(schedule=lambda _: schedule), tolerance=1e-5)
    assert_right(result, 100 * math.erf(0.4 * math.sqrt(3 / 8)))


def test_two_ranks_give_the_price_of_one(python):
    keys, terms = market(3), note(6, 3)
    code = (
        "import json, sys, splitfem as sf; from mpi4py import MPI;"
        "model, terms = json.loads(sys.argv[1]);"
        "found = sf.price(sf.BlackScholes(**model), sf.Autocallable(**terms), tolerance=1e-2);"
        "prices = MPI.COMM_WORLD.gather(found.price); prices and print(json.dumps(prices))"
    )
    alone = sf.price(sf.BlackScholes(**keys), sf.Autocallable(**terms), tolerance=1e-2).price
    prices = python("-c", code, json.dumps([keys, terms]), ranks=2).json()
    assert prices == pytest.approx([alone] * 2, abs=1e-9)
