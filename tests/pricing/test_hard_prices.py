"""Inputs on which an error estimate is easily fooled: a price is right, or says that it is not."""

import time

import numpy as np
import pytest
from scipy.stats import lognorm
from swept import assert_draw_is_right, assert_right

import splitfem as sf
from validation.references import (
    american,
    barriers,
    bermudan,
    differences,
    heston,
    heston_american,
    hybrid,
    rates,
)
from validation.references.estimate import derivative

pytestmark = pytest.mark.filterwarnings("ignore::splitfem.AccuracyWarning")

MARKET = {"spot": 100.0, "vol": 0.25, "rate": 0.05, "dividend_yield": 0.02}
VARIANCE = {"spot": 100.0, "v0": 0.04, "kappa": 1.5, "theta": 0.04, "sigma": 0.3, "rho": -0.5}
SHORT_RATE = {"r0": 0.03, "rate_kappa": 0.2, "rate_theta": 0.04, "rate_sigma": 0.03}
CALL = {"type": "call", "strike": 100.0, "maturity": 1.0}
PUT = CALL | {"type": "put"}
AMERICAN_PUT = sf.Option(**PUT, exercise="american")
LONG_SWAP = {"strike": 0.03, "maturity": 1, "swap_maturity": 30, "frequency": 1}


def price_american(market, terms, tolerance, **options):
    contract = sf.Option(**{"exercise": "american"} | terms)
    return sf.price(sf.BlackScholes(**market), contract, tolerance=tolerance, **options)


@pytest.mark.parametrize(
    ("type", "strike", "maturity", "spot", "vol", "rate", "dividend_yield", "tolerance"),
    [
        (
            "put",
            54.13799279483106,
            467 / 365,
            88.36753228872008,
            3.6388272356939657,
            0.1869704705245245,
            0.18553998677023806,
            8.836753228872008e-4,
        ),
        ("put", 140, 0.4, 100, 4.5, 0.02, 0.11, 1e-3),
        ("put", 70, 4, 100, 1.8, 0.15, 0.03, 1e-3),
        ("call", 173, 4.7, 100, 2.1, 0.006, 0.18, 1e-3),
        ("call", 60, 0.9, 100, 3.2, 0.17, 0.16, 1e-2),
        ("put", 100, 180 / 365, 100, 0.001, 0.05, 0.02, 1e-4),
        ("call", 100, 2, 100, 0.004, 0.01, 0.06, 1e-4),
        ("put", 100, 30, 100, 0.1, 0.08, 0, 1e-3),
        ("put", 100.1, 1e-4, 100, 0.3, 0.05, 0, 1e-5),
        ("call", 100, 0.808, 153.015, 0.3637, 0.022, 0.062, 1e-4),
    ],
)
def test_american_extremes(type, strike, maturity, spot, vol, rate, dividend_yield, tolerance):
    market = {"spot": spot, "vol": vol, "rate": rate, "dividend_yield": dividend_yield}
    terms = {"type": type, "strike": strike, "maturity": maturity}
    assert_right(price_american(market, terms, tolerance), american.option(**market, **terms))


def test_american_gamma_near_the_exercise_boundary():
    market = {"spot": 7.05, "vol": 0.215, "rate": 0.133, "dividend_yield": 0.013}
    put = {"type": "put", "strike": 7.67, "maturity": 601 / 365}
    result = price_american(market, put, 8e-6, greeks="gamma")
    assert_right(result, american.option(**market, **put))
    gamma = derivative(
        lambda h: american.value(**market | {"spot": 7.05 + h}, **put), 0.1, 2, 1e-10
    )
    # The manual's promise: the tolerance over a move of 1%, squared.
    assert abs(result.greeks["gamma"] - gamma.value) + gamma.accuracy <= 8e-6 / 0.0705**2


def test_call_at_a_negative_rate_is_exercised_at_once():
    market = {"spot": 100, "vol": 0.03, "rate": -0.05}
    assert_right(price_american(market, CALL | {"strike": 80, "maturity": 3}, 1e-4), 20.0)


