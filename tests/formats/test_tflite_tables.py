"""Functions of one quantized tensor, held against each runtime on every input level."""

from contextlib import suppress

import numpy as np
import pytest
from formats.test_tflite_operators import read
from formats.tflite_models import T, const, make, op, run, run_micro
from scipy import special

import stairverify as sv
from stairverify.formats.enclosure import enclose
from stairverify.formats.tflite import kernel_tables, tables
from stairverify.formats.tflite.reader import read_tflite
from stairverify.formats.tracing.builder import UNBOUNDED


def levels(dtype):
    return np.arange(np.iinfo(dtype).min, np.iinfo(dtype).max + 1)


def calibrated(rng, like, low, high):
    """A tensor for about this range. Powers of two make ties common."""
    low, high = min(low, 0), max(high, 0)
    scale = max(-low, high) / 32767 if like.dtype == "int16" else (high - low) / 255
    scale *= rng.uniform(0.7, 1.2)
    scale = 2.0 ** np.round(np.log2(scale)) if rng.random() < 0.3 else scale
    zero = 0 if like.dtype == "int16" else levels(like.dtype)[0] + min(round(-low / scale), 255)
    return T(like.shape, like.dtype, scale, zero)


def real(x):
    return (levels(x.dtype) - x.zero) * x.scale


def applied(kind, function, options=None, **fields):
    def make_it(rng, x):
        values = function(real(x))
        return op(kind, [x], calibrated(rng, x, values.min(), values.max()), options, **fields)

    return make_it


def logistic(rng, x):
    wide = x.dtype == "int16"
    fixed = (2.0**-15, 0) if wide else (2.0**-8, levels(x.dtype)[0])
    return op("LOGISTIC", [x], T(x.shape, x.dtype, *fixed))


def hidden_logistic(rng, x):
    y = logistic(rng, x)
    return op("TRANSPOSE", [y, const([0, 1])], y.like())


def tanh(rng, x):
    fixed = (2.0**-15, 0) if x.dtype == "int16" else (2.0**-7, levels(x.dtype)[128])
    return op("TANH", [x], T(x.shape, x.dtype, *fixed))


def prelu(rng, x):
    dtype = "uint8" if x.dtype == "uint8" else "int8"
    zero = 128 * (dtype == "uint8") + (x.dtype != "int16") * rng.integers(-50, 50)
    value = rng.integers(-127, 127) + 128 * (dtype == "uint8")
    slope = const([value], dtype, rng.choice([2.0**-8, 0.003]), zero)
    return op("PRELU", [x, slope], calibrated(rng, x, real(x)[0] / 2, real(x)[-1]))


def times(rng, x, a, b, function):
    values = function(real(x))
    return op("MUL", [a, b], calibrated(rng, x, values.min(), values.max()), "Mul")


def swish(rng, x):
    return times(rng, x, x, logistic(rng, x), lambda t: t * special.expit(t))


def square(rng, x):
    return times(rng, x, x, x, np.square)


def gated(rng, x):
    """Hard swish as Keras writes it, and then once more times a function of the same tensor."""
    three = const(100 + 128 * (x.dtype == "uint8"), x.dtype, 0.03, 128 * (x.dtype == "uint8"))
    gate = op("ADD", [x, three], calibrated(rng, x, 0, 6), "Add", fusedActivationFunction=3)
    first = times(rng, x, gate, x, lambda t: t * np.clip(t + 3, 0, 6))
    return times(rng, x, first, tanh(rng, x), lambda t: t * np.clip(t + 3, 0, 6) * np.tanh(t))


def gelu(t):
    return t * special.ndtr(t)


