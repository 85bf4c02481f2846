"""Smooth functions as the readers take them, against their runtimes."""

import numpy as np
import onnxruntime
import pytest
from formats.keras_files import archive, functional, layer, tensor, weights_file
from formats.onnx_models import (
    assert_agrees_with_onnxruntime,
    assert_within_allowance,
    quantize_static,
    run_onnxruntime,
    sample_inputs,
    save,
)
from formats.smooth_models import SPELLINGS
from onnxruntime.quantization import QuantFormat, QuantType

import stairverify as sv
from stairverify.formats.enclosure import enclose
from stairverify.formats.models import read_model
from stairverify.formats.tracing import tabulation
from stairverify.model.smooth import SMOOTH
from stairverify.model.violation import Violation


def functions_of(net):
    return [each.smooth.name for layer in net.layers for each, _ in layer.enclosures]


def levels(g, x, scale, zero):
    both = np.float32(scale), np.asarray(zero, np.uint8)
    return g.DequantizeLinear(g.QuantizeLinear(x, *both), *both)


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_a_spelling_is_read_as_its_function(spelling, tmp_path):
    name, function = SPELLINGS[spelling]

    def body(g, x):
        sums = g.Mul(g.Gemm(x, g.normal(3, 5) / 2, g.normal(5)), g.normal(5))
        return g.Gemm(function(g, sums), g.normal(5, 2))

    net = assert_agrees_with_onnxruntime(path := save(tmp_path, [1, 3], body, 20))
    assert functions_of(net) == [name] if name else "square" in functions_of(net)
    assert_within_allowance(read_model(path).checked(), 3 * sample_inputs(3, 8))


def arguments():
    """Dense where functions bend and runtimes clamp, and of every size up to 2⁸⁰."""
    rng = np.random.default_rng(0)
    far = rng.choice([-1, 1], 2**14) * 2 ** rng.uniform(-40, 80, 2**14)
    return np.concatenate([rng.uniform(-20, 20, 2**17), far]).astype(np.float32)


def share_of_the_error(name, x, y):
    """The most that a runtime takes of what the table allows it."""
    exact, (absolute, relative) = SMOOTH[name](x.astype(np.float64)), SMOOTH[name].error
    finite = np.abs(exact) < 2.0**100
    errors = np.abs(np.ravel(y)[finite] - exact[finite]) * 2**24
    return (errors / (absolute + relative * np.abs(exact[finite]))).max()


@pytest.mark.parametrize(
    "spelling",
    [
        *("Sigmoid", "Tanh", "Erf", "Softplus", "Gelu", "Gelu by tanh", "Mish", "HardSwish", "Exp"),
        *("Pow", "x sigmoid", "half x, erf", "x tanh softplus", "x hard sigmoid", "x relu6"),
    ],
)
def test_onnxruntime_takes_half_of_its_error_at_most(spelling, tmp_path):
    (name, function), x = SPELLINGS[spelling], arguments()
    path = save(tmp_path, [x.size], function, 20)
    fused = onnxruntime.InferenceSession(path).run(None, {"x": x})
    for y in run_onnxruntime(path, [x]), fused:
        assert share_of_the_error(name, x, y) < 0.5


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in SMOOTH if name != "erf"])
def test_tensorflow_and_litert_take_half_of_their_error_at_most(name):
    tf = pytest.importorskip("tensorflow", reason="needs the larq extra")
    litert = pytest.importorskip("ai_edge_litert.interpreter", reason="needs the litert extra")
    known, x = pytest.importorskip("keras").activations, arguments()
    others = {"square": tf.square, "gelu-tanh": lambda t: known.gelu(t, approximate=True)}
    function = others.get(name) or known.get(SMOOTH[name].keras[0])
    results = [run(tf.constant(x)) for run in (function, tf.function(function, jit_compile=True))]
    if name != "softplus":  # which the converter writes with a logarithm
        traced = tf.function(function).get_concrete_function(tf.TensorSpec([1, x.size]))
        content = tf.lite.TFLiteConverter.from_concrete_functions([traced]).convert()
        for kernels in litert.OpResolverType:
            lite = litert.Interpreter(model_content=content, experimental_op_resolver_type=kernels)
            lite.allocate_tensors()
            lite.set_tensor(lite.get_input_details()[0]["index"], x[None])
            lite.invoke()
            results.append(lite.get_tensor(lite.get_output_details()[0]["index"]))
    assert max(share_of_the_error(name, x, y) for y in results) < 0.5


