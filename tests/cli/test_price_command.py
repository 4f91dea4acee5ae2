"""`splitfem price`: its flags, its outputs and its exit statuses."""

import csv
import errno
import io
import json
import math
import os
import sys
from dataclasses import replace
from pathlib import Path
from statistics import NormalDist

import pandas
import pytest

import splitfem
from splitfem import InputError, Result, Results, SolverError, SplitfemError
from splitfem._cli.books.plots import file_names
from splitfem._cli.books.table import rounded
from splitfem._cli.commands import price
from splitfem._io.results import output
from splitfem._pricing.book import Book

DATA = Path(__file__).parents[1] / "data"
JOBS = Path(__file__).parents[2] / "examples" / "jobs"
JOB = DATA / "job_v1.toml"
CALL, DELTA = 10.450583572185565, 0.6368306511756191  # By the Black–Scholes formula.
RATES = '[model]\nkind = "hull_white"\nkappa = 0.1\nsigma = 0.01\nrate = 0.05\n'


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    """The command in this process and in an empty folder: its status, stdout and stderr."""
    monkeypatch.chdir(tmp_path)

    def command(*arguments):
        status = price.main(list(map(str, arguments)))
        return status, *capsys.readouterr()

    return command


def saved(name, text):
    Path(name).write_text(text, encoding="utf-8")
    return name


def strict(text):
    return json.loads(text, parse_constant=lambda name: pytest.fail(f"{name} is not JSON"))


