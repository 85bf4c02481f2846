"""MatMulInteger, ConvInteger and sums of their results, which must be exact."""

import numpy as np
import pytest
from formats.onnx_models import make, save
from onnx import TensorProto
from onnx.reference import ReferenceEvaluator

import stairverify as sv
from stairverify.formats.models import read_model


def drawn(g, dtype, *shape):
    return g.rng.integers(np.iinfo(dtype).min, np.iinfo(dtype).max + 1, shape).astype(dtype)


def matrix_product(g, x, own, theirs):
    rows, weights = g.Reshape(x, [4, 8]), drawn(g, theirs, 8, 3)
    sums = g.MatMulInteger(rows, weights, drawn(g, own), drawn(g, theirs, 3))
    return g.Sub(g.Add(sums, np.int32([5, -70_000, 0])), g.MatMulInteger(rows, weights[::-1]))


def convolution(g, x, own, theirs):
    zeros = drawn(g, own), drawn(g, theirs)
    return g.ConvInteger(x, drawn(g, theirs, 4, 1, 3, 3), *zeros, pads=[1, 0, 2, 1], group=2)


@pytest.mark.parametrize("product", [matrix_product, convolution])
@pytest.mark.parametrize(("own", "theirs"), [("u1", "u1"), ("u1", "i1"), ("i1", "i1")])
def test_the_sums_are_exact(product, own, theirs, tmp_path):
    arguments = [1, 2, 4, 4], lambda g, x: product(g, x, own, theirs), 19, 0, own
    unchecked = read_model(save(tmp_path, *arguments))
    model, reference = unchecked.checked(), ReferenceEvaluator(make(*arguments))
    assert model.runtime == "onnxruntime"
    limits = np.iinfo(own)
    for x in np.random.default_rng(0).integers(-300, 400, (6, 32)).clip(limits.min, limits.max):
        expected = reference.run(None, {"x": x.astype(own).reshape(1, 2, 4, 4)})[0].ravel()
        for evaluate in (model.network, model.replay, unchecked.replay):
            np.testing.assert_array_equal(evaluate(x.astype(float)), expected)
        assert model.excess(x.astype(float), expected + 0.01) > 0


def test_a_long_sum_is_rounded_by_its_cast(tmp_path):
    def body(g, x):
        sums = g.MatMulInteger(x, np.full((301, 1), 255, np.uint8))
        return g.Cast(sums, to=TensorProto.FLOAT)

    model, x = read_model(save(tmp_path, [1, 301], body, dtype="u1")).checked(), np.full(301, 255.0)
    assert model.replay(x) != model.network(x)
    assert model.excess(x, model.replay(x)) <= 0


def test_one_sum_changes_class_at_zero(tmp_path):
    def body(g, x):
        zero = np.uint8(128)
        return g.MatMulInteger(g.QuantizeLinear(x, 0.1, zero), np.int8([[1], [-2]]), zero)

    assert read_model(save(tmp_path, [1, 2], body)).network.threshold == 0


@pytest.mark.parametrize(
    ("length", "bias"), [(2, 2**31 - 1000), (2, -(2**31)), (34_000, 0)], ids=str
)
def test_a_sum_that_may_wrap_is_refused(length, bias, tmp_path):
    def body(g, x):
        sums = g.MatMulInteger(x, np.full((length, 1), 255, np.uint8))
        return g.Sub(g.Flatten(sums), np.int32(-1 - bias))

    with pytest.raises(sv.InputError, match="int32 sums may overflow"):
        sv.load(save(tmp_path, [1, length], body, dtype="u1"))


def levels(g, x, scale=0.25):
    return g.QuantizeLinear(x, scale, np.int8(-3))


@pytest.mark.parametrize(
    ("body", "expected"),
    [
        (lambda g, x: g.Flatten(levels(g, x)), (0.25, -3)),
        (lambda g, x: g.QuantizeLinear(x, 2.0), (2.0, 0)),
        (
            lambda g, x: g.QLinearLeakyRelu(levels(g, x), 0.25, np.int8(-3), 0.5, np.int8(7)),
            (0.5, 7),
        ),
        (lambda g, x: g.Concat(levels(g, x), levels(g, g.Neg(x)), axis=1), (0.25, -3)),
        (lambda g, x: g.Concat(levels(g, x), levels(g, x, 0.5), axis=1), None),
        (lambda g, x: g.QuantizeLinear(x, np.float32([1, 2])), None),
        (lambda g, x: g.DequantizeLinear(levels(g, x), 0.25, np.int8(-3)), None),
        (lambda g, x: g.MatMulInteger(levels(g, x), np.int8([[1], [2]])), None),
    ],
)
def test_what_an_integer_output_stands_for(body, expected, tmp_path):
    assert read_model(save(tmp_path, [1, 2], body)).output_quantization == expected
