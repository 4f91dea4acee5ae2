"""The paper's computation, through its command."""

import csv
import json
import math
import sys

import matplotlib.image
import numpy as np
import pytest
from sde_problems import MESHES, riccati_bond

import splitfem as sf
from splitfem._cli.cir2 import command as cir2

SMALL = ["--cells", 4, "--cutoff", 4]


@pytest.fixture
def command(monkeypatch, capsys):
    """Call the command in this process, and return what it prints."""

    def call(*flags):
        monkeypatch.setattr(sys, "argv", ["cir2", *map(str, flags)])
        cir2.main()
        printed = capsys.readouterr().out
        return json.loads(printed) if "--json" in flags else printed

    return call


def read_rows(path):
    with path.open() as file:
        return [{k: float(v or "nan") for k, v in row.items()} for row in csv.DictReader(file)]


def test_one_rank_and_two_agree(python, tmp_path):
    one = python("-m", "splitfem.cir2", "--json").json()
    two = python("-m", "splitfem.cir2", "--json", "--output", tmp_path, ranks=2).json()
    assert [(run["ranks"], run["dofs"], run["steps"]) for run in (one, two)] == [
        (1, 4225, 8),
        (2, 4225, 8),
    ]
    for name in ("price", "exact", "weighted_error", "pointwise_error"):
        assert two[name] == pytest.approx(one[name], abs=1e-8)
    assert one["price"] == pytest.approx(one["exact"], abs=2e-6)
    assert "seconds" in one
    assert (tmp_path / "solution.pvd").is_file()


@pytest.mark.parametrize("flows", ["tensor", pytest.param("mfn", marks=pytest.mark.slow)])
def test_convergence_study_reproduces_the_table(command, tmp_path, flows):
    printed = command("--study", "convergence", "--flows", flows, "--output", tmp_path)
    rows = read_rows(tmp_path / "convergence.csv")
    assert [(row["epsilon"], row["steps"], row["dofs"]) for row in rows] == [
        (epsilon, 2**k, 4225) for epsilon in (1, 0.125) for k in range(6)
    ]
    weighted, pointwise = (
        [row[name] for row in rows] for name in ("weighted_error", "pointwise_error")
    )
    assert [float(f"{e:.1e}") for e in weighted[:3]] == [1.4e-2, 3.2e-3, 4.3e-4]
    assert [float(f"{e:.2e}") for e in weighted[3:6]] == [3.80e-5, 2.65e-6, 1.71e-7]
    table = [4.6e-2, 1.1e-2, 1.6e-3, 1.39e-4, 9.7e-6, 6.3e-7]  # Mostly to two digits.
    assert pointwise[:6] == pytest.approx(table, rel=0.035)
    assert weighted[9] == pytest.approx(3.73e-5, rel=2e-3)
    for eight in (3, 9):
        assert pointwise[eight] < 1e-3
        order = math.log2(weighted[eight + 1] / weighted[eight + 2])
        assert rows[eight + 2]["order"] == pytest.approx(order)
        assert order >= 3.85
    assert "3.80e-05" in printed
    assert matplotlib.image.imread(tmp_path / "convergence.png").std() > 0.05


def test_the_study_compares_the_drift_flows_as_the_noise_vanishes(command, tmp_path):
    transports = ["supg", "dg", "characteristics"]
    flags = ["--study", "convergence", "--transport", *transports, "--flows", "tensor"]
    rows = command(*flags, "--output", tmp_path, "--json")["rows"]
    finest = [row for row in rows if row["steps"] == 32]
    assert [(row["epsilon"], row["transport"]) for row in finest] == [
        (epsilon, transport) for epsilon in (1, 0.125, 0) for transport in transports
    ]
    assert [row["order"] for row in finest] == pytest.approx([3.95] * 9, abs=0.03)
    assert [row["weighted_error"] for row in finest] == pytest.approx([1.69e-7] * 9, rel=0.02)
    assert matplotlib.image.imread(tmp_path / "convergence.png").std() > 0.05


