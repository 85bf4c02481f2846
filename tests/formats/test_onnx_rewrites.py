"""Graphs that a default onnxruntime session changes get a note, with or without onnxruntime."""

import sys

import numpy as np
import onnxruntime
import pytest
from formats.onnx_models import run_onnxruntime, save
from onnx import TensorProto as Type
from onnx import helper

import stairverify as sv

SHAPE = [1, 4, 4, 4]
STEP, WEIGHT_STEP = np.float32(0.02), np.float32(0.01)


def quantized(g, x, step=STEP):
    levels = np.float32(step), np.uint8(128)
    return g.DequantizeLinear(g.QuantizeLinear(x, *levels), *levels)


def stored(g, shape, step=WEIGHT_STEP, dtype=np.int8, **axis):
    """So small that no kernel saturates."""
    values = g.rng.integers(-60, 60, shape).astype(dtype)
    return g.DequantizeLinear(values, np.float32(step), np.zeros(np.shape(step), dtype), **axis)


def biased(g, x, factor, split=False):
    operands = quantized(g, g.Reshape(x, [16, 4])), stored(g, (4, 4))
    bias = stored(g, 4, factor * STEP * WEIGHT_STEP, np.int32)
    sums = g.Add(g.MatMul(*operands), bias) if split else g.Gemm(*operands, bias)
    return quantized(g, sums)


def with_channel_scales(g, x, axis):
    kernel = stored(g, (4, 4, 1, 1), [0.01, 0.02, 0.005, 0.015], axis=axis)
    return quantized(g, g.Conv(quantized(g, x), kernel))


def pooled(g, x, counts):
    window = {"kernel_shape": [3, 3], "strides": [2, 2], "ceil_mode": 1}
    return quantized(g, g.AveragePool(quantized(g, x), count_include_pad=counts, **window))


def resized(g, x, mode):
    return quantized(g, g.Resize(quantized(g, x), "", np.float32([1, 1, 2, 2]), mode=mode))


def padded(g, x):
    return g.MaxPool(g.Pad(x, [0, 0, 0, 0, 0, 0, 1, 1]), kernel_shape=[2, 2])


def product(g, x):
    return g.MatMul(x, stored(g, (4, 4)))


def rectified(g, x, element):
    zero = np.zeros((), helper.tensor_dtype_to_np_dtype(element))
    return g.DequantizeLinear(g.QuantizeLinear(g.Relu(x), 0.1, zero), 0.1, zero)


# Each graph has the pattern if its last argument is true, and else just misses it.
GRAPHS = {
    "bias's own scale": lambda g, x, has: biased(g, x, 1.009 if has else 1),
    "bias's own scale and zero": lambda g, x, has: biased(g, x, 9 if has else 1, split=True),
    "output channels": lambda g, x, has: with_channel_scales(g, x, axis=int(has)),
    "MatMulNBits": lambda g, x, has: product(g, x if has else quantized(g, x)),
    "two quantizers": lambda g, x, has: quantized(g, quantized(g, x), 0.033 if has else STEP),
    "two quantizers in a row": lambda g, x, has: quantized(
        g, g.Mul(g.Dropout(quantized(g, x)), 1.0 if has else 0.7), 0.033
    ),
    "overhangs": lambda g, x, has: pooled(g, x, int(has)),
    "interpolate": lambda g, x, has: resized(g, x, "linear" if has else "nearest"),
    "zeros of the Pad": lambda g, x, has: padded(g, x if has else g.Relu(x)),
    "drop the Relu": lambda g, x, has: rectified(g, x, Type.INT4 if has else Type.UINT4),
    "drop the Relu before": lambda g, x, has: rectified(
        g, x, Type.FLOAT8E5M2 if has else Type.INT8
    ),
}
MENDED_IN_1_32 = "interpolate", "zeros of the Pad"


def model(cause, has, folder):
    return save(folder, SHAPE, lambda g, x: GRAPHS[cause](g, x, has), opset=21)


@pytest.mark.parametrize("cause", GRAPHS)
@pytest.mark.parametrize("installed", [True, False])
@pytest.mark.filterwarnings("error")
def test_a_pattern_is_noted(cause, installed, tmp_path, monkeypatch):
    if not installed:
        monkeypatch.setitem(sys.modules, "onnxruntime", None)
    with pytest.warns(UserWarning, match=f"default onnxruntime session.*ORT_DISABLE_ALL.*{cause}"):
        sv.load(model(cause, True, tmp_path))
    sv.load(model(cause, False, tmp_path))


@pytest.mark.parametrize("cause", [cause for cause in GRAPHS if cause not in MENDED_IN_1_32])
def test_a_default_session_does_differ(cause, tmp_path):
    path = model(cause, True, tmp_path)
    inputs = np.random.default_rng(0).normal(size=(20, *SHAPE)).astype(np.float32)
    default = onnxruntime.InferenceSession(str(path))
    theirs = [default.run(None, {"x": x})[0].ravel() for x in inputs]
    assert np.abs(theirs - run_onnxruntime(path, inputs)).max() > 1e-3


def test_an_integer_pool_that_counts_its_overhang_is_refused(tmp_path):
    def body(g, x, size):
        levels = STEP, np.uint8(128)
        window = {"kernel_shape": [size] * 2, "strides": [2, 2], "ceil_mode": 1}
        whole = g.QuantizeLinear(x, *levels)
        means = g.QLinearAveragePool(whole, *levels, *levels, count_include_pad=1, **window)
        return g.DequantizeLinear(means, *levels)

    assert sv.load(save(tmp_path, SHAPE, lambda g, x: body(g, x, 2))).output_size == 16
    with pytest.raises(sv.InputError, match="overhangs: pad before it"):
        sv.load(save(tmp_path, SHAPE, lambda g, x: body(g, x, 3)))
