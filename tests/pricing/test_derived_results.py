"""Ladders, fits and implied figures agree with pricing again, keep their limits, and pickle."""

import itertools
import math
import pickle

import numpy as np
import pytest

import splitfem as sf
from splitfem._core.runtime import time_limit
from splitfem._grid.steppers.adi import AdiSteps
from validation.references import black_scholes, heston

pytestmark = pytest.mark.filterwarnings("error::splitfem.AccuracyWarning")

BASKET = sf.Option(type="call", strike=95, maturity=1, weights=[0.5, 0.5])
PUT = sf.Option(type="put", strike=100, maturity=1)
SMILE = [[1, 90, 0.22], [1, 110, 0.19]]


def share(**keys):
    return sf.BlackScholes(**{"spot": 100, "vol": 0.2, "rate": 0.03, **keys})


def pair(first, second):
    return share(spot=[100, 90], vol=[first, second], correlation=0.5)


def logs(second, drift, diffusion, correlation, spot):
    keys = {"correlation": correlation, "discount": 0.03, "spot": spot}
    return sf.SDEModel(
        state={"x": math.log(100), "y": second}, drift=drift, diffusion=diffusion, **keys
    )


def vasicek(sigma):
    curve = [[1, 0.035], [10, 0.04]]
    return sf.Vasicek(r0=0.03, theta=0.04, kappa=0.1, sigma=sigma, projection_curve=curve)


def local(extra):
    vols = [f"{0.2 + extra} + 5 / (S + 50)", {"times": [0.5], "values": [0.2 + extra, 0.3 + extra]}]
    return sf.LocalVol(spot=[100, 90], vol=vols, correlation=0.5, rate=0.03)


SWAPTION = sf.Swaption(type="payer", strike=0.04, maturity=3, swap_maturity=8, notional=100)
LADDERS = {
    "two logarithms": (
        logs(math.log(90), [0.01, -0.015], [0.2, 0.3], 0.5, ["exp(x)", "exp(y)"]),
        *(0.05, pair(0.25, 0.35), BASKET),
    ),
    "a spot and a ratio": (
        logs(math.log(0.9), [0.01, -0.025], [[0.2, 0], [-0.2, 0.3]], 0.5, ["exp(x)", "exp(x + y)"]),
        *(-0.05, pair(0.15, 0.25), BASKET),
    ),
    "a spot of two factors": (
        logs(0.0, [0.01, 0.0], [0.12, 0.16], 0.0, "exp(x + y)"),
        *(0.05, share(vol=0.25), PUT),
    ),
    "local volatilities": (local(0), 0.05, local(0.05), BASKET),
    "a projected cap": (
        vasicek(0.01),
        0.002,
        vasicek(0.012),
        sf.Cap(strike=0.04, maturity=10, notional=100),
    ),
    "a projected swaption": (vasicek(0.01), 0.002, vasicek(0.012), SWAPTION),
}


@pytest.mark.parametrize("name", LADDERS)
def test_a_ladder_is_pricing_again(name):
    model, move, moved, contract = LADDERS[name]
    (found,) = sf.risk(model, [contract], greeks=(), vol_moves=[move]).ladder
    assert found.value == pytest.approx(sf.price(moved, contract).price, abs=2e-3)


def test_a_bumped_vega_follows_the_projection():
    low, high = (sf.price(vasicek(s), SWAPTION, tolerance=1e-8).price for s in (0.0099, 0.0101))
    vega = sf.surface(vasicek(0.01), SWAPTION, greeks="vega").result.greeks["vega"]
    assert vega == pytest.approx((high - low) / 2e-4, rel=1e-3)


def merton(intensity):
    return {"jumps": {"kind": "merton", "intensity": intensity, "mean": -0.15, "vol": 0.1}}


