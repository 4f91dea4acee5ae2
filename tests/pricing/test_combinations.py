"""Features that are right alone, together."""

import tracemalloc
from itertools import pairwise

import numpy as np
import pytest
from scipy.stats import norm

import splitfem as sf
from splitfem._pricing.refinement import levels
from validation.references import averages, black_scholes, cev, differences, heston
from validation.sweep.cases import QUESTIONS
from validation.sweep.trials import trial

MERTON = {"kind": "merton", "intensity": 0.4, "mean": -0.12, "vol": 0.15}


@pytest.mark.parametrize("question", QUESTIONS)
@pytest.mark.parametrize("seed", [1, 2, 3])
def test_random_combinations(question, seed):
    found = trial(question, seed)
    assert found.verdict in ("within", "undecided"), found.account


@pytest.mark.parametrize(
    ("keys", "barrier", "dates", "expected", "accuracy"),
    [
        (
            {"rate": 0.01, "v0": 0.12, "kappa": 3.1, "theta": 0.054, "sigma": 0.2, "rho": -0.7}
            | {"proportional_dividends": [[0.24, 0.03]]},
            {"lower_barrier": 89},
            4,
            0.44562036,
            1e-6,
        ),
        (
            {"rate": 0.0, "v0": 0.05, "kappa": 2.2, "theta": 0.024, "sigma": 0.38, "rho": -0.8},
            {"upper_barrier": 117},
            12,
            0.78802,
            1e-5,
        ),
    ],
)
def test_a_heston_barrier_on_dates(keys, barrier, dates, expected, accuracy):
    """With the barrier inside a cell, two levels agree by chance in both."""
    touch = sf.NoTouch(maturity=1, monitoring=np.arange(1, dates + 1) / dates, **barrier)
    result = sf.price(sf.Heston(spot=100, **keys), touch, tolerance=1e-5)
    assert result.converged
    assert result.price == pytest.approx(expected, abs=1e-5 + accuracy)


def test_slow_convergence_on_one_axis_makes_the_other_cautious():
    keys = {"v0": 0.17326, "kappa": 0.62272, "theta": 0.02161, "sigma": 0.86016, "rho": -0.94193}
    keys |= {"spot": 100, "rate": 0.07968, "dividend_yield": 0.04839}
    terms = {"type": "put", "strike": 131.25, "maturity": 0.19478}
    result = sf.price(sf.Heston(**keys), sf.Option(**terms), tolerance=1e-4)
    assert result.price == pytest.approx(heston.european(**keys, **terms), abs=1e-4)


def test_a_spot_that_hits_zero_at_speed_with_jumps():
    """The reference is from independent finite differences."""
    model = sf.CEV(spot=100, beta=-0.5, sigma=200, rate=0.03, jumps=MERTON)
    result = sf.price(model, sf.Option(type="put", strike=100, maturity=0.5), tolerance=1e-4)
    assert result.converged
    assert result.price == pytest.approx(5.6057486, abs=1e-4)


@pytest.mark.parametrize("beta", [-1.0, 0.0, 0.36])
def test_rare_jumps_leave_the_price_of_cev(beta):
    keys = {"spot": 100, "beta": beta, "sigma": 0.25 * 100 ** (1 - beta), "rate": 0.03}
    terms = {"type": "put", "strike": 100, "maturity": 3}
    model = sf.CEV(**keys, jumps=MERTON | {"intensity": 1e-9})
    result = sf.price(model, sf.Option(**terms), tolerance=5e-6)
    assert result.converged
    assert result.price == pytest.approx(cev.european(**keys, **terms), abs=5e-6)


@pytest.mark.parametrize("beta", [-0.5, 0.0])
def test_an_average_of_one_fixing_stops_with_its_spot(beta):
    keys = {"spot": 100, "beta": beta, "sigma": 0.3 * 100 ** (1 - beta), "rate": 0.03}
    terms = {"type": "call", "strike": 100, "maturity": 2}
    result = sf.price(sf.CEV(**keys), sf.Asian(fixings=[2], **terms), tolerance=1e-2)
    assert result.price == pytest.approx(cev.european(**keys, **terms), abs=1e-2)


