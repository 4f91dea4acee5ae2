"""Kill a book or a solve, resume on another number of ranks, and get the uninterrupted result."""

import json
import os
import signal
import subprocess
import time
from contextlib import contextmanager, suppress
from dataclasses import dataclass

import pytest
from conftest import _ENVIRONMENT, TESTS, python_command

import splitfem as sf
from splitfem._cli.cir2.case import Case
from splitfem._cli.commands import calibrate, implied_vol, price, risk

HELD = TESTS / "held_command.py"
MODEL = 'model = {kind = "black_scholes", spot = 100, vol = 0.2, rate = 0.05}\n'
PUT = '[[contracts]]\nid = "{0}"\nkind = "option"\ntype = "put"\nstrike = {0}\nmaturity = 1\n'
# Each contract is then solved alone, and a stop falls between two of them.
SINGLY = MODEL + "solver = {batches = false}\n"
BOOK = SINGLY + "".join(PUT.format(strike) + "upper_barrier = 140\n" for strike in range(95, 105))
SOLVE = MODEL + 'solver = {flows = "mfn", scheme = "complex4", steps = 4, tolerance = 0.1}\n'
SOLVE += PUT.format(100)
CIR2 = ["splitfem.cir2", "--cells", 2, "--cutoff", 2, "--steps", 4, "--json"]

# Between them, these send each signal to a launcher and to a lone process.
KILLS = pytest.mark.parametrize(
    ("number", "before", "after"),
    [(signal.SIGTERM, 2, 1), (signal.SIGKILL, 1, 2)],
    ids=["SIGTERM-2-1", "SIGKILL-1-2"],
)
OTHER_KILLS = pytest.mark.parametrize(
    ("number", "before", "after"),
    [(signal.SIGTERM, 1, 2), (signal.SIGKILL, 2, 1)],
    ids=["SIGTERM-1-2", "SIGKILL-2-1"],
)


@dataclass
class Held:
    process: subprocess.Popen
    ranks: list[int]

    def signal(self, number):
        """Signal the launcher, as a user would. It cannot pass SIGKILL on."""
        for pid in self.ranks if number == signal.SIGKILL else [self.process.pid]:
            with suppress(ProcessLookupError):  # The launcher ends the others once one has died.
                os.kill(pid, number)
        return self.process.communicate(timeout=120)


@contextmanager
def held(folder, point, count, *command, ranks):
    with subprocess.Popen(
        python_command(HELD, folder, point, count, *command, ranks=ranks),
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        env=_ENVIRONMENT,
        start_new_session=True,
    ) as process:
        try:
            deadline = time.monotonic() + 120
            while len(marks := list(folder.glob("held-*"))) < ranks:
                assert process.poll() is None, process.communicate()[1]
                assert time.monotonic() < deadline, "the run never reached its holding point"
                time.sleep(0.02)
            yield Held(process, [int(mark.name.removeprefix("held-")) for mark in marks])
        finally:
            if process.poll() is None:
                os.killpg(process.pid, signal.SIGKILL)


def take_trace(folder, kind):
    lines = (folder / "trace").read_text().splitlines()
    (folder / "trace").unlink()
    return sorted(int(line.split()[1]) for line in lines if line.startswith(kind))


def written(folder, text):
    (folder / "job.toml").write_text(text)
    return folder / "job.toml"


def uninterrupted(path, **how):
    job = sf.read_job(path)
    return sf.price(job.model, job.contracts, solver=job.solver, **how)


def assert_stopped(run, number, stdout, stderr):
    assert run.process.returncode != 0
    if number == signal.SIGTERM:
        assert (run.process.returncode, stdout) == (1, "")
        assert stderr.count("stopped by a signal") == 1
        assert "--resume continues" in stderr


@pytest.fixture(scope="module")
def bond():
    case = Case(cells=2, cutoff=2.0, steps=4)
    return case.measure(case.solve())


@KILLS
def test_a_killed_book_prices_only_the_rest(python, tmp_path, number, before, after):
    job, output = written(tmp_path, BOOK), tmp_path / "r.json"
    command = ["splitfem", "price", job, "--greeks", "delta", "--output", output]
    with held(tmp_path, "result", 2, *command, ranks=before) as run:
        assert_stopped(run, number, *run.signal(number))
    first = take_trace(tmp_path, "result")
    assert (len(first), output.exists()) == (2 * before, False)

    resumed = python(HELD, tmp_path, "none", 0, *command, "--resume", ranks=after)
    assert resumed.returncode == 0, resumed.stderr
    assert f"{len(first)} of 10 contracts are done" in resumed.stderr
    assert sorted(first + take_trace(tmp_path, "result")) == list(range(10))
    rows = json.loads(output.read_text())["results"]
    assert [(r["id"], r["price"], r["error_estimate"], r["greeks"]) for r in rows] == [
        (r.id, r.price, r.error_estimate, r.greeks) for r in uninterrupted(job, greeks="delta")
    ]
    assert not (tmp_path / "r.json.checkpoint").exists()


@KILLS
def test_a_killed_batch_prices_only_the_rest(python, tmp_path, number, before, after):
    """A signal lets the batch in hand finish, which is a small part of this book."""
    (book := tmp_path / "book.csv").write_text(
        "kind,type,maturity,exercise,strike\n"
        + "".join(f"option,put,1,american,{80 + place / 25}\n" for place in range(1000))
    )
    job, output = written(tmp_path, MODEL), tmp_path / "r.json"
    command = ["splitfem", "price", job, "--contracts", book, "--output", output]
    with held(tmp_path, "result", 2, *command, ranks=before) as run:
        assert_stopped(run, number, *run.signal(number))
    first = take_trace(tmp_path, "result")
    assert 2 <= len(first) < 1000

    assert python(HELD, tmp_path, "none", 0, *command, "--resume", ranks=after).returncode == 0
    assert sorted(first + take_trace(tmp_path, "result")) == list(range(1000))
    whole = sf.read_job(job, books=[book])
    prices = [row["price"] for row in json.loads(output.read_text())["results"]]
    assert prices == [each.price for each in sf.price(whole.model, whole.contracts)]


