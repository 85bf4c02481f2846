"""QKeras models: levels worked out by hand, and QKeras's own forward pass where it is installed."""

import importlib
import os

import numpy as np
import pytest
from formats.keras_files import archive, functional, layer, tensor, weights_file
from formats.onnx_models import sample_inputs

import stairverify as sv
from stairverify.formats.models import read_model


def stored(folder, size, kind, weights=(), **config):
    layers = [
        layer("InputLayer", "x", batch_shape=[None, size], dtype="float32"),
        layer(kind, "q", tensor("x"), module="qkeras.qlayers", **config)
        | {"registered_name": f"qkeras>{kind}"},
    ]
    (folder / "model.keras").write_bytes(archive(functional(layers), weights_file(weights)))
    return folder / "model.keras"


POINTS = [-9, -0.625, -0.33, -0.125, 0, 0.125, 0.375, 9]
LEVELS = {
    "quantized_bits(3)": [-1, -0.5, -0.25, 0, 0, 0, 0.5, 0.75],
    "quantized_bits(3, 1, 1, alpha=3)": [-4.5, -1.5, -1.5, 0, 0, 0, 1.5, 4.5],
    "quantized_relu(2)": [0, 0, 0, 0, 0, 0, 0.5, 0.75],
    "quantized_relu(3, negative_slope=0.5)": [-0.5, -0.25, -0.25, 0, 0, 0, 0.5, 0.75],
    "quantized_tanh(3, symmetric=True)": [-0.75, -0.5, -0.25, 0, 0, 0, 0.5, 0.75],
    "quantized_sigmoid(2)": [0, 0.25, 0.25, 0.5, 0.5, 0.5, 0.75, 0.75],
    "quantized_po2(3)": [-2, -0.5, -0.25, -0.25, 0.25, 0.25, 0.5, 2],
    "quantized_relu_po2(3, 2)": [0.0625] * 5 + [0.125, 0.5, 2],
    "quantized_relu_po2(2, 1, 0.5)": [-1, -0.25, -0.125, -0.0625, 0.0625, 0.125, 0.5, 1],
    "binary": [-1, -1, -1, -1, 1, 1, 1, 1],
    "ternary()": [-1, -1, 0, 0, 0, 0, 1, 1],
}


@pytest.mark.parametrize("quantizer", LEVELS)
def test_an_activation_takes_its_levels(quantizer, tmp_path):
    model = read_model(stored(tmp_path, len(POINTS), "QActivation", activation=quantizer))
    assert model.format == "QKeras"
    np.testing.assert_allclose(model.network(np.array(POINTS)), LEVELS[quantizer], atol=1e-12)


@pytest.mark.parametrize(
    ("quantizer", "expected"),
    [
        ("quantized_bits(3, alpha='auto')", [1.2, -0.4, 0]),
        ("quantized_bits(3, alpha='auto_po2')", [1, -0.5, 0]),
        ("binary(alpha='auto')", [0.6, -0.6, 0.6]),
        ("ternary(alpha='auto_po2')", [1, 0, 0]),
        ("quantized_po2(4)", [1, -0.5, 0.125]),
    ],
)
def test_weights_are_quantized(quantizer, expected, tmp_path):
    weights = [("q_dense", "q", np.float32([[1.2], [-0.45], [0.15]]))]
    options = {"activation": "linear", "use_bias": False, "kernel_quantizer": quantizer}
    network = read_model(stored(tmp_path, 3, "QDense", weights, **options)).network
    np.testing.assert_allclose(network(np.eye(3)).ravel(), expected, atol=1e-6)


@pytest.mark.parametrize(
    ("quantizer", "message"),
    [
        ("quantized_bits(4, alpha='auto')", "depend on the input: give a number"),
        ("quantized_bits(4, qnoise_factor=0.5)", "qnoise_factor=0.5 is not supported"),
        ("quantized_relu(4, relu_upper_bound=0.5)", "clip with a ReLU layer"),
        ("quantized_relu(print(4))", "cannot read"),
        ("quantized_relu_po2(8)", "give it a max_value"),
        ("quantized_ulaw(4)", "'quantized_ulaw.*not supported"),
    ],
)
def test_refusal_names_the_cause(quantizer, message, tmp_path):
    with pytest.raises(sv.InputError, match=message):
        read_model(stored(tmp_path, 3, "QActivation", activation=quantizer))


def dense(q):
    return [
        q.QActivation(q.quantized_bits(6, 2)),
        q.QDense(9, kernel_quantizer=q.quantized_bits(5, alpha=1), bias_quantizer="quantized_bits"),
        q.QActivation("quantized_relu(5, 2, negative_slope=0.25)"),
        q.QDense(8, kernel_quantizer=q.quantized_bits(4, 1), activation=q.quantized_tanh(4)),
        q.QDense(8, kernel_quantizer=q.quantized_po2(4, 1), bias_quantizer=q.quantized_po2(5)),
        q.QActivation(q.quantized_sigmoid(5)),
        q.QDense(4, kernel_quantizer=q.quantized_bits(6, alpha="auto"), use_bias=False),
    ]


