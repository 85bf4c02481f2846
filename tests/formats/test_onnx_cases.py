"""Functions of one tensor that are spelt out with Where or Mul."""

import numpy as np
import pytest
from formats.onnx_models import assert_agrees_with_onnxruntime, assert_within_allowance, save
from onnx import TensorProto

import stairverify as sv
from stairverify.formats.models import read_model


def truth(g, condition):
    return g.Cast(condition, to=TensorProto.FLOAT)


SPELLINGS = {
    "leaky": lambda g, x: g.Where(g.Greater(x, 0.0), x, g.Mul(0.1, x)),
    "a slope each": lambda g, x: g.Where(g.Less(x, 0.0), g.Mul(x, g.normal(2, 6)), x),
    "threshold": lambda g, x: g.Where(g.LessOrEqual(x, 0.5), 2.0, x),
    "mask": lambda g, x: g.Mul(x, truth(g, g.GreaterOrEqual(x, -0.5))),
    "hard shrink": lambda g, x: g.Where(g.Or(g.Greater(x, 1.0), g.Less(x, -1.0)), x, 0.0),
    "soft shrink": lambda g, x: g.Where(
        g.Greater(g.Abs(x), 0.7), g.Sub(x, g.Mul(g.Sign(x), 0.7)), g.Mul(x, 0.0)
    ),
    "one point": lambda g, x: g.Where(g.Not(g.Equal(g.Neg(x), 1.5)), g.Relu(x), g.Add(x, 0.3)),
    "against itself": lambda g, x: g.Where(g.Greater(x, g.Neg(x)), x, g.Neg(x)),
}


@pytest.mark.parametrize("name", SPELLINGS)
@pytest.mark.parametrize("after_a_sum", [False, True])
def test_it_is_one_activation(name, after_a_sum, tmp_path):
    def body(g, x):
        return SPELLINGS[name](g, g.Add(g.MatMul(x, g.normal(6, 6)), 0.3) if after_a_sum else x)

    path = save(tmp_path, [1, 6], body)
    assert len(assert_agrees_with_onnxruntime(path).layers) <= 2
    ties = np.float32([0.7, -0.7, 0.5, -0.5, 1, -1, -1.5, 0, 1e-30, 3e4, -3e4, 0.3])
    near = [ties, np.nextafter(ties, np.float32(9e9)), np.nextafter(ties, np.float32(-9e9))]
    assert_within_allowance(read_model(path).checked(), np.reshape(near, (-1, 6)).astype(float))


@pytest.mark.parametrize(
    "body",
    [
        lambda g, x: g.Where(g.Greater(g.Mul(x, 0.1), 0.3), x, 0.0),  # x would not tell the case
        lambda g, x: g.Where(g.Greater(x, 0.0), x, g.Add(g.Mul(x, 0.1), 0.3)),
        lambda g, x: g.Where(g.Greater(g.Transpose(x), 0.0), x, 0.0),
    ],
)
def test_other_forms_are_refused(body, tmp_path):
    with pytest.raises(sv.InputError, match=r"\(Where\): its condition and a branch"):
        sv.load(save(tmp_path, [1, 6], body))
