"""Small ONNX classifiers of 4 x 4 images, in floating point and as onnxruntime quantizes them."""

import logging
from contextlib import suppress
from functools import partial

import numpy as np
import onnx
import onnxruntime
from differential.harness import SYMMETRIC, UNIT, Subject, random_pixels
from formats.onnx_models import make
from onnxruntime import quantization
from onnxruntime.capi.onnxruntime_pybind11_state import Fail

SHAPE, SIZE, CLASSES = (1, 4, 4), 16, 3
DEFAULT_SESSION = "default onnxruntime session"  # as its notes call it


def _convolution(g, x, channels=1, size=3, pad=0):
    kernel = g.normal(2, channels, size, size) / size
    return g.Conv(x, kernel, 0.2 * g.normal(2), kernel_shape=[size] * 2, pads=[pad] * 4)


def _pooled(kind, g, x):
    hidden = g.Relu(_convolution(g, x, pad=1))
    return getattr(g, kind)(hidden, kernel_shape=[2, 2], strides=[2, 2])


def _residual(g, x):
    first = g.Relu(_convolution(g, x))
    return g.Relu(g.Add(first, _convolution(g, first, channels=2, size=1)))


def _normalized(g, x):
    scale, variance = 0.5 + np.abs(g.normal(2, 2))
    return g.Relu(g.BatchNormalization(_convolution(g, x), scale, *g.normal(2, 2) / 4, variance))


# Each gives eight features.
ARCHITECTURES = {
    "dense": lambda g, x: g.Relu(g.Gemm(g.Flatten(x), g.normal(SIZE, 8) / 4, 0.2 * g.normal(8))),
    "convolution": lambda g, x: g.Relu(_convolution(g, x)),
    "average-pool": partial(_pooled, "AveragePool"),
    "max-pool": partial(_pooled, "MaxPool"),
    "residual": _residual,
    "batch-normalization": _normalized,
}


def floating(architecture, seed, folder, ending=None):
    """Even seeds take inputs in [0, 1], and odd ones in [-1, 1]."""
    path, input_range = folder / "float.onnx", (UNIT, SYMMETRIC)[seed % 2]

    def save(bias, ending=None):
        def body(g, x):
            features = g.Flatten(ARCHITECTURES[architecture](g, x))
            logits = g.Gemm(features, g.normal(8, CLASSES), bias)
            return getattr(g, ending)(logits) if ending else logits

        onnx.save(onnx.shape_inference.infer_shapes(make(["batch", *SHAPE], body, seed=seed)), path)
        return in_onnxruntime(path, input_range)

    # This bias makes every class occur, as training would.
    unbiased = save(np.zeros(CLASSES, np.float32))
    return save(-unbiased.runtimes[0](_calibration(unbiased)).mean(axis=0), ending)


def quantized(architecture, seed, folder, ending=None, **options):
    """Seeds take turns at the ranges, per-tensor and per-channel scales, and int8 and uint8."""
    original, path = floating(architecture, seed, folder, ending), folder / "int8.onnx"
    feeds = iter([{"x": _calibration(original).reshape(-1, *SHAPE).astype(np.float32)}])

    class Reader(quantization.CalibrationDataReader):
        def get_next(self):
            return next(feeds, None)

    kind = (quantization.QuantType.QInt8, quantization.QuantType.QUInt8)[seed // 4 % 2]
    options = {"per_channel": bool(seed // 2 % 2), "activation_type": kind} | options
    logging.disable(logging.WARNING)  # advice on preprocessing
    try:
        quantization.quantize_static(original.source, path, Reader(), **options)
    finally:
        logging.disable(logging.NOTSET)
    return in_onnxruntime(path, original.input_range)


def by_hand(seed, folder):
    """Seeds take turns at what a default session rewrites, and at a graph that it leaves alone."""
    path, step = folder / "by-hand.onnx", np.float32(1 / 255)

    def levels(g, x, scale, zero):
        both = np.float32(scale), np.uint8(zero)
        return g.DequantizeLinear(g.QuantizeLinear(x, *both), *both)

    def body(g, x):
        weights = g.rng.integers(-60, 60, (SIZE, CLASSES)).astype(np.int8)
        bias = -128 * weights.sum(axis=0, dtype=np.int32)
        x = g.Flatten(x) if seed % 4 == 1 else levels(g, g.Flatten(x), step, 0)
        x = levels(g, x, 0.011, 100) if seed % 4 == 2 else x
        bias_step = (0.011 if seed % 4 == 2 else step) * np.float32(0.01)
        bias = np.rint(bias * step * 0.01 / bias_step).astype(np.int32)
        bias = g.DequantizeLinear(bias, np.float32(bias_step * (1.008 if seed % 4 == 3 else 1)))
        weights = g.DequantizeLinear(weights, np.float32(0.01), np.int8(0))
        return levels(g, g.Gemm(x, weights, bias), 0.01, 128)

    onnx.save(make(["batch", *SHAPE], body, seed=seed), path)
    return in_onnxruntime(path, UNIT)


def in_onnxruntime(path, input_range):
    """Node by node; with the fused kernels that do not saturate; and in a default session."""
    plain, fused, default = (onnxruntime.SessionOptions() for _ in range(3))
    plain.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_DISABLE_ALL
    fused.add_session_config_entry("session.x64quantprecision", "1")
    others = {DEFAULT_SESSION: session(path, default)}
    with suppress(Fail):  # that entry fails on weights that share a zero point's tensor
        others["session rewrites"] = session(path, fused)
    return Subject(path, [session(path, plain)], input_range, others)


def with_integer_kernels(path, input_range, unsigned):
    """Those saturate even node by node, but only on uint8, and only then can be told not to."""
    exact, default = onnxruntime.SessionOptions(), onnxruntime.SessionOptions()
    if unsigned:
        exact.add_session_config_entry("session.x64quantprecision", "1")
    others = {DEFAULT_SESSION: session(path, default)}
    return Subject(path, [session(path, exact)], input_range, others)


def session(path, options):
    options.log_severity_level, options.intra_op_num_threads = 3, 1
    return partial(_run, onnxruntime.InferenceSession(str(path), options))


def _run(session, inputs):
    return session.run(None, {"x": inputs.reshape(-1, *SHAPE).astype(np.float32)})[0]


def _calibration(subject):
    return subject.scaled(random_pixels(np.random.default_rng(0), 100, SIZE))
