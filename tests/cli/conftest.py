import os
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import stairverify as sv
from stairverify.cli import main


@pytest.fixture
def examples():
    return Path(__file__).parents[2] / "examples"


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    """Run the command in a folder with `steps.net` and `inputs.csv`.

    The network's class is 1 from x[0] + x[1] = 1 on, and 0 below.
    """
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(os, "environ", os.environ.copy())  # the command sets some variables
    hidden = sv.Layer([[1, 1]], [-1], sv.sign())
    sv.Network([hidden, sv.Layer([[-1], [1]], np.zeros(2))]).save("steps.net")
    Path("inputs.csv").write_text("a,b,label\n0.125,0.375,0\n0.5,0.75,1\n1,1,0\n")

    def command(line, *more):
        code = main([*line.split(), *map(str, more)])
        out, err = capsys.readouterr()
        return SimpleNamespace(
            code=code, out=out, err=err, rows=list(map(str.split, out.split("\n")))
        )

    return command
