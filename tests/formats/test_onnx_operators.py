"""Each operator against onnxruntime."""

import itertools

import numpy as np
import pytest
from formats.onnx_models import assert_agrees_with_onnxruntime, run_onnxruntime, sample_inputs, save
from onnx import TensorProto, helper, numpy_helper

import stairverify as sv

IMAGE = [1, 4, 6, 5]
ROW = [1, 6]


def batch_norm(g, x, channels, **attributes):
    scale = g.normal(channels) * (np.arange(channels) != 1).astype(np.float32)
    statistics = g.normal(channels), g.normal(channels), g.normal(channels) ** 2
    return g.BatchNormalization(x, scale, *statistics, **attributes)


def fake_quantize(g, x, scale, zero, **attributes):
    return g.DequantizeLinear(
        g.QuantizeLinear(x, scale, zero, **attributes), scale, zero, **attributes
    )


def flatten_by_shape_arithmetic(g, x):
    batch = g.Unsqueeze(g.Gather(g.Shape(x), 0), [0])
    rest = g.Div(g.ReduceProd(g.Slice(g.Shape(x), [1], [2**63 - 1])), [1])
    return g.MatMul(g.Reshape(x, g.Concat(batch, rest, axis=0)), g.normal(120, 3))


def residual(g, x):
    hidden = g.Relu(g.Conv(x, g.normal(4, 4, 3, 3), pads=[1] * 4))
    branch = batch_norm(g, g.Conv(hidden, g.normal(4, 4, 1, 1)), 4)
    return g.Add(g.Relu(g.Add(branch, hidden)), x)


def quantized_convolution(g, x):
    weights = g.rng.integers(-127, 128, (3, 4, 3, 3)).astype(np.int8)
    scales = (g.normal(3) ** 2 + 1) / 300
    kernel = g.DequantizeLinear(weights, scales, np.zeros(3, np.int8), axis=0)
    bias = g.DequantizeLinear(np.array([5, -900, 70], np.int32), scales / 50, axis=0)
    sums = g.Conv(fake_quantize(g, x, 0.03125, np.uint8(120)), kernel, bias, pads=[1] * 4)
    levels = g.QuantizeLinear(g.Relu(sums), 0.11, np.uint8(3))
    pooled = g.MaxPool(levels, kernel_shape=[2, 2], strides=[2, 2])
    return g.DequantizeLinear(g.Flatten(pooled), 0.11, np.uint8(3))


def integer_kernels(g, x):
    grid, weights = (0.125, np.uint8(100)), (2.0**-7, np.uint8(128))
    kernel, matrix = (g.rng.integers(256, size=s).astype("u1") for s in ([2, 4, 2, 2], [2, 3]))
    x = g.QLinearConv(g.QuantizeLinear(x, *grid), *grid, kernel, *weights, *grid, np.int32([5, 9]))
    x = g.QLinearAveragePool(
        g.QLinearAdd(x, *grid, x, *grid, *grid), *grid, *grid, kernel_shape=[1, 1]
    )
    return g.QGemm(g.Reshape(x, [20, 2]), *grid, matrix, *weights)


def recurrent(g, x, direction="bidirectional"):
    ways = 1 + (direction == "bidirectional")
    given = g.normal(ways, 3, 5), g.normal(ways, 3, 3), g.normal(ways, 6), "", g.normal(ways, 2, 3)
    options = {"activations": ["Relu"] * ways, "direction": direction, "hidden_size": 3}
    every, last = g.RNN(x, *given, outputs=2, clip=6.0, **options)
    return g.Concat(every, g.Unsqueeze(last, [0]), axis=0)


def truth_values(g, x):
    inside = g.And(g.Greater(x, -1.0), g.Not(g.GreaterOrEqual(x, 2.0)))
    odd = g.Xor(g.Or(g.Equal(x, 0.5), g.Less(x, -2.0)), g.Cast(g.Relu(x), to=TensorProto.BOOL))
    return g.Concat(g.CastLike(inside, x), g.Where(odd, 2.0, g.normal(6)), axis=0)


