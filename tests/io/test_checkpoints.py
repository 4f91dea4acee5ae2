"""What the journal of a book and the checkpoint of a solve accept, refuse and keep."""

import errno
import json
import os
import shutil
import signal
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from sample_jobs import OWN_SDE

import splitfem as sf
from splitfem._cli.cir2.case import Case
from splitfem._cli.commands import price
from splitfem._grid.batch.batch import Batch
from splitfem._io.journal import journal
from splitfem._io.journal import marches as journal_marches
from splitfem._pricing.adjoint.task import SensitiveTask
from splitfem._pricing.refinement.task import Task

DATA = Path(__file__).parents[1] / "data"
JOB = (DATA / "journal_v1.toml").read_text()
SINGLY = JOB + "solver = {batches = false}\n"
SMALL = {"cells": 2, "cutoff": 2.0, "degree": 2, "steps": 4, "flows": sf.Flows(method="tensor")}


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Price a job in this process and in a fresh folder. Returns the status, rows and messages."""
    monkeypatch.chdir(tmp_path)

    def call(*flags, job=JOB):
        Path("job.toml").write_text(job)
        status = price.main(["job.toml", "--json", *map(str, flags)])
        out, err = capsys.readouterr()
        return status, json.loads(out)["results"], err

    return call


@pytest.fixture
def solves(monkeypatch):
    """The tasks and the batches solved so far, once for each call."""
    tasks = []

    def counted(solve):
        return lambda task, *others: tasks.append(task) or solve(task, *others)

    for kind in (Task, SensitiveTask, Batch):
        monkeypatch.setattr(kind, "solve", counted(kind.solve))
    return tasks


@pytest.fixture
def stopped(command, monkeypatch):
    """Run until just before the given number of results is exceeded."""
    record = journal.Journal.record_result

    def call(*flags, results=1, job=JOB):
        left = iter(range(results))

        def record_or_stop(*arguments):
            if next(left, None) is None:
                raise KeyboardInterrupt
            record(*arguments)

        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
            patch.setattr(journal.Journal, "record_result", record_or_stop)
            command(*flags, job=job)

    return call


def prices(rows):
    return [row["price"] for row in rows]


def contents(folder):
    return {file.name: file.read_bytes() for file in Path(folder).iterdir()}


def only_log(folder="saved"):
    (log,) = Path(folder).glob("*.log")
    return log


def test_a_finished_book_is_repeated_without_solving(command, solves):
    flags = ["--checkpoint", "saved", "--resume", "--greeks", "delta,vega"]
    first = command(*flags)[1]
    assert solves
    solves.clear()
    assert (command(*flags)[1], solves) == (first, [])


def test_levels_are_reused_only_by_the_code_that_computed_them(command, stopped, solves):
    command = partial(command, job=SINGLY)
    stopped("--checkpoint", "saved", results=0, job=SINGLY)
    before = len(solves)
    shutil.copytree("saved", "copy")
    solves.clear()
    resumed, after = command("--checkpoint", "saved", "--resume")[1], len(solves)
    solves.clear()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("splitfem._core.runtime.versions.__version__", "other")
        again = command("--checkpoint", "copy", "--resume")[1]
    assert before > 0
    assert len(solves) == before + after
    assert prices(resumed) == prices(again) == prices(command()[1])


MARCHES = {
    "exercise dates": ("exercise = [0.2, 0.4, 0.6, 0.8, 1]", "delta", 0),
    "time steps": ('exercise = "american"', "vega", 0),
    "a transposed solve": ("exercise = [0.2, 0.4, 0.6, 0.8, 1]", "vega", 2),
}
DIVIDENDS = "cash_dividends = [[0.3, 1], [0.7, 1]]"


@pytest.mark.parametrize(("keys", "greek", "repeated"), MARCHES.values(), ids=MARCHES)
def test_sigterm_stops_after_the_step_and_resumes(command, monkeypatch, keys, greek, repeated):
    """The stop comes two steps into the second solve. A transposed one needs its whole past."""
    job = f"""model = {{kind = "black_scholes", spot = 100, vol = 0.2, rate = 0.05, {DIVIDENDS}}}
    solver = {{batches = false}}
    contracts = [{{kind = "option", type = "put", strike = 100, maturity = 1, {keys}}}]"""
    flags, steps, stop = ["--greeks", greek, "--tolerance", 0.01], [], None
    after_step = journal_marches.SavedMarches.after_step

    def traced(marches, done, values):
        steps.append(done)
        if len(steps) == stop:
            signal.raise_signal(signal.SIGTERM)
        after_step(marches, done, values)

    monkeypatch.setattr(journal_marches.SavedMarches, "after_step", traced)
    monkeypatch.setattr(journal_marches, "SECONDS_WORTH_KEEPING", 0)
    (whole,) = command(*flags, "--checkpoint", "whole", job=job)[1]
    expected, stop = steps.copy(), steps.index(1, 1) + 2
    steps.clear()
    with pytest.raises(sf.Interrupted):
        command(*flags, "--checkpoint", "saved", job=job)
    assert steps == expected[:stop]
    (resumed,) = command(*flags, "--checkpoint", "saved", "--resume", job=job)[1]
    assert steps == expected[:stop] + expected[stop - repeated :]
    assert resumed["price"] == pytest.approx(whole["price"], abs=1e-6)
    assert resumed["greeks"] == pytest.approx(whole["greeks"], abs=1e-3)
    assert not list(Path("saved").glob("*.npz"))


@pytest.mark.parametrize(
    ("old", "new"), [("0.3]", "0.4]"), ("S = 100, y = 100", "y = 100, S = 100"), ("2031", "2032")]
)
def test_a_journal_knows_its_pieces_dates_and_order_of_variables(command, old, new):
    flags = ["--checkpoint", "saved", "--resume", "--tolerance", 0.1]
    command(*flags, job=OWN_SDE)
    assert "1 of 1 contracts are done" in command(*flags, job=OWN_SDE + "quote = 9")[2]
    with pytest.raises(sf.InputError, match="another job"):
        command(*flags, job=OWN_SDE.replace(old, new))


def test_a_missed_tolerance_is_taken_up_with_higher_limits(command):
    flags = ["--output", "r.json", "--tolerance", 1e-9]
    assert command(*flags, "--max-seconds", 1e-9)[0] == 3
    status, rows, messages = command(*flags, "--resume")
    assert (status, prices(rows)) == (0, prices(command("--tolerance", 1e-9)[1]))
    assert "resuming from r.json.checkpoint" in messages
    assert sorted(os.listdir()) == ["job.toml", "r.json"]


def test_the_default_journal_of_a_run_that_ended_gives_way(command):
    assert command("--output", "r.json", "--tolerance", 1e-9, "--max-seconds", 1e-9)[0] == 3
    assert command("--output", "r.json")[::2] == (0, "")
    assert sorted(os.listdir()) == ["job.toml", "r.json"]


def test_an_unfinished_default_journal_is_set_aside(command, stopped):
    stopped("--output", "r.json")
    before = contents("r.json.checkpoint")
    assert "--checkpoint r.json.checkpoint.1 --resume" in command("--output", "r.json")[2]
    assert contents("r.json.checkpoint.1") == before
    assert "1 of 3" in command("--checkpoint", "r.json.checkpoint.1", "--resume")[2]


@pytest.mark.parametrize(
    ("flags", "job", "reason"),
    [
        ([], JOB, "add --resume"),
        (["--resume"], JOB.replace("vol = 0.2", "vol = 0.2001"), "another job.* its model\\."),
        (["--resume"], JOB.replace("strike = 90", "strike = 91"), "another job.* its contracts\\."),
        (["--resume", "--tolerance", 0.1], JOB, "another job.* its solver settings\\."),
        (["--resume", "--greeks", "delta"], JOB, "another job.* its Greeks\\."),
    ],
    ids=["no-resume", "model", "contracts", "solver", "greeks"],
)
def test_a_refused_journal_is_left_as_it_was(command, stopped, flags, job, reason):
    stopped("--checkpoint", "saved")
    before = contents("saved")
    with pytest.raises(sf.InputError, match=reason):
        command("--checkpoint", "saved", *flags, job=job)
    assert contents("saved") == before


@pytest.mark.parametrize(
    ("pattern", "damage", "reason"),
    [
        ("*.json", lambda data: data[:100], "truncated or damaged"),
        ("*.json", lambda _: b"[]", "truncated or damaged"),
        ("*.json", lambda data: data.replace(b'version": 1', b'version": 2'), "format version 2"),
        ("*.log", lambda data: data.replace(b":", b":1", 1), "damaged in line 1"),
    ],
)
def test_a_damaged_journal_is_refused(command, stopped, pattern, damage, reason):
    stopped("--checkpoint", "saved")
    (file,) = Path("saved").glob(pattern)
    file.write_bytes(damage(file.read_bytes()))
    with pytest.raises(sf.InputError, match=reason):
        command("--checkpoint", "saved", "--resume")


def test_a_truncated_solve_in_a_journal_exits_with_2(python, stopped):
    stopped("--checkpoint", "saved")
    cut = (DATA / "checkpoint_v1.npz").read_bytes()[:-40]
    Path("saved", f"journal-{'0' * 16}-0.npz").write_bytes(cut)
    run = python(
        "-m", "splitfem", "price", "job.toml", "--checkpoint", "saved", "--resume", ranks=2
    )
    assert (run.returncode, run.stdout, len(run.stderr.splitlines())) == (2, "", 1)
    assert "truncated or damaged" in run.stderr


def test_a_record_cut_off_by_a_kill_is_computed_again(command):
    whole = command("--checkpoint", "saved")[1]
    only_log().write_bytes(only_log().read_bytes()[:-20])
    with pytest.warns(UserWarning, match="cut off"):
        _, rows, messages = command("--checkpoint", "saved", "--resume")
    assert prices(rows) == prices(whole)
    assert "2 of 3 contracts are done" in messages


def test_a_full_disk_costs_the_journal_and_not_the_results(command, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    expected = prices(command()[1])
    with monkeypatch.context() as patch, pytest.warns(UserWarning, match="no longer saved"):
        patch.setattr(os, "write", full)
        status, rows, _ = command("--checkpoint", "saved")
    assert (status, prices(rows)) == (0, expected)


def test_other_files_in_the_folder_are_kept(command):
    Path("r.json.checkpoint").mkdir()
    Path("r.json.checkpoint/journal-notes.log").write_text("mine")
    command("--output", "r.json")
    assert contents("r.json.checkpoint") == {"journal-notes.log": b"mine"}


@pytest.mark.parametrize(
    ("flags", "reason"),
    [
        ("--resume", "--resume: needs --checkpoint DIR or --output"),
        ("--checkpoint-every 5", "--checkpoint-every: needs"),
        ("--checkpoint job.toml", "--checkpoint: cannot write"),
        ("--output job.toml/r.json", "--output: cannot write"),
    ],
)
def test_bad_flags_are_refused_before_any_solve(command, solves, flags, reason):
    with pytest.raises(sf.InputError, match=reason):
        command(*flags.split())
    assert not solves


def test_a_version_1_journal_resumes(command, monkeypatch):
    shutil.copytree(DATA / "journal_v1", "saved")
    stored = json.loads(only_log().read_text().splitlines()[-1].partition(" ")[2])["result"]
    monkeypatch.setattr(journal, "__version__", "99")
    _, rows, messages = command("--checkpoint", "saved", "--resume")
    assert "1 of 3 contracts are done" in messages
    assert (rows[0]["price"], rows[0]["seconds"]) == (stored["price"], stored["seconds"])
    assert [row["discretisation"].get("splitfem") for row in rows] == ["0.1.0", None, None]
    assert prices(rows) == pytest.approx(prices(command()[1]), abs=2e-3)


@pytest.fixture
def saved(tmp_path):
    """The case SMALL after two of its four steps, in format version 1."""
    return Path(shutil.copy(DATA / "checkpoint_v1.npz", tmp_path))


def test_a_version_1_checkpoint_resumes(saved):
    case, steps = Case(**SMALL), []
    resumed = case.solve(lambda done, _: steps.append(done), sf.Checkpoint(saved, resume=True))
    assert steps == [3, 4]
    assert resumed(case.r0) == pytest.approx(case.solve()(case.r0), abs=1e-12)


@pytest.mark.parametrize(
    "change",
    [{"epsilon": 1.001}, {"steps": 5}, {"cutoff": 2.5}, {"degree": 3}, {"scheme": "complex6"}],
    ids=lambda change: next(iter(change)),
)
def test_the_checkpoint_of_another_solve_is_refused(saved, change):
    with pytest.raises(sf.InputError, match="belongs to another job"):
        Case(**SMALL | change).solve(None, sf.Checkpoint(saved, resume=True))


def test_a_checkpoint_is_refused_wherever_it_is_cut(saved):
    whole = saved.read_bytes()
    for length in np.linspace(0, len(whole) - 1, 12, dtype=int):
        saved.write_bytes(whole[:length])
        with pytest.raises(sf.InputError, match="truncated or damaged"):
            Case(**SMALL).solve(None, sf.Checkpoint(saved, resume=True))


def test_a_failed_save_keeps_the_last_checkpoint_and_the_solve(saved, monkeypatch):
    def half_written(file, **_):
        file.write(b"PK")
        raise OSError(errno.ENOSPC, "No space left on device")

    case, before = Case(**SMALL), contents(saved.parent)
    monkeypatch.setattr(np, "savez", half_written)
    with pytest.warns(UserWarning, match="cannot write the checkpoint.*No space"):
        solution = case.solve(None, sf.Checkpoint(saved, every=0, resume=True))
    assert solution(case.r0) == pytest.approx(case.solve()(case.r0), abs=1e-12)
    assert contents(saved.parent) == before


def test_the_cir2_result_file_keeps_the_keys_of_version_1(python, tmp_path):
    flags = ["--cells", 2, "--epsilon", 0.5, "--flows", "tensor", "--output", tmp_path, "--json"]
    printed = python("-m", "splitfem.cir2", *flags).json()
    new = json.loads((tmp_path / "result.json").read_text())
    old = json.loads((DATA / "cir2_result_v1.json").read_text())
    assert (new["format_version"], new["result"], new["inputs"]) == (1, printed, old["inputs"])
    assert (new["discretisation"]["cells"], new["libraries"]["numpy"]) == (2, np.__version__)
    for part in ("discretisation", "result"):
        assert new[part].keys() >= old[part].keys()
