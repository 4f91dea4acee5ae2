"""Whole chains and books of American options, in batches."""

import tempfile
import time
import warnings
from pathlib import Path
from statistics import median

import numpy as np
import QuantLib as ql

import splitfem as sf
from benchmarks.measuring import measured, timed, two_digits
from validation.quantlib import engines
from validation.tables import heading, power_of_ten, row

MARKET = {"spot": 100.0, "rate": 0.05, "dividend_yield": 0.0, "vol": 0.25}
MATURITIES, STRIKES = (np.arange(2, 25, 2) / 12).tolist(), np.linspace(75, 125, 50).tolist()
TOLERANCE, ONE_CORE = 1e-4, sf.Solver(max_threads=1)
JOB = Path(__file__).parents[1] / "examples" / "jobs" / "american_put.toml"


def _puts(maturity: float) -> list[sf.Option]:
    return [
        sf.Option(type="put", strike=k, maturity=maturity, exercise="american") for k in STRIKES
    ]


def _by_integral_equation(scheme: object) -> list[float]:
    engine = ql.QdFpAmericanEngine(engines.lognormal_process(MARKET), scheme)
    terms = [{"type": "put", "strike": k, "maturity": t} for t in MATURITIES for k in STRIKES]
    return [
        engines.value(engines.vanilla(each | {"exercise": "american"}), engine) for each in terms
    ]


def chain() -> None:
    """Both sides make their options within the time."""
    count, schemes = len(MATURITIES) * len(STRIKES), ql.QdFpAmericanEngine
    exact = np.array(_by_integral_equation(schemes.highPrecisionScheme()))

    def report(title: str, prices: list[float], seconds: float, truth: np.ndarray) -> None:
        row(title, two_digits(1e6 * seconds / count), power_of_ten(np.abs(prices - truth).max()))

    def plain() -> list[float]:
        puts = [put for maturity in MATURITIES for put in _puts(maturity)]
        results = sf.price(sf.BlackScholes(**MARKET), puts, tolerance=TOLERANCE, solver=ONE_CORE)
        return [result.price for result in results]

    def paying(tolerance: float = TOLERANCE) -> list[float]:
        """Each maturity has eight dividends of its own, at a yield of 2%."""
        prices = []
        for maturity in MATURITIES:
            paid = [[(k + 0.5) * maturity / 8, maturity / 4] for k in range(8)]
            model = sf.BlackScholes(**MARKET, cash_dividends=paid)
            results = sf.price(model, _puts(maturity), tolerance=tolerance, solver=ONE_CORE)
            prices += [result.price for result in results]
        return prices

    heading(f"{count} American puts", "µs an option", "worst error")
    report("splitfem", *timed(plain), exact)
    report("splitfem, with eight dividends each", *timed(paying), np.array(paying(TOLERANCE / 30)))
    for name in ("accurate", "fast"):
        scheme = getattr(schemes, f"{name}Scheme")()
        found = timed(lambda scheme=scheme: _by_integral_equation(scheme))
        report(f"QuantLib's integral equation, {name}", *found, exact)


def _implied_volatilities() -> None:
    """Each quote is a price at a known volatility, with a bid and an ask around it."""
    paid = [[(2 + 3 * quarter) / 12, 0.25] for quarter in range(8)]
    options, vols = [], []
    for maturity in np.geomspace(0.02, 2, 20).tolist():
        for z in np.linspace(-2.5, 1, 50).tolist():
            vol, strike = 0.25 - 0.03 * z + 0.01 * z * z, 100 * np.exp(0.25 * z * maturity**0.5)
            model = sf.BlackScholes(**MARKET | {"vol": vol}, cash_dividends=paid)
            terms = {"strike": strike, "maturity": maturity, "exercise": "american"}
            both = [sf.Option(type=side, **terms) for side in ("call", "put")]
            for option, found in zip(both, sf.price(model, both, tolerance=1e-5), strict=True):
                sides = {"bid": 0.998 * found.price, "ask": 1.002 * found.price}
                options.append(sf.Option(type=option.type, **terms, **sides))
                vols.append(vol)
    with warnings.catch_warnings(action="ignore", category=sf.AccuracyWarning):
        found, seconds = timed(lambda: sf.implied_vol(model, options, solver=ONE_CORE))
    errors = [
        abs(one.implied_vol - vol) for one, vol in zip(found, vols, strict=True) if one.converged
    ]
    row(
        f"implied volatilities of {len(options):,} options with dividends: bid, middle and ask",
        f"{two_digits(seconds)} s; {len(errors):,} found, at most {power_of_ten(max(errors))} off",
    )


def _book(count: int, *, varied: bool) -> str:
    random, lines = (
        np.random.default_rng(0),
        ["kind,type,strike,maturity,exercise" + ",vol" * varied],
    )
    for number in range(count):
        side, strike, maturity = ("put", "call")[number % 2], *random.uniform((80, 0.1), (120, 2))
        vol = f",{random.uniform(0.15, 0.45):.4f}" * varied
        lines.append(f"option,{side},{strike:.2f},{maturity:.3f},american{vol}")
    return "\n".join(lines)


def _from_file_to_file(count: int, *, varied: bool) -> None:
    with tempfile.TemporaryDirectory() as folder:
        (job := Path(folder, "job.toml")).write_text(
            '[model]\nkind = "black_scholes"\nspot = 100\nvol = 0.25\nrate = 0.05\n'
            "dividend_yield = 0.02\n"
        )
        (book := Path(folder, "book.csv")).write_text(_book(count, varied=varied))
        flags = ["--contracts", book, "--tolerance", TOLERANCE, "--output", Path(folder, "out.csv")]
        for threads in (2,) if varied else (1, 2):
            command = "-m", "splitfem", "price", job, *flags, "--max-threads", threads
            run = measured(*command, prints_json=False)
            own = ", each with its own volatility" * varied
            row(
                f"{count:,} options from a file to a file{own}, "
                + ("one thread", "two threads")[threads - 1],
                f"{two_digits(run['wall'])} s, {run['megabytes']:.0f} MB",
            )


def _in_memory() -> None:
    puts, seconds = [put for maturity in MATURITIES for put in _puts(maturity)] * 20, []
    for threads in (1, 2):
        solver, started = sf.Solver(max_threads=threads), time.perf_counter()
        sf.price(sf.BlackScholes(**MARKET), puts, tolerance=TOLERANCE, solver=solver)
        seconds.append(time.perf_counter() - started)
    row(
        f"`price` on a list of {len(puts):,} puts, one thread and two",
        " and ".join(f"{two_digits(each)} s" for each in seconds),
    )


def main() -> None:
    chain()
    print()
    heading("work", "measured")
    _implied_volatilities()
    _in_memory()
    _from_file_to_file(100_000, varied=False)
    _from_file_to_file(100_000, varied=True)
    walls = [measured("-m", "splitfem", "price", JOB, "--json")["wall"] for _ in range(5)]
    row("the command `splitfem price` for one put, with its start", f"{median(walls):.2f} s")


if __name__ == "__main__":
    main()
