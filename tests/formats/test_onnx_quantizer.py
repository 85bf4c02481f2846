"""Small trained classifiers, as onnxruntime's quantizer writes them."""

import numpy as np
import onnx
import pytest
from formats.onnx_models import (
    assert_within_allowance,
    make,
    quantize_static,
    run_onnxruntime,
    striped_images,
)
from onnxruntime.quantization import QuantFormat, QuantType, quantize_dynamic

import stairverify as sv
from stairverify.formats.models import read_model
from stairverify.formats.onnx.rewrites import REWRITTEN

SHAPE = [1, 1, 6, 6]


def features(g, x):
    first = g.LeakyRelu(g.Conv(x, g.normal(3, 1, 3, 3) / 3, g.normal(3) / 4, pads=[1] * 4))
    second = g.Mul(g.Relu(g.Conv(first, g.normal(3, 1, 1, 1), group=3)), g.normal(3, 1, 1))
    both = g.Add(first, second)
    window = {"kernel_shape": [2, 2], "strides": [2, 2]}
    pooled = g.Concat(g.MaxPool(both, **window), g.AveragePool(both, **window), axis=1)
    means = g.Resize(g.GlobalAveragePool(pooled), "", np.float32([1, 1, 3, 3]))
    padded = g.Pad(g.Add(pooled, means), [0, 0, 0, 1, 0, 0, 0, 0])
    return g.Relu(g.Add(g.MatMul(g.Flatten(padded), g.normal(72, 16) / 8), g.normal(16) / 4))


def trained(folder, ending, classes=3, opset=17):
    """Only the last layer learns, by least squares. One output tells class 0 from the others."""
    path, (inputs, labels) = folder / "float.onnx", striped_images(200, seed=0)
    onnx.save(make(SHAPE, features, opset), path)
    hidden = np.column_stack([run_onnxruntime(path, inputs), np.ones(len(inputs))])
    targets = 6 * np.eye(3)[labels, :classes] - 3
    solution = np.linalg.solve(hidden.T @ hidden + np.eye(17), hidden.T @ targets).astype("f4")

    def body(g, x):
        logits = g.Gemm(features(g, x), solution[:-1], solution[-1])
        return getattr(g, ending)(logits) if ending else logits

    onnx.save(onnx.shape_inference.infer_shapes(make(SHAPE, body, opset)), path)
    return path, inputs[:40].reshape(-1, *SHAPE)


QOPERATOR = {"quant_format": QuantFormat.QOperator}
UNSIGNED = {"activation_type": QuantType.QUInt8}
EXPORTS = {
    "defaults": ("Softmax", 3, {}),
    "QOperator": ("Softmax", 3, QOPERATOR),
    "QOperator, unsigned": pytest.param(
        (None, 3, QOPERATOR | UNSIGNED | {"per_channel": True}), marks=pytest.mark.slow
    ),
    "QOperator, sigmoid": ("Sigmoid", 1, QOPERATOR | UNSIGNED),
    "int4 weights": ("Sigmoid", 3, {"weight_type": QuantType.QInt4}),
    "16 bits": pytest.param(
        (None, 1, {"activation_type": QuantType.QInt16}), marks=pytest.mark.slow
    ),
}


@pytest.mark.parametrize("export", EXPORTS.values(), ids=EXPORTS)
def test_an_export_agrees_with_onnxruntime_and_is_verified(export, tmp_path):
    ending, outputs, options = export
    path = quantize_static(*trained(tmp_path, ending, outputs), **options)
    inputs, labels = striped_images(20, seed=1)
    labels = labels if outputs > 1 else (labels == 0).astype(int)
    model = read_model(path).checked()
    assert model.runtime == "onnxruntime"
    assert not any("cannot run" in note for note in model.notes)
    assert REWRITTEN not in str(model.notes) or QuantType.QInt16 in options.values()
    assert_within_allowance(model, inputs[:3])
    predicted = np.array([model.scores(x).argmax() for x in inputs])
    assert (predicted == labels).mean() > 0.7
    surest = np.argmax([np.diff(np.sort(model.scores(x)))[-1] for x in inputs])
    x, label = inputs[surest], int(predicted[surest])
    assert sv.verify(model.network, sv.Box.around(x, 1e-3), label, "deeppoly").status == "robust"
    rival = inputs[predicted != label][0]
    verdict = sv.verify(model.network, sv.Box(np.fmin(x, rival), np.fmax(x, rival)), label)
    scores = model.scores(verdict.counterexample)
    assert np.delete(scores, label).max() >= scores[label]


def test_dynamic_quantization_is_refused_with_the_way_out(tmp_path):
    quantize_dynamic(trained(tmp_path, None)[0], tmp_path / "dynamic.onnx")
    with pytest.raises(sv.InputError, match="quantize_static"):
        sv.load(tmp_path / "dynamic.onnx")
