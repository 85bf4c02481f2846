"""Float formats of a few bits, on every level, every tie and the numbers next to those."""

import numpy as np
import pytest
from formats.onnx_models import run_onnxruntime, save
from onnx import TensorProto, helper

import stairverify as sv
from stairverify.formats.models import read_model

FLOAT8 = ["FLOAT8E4M3FN", "FLOAT8E4M3FNUZ", "FLOAT8E5M2", "FLOAT8E5M2FNUZ"]


def type_named(name):
    return helper.tensor_dtype_to_np_dtype(getattr(TensorProto, name))


def critical_values(dtype):
    with np.errstate(invalid="ignore"):
        levels = np.arange(16 if "float4" in dtype.name else 256, dtype=np.uint8).view(dtype)
        levels = np.unique(levels.astype(np.float32))
    levels = levels[np.isfinite(levels)]
    points = np.concatenate([levels, (levels[1:] + levels[:-1]) / 2, 1.5 * levels[[0, -1]]])
    return np.concatenate([points, *(np.nextafter(points, np.float32(end)) for end in (-1e9, 1e9))])


def fake_quantize(g, x, scale, dtype, **attributes):
    zero = np.zeros(np.shape(scale), dtype)
    return g.DequantizeLinear(g.QuantizeLinear(x, scale, zero, **attributes), scale, zero)


@pytest.mark.parametrize("name", FLOAT8)
@pytest.mark.parametrize("by_cast", [False, True])
def test_float8_is_onnxruntimes(name, by_cast, tmp_path):
    def body(g, x):
        if by_cast:
            return g.Cast(g.Cast(x, to=getattr(TensorProto, name)), to=TensorProto.FLOAT)
        return fake_quantize(g, x, 1.0, type_named(name))

    x = critical_values(type_named(name))
    path = save(tmp_path, [1, x.size], body)
    model, (expected,) = read_model(path), run_onnxruntime(path, [x])
    np.testing.assert_array_equal(model.network(x), expected)
    np.testing.assert_array_equal(model.replay(x), expected)
    assert model.checked().runtime == "onnxruntime"


def test_float4_is_its_types_own_rounding(tmp_path):
    dtype = type_named("FLOAT4E2M1")
    x = critical_values(dtype)
    path = save(tmp_path, [1, x.size], lambda g, x: fake_quantize(g, x, 1.0, dtype), opset=23)
    np.testing.assert_array_equal(read_model(path).network(x), x.astype(dtype).astype(float))


def test_a_scale_for_each_channel_stays_within_the_allowance(tmp_path):
    dtype, scales = type_named(FLOAT8[0]), np.float32([0.013, 0.7])
    x = critical_values(dtype) * scales[:, None]
    path = save(tmp_path, [1, *x.shape], lambda g, x: fake_quantize(g, x, scales, dtype))
    model, x = read_model(path).checked(), x.ravel().astype(float)
    assert not np.allclose(model.network(x), model.replay(x), atol=0)  # some ties go elsewhere
    assert model.excess(x, model.replay(x)) <= 0


def test_a_float8_output_gives_values_and_not_bits(tmp_path):
    def body(g, x):
        return g.QuantizeLinear(x, 0.5, np.zeros((), type_named(FLOAT8[0])))

    model = read_model(save(tmp_path, [1, 2], body)).checked()
    assert (model.runtime, model.replay(np.array([-1.0, 300]))[0]) == ("onnxruntime", -2)


def float_quant(g, x, *form, **attributes):
    return g.FloatQuant(x, 1.0, *map(float, form), **attributes)


@pytest.mark.parametrize(
    ("name", "form"),
    [
        ("FLOAT8E4M3FN", (4, 3, 7, 448)),
        ("FLOAT8E4M3FNUZ", (4, 3, 8, 1e9)),
        ("FLOAT8E5M2", (5, 2, 15, 57344)),
        ("FLOAT4E2M1", (2, 1, 1, 6)),
    ],
)
def test_float_quant_with_a_standard_format(name, form, tmp_path):
    x = critical_values(type_named(name))
    largest = np.abs(x).max() / 1.5
    model = read_model(save(tmp_path, [1, x.size], lambda g, x: float_quant(g, x, *form)))
    expected = x.clip(-largest, largest).astype(type_named(name)).astype(float)
    np.testing.assert_array_equal(model.network(x), expected)
    np.testing.assert_array_equal(model.replay(x), expected)


@pytest.mark.parametrize("form", [(3, 0, 3, 1e9), (1, 2, 0, 1e9), (3, 2, -1, 37), (2, 3, 5, 0.01)])
def test_float_quant_is_qonnxs(form, tmp_path):
    theirs = pytest.importorskip("qonnx.custom_op.general.floatquant").float_quant
    x = np.outer(np.arange(-64, 65), 2.0 ** np.arange(-14, 6)).astype(np.float32).ravel()
    model = read_model(save(tmp_path, [1, x.size], lambda g, x: float_quant(g, x, *form)))
    np.testing.assert_array_equal(model.network(x), theirs(x, 1.0, *form[:3], max_val=form[3]))


@pytest.mark.parametrize(
    ("message", "body"),
    [
        (
            "with saturation",
            lambda g, x: fake_quantize(g, x, 1.0, type_named(FLOAT8[0]), saturate=0),
        ),
        ("with saturation", lambda g, x: float_quant(g, x, 4, 3, 7, 448, saturation=0)),
        ("use ROUND", lambda g, x: float_quant(g, x, 4, 3, 7, 448, rounding_mode="FLOOR")),
        ("more than the limit", lambda g, x: float_quant(g, x, 8, 23, 127, 1e38)),
        ("whole numbers", lambda g, x: float_quant(g, x, 4, 2.5, 7, 448)),
        ("make it 0", lambda g, x: g.QuantizeLinear(x, 1.0, np.ones((), type_named(FLOAT8[0])))),
        ("--model-output", lambda g, x: fake_quantize(g, g.Softmax(x), 1.0, type_named(FLOAT8[0]))),
    ],
)
def test_refusals(message, body, tmp_path):
    with pytest.raises(sv.InputError, match=message):
        sv.load(save(tmp_path, [1, 3], body))
