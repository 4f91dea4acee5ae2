"""A local volatility fitted to implied-volatility quotes, apart from the pricer."""

import numpy as np
import pytest

from splitfem import InputError
from splitfem._finance.volatility.forward import Forward
from splitfem._finance.volatility.plot import draw_surface
from splitfem._finance.volatility.quotes import Quotes, find_arbitrage
from splitfem._finance.volatility.surface import VolSurface
from validation.references.local_vol import black, implied_vols, ssvi

BP = 1e-4
CARRY = 0.02


def forward(carry=CARRY, cash=(), fractions=()):
    return Forward(
        100, lambda t: np.exp(-0.03 * t), lambda t: np.exp((carry - 0.03) * t), cash, fractions
    )


def grid(maturities, deviations, carry=CARRY, vol=0.2, **smile):
    rows = []
    for maturity in maturities:
        x = np.asarray(deviations) * vol * np.sqrt(maturity)
        strikes = 100 * np.exp(carry * maturity + x)
        rows += zip([maturity] * len(x), strikes, ssvi(maturity, x, vol, **smile), strict=True)
    return np.array(rows)


def repriced(surface, carry=CARRY, **dividends):
    quotes, vols = surface.quotes, np.empty(len(surface.quotes))
    for maturity, rows in zip(quotes.maturities, quotes.smiles, strict=True):
        vols[rows] = implied_vols(
            surface.local_vol,
            100,
            carry,
            maturity,
            quotes.strike[rows],
            breaks=surface.jump_times,
            **dividends,
        )
    return vols


MILD = grid([0.25, 0.5, 1], np.linspace(-2, 2, 9), eta=0.5)
STEEP = grid([1 / 365, 1 / 52, 0.25, 2], np.linspace(-4, 2.5, 11))
CLEAN = {
    "steep": (STEEP, CARRY),
    "ragged and unsorted": (np.random.default_rng(1).permutation(STEEP)[:17], CARRY),
    "one quote": (MILD[3:4], CARRY),
    "one maturity, three strikes": (grid([0.1], [-6, 0, 2]), CARRY),
    "hundreds": (grid([0.1, 0.5, 1], np.linspace(-3, 2, 67)), CARRY),
    "rounded": (MILD.round(4), CARRY),
    "much carry, little noise": (grid([1, 5], [-2, -1, 0, 1, 2], 0.3, 0.02, rho=0.3), 0.3),
    "much noise": (grid([0.5, 2], [-2, -1, 0, 1, 2], vol=1.0, rho=0.2, eta=0.8), CARRY),
}


@pytest.fixture(scope="module")
def mild():
    return VolSurface(MILD, forward())


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name == "hundreds")) for name in CLEAN]
)
def test_clean_quotes_reprice_by_an_independent_solver(name):
    rows, carry = CLEAN[name]
    surface = VolSurface(rows, forward(carry))
    assert repriced(surface, carry) == pytest.approx(rows[:, 2], abs=0.5 * BP)
    assert surface.report.problems() == []


def test_dividends_are_respected():
    cash, fractions = [(0.02, 2), (0.5, 3), (0.7, 1)], [(0.3, 0.03), (0.7, 0.02)]
    surface = VolSurface(MILD, forward(CARRY, cash, fractions))
    vols = repriced(surface, cash=cash, fractions=fractions)
    assert vols == pytest.approx(MILD[:, 2], abs=0.5 * BP)
    assert surface.jump_times.tolist() == [0.02, 0.25, 0.3, 0.5, 0.7]


def test_a_flat_volatility_is_found_again_behind_a_dividend_that_may_ruin_the_spot():
    cash, strikes = [(1.5, 30)], np.array([20, 40, 60, 80, 120, 200])
    vols = implied_vols(lambda t, s: 0.5 + 0 * s, 100, CARRY, 2, strikes, cash=cash)
    surface = VolSurface(np.c_[np.full(6, 2), strikes, vols], forward(cash=cash))
    assert repriced(surface, cash=cash) == pytest.approx(vols, abs=0.5 * BP)
    assert surface.local_vol(1, np.array([50, 100, 150])) == pytest.approx(0.5, abs=0.005)


