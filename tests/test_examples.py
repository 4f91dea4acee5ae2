"""The general solver's examples and its tutorial print what they should."""

import re
import runpy
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]

# Every digit agrees with a closed form, or for the Bermudan put with quadrature of one.
PRINTED = {
    "cir2_bond": "bond 0.9512336",
    "correlated_factors": "mean 0.861779\nmixed derivative 0.049787",
    "exercise_dates": "European 5.57353\nBermudan 5.83871",
    "survival": "one year 0.841416\ntwo years 0.772569",
}


@pytest.mark.parametrize("name", PRINTED)
def test_example(name, capsys):
    runpy.run_path(str(ROOT / "examples" / f"{name}.py"), run_name="__main__")
    assert capsys.readouterr().out == PRINTED[name] + "\n"


def test_the_tutorial_prints_what_its_comments_say(tmp_path, monkeypatch, capsys):
    page = (ROOT / "docs" / "own-sde.md").read_text()
    code = "".join(re.findall(r"```python\n(.*?)```", page, re.DOTALL))
    (tmp_path / "meshes").symlink_to(ROOT / "meshes")
    monkeypatch.chdir(tmp_path)
    exec(code, {})
    promised = re.findall(r"^print\(.*  # (.*)$", code, re.MULTILINE)
    assert capsys.readouterr().out.splitlines() == promised != []
    assert (tmp_path / "bond.png").is_file()
