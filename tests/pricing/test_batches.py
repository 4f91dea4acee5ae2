"""Batches against closed forms and the spectral elements, and what must not change them."""

import json
import math
import os
import subprocess
import sys
import threading

import numpy as np
import pytest
import QuantLib as ql

import splitfem as sf
from splitfem._grid import kernels
from splitfem._grid.batch.batch import Batch
from splitfem._pricing.batch.prices import BatchedModel
from validation.references import black_scholes

MARKET = {"spot": 100, "rate": 0.05, "dividend_yield": 0.02, "vol": 0.3}
FLAT = sf.BlackScholes(**MARKET)
PAYING = sf.BlackScholes(
    spot=100,
    curve=[[0.4, 0.02], [2, 0.05]],
    vol={"times": [0.3, 0.31], "values": [0.25, 1.0, 0.3]},
    cash_dividends=[[0.25, 2], [0.75, 1.5], [1, 1]],
    proportional_dividends=[[0.25, 0.01]],
)
MODELS = {
    "flat": FLAT,
    "curves and dividends": PAYING,
    "absorbed": sf.CEV(spot=100, rate=0.03, sigma=40, beta=0),
    "local": sf.LocalVol(spot=100, rate=0.04, vol="0.25 + 0.1 * tanh(2 * log(100 / S)) / (1 + t)"),
    "normal": sf.SDEModel(state={"S": 100}, drift="1 * (95 - S)", diffusion="25", discount=0.03),
}
PUT, CALL = ({"type": side, "strike": 103, "maturity": 1} for side in ("put", "call"))
QUARTERS = [0.25, 0.5, 0.75, 1]
BOOK = [
    sf.Option(**CALL),
    sf.Option(**PUT, exercise="american"),
    sf.Option(**CALL, exercise="american"),
    sf.Option(**PUT, exercise=QUARTERS),
    sf.Option(**CALL, lower_barrier=80, upper_barrier=140, rebate=1),
    sf.Option(**PUT, lower_barrier=85, knock="in", rebate=2),
    sf.Option(**CALL, upper_barrier=125, window_start=0.2, window_end=0.6),
    sf.Option(**PUT, upper_barrier=120, monitoring=QUARTERS, exercise=[0.5]),
    sf.Digital(**PUT, payout=100, lower_barrier=103, monitoring=[0.75]),
    sf.Digital(**CALL, paid_in="asset"),
    sf.OneTouch(maturity=1, upper_barrier=120, payout=100, pay="maturity"),
    sf.NoTouch(maturity=1, lower_barrier=75, upper_barrier=130, payout=100),
]
ELEMENTS = sf.Solver(batches=False)


def is_batched(result):
    return result.discretisation.get("batched", False)


@pytest.mark.parametrize("name", MODELS)
def test_a_batch_agrees_with_the_spectral_elements(name):
    found = sf.price(MODELS[name], BOOK, tolerance=1e-3)
    others = sf.price(MODELS[name], BOOK, tolerance=1e-3, solver=ELEMENTS)
    assert all(map(is_batched, found)) and not any(map(is_batched, others))
    for own, other in zip(found, others, strict=True):
        assert abs(own.price - other.price) <= own.error_estimate + other.error_estimate


@pytest.mark.parametrize("name", ["curves and dividends", "local"])
def test_greeks_agree_with_the_spectral_elements(name):
    keys = {"tolerance": 3e-4, "greeks": "delta,gamma,theta,vega,rho"}
    book = [BOOK[1], BOOK[5], BOOK[8]]
    others = sf.price(MODELS[name], book, solver=ELEMENTS, **keys)
    for own, other in zip(sf.price(MODELS[name], book, **keys), others, strict=True):
        assert is_batched(own)
        for greek, value in own.greeks.items():
            doubt = own.greek_errors[greek] + other.greek_errors[greek]
            assert abs(value - other.greeks[greek]) <= doubt + 1e-5 * abs(value), greek


def levels_of(model, contract, levels):
    market = BatchedModel(model)
    batch = Batch(market.rows(contract.schedule(market.today), 1e-4))
    return batch.solve(1, np.array([0]), levels)["price"].ravel()


