"""Quantizers beyond int8, as their exporters write them."""

from functools import partial

import numpy as np
import onnx
import pytest
from differential.harness import SYMMETRIC, UNIT, Subject, examine, random_pixels
from differential.onnx_families import (
    CLASSES,
    SHAPE,
    SIZE,
    in_onnxruntime,
    quantized,
    with_integer_kernels,
)
from differential.thresholds import examine_properties, examine_tolerances
from formats.onnx_models import make
from onnxruntime.quantization import CalibrationMethod, QuantType

from stairverify.formats.models import read_model

pytestmark = pytest.mark.filterwarnings("ignore")


def by_onnxruntime(activations, weights, seed, folder, **options):
    architecture = ("dense", "convolution", "residual")[seed % 3]
    types = {"activation_type": activations[seed // 4 % 2], "weight_type": weights}
    return quantized(architecture, seed, folder, **types, **options)


def integer_products(seed, folder):
    """With fixed scales. Seeds take turns at the ranges, ConvInteger, and the types."""
    path, input_range = folder / "integers.onnx", (UNIT, SYMMETRIC)[seed % 2]
    zero = (np.uint8(128), np.int8(-3))[seed // 4 % 2]

    def layer(g, product, x, step, shape, bias, **attributes):
        weights = g.rng.integers(-127, 128, shape).astype(np.int8)
        sums = product(g.QuantizeLinear(x, step, zero), weights, zero, np.int8(0), **attributes)
        return g.Mul(g.Cast(g.Add(sums, bias.astype(np.int32)), to=1), step * np.float32(0.004))

    def body(bias, g, x):
        step, first = np.float32(0.0091), g.rng.integers(-3000, 3000, 8)
        if seed // 2 % 2:
            hidden = layer(g, g.ConvInteger, x, step, (2, 1, 3, 3), first[:2, None, None])
        else:
            hidden = layer(g, g.MatMulInteger, g.Flatten(x), step, (SIZE, 8), first)
        return layer(g, g.MatMulInteger, g.Flatten(g.Relu(hidden)), step, (8, CLASSES), bias)

    def save(bias):
        onnx.save(make(["batch", *SHAPE], partial(body, bias), seed=seed), path)
        return with_integer_kernels(path, input_range, zero.dtype == np.uint8)

    unbiased = save(np.zeros(CLASSES))
    return save(-unbiased.runtimes[0](pictures(input_range)).mean(axis=0) / (0.0091 * 0.004))


def pictures(input_range):
    return Subject(None, [], input_range).scaled(random_pixels(np.random.default_rng(0), 100, SIZE))


def calibrated(seed, build):
    """A PyTorch model in which every class occurs, an example for it, and its inputs' range."""
    torch = pytest.importorskip("torch", reason="needs envs/exporters.txt")
    torch.manual_seed(seed)
    torch.set_num_threads(1)
    model, input_range = build(torch), (UNIT, SYMMETRIC)[seed % 2]
    x = torch.tensor(pictures(input_range).reshape(-1, *SHAPE), dtype=torch.float32)
    last = [each for each in model.modules() if isinstance(each, torch.nn.Linear)][-1]
    with torch.no_grad():
        for _ in range(3):
            last.bias -= model(x).mean(axis=0)
    return model.eval(), x[:1], input_range


def fake_quantization(seed, folder):
    """PyTorch's quantization-aware training, exported before `convert`."""

    def build(torch):
        nn, quantization = torch.nn, torch.ao.quantization
        layers = nn.Conv2d(1, 2, 3), nn.ReLU(), nn.Flatten(), nn.Linear(8, CLASSES)
        model = nn.Sequential(quantization.QuantStub(), *layers, quantization.DeQuantStub())
        model.qconfig = quantization.get_default_qat_qconfig(("x86", "qnnpack")[seed // 2 % 2], 0)
        return quantization.prepare_qat(model)

    model, example, input_range = calibrated(seed, build)
    torch, path = pytest.importorskip("torch"), folder / "fake.onnx"
    model.apply(torch.ao.quantization.disable_observer)
    torch.onnx.export(model, (example,), path, dynamo=False, **ANY_BATCH)
    return in_onnxruntime(path, input_range)


ANY_BATCH = {"input_names": ["x"], "dynamic_axes": {"x": {0: "batch"}}}


def brevitas_float8(is_qonnx, seed, folder):
    layers = pytest.importorskip("brevitas.nn", reason="needs envs/exporters.txt")
    family = ("OCP", "FNUZ")[0 if is_qonnx else seed // 4 % 2]  # it exports no other
    formats = pytest.importorskip(f"brevitas.quant.float_quant_{family.lower()}")
    name = f"Fp8{('e4m3', 'e5m2')[seed // 2 % 2]}{family}"
    quantizers = {
        "input_quant": getattr(formats, f"{name}ActPerTensorFloat"),
        "weight_quant": getattr(formats, f"{name}WeightPerTensorFloat"),
    }

    def build(torch):
        first, last = (layers.QuantLinear(*n, **quantizers) for n in [(SIZE, 8), (8, CLASSES)])
        return torch.nn.Sequential(torch.nn.Flatten(), first, torch.nn.ReLU(), last)

    model, example, input_range = calibrated(seed, build)
    export, path = pytest.importorskip("brevitas.export"), folder / "float8.onnx"
    if not is_qonnx:
        options = {"opset_version": 19, "dynamo": False, "export_weight_q_node": True, **ANY_BATCH}
        export.export_onnx_qcdq(model, example, export_path=str(path), **options)
        return in_onnxruntime(path, input_range)
    export.export_qonnx(model, example, export_path=str(path), dynamo=False)

    def forward(inputs):
        return model(example.new_tensor(inputs).reshape(-1, *SHAPE)).detach().numpy()

    # Witnesses hold in the runtime that replays them, whose sums may differ in the last digit.
    replay = read_model(path).checked().replay
    return Subject(path, [partial(np.apply_along_axis, replay, 1), forward], input_range)


BY_ONNXRUNTIME = {
    "int16": partial(by_onnxruntime, [QuantType.QInt16, QuantType.QUInt16], QuantType.QInt8),
    "int4": partial(by_onnxruntime, [QuantType.QInt8, QuantType.QUInt8], QuantType.QInt4),
    "float8": partial(
        by_onnxruntime,
        [QuantType.QFLOAT8E4M3FN] * 2,
        QuantType.QFLOAT8E4M3FN,
        calibrate_method=CalibrationMethod.Distribution,
        per_channel=False,
    ),
    "integer-products": integer_products,
}
FAMILIES = BY_ONNXRUNTIME | {
    "fake-quantization": fake_quantization,
    "brevitas-float8": partial(brevitas_float8, False),
    "brevitas-float-quant": partial(brevitas_float8, True),
}


@pytest.mark.parametrize(("seed", "name"), list(enumerate(BY_ONNXRUNTIME, start=99)))
def test_a_sample(name, seed, tmp_path):
    examine(FAMILIES[name], seed, tmp_path, questions=12).require_right(0.3)


@pytest.mark.slow
@pytest.mark.parametrize("name", FAMILIES)
@pytest.mark.parametrize("seed", range(8))
def test_the_sweep(name, seed, tmp_path):
    examine(FAMILIES[name], seed, tmp_path, questions=48).require_right(0.3)


@pytest.mark.slow
@pytest.mark.parametrize("examine", [examine_properties, examine_tolerances])
@pytest.mark.parametrize("name", FAMILIES)
@pytest.mark.parametrize("seed", [1, 2, 4, 7])
def test_thresholds(examine, name, seed, tmp_path):
    assert not examine(FAMILIES[name], seed, tmp_path, questions=12).false