def csv_rows(path):
    with open(path, encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def test_the_table(run):
    status, out, err = run(JOB, "--greeks", "Delta")
    header, call, knocked = (line.split() for line in out.splitlines())
    assert (status, err, header) == (0, "", ["id", "price", "error", "delta"])
    assert float(call[1]) == pytest.approx(CALL, abs=2e-6)
    assert float(call[3]) == pytest.approx(DELTA, abs=1e-5)
    assert (knocked[0], float(knocked[1])) == ("-knocked", 2)


@pytest.mark.parametrize(
    ("value", "error", "shown"),
    [
        (10.4505835, 3e-4, "10.4506"),
        (18036.4, 28.0, "18036"),
        (-1e-9, 1e-3, "0.000"),
        (1 / 3, 1e-30, "0.333333333333"),
        (2.5, 0.0, "2.5"),
        (1.2345, math.inf, "1.23"),
        (None, None, "-"),
    ],
)
def test_digits_follow_the_error(value, error, shown):
    assert rounded(value, error) == shown


def test_json_keeps_version_1(run):
    _, out, _ = run(JOB, "--greeks", "delta", "--json", "--output", "new/out.JSON")
    new, old = strict(out), strict((DATA / "results_v1.json").read_text())
    assert strict(Path("new/out.JSON").read_text()) == new
    assert os.listdir("new") == ["out.JSON"]
    assert (new["format_version"], new["solver"]["tolerance"]) == (1, 1e-6)
    assert new.keys() == old.keys()
    assert new["model"].items() >= old["model"].items()
    assert new["libraries"]["splitfem"] == splitfem.__version__
    for now, then in zip(new["results"], old["results"], strict=True):
        assert now.keys() >= then.keys()
        assert now["discretisation"].keys() >= then["discretisation"].keys()
        assert now["contract"].items() >= then["contract"].items()
        assert now["price"] == pytest.approx(then["price"], abs=2e-6)
        assert now["greeks"] == pytest.approx(then["greeks"], abs=1e-5)


def test_csv_keeps_version_1(run):
    run(JOB, "--greeks", "delta", "--output", "out.csv")
    new, old = pandas.read_csv("out.csv"), pandas.read_csv(DATA / "results_v1.csv")
    assert [name for name in new if name in old] == list(old)
    assert Path("out.csv").read_bytes().startswith(b"id,price,")
    for name in ("id", "converged", "tolerance", "format_version"):
        assert list(new[name]) == list(old[name])
    assert list(new.price) == pytest.approx([CALL, 2], abs=1e-6)
    assert strict(new.libraries[0])["splitfem"] == splitfem.__version__

    job, model, contract = splitfem.read_job(JOB), strict(new.model[0]), strict(new.contract[1])
    assert (model.pop("kind"), contract.pop("kind")) == ("black_scholes", "option")
    assert splitfem.BlackScholes(**model) == job.model
    assert splitfem.Option(**contract) == job.contracts[1]
    assert splitfem.Solver(**strict(new.solver[0])) == job.solver


def test_ids_stay_text_in_a_spreadsheet(run):
    ids = ["=1+1", "+a", "-b", "@c", "Zürich 東京", 'a,"b"\nc']
    with open("book.csv", "w", encoding="utf-8", newline="") as file:
        csv.writer(file).writerows([["id", "kind", "maturity"], *([i, "bond", 1] for i in ids)])
    _, out, _ = run(saved("job.toml", RATES), "--contracts", "book.csv", "--output", "out.csv")
    assert [row["id"] for row in csv_rows("out.csv")] == ["'" + i for i in ids[:4]] + ids[4:]
    assert Path("out.csv").read_bytes().startswith(b"\xef\xbb\xbf")
    assert len(out.splitlines()) == 1 + len(ids)


def test_numbers_that_are_not_finite_are_left_out():
    job = splitfem.read_job(JOB)
    book = Book(job.model, job.contracts[:1], job.solver)
    result = Result(id="\tx", price=-1.0, error_estimate=math.inf, converged=False, tolerance=1)
    results = [replace(result, greeks={"delta": (math.nan, 1.0)})]
    [row] = strict(output.as_json(book, results))["results"]
    assert (row["error_estimate"], row["greeks"]) == (None, {"delta": [None, 1]})
    output.write_csv(text := io.StringIO(), book, results)
    assert text.getvalue().splitlines()[1].startswith("'\tx,-1.0,,False,1,,1.0,")


def test_books_add_to_the_job_and_a_curve_replaces_its_rate(run):
    job = saved("job.toml", RATES + '[[contracts]]\nkind = "bond"\nmaturity = 1\n')
    Path("a.csv").write_bytes("id;kind;maturity;face;desk\nЯ;bond;2;1.000;x\n".encode("cp1251"))
    books = ["--contracts", "a.csv", "--contracts", saved("b.csv", "kind,maturity\nbond,3\n")]
    curve = ["--curve", saved("curve.csv", "1;2%\n")]
    _, out, err = run(job, *books, *curve, "--decimal", "comma", "--encoding", "cp1251", "--json")
    prices = {row["id"]: row["price"] for row in strict(out)["results"]}
    assert list(prices) == ["contract-1", "Я", "contract-3"]
    expected = [math.exp(-0.02), 1000 * math.exp(-0.04), math.exp(-0.06)]
    assert list(prices.values()) == pytest.approx(expected, rel=2e-5)
    assert err.splitlines() == [
        "read curve.csv: 1 zero rate of 2%, at 1Y",
        "note: a.csv: ignored the column(s) `desk`",
    ]


def test_an_empty_book(run):
    status, out, err = run(saved("job.toml", RATES), "--json", "--output", "out.csv")
    assert (status, strict(out)["results"]) == (0, [])
    assert "no contracts" in err
    assert pandas.read_csv("out.csv").price.empty
    assert run("job.toml")[1].split() == ["id", "price", "error"]


def test_flags_override_the_solver(run):
    settings = {"tolerance": 0.01, "scheme": "strang", "flows": "condensed", "max_unknowns": 1e6}
    settings |= {"max_steps": 999, "max_dates": 9, "max_memory": 1.5, "max_seconds": 60}
    flags = [f"--{key.replace('_', '-')}={value}" for key, value in settings.items()]
    assert strict(run(JOB, "--json", *flags)[1])["solver"].items() >= settings.items()


def test_a_flag_raises_a_limit(run):
    bond = '[[contracts]]\nkind = "bond"\nmaturity = 5\ncoupon = 0.1\n[solver]\nMax_Dates = 2\n'
    with pytest.raises(InputError, match=r"5 dates, with an estimated .* GB"):
        run(saved("job.toml", RATES + bond))
    assert run("job.toml", "--max-dates", 5)[0] == 0


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        (["--greeks", "detla"], "argument --greeks: .* did you mean `delta`"),
        (["--scheme", "strng"], "argument --scheme: .* did you mean `strang`"),
        (["--flows", "mnf"], "argument --flows: 'mnf' is unknown"),
        (["--tolerance", "0"], "argument --tolerance: must be a positive number"),
        (["--max-steps", "1.5"], "argument --max-steps: should be a valid integer"),
        (["--decimal", "dot"], "argument --decimal: must be point or comma"),
        (["--max-file-size", "1e-5"], "exceed max_file_size"),
        (["--projection-curve", "book.csv"], "a `black_scholes` model takes no projection_curve"),
        (["--column", "a"], "argument --column: must be two names with ="),
        (["--column", "Desk=id"], "no table was found with the heading `Desk`"),
        (["--default", "exercize=american"], "argument --default: .* did you mean `exercise`"),
        (["--valuation-date", "1/2/2030"], "must be a date such as"),
        (["--contracts", "none.csv", "--greeks", "x"], "2 problems\n.*\nnone.csv: cannot be read"),
        (["--output", "out.xlsx"], "must end in .csv or .json"),
        (["--output", "folder.csv"], "is a folder"),
        (["--output", "book.csv/out.csv"], "cannot write"),
        (["--output", "x" * 300 + ".csv"], "cannot write"),
        (["--output", "link.csv", "--contracts", "book.csv"], "is one of the inputs"),
        (["--plot", "book.csv"], "argument --plot: cannot write"),
    ],
)
def test_bad_flags_are_refused_before_solving(flags, expected, run, monkeypatch):
    Path("folder.csv").mkdir()
    Path("link.csv").symlink_to(saved("book.csv", "kind,maturity\n"))
    monkeypatch.setattr(Book, "price", lambda *_, **__: pytest.fail("solving began"))
    with pytest.raises(InputError, match=expected):
        run(JOB, *flags)