@pytest.mark.parametrize(
    ("name", "start", "true", "value"),
    [
        ("cash_dividends", {"cash_dividends": [[0.3, 0]]}, {"cash_dividends": [[0.3, 2]]}, 2),
        ("dividend_yield", {}, {"dividend_yield": 0.06}, 0.06),
        ("dividend_yield", {"dividend_yield": -0.003}, {"dividend_yield": 0.05}, 0.05),
        ("rate", {"rate": 0}, {"rate": 0.05}, 0.05),
        ("jumps.intensity", merton(0), merton(0.2), 0.2),
    ],
)
def test_a_fit_leaves_the_shortcut_of_its_first_guess(name, start, true, value):
    side, style = (
        "put" if name == "rate" else "call",
        "european" if "jumps" in start else "american",
    )
    terms = [{"type": side, "strike": k, "maturity": 1, "exercise": style} for k in (90, 100, 110)]
    quotes = sf.price(share(**true), [sf.Option(**each) for each in terms])
    options = [sf.Option(**each, quote=q.price) for each, q in zip(terms, quotes, strict=True)]
    fit = sf.calibrate(share(**start), options, name)
    assert fit.converged
    assert np.ravel(fit.parameters[name]) == pytest.approx([value], rel=3e-3)


def test_a_fit_leaves_a_certain_variance():
    keys = {"spot": 100, "rate": 0.03, "v0": 0.04, "kappa": 1.5, "theta": 0.04, "rho": -0.6}
    terms = [{"type": "put", "strike": strike, "maturity": 1} for strike in (85, 100, 115)]
    options = [sf.Option(**t, quote=heston.european(**t, **keys, sigma=0.4)) for t in terms]
    fit = sf.calibrate(sf.Heston(**keys, sigma=0), options, "sigma")
    assert fit.parameters["sigma"] == pytest.approx(0.4, abs=1e-3)


@pytest.mark.parametrize(("spot", "guess"), [(100, 0), (100, 0.01), (5000, 0)])
def test_a_bound_does_not_hold_a_dividend_that_the_quotes_want(spot, guess):
    paid = [0.015 * spot, 0.025 * spot]
    true = share(spot=spot, vol=0.26, cash_dividends=[[0.3, paid[0]], [0.8, paid[1]]])
    terms = [
        {"type": side, "strike": spot * strike, "maturity": 1, "exercise": "american"}
        for side, strike in itertools.product(("call", "put"), (0.9, 1.1))
    ]
    quotes = sf.price(true, [sf.Option(**each) for each in terms])
    options = [sf.Option(**each, quote=q.price) for each, q in zip(terms, quotes, strict=True)]
    first = share(spot=spot, cash_dividends=[[0.3, guess], [0.8, guess]])
    fit = sf.calibrate(first, options, "vol,cash_dividends")
    assert fit.parameters["cash_dividends"] == pytest.approx(paid, rel=0.01)


@pytest.mark.parametrize(
    ("side", "strike", "paid"), [("call", 80, 0.5), ("put", 125, 0.25), ("call", 80, 0.25)]
)
def test_a_bermudans_own_price_gives_its_volatility(side, strike, paid):
    model = share(rate=0.08 if side == "put" else 0.04, cash_dividends=[[paid, 2]])
    terms = {"type": side, "strike": strike, "maturity": 0.5, "exercise": [0.25]}
    quote = sf.price(model, sf.Option(**terms), tolerance=1e-7).price
    found = sf.implied_vol(model, sf.Option(**terms, quote=quote))
    assert found.implied_vol == pytest.approx(0.2, abs=1e-5)


@pytest.mark.parametrize("seed", range(6))
def test_american_calls_do_not_feel_a_dividend_at_their_expiry(seed):
    rng = np.random.default_rng(seed)
    maturity, level, cash = rng.uniform([0.1, 0.3, 0.2], [1, 1.3, 2])
    spread = np.linspace(-2.5, 2.5, 5)
    strikes, vols = 100 * np.exp(level * maturity**0.5 * spread), level * (1 - 0.08 * spread)
    options = []
    for strike, vol in zip(strikes, vols, strict=True):
        terms = {"type": "call", "strike": strike, "maturity": maturity}
        quote = black_scholes.european(**terms, spot=100, rate=0.03, vol=vol)
        options.append(sf.Option(**terms, exercise="american", quote=quote))
    found = sf.implied_vol(share(cash_dividends=[[maturity, cash]]), options)
    assert [each.implied_vol for each in found] == pytest.approx(vols, abs=1e-5)


@pytest.fixture
def ticking(monkeypatch):
    """A clock on which every look takes a second, so that a limit counts work and not time."""
    ticks = itertools.count()
    monkeypatch.setattr(time_limit, "perf_counter", lambda: next(ticks))
    return ticks


AMERICAN = sf.Option(type="put", strike=100, maturity=1, exercise="american", quote=9)