def binary(q):
    return [
        q.QDense(12, kernel_quantizer=q.binary(alpha="auto"), activation="ternary(threshold=0.5)"),
        q.QDense(12, kernel_quantizer=q.ternary(), bias_quantizer=q.ternary(1.0)),
        q.QActivation(q.binary(use_01=True, alpha=0.3)),
        q.QDense(12, kernel_quantizer=q.stochastic_ternary(alpha="auto")),
        q.QActivation(q.quantized_bits(1)),
        q.QDense(4, kernel_quantizer=q.stochastic_binary()),
    ]


def powers(q):
    return [
        q.QDense(
            9, kernel_quantizer=q.quantized_bits(6, 1, alpha=1), activation="quantized_po2(4)"
        ),
        q.QDense(9),
        q.QActivation("quantized_relu_po2(4, 6, negative_slope=0.25)"),
        q.QDense(9),
        q.QActivation("quantized_relu_po2(8, 1)"),
        q.QDense(4),
    ]


def curved(q):
    return [
        q.QDense(9, activation=q.quantized_tanh(4, use_real_tanh=True)),
        q.QDense(9),
        q.QActivation("quantized_hswish(5, 2)"),
        q.QDense(9, activation=q.quantized_sigmoid(4, use_real_sigmoid=True)),
    ]


def folded(q):
    bits = {"bias_quantizer": q.quantized_bits(6, 2, alpha=1)}
    return [
        q.QConv2DBatchnorm(3, 2, kernel_quantizer=q.quantized_bits(5, 1, alpha=1), **bits),
        q.QActivation(q.quantized_relu(5, 2)),
        q.QDepthwiseConv2DBatchnorm(
            (2, 2), depth_multiplier=2, depthwise_quantizer=q.quantized_bits(4), **bits
        ),
    ]


def linear(q):
    if not hasattr(q, "quantized_linear"):
        pytest.skip("needs a later QKeras")
    return [
        q.QDense(9, kernel_quantizer=q.quantized_linear(4), activation=q.quantized_linear(5, 2)),
        q.QDense(9, kernel_quantizer=q.quantized_linear(3, alpha="auto")),
        q.QActivation(q.quantized_linear(6, 3, 0, alpha=0.7)),
    ]


def convolutional(q):
    bits = q.quantized_bits
    return [
        q.QConv2D(3, 2, kernel_quantizer=bits(4), bias_quantizer=bits(4), padding="same"),
        q.QActivation(q.quantized_relu(5, 2)),
        q.QDepthwiseConv2D((2, 2), depth_multiplier=2, depthwise_quantizer=q.ternary()),
        q.QAveragePooling2D(3, 1, average_quantizer=bits(6), activation=bits(7, 3)),
        q.QSeparableConv2D(3, 2, depthwise_quantizer=bits(3), pointwise_quantizer=q.binary()),
        q.QGlobalAveragePooling2D(average_quantizer=bits(6)),
    ]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("shape", "layers"),
    [
        ((6,), dense),
        ((6,), binary),
        ((6,), linear),
        ((7, 6, 2), convolutional),
        ((6,), powers),
        ((6,), curved),
        ((4, 4, 2), folded),
    ],
)
def test_objects_and_files_agree_with_qkeras(shape, layers, tmp_path):
    os.environ.setdefault("TF_USE_LEGACY_KERAS", "1")
    qkeras = pytest.importorskip("qkeras", reason="needs QKeras or qkeras-v3")
    keras = importlib.import_module("keras" if hasattr(qkeras.QDense, "quantize") else "tf_keras")
    model = keras.Sequential([keras.Input(shape), *layers(qkeras)])
    rng = np.random.default_rng(0)
    drawn = [(rng.normal(0, 0.5, each.shape), each.name) for each in model.weights]
    model.set_weights([values**2 + 0.1 if "variance" in name else values for values, name in drawn])
    inputs = sample_inputs(np.prod(shape), count=60)
    expected = np.asarray(model(inputs.reshape(-1, *shape).astype(np.float32))).reshape(
        len(inputs), -1
    )
    assert len(np.unique(expected, axis=0)) > 5
    np.testing.assert_allclose(sv.load(model)(inputs), expected, atol=1e-4)
    for suffix in ("h5", "keras"):
        model.save(tmp_path / f"model.{suffix}")
        imported = read_model(tmp_path / f"model.{suffix}")
        np.testing.assert_allclose(imported.network(inputs), expected, atol=1e-4)
        checked = imported.checked()
        assert (checked.runtime, checked.notes) == ("QKeras", ())