ALL, SIGNED, BYTES = ("int8", "uint8", "int16"), ("int8", "int16"), ("int8", "uint8")
FUNCTIONS = {
    "logistic": (hidden_logistic, ALL),
    "tanh": (tanh, ALL),
    "hard swish": (applied("HARD_SWISH", lambda t: t * np.clip(t / 6 + 0.5, 0, 1)), BYTES),
    "elu": (applied("ELU", lambda t: np.maximum(t, -1)), ["int8"]),
    "gelu": (applied("GELU", gelu, "Gelu"), ALL),
    "gelu by tanh": (applied("GELU", gelu, "Gelu", approximate=True), ALL),
    "exp": (applied("EXP", lambda t: np.exp(t.clip(max=5))), SIGNED),
    "log": (applied("LOG", lambda t: np.log(t[t > 0])), SIGNED),
    "sqrt": (applied("SQRT", np.sqrt), ["int8"]),
    "rsqrt": (applied("RSQRT", lambda t: t[t > 0] ** -0.5), ["int8"]),
    "abs": (applied("ABS", np.abs), SIGNED),
    "leaky relu": (
        applied("LEAKY_RELU", lambda t: np.maximum(t, t / 5), "LeakyRelu", alpha=0.2),
        ALL,
    ),
    "falling leaky relu": (applied("LEAKY_RELU", np.abs, "LeakyRelu", alpha=-0.7), ALL),
    "prelu": (prelu, ALL),
    "swish": (swish, ALL),
    "square": (square, ALL),
    "gated": (gated, ALL),
}
CASES = [(name, dtype) for name, (_, dtypes) in FUNCTIONS.items() for dtype in dtypes]
# Our staircase may be a level off here, which its allowance then covers.
NOT_EXACT = {
    "rsqrt",
    *((name, "int16") for name in ("gelu", "gelu by tanh", "exp", "log", "prelu", "gated")),
}


def case(name, dtype, seed):
    rng = np.random.default_rng(seed)
    like, reach = T((1, levels(dtype).size), dtype), rng.choice([1, 3, 8, 20])
    x = calibrated(rng, like, 0 if "sqrt" in name else -reach * rng.uniform(0.3, 1), reach)
    return make(FUNCTIONS[name][0](rng, x)), levels(dtype)[None]


def misses(model, inputs, outputs):
    allowed = enclose(model.network, inputs[0].astype(float))[-1]
    return np.count_nonzero((outputs[0] < allowed.low) | (outputs[0] > allowed.high))


def check(name, dtype, seed):
    content, inputs = case(name, dtype, seed)
    model, reference = read(content), run(content, inputs)
    exact = read_tflite(content, UNBOUNDED, is_reference=True)
    assert not misses(exact, inputs, reference), "reference"
    off = 0 if NOT_EXACT.isdisjoint({name, (name, dtype)}) else 2
    for ours in (model.network(inputs), exact.network(inputs), model.replay(inputs[0])):
        assert np.abs(ours - reference).max() <= off, "reference"
    for kernels in ("reference", "optimized", "xnnpack"):
        assert not misses(model, inputs, run(content, inputs, kernels)), kernels
    with suppress(RuntimeError, pytest.skip.Exception):  # it lacks this kernel, or is not installed
        assert dtype == "uint8" or not misses(model, inputs, run_micro(content, inputs)), "Micro"


@pytest.mark.parametrize(("name", "dtype"), [each for each in CASES if each[1] != "int16"])
def test_every_level(name, dtype):
    for seed in range(3):
        check(name, dtype, seed)


@pytest.mark.parametrize("name", ["tanh", "gelu"])
def test_every_level_of_16_bits(name):
    check(name, "int16", 0)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "dtype"), CASES)
def test_every_level_with_many_scales(name, dtype):
    for seed in range(3, 13 if dtype == "int16" else 63):
        check(name, dtype, seed)


@pytest.mark.parametrize("name", ["swish", "leaky relu"])
def test_other_kernels_need_the_allowance(name, monkeypatch):
    monkeypatch.setattr(tables.ops, "allow", lambda x, absolute: x)
    with pytest.raises(AssertionError, match="xnnpack"):
        [check(name, "int8", seed) for seed in range(8)]


def test_a_fault_in_a_table_is_noticed(monkeypatch):
    monkeypatch.setattr(kernel_tables, "half_away", np.floor)
    with pytest.raises(AssertionError, match="reference"):
        check("tanh", "int8", 0)


def test_a_table_on_which_kernels_agree_adds_no_layer():
    x = T((1, 2), "int8", 0.05)
    sums = op(
        "FULLY_CONNECTED",
        [x, const([[1, 2], [3, -4]], "int8", 0.3), None],
        x.like(),
        "FullyConnected",
    )
    assert len(read(make(tanh(None, sums))).network.layers) == 1


def test_a_product_of_two_variables_is_refused():
    x = T((1, 4), "int8", 0.05)
    mixed = op(
        "FULLY_CONNECTED",
        [x, const(np.ones((4, 4)), "int8", 0.3), None],
        x.like(),
        "FullyConnected",
    )
    with pytest.raises(sv.InputError, match=r"MUL.*product of two variables"):
        read(make(op("MUL", [x, logistic(None, mixed)], x.like(), "Mul")))
