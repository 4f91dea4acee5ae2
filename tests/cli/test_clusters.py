"""The form cache, foreign launchers, idle ranks and lone failures, and `splitfem doctor`."""

import os
import shutil
import stat
import subprocess
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from threading import Barrier

import pytest

from splitfem import StackError
from splitfem._cli.cir2.case import Case
from splitfem._core.runtime.launcher import evidence_of_copies
from splitfem._core.runtime.startup import BETWEEN_NAMESPACES
from splitfem._fem.compilation import cache

TINY = ["-m", "splitfem.cir2", "--cells", 1, "--cutoff", 1, "--degree", 1, "--steps", 1, "--json"]


@pytest.fixture(scope="module")
def tiny_price():
    case = Case(cells=1, cutoff=1.0, degree=1, steps=1)
    return pytest.approx(case.measure(case.solve())["price"], abs=1e-10)


@pytest.fixture
def places(tmp_path, monkeypatch):
    """The chosen cache, and the fallback in a temporary folder of the test's own."""
    (tmp_path / "tmp").mkdir()
    monkeypatch.setenv("SPLITFEM_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "tmp"))
    return tmp_path / "cache", tmp_path / "tmp" / f"splitfem-{os.getuid()}"


def fetch(meanwhile=lambda: None):
    def build(folder):
        (folder / "kernel").write_text("code")
        meanwhile()
        return "built"

    return cache.cached("entry", lambda folder: (folder / "kernel").read_text(), build)


def test_jobs_that_all_build_at_once_leave_one_entry(places):
    with ThreadPoolExecutor(8) as pool:
        assert list(pool.map(fetch, [Barrier(8, timeout=60).wait] * 8)) == ["built"] * 8
    assert (os.listdir(places[0]), fetch()) == (["entry"], "code")


@pytest.mark.parametrize("damage", [lambda file: file.write_text("co"), os.unlink])
def test_a_damaged_entry_is_rebuilt(places, damage):
    fetch()
    damage(places[0] / "entry" / "kernel")
    assert (fetch(), fetch()) == ("built", "code")


def test_scratch_folders_of_killed_jobs_are_swept_once_old(places):
    old, recent = (places[0] / f"building-{digit * 32}" for digit in "01")
    for folder in (old, recent):
        folder.mkdir(parents=True)
    os.utime(old, (0, 0))
    assert fetch() == "built"
    assert sorted(os.listdir(places[0])) == [recent.name, "entry"]


def test_the_umask_decides_who_shares_an_entry(places):
    previous = os.umask(0o027)
    try:
        fetch()
    finally:
        os.umask(previous)
    assert stat.S_IMODE((places[0] / "entry").stat().st_mode) == 0o750


def test_an_unwritable_cache_falls_back_to_a_private_folder(places):
    places[0].touch()  # Permissions would not stop root.
    assert (fetch(), fetch()) == ("built", "code")
    assert (os.listdir(places[1]), stat.S_IMODE(places[1].stat().st_mode)) == (["entry"], 0o700)


@pytest.mark.parametrize("flaw", ["open to others", "a link"])
def test_a_fallback_that_others_could_fill_is_not_used(places, flaw):
    fetch()
    if flaw == "a link":
        places[1].rmdir()
        places[1].symlink_to(places[0].rename(places[0].with_name("elsewhere")))
    else:
        places[0].replace(places[1])
    places[1].chmod(0o700 if flaw == "a link" else 0o777)
    places[0].touch()
    cache._private_folder.cache_clear()
    assert (fetch(), fetch()) == ("built", "code")


def test_with_no_usable_folder_the_variable_is_named(places, monkeypatch):
    places[0].touch()
    monkeypatch.setattr(tempfile, "tempdir", str(places[0]))
    with pytest.raises(StackError, match="Set SPLITFEM_CACHE"):
        fetch()


@pytest.mark.slow
def test_real_jobs_share_a_cold_cache_without_a_home(python, tmp_path, tiny_price):
    (tmp_path / "home").touch()
    env = dict.fromkeys(["SPLITFEM_CACHE", "XDG_CACHE_HOME"])
    env |= {"HOME": tmp_path / "home", "TMPDIR": tmp_path}
    with ThreadPoolExecutor(3) as pool:
        runs = list(pool.map(lambda _: python(*TINY, env=env), range(3)))
    assert [run.json()["price"] for run in runs] == [tiny_price] * 3
    modules = list(tmp_path.glob("splitfem-*/*/*.so"))
    assert len(modules) == 5  # Each part's mass and stiffness, and the diffusion's faces.

    os.truncate(modules[0], 1000)
    assert python(*TINY, env=env).json()["price"] == tiny_price
    assert python(*TINY, env=env | {"CC": "no-such-compiler"}).json()["price"] == tiny_price


def test_more_ranks_than_cells_solve_save_and_resume(python, tmp_path, tiny_price):
    flags = [*TINY, "--checkpoint", tmp_path / "state", "--checkpoint-every", 0, "--resume"]
    first, second = (python(*flags, ranks=2).json() for _ in range(2))
    assert (first["price"], first["ranks"]) == (tiny_price, 2)
    assert (second["price"], second["linear_solves"]) == (tiny_price, 0)


SLURM_JOB = {"SLURM_JOB_ID": "7", "SLURM_NTASKS": "16", "SLURM_PROCID": "0"}


@pytest.mark.parametrize(
    ("environment", "evidence"),
    [
        ({}, None),
        ({"OMPI_COMM_WORLD_SIZE": "4"}, "OMPI_COMM_WORLD_SIZE"),
        ({"PMI_SIZE": "4"}, "PMI_SIZE"),
        ({"PMI_SIZE": "1"}, None),
        ({"PMI_SIZE": ""}, None),
        ({"PMI_SIZE": "4", "SPLITFEM_INDEPENDENT": "1"}, None),
        (SLURM_JOB, None),
        (SLURM_JOB | {"SLURM_ARRAY_TASK_ID": "3", "SLURM_ARRAY_TASK_COUNT": "8"}, None),
        (SLURM_JOB | {"SLURM_STEP_NUM_TASKS": "1"}, None),
        (SLURM_JOB | {"SLURM_STEP_NUM_TASKS": "16"}, "SLURM_STEP_NUM_TASKS"),
        (SLURM_JOB | {"SLURM_STEP_NUM_TASKS": "16", "PMI_SIZE": "1"}, None),
        (SLURM_JOB | {"SLURM_STEP_NUM_TASKS": "16", "SLURM_PTY_PORT": "1"}, None),
    ],
)
def test_copies_are_told_from_lone_processes(environment, evidence):
    assert evidence_of_copies(environment) == evidence


@pytest.mark.parametrize(
    ("command", "more"), [("cir2", {"PMIX_NAMESPACE": "job", "PMIX_RANK": 0}), ("price", {})]
)
def test_commands_refuse_a_foreign_launcher(python, command, more):
    job = Path(__file__).parents[1] / "data" / "journal_v1.toml"
    arguments = TINY if command == "cir2" else ["-m", "splitfem", "price", job]
    run = python(*arguments, env={"OMPI_COMM_WORLD_SIZE": 4, **more})
    assert (run.returncode, run.stdout, len(run.stderr.splitlines())) == (1, "", 1)
    assert "4 copies (OMPI_COMM_WORLD_SIZE), and each believes it is alone" in run.stderr


FAILING_ALONE = """
import time
from mpi4py import MPI
from splitfem._cli.runner import run
from splitfem._core.runtime import parallel
parallel._GRACE_SECONDS = 0.2
comm = MPI.COMM_WORLD
def fail(*_):
    if comm.rank == 1:
        raise MemoryError("on one rank")
def in_a_solve():
    from splitfem._cli.cir2.case import Case
    Case(cells=2).solve(fail)
def in_a_book():
    with parallel.together(comm):
        fail()
        time.sleep(3600)
run({})
"""


@pytest.mark.parametrize("where", ["in_a_solve", "in_a_book"])
def test_an_error_on_one_rank_ends_the_run_with_one_message(python, where):
    run = python("-c", FAILING_ALONE.format(where), ranks=2)
    assert (run.returncode, run.stderr.count("error:")) == (1, 1)
    assert "MemoryError: on one rank (on rank 1)" in run.stderr


def test_doctor_on_two_ranks(python):
    report = python("-m", "splitfem", "doctor", "--json", ranks=2).json()
    assert report["ok"]
    assert {check["status"] for check in report["checks"].values()} == {"ok"}
    assert "on 2 rank(s)" in report["checks"]["solve"]["detail"]


@pytest.mark.parametrize(
    ("missing", "statuses", "advice"),
    [
        ("mpi4py", {"mpi": "failed", "solve": "skipped"}, "pip install mpi4py"),
        ("slepc4py", {"petsc": "failed", "price": "ok"}, "pip install dolfinx-solver-complex"),
        ("numpy", {"libraries": "failed", "mpi": "ok"}, "cannot import numpy"),
    ],
)
def test_doctor_explains_a_broken_stack(python, missing, statuses, advice):
    script = (
        f"import sys; sys.modules['{missing}'] = None; from splitfem.__main__ import main; main()"
    )
    run = python("-c", script, "doctor")
    found = {words[1]: words[0] for line in run.stdout.splitlines() if (words := line.split())}
    assert (run.returncode, len(run.stderr.splitlines())) == (1, 1)
    assert found.items() >= statuses.items()
    assert advice in run.stdout


def test_precompiled_forms_serve_without_a_compiler(python, tmp_path, tiny_price):
    script = (
        "from splitfem._cli.commands import doctor_checks; doctor_checks._DEGREES = {2: [1]}; "
        "from splitfem.__main__ import main; main()"
    )
    env = {"SPLITFEM_CACHE": tmp_path}
    assert python("-c", script, "doctor", "--precompile", "--json", env=env).json()["ok"]
    env |= {"CC": "no-such-compiler", "TMPDIR": tmp_path}
    assert python(*TINY, env=env).json()["price"] == tiny_price


LARGE_MESSAGE = """
from splitfem._cli import runner
runner.run(lambda: runner.say(len(runner.world().allgather(bytes(10**7))[1])))
"""


def test_ranks_in_user_namespaces_of_their_own_exchange_large_messages(python):
    if not shutil.which("unshare") or subprocess.run(["unshare", "-Ur", "true"]).returncode:
        pytest.skip("needs user namespaces")
    unshared = (
        "import os, sys; os.execvp('unshare', ['unshare', '-Ur', sys.executable, *sys.argv[1:]])"
    )
    assert python("-c", unshared, "-c", LARGE_MESSAGE, ranks=2).json() == 10**7
    definition = (Path(__file__).parents[2] / "hpc" / "splitfem.def").read_text()
    assert all(f"{name}={value}" in definition for name, value in BETWEEN_NAMESPACES.items())