@pytest.mark.parametrize(
    ("market", "terms"),
    [
        # Below, between and above the two exercise boundaries of negative rates.
        *[
            ({"spot": spot, "vol": 0.08, "rate": -0.01, "dividend_yield": -0.03}, {"maturity": 5})
            for spot in (30, 60, 95)
        ],
        ({"rate": -0.04, "dividend_yield": -0.01, "vol": 0.1}, {"type": "call", "maturity": 4}),
        (
            {
                "spot": 2900,
                "vol": 0.2,
                "rate": 0,
                "dividend_yield": 0,
                "cash_dividends": [[27 / 365, 40]],
            },
            {"type": "call", "strike": 2800, "maturity": 28 / 365},
        ),
        ({"cash_dividends": [[0.002, 3], [0.5, 3], [0.998, 3]]}, {}),
        ({"cash_dividends": [[0.5, 90]]}, {"strike": 30}),
        ({}, {"lower_barrier": 90}),
        ({}, {"lower_barrier": 60, "upper_barrier": 101, "rebate": 3}),
        ({}, {"lower_barrier": 99, "knock": "in"}),
        ({}, {"upper_barrier": 110, "knock": "in", "rebate": 2, "exercise": [0.25, 0.5]}),
    ],
)
def test_early_exercise_with_negative_rates_dividends_and_barriers(market, terms):
    market, terms = MARKET | market, PUT | {"exercise": "american"} | terms
    tolerance = 1e-6 * terms["strike"]
    exact = differences.option(**market, **terms, accuracy=tolerance / 30)
    assert_right(price_american(market, terms, tolerance), exact)


@pytest.mark.parametrize(
    ("variance", "terms", "tolerance"),
    [
        ({"sigma": 0.5, "rho": -0.999}, {"strike": 115}, 1e-3),
        ({"sigma": 0.5, "rho": 0.999}, {"strike": 88, "type": "put"}, 1e-3),
        ({"sigma": 1e-6, "v0": 0.09, "kappa": 2.0}, {}, 1e-5),
        ({"sigma": 1e-3, "v0": 0.01, "theta": 0.16}, {"maturity": 3}, 1e-4),
    ],
)
def test_heston_with_nearly_degenerate_noise(variance, terms, tolerance):
    keys, terms = VARIANCE | {"rate": 0.03} | variance, CALL | terms
    result = sf.price(sf.Heston(**keys), sf.Option(**terms), tolerance=tolerance)
    assert_right(result, heston.european(**keys, **terms))


@pytest.mark.parametrize(
    ("correlations", "terms"),
    [
        ({"rho_sr": 0.2, "rho_vr": 0.5}, {"maturity": 3, "upper_barrier": 1e5}),
        ({"rho_sr": 0.4, "rho_vr": -0.6}, {"maturity": 2, "lower_barrier": 1e-3, "strike": 110}),
    ],
)
def test_barrier_out_of_reach_under_heston_hull_white(correlations, terms):
    keys, terms = VARIANCE | SHORT_RATE | correlations, CALL | terms
    result = sf.price(sf.HestonHullWhite(**keys), sf.Option(**terms), tolerance=0.01)
    assert_right(result, hybrid.european(**keys, **{key: terms[key] for key in CALL}))


@pytest.mark.parametrize(
    ("kappa", "sigma", "type"),
    [(-0.1, 0.007, "receiver"), (-0.08, 0.007, "payer"), (-0.03, 0.015, "receiver")],
)
def test_long_bermudan_swaption_with_negative_reversion(kappa, sigma, type):
    keys = {"kappa": kappa, "sigma": sigma, "rate": 0.03}
    swaption = sf.Swaption(type=type, **LONG_SWAP, exercise="bermudan")
    exact = bermudan.swaption(rates.HullWhite(**keys), type=type, **LONG_SWAP)
    assert_right(sf.price(sf.HullWhite(**keys), swaption, tolerance=1e-5), exact)


def test_long_callable_bond_with_negative_reversion():
    keys = {"kappa": -0.08, "sigma": 0.007, "rate": 0.03}
    terms = {"maturity": 30, "coupon": 0.04, "frequency": 1}
    terms["call_schedule"] = [[year, 1.0] for year in range(10, 30, 2)]
    exact = bermudan.callable_bond(rates.HullWhite(**keys), **terms)
    assert_right(sf.price(sf.HullWhite(**keys), sf.Bond(**terms), tolerance=1e-5), exact)


@pytest.mark.parametrize("vol", [1e-2, 1e-3, 1e-5])
@pytest.mark.parametrize(
    "terms",
    [
        {"upper_barrier": 103.05},  # The forward is 103.045.
        {"upper_barrier": 102, "rebate": 4},
        {"upper_barrier": 103, "knock": "in", "strike": 90},
        {"lower_barrier": 99.99},
    ],
)
def test_barrier_with_almost_no_noise_is_right_or_not_converged(vol, terms):
    market, terms = MARKET | {"vol": vol}, CALL | terms
    solver = sf.Solver(tolerance=1e-3, max_seconds=0.5)
    result = sf.price(sf.BlackScholes(**market), sf.Option(**terms), solver=solver)
    if result.converged:
        assert_right(result, barriers.option(**market, **terms))
    else:
        assert result.message
        assert 0 <= result.price <= market["spot"] + terms.get("rebate", 0)