def test_a_term_structure_alone_gives_its_forward_volatilities():
    surface = VolSurface([[1, 90, 0.2], [2, 120, 0.3]], forward())
    vols = surface.local_vol(np.array([[0], [0.99], [1], [50]]), np.array([1, 100, 1e4]))
    assert vols == pytest.approx(np.sqrt([[0.04] * 3] * 2 + [[0.14] * 3] * 2), abs=1e-5)


def test_between_the_strikes_the_smile_is_the_true_one(mild):
    rows = grid([0.5], np.linspace(-1.75, 1.75, 8), eta=0.5)
    assert mild.implied_vol(0.5, rows[:, 1]) == pytest.approx(rows[:, 2], abs=BP)


def test_between_the_maturities_total_variance_is_nearly_linear(mild):
    x = np.linspace(-0.25, 0.25, 8)
    variance = sum(t * ssvi(t, x, eta=0.5) ** 2 for t in (0.5, 1)) / 2
    vols = mild.implied_vol(0.75, 100 * np.exp(CARRY * 0.75 + x))
    assert vols == pytest.approx(np.sqrt(variance / 0.75), abs=10 * BP)


def test_the_wings_and_other_maturities_hold_no_arbitrage():
    surface, x = VolSurface(STEEP, forward()), np.linspace(-1.5, 0.8, 300)
    prices = []
    for maturity in (0.1, 0.25, 0.26, 1, 3):
        vols = surface.implied_vol(maturity, 100 * np.exp(CARRY * maturity + x))
        prices.append(black(1, np.exp(x), vols * np.sqrt(maturity)) + np.maximum(-np.expm1(x), 0))
    assert np.isfinite(prices[-2:]).all()
    assert np.nanmin(np.diff(prices, axis=0)) > 0
    assert np.nanmin(np.diff(np.diff(prices) / np.diff(np.exp(x)))) > -1e-8


def test_the_local_volatility_is_positive_bounded_and_smooth():
    surface = VolSurface(STEEP, forward(cash=[(3, 200)]))
    times = np.array([[0], [0.01], [1], [100]])
    vols = surface.local_vol(times, np.array([0, 1e-200, 1, 100, 1e200]))
    assert ((vols > 0.05) & (vols < 2)).all()
    # Over a deviation, a polynomial of the pricer's degree holds it.
    x = np.linspace(0, 0.2 * np.sqrt(2), 100)
    vols = surface.local_vol(1, 100 * np.exp(x))
    assert np.polynomial.Chebyshev.fit(x, vols, 8)(x) == pytest.approx(vols, rel=1e-4)


@pytest.mark.parametrize("keep", [True, False])
def test_the_fit_is_a_smooth_function_of_a_quote(mild, keep):
    def slope(change):
        ends = []
        for sign in (1, -1):
            rows = MILD.copy()
            rows[13, 2] += sign * change
            surface = VolSurface(rows, forward(), near=mild if keep else None)
            assert surface.report.largest_misfit < 0.05 * BP
            ends.append(surface.local_vol(np.array([[0.4], [0.8]]), np.linspace(70, 130, 13)))
        return (ends[0] - ends[1]) / (2 * change)

    wide = slope(BP)
    assert slope(BP / 10) == pytest.approx(wide, abs=2e-3 * np.abs(wide).max())


def test_the_derivatives_by_all_quotes_are_those_of_fits_from_scratch():
    market = forward(cash=[(0.3, 3)])
    times, spots = np.array([[0.1], [0.4], [0.8]]), np.linspace(70, 130, 5)
    random = np.random.default_rng(4)
    weights, change = random.normal(size=(3, 5)), random.normal(0, [0, 0, 0.1 * BP], MILD.shape)
    surface = VolSurface(MILD, market)
    by_logs = weights * surface.local_vol(times, spots)
    slopes = surface.adjoint.exact(surface.by_shapes(times, spots, by_logs))
    above, below = (VolSurface(MILD + s * change, market).local_vol(times, spots) for s in (1, -1))
    moves = slopes * change[:, 2]
    expected = np.vdot(weights, above - below) / 2
    assert moves.sum() == pytest.approx(expected, abs=1e-3 * np.linalg.norm(moves))