def test_truncation_study(command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    printed = command("--study", "truncation", "--flows", "tensor", "--json")["rows"]
    assert printed == read_rows(tmp_path / "truncation.csv")
    errors = {row["cutoff"]: row["weighted_error"] for row in printed}
    assert errors == pytest.approx(dict.fromkeys([2, 4, 8, 16, 32], 3.80e-5), rel=2e-3)
    assert matplotlib.image.imread(tmp_path / "truncation.png").std() > 0.05


@pytest.mark.parametrize(("scheme", "error"), [("complex6", 1.5e-8), ("complex4-opt", 1.5e-6)])
def test_better_schemes(command, scheme, error):
    found = command("--scheme", scheme, "--flows", "tensor", "--json")
    assert found["weighted_error"] == pytest.approx(error, rel=0.04)


@pytest.mark.parametrize(
    ("kappa", "theta", "sigma", "maturity"),
    [
        ((1.2, 0.4), (0.03, 0.05), (0.1, 0.15), 2.5),
        ((0.5, 2.0), (0.04, 0.01), (0.5, 0.6), 1.0),  # 4κθ < σ² in both factors.
        ((-1e-1, 0.8), (-0.02, 0.03), (0.05, 0.2), 0.5),
        ((15.5, 20.5), (0.025, 0.025), (0.0, 0.0), 0.1),
    ],
)
def test_other_parameters_between_the_nodes(command, kappa, theta, sigma, maturity):
    r0 = np.array([0.0137, 0.2219])
    model = ["--kappa", *kappa, "--theta", *theta, "--sigma", *sigma, "--maturity", maturity]
    result = command(*model, "--r0", *r0, "--cutoff", 3, "--steps", 12, "--json")
    a, b = np.transpose([riccati_bond(*p, maturity) for p in zip(kappa, theta, sigma, strict=True)])
    assert result["exact"] == pytest.approx(np.exp(a.sum() - b @ r0), abs=1e-12)
    assert result["price"] == pytest.approx(result["exact"], abs=5e-7)


def test_readable_output(command):
    price = command(*SMALL, "--json")["price"]
    printed = command(*SMALL)
    assert f"{price:.10f}" in printed
    assert "289 unknowns" in printed


@pytest.mark.parametrize(
    "flags",
    [
        ["--flows", "rational"],
        ["--flows", "condensed"],
        ["--iterative"],
        ["-splitfem_diffusion_pc_factor_mat_solver_type", "mumps"],
    ],
)
def test_solver_flags_keep_the_price(command, flags):
    default, other = command(*SMALL, "--json"), command(*SMALL, *flags, "--json")
    assert other["price"] == pytest.approx(default["price"], abs=1e-8)
    assert other["flows"] == (flags[1] if flags[0] == "--flows" else "mfn")


def test_krylov_dimension_by_flag_and_by_petsc_option(command):
    options = ["-splitfem_drift_mfn_ncv", 30, "-splitfem_diffusion_mfn_ncv", 30]
    default, flag, option = (
        command(*SMALL, "--steps", 2, *flags, "--json")["linear_solves"]
        for flags in ([], ["--krylov-dimension", 30], options)
    )
    assert flag == option > 2 * default


def test_mesh_file(command):
    result = command("--mesh", MESHES / "triangle.msh", "--json")
    assert result["dofs"] == 33 * 34 // 2
    assert result["pointwise_error"] == pytest.approx(1.39e-4, rel=0.01)


def test_resuming_from_a_checkpoint_repeats_no_work(command, tmp_path):
    flags = [*SMALL, "--json", "--checkpoint", tmp_path / "state.npz", "--checkpoint-every", 0]
    first, second = command(*flags), command(*flags, "--resume")
    assert (second["price"], second["linear_solves"]) == (first["price"], 0)


@pytest.mark.parametrize(
    ("flags", "named"),
    [
        ("--steps 0", "--steps"),
        ("--steps 2.5", "--steps"),
        ("--stpes 4", "--stpes"),
        ("--step 4", "--step"),
        ("-steps 4", "-steps"),
        ("--epsilon -1", "--epsilon"),
        ("--maturity nan", "--maturity"),
        ("--degree -2", "--degree"),
        ("--cutoff 0", "--cutoff"),
        ("--scheme rk4", "--scheme"),
        ("--kappa 1", "--kappa"),
        ("--kappa -1e-3 1", "--kappa and --theta"),
        ("--sigma 0.1 inf", "--sigma"),
        ("--r0 17 0", "--r0"),
        ("--r0 3 3 --steps 1 --mesh triangle.msh", "--r0"),
        ("--mesh missing.toml", "--mesh"),
        ("--mesh cir2.toml --cells 4", "--cells"),
        ("--mesh triangle.msh --flows tensor", "--flows"),
        ("--mesh cir2.toml --study truncation", "--mesh"),
        ("--output cir2.toml", "--output"),
        ("--transport supg dg", "--transport"),
        ("--transport dg --scheme unsplit", "--transport"),
        ("--resume", "--resume"),
        ("--checkpoint-every 0", "--checkpoint-every"),
        ("--flows tensor --iterative", "--iterative"),
        ("--flows rational --krylov-dimension 30", "--krylov-dimension"),
        ("-splitfem_drfit_mfn_ncv 30", "-splitfem_drfit_mfn_ncv"),
        ("-splitfem_drift_ksp_view --stpes 4", "--stpes"),
    ],
)
def test_bad_flags_are_named(command, monkeypatch, flags, named):
    monkeypatch.chdir(MESHES)
    with pytest.raises(sf.InputError, match=named):
        command(*flags.split())


@pytest.mark.parametrize("ranks", [1, 2])
def test_a_bad_flag_exits_with_one_line(python, ranks):
    run = python("-m", "splitfem.cir2", "--steps", "0", ranks=ranks)
    assert (run.returncode, run.stdout, len(run.stderr.splitlines())) == (2, "", 1)
    assert "--steps" in run.stderr


def test_help_is_printed_once(python):
    run = python("-m", "splitfem.cir2", "--help", ranks=2)
    assert (run.returncode, run.stdout.count("usage:")) == (0, 1)
