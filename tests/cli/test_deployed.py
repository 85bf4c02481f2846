"""The command on deployed int8 models: one runtime, other regions, raw inputs, and advice."""

import json
import re
from pathlib import Path

import numpy as np
import pytest
from cli.commands import results
from formats.tflite_models import run as in_litert

import stairverify as sv

pytestmark = pytest.mark.filterwarnings("ignore")


@pytest.fixture
def kws(data_dir, run):
    """A clip of silence for the keyword spotter, as levels and as MLPerf ships them."""
    Path("kws.tflite").symlink_to(data_dir / "int8/mlperf_kws.tflite")
    x = np.full((49, 10), 83, np.int8)
    x[:, 0] = -40
    np.save("clip.npy", x)
    x.tofile("clip.bin")
    return x


def test_with_nothing_to_move_only_a_named_runtime_decides(kws, run):
    done = run("verify kws.tflite clip.bin --epsilon 0 --output out.json --report out.html")
    (record,) = json.loads(Path("out.json").read_text())["results"]
    assert (record["status"], record["reason"], record["timed_out"]) == (
        "unknown",
        "rounding",
        False,
    )
    assert record["lead_lower"] < 0 < record["lead_upper"]
    for text in done.out, record["advice"], Path("out.html").read_text():
        assert re.search(r"more time will not help: .* layers \d+ \(\d+%\).*--runtime", text)
    (record,) = results(run, "verify kws.tflite clip.bin --epsilon 0 --runtime litert-reference")
    assert (record["status"], record["runtime"]) == ("robust", "litert-reference")


def test_a_large_network_is_attacked_first_and_its_counterexample_has_the_models_type(kws, run):
    line = "verify kws.tflite clip.npy --epsilon 12 --counterexamples found --runtime litert"
    done = run(line, "--output", "out.csv")
    assert "too many points to evaluate" in done.err
    found = np.load("found/input-0-epsilon-12.0.npy")
    assert (found.dtype, np.abs(found.ravel() - kws.ravel().astype(int)).max()) == (np.int8, 12)
    before, after = in_litert(Path("kws.tflite").read_bytes(), [kws, found], "xnnpack")
    assert np.delete(after, before.argmax()).max() >= after[before.argmax()]
    assert "0 to go" in run(line, "--output", "out.csv").err


def test_real_values_are_quantized_as_info_shows(kws, run):
    scale, zero = re.search(
        r"scale (\S+) and zero point (\d+)", run("info kws.tflite").out
    ).groups()
    np.save("real.npy", (kws.astype(float) - int(zero) + 0.3) * float(scale))
    line = "range kws.tflite {} --epsilon 0 --runtime litert-reference --model-output {}"
    name = "functional_1/dense/BiasAdd"
    real, whole = (
        results(run, line.format(data, name)) for data in ("real.npy --quantize", "clip.bin")
    )
    assert [record["upper"] for record in real] == [record["value"] for record in whole]


def test_raw_bytes_of_another_type_or_length_are_not_misread(data_dir, run):
    model = data_dir / "int8/mlperf_resnet.tflite"
    pixels = np.random.default_rng(0).integers(100, 156, (32, 32, 3), np.uint8)
    pixels.tofile("grey.bin")
    pixels.ravel()[1:].tofile("short.bin")
    line = f"verify {model} --epsilon 0 --runtime litert-reference --offset -128"
    assert "give --raw-type uint8 --offset -128" in run(f"{line} grey.bin").err
    assert "3,071 bytes, but a raw input of 3,072 int8" in run(f"{line} short.bin").err
    done = run(f"{line} grey.bin --raw-type uint8")
    assert (done.code, "from -28 to 27" in done.out) == (0, True)


@pytest.fixture
def sums(run):
    """Class 1 wins once the first three values add up to 12 more than the next three."""
    hidden = sv.Layer([[1, 1, 1, -1, -1, -1]], [0], sv.relu())
    sv.Network([hidden, sv.Layer([[0], [1]], [12, 0])]).save("sums.net")
    np.save("picture.npy", [[7, 8, 9, 10, 5, 3]])
    sv.Network([hidden]).save("top.net")


@pytest.mark.parametrize(
    ("changes", "proved"),
    [
        ("", 0),
        ("--features 1", 5),
        ("--features 2", 2),
        ("--patch 1 3", 1),
        ("--features 1 --contrast 0.5", 2),
        ("--brightness epsilon", 20),
    ],
)
def test_the_radius_of_each_kind(changes, proved, sums, run):
    if "patch" in changes:  # a flat model takes a square picture
        hidden = sv.Layer([[1, 1, 1, -1, -1, -1] + [0] * 58], [0], sv.relu())
        sv.Network([hidden, sv.Layer([[0], [1]], [12, 0])]).save("sums.net")
        np.save("picture.npy", np.resize([7, 8, 9, 10, 5, 3], (1, 8, 8)))
    line = f"radius sums.net picture.npy --integer --clip 0 20 {changes} --report out.html"
    (record,) = results(run, f"{line} --counterexamples found")
    assert (record["proved"], record["broken"]) == (proved, proved + 1 if proved < 20 else None)
    assert ("class 0 → class 1" in Path("out.html").read_text()) == (proved < 20)


def test_a_range_under_contrast_with_normalization(sums, run):
    (record,) = results(run, "range top.net picture.npy --contrast 0.5 --std 2 --mean 1")
    figures = [record[name] for name in ("lower", "lowest", "value", "highest", "upper")]
    assert figures == pytest.approx([1.5, 1.5, 3, 4.5, 4.5], abs=0.01)


@pytest.mark.parametrize(
    ("flags", "complaint"),
    [
        ("--features 1", "one of these is required"),
        ("--epsilon 1 --patch 1 1", "a patch needs a picture"),
        ("--epsilon 1 --brightness epsilon --features 1", "only one change"),
        ("--epsilon 1 --runtime litert", "runs TFLite files"),
        ("--epsilon 1 --runtime litert --arithmetic real", "name only one"),
        ("--epsilon 1 --quantize", "a scale and a zero point"),
    ],
)
def test_what_does_not_fit_is_refused(flags, complaint, sums, run):
    done = run(f"verify sums.net picture.npy {flags}")
    assert (done.code, complaint in done.err) == (2, True)