def assert_table_holds(path, x):
    """In each runtime and at each input, and the network leaves at most a few in doubt."""
    net = read_model(path).checked().network
    assert not functions_of(net)
    allowed = enclose(net, x)[-1]
    fused = onnxruntime.InferenceSession(path).run(None, {"x": x[None].astype(np.float32)})[0]
    for y in run_onnxruntime(path, [x]), fused:
        assert ((allowed.low <= y) & (y <= allowed.high)).all()
        assert np.isclose(y, net(x), rtol=1e-6, atol=0).mean() > 0.98
    assert (allowed.high - allowed.low > 1e-3 * np.ptp(y)).mean() < 0.03


@pytest.mark.parametrize("spelling", [name for name in SPELLINGS if "cubic" not in name])
def test_between_quantizers_it_is_a_table_that_holds_at_every_level(spelling, tmp_path):
    function, rng = SPELLINGS[spelling][1], np.random.default_rng(list(SPELLINGS).index(spelling))
    scale, zero = rng.uniform(0.01, 0.05), rng.integers(100, 156)
    x = np.float32(scale) * (np.arange(256.0) - zero)
    y = run_onnxruntime(save(tmp_path, [1, 256], function, 20), [x])
    step = (max(y.max(), 0) - min(y.min(), 0)) / 255

    def body(g, x):
        values = function(g, levels(g, x, scale, zero))
        return g.Neg(levels(g, values, step, round(-min(y.min(), 0) / step)))

    assert_table_holds(save(tmp_path, [1, 256], body, 20), x)


@pytest.mark.parametrize("form", [QuantFormat.QDQ, QuantFormat.QOperator])
@pytest.mark.parametrize("kind", [QuantType.QInt8, QuantType.QUInt8])
@pytest.mark.parametrize("spelling", ["Sigmoid", "x sigmoid", "x hard sigmoid"])
def test_the_quantizers_tables_hold_at_every_level(spelling, kind, form, tmp_path):
    """It quantizes a gate and the product too, so one table follows another."""
    x = np.linspace(-5.1, 7.65, 256)
    path = save(tmp_path, [1, 256], lambda g, x: g.Neg(SPELLINGS[spelling][1](g, g.Mul(x, 1.0))))
    path = quantize_static(path, [x[None]], quant_format=form, activation_type=kind)
    assert_table_holds(path, x)


def doubtful_gate(g, x):
    """The sigmoid of zero lies midway between two levels, and runtimes may take either."""
    x = levels(g, x, 1 / 16, 128)
    return g.Mul(g.Add(x, 4.0), levels(g, g.Sigmoid(x), 1 / 255, 0))


def test_a_level_in_doubt_takes_either_value_and_leaves_the_others_exact(tmp_path):
    net, x = sv.load(save(tmp_path, [1, 256], doubtful_gate)), (np.arange(256.0) - 128) / 16
    allowed = enclose(net, x)[-1]
    assert allowed.low[128] <= 4 * 127 / 255 < 4 * 128 / 255 <= allowed.high[128]
    assert np.median(allowed.high - allowed.low) < 1e-3


def test_a_wrong_table_fails_the_import_check(tmp_path, monkeypatch):
    right = tabulation._staircase
    monkeypatch.setattr(tabulation, "_staircase", lambda levels, *rest: right(levels + 1, *rest))
    with pytest.raises(sv.InputError, match="differ from those of onnxruntime"):
        sv.load(save(tmp_path, [1, 8], doubtful_gate))


def test_each_channel_has_a_table_of_its_own(tmp_path):
    def body(g, x):
        return g.Tanh(g.Add(levels(g, x, [0.013, 0.021, 0.037], [90, 128, 7]), g.normal(3)))

    assert not functions_of(assert_agrees_with_onnxruntime(save(tmp_path, [1, 3], body)))