@pytest.mark.parametrize(
    ("beta", "vol", "terms", "tolerance"),
    [
        (-1.25, 0.203, {"strike": 81.36, "maturity": 2.86, "start": 1.35}, 3e-3),
        (-1.055, 0.2884, {"strike": 102, "maturity": 1.6, "start": 0.7}, 1e-2),
        (-1.354, 0.2862, {"strike": 94.5, "maturity": 1.47, "start": 0}, 1e-2),
    ],
)
def test_an_average_of_a_spot_whose_diffusion_explodes_at_zero(beta, vol, terms, tolerance):
    """The time steps converge with order one, and the first few seem to have settled."""
    sigma, quanto = vol * 100 ** (1 - beta), {"rate": 0.012, "vol": 0.12, "correlation": -0.5}
    model = sf.CEV(spot=100, beta=beta, sigma=sigma, rate=0.03, quanto=quanto)
    result = sf.price(
        model, sf.Asian(type="put", fixings="continuous", **terms), tolerance=tolerance
    )
    expected = averages.continuous_put(
        spot=100,
        rate=0.03,
        drift=lambda s: 0.012 * s + 0.06 * sigma * s**beta,
        diffusion=lambda s: sigma * s**beta,
        **terms,
    )
    assert result.converged
    assert result.price == pytest.approx(expected.value, abs=tolerance - expected.accuracy)


@pytest.mark.parametrize("tolerance", [0.1, 0.02])
def test_a_bermudan_put_under_a_spike_of_the_volatility(tolerance):
    """A piece of time that holds the whole spike is too much for the steps of the first levels."""
    skew, spike = "1 + 0.775 * (exp(-S / 70) - 0.24)", "exp(-((t - 1.13726) / 0.00378)^2)"
    formula = f"0.3103 * ({skew}) * (1 + 4.461 * {spike})"

    def vol(t, spot):
        level = 0.3103 * (1 + 0.775 * (np.exp(-spot / 70) - 0.24))
        return level * (1 + 4.461 * np.exp(-(((t - 1.13726) / 0.00378) ** 2)))

    market = {"spot": 100, "rate": 0.03, "dividend_yield": 0.047}
    dates = [0.126936 * month for month in range(1, 12)]
    terms = {"type": "put", "strike": 121, "maturity": 1.52323, "exercise": dates}
    result = sf.price(sf.LocalVol(vol=formula, **market), sf.Option(**terms), tolerance=tolerance)
    expected = differences.option(
        accuracy=1e-3,
        vol=vol,
        knots=tuple(1.13726 + 0.00378 * np.arange(-4, 5)),
        **market,
        **terms,
    )
    assert result.converged
    assert result.price == pytest.approx(expected.value, abs=tolerance - expected.accuracy)


def test_a_barrier_that_is_watched_on_two_close_dates():
    vol, lower, upper, times = 0.1864, 91.92, 96.226, [0, 0.06178, 0.08019, 0.08959, 0.089785]
    call = {"type": "call", "strike": 73.35, "maturity": 0.1065}
    option = sf.Option(**call, lower_barrier=lower, upper_barrier=upper, monitoring=times[1:])
    solver = sf.Solver(tolerance=7e-5, batches=False)
    result = sf.price(sf.BlackScholes(spot=100, rate=0.03, vol=vol), option, solver=solver)
    # The values inside the corridor, from date to date by Gauss's rule.
    x, weights = np.polynomial.legendre.leggauss(200)
    half = np.log(upper / lower) / 2
    x, weights = np.log(lower) + half * (1 + x), half * weights
    rest = call | {"maturity": call["maturity"] - times[-1], "rate": 0.03, "vol": vol}
    values = np.array([black_scholes.european(spot=spot, **rest) for spot in np.exp(x)])
    for start, end in reversed(list(pairwise(times))):
        means = (x[:, None] if start else np.log(100)) + (0.03 - vol**2 / 2) * (end - start)
        densities = norm.pdf(x, means, vol * np.sqrt(end - start))
        values = np.exp(-0.03 * (end - start)) * densities @ (weights * values)
    assert result.price == pytest.approx(values, abs=7e-5)


