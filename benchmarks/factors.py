"""The pricer against itself: `factors splitting` tries other ways through coupled factors, and
`factors range` times many factors, a model given as formulas, and vanishing diffusion."""

import json
import sys
import warnings
from functools import cache
from typing import Any

import splitfem as sf
from benchmarks.measuring import measured, milliseconds, timed, two_digits
from validation.as_sde import as_sde
from validation.quantlib.problems import PROBLEMS, Problem, recipe
from validation.tables import heading, power_of_ten, row

_COUPLED = {
    "two-rates": ("exchange rate with two short rates", 1e-4),
    "hybrid-barrier": ("Heston–Hull–White up-and-out call", 1e-3),
}
_WAYS = {
    "auto": "ADI, as `price` chooses",
    "condensed": "unsplit, behind a factorisation",
    "products": "unsplit, by Chebyshev's series",
}
_RIVAL_SECONDS = 15.0  # A way that needs longer is shown as not converged.
_VOLS = (0.2, 0.05, 0.01, 1e-3, 1e-4, 1e-6, 0.0)


def timed_price(problem: Problem, **solver: Any) -> tuple[sf.Result, float]:
    """The result and its seconds, from the parameters on."""
    with warnings.catch_warnings(action="ignore", category=sf.AccuracyWarning):
        return timed(lambda: sf.price(*problem.objects(), solver=sf.Solver(**solver)))


def _cost(name: str, **solver: Any) -> str:
    """In a process of its own, with the megabytes above those of a tiny problem."""
    run = measured(__file__, "price", name, json.dumps(solver))
    grown = max(run["megabytes"] - _least_megabytes(), 1.0)
    return f"{two_digits(run['seconds'])} s, {grown:,.0f} MB" + ", not converged" * (
        not run["converged"]
    )


@cache
def _least_megabytes() -> float:
    return measured(__file__, "price", "heston-fang-oosterlee", '{"tolerance": 1}')["megabytes"]


def _split(problem: Problem, tolerance: float, scheme: str, *, richardson: bool) -> str:
    """The fewest steps that come within the tolerance of the automatic solve, on its mesh.

    That solve runs first whenever a scheme is named, so its time is taken off.
    """
    automatic, before = timed_price(problem, tolerance=tolerance)
    runs = []
    for steps in (1, 2, 4, 8, 16, 32):
        result, seconds = timed_price(problem, tolerance=tolerance, scheme=scheme, steps=steps)
        assert result.discretisation["scheme"] == scheme
        runs.append((result.price, max(seconds - before, 0.0)))
        prices, times = zip(*runs[-1 - richardson :], strict=True)
        gap = abs(prices[-1] + (prices[-1] - prices[0]) / 3 - automatic.price)
        if gap <= tolerance or seconds > _RIVAL_SECONDS:
            break
    reached = "" if gap <= tolerance else f", and still {power_of_ten(gap)} off"
    return f"{two_digits(sum(times))} s for {steps} steps{reached}"


def splitting() -> None:
    heading("way", *(f"{title}, {power_of_ten(error)}" for title, error in _COUPLED.values()))
    for flows, title in _WAYS.items():
        keys = {"flows": flows, "max_seconds": _RIVAL_SECONDS}
        row(title, *(_cost(name, tolerance=own[1], **keys) for name, own in _COUPLED.items()))
    problem, tolerance = PROBLEMS["two-rates"], _COUPLED["two-rates"][1]
    row("`complex4`", _split(problem, tolerance, "complex4", richardson=False), "")
    row("`strang` with Richardson", _split(problem, tolerance, "strang", richardson=True), "")


def _as_formulas() -> None:
    for title, name, tolerance in (
        ("American put", "american-put", 1e-4),
        ("Heston call", "heston-fang-oosterlee", 1e-4),
        ("Heston up-and-out call", "heston-barrier", 1e-3),
    ):
        problem = PROBLEMS[name]
        rewritten = problem._replace(model={"kind": "sde", **as_sde(recipe(problem.model)).keys})
        (built_in, then), (own, now) = (
            timed_price(each, tolerance=tolerance) for each in (problem, rewritten)
        )
        assert own.converged and abs(own.price - built_in.price) <= 2 * tolerance
        row(f"{title}, with the model as formulas", f"{now / then:.1f} times the time of its class")


def _vanishing_diffusion() -> None:
    """The forward passes the barrier, and the put is exercised before its maturity."""
    model = {"kind": "black_scholes", "spot": 100.0, "rate": 0.05, "dividend_yield": 0.02}
    call = {"kind": "option", "type": "call", "strike": 99.0, "maturity": 1.0}
    touch = {"kind": "no_touch", "maturity": 1.0, "upper_barrier": 103.05}
    put = call | {"type": "put", "strike": 119.0, "maturity": 2.0, "exercise": "american"}
    for title, keys, contract in (
        ("up-and-out call with a rebate", {}, call | {"upper_barrier": 102.0, "rebate": 4.0}),
        ("no-touch beside the forward", {}, touch),
        ("American put", {"dividend_yield": 0.06}, put),
    ):
        problems = (Problem(model | keys | {"vol": vol}, contract) for vol in _VOLS)
        results, seconds = zip(
            *(timed_price(p, tolerance=1e-4, max_seconds=5) for p in problems), strict=True
        )
        row(
            f"{title} at 1e-4, {len(_VOLS)} volatilities from 0.2 to 0",
            f"{sum(each.converged for each in results)} converged, in {milliseconds(min(seconds))} "
            f"to {milliseconds(max(seconds))} ms",
        )


def whole_range() -> None:
    heading("work", "measured")
    row("put under two Heston variances, at 1e-3", _cost("double-heston", tolerance=1e-3))
    row("put on the worst of three shifted assets, at 1e-3", _cost("skewed-assets", tolerance=1e-3))
    _as_formulas()
    _vanishing_diffusion()


def _one_price(name: str, solver: str) -> None:
    result, seconds = timed_price(PROBLEMS[name], **json.loads(solver))
    print(json.dumps({"converged": result.converged, "seconds": seconds}))


if __name__ == "__main__":
    {"splitting": splitting, "range": whole_range, "price": _one_price}[sys.argv[1]](*sys.argv[2:])
