"""Single prices against QuantLib, on families of random draws. Arguments pick some families."""

import sys
from functools import partial
from statistics import mean

import splitfem as sf
from benchmarks.curves import Run, draw
from benchmarks.families import FAMILIES, Family
from benchmarks.measuring import milliseconds, timed, two_digits
from benchmarks.rivals import chosen, usual_error
from validation.quantlib.problems import Problem
from validation.tables import heading, power_of_ten, row

PLOTTED = ("american", "dividends", "heston", "heston-american", "heston-barrier", "bermudan")


def _price(problem: Problem, tolerance: float) -> float:
    """From the parameters on."""
    result = sf.price(*problem.objects(), tolerance=tolerance)
    assert result.converged
    return result.price


def ours(family: Family, tolerance: float) -> tuple[list[float], list[float]]:
    """The seconds and the error of each draw."""
    problems = family.problems()
    runs = [timed(partial(_price, problem, tolerance), most=3) for problem in problems]
    errors = [
        abs(price - family.reference(p)) for p, (price, _) in zip(problems, runs, strict=True)
    ]
    return [seconds for _, seconds in runs], errors


def compared(family: Family, *, plotted: bool) -> dict[str, list[Run]]:
    """Prints a row for each rival, and returns the curves of error against time."""
    problems, tolerance = family.problems(), family.tolerance
    exact = list(map(family.reference, problems))
    seconds, errors = ours(family, tolerance)
    own = [family.title, power_of_ten(tolerance), milliseconds(mean(seconds))]
    own.append(power_of_ten(max(errors)))
    curves = {"splitfem": [Run(mean(seconds), usual_error(errors))]}
    for looser in (10, 100) if plotted else ():
        times, misses = ours(family, looser * tolerance)
        curves["splitfem"].insert(0, Run(mean(times), usual_error(misses)))
    if not family.rivals:
        row(*own, "", "", "")
    for name, ladders in family.rivals.items():
        best = chosen(ladders, problems, exact, tolerance)
        rungs = [rung for rung in best.ladder.rungs() if rung.work <= best.work]
        curves[name] = [
            Run(rung.seconds(problems[0]), usual_error(list(rung.errors(problems, exact))))
            for rung in (rungs if plotted else [best])
        ]
        theirs, error = curves[name][-1]
        lead = two_digits(theirs / mean(seconds))
        outcome = lead if error <= tolerance else f"it only reaches {power_of_ten(error)}"
        row(*own, name, milliseconds(theirs), outcome)
        own = [""] * len(own)
    return curves


def main() -> None:
    names = sys.argv[1:] or list(FAMILIES)
    _price(FAMILIES["heston"].problems()[0], 1.0)  # Loads what a first price needs.
    heading(
        "family", "tolerance", "our ms", "our worst error", "rival", "its ms", "its time / ours"
    )
    curves = {name: compared(FAMILIES[name], plotted=name in PLOTTED) for name in names}
    if set(PLOTTED) <= curves.keys():
        draw({FAMILIES[name].title: curves[name] for name in PLOTTED}, "work-precision.png")


if __name__ == "__main__":
    main()