def test_a_dividend_leaves_the_value_at_an_absorbing_bound():
    """A spot that has stopped at zero stays below any strike."""
    model = sf.CEV(spot=100, beta=-1, sigma=3000, rate=0, cash_dividends=[[0.9, 0.5]])
    digital = sf.Digital(type="put", strike=60, maturity=2, paid_in="asset")
    whole = sf.surface(model, digital, tolerance=1e-4)
    assert whole.result.converged
    assert whole([0.0])[0] == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize(
    ("terms", "strikes"),
    [
        ({}, [100]),
        ({}, range(80, 125, 5)),
        ({"upper_barrier": 125}, [100]),
        ({"exercise": "american"}, [100]),
    ],
)
def test_theta_counts_the_jumps(terms, strikes):
    model = sf.BlackScholes(spot=100, vol=0.2, rate=0.03, jumps=MERTON)

    def puts(maturity):
        return [sf.Option(type="put", strike=k, maturity=maturity, **terms) for k in strikes]

    early, late = (sf.price(model, puts(1 + h), tolerance=1e-4) for h in (-0.02, 0.02))
    found = sf.price(model, puts(1), greeks="theta")
    expected = [(a.price - b.price) / 0.04 for a, b in zip(early, late, strict=True)]
    assert [each.greeks["theta"] for each in found] == pytest.approx(expected, abs=0.02)


def test_the_time_limit_holds_before_there_is_an_estimate(monkeypatch):
    """On a clock that advances by a second whenever it is read."""
    ticks = iter(range(10**6))
    monkeypatch.setattr(levels, "perf_counter", lambda: next(ticks))
    model = sf.BlackScholes(spot=100, vol=0.2, rate=0.03)
    put = sf.Payoff(payoff="max(100 - S, 0)", maturity=1, exercise=np.arange(1, 51) / 50)
    with pytest.raises(sf.SolverError, match="first estimate did not come within max_seconds = 5"):
        sf.price(model, put, solver=sf.Solver(max_seconds=5))
    assert next(ticks) < 10


def test_cut_cells_are_projected_within_the_memory_limit():
    model = sf.BlackScholes(spot=[100, 50, 80], vol=[0.25, 0.32, 0.22], correlation=0.6, rate=0.03)
    terms = {"autocall_level": 1, "coupon_level": 0.7, "knock_in_level": 0.6}
    note = sf.Autocallable(maturity=1, observations=[1], coupon=0.02, **terms)
    tracemalloc.start()
    try:
        with pytest.warns(sf.AccuracyWarning, match="max_memory"):
            sf.price(model, note, tolerance=1e-9, solver=sf.Solver(max_memory=0.04))
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 0.06e9


def test_a_barrier_at_a_kink_of_the_payoff_under_a_volatility_with_kinks():
    """The kink's edge stands for the barrier's, although they differ by rounding."""
    model = sf.LocalVol(spot=99, rate=0.02, vol="0.25 * min(max(1.48 - 0.48 * S / 100, 0.7), 1.3)")
    terms = {"autocall_level": 0.99, "coupon": 0.03, "coupon_level": 0.99, "initial": [100]}
    for level in (0.596, 0.61, 0.65, 0.7):
        keys = {"knock_in_level": level, "knock_in": "continuous"}
        note = sf.Autocallable(maturity=0.65, observations=[0.24, 0.65], **keys, **terms)
        assert sf.price(model, note, tolerance=1e-7).discretisation["unknowns"] < 300
