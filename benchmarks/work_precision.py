"""Error against time for splitfem and for QuantLib's finite differences, on one core each."""

import argparse
import sys
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from statistics import geometric_mean
from typing import Any

import QuantLib as ql
from curves import Curve, Run, Time, draw
from peer_engines import american_by_integral_equation
from peer_problems import Problem
from peers import PEERS, Peer
from report import hardware, heading, row, timed

import splitfem as sf

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from references import heston

OURS, PLAIN, RICHARDSON = "splitfem", "QuantLib", "QuantLib with Richardson"
# A ladder ends after a run of this many seconds.
LONGEST = 8.0


@dataclass(frozen=True)
class Study:
    """`errors` get a row in the table. The ladder of tolerances ends at `tightest`."""

    title: str
    errors: tuple[float, ...]
    tightest: float


HESTON = {
    **{f"heston-inthout-foulon-{n}": f"Heston, in 't Hout–Foulon {n}" for n in range(1, 5)},
    "heston-fang-oosterlee": "Heston, Fang–Oosterlee",
}
STUDIES = {
    **{name: Study(title, (1e-3, 1e-4, 1e-5), 1e-6) for name, title in HESTON.items()},
    "heston-barrier": Study("Heston up-and-out call", (1e-3, 1e-4), 1e-4),
    "american-put": Study("American put", (1e-3, 1e-4, 1e-5), 1e-6),
    "g2-bermudan": Study("G2++ Bermudan swaption", (1e-5, 1e-6), 1e-8),
    "heston-hull-white": Study("Heston–Hull–White", (1e-1, 1e-3), 1e-3),
}


def reference(problem: Problem, study: Study) -> float:
    """A Fourier integral or an integral equation. Failing both, our own far finer price."""
    keys = {
        key: value for key, value in (problem.model | problem.contract).items() if key != "kind"
    }
    if keys.get("exercise") == "american":
        return american_by_integral_equation(problem)
    if "rate_sigma" in keys:
        assert keys.pop("rho_sr") == keys.pop("rho_vr") == 0
        return heston.hull_white_european(**keys)
    if "v0" in keys and "upper_barrier" not in keys:
        return heston.european(**keys)
    return sf.price(*problem.objects(), tolerance=study.tightest / 100).price


def runs(price: Callable[[Any], float], settings: Iterable[Any], exact: float) -> list[Run]:
    done = []
    for setting in settings:
        value, seconds = timed(partial(price, setting))
        done.append(Run(seconds, abs(value - exact)))
        if seconds > LONGEST:
            break
    return done


def our_price(problem: Problem, tolerance: float) -> float:
    """From the parameters on: nothing is kept from one call to the next."""
    result = sf.price(*problem.objects(), tolerance=tolerance)
    assert result.converged
    return result.price


def curves(peer: Peer, study: Study) -> dict[str, Curve]:
    exact, size = reference(peer.problem, study), peer.problem.model.get("spot", 1.0)
    tolerances = [size * 10.0**-digits for digits in range(2, 12)]
    tolerances = [each for each in tolerances if each > 0.99 * study.tightest]
    plain, richardson = peer.plain, peer.richardson
    # Where QuantLib stops short, it is granted the full order of its scheme from there on.
    return {
        OURS: Curve(runs(partial(our_price, peer.problem), tolerances, exact)),
        PLAIN: Curve(runs(peer.price, plain.grids(), exact), sum(plain.growth) / 2),
        RICHARDSON: Curve(
            runs(peer.extrapolated_price, richardson.pairs(), exact), sum(richardson.growth) / 4
        ),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("build/bench"), help="for the plots")
    output = parser.parse_args().output
    print(f"Milliseconds on {hardware()}; QuantLib {ql.__version__}; * is extrapolated.\n")
    ratios = ("faster, reaching", "faster, asked")
    heading("problem", "error", PLAIN, RICHARDSON, "splitfem, reaching", "splitfem, asked", *ratios)
    panels, european = {}, {}
    for name, study in STUDIES.items():
        panels[study.title] = measured = curves(PEERS[name], study)
        for error in study.errors:
            times = [measured[label].time_to(error) for label in (PLAIN, RICHARDSON, OURS)]
            times.append(Time(timed(partial(our_price, PEERS[name].problem, error))[1]))
            _report(study.title, error, times, min(times[:2]))
            if name in HESTON:
                european.setdefault(error, []).append([*times, min(times[:2])])
    for error, table in european.items():
        *times, best = (
            Time(geometric_mean(t.seconds for t in column), any(t.extrapolated for t in column))
            for column in zip(*table, strict=True)
        )
        _report("Heston Europeans, geometric mean", error, times, best)
    draw(panels, output / "work-precision.png", columns=3)
    headline = ("heston-fang-oosterlee", "heston-barrier", "g2-bermudan")
    titles = [STUDIES[name].title for name in headline]
    draw({title: panels[title] for title in titles}, output / "headline.png", columns=3)


def _report(title: str, error: float, times: list[Time], best_peer: Time) -> None:
    ratios = (float(f"{best_peer.seconds / ours.seconds:.2g}") for ours in times[2:])
    mark = "*" * best_peer.extrapolated
    row(title, f"{error:.0e}".replace("e-0", "e-"), *times, *(f"{r:,g}{mark}" for r in ratios))


if __name__ == "__main__":
    main()
