"""A TFLite file as a whole: its ends, its refusals, and its check in LiteRT."""

import gzip
import sys
from dataclasses import replace

import numpy as np
import pytest
from formats.tflite_models import (
    KERNELS,
    RELU,
    TANH,
    T,
    build,
    const,
    make,
    op,
    packed,
    run,
    sample_inputs,
    schema,
)
from scipy import special

import stairverify as sv
from stairverify.formats.models import read_model
from stairverify.formats.tflite import endings, requantization

pytestmark = pytest.mark.filterwarnings("ignore:the final")


@pytest.fixture
def read(tmp_path):
    def from_content(content, **options):
        (tmp_path / "model").write_bytes(content)
        return read_model(tmp_path / "model", **options)

    return from_content


def dense(x, size, scale=0.1, seed=0, **fields):
    values = np.random.default_rng(seed).integers(-9, 10, (size, x.shape[1]))
    operands = [x, const(values, "int8", 0.03), const(range(size), "int32", 0.03 * x.scale)]
    y = T((x.shape[0], size), "int8", scale, 3)
    return op("FULLY_CONNECTED", operands, y, "FullyConnected", **fields)


def logits():
    return dense(dense(T((1, 6), "int8", 0.05), 40, fusedActivationFunction=RELU), 3, 0.3, 1)


def probabilities(x, kind="SOFTMAX", beta=1.0):
    y = T(x.shape, "int8", 1 / 256, -128)
    return op(kind, [x], y, "Softmax", beta=beta) if kind == "SOFTMAX" else op(kind, [x], y)


def test_an_integer_model_takes_whole_numbers_of_its_type(read):
    content = make(probabilities(logits()))
    net = read(gzip.compress(content)).checked().network
    x = np.array([127, -128, 0, 50, -3, 9.0])
    label = run(content, [x]).argmax()
    assert sv.verify(net, sv.Box.around(x, 1), label).status == "robust"
    found = sv.verify(net, sv.Box.around(x, 200), label).counterexample
    assert (found == found.astype(np.int8)).all()
    (scores,) = run(content, [found])
    assert np.delete(scores, label).max() >= scores[label]


@pytest.mark.parametrize(("classes", "scale"), [(2, 0.002), (10, 0.01), (10, 0.2), (200, 0.05)])
@pytest.mark.parametrize("kernels", KERNELS)
def test_a_lead_above_the_resolution_survives_the_softmax(classes, scale, kernels, read):
    content = make(probabilities(T((1, classes), "int8", 2 * scale), beta=0.5))
    least = int(read(content).network.resolution / scale) + 1
    # The lead counts least where the others crowd together just below it.
    rng = np.random.default_rng(0)
    inputs = 127 - least - rng.integers(0, np.arange(200)[:, None] % 20 + 1, (200, classes))
    inputs[:, 0] = 127
    scores = run(content, inputs, kernels).astype(float)
    assert (scores[:, 0] > scores[:, 1:].max(axis=1)).all()
    exact = np.minimum(256 * special.softmax(scale * inputs, axis=1), 255)
    error = 256 * (classes + 8) * endings._SOFTMAX_ERROR
    assert np.abs(scores + 128 - exact).max() <= 0.5 + error


@pytest.mark.parametrize("kernels", KERNELS)
@pytest.mark.parametrize("scale", [0.001, 0.013, 0.3])
def test_the_error_of_a_quantized_sigmoid(kernels, scale):
    whole = np.arange(-128, 128)
    content = make(probabilities(T((1, 256), "int8", scale, 5), "LOGISTIC"))
    exact = np.minimum(256 * special.expit(scale * (whole - 5)), 255)
    error = np.abs(run(content, [whole], kernels) + 128.0 - exact).max()
    assert error <= 0.5 + 256 * endings._LOGISTIC_ERROR


@pytest.mark.parametrize(("classes", "scale"), [(2, 1e-5), (10, 1e-4), (3, 1e-3), (200, 3e-4)])
def test_the_errors_of_endings_with_16_bits(classes, scale, read):
    x, rng = T((1, classes), "int16", scale), np.random.default_rng(0)
    inputs = rng.integers(-(2**15), 2**15, (200, classes)) // rng.integers(1, 20, (200, 1))
    for kind, exact, error in [
        (
            "SOFTMAX",
            special.softmax(scale * inputs, 1),
            (classes + 8) * endings._WIDE_SOFTMAX_ERROR,
        ),
        ("LOGISTIC", special.expit(scale * inputs), endings._LOGISTIC_ERROR),
    ]:
        options = {"options": "Softmax", "beta": 1.0} if kind == "SOFTMAX" else {}
        content = make(op(kind, [x], T(x.shape, "int16", 2.0**-15), **options))
        assert read(content).checked().dropped
        for kernels in KERNELS:
            assert np.abs(run(content, inputs, kernels) / 2**15 - exact).max() <= error / 2