def test_a_butterfly_is_named_and_spoils_no_other_smile():
    rows = MILD.copy()
    rows[22, 2] += 0.04
    surface = VolSurface(rows, forward())
    report = surface.report
    assert [(each.kind, each.rows) for each in report.arbitrage] == [("butterfly", (21, 22, 23))]
    assert "butterfly arbitrage" in str(report) and "of 27 quotes missed" in str(report)
    assert np.abs(report.misfit[:18]).max() < BP
    assert -0.03 < report.misfit[22] < -report.arbitrage[0].size
    assert repriced(surface) == pytest.approx(report.fitted, abs=BP)


def test_a_calendar_is_named_and_fitted_almost_as_closely_as_it_allows():
    rows = [[1, 100, 0.3], [2, 100, 0.2]]
    report = VolSurface(rows, forward(carry=0)).report
    assert [(each.kind, each.rows) for each in report.arbitrage] == [("calendar", (0, 1))]
    least = 0.3 / np.sqrt(2) - 0.2
    assert least < np.abs(report.misfit).sum() < 1.1 * np.sqrt(2) * least


def test_noise_is_smoothed_rather_than_chased():
    truth = grid([0.25, 1], np.linspace(-3, 2, 60))
    rows = truth + np.random.default_rng(2).normal(0, [0, 0, 20 * BP], truth.shape)
    report = VolSurface(rows, forward()).report
    assert report.arbitrage and np.std(report.fitted - truth[:, 2]) < 12 * BP


@pytest.mark.parametrize(
    "rows",
    [
        [[1, 100, 0.2], [1, 101, 0.3]],
        [[1, 100, 0.3], [1, 101, 0.2]],
        [[1, 100, 0.2], [1, 100, 0.21]],
    ],
)
def test_spreads_are_named(rows):
    assert [each.kind for each in find_arbitrage(Quotes(rows), forward())] == ["spread"]


def test_no_arbitrage_is_found_where_there_is_none():
    random = np.random.default_rng(3)
    for _ in range(30):
        maturities = np.exp(random.uniform(-5, 2, 4))
        rows = grid(maturities, random.uniform(-6, 6, 8), rho=random.uniform(-0.8, 0.8), eta=1)
        rows = rows[random.integers(len(rows), size=20)]
        assert find_arbitrage(Quotes(rows), forward()) == []


def test_worthless_quotes_are_set_aside_and_counted():
    report = VolSurface([*MILD, [0.25, 400, 0.15]], forward()).report
    assert np.isnan(report.fitted).tolist() == [False] * 27 + [True]
    assert report.problems() == [] and "apart from 1 whose price" in report.summary()


@pytest.mark.parametrize(
    ("rows", "cash", "cause"),
    [
        ([], (), "rows of"),
        ([[1, 100]], (), "rows of"),
        ([[1, 100, 0.2], [1, -5, 0.2]], (), "quote 2: the strike"),
        ([[1, 100, np.nan]], (), "quote 1: the vol"),
        ([[1, 100, 0.2]], [(0.5, 120)], "worth more than the spot"),
    ],
)
def test_bad_input_is_refused_with_its_cause(rows, cash, cause):
    with pytest.raises(InputError, match=cause):
        VolSurface(rows, forward(cash=cash))


def test_the_figure_shows_each_smile_its_quotes_and_the_local_volatility(mild):
    *panels, local, _ = draw_surface(mild, mild.report).axes
    curve, points = panels[0].lines[0], panels[0].collections[1].get_offsets()
    assert np.array(points[:9]) == pytest.approx(MILD[:9, 1:])
    assert np.interp(MILD[:9, 1], *curve.get_data()) == pytest.approx(MILD[:9, 2], abs=BP)
    assert len(panels) == 6 and local.get_title().startswith("Local volatility")