QUOTED = SINGLY + "".join(
    PUT.format(strike).replace("maturity = 1", f'maturity = {time}\nexercise = "american"\n')
    + f"quote = {quote}\n"
    for strike, time, quote in ((95, 0.5, 3.9), (100, 1, 8.0), (105, 1.5, 12.1))
)


@pytest.mark.parametrize(
    ("module", "flags", "point", "count", "number", "before", "after"),
    [
        (risk, ["--greeks=delta", "--spot-moves=-0.1,0.1"], "result", 4, signal.SIGKILL, 1, 1),
        (implied_vol, [], "search", 1, signal.SIGTERM, 1, 2),
        (calibrate, ["--fit=vol"], "result", 1, signal.SIGKILL, 2, 1),
    ],
    ids=["risk", "implied-vol", "calibrate"],
)
def test_other_killed_commands_do_only_the_rest(
    python, tmp_path, capsys, module, flags, point, count, number, before, after
):
    job, output = str(written(tmp_path, QUOTED)), tmp_path / "r.json"
    name, arguments = module.__name__.rpartition(".")[2], [job, *flags, "--output", str(output)]
    command = ["splitfem", name.replace("_", "-"), *arguments]
    with held(tmp_path, point, count, *command, ranks=before) as run:
        assert_stopped(run, number, *run.signal(number))
    first = set((tmp_path / "trace").read_text().splitlines())
    (tmp_path / "trace").unlink()
    with pytest.raises(sf.InputError, match="belongs to another job"):
        price.main([job, "--output", str(output), "--resume"])

    resumed = python(HELD, tmp_path, "none", 0, *command, "--resume", ranks=after)
    assert resumed.returncode == 0, resumed.stderr
    assert "resuming from" in resumed.stderr
    rest = (tmp_path / "trace").read_text().splitlines()
    assert rest and not [line for line in rest if line in first and not line.startswith("step")]
    assert not (tmp_path / "r.json.checkpoint").exists()

    def timeless():
        return json.loads(output.read_text(), object_hook=lambda keys: keys | {"seconds": 0})

    found = timeless()
    assert module.main(arguments) == 0
    assert found == timeless()


def test_other_quotes_are_another_fit(tmp_path, capsys):
    flags = ["--fit=vol", "--max-iterations=1", "--checkpoint", str(tmp_path / "saved"), "--resume"]
    assert calibrate.main([str(written(tmp_path, QUOTED)), *flags]) == 3
    with pytest.raises(sf.InputError, match="differs in its command, flags or quotes"):
        calibrate.main([str(written(tmp_path, QUOTED.replace("3.9", "4"))), *flags])


@OTHER_KILLS
def test_a_killed_contract_continues_inside_its_solve(python, tmp_path, number, before, after):
    job = written(tmp_path, SOLVE)
    command = ["splitfem", "price", job, "--json", "--checkpoint", tmp_path / "saved"]
    often = ["--checkpoint-every", 0] if number == signal.SIGKILL else []
    with held(tmp_path, "step", 3, *command, *often, ranks=before) as run:
        assert_stopped(run, number, *run.signal(number))
    take_trace(tmp_path, "step")

    (row,) = python(HELD, tmp_path, "none", 0, *command, "--resume", ranks=after).json()["results"]
    assert take_trace(tmp_path, "step")[0] == (3 if number == signal.SIGKILL else 4)
    assert row["discretisation"]["ranks"] == after
    assert row["price"] == pytest.approx(uninterrupted(job)[0].price, abs=1e-8)
    assert not list((tmp_path / "saved").glob("*.npz"))


@KILLS
def test_a_killed_cir2_run_continues(python, tmp_path, bond, number, before, after):
    command = [*CIR2, "--checkpoint", tmp_path / "state"]
    often = ["--checkpoint-every", 0] if number == signal.SIGKILL else []
    with held(tmp_path, "step", 2, *command, *often, ranks=before) as run:
        assert_stopped(run, number, *run.signal(number))
    take_trace(tmp_path, "step")

    result = python(HELD, tmp_path, "none", 0, *command, "--resume", ranks=after).json()
    assert take_trace(tmp_path, "step")[0] == (2 if number == signal.SIGKILL else 3)
    assert result["ranks"] == after
    for name in ("price", "weighted_error", "pointwise_error"):
        assert result[name] == pytest.approx(bond[name], abs=1e-10)


def test_sigusr1_saves_and_carries_on(tmp_path, bond):
    with held(tmp_path, "step", 2, *CIR2, "--checkpoint", tmp_path / "state", ranks=2) as run:
        stdout, stderr = run.signal(signal.SIGUSR1)
    assert run.process.returncode == 0, stderr
    assert json.loads(stdout)["price"] == pytest.approx(bond["price"], abs=1e-10)
    assert (tmp_path / "state").is_file()


def test_a_running_book_keeps_its_checkpoint_to_itself_and_survives_sigusr1(python, tmp_path):
    command = ["splitfem", "price", written(tmp_path, BOOK), "--output", tmp_path / "r.csv"]
    with held(tmp_path, "result", 2, *command, ranks=1) as run:
        second = python("-m", *command, "--resume")
        run.signal(signal.SIGUSR1)
    assert (second.returncode, run.process.returncode) == (2, 0)
    assert "in use by another run" in second.stderr
    assert take_trace(tmp_path, "result") == list(range(10))