def test_only_outputs_that_are_levels_have_a_quantization(read):
    assert read(make(logits())).output_quantization == (np.float32(0.3), 3)
    for real in (probabilities(logits()), op("DEQUANTIZE", [logits()], T((1, 3)))):
        assert read(make(real)).output_quantization is None


@pytest.mark.parametrize(("kind", "size"), [("SOFTMAX", 2), ("LOGISTIC", 1)])
def test_logits_that_differ_can_tie_as_probabilities(kind, size, read):
    net = read(make(probabilities(T((1, size), "int8", 0.001), kind))).checked().network
    near, far = (np.array([0.0, lead][-size:]) for lead in (2, 100))
    assert sv.verify(net, sv.Box(near, near), 1).status == "unsafe"
    assert sv.verify(net, sv.Box.around(far, 1), 1).status == "robust"


def test_one_stored_logit_changes_class_at_its_zero_point(read):
    x = T((1, 1), "int8", 0.1, 20)
    net = read(make(op("RESHAPE", [x, const([1])], x.like(1)))).checked().network
    assert sv.verify(net, sv.Box([1], [19]), 0).status == "robust"
    assert sv.verify(net, sv.Box([21], [90]), 1).status == "robust"


@pytest.mark.parametrize(
    "weights",
    [const(np.eye(3, 2) / 3, "float16"), const([[1, 2], [3, -4], [5, 6]], "int8", [0.1, 0.2, 0.3])],
)
def test_weights_that_are_only_stored_small(weights, read):
    operands = [T((1, 2)), op("DEQUANTIZE", [weights], T((3, 2))), None]
    content = make(op("FULLY_CONNECTED", operands, T((1, 3)), "FullyConnected"))
    inputs = sample_inputs(content, 4)
    model = read(content).checked()
    assert all("Micro" in note for note in model.notes)
    np.testing.assert_allclose(model.network(inputs), run(content, inputs), atol=1e-5)


def test_weights_after_the_tables(read):
    model = build(logits())
    plain, data = packed(model), model.buffers[1].data.tobytes()
    model.buffers[1] = schema.BufferT(offset=4096, size=len(data))
    inputs = sample_inputs(plain, 4)
    assert (read(packed(model).ljust(4096) + data).network(inputs) == run(plain, inputs)).all()


def test_the_output_is_chosen(read):
    scores = logits()
    hidden = scores.maker[1][0]
    hidden.name, scores.name = "features", "logits"
    model = read(make(hidden, probabilities(scores))).checked()
    assert (model.network.output_size, model.dropped) == (3, "softmax")
    assert read(make(hidden, scores), output="features").checked().network.output_size == 40
    with pytest.raises(sv.InputError, match=r"'features', 'logits'.*--model-output"):
        read(make(hidden, scores))
    ranked = make(op("ARG_MAX", [scores, const(1)], T((1,), "int32"), "ArgMax", outputType=2))
    with pytest.raises(sv.InputError, match=r"ARG_MAX.*'logits'.*--model-output"):
        read(ranked)
    assert read(ranked, output="logits").checked().network.output_size == 3


def test_a_fixed_batch_is_one_input(read):
    x = T((4, 3, 2), "int8", 0.05)
    y = dense(op("RESHAPE", [x, const([4, 6])], x.like(4, 6)), 3)
    content = make(probabilities(y))
    model, rows = read(content).checked(), sample_inputs(content, 1)
    assert (model.batch, model.input_shape, model.runtime[:6]) == (4, (1, 3, 2), "LiteRT")
    assert (
        model.network(rows.reshape(4, 6)) / np.float32(0.1) + 3 == run(make(y), rows).reshape(4, 3)
    ).all()
    assert read(make(y), whole_batch=True).checked().network.input_size == 24


def test_a_first_axis_that_is_mixed_is_no_batch(read):
    x = T((2, 2))
    assert read(make(op("TRANSPOSE", [x, const([1, 0])], x.like()))).network.input_size == 4


def test_the_options_of_another_operator_are_ignored(read):
    content = make(
        on_floats("ADD", const(1, "float32"), options="Sub", fusedActivationFunction=RELU)
    )
    assert (
        read(content).network([-3] * 4).tolist() == run(content, [[-3] * 4])[0].tolist() == [-2] * 4
    )


def on_floats(kind, *more, **fields):
    return op(kind, [T((1, 4)), *more], T((1, 4)), **fields)