def test_a_missed_tolerance_is_marked(run):
    status, out, err = run(JOB, "--tolerance", "1e-18", "--max-unknowns", 200, "--output", "o.csv")
    assert status == 3
    assert out.splitlines()[1].endswith("NOT CONVERGED")
    assert err.startswith("warning: call: price missed the tolerance")
    assert float(csv_rows("o.csv")[0]["price"]) == pytest.approx(CALL, abs=1e-3)


def test_a_failed_solve_leaves_the_other_results(run, monkeypatch):
    results = Book.results

    def failing(book, group, *rest):
        if 1 in group:
            raise SolverError("it broke")
        return results(book, group, *rest)

    monkeypatch.setattr(Book, "results", failing)
    status, out, err = run(JOB, "--output", "out.json")
    assert (status, err) == (1, "error: -knocked: the solve failed: it broke\n")
    assert out.splitlines()[2].split() == ["-knocked", "-", "-", "FAILED"]
    prices = [row["price"] for row in strict(Path("out.json").read_text())["results"]]
    assert prices == [pytest.approx(CALL, abs=1e-6), None]


def test_a_full_disk_costs_neither_the_results_nor_the_old_file(run, monkeypatch, capsys):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    def write_to_a_full_disk(*arguments):
        with monkeypatch.context() as patch:
            patch.setattr(os, "fsync", full)
            output.write_results(*arguments)

    monkeypatch.setattr(price, "write_results", write_to_a_full_disk)
    with pytest.raises(SplitfemError, match=r"cannot write out.csv \(No space") as caught:
        run(JOB, "--json", "--output", saved("out.csv", "old"))
    assert not isinstance(caught.value, InputError)
    assert len(strict(capsys.readouterr().out)["results"]) == 2
    assert Path("out.csv").read_text() == "old"
    assert sorted(os.listdir()) == ["out.csv", "out.csv.checkpoint"]  # No partial file.


def test_plots(run):
    job = saved("job.toml", JOB.read_text().replace('id = "call"', "id = '../$\\x$ call'"))
    status, _, err = run(job, "--greeks", "delta", "--plot", "plots", "--tolerance", 1e-3)
    assert (status, os.listdir("plots")) == (0, ["x_call.png"])
    assert Path("plots/x_call.png").read_bytes().startswith(b"\x89PNG")
    assert "note: -knocked: no plot" in err  # A slow machine reports its progress first.


def test_plot_names_are_safe_and_distinct():
    names = file_names(["a/b", "A:b", "..", "é" * 300])
    assert names == ["a_b.png", "A_b-2.png", "contract.png", "é" * 50 + ".png"]


def test_results_as_a_frame(monkeypatch):
    failed = Result(id="a", price=None, error_estimate=None, converged=False, tolerance=1)
    greeks, mesh = {"delta": (0.1, 0.2), "rho": 3.0}, {"cells": [4, 5]}
    good = replace(failed, id="b", price=2.0, greeks=greeks, discretisation=mesh)
    frame = Results([failed, good]).to_frame()
    assert list(frame)[5:] == ["delta_1", "delta_2", "rho", "cells", "seconds", "message"]
    assert frame.loc[1, ["id", "price", "delta_2", "cells"]].tolist() == ["b", 2.0, 0.2, "4x5"]
    assert frame.price.isna().tolist() == [True, False]
    assert "price" in Results().to_frame()
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(splitfem.StackError, match="pip install pandas"):
        Results([good]).to_frame()


