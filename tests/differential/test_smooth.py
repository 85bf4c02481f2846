"""Smooth functions, on floats and between quantizers, as exporters and quantizers write them."""

import os
from functools import partial
from unittest import mock

import numpy as np
import onnxruntime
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
from formats.onnx_models import make, save
from formats.smooth_models import SPELLINGS
from onnxruntime.quantization import QuantFormat

import stairverify as sv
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


def from_keras(name, converted, seed, folder):
    os.environ["TF_USE_LEGACY_KERAS"] = "1"
    keras = pytest.importorskip("tf_keras", reason="needs the larq extra")
    keras.utils.set_random_seed(seed)
    function = keras.layers.ELU(0.4) if name == "ELU" else keras.layers.Activation(name)
    layers = keras.Input((SIZE,)), keras.layers.Dense(8), function, keras.layers.Dense(3)
    model = keras.Sequential(list(layers))

    def run(inputs):
        return model(inputs.astype(np.float32)).numpy()

    layers[-1].bias.assign(-balanced(run, SYMMETRIC))
    if not converted:
        model.save(folder / "model.keras")
        return Subject(folder / "model.keras", [run], SYMMETRIC)
    converter = pytest.importorskip("tensorflow").lite.TFLiteConverter
    (path := folder / "model.tflite").write_bytes(converter.from_keras_model(model).convert())
    return Subject(path, [in_litert(path, each) for each in ("BUILTIN_REF", "BUILTIN")], SYMMETRIC)


def in_litert(path, kernels):
    litert = pytest.importorskip("ai_edge_litert.interpreter", reason="needs the litert extra")
    lite = litert.Interpreter(
        str(path), experimental_op_resolver_type=litert.OpResolverType[kernels]
    )
    lite.allocate_tensors()
    given, result = lite.get_input_details()[0]["index"], lite.get_output_details()[0]["index"]

    def run(x):
        lite.set_tensor(given, x[None].astype(np.float32))
        lite.invoke()
        return lite.get_tensor(result)[0]

    return lambda inputs: np.array(list(map(run, inputs)))


CONVERTIBLE = "sigmoid", "tanh", "gelu", "swish", "elu", "exponential"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "converted"),
    [(name, False) for name in (*CONVERTIBLE, "mish", "selu", "softplus", "ELU")]
    + [(name, True) for name in CONVERTIBLE],
)
def test_keras_and_its_converter(name, converted, tmp_path):
    require_right(partial(from_keras, name, converted), 0, tmp_path, 16)


@pytest.mark.parametrize(
    ("ending", "arithmetic"),
    [
        ("Softmax", "runtime"),
        *(
            pytest.param(*case, marks=pytest.mark.slow)
            for case in [("Softmax", "real"), ("LogSoftmax", "runtime"), ("Sigmoid", "runtime")]
        ),
    ],
)
def test_a_condition_on_probabilities_just_either_side_of_its_maximum(ending, arithmetic, tmp_path):
    def body(g, x):
        hidden = g.Relu(g.Gemm(x, g.normal(2, 6), g.normal(6)))
        return getattr(g, ending)(g.Gemm(hidden, g.normal(6, 5) / 2))

    path, spec = save(tmp_path, ["batch", 2], body), tmp_path / "property.vnnlib"
    grid = np.stack(np.meshgrid(*[np.linspace(-1, 1, 1001)] * 2), -1).reshape(-1, 2)
    y = onnxruntime.InferenceSession(path).run(None, {"x": grid.astype(np.float32)})[0]
    names = ["X_0", "X_1", *(f"Y_{k}" for k in range(5))]
    head = "".join(f"(declare-const {name} Real)" for name in names)
    head += "(assert (<= -1 X_0 1))(assert (<= -1 X_1 1))"
    for term, values in ("(- Y_3)", -y[:, 3]), ("(+ Y_0 (* 2 Y_4))", y[:, 0] + 2 * y[:, 4]):
        for room, status in (-1e-3, "sat"), (5e-3, "unsat"):
            spec.write_text(f"{head}(assert (>= {term} {values.max() + room:.6f}))")
            assert sv.check_property(path, spec, arithmetic=arithmetic).status == status
