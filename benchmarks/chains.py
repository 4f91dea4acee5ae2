"""From a chain's file to a local volatility, a leverage and vegas.

The chains are made up, and as large as those of an index and of a much-traded share.
"""

import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np

import splitfem as sf
from benchmarks import leverage
from benchmarks.measuring import timed, two_digits
from validation.chains import TODAY, KnownMarket
from validation.tables import heading, row

_VARIANCE = {"v0": 0.04, "kappa": 2.0, "theta": 0.04, "sigma": 0.6, "rho": -0.7}
_DRAWS = 5


def _once[T](work: Callable[[], T]) -> tuple[T, str]:
    """A fit is kept, so only its first time counts."""
    result, seconds = timed(work, most=1)
    return result, f"{two_digits(seconds)} s"


def _fitted(name: str, market: KnownMarket, expiries: int, strikes: int) -> sf.LocalVol:
    days = np.unique(np.geomspace(4, 900, expiries).round().astype(int)).tolist()
    style = {"exercise": "american" if market.american else "european"}
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder) / "chain.csv").write_text(market.chain(days, strikes))
        fit, seconds = _once(lambda: sf.fit_market(path, valuation_date=TODAY, defaults=style))
    listed = fit.used + sum(fit.left_out.values())
    outcome = f"inside {fit.inside:,} of {fit.used:,} spreads"
    row(f"{name}, {listed:,} options", f"{seconds}; {outcome}")
    return fit.model


def noise(model: sf.LocalVol, contract: sf.Contract, tolerance: float) -> tuple[float, float]:
    """The root mean square change of a price when each quote moves at random within its spread, and
    the one that its vegas predict."""
    rows, keys = (
        np.array(model.implied_vols),
        {key: x for key, x in model if key in model.model_fields_set},
    )
    base = sf.price(model, contract, tolerance=tolerance, greeks="parameters.implied_vols")
    changes = []
    for seed in range(_DRAWS):
        moves = np.random.default_rng(seed).uniform(rows[:, 3], rows[:, 4]) - rows[:, 2]
        moved = np.column_stack([rows[:, :2], (rows[:, 2:] + moves[:, None]).clip(0)])
        found = sf.price(
            sf.LocalVol(**keys | {"implied_vols": moved}), contract, tolerance=tolerance
        )
        changes.append(found.price - base.price)
    by_vegas = np.array(base.sensitivities["implied_vols"]) * (rows[:, 4] - rows[:, 3]) / 12**0.5
    return np.sqrt(np.square(changes).mean()), np.linalg.norm(by_vegas)


def main() -> None:
    warnings.simplefilter("ignore", sf.AccuracyWarning)
    heading("work", "measured")
    share = _fitted("an American chain", KnownMarket(spot=240, american=True), 20, 51)
    index = _fitted("a European chain", KnownMarket(spot=2850), 35, 190)
    keys = {key: getattr(index, key) for key in ("curve", "dividend_curve", "implied_vols")}
    mixed = sf.StochasticLocalVol(spot=index.spot[0], **keys, **_VARIANCE)
    fit, seconds = _once(mixed.fit)
    row("its leverage", f"{seconds}; inside {fit.inside.sum():,} spreads")
    barrier = sf.Option(type="call", strike=2850, maturity=1, upper_barrier=3400)
    result, seconds = _once(
        lambda: sf.price(mixed, barrier, tolerance=0.3, greeks="parameters.implied_vols")
    )
    row(
        "a barrier's vega to each quote under it",
        seconds + ", not converged" * (not result.converged),
    )
    leverage.report()
    barrier = sf.Option(type="call", strike=240, maturity=1, upper_barrier=290)
    actual, predicted = noise(share, barrier, 1e-3)
    print(f"\nQuotes that move within their spreads move a barrier by {actual:.2g}, ", end="")
    print(f"and its vegas predict {predicted:.2g}.")


if __name__ == "__main__":
    main()