# The vanilla is Heston's Fourier price, the zero is on the curve, and the American put is the
# textbook value. The Bermudan swaption is pinned from a run at a hundredth of its tolerance.
@pytest.mark.parametrize(
    ("job", "flags", "name", "expected"),
    [
        ("heston_barrier", [], "vanilla", 8.80266),
        ("bermudan_swaption", [], "bermudan", 18035.65),
        ("american_put", [], "american-put", 6.09037),
        ("hull_white", ["--contracts", JOBS / "book.csv"], "zero", 100 * math.exp(-0.17)),
    ],
)
def test_the_example_jobs(job, flags, name, expected, run):
    status, out, err = run(JOBS / f"{job}.toml", "--json", *flags)
    [row] = [row for row in strict(out)["results"] if row["id"] == name]
    assert (status, "warning" in err) == (0, False)
    assert row["price"] == pytest.approx(expected, abs=row["tolerance"])


@pytest.mark.parametrize("ranks", [1, 2])
def test_a_run_prints_once(ranks, python, tmp_path):
    (tmp_path / "book.csv").write_text(
        "id,kind,maturity,upper_barrier,desk\n東,no_touch,1,90,x\n", encoding="utf-8"
    )
    flags = ["--contracts", "book.csv", "--output", "out.csv"]
    ascii_only = {"PYTHONIOENCODING": "ascii"}
    done = python("-m", "splitfem", "price", JOB, *flags, ranks=ranks, cwd=tmp_path, env=ascii_only)
    assert (done.returncode, done.stderr.count("ignored the column")) == (0, 1), done.stderr
    ids = [line.split()[0] for line in done.stdout.splitlines()]
    assert ids == ["id", "call", "-knocked", "\\u6771"]
    prices = [float(row["price"]) for row in csv_rows(tmp_path / "out.csv")]
    assert prices == pytest.approx([CALL, 2, 0], abs=1e-6)


@pytest.mark.parametrize("ranks", [1, 2])
def test_bad_input_exits_with_2_and_prints_once(ranks, python, tmp_path):
    (tmp_path / "job.toml").write_text(JOB.read_text().replace("maturity = 1", "maturity = nan"))
    done = python("-m", "splitfem", "price", "job.toml", ranks=ranks, cwd=tmp_path)
    assert (done.returncode, done.stdout) == (2, "")
    assert done.stderr.splitlines() == [
        "error: 2 problems",
        "job.toml: contract 1 (call): maturity: should be a finite number (got nan)",
        "job.toml: contract 2 (-knocked): maturity: should be a finite number (got nan)",
    ]


def test_flags_replace_market_data_and_each_file_is_accounted_for(run):
    flags = {
        "--curve": "Tenor,DF\n1Y,0.95\n",
        "--dividend-curve": "t,yield\n1,1%\n",
        "--vol-curve": "Expiry,Vol (%)\n6M,25\n1Y,20\n",
        "--proportional-dividends": "t,fraction\n0.5,0.02\n",
    }
    words = [word for flag, text in flags.items() for word in (flag, saved(flag[2:], text))]
    _, out, err = run(JOB, "--json", "--strict", *words)
    assert err.splitlines() == [
        "read curve: 1 discount factor of 0.95, at 1Y",
        "read dividend-curve: 1 zero rate of 1%, at 1Y",
        "read proportional-dividends: 1 proportional dividend of 2%, at 6M",
        "read vol-curve: 2 volatilities from 20% to 25%, 6M to 1Y",
    ]
    forward = 98 * math.exp(-0.01) / 0.95
    d = math.log(forward / 100) / 0.2 + 0.1
    expected = 0.95 * (forward * NormalDist().cdf(d) - 100 * NormalDist().cdf(d - 0.2))
    assert strict(out)["results"][0]["price"] == pytest.approx(expected, abs=1e-6)
    with pytest.raises(InputError, match=r"curve: .* look like percentages"):
        run(JOB, "--strict", "--curve", saved("curve", "t,rate\n1,0.45\n"))
