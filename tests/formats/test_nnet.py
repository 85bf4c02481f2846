"""The .nnet format, against a plain evaluation of its definition."""

import gzip

import numpy as np
import pytest

import stairverify as sv
from stairverify.cli import main
from stairverify.formats.models import read_model

RNG = np.random.default_rng(0)
LAYERS = [(RNG.normal(size=(n, m)), RNG.normal(size=n)) for m, n in [(3, 5), (5, 4), (4, 2)]]
LOW, HIGH = np.array([0, -3.1, -np.inf]), np.array([600, 3.1, 50])
MEANS, RANGES = np.array([200, 0, -7, 7.5]), np.array([600, 6.2, 40, 370])


def text():
    rows = [[3, 3, 2, 5], [3, 5, 4, 2], [0], LOW, HIGH, MEANS, RANGES]
    for weights, bias in LAYERS:
        rows += [*weights, *bias[:, None]]
    return "// a header, 1, 2\n" + "".join(",".join(map(str, row)) + ",\n" for row in rows)


def evaluate(x):
    x = (np.clip(x, LOW, HIGH) - MEANS[:3]) / RANGES[:3]
    for weights, bias in LAYERS[:-1]:
        x = np.maximum(x @ weights.T + bias, 0)
    return (x @ LAYERS[-1][0].T + LAYERS[-1][1]) * RANGES[3] + MEANS[3]


def written(folder, content):
    (folder / "model.nnet").write_bytes(content.encode() if isinstance(content, str) else content)
    return folder / "model.nnet"


@pytest.mark.parametrize(
    "saved",
    [
        str,
        lambda s: s.replace(",\n", "\r\n").replace(",", ", ").encode("utf-8-sig"),
        lambda s: s.partition("\n")[2].replace(",\n", ",,,\n\n"),
        lambda s: gzip.compress(s.replace("header", "réseau").encode("cp1252")),
    ],
)
def test_inputs_are_clipped_and_both_ends_normalized(saved, tmp_path):
    model = read_model(written(tmp_path, saved(text()))).checked()
    inputs = np.random.default_rng(1).uniform([-300, -6, -200], [900, 6, 100], (50, 3))
    np.testing.assert_allclose(model.network(inputs), evaluate(inputs), rtol=1e-10)
    np.testing.assert_allclose([model.replay(x) for x in inputs], evaluate(inputs), rtol=1e-10)
    assert "original units" in model.notes[0]


@pytest.mark.parametrize(("margin", "answer"), [(-0.01, "sat"), (0.01, "unsat")])
def test_a_property_is_in_the_original_units(margin, answer, tmp_path, capsys):
    line = np.column_stack([np.linspace(-500, 2000, 25_001), np.full((25_001, 2), [5, 1])])
    spec = "".join(f"(declare-const {name} Real)" for name in ["X_0", "X_1", "X_2", "Y_0", "Y_1"])
    for at, (low, high) in enumerate(line[[0, -1]].T):
        spec += f"(assert (>= X_{at} {low})) (assert (<= X_{at} {high}))"
    spec += f"(assert (>= Y_0 {evaluate(line)[:, 0].max() + margin}))"
    (tmp_path / "spec.vnnlib").write_text(spec)
    main(["check", str(written(tmp_path, text())), str(tmp_path / "spec.vnnlib")])
    assert capsys.readouterr().out.split()[0] == answer


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("3,5,4,2,", "3,5,4,1,", "do not lead from 3 inputs to 2"),
        ("3,5,4,2,", "3,5,4000000000,2,", "line 23 .* weights of layer 2, as 5"),
        ("3,3,2,5,", "3,3.5,2,5,", "positive whole numbers"),
        ("\n0,\n", "\n1,\n", "symmetry flag"),
        ("-7.0,7.5,", "-7.0,", "line 7 .* mean of each input and of the outputs, as 4"),
        ("6.2", "6,2", "line 8"),
        ("6.2", "nan", "line 8"),
        ("6.2", "0", "a range is zero"),
        ("-3.1", "4", "minimum exceeds"),
    ],
)
def test_a_faulty_header_is_named(old, new, message, tmp_path):
    with pytest.raises(sv.InputError, match=message):
        sv.load(written(tmp_path, text().replace(old, new, 1)))


def test_a_file_that_ends_early_or_late_is_refused(tmp_path):
    whole = text().rstrip()
    for content in [*(whole[:n] for n in range(len(whole) - 1, 0, -5)), whole + "\n0.5,"]:
        with pytest.raises(sv.InputError, match=r"truncated|line \d+"):
            sv.load(written(tmp_path, content))