def receiver_bound():
    """The fixed leg with its notional is worth more than any right to swap into it."""
    return 0.03 * np.exp(-0.03 * np.arange(2, 31)).sum() + np.exp(-0.03 * 30)


@pytest.mark.parametrize(
    ("model", "contract", "lower", "upper"),
    [
        *[
            (
                sf.HullWhite(kappa=kappa, sigma=0.007, rate=0.03),
                sf.Swaption(type="receiver", **LONG_SWAP, exercise="bermudan"),
                0,
                receiver_bound(),
            )
            for kappa in (-0.08, -0.12)
        ],
        (
            sf.BlackScholes(**MARKET | {"vol": 1e-4}),
            sf.NoTouch(maturity=1, upper_barrier=103.1),
            0,
            np.exp(-0.05),
        ),
        (
            sf.BlackScholes(**MARKET | {"vol": 1e-4}),
            sf.Option(**CALL, upper_barrier=102.9),
            0,
            100,
        ),
        (sf.BlackScholes(**MARKET | {"spot": 70}), AMERICAN_PUT, 30, 100),
        (sf.BlackScholes(**MARKET | {"vol": 9}), AMERICAN_PUT, 0, 100),
        (
            sf.Heston(**VARIANCE | {"rho": -0.999, "sigma": 2}, rate=0),
            sf.Digital(**CALL | {"strike": 125}),
            0,
            1,
        ),
        (
            sf.Heston(**VARIANCE | {"rho": -0.999, "sigma": 2}, rate=0),
            sf.Option(**PUT | {"strike": 125}),
            25,
            125,
        ),
    ],
)
@pytest.mark.usefixtures("patient_first_levels")
def test_price_cut_short_stays_inside_its_no_arbitrage_bounds(model, contract, lower, upper):
    result = sf.price(model, contract, solver=sf.Solver(tolerance=1e-6, max_seconds=1e-9))
    rounding = 1e-12 * upper
    assert lower - rounding <= result.price <= upper + rounding


@pytest.mark.parametrize(
    ("model", "contract", "today"),
    [
        (sf.BlackScholes(**MARKET), sf.Option(**CALL), 100),
        (sf.BlackScholes(**MARKET), sf.Option(**PUT, exercise=[0.25, 0.5]), 100),
        (sf.BlackScholes(**MARKET), AMERICAN_PUT, 100),
        (sf.BlackScholes(**MARKET | {"spot": 72}), AMERICAN_PUT, 72),
        (sf.Heston(**VARIANCE, rate=0.03), sf.Option(**CALL, upper_barrier=130), 100),
        (sf.Vasicek(r0=0.03, kappa=0.3, theta=0.05, sigma=0.01), sf.Bond(maturity=5), 0.03),
    ],
)
def test_surface_has_the_estimate_of_price_at_todays_state(model, contract, today):
    whole = sf.surface(model, contract, greeks="delta")
    result, alone = whole.result, sf.price(model, contract)
    assert abs(alone.price - result.price) <= alone.error_estimate + result.error_estimate
    assert whole.errors([today])[0] == pytest.approx(result.error_estimate, rel=1e-3)
    assert whole.errors([today], "delta")[0] == pytest.approx(
        result.greek_errors["delta"], rel=1e-3
    )


@pytest.mark.parametrize(
    ("model", "contract"),
    [
        (sf.Heston(**VARIANCE, rate=0.05), AMERICAN_PUT),
        (
            sf.HestonHullWhite(**VARIANCE, **SHORT_RATE, rho_vr=0.5),
            sf.Option(**CALL, upper_barrier=130),
        ),
    ],
)
def test_time_limit_is_neither_overrun_nor_left_unused(model, contract):
    """The tolerance is out of reach. Each side reads the clock that a busy machine cannot fail."""
    sf.price(model, contract, tolerance=10)  # Loads what a first price needs.
    limit, wall, processor = 2.0, time.perf_counter(), time.process_time()
    result = sf.price(model, contract, solver=sf.Solver(tolerance=1e-9, max_seconds=limit))
    assert time.process_time() - processor <= 1.25 * limit
    assert time.perf_counter() - wall >= 0.2 * limit
    assert not result.converged
    assert "max_seconds" in result.message
    assert 0 < result.price < 100


