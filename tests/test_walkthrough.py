"""docs/walkthrough.md runs as it is written."""

import os
import re
import shlex
from pathlib import Path

import pytest

from stairverify.cli import main

ROOT = Path(__file__).parents[1]
os.environ["TF_USE_LEGACY_KERAS"] = "1"


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("route", "packages"),
    [
        (("With Keras", "A CNN"), ["tensorflow", "ai_edge_litert"]),
        pytest.param(("With PyTorch",), ["torch", "onnxscript"], marks=pytest.mark.slow),
    ],
)
def test_a_route(route, packages, tmp_path, monkeypatch, capsys):
    for package in packages:
        pytest.importorskip(package)
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(os, "environ", os.environ.copy())  # the command sets some variables
    page = (ROOT / "docs/walkthrough.md").read_text()
    parts = [part for part in page.split("\n## ") if part.startswith(("The data", *route))]
    names = {}
    for language, code in re.findall(r"```(python|sh)\n(.*?)```", "".join(parts), re.DOTALL):
        if language == "python":
            exec(code, names)
        else:
            assert main(shlex.split(code.replace("\\\n", ""))[1:]) == 0
    rows = [line.split()[1:5] for line in capsys.readouterr().out.splitlines()]
    # Both inputs are robust at the small epsilon and unsafe at the large one.
    # That goes for the label, and for the agreement with the float model.
    assert rows.count(["2", "2", "0", "0"]) >= 2
    assert rows.count(["2", "0", "2", "0"]) == 2
    assert "A CNN" not in route or rows[-1] == ["2", "2", "0", "0"]
    assert list(tmp_path.glob("found*/**/*.npy"))
