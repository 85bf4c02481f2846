"""Smooth functions, on floats and between quantizers, as exporters and quantizers write them."""

import os
from functools import partial
from unittest import mock

import numpy as np
import pytest
from differential.harness import SYMMETRIC, UNIT, Subject, examine, random_pixels
from differential.onnx_families import (
    ARCHITECTURES,
    SHAPE,
    SIZE,
    floating,
    in_onnxruntime,
    quantized,
)
from differential.thresholds import examine_properties
from formats.onnx_models import make
from formats.smooth_models import SPELLINGS
from onnxruntime.quantization import QuantFormat

from stairverify.formats.imported import ImportedModel
from stairverify.model import enclosure

pytestmark = pytest.mark.filterwarnings("ignore")
QUANTIZED = "Sigmoid", "Tanh", "Elu", "Softplus", "HardSwish", "x sigmoid", "x hard sigmoid"


def with_spelling(family, spelling, seed, folder, **options):
    def features(g, x):
        sums = g.Gemm(g.Flatten(x), g.normal(SIZE, 8) / 3, 0.2 * g.normal(8))
        return SPELLINGS[spelling][1](g, sums)

    with (
        mock.patch.dict(ARCHITECTURES, smooth=features),
        mock.patch("differential.onnx_families.make", partial(make, opset=20)),
    ):
        return family("smooth", seed, folder, **options)


def require_right(family, seed, folder, questions, decided=0.6, arithmetic="runtime"):
    examine(family, seed, folder, questions, arithmetic).require_right(decided)
    assert not examine_properties(family, seed, folder, questions // 2).false


@pytest.mark.parametrize(
    ("kind", "spelling"), [(floating, "x erf, halved"), (quantized, "x sigmoid")]
)
def test_a_sample(kind, spelling, tmp_path):
    require_right(partial(with_spelling, kind, spelling), 100, tmp_path, 12, 0.3)


def test_a_fault_in_an_enclosure_gives_false_verdicts(tmp_path, monkeypatch):
    """With nothing else to catch it: no import check, and no input held against the bounds."""
    coarse = enclosure.enclosure_of.__wrapped__
    monkeypatch.setattr(enclosure.Enclosure, "_widest_gap", lambda self: 1e-9)
    monkeypatch.setattr(
        "stairverify.formats.tracing.smooth.enclosure_of", lambda f, _: coarse(f, 0.02)
    )
    monkeypatch.setattr(ImportedModel, "_compare", lambda *_: None)
    for name in ("offer", "try_runtime"):
        monkeypatch.setattr(f"stairverify.verifiers.inquiry.Inquiry.{name}", lambda *_: None)
    family = partial(with_spelling, floating, "Tanh")
    assert examine(family, 0, tmp_path, 32, methods={"deeppoly": 1}).false


@pytest.mark.slow
@pytest.mark.parametrize("spelling", SPELLINGS)
@pytest.mark.parametrize("seed", range(2))
def test_on_floats(spelling, seed, tmp_path):
    require_right(partial(with_spelling, floating, spelling), seed, tmp_path, 32)


@pytest.mark.slow
@pytest.mark.parametrize("spelling", QUANTIZED)
@pytest.mark.parametrize("seed", [0, 3, 6])
@pytest.mark.parametrize("form", [QuantFormat.QDQ, QuantFormat.QOperator])
def test_between_quantizers(spelling, seed, form, tmp_path):
    family = partial(with_spelling, quantized, spelling, quant_format=form, reduce_range=True)
    require_right(family, seed, tmp_path, 24, 0.2)


def balanced(run, input_range):
    """The mean scores, which a bias takes away so that every class occurs."""
    pixels = random_pixels(np.random.default_rng(0), 100, SIZE)
    return run(Subject(None, [], input_range).scaled(pixels)).mean(axis=0)


def from_pytorch(name, opset, seed, folder):
    torch = pytest.importorskip("torch", reason="needs envs/exporters.txt")
    nn, path, input_range = torch.nn, folder / "torch.onnx", (UNIT, SYMMETRIC)[seed % 2]
    torch.manual_seed(seed)
    function = nn.GELU("tanh") if name == "GELU by tanh" else getattr(nn, name)()
    model = nn.Sequential(nn.Conv2d(1, 2, 3), function, nn.Flatten(), nn.Linear(8, 3)).eval()

    def run(inputs):
        return model(torch.tensor(inputs.reshape(-1, *SHAPE), dtype=torch.float32)).detach().numpy()

    model[0].weight.data *= 5
    model[-1].bias.data -= torch.tensor(balanced(run, input_range))
    options = {"input_names": ["x"], "dynamic_axes": {"x": [0]}, "opset_version": opset}
    torch.onnx.export(model, (torch.zeros(1, *SHAPE),), path, dynamo=False, **options)
    subject = in_onnxruntime(path, input_range)
    return Subject(path, [*subject.runtimes, run], input_range, subject.unless_noted)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        *("Sigmoid", "Tanh", "GELU", "GELU by tanh", "SiLU", "Hardswish", "Mish"),
        *("ELU", "SELU", "CELU", "Softplus"),
    ],
)
@pytest.mark.parametrize("opset", [13, 20])
def test_pytorch(name, opset, tmp_path):
    require_right(partial(from_pytorch, name, opset), opset, tmp_path, 24)


def from_keras(package, name, seed, folder):
    os.environ["TF_USE_LEGACY_KERAS"] = "1"
    keras = pytest.importorskip(package, reason="needs the larq extra")
    keras.utils.set_random_seed(seed)
    hidden = keras.layers.Dense(8, name)
    model = keras.Sequential([keras.Input((SIZE,)), hidden, last := keras.layers.Dense(3)])

    def run(inputs):
        return np.asarray(model(inputs.astype(np.float32)))

    last.bias.assign(-balanced(run, SYMMETRIC))
    model.save(folder / "model.keras")
    return Subject(folder / "model.keras", [run], SYMMETRIC)


IN_KERAS_2 = "sigmoid", "tanh", "gelu", "swish", "mish", "elu", "selu", "softplus", "exponential"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("package", "name"),
    [("tf_keras", name) for name in IN_KERAS_2]
    + [("keras", name) for name in (*IN_KERAS_2, "hard_swish", "celu", "log_sigmoid")],
)
def test_keras(package, name, tmp_path):
    require_right(partial(from_keras, package, name), 0, tmp_path, 16)