def test_the_order_is_two_and_extrapolation_gains_one():
    errors = levels_of(FLAT, BOOK[0], range(1, 5)) - black_scholes.european(**MARKET, **CALL)
    assert np.log2(errors[:-1] / errors[1:]) == pytest.approx(2, abs=0.1)
    extrapolated = np.abs(errors[1:] + np.diff(errors) / 3)
    assert np.log2(extrapolated[:-1] / extrapolated[1:]).min() > 2.8


@pytest.mark.parametrize("contract", [BOOK[1], BOOK[3], BOOK[7]], ids=["free", "kinks", "jumps"])
def test_what_lies_between_the_nodes_keeps_the_order(contract):
    changes = np.diff(levels_of(FLAT, contract, range(2, 6)))
    assert np.log2(changes[:-1] / changes[1:]) == pytest.approx(2, abs=0.15)


def test_a_chain_of_american_puts_agrees_with_the_integral_equation():
    today, days = ql.Date(1, 1, 2030), ql.Actual365Fixed()
    ql.Settings.instance().evaluationDate = today
    rate, paid = (ql.YieldTermStructureHandle(ql.FlatForward(today, r, days)) for r in (0.05, 0.02))
    vol = ql.BlackVolTermStructureHandle(ql.BlackConstantVol(today, ql.NullCalendar(), 0.3, days))
    process = ql.BlackScholesMertonProcess(ql.QuoteHandle(ql.SimpleQuote(100)), paid, rate, vol)
    engine = ql.QdFpAmericanEngine(process, ql.QdFpAmericanEngine.highPrecisionScheme())
    # Many of these spots lie beside the exercise boundary, or within the region.
    terms = [(strike, length) for strike in np.linspace(70, 175, 22) for length in (30, 365)]
    puts = [
        sf.Option(type="put", strike=strike, maturity=length / 365, exercise="american")
        for strike, length in terms
    ]
    for (strike, length), found in zip(terms, sf.price(FLAT, puts, tolerance=1e-4), strict=True):
        payoff = ql.PlainVanillaPayoff(ql.Option.Put, strike)
        option = ql.VanillaOption(payoff, ql.AmericanExercise(today, today + length))
        option.setPricingEngine(engine)
        assert is_batched(found)
        assert abs(found.price - option.NPV()) <= found.error_estimate + 2e-7


@pytest.mark.parametrize("gap", [1e-8, 1e-4, 3e-3])
def test_a_dividend_just_before_a_jump(gap):
    model = sf.BlackScholes(**MARKET, cash_dividends=[[1 - gap, 29]])
    digital = sf.Digital(**PUT, payout=100)
    found, other = (sf.price(model, digital, tolerance=1e-2, solver=s) for s in (None, ELEMENTS))
    assert abs(found.price - other.price) <= found.error_estimate + other.error_estimate


def test_a_jump_on_a_bound_that_absorbs():
    """The chance of survival follows from the reflection principle."""
    survival = sf.Digital(type="call", strike=0, maturity=1, payout=100)
    found = sf.price(sf.CEV(spot=100, rate=0, sigma=60, beta=0), survival, tolerance=1e-3)
    assert is_batched(found)
    assert found.price == pytest.approx(100 * math.erf(100 / 60 / math.sqrt(2)), abs=1e-3)


def numbers(results):
    return [(each.price, each.error_estimate, each.greeks) for each in results]


def test_a_result_depends_neither_on_its_neighbours_nor_on_the_threads(monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {0, 1, 2}, raising=False)
    threads, solve = set(), Batch.solve
    monkeypatch.setattr(
        Batch, "solve", lambda *given: threads.add(threading.current_thread()) or solve(*given)
    )
    keys = {"tolerance": 1e-2, "greeks": "delta,vega"}
    alone = numbers(sf.price(PAYING, contract, **keys) for contract in BOOK)
    assert (
        numbers(sf.price(PAYING, BOOK * 15, solver=sf.Solver(max_threads=1), **keys)) == alone * 15
    )
    assert threads == {threading.current_thread()}
    assert numbers(sf.price(PAYING, BOOK * 15, **keys)) == alone * 15
    assert len(threads) > 1


def test_a_users_function_is_called_from_the_users_thread():
    threads = set()

    def vol(S):
        threads.add(threading.current_thread())
        return 0.2 + 0 * S

    results = sf.price(sf.LocalVol(spot=100, rate=0.05, vol=vol), [BOOK[1]] * 150, tolerance=0.1)
    assert all(map(is_batched, results))
    assert threads == {threading.current_thread()}