def with_metadata(name, value):
    model = build(on_floats("RELU"))
    model.metadata = [schema.MetadataT(name, len(model.buffers))]
    model.buffers.append(schema.BufferT(np.frombuffer(value, np.uint8)))
    return packed(model)


def with_input(**fields):
    model = build(on_floats("RELU"))
    vars(model.subgraphs[0].tensors[0]).update(fields)
    return packed(model)


def overflowing():
    y = dense(T((1, 4), "int8", 0.1), 2)
    y.maker[1][2].data[0] = 2**31 - 5
    return make(y)


def gated():
    x = T((1, 4))
    return make(op("MUL", [x, op("REVERSE_V2", [x, const([1])], T((1, 4)))], T((1, 4))))


REFUSED = {
    "dynamic-range quantization.*representative_dataset": lambda: make(
        on_floats("FULLY_CONNECTED", const(np.eye(4), "int8", 0.1))
    ),
    "int16 tensor must have the zero point 0.*TFLITE_BUILTINS_INT8": lambda: make(
        op("QUANTIZE", [T((1, 4))], T((1, 4), "int16", 0.1, 5))
    ),
    "LOG.*only on quantized values": lambda: make(on_floats("LOG")),
    "fused activation is not": lambda: make(dense(logits(), 2, fusedActivationFunction=TANH)),
    "follows a softmax": lambda: make(dense(probabilities(logits()), 2)),
    "MUL.*multiplies two different values": gated,
    "ADD.*powers of two": lambda: make(
        op("ADD", [T((1, 4), "int16", 0.25), const([3], "int16", 0.5)], T((1, 4), "int16", 0.5))
    ),
    "needs a fixed shape": lambda: with_input(shapeSignature=[-1, -1]),
    "keeps state": lambda: with_input(isVariable=True),
    "has type int64, and must be float32": lambda: with_input(type=schema.TensorType.INT64),
    "not supported on an int32 input": lambda: with_input(type=schema.TensorType.INT32),
    "compute in float16": lambda: with_metadata("reduced_precision_support", b"fp16accfp16"),
    "can overflow 32 bits": overflowing,
    "scale must be positive": lambda: make(dense(logits(), 2, scale=0.0)),
    "TILE.*values in one tensor": lambda: make(on_floats("TILE", const([10**4, 10**4]))),
    "limit of 100,000,000 values": lambda: with_input(shape=[1, 2**20, 2**20]),
    "limit of 32 entries": lambda: with_input(shape=[1] * 40),
    "not subnormal": lambda: make(dense(logits(), 2, scale=1e-38)),
    "truncated or damaged": lambda: make(logits())[:500],
}


@pytest.mark.parametrize("cause", REFUSED)
def test_a_refusal_names_its_cause(cause, read):
    with pytest.raises(sv.InputError, match=cause):
        read(REFUSED[cause]())


@pytest.mark.parametrize("layer", [0, 1])
def test_the_import_check_finds_a_wrong_layer(layer, read):
    model = read(make(probabilities(logits())))
    layers = list(model.network.layers)
    layers[layer] = replace(layers[layer], bias=layers[layer].bias + 0.4)
    wrong = sv.Network(layers, input_type=model.network.input_type)
    with pytest.raises(sv.InputError, match="differ from those of LiteRT's reference kernels"):
        replace(model, network=wrong).checked()


def test_default_kernels_outside_the_allowance_are_noted(read, monkeypatch, capfd):
    content = make(op("QUANTIZE", [T((1, 200), "int8", 0.1)], T((1, 200), "int8", 0.17)))
    assert read(content).checked().notes == ()
    assert capfd.readouterr().err == ""
    monkeypatch.setattr(requantization, "short_multiplier_error", lambda real, peak: 0.0)
    (note,) = read(content).checked().notes
    assert "do not cover LiteRT's default kernels" in note


def test_numpy_replays_it_without_litert(read, monkeypatch):
    content = make(probabilities(logits()))
    inputs = sample_inputs(content, 20)
    expected = run(content, inputs)
    monkeypatch.setitem(sys.modules, "ai_edge_litert", None)
    model = read(content).checked()
    assert model.runtime.startswith("NumPy")
    assert (np.array([model.replay(x) for x in inputs]) == expected).all()


@pytest.mark.parametrize(("classes", "scale"), [(600, 0.1), (2, 1e-8)])
def test_a_softmax_that_would_crash_litert_is_replayed_by_numpy(classes, scale, read):
    model = read(make(probabilities(T((1, classes), "int8", scale)))).checked()
    assert model.runtime.startswith("NumPy")
    assert "can crash" in model.notes[-1]