def test_only_the_last_sigmoid_is_dropped(tmp_path):
    def body(g, x):
        return g.Sigmoid(g.Gemm(g.Sigmoid(g.Gemm(x, g.normal(3, 4))), g.normal(4, 1)))

    model = read_model(save(tmp_path, [1, 3], body)).checked()
    assert (model.dropped, functions_of(model.network)) == ("sigmoid", ["sigmoid"])


def test_a_single_output_that_is_no_plain_probability_gets_a_note(tmp_path):
    path = save(tmp_path, [1, 1], lambda g, x: g.Mul(g.Sigmoid(x), 100.0))
    with pytest.warns(UserWarning, match="name the sigmoid with --model-output"):
        assert sv.load(path)([0]) == 50
    assert read_model(path, output="sigmoid0_0").dropped == "sigmoid"


@pytest.mark.parametrize("ending", ["Softmax", "LogSoftmax", "Sigmoid"])
@pytest.mark.parametrize("classes", [2, 3, 4, 11])
def test_an_ending_is_computed_for_a_condition_on_its_values(ending, classes, tmp_path):
    def body(g, x):
        return getattr(g, ending)(g.Gemm(x, 3 * g.normal(3, classes), g.normal(classes)))

    model, unit = read_model(path := save(tmp_path, [1, 3], body)).checked(), np.eye(classes)
    assert model.for_conditions([Violation([unit[0] - unit[1]], [0])]) is model
    whole, inputs = model.for_conditions([Violation([unit[0]], [-0.9999])]), sample_inputs(3, 8)
    assert (whole.ending, whole.notes) == (None, ())
    np.testing.assert_allclose(whole.network(inputs), run_onnxruntime(path, inputs), atol=2e-5)
    assert_within_allowance(whole, 10 * inputs)


def test_a_quantized_softmax_is_computed_within_its_step(tmp_path):
    path = save(tmp_path, [1, 3], lambda g, x: levels(g, g.Softmax(x), 0.9 / 255, 0))
    net = read_model(path).checked().with_ending_computed().network
    for x, y in zip(inputs := sample_inputs(3), run_onnxruntime(path, inputs), strict=True):
        allowed = enclose(net, x)[-1]
        assert ((allowed.low <= y) & (y <= allowed.high) & (allowed.high < y + 0.01)).all()
    with pytest.raises(sv.InputError, match="leave out --arithmetic real"):
        read_model(path, arithmetic="real").checked().with_ending_computed()


@pytest.mark.parametrize(
    ("message", "body"),
    [
        ("two different values", lambda g, x: g.Mul(x, g.Sigmoid(g.Gemm(x, g.normal(3, 3))))),
        ("two different values", lambda g, x: g.Mul(x, g.Tanh(g.Gather(x, [1, 2, 0], axis=1)))),
        ("two different values", lambda g, x: g.Mul(x, g.Add(x, g.Gather(x, [0], axis=1)))),
        ("exponents 1, 2, 3 and 4", lambda g, x: g.Pow(x, 0.5)),
        ("overflows", lambda g, x: g.Exp(levels(g, x, 1, 0))),
    ],
)
def test_a_refusal_names_the_cause(message, body, tmp_path):
    with pytest.raises(sv.InputError, match=message):
        sv.load(save(tmp_path, [1, 3], body))


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("hard_swish", lambda t: t * np.clip(t + 3, 0, 6) / 6),
        ("silu", lambda t: t / (1 + np.exp(-t))),
        ("celu", lambda t: np.where(t > 0, t, np.exp(t) - 1)),
        ("log_sigmoid", lambda t: -np.log(1 + np.exp(-t))),
    ],
)
def test_a_name_that_only_keras_3_has(name, expected, tmp_path):
    source = layer("InputLayer", "x", batch_shape=[None, 3], dtype="float32")
    model = functional([source, layer("Activation", "f", tensor("x"), activation=name)])
    (tmp_path / "model.keras").write_bytes(archive(model, weights_file([])))
    x = sample_inputs(3)
    np.testing.assert_allclose(read_model(tmp_path / "model.keras").network(x), expected(x))
