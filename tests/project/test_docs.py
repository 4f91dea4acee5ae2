"""The manual's snippets run and print what their comments say, and its links lead somewhere.

Commands that need another machine or an installer stand in `console` blocks, which are not run.
"""

import os
import re
import sys
from pathlib import Path

import pytest

import splitfem
import splitfem.forms

ROOT = Path(__file__).parents[2]
PAGES = {path.name: path for path in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]}
SHELL = "import subprocess, sys; sys.exit(subprocess.run(['sh', '-ec', sys.argv[1]]).returncode)"


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", PAGES[page].read_text(), re.DOTALL | re.M)


def pages_with(language):
    return [page for page in PAGES if blocks(page, language)]


@pytest.fixture
def checkout(tmp_path):
    """Stands in for the checkout, so that the snippets leave their files elsewhere."""
    for name in ("examples", "meshes", "Makefile", "pyproject.toml", "constraints.txt", "setup.py"):
        (tmp_path / name).symlink_to(ROOT / name)
    return tmp_path


@pytest.mark.parametrize("page", pages_with("python"))
def test_python(page, checkout, python):
    code = "".join(blocks(page, "python"))
    run = python("-W", "error::UserWarning", "-c", code, cwd=checkout)
    assert run.returncode == 0, run.stderr
    promised = re.findall(r"^print\(.*  # (.*)$", code, re.MULTILINE)
    assert run.stdout.splitlines() == promised if promised else run.stdout


@pytest.mark.parametrize("page", pages_with("sh"))
def test_shell(page, checkout, python):
    """`make` only says what it would do, since one of its targets is this test."""
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    environment = {"PATH": path, "MAKEFLAGS": "--dry-run"}
    run = python("-c", SHELL, "".join(blocks(page, "sh")), cwd=checkout, env=environment)
    assert run.returncode == 0, run.stderr
    assert run.stdout


def test_the_sample_job_is_priced(tmp_path, python):
    (tmp_path / "job.toml").write_text(blocks("jobs.md", "toml")[0])
    printed = python("-m", "splitfem", "price", tmp_path / "job.toml", "--json").json()
    assert [result["converged"] for result in printed["results"]] == [True]


@pytest.mark.parametrize("page", PAGES)
def test_links(page):
    for file, anchor in re.findall(r"\]\((?!https://)([^)#]*)#?([^)]*)\)", PAGES[page].read_text()):
        target = PAGES[page].parent / (file or page)
        assert target.exists(), file
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text().lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", text).replace(" ", "-") for text in headings]


def test_the_index_lists_every_page():
    listed = re.findall(r"^\| \[[^]]+\]\(([\w-]+\.md)\)", PAGES["index.md"].read_text(), re.M)
    assert sorted(listed) == sorted(PAGES.keys() - {"README.md", "index.md"})


def test_the_citation_and_the_changelog_name_this_version():
    assert f"\nversion: {splitfem.__version__}\n" in (ROOT / "CITATION.cff").read_text()
    assert (
        re.findall(r"^## (.*)", (ROOT / "CHANGELOG.md").read_text(), re.M)[0]
        == splitfem.__version__
    )


@pytest.mark.slow
def test_the_site_builds_and_has_every_public_name(python, tmp_path):
    pytest.importorskip("sphinx", reason="`make docs` installs it")
    run = python("-m", "sphinx", "--quiet", "--fail-on-warning", ROOT / "docs", tmp_path)
    assert run.returncode == 0, run.stderr
    reference = (tmp_path / "reference.html").read_text()
    names = [*splitfem.__all__, *(f"forms.{name}" for name in splitfem.forms.__all__)]
    assert [name for name in names if f'id="splitfem.{name}"' not in reference] == []