def pipeline(g, x):
    columns = g.ArrayFeatureExtractor(g.Imputer(x, imputed_value_floats=[7.0]), [4, 0, 0])
    known = g.Imputer(x, imputed_value_floats=[1.0] * 6, replaced_value_float=np.nan)
    features = g.Concat(columns, g.Binarizer(known, threshold=0.5), axis=1)
    weights, bias = g.normal(18).tolist(), g.normal(2).tolist()
    return g.LinearRegressor(features, coefficients=weights, intercepts=bias, targets=2)


def einsum(equation, *shapes):
    """None stands for the input."""
    return IMAGE, lambda g, x: g.Einsum(
        *(x if shape is None else g.normal(*shape) for shape in shapes), equation=equation
    )


def scatter(reduction):
    return ROW, lambda g, x: g.ScatterElements(
        x, [[1, -1, 1, 1, 0, 5]], g.Relu(g.MatMul(x, g.normal(6, 6))), axis=1, reduction=reduction
    )


CASES = {
    "rnn": ([4, 2, 5], recurrent),
    "rnn backwards": ([4, 2, 5], lambda g, x: recurrent(g, x, "reverse")),
    "truth values": (ROW, truth_values),
    "scikit-learn": (ROW, pipeline),
    "einsum": einsum("bchw,kcw->bhk", None, (2, 4, 5)),
    "einsum, implicit": einsum("kw,...w", (3, 5), None),
    "einsum of three": einsum("ik,kc,bchw->iwb", (2, 3), (3, 4), None),
    "einsum, broadcast": einsum("...w,...w->...", None, (1, 4, 1, 5)),
    "einsum, summed apart": einsum("bchw,ij->jh", None, (2, 3)),
    "einsum, diagonal": ([3, 2, 3], lambda g, x: g.Einsum(x, equation="iji->j")),
    **{f"scatter with {reduction}": scatter(reduction) for reduction in ("add", "max", "min")},
    "scatter into constants": (ROW, lambda g, x: g.ScatterND(g.normal(3, 6), [[-2]], g.Relu(x))),
    "where by a mask": (ROW, lambda g, x: g.Where(g.normal(3, 6) > 0, g.Relu(x), g.Neg(x))),
    "unselected infinity": (ROW, lambda g, x: g.Where(np.ones(6, bool), x, -np.inf)),
    "depth to space": (IMAGE, lambda g, x: g.DepthToSpace(g.Relu(x), blocksize=2, mode="CRD")),
    "running sum": (IMAGE, lambda g, x: g.CumSum(x, -2, exclusive=1, reverse=1)),
    "l1 norm": (IMAGE, lambda g, x: g.ReduceL1(x, [1, -1], keepdims=0)),
    "shrink": (ROW, lambda g, x: g.Shrink(x, bias=0.3, lambd=1.0)),
    "fold": ([1, 8, 6], lambda g, x: g.Col2Im(x, [3, 3], [2, 2], pads=[1, 0, 0, 0])),
    "integer kernels": (IMAGE, integer_kernels),
    "upsampling": (
        IMAGE,
        lambda g, x: g.Resize(
            g.ConvTranspose(x, g.normal(4, 1, 2, 2), strides=[2, 1], pads=[0, 1, 0, 0]),
            "",
            "",
            [1, 1, 3, 7],
            mode="linear",
        ),
    ),
    "matmul": (ROW, lambda g, x: g.MatMul(x, g.normal(6, 3))),
    "matmul from the left": ([6], lambda g, x: g.MatMul(g.normal(3, 6), x)),
    "matmul by a vector": ([2, 3], lambda g, x: g.MatMul(x, g.normal(3))),
    "vector by a matrix": ([3], lambda g, x: g.MatMul(x, g.normal(2, 3, 4))),
    "batched matmul": (
        IMAGE,
        lambda g, x: g.MatMul(g.normal(4, 2, 6), g.MatMul(x, g.normal(5, 2))),
    ),
    "symbolic batch": (["N", 6], lambda g, x: g.Gemm(x, g.normal(6, 2))),
    "traced gemm addend": (ROW, lambda g, x: g.Gemm(x, g.normal(6, 6), g.Relu(x), beta=0.5)),
    "arithmetic": (ROW, lambda g, x: g.Div(g.Sub(2.0, g.Mul(g.normal(6), x)), g.normal(3, 1))),
    "sum and mean": (ROW, lambda g, x: g.Mean(g.Sum(x, g.Relu(x), 1.0), g.Neg(g.Abs(x)))),
    "cancelling": (ROW, lambda g, x: g.Relu(g.Add(g.Sub(x, x), g.normal(6)))),
    "shape arithmetic": (["N", 4, 6, 5], flatten_by_shape_arithmetic),
    "residual": (IMAGE, residual),
    "batch norm": (IMAGE, lambda g, x: g.Relu(batch_norm(g, x, 4, epsilon=0.1))),
    "batch norm of signs": (
        ROW,
        lambda g, x: g.Sign(batch_norm(g, g.MatMul(g.Sign(x), g.signs(6, 9)), 9)),
    ),
    "ties of signs": (ROW, lambda g, x: g.Sign(g.Mul(g.MatMul(g.Sign(x), g.signs(6, 9)), -0.3))),
    "larq's sign": (ROW, lambda g, x: g.Sign(g.Add(g.Sign(x), 0.1))),
    "leaky relu": (ROW, lambda g, x: g.LeakyRelu(g.Neg(g.LeakyRelu(x)), alpha=-2.0)),
    "prelu": (IMAGE, lambda g, x: g.PRelu(x, g.normal(4, 1, 1))),
    "thresholded relu": (ROW, lambda g, x: g.ThresholdedRelu(x)),
    "hard sigmoid": (ROW, lambda g, x: g.HardSigmoid(x, alpha=-0.4)),
    "clip": (ROW, lambda g, x: g.Clip(g.Clip(x, "", 2.0), -1.0)),
    "crossed clip": (ROW, lambda g, x: g.Add(x, g.Clip(x, 2.0, 1.0))),
    "open clip": (ROW, lambda g, x: g.Clip(x, float("-inf"), float(np.finfo(np.float32).max))),
    "max and min": (ROW, lambda g, x: g.Min(g.Max(g.normal(6), x, g.Neg(x)), g.Add(x, 1.0), 2.0)),
    "clip then round": (ROW, lambda g, x: g.Round(g.Clip(x, -2.5, 2.5))),
    "round then clip": (ROW, lambda g, x: g.Clip(g.Add(g.Round(g.Neg(x)), 1.0), -1.0, 2.0)),
    "floor": (ROW, lambda g, x: g.Min(g.Relu(g.Floor(g.Mul(x, -2.0))), 4.0)),
    "ceil then sign": (ROW, lambda g, x: g.Sign(g.Ceil(x))),
    "round of a bounded sum": (ROW, lambda g, x: g.Round(g.MatMul(g.Sign(x), g.normal(6, 4)))),
    "comparisons": (
        ROW,
        lambda g, x: g.Concat(
            g.Cast(g.Greater(x, 0.5), to=TensorProto.FLOAT),
            g.Cast(g.LessOrEqual(x, g.Neg(x)), to=TensorProto.FLOAT),
            g.Where(g.GreaterOrEqual(x, 0.0), 1.0, -1.0),
            g.Where(g.Less(1.0, x), g.normal(6), 3.0),
            axis=0,
        ),
    ),
    "odd zero point": (ROW, lambda g, x: fake_quantize(g, x, 1.0, np.int8(-127))),
    "default zero point": (ROW, lambda g, x: g.DequantizeLinear(g.QuantizeLinear(x, 0.01), 2.0)),
    "per-axis quantizer": (
        IMAGE,
        lambda g, x: fake_quantize(g, x, g.normal(6) ** 2, np.arange(6, dtype=np.uint8), axis=2),
    ),
    "clipped integers": (
        ROW,
        lambda g, x: g.DequantizeLinear(
            g.Clip(g.QuantizeLinear(x, 0.2, np.int8(0)), np.int8(-2), np.int8(1)), 0.2
        ),
    ),
    "quantized convolution": (IMAGE, quantized_convolution),
    "transpose": (IMAGE, lambda g, x: g.Transpose(g.Transpose(g.Relu(x), perm=[0, 2, 3, 1]))),
    "reshape": (IMAGE, lambda g, x: g.MatMul(g.Reshape(x, [0, 0, -1, 3]), g.normal(3, 2))),
    "flatten": (IMAGE, lambda g, x: g.MatMul(g.Flatten(x, axis=-2), g.normal(30, 2))),
    "squeeze": (ROW, lambda g, x: g.Add(g.Squeeze(g.Unsqueeze(x, [0, -1]), [1]), g.normal(2))),
    "slice": (
        IMAGE,
        lambda g, x: g.Slice(x, [1, -1, -99], [99, -99, -99], [1, -1, 2], [2, -2, -1]),
    ),
    "gather": (IMAGE, lambda g, x: g.Gather(g.Relu(x), [[0, -1], [2, 2]], axis=2)),
    "split": (
        [1, 7],
        lambda g, x: g.Concat(*g.Split(x, axis=1, num_outputs=3, outputs=3)[::-1], axis=1),
    ),
    "concat with a constant": (
        ROW,
        lambda g, x: g.Sign(g.Concat(g.normal(1, 2), g.Abs(x), axis=1)),
    ),
    "expand and tile": (ROW, lambda g, x: g.Tile(g.Expand(x, [2, 1]), [1, 2])),
    "pad": (IMAGE, lambda g, x: g.Relu(g.Pad(g.Sign(x), [0, 0, 1, -1, 0, 1, -2, 2], 0.5))),
    "reflect": (IMAGE, lambda g, x: g.Pad(x, [1, 2], "", [-1], mode="reflect")),
    "dropout": (ROW, lambda g, x: g.Identity(g.Dropout(x, 0.5, outputs=2)[0])),
    "reductions": (
        IMAGE,
        lambda g, x: g.ReduceMin(
            g.ReduceMax(g.ReduceMean(g.ReduceSum(x, [0]), [-1], keepdims=0), [1]), keepdims=0
        ),
    ),
    "global pooling": (IMAGE, lambda g, x: g.Sub(g.GlobalMaxPool(x), g.GlobalAveragePool(x))),
    "pooling of a scaled sum": (
        IMAGE,
        lambda g, x: g.MaxPool(
            batch_norm(g, g.Conv(x, g.signs(3, 4, 2, 2)), 3), kernel_shape=[3, 3]
        ),
    ),
    "1-d conv": ([1, 2, 9], lambda g, x: g.Conv(x, g.normal(3, 2, 4), strides=[2], pads=[3, 1])),
    "3-d conv": ([2, 2, 3, 4, 3], lambda g, x: g.Conv(x, g.normal(2, 2, 2, 3, 1))),
    "constant nodes": (
        ROW,
        lambda g, x: g.Sum(
            g.Mul(x, g.Sqrt(g.Pow(g.Constant(value_floats=[1.0, 2, 3, 4, 5, 6]), 3.0))),
            g.Cast(g.Range(1, 13, 2), to=TensorProto.FLOAT),
            g.ConstantOfShape(g.Shape(x), value=numpy_helper.from_array(np.float32([2]))),
            g.Tanh(g.Cast(g.Div([-7], [2]), to=TensorProto.FLOAT)),
        ),
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_operator(name, tmp_path):
    assert_agrees_with_onnxruntime(save(tmp_path, *CASES[name]))


@pytest.mark.parametrize(
    ("flip_a", "flip_b", "input_first"), list(itertools.product([0, 1], repeat=3))
)
def test_gemm_attributes(flip_a, flip_b, input_first, tmp_path):
    def body(g, x):
        operands = (x, g.normal(3, 3))[:: 1 if input_first else -1]
        return g.Gemm(*operands, g.normal(3), alpha=0.5, beta=-2.0, transA=flip_a, transB=flip_b)

    assert_agrees_with_onnxruntime(save(tmp_path, [3, 3], body))


@pytest.mark.parametrize(
    "attributes",
    [
        {"pads": [0, 2, 1, 0], "strides": [2, 1]},
        {"dilations": [2, 3], "pads": [1, 1, 1, 1]},
        {"group": 2},
        {"group": 4, "auto_pad": "SAME_UPPER", "strides": [2, 3]},
        {"auto_pad": "SAME_LOWER", "strides": [2, 1]},
        {"auto_pad": "VALID", "kernel_shape": [3, 2]},
    ],
    ids=str,
)
def test_conv_attributes(attributes, tmp_path):
    def body(g, x):
        kernel = g.normal(8, 4 // attributes.get("group", 1), 3, 2)
        return g.Conv(g.Add(x, 1.0), kernel, g.normal(8), **attributes)

    assert_agrees_with_onnxruntime(save(tmp_path, IMAGE, body))


@pytest.mark.parametrize("kind", ["MaxPool", "AveragePool", "AveragePool with padding"])
@pytest.mark.parametrize(
    "attributes",
    [
        {},
        {"strides": [2, 2], "ceil_mode": 1},
        {"strides": [3, 3], "ceil_mode": 1, "pads": [1, 1, 2, 1]},
        {"strides": [2, 1], "pads": [2, 0, 1, 1]},
        {"dilations": [2, 2]},
        {"strides": [2, 2], "auto_pad": "SAME_UPPER"},
        {"strides": [2, 2], "auto_pad": "SAME_LOWER"},
    ],
    ids=str,
)
def test_pooling_attributes(kind, attributes, tmp_path):
    def body(g, x):
        counting = {"count_include_pad": 1} if "padding" in kind else {}
        pool = getattr(g, kind.split()[0])
        return pool(g.Sub(x, 2.0), kernel_shape=[3, 2], **attributes, **counting)

    assert_agrees_with_onnxruntime(save(tmp_path, IMAGE, body))


@pytest.mark.parametrize("element", ["INT4", "UINT4", "INT16", "UINT16"])
def test_other_integer_types(element, tmp_path):
    zero = np.ones((), helper.tensor_dtype_to_np_dtype(getattr(TensorProto, element)))
    path = save(tmp_path, ROW, lambda g, x: fake_quantize(g, x, 0.25, zero), opset=21)
    network = assert_agrees_with_onnxruntime(path)
    assert network.layers[0].activation.pieces == 2 ** int(element.lstrip("UINT"))


def test_attributes_of_older_opsets(tmp_path):
    def body(g, x):
        x = g.Pad(g.Clip(x, min=-1.0, max=2.0), pads=[0, 0, 1, 0, 0, 0, 0, 1], value=3.0)
        x = g.Slice(g.Squeeze(x, axes=[0]), starts=[1], ends=[-1], axes=[2])
        return g.ReduceMean(g.Unsqueeze(g.Dropout(x, ratio=0.3), axes=[1]), axes=[0])

    assert_agrees_with_onnxruntime(save(tmp_path, IMAGE, body, opset=7))


def test_broadcasting_of_opset_6_starts_at_the_axis(tmp_path):
    offsets, slopes = np.float32([1, 2, 3]), np.float32([0.5, -1, 0])
    path = save(
        tmp_path, [1, 3, 3], lambda g, x: g.PRelu(g.Add(x, offsets, broadcast=1, axis=1), slopes), 6
    )
    with pytest.warns(UserWarning, match="onnxruntime cannot run it"):
        network = sv.load(path)
    inputs = sample_inputs(9)
    sums = inputs.reshape(-1, 3, 3) + offsets[:, None]
    expected = np.where(sums < 0, sums * slopes[:, None], sums)
    np.testing.assert_allclose(network(inputs), expected.reshape(-1, 9))


@pytest.mark.parametrize("seed", range(40))
def test_random_elementwise_chains_fold(seed, tmp_path):
    def body(g, x):
        def dyadic(*shape):
            return (g.rng.integers(-6, 7, shape) / 2).astype(np.float32)

        links = [
            lambda t: g.Mul(t, dyadic(6)),
            lambda t: g.Add(t, dyadic(6)),
            lambda t: g.Sub(dyadic(), t),
            lambda t: g.Clip(t, *np.sort(dyadic(2))),
            lambda t: g.Clip(g.Round(t), -9.0, 9.0),
            lambda t: g.Floor(g.Clip(t, -9.0, 9.0)),
            lambda t: g.LeakyRelu(t, alpha=float(dyadic())),
            lambda t: g.ThresholdedRelu(t, alpha=float(dyadic())),
            g.Sign,
            g.Abs,
        ]
        for choice in g.rng.integers(len(links), size=5):
            x = links[choice](x)
        return x

    # A chain is cut only where a rounding in its middle cannot be moved to its start.
    assert len(assert_agrees_with_onnxruntime(save(tmp_path, ROW, body, seed=seed)).layers) <= 3


def random_graph(g, x):
    """Tensors are read more than once, and every number is short, so that float32 is exact."""

    def dyadic(*shape):
        return (g.rng.integers(-4, 5, shape) / 2).astype(np.float32)

    links = [
        lambda a, b: g.Conv(a, dyadic(2, 2, 1, 2), dyadic(2), pads=[0, 1, 0, 0]),
        lambda a, b: g.MatMul(a, dyadic(3, 3)),
        lambda a, b: g.MaxPool(a, kernel_shape=[2, 2], pads=[1, 0, 0, 1]),
        lambda a, b: g.Add(g.Mul(a, dyadic(2, 1, 1)), dyadic(3)),
        lambda a, b: g.Slice(g.Concat(a, b, axis=3), [1], [4], [3]),
        lambda a, b: g.Pad(g.Transpose(a, perm=[0, 2, 1, 3]), [0, 0, 0, 1, 0, 0, 0, -1], 1.5),
        lambda a, b: fake_quantize(g, a, 0.125, np.int8(g.rng.integers(-9, 9))),
        lambda a, b: g.Floor(g.Clip(a, -20.0, 20.0)),
        lambda a, b: g.PRelu(a, dyadic(3)),
        lambda a, b: g.Sign(a),
        g.Sub,
        g.Min,
    ]
    tensors = [fake_quantize(g, x, 0.5, np.int8(0))]
    for choice in g.rng.integers(len(links), size=8):
        a, b = (tensors[-1 - at] for at in g.rng.integers(min(len(tensors), 3), size=2))
        tensors.append(links[choice](a, b))
    return g.Concat(*tensors[-3:], axis=1)


@pytest.mark.parametrize("seed", range(30))
def test_random_graphs(seed, tmp_path):
    assert_agrees_with_onnxruntime(save(tmp_path, [1, 2, 2, 3], random_graph, seed=seed))


@pytest.mark.parametrize("pads", [[0, -8, 0, 5], [0, 4, 0, -7]])
def test_a_pad_may_crop_into_its_own_padding(pads, tmp_path):
    def body(g, x):
        cropped = g.Pad(g.normal(1, 6), pads, 1.5)
        return g.Concat(x, cropped, g.Pad(g.Relu(x), [0, -2, 0, 1]), axis=1)

    assert assert_agrees_with_onnxruntime(save(tmp_path, ROW, body)).output_size == 14


@pytest.mark.parametrize(
    ("scale", "attributes"),
    [
        (np.float16(0.0123), {}),
        (np.float32(0.0123), {"output_dtype": TensorProto.FLOAT}),
    ],
)
def test_dequantized_values_are_rounded_to_their_type(scale, attributes, tmp_path):
    def body(g, x):
        values = g.DequantizeLinear(g.QuantizeLinear(x, 0.0123), scale, **attributes)
        return g.Cast(values, to=TensorProto.FLOAT)

    path, inputs = save(tmp_path, ROW, body, opset=23), sample_inputs(6)
    np.testing.assert_array_equal(sv.load(path)(inputs), run_onnxruntime(path, inputs))
