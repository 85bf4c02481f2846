"""Each TFLite operator against LiteRT: equal to the reference kernel, and covering the others."""

import numpy as np
import pytest
from formats.tflite_cases import CASES, case_model
from formats.tflite_models import (
    RELU_N1_TO_1,
    T,
    const,
    make,
    op,
    packed,
    run,
    run_micro,
    sample_inputs,
)

from stairverify.formats.enclosure import enclose
from stairverify.formats.tflite import requantization
from stairverify.formats.tflite.reader import read_tflite
from stairverify.formats.tflite.requantization import FixedPoint, Multiplier
from stairverify.formats.tracing.builder import UNBOUNDED

EVERY_INT8 = np.arange(-128, 128)
SOME_OTHERS = "conv, uint8", "bilinear, uint8", "conv, int16", "dense, int16", "add, int16"
NOT_IN_MICRO = (
    "relu -1",
    "relu 0",
    "reshape by shape",
    "tile",
    "sign",
    "fake quant",
    "conv 3d",
    "select",
)
WIDE_IN_MICRO = (
    "dense",
    "conv",
    "depthwise",
    "transposed",
    "average",
    "mean",
    "sum",
    "add",
    "sub",
    "mul",
)
# Our staircase may be a level off here, which its allowance then covers.
NOT_EXACT = (
    *(
        f"{name}, int16"
        for name in ("add", "sub", "add constant", "sub constant", "sub from constant", "prelu")
    ),
    "bilinear by corners, uint8",
    "bilinear unevenly, uint8",
)


def read(content):
    return read_tflite(content, UNBOUNDED)


def uncovered(model, inputs, outputs):
    """The number of inputs whose outputs the allowance does not explain."""
    differing = np.flatnonzero((model.network(inputs) != outputs).any(axis=1))
    ranges = (
        (enclose(model.network, inputs[at].astype(float))[-1], outputs[at]) for at in differing
    )
    return sum(((y < allowed.low) | (y > allowed.high)).any() for allowed, y in ranges)


def assert_matches_litert(content, inputs, levels_off=0):
    model, expected = read(content), run(content, inputs)
    tolerance = 1e-5 * np.abs(expected).max() if expected.dtype.kind == "f" else levels_off
    np.testing.assert_allclose(model.network(inputs), expected, rtol=0, atol=tolerance)
    np.testing.assert_allclose(model.replay(inputs[0]), expected[0], rtol=0, atol=tolerance)
    for kernels in ("reference", "optimized", "xnnpack"):
        assert not uncovered(model, inputs, run(content, inputs, kernels)), kernels
    return model


def check_case(name, seed, count):
    content = packed(case_model(name, seed))
    assert_matches_litert(content, sample_inputs(content, count, seed), name.startswith(NOT_EXACT))


@pytest.mark.parametrize(
    "name", [*(name for name in CASES if name.endswith(("float32", " int8"))), *SOME_OTHERS]
)
def test_operator(name):
    check_case(name, 0, 2 if "float32" in name else 6)


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_operator_with_many_scales(name):
    for seed in range(3 if "float32" in name else 21):
        check_case(name, seed, 16)


@pytest.mark.parametrize("seeds", [[0], pytest.param(range(1, 21), marks=pytest.mark.slow)])
def test_tensorflow_lite_micro_is_covered_or_noted(seeds):
    noted = set()
    for name in CASES:
        if "uint8" in name or name.startswith(NOT_IN_MICRO):
            continue
        if "int16" in name and not (name.startswith(WIDE_IN_MICRO) and len(seeds) > 1):
            continue
        for seed in seeds[: 2 if "float32" in name else None]:
            content = packed(case_model(name, seed))
            model, inputs = read(content), sample_inputs(content, 2, seed)
            if any("TensorFlow Lite Micro" in note for note in model.notes):
                noted.add(name)
            else:
                assert not uncovered(model, inputs, run_micro(content, inputs)), (name, seed)
    noted -= {"transposed, int16", "transposed unpadded, int16"}  # with 32-bit biases
    assert noted == {"relu6, int8", "space to batch, int8", "space to batch, float32"}


@pytest.mark.parametrize("name", ["conv, int8", "mean kept, int8", "requantize, int8"])
def test_other_kernels_need_the_allowance(name, monkeypatch):
    monkeypatch.setattr(requantization.ops, "allow", lambda x, absolute: x)
    with pytest.raises(AssertionError, match=r"optimized|xnnpack"):
        check_case(name, 1, 6)


def every_sum(multiplier, kind):
    """One pixel has two channels, with the weights 1 and 127: 32,000 sums in a row."""
    x, weights = T((1, 256, 256, 2), "int8", 1.0), const([[[[1, 127]]]], "int8", multiplier)
    operands, y = [x, weights, const([0], "int32", multiplier)], T((1, 256, 256, 1), "int8", 1.0, 7)
    if kind == "dense":
        weights.shape = (1, 2)
        return make(op("FULLY_CONNECTED", operands, y, "FullyConnected", keepNumDims=True))
    return make(op("CONV_2D", operands, y, "Conv2D", strideH=1, strideW=1))


EVERY_PAIR = np.stack(np.meshgrid(EVERY_INT8, EVERY_INT8), axis=-1).reshape(1, -1)


