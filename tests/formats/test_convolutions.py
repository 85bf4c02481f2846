"""A convolution that is kept as one, against the same model unrolled and against its runtime."""

from functools import partial

import numpy as np
import onnxruntime
import pytest
from differential.harness import examine
from differential.onnx_families import floating, quantized
from formats.onnx_models import assert_agrees_with_onnxruntime, save

from stairverify.errors import InputError
from stairverify.formats.enclosure import enclose
from stairverify.formats.models import read_model
from stairverify.model.arrays import dense
from stairverify.model.convolution import Convolution

SHAPE = 1, 4, 6, 5


def conv(g, x, groups=1, **attributes):
    attributes = {"pads": [1] * 4} | attributes
    return g.Conv(x, g.normal(4, 4 // groups, 3, 3) / 4, g.normal(4), group=groups, **attributes)


def normalized(g, x):
    return g.BatchNormalization(x, *g.normal(3, 4), 0.5 + np.abs(g.normal(4)))


def requantized(g, x, zero=-7):
    scale, zero = np.float32(0.03), np.int8(zero)
    return g.DequantizeLinear(g.QuantizeLinear(x, scale, zero), scale, zero)


def int8_conv(g, x):
    counts = g.rng.integers(-127, 128, (4, 4, 3, 3)).astype(np.int8)
    kernel = g.DequantizeLinear(counts, np.abs(g.normal(4)) / 300, np.zeros(4, np.int8), axis=0)
    return g.Conv(x, kernel, g.normal(4), pads=[1, 0, 1, 2])


def channels_last(g, x):
    return g.Transpose(g.Reshape(x, [1, 6, 5, 4]), perm=[0, 3, 1, 2])


def pooled(g, x, kind="MaxPool"):
    return getattr(g, kind)(x, kernel_shape=[2, 2], strides=[1, 2])


def padded(g, x, *value, **mode):
    return g.Pad(x, [0, 0, 1, 0, 0, 0, 2, 1], *value, **mode)


# In these a convolution's sums go straight into an activation, so the layers are the same.
PLAIN = {
    "strided": lambda g, x: conv(g, x, strides=[2, 1], dilations=[1, 2], pads=[0, 1, 2, 1]),
    "grouped": lambda g, x: conv(g, g.Relu(conv(g, x, 2)), 4),
    "normalized": lambda g, x: normalized(g, conv(g, normalized(g, g.Relu(conv(g, x))))),
    "channels-last": lambda g, x: g.Transpose(conv(g, channels_last(g, x)), perm=[0, 2, 3, 1]),
    "filled": lambda g, x: conv(g, padded(g, x, 2.5)),
    "shifted-pixels": lambda g, x: conv(g, g.Sub(x, g.normal(*SHAPE))),
    "int8": lambda g, x: int8_conv(g, requantized(g, int8_conv(g, requantized(g, x)), -128)),
    "binarized": lambda g, x: g.Conv(g.Sign(x), g.signs(4, 4, 3, 3), pads=[1] * 4),
    "concatenated": lambda g, x: g.Conv(g.Concat(g.Relu(x), x, axis=1), g.normal(2, 8, 2, 2)),
    "sliced": lambda g, x: g.Slice(conv(g, x), [1, 1], [3, 5], [1, 2]),
}
COMBINED = {
    "residual": lambda g, x: g.Add(normalized(g, conv(g, g.Relu(conv(g, x)))), x),
    "two-branches": lambda g, x: g.Add(conv(g, x), conv(g, g.Relu(x))),
    "in-a-row": lambda g, x: conv(g, conv(g, x)),
    "max-pool": lambda g, x: conv(g, pooled(g, conv(g, x))),
    "average-pool": lambda g, x: conv(g, pooled(g, conv(g, x), "AveragePool")),
    "int8-pool": lambda g, x: pooled(g, requantized(g, int8_conv(g, requantized(g, x)))),
    # These are no convolution of the neurons, and are unrolled after all.
    "reflected": lambda g, x: conv(g, padded(g, g.Relu(conv(g, x)), mode="reflect")),
    "scaled-pixels": lambda g, x: conv(g, g.Mul(x, g.normal(*SHAPE))),
    "scaled-sums": lambda g, x: g.Mul(conv(g, x), g.normal(*SHAPE)),
    "padded-sums": lambda g, x: padded(g, conv(g, x), 1.5),
}


def model_file(folder, name):
    return save(folder, SHAPE, lambda g, x: g.Relu((PLAIN | COMBINED)[name](g, x)))


@pytest.mark.parametrize("name", PLAIN)
def test_it_has_the_weights_and_allowance_of_the_unrolled_one(name, tmp_path, monkeypatch):
    path = model_file(tmp_path, name)
    expected = read_model(path).network
    monkeypatch.setattr("stairverify.model.matrices._ALWAYS_KEPT", 0)
    found = read_model(path).network
    assert any(isinstance(layer.operator, Convolution) for layer in found.layers)
    assert not any(isinstance(layer.operator, Convolution) for layer in expected.layers)
    for ours, theirs in zip(found.layers, expected.layers, strict=True):
        assert np.array_equal(dense(ours.operator), dense(theirs.operator))
        assert np.allclose(ours.bias, theirs.bias, rtol=0, atol=1e-12)
        x = np.random.default_rng(0).normal(size=ours.size) * 5
        assert np.allclose(ours.table(x), theirs.table(x), rtol=0, atol=1e-9)
        for products, grain in ((0.0, 0.0), (1.0, 0.0), (1.0, 1.0), (1e4, 1.0)):
            errors = [each.allowance.error(products, 1.0, grain) for each in (ours, theirs)]
            assert (errors[1] * (1 - 1e-9) <= errors[0]).all()
            # All of a channel's windows get the error of the worst.
            assert errors[0].max() <= errors[1].max() * (3 if name == "shifted-pixels" else 1.001)


@pytest.mark.parametrize("name", PLAIN | COMBINED)
def test_it_agrees_with_onnxruntime(name, tmp_path, kept_convolutions):
    path = model_file(tmp_path, name)
    if "int8" in name:  # where a sum may round either way, which only the import check allows for
        assert read_model(path).checked().runtime == "onnxruntime"
    else:
        assert_agrees_with_onnxruntime(path)


@pytest.mark.parametrize("name", ["residual", "two-branches", "max-pool", "int8-pool"])
def test_a_large_one_becomes_a_layer_before_it_is_combined(name, tmp_path, kept_convolutions):
    layers = read_model(model_file(tmp_path, name)).network.layers
    linear = [layer for layer in layers if layer.activation is None]
    apart = any(isinstance(layer.operator, Convolution) for layer in linear)
    assert apart == (kept_convolutions == "apart")


@pytest.mark.parametrize("signs", [False, True])
def test_a_residual_block_of_real_size_covers_a_fused_kernel(signs, tmp_path):
    """Such a kernel adds the terms onto the other branch, which rounds even whole numbers."""

    def body(g, x):
        kernel = g.signs(32, 32, 3, 3) if signs else g.normal(32, 32, 3, 3)
        other = g.Relu(g.Conv(x, g.normal(32, 32, 1, 1)))
        return g.Add(g.Conv(g.Sign(x) if signs else x, kernel, pads=[1] * 4), other)

    path = save(tmp_path, (1, 32, 12, 12), body)
    network, session = read_model(path).network, onnxruntime.InferenceSession(str(path))
    assert sum(isinstance(layer.operator, Convolution) for layer in network.layers) >= 1
    x = np.random.default_rng(0).normal(size=(1, 32, 12, 12)).astype(np.float32)
    outputs, allowed = (
        session.run(None, {"x": x})[0].ravel(),
        enclose(network, x.ravel().astype(float))[-1],
    )
    assert ((allowed.low <= outputs) & (outputs <= allowed.high)).all()
    assert (allowed.high - allowed.low).max() < 0.02
    (sums,) = (layer for layer in network.layers[:-1] if layer.activation is None)
    assert sums.allowance.error(np.full(sums.size, 288.0), 1, 1).min() > 288**2 * 2.0**-24


@pytest.mark.parametrize(
    ("shape", "kernel", "limit"),
    [
        ((1, 1, 200, 9000), (1, 1, 200, 200), "values in its windows"),
        ((1, 64, 250, 250), (128, 64, 5, 5), "multiplications"),
    ],
)
def test_a_huge_one_is_refused(shape, kernel, limit, tmp_path):
    path = save(tmp_path, shape, lambda g, x: g.Conv(x, np.ones(kernel, np.float32)))
    with pytest.raises(InputError, match=f"more than the limit of .* {limit}"):
        read_model(path)


def test_a_zero_weight_on_an_unbounded_input_leaves_a_bound(tmp_path, kept_convolutions):
    def body(g, x):
        sums = g.Conv(g.Relu(x), np.maximum(g.normal(4, 4, 3, 3), 0) / 20)
        return g.Floor(g.Min(sums, 5.0))

    (*_, steps) = assert_agrees_with_onnxruntime(save(tmp_path, SHAPE, body)).layers
    assert steps.activation.pieces < 10


@pytest.mark.parametrize(
    ("family", "architecture"),
    [
        (floating, "residual"),
        (quantized, "residual"),
        pytest.param(quantized, "max-pool", marks=pytest.mark.slow),
        pytest.param(floating, "batch-normalization", marks=pytest.mark.slow),
    ],
)
@pytest.mark.parametrize("seed", [2, *(pytest.param(s, marks=pytest.mark.slow) for s in (3, 4, 6))])
def test_no_verdict_is_false(family, architecture, seed, tmp_path, kept_convolutions):
    examine(partial(family, architecture), seed, tmp_path, questions=8).require_right(0.3)