@pytest.mark.parametrize("gap", [5e-4, 1e-3])
def test_a_dividend_just_before_a_barrier_is_watched(gap):
    """It moves the value's jump, which then needs an edge of its own."""
    dividends = [[0.5719, 2.0595], [1.1444 - gap, 0.5794], [1.7158, 1.0331], [2.2877, 2.231]]
    contract = sf.Digital(
        type="call",
        strike=99.6,
        maturity=2.86,
        paid_in="asset",
        lower_barrier=66.47,
        upper_barrier=132.08,
        monitoring=[0.2868, 1.1444, 2.002, 2.86],
    )
    for vol in (0.17, 0.21, 0.25):
        model = sf.BlackScholes(spot=100, vol=vol, rate=0.01, cash_dividends=dividends)
        fine = sf.price(model, contract, tolerance=1e-6)
        assert_right(sf.price(model, contract, tolerance=1e-3), fine.price)


@pytest.mark.parametrize("spot", [84.6, 85.1, 100.0])
def test_an_american_put_under_heston_stays_cheap_beside_its_exercise_boundary(spot):
    keys = {"spot": spot, "rate": 0.036, "dividend_yield": 0.008}
    keys |= {"v0": 0.043, "kappa": 2.7, "theta": 0.037, "sigma": 0.25, "rho": -0.84}
    terms = {"strike": 109.6, "maturity": 2}
    put, solver = (
        sf.Option(type="put", exercise="american", **terms),
        sf.Solver(max_unknowns=20_000),
    )
    result = sf.price(sf.Heston(**keys), put, tolerance=1e-3, solver=solver)
    coarse, fine = (heston_american.put(**keys, **terms, fineness=n) for n in (8, 16))
    assert result.converged
    assert result.price == pytest.approx(fine + (fine - coarse) / 3, abs=1e-3)


def test_american_exercise_beyond_a_barrier_on_dates_converges_regularly():
    """Without a yield the call is only exercised just before a look, so it is a double integral."""
    strike, rebate, barrier, look, maturity, rate, vol = 60.6, 2.0, 69.5, 0.78, 2.2, 0.04, 0.4

    def mean(function, spot, time, kinks):
        law = lognorm(vol * time**0.5, scale=spot * np.exp((rate - vol**2 / 2) * time))
        edges = np.log([law.ppf(1e-14), *kinks, law.isf(1e-14)]).clip(max=np.log(law.isf(1e-14)))
        x, weights = np.polynomial.legendre.leggauss(80)
        spots = np.exp(edges[:-1, None] + np.outer(np.diff(edges), x + 1) / 2)
        terms = function(spots) * law.pdf(spots) * spots * weights
        return np.exp(-rate * time) * np.diff(edges) @ terms.sum(axis=1) / 2

    def knocked_out(spots):
        return np.maximum(spots - strike, rebate)

    @np.vectorize
    def at_the_look(spot):
        if spot <= barrier:
            return knocked_out(spot)
        return mean(knocked_out, spot, maturity - look, [strike + rebate])

    exact = mean(at_the_look, 100.0, look, [strike + rebate, barrier])
    terms = {"type": "call", "strike": strike, "maturity": maturity, "exercise": "american"}
    call = sf.Option(**terms, lower_barrier=barrier, monitoring=[look, maturity], rebate=rebate)
    for tolerance in np.geomspace(3e-3, 3e-5, 9):
        result = sf.price(sf.BlackScholes(spot=100, vol=vol, rate=rate), call, tolerance=tolerance)
        assert result.price == pytest.approx(exact, abs=tolerance / 4)


@pytest.mark.parametrize("batches", [True, False])
def test_a_barrier_is_looked_at_before_an_exercise_whose_date_differs_by_rounding(batches):
    model = sf.BlackScholes(spot=100, vol=0.3, rate=0.03)
    terms = {"type": "call", "strike": 80, "maturity": 0.5, "lower_barrier": 90}
    rounded, later = (
        sf.Option(**terms, monitoring=[0.1 + 0.2], exercise=[time]) for time in (0.3, 0.3 + 1e-6)
    )
    found = sf.price(model, rounded, solver=sf.Solver(tolerance=1e-4, batches=batches))
    assert_right(found, sf.price(model, later, tolerance=1e-5).price)


@pytest.mark.parametrize("seed", [400005, 400011])
def test_two_levels_that_agree_under_a_negative_mean_reversion(seed):
    assert_draw_is_right("negative-reversion", seed)