@pytest.mark.parametrize("kind", ["conv", "dense"])
@pytest.mark.parametrize(
    "multiplier", [2.0**-7, *(pytest.param(m, marks=pytest.mark.slow) for m in (0.0123, 1.7))]
)
def test_every_threshold_of_a_sum(kind, multiplier):
    assert_matches_litert(every_sum(multiplier, kind), EVERY_PAIR)


def every_addition(scales):
    """Each int8 constant plus an int8 input."""
    x = T((1, 256), "int8", scales[1], -3)
    constants = const(EVERY_INT8[:, None], "int8", scales[0], 9)
    return make(op("ADD", [constants, x], T((256, 256), "int8", scales[2], 5), "Add"))


@pytest.mark.parametrize(
    "scales", [(0.3, 0.1, 0.2), pytest.param((0.019, 0.0584, 0.0334), marks=pytest.mark.slow)]
)
def test_every_pair_of_terms(scales):
    """With the first scales, half of the sums are ties but for rounding."""
    model = assert_matches_litert(every_addition(scales), EVERY_INT8[None])
    assert len(model.network.layers) == 1


@pytest.mark.parametrize("real", [3e-11, 2e-9, 1e-5, 0.0123, 0.25, 0.4999999999, 0.7, 1.0, 3.3])
def test_kernels_of_other_builds_are_covered(real):
    """Single rounding, double rounding with ties upwards, and XNNPACK's 16 bits on Arm."""
    multiplier = Multiplier.rounding_twice(real)
    fixed, shift = multiplier.fixed, np.frexp(real)[1]
    near = np.rint(np.arange(-127.5, 127) / real)[:, None] + np.arange(-3, 4)
    sums = near[np.abs(near) < 2**31]
    doubled = np.floor(np.ldexp(sums * fixed.significand, max(fixed.shift, 0) - 31) + 0.5)
    short = np.floor(np.ldexp(sums, shift) + 0.5) * np.rint(np.ldexp(real, 15 - shift)) / 2**15
    results = [
        (0, np.floor(np.ldexp(sums * fixed.significand, fixed.shift - 31) + 0.5)),
        (0, np.floor(np.ldexp(doubled, min(fixed.shift, 0)) + 0.5)),
        (requantization.short_sum_error(real), np.floor(short + 0.5)),
    ]
    for error, result in results:
        own = Multiplier(real, fixed, error)
        staircase, unit, allowance = requantization._staircase(own, (-128, 127))
        levels = result.clip(-128, 127)
        assert (staircase(sums * unit) == multiplier.times(sums).clip(-128, 127)).all()
        assert (staircase(sums * unit - allowance) <= levels).all()
        assert (levels <= staircase(sums * unit + allowance)).all()


def test_fixed_point_rounds_twice():
    # 5/4 rounds to 1, but 5/2 rounds to 3, and then 3/2 to 2.
    assert FixedPoint.of(0.25).times(np.array([5, 4, -5, -6])).tolist() == [2, 1, -1, -2]


def test_an_activation_that_ends_on_a_tie():
    """1 is 2.5 steps: the reference kernel clips at 3 steps, and XNNPACK at 2."""
    x, y = T((1, 8), "int8", 0.4), T((1, 8), "int8", 0.4)
    identity = const(np.eye(8), "int8", 1.0)
    fused = {"fusedActivationFunction": RELU_N1_TO_1}
    content = make(op("FULLY_CONNECTED", [x, identity, None], y, "FullyConnected", **fused))
    inputs = np.arange(-4, 4)[None]
    assert (run(content, inputs) != run(content, inputs, "xnnpack")).any()
    assert_matches_litert(content, inputs)


def test_float_inputs_on_the_quantizer_s_ties():
    content = make(op("QUANTIZE", [T((1, 256))], T((1, 256), "int8", 0.25, 3)))
    ties = (EVERY_INT8[None] + 0.5) / 4
    assert (run(content, ties) != run(content, ties, "xnnpack")).any()
    assert_matches_litert(content, ties)


@pytest.mark.parametrize("kind", ["RELU", "MUL"])
@pytest.mark.parametrize("scales", [(0.3, 0.2), (0.21, 0.14)])
def test_a_ratio_of_scales_that_is_a_tie_only_in_single_precision(kind, scales):
    x, y = (T((1, 256), "int8", scale) for scale in scales)
    content = make(op(kind, [x, const([1], "int8", 1.0)][: 1 + (kind == "MUL")], y))
    exact, expected = (
        read_tflite(content, UNBOUNDED, is_reference=True),
        run(content, EVERY_INT8[None]),
    )
    assert (exact.network(EVERY_INT8) == expected).all()
    earlier = FixedPoint.of(1.5).times(EVERY_INT8.clip(0 if kind == "RELU" else -128))
    assert not uncovered(exact, EVERY_INT8[None], earlier.clip(-128, 127)[None])


def test_16_bit_sums_that_overflow_without_a_bias():
    x, weights = T((1, 600), "int16", 1.0), const(np.full((2, 600), 127), "int8", 2.0**-18)
    content = make(op("FULLY_CONNECTED", [x, weights, None], x.like(1, 2), "FullyConnected"))
    inputs = np.outer([1000, 32000], np.ones(600))
    assert (run(content, inputs) != run(content, inputs, "optimized")).any()
    assert_matches_litert(content, inputs)
