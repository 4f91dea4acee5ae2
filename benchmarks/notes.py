"""Autocallables on the worst of several assets, against Sobol Monte Carlo.

Monte Carlo averages independent scramblings, and doubles its paths until three standard deviations
of that mean are within the tolerance, or until its time is up. Under a local volatility it takes
one step for each observation, and the bias of those is left out. The references are Fourier series.
"""

import argparse
import time
from functools import partial
from itertools import count, islice
from typing import Any, NamedTuple

import numpy as np

import splitfem as sf
from benchmarks.measuring import timed, two_digits
from validation.recipes import Keys
from validation.references import simulation, worst_of
from validation.stored import stored
from validation.tables import heading, power_of_ten, row

# A batch has at most so many random numbers, which then stay in the cache.
_SCRAMBLINGS, _BATCH = 8, 2**17
# Of the tolerance: the accuracy of a reference.
_REFERENCE_SHARE = 0.2


class Note(NamedTuple):
    assets: int
    years: float
    observations: int
    tolerance: float
    local: bool = False

    @property
    def title(self) -> str:
        title = f"{self.assets} assets, {self.observations} observations in {self.years:g} years"
        return title + ", local volatility" * self.local

    @property
    def market(self) -> Keys:
        """The local volatility is about 1.5 times `vol` at today's spots."""
        vols = np.array([0.22, 0.28, 0.33, 0.25][: self.assets]) / (1.5 if self.local else 1)
        return {
            "spot": [100.0] * self.assets,
            "vol": vols.tolist(),
            "correlation": 0.55,
            "rate": 0.03,
            "dividend_yield": [0.02, 0.01, 0.03, 0.02][: self.assets],
        }

    @property
    def terms(self) -> Keys:
        return {
            "notional": 100.0,
            "maturity": self.years,
            "observations": np.linspace(0, self.years, self.observations + 1)[1:].tolist(),
            "autocall_level": 1.0,
            "coupon": 0.084 * self.years / self.observations,
            "coupon_level": 0.7,
            "memory": True,
            "knock_in_level": 0.6,
        }


NOTES = (
    Note(3, 3, 6, 5e-3),
    Note(3, 5, 60, 1e-2),
    Note(3, 5, 60, 1e-2, local=True),
    Note(4, 3, 12, 2e-2),
)


def price(note: Note) -> sf.Result:
    model: Any = sf.BlackScholes(**note.market)
    if note.local:
        model = sf.LocalVol(**note.market | {"vol": worst_of.mixture_formulas(**note.market)})
    return sf.price(model, sf.Autocallable(**note.terms), tolerance=note.tolerance)


def reference(note: Note) -> tuple[float, float]:
    keys = note.terms | {"accuracy": _REFERENCE_SHARE * note.tolerance}
    motion = worst_of.mixture_motion if note.local else worst_of.lognormal_motion
    compute = partial(worst_of.autocallable, note.market, **keys, motion=motion)
    return stored("references", (note.title, note.market, keys), compute)


def monte_carlo(note: Note, patience: float) -> tuple[float, int, float]:
    """Its seconds, its paths, and three standard deviations."""
    market, terms, started = note.market, note.terms, time.process_time()
    times = np.array(terms["observations"])

    def value(steps: Any) -> Any:
        if note.local:
            keys = {key: np.asarray(market[key]) for key in ("spot", "rate", "dividend_yield")}
            steps = steps @ simulation.loadings(market["correlation"], note.assets).T
            vol = partial(worst_of.mixture_vol, **market)
            spots = simulation.local_vol_paths(steps, times, **keys, vol=vol)
        else:
            spots = simulation.lognormal_paths(steps, times, **market)
        return simulation.note((spots / market["spot"]).min(axis=2), market["rate"], **terms)

    paths = 2 ** int(np.log2(_BATCH / len(times) / note.assets))
    runs = [simulation.batches(value, times, note.assets, paths, s) for s in range(_SCRAMBLINGS)]
    means: list[list[float]] = [[] for _ in runs]
    for doublings in count():
        for run, own in zip(runs, means, strict=True):
            own += islice(run, 2**doublings - len(own))
        error = 3 * np.std(np.mean(means, axis=1), ddof=1) / _SCRAMBLINGS**0.5
        seconds = time.process_time() - started
        if error <= note.tolerance or seconds > patience:
            break
    return seconds, paths * np.size(means), float(error)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--patience", type=float, default=8, help="seconds after which Monte Carlo stops doubling"
    )
    patience = parser.parse_args().patience
    price(Note(2, 1, 2, 0.1))  # Loads what a first price needs.
    heading(
        *("note", "tolerance", "our seconds", "our estimate", "off the reference by"),
        *("Monte Carlo's seconds", "its paths", "its three deviations"),
    )
    for note in NOTES:
        (result, seconds), (exact, accuracy) = timed(partial(price, note)), reference(note)
        theirs, paths, error = monte_carlo(note, patience)
        row(
            note.title,
            power_of_ten(note.tolerance),
            two_digits(seconds) + " (not converged)" * (not result.converged),
            power_of_ten(result.error_estimate),
            f"{power_of_ten(abs(result.price - exact))} ± {power_of_ten(accuracy)}",
            *(two_digits(theirs), f"{paths:,}", f"{error:.1e}".replace("e-0", "e-")),
        )


if __name__ == "__main__":
    main()