@pytest.mark.parametrize(
    ("model", "contract"),
    [
        (
            FLAT.model_copy(update={"rate": -0.02, "dividend_yield": (-0.06,), "vol": (0.1,)}),
            sf.Option(**PUT | {"strike": 330, "maturity": 3}, exercise="american"),
        ),
        (sf.BlackScholes(**MARKET | {"vol": 0.002}), BOOK[1]),
        (sf.LocalVol(spot=100, rate=0.05, vol="where(S < 91, 0.4, 0.2)"), BOOK[0]),
        (sf.BlackScholes(**MARKET | {"vol": {"times": [0.5], "values": [0.3, 0]}}), BOOK[4]),
        (FLAT, sf.Option(**CALL, upper_barrier=10, window_start=0.5, rebate=2)),
        (FLAT, sf.Option(**PUT, lower_barrier=85, knock="in", exercise="american")),
        (FLAT, sf.Option(**PUT, lower_barrier=85, monitoring=QUARTERS, exercise="american")),
    ],
    ids=[
        "two boundaries",
        "strong drift",
        "a jump in the spot",
        "no diffusion",
        "no node alive",
        "two states",
        "a jump on a date",
    ],
)
def test_what_does_not_suit_a_batch_is_priced_all_the_same(model, contract):
    result = sf.price(model, contract, tolerance=1e-3)
    assert result.converged and not is_batched(result)


@pytest.mark.parametrize(("key", "most"), [("unknowns", 250), ("steps", 50)])
def test_a_batch_keeps_within_the_limits(key, most):
    free = sf.price(FLAT, BOOK[1], tolerance=1e-2, solver=sf.Solver(**{f"max_{key}": most}))
    assert is_batched(free) and free.discretisation[key] <= most
    assert sf.price(FLAT, BOOK[1], tolerance=1e-4).discretisation[key] > most
    with pytest.warns(sf.AccuracyWarning, match=f"max_{key}"):
        held = sf.price(FLAT, BOOK[1], tolerance=1e-6, solver=sf.Solver(**{f"max_{key}": most}))
    assert held.discretisation[key] <= most


def test_rows_with_models_of_their_own_share_a_batch(tmp_path, monkeypatch, capsys):
    from splitfem._cli.commands import price

    (job := tmp_path / "job.toml").write_text(
        '[model]\nkind = "black_scholes"\nspot = 100\nrate = 0.05\nvol = 0.2\n'
    )
    rows = [(90 + 2 * place, 0.2 + place / 50) for place in range(10)]
    lines = [f"option,put,103,1,american,{spot},{vol}\n" for spot, vol in rows]
    (book := tmp_path / "book.csv").write_text(
        "kind,type,strike,maturity,exercise,spot,vol\n" + "".join(lines)
    )
    sizes, start = [], Batch.__init__
    monkeypatch.setattr(
        Batch, "__init__", lambda own, rows: sizes.append(len(rows)) or start(own, rows)
    )
    assert price.main([str(job), "--contracts", str(book), "--json", "--max-threads", "1"]) == 0
    assert sizes == [len(rows)]
    alone = [sf.price(sf.BlackScholes(spot=s, rate=0.05, vol=v), BOOK[1]).price for s, v in rows]
    assert [each["price"] for each in json.loads(capsys.readouterr().out)["results"]] == alone


@pytest.mark.skipif(kernels.BUILD == "baseline", reason="this processor has one build")
def test_the_baseline_build_gives_the_same_prices():
    script = (
        "import splitfem as sf; from splitfem._grid import kernels;"
        f"print(kernels.BUILD, sf.price(sf.{FLAT!r}, sf.{BOOK[1]!r}).price)"
    )
    level = "X86_V3" if np.lib.NumpyVersion(np.__version__) >= "2.4.0" else "AVX2"
    environment = os.environ | {"NPY_DISABLE_CPU_FEATURES": level}
    build, price = subprocess.check_output([sys.executable, "-c", script], env=environment).split()
    assert build == b"baseline"
    assert float(price) == pytest.approx(sf.price(FLAT, BOOK[1]).price, abs=1e-10)
