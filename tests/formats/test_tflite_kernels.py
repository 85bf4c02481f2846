"""Where TFLite's runtimes differ from one another, a user gets no proof, or a note."""

import platform
import sys

import numpy as np
import pytest
from formats.tflite_models import T, build, const, make, op, packed, run, run_micro, sample_inputs

import stairverify as sv


@pytest.fixture(params=["LiteRT", "no runtime"])
def load(request, tmp_path, monkeypatch):
    if request.param != "LiteRT":
        monkeypatch.setitem(sys.modules, "ai_edge_litert", None)

    def from_content(content):
        (tmp_path / "model.tflite").write_bytes(content)
        return sv.load(tmp_path / "model.tflite")

    return from_content


def requantized(dtype, scale, zero):
    levels = op("QUANTIZE", [T((1, 9))], T((1, 9), dtype, scale, zero))
    return make(op("DEQUANTIZE", [levels], T((1, 9))))


@pytest.mark.parametrize("dtype", ["int8", "uint8"])
def test_equal_levels_need_not_dequantize_to_a_tie(dtype, load):
    content = requantized(dtype, 0.0371, 21)
    inputs = np.outer(0.0371 * np.arange(2, 100), np.arange(9) % 8 == 0)
    broken = inputs[run(content, inputs, "optimized").argmax(axis=1) == 8]
    assert (run(content, inputs).argmax(axis=1) == 0).all()
    if not len(broken):
        pytest.skip("this processor's kernel keeps every tie")
    net, x = load(content), broken[0]
    assert sv.verify(net, sv.Box(x, x), 0, ties="first").reason == "rounding"
    x[0] += 0.0371
    assert sv.verify(net, sv.Box(x, x), 0).status == "robust"


@pytest.mark.parametrize(("scale", "zero"), [(0.0371, 0), (1 / 256, -128)])
def test_ties_stay_exact_where_all_kernels_dequantize_alike(scale, zero, load):
    net = load(requantized("int8", scale, zero))
    assert sv.verify(net, sv.Box([0.5] * 9, [0.5] * 9), 0, ties="first").status == "robust"


@pytest.mark.parametrize("kind", ["ADD", "MUL"])
def test_a_result_that_wraps_in_16_bits_gets_no_proof(kind, load):
    """Output 0 is 300 times input 0, which the reference kernel clips to the top level."""
    other = const([0 if kind == "ADD" else 100] * 16, "int8", 1 if kind == "ADD" else 0.01)
    y = T((1, 16), "int8", 1 / 300, 5)
    content = make(op(kind, [T((1, 16), "int8", 1.0), other], y, kind.title()))
    net, small, large = load(content), 90 * np.eye(16)[0], 120 * np.eye(16)[0]
    if platform.machine() == "x86_64":
        assert run(content, [large], "optimized")[0, 0] == -128
    assert net(large)[0] == run(content, [large])[0, 0] == 127
    assert sv.verify(net, sv.Box(large, large), 0).reason == "rounding"
    assert sv.verify(net, sv.Box(small / 90, small), 0).status == "robust"


@pytest.mark.parametrize("field", ["builtinCode", "deprecatedBuiltinCode"])
def test_the_larger_of_the_two_operator_codes_counts(field, load):
    model = build(op("MUL", [T((1, 2)), const([-2, 3], "float32")], T((1, 2))))
    setattr(model.operatorCodes[0], field, 0)  # which is ADD
    content = packed(model)
    assert load(content)([5, 7]).tolist() == run(content, [[5, 7]])[0].tolist() == [-10, 21]


@pytest.mark.filterwarnings("ignore:verdicts do not cover TensorFlow Lite Micro")
def test_a_reshape_s_option_counts_and_not_the_shape_of_its_result(load):
    matrix = op("RESHAPE", [T((1, 6))], T((2, 3)), "Reshape", newShape=[3, 2])
    content = make(op("TRANSPOSE", [matrix, const([1, 0])], T((3, 2))))
    assert (load(content)(np.arange(6)) == run(content, [np.arange(6)])).all()


def in_blocks(margins, stored_shape):
    x = T((1, 4, 2), "int8", 0.1, 9)
    return op("SPACE_TO_BATCH_ND", [x, const([2]), const([margins])], x.like(*stored_shape))


def depthwise(multiplier):
    operands = [T((1, 1, 1, 2)), const([[[[1, 2, 3, 4]]]], "float32"), const([0] * 4, "float32")]
    fields = {"strideH": 1, "strideW": 1, "depthMultiplier": multiplier}
    return op("DEPTHWISE_CONV_2D", operands, T((1, 1, 1, 4)), "DepthwiseConv2D", **fields)


def with_stored_weights(scale, zero=0):
    weights = op("DEQUANTIZE", [const([[1, 2], [3, -4]], "int8", scale, zero)], T((2, 2)))
    return op("FULLY_CONNECTED", [T((1, 2)), weights, None], T((1, 2)), "FullyConnected")


def relu6(scale):
    return op("RELU6", [T((1, 8), "int8", 0.1, -20)], T((1, 8), "int8", scale, -20))


# A model that Micro gets wrong, and its nearest neighbour that Micro gets right.
MICRO = {
    "shape from the file": (in_blocks([0, 0], (1, 2, 2)), in_blocks([0, 0], (2, 2, 2))),
    "pads with another value": (in_blocks([1, 1], (2, 3, 2)), in_blocks([0, 0], (2, 2, 2))),
    "does not rescale": (relu6(0.05), relu6(0.1)),
    "depth multiplier": (depthwise(0), depthwise(2)),
    "one scale for all channels": (with_stored_weights([0.5, 4]), with_stored_weights(0.5)),
}


@pytest.mark.parametrize("cause", MICRO)
@pytest.mark.filterwarnings("error")
def test_what_micro_computes_otherwise_is_noted(cause, load):
    wrong, right = map(make, MICRO[cause])
    with pytest.warns(UserWarning, match=f"do not cover TensorFlow Lite Micro.*{cause}"):
        load(wrong)
    load(right)


# Its padding value is memory that was never set, so that case may agree by chance.
@pytest.mark.parametrize("cause", [cause for cause in MICRO if not cause.startswith("pads")])
def test_micro_does_compute_those_otherwise(cause):
    for content, agrees in zip(map(make, MICRO[cause]), (False, True), strict=True):
        inputs = sample_inputs(content, 4)
        theirs, ours = run_micro(content, inputs), run(content, inputs)
        assert (theirs.shape == ours.shape and np.allclose(theirs, ours)) == agrees


def test_weights_that_kernels_dequantize_differently_are_noted(load):
    with pytest.warns(UserWarning, match="do not cover LiteRT's optimized kernels.*DEQUANTIZE"):
        load(make(with_stored_weights(0.0371, 21)))