def test_a_fit_ends_at_its_time_limit_with_the_best_so_far(ticking):
    with pytest.warns(sf.AccuracyWarning, match=r"stopped.*max_seconds = 12"):
        fit = sf.calibrate(share(vol=0.5), AMERICAN, "vol", solver=sf.Solver(max_seconds=12))
    assert next(ticking) < 22
    assert (fit.converged, fit.results[0].error_estimate) == (False, None)
    assert fit.parameters["vol"] < 0.4
    assert fit.results[0].price == pytest.approx(sf.price(fit.model, AMERICAN).price, abs=0.05)
    with pytest.raises(sf.SolverError, match=r"no prices yet.*max_seconds"):
        sf.calibrate(share(), AMERICAN, "vol", solver=sf.Solver(max_seconds=0.5))


@pytest.mark.parametrize("seconds", [1, 2])
def test_searches_end_at_their_time_limit(seconds, ticking):
    limit = sf.Solver(max_seconds=seconds)
    bond = sf.Bond(maturity=7, face=100, coupon=0.05, call_schedule=[[3, 100]], quote=95)
    for search in (
        lambda: sf.implied_vol(share(), AMERICAN, tolerance=1e-7, solver=limit),
        lambda: sf.implied_spread(vasicek(0.01), bond, tolerance=1e-9, solver=limit),
    ):
        start = next(ticking)
        with pytest.warns(sf.AccuracyWarning, match=f"max_seconds = {seconds}"):
            assert not search().converged
        assert next(ticking) - start < seconds + 12


def test_the_fits_behind_a_price_keep_the_time_limit(ticking):
    variance = {"v0": 0.04, "kappa": 1, "theta": 0.04, "sigma": 0.21, "rho": -0.5}
    model = sf.StochasticLocalVol(spot=100, rate=0.03, implied_vols=SMILE, **variance)
    limit = sf.Solver(max_seconds=5)
    with pytest.raises(sf.SolverError, match=r"fit to implied_vols .* max_seconds = 5"):
        sf.price(model, PUT, solver=limit)
    fit = model.fit()
    assert pickle.loads(pickle.dumps(fit)).leverage(0.5, 95) == fit.leverage(0.5, 95)
    for greek in ("vega", "parameters.implied_vols"):
        start = next(ticking)
        with pytest.raises(sf.SolverError, match="max_seconds = 5"):
            sf.price(model, PUT, greeks=greek, solver=limit)
        assert next(ticking) - start < 12


def test_a_surface_is_unpickled_without_its_solves(monkeypatch):
    whole = sf.surface(share(cash_dividends=[[0.5, 2]]), AMERICAN, greeks="delta,vega")
    data, spots = pickle.dumps(whole), [90, 104]
    with monkeypatch.context() as patch:
        patch.delattr(AdiSteps, "advance")
        again = pickle.loads(pickle.dumps(pickle.loads(data)))
    assert again.result == whole.result
    for name in ("price", "delta", "vega"):
        assert again(spots, name).tolist() == whole(spots, name).tolist()
        assert again.errors(spots, name).tolist() == whole.errors(spots, name).tolist()
    monkeypatch.setattr("splitfem._core.runtime.versions.__version__", "other")
    assert pickle.loads(data)(spots) == pytest.approx(whole(spots), abs=1e-12)


def test_other_results_can_be_pickled():
    quoted = PUT.model_copy(update={"quote": 7.0})
    vols = sf.implied_vol(share(), [quoted])
    fit = sf.LocalVol(spot=100, rate=0.03, implied_vols=SMILE).fit()
    for result in (
        vols,
        fit,
        sf.price(share(), [PUT], greeks="delta"),
        sf.risk(share(), [PUT], spot_moves=[0.1]),
        sf.calibrate(share(), quoted, "vol"),
        sf.implied_spread(vasicek(0.01), sf.Bond(maturity=2, quote=0.9)),
    ):
        again = pickle.loads(pickle.dumps(result))
        assert (type(again), repr(again)) == (type(result), repr(result))
    assert pickle.loads(pickle.dumps(vols)).surface_quotes() == vols.surface_quotes()
    assert pickle.loads(pickle.dumps(fit)).implied_vol(0.5, 95) == fit.implied_vol(0.5, 95)
