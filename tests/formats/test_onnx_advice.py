"""Each kind of advice in a refusal is followed, and must end in both kinds of verdict."""

import logging
import subprocess
import sys

import numpy as np
import onnx
import onnxruntime
import pytest
from formats.onnx_models import make, quantize_static, run_onnxruntime, save
from onnx import TensorProto, helper
from onnxruntime import quantization

import stairverify as sv

pytestmark = pytest.mark.filterwarnings("ignore")
SHAPE = [1, 2, 4]
INPUTS = np.random.default_rng(0).uniform(-1, 1, (40, *SHAPE)).astype(np.float32)
FLOAT8 = np.zeros((), helper.tensor_dtype_to_np_dtype(TensorProto.FLOAT8E4M3FN))


def around(middle):
    """A classifier with this part between its layers."""

    def body(g, x):
        first, last = g.normal(4, 4), g.normal(8, 2)
        features = g.Reshape(middle(g, g.Relu(g.MatMul(x, first))), [1, 8])
        return g.MatMul(features, last - last.mean(axis=0))

    return body


def assert_refused(path, advice):
    with pytest.raises(sv.InputError, match=advice):
        sv.load(path)


def assert_gives_verdicts(path, **options):
    network = sv.load(path, **options)
    inputs = INPUTS.reshape(len(INPUTS), -1).astype(float)
    x = inputs[np.ptp(network(inputs), axis=1).argmax()]
    label, box = int(network(x).argmax()), sv.Box.around(x, 1e-4)
    assert sv.verify(network, box, label).status == "robust"
    assert sv.verify(network, box, (label + 1) % network.output_size).status == "unsafe"


def recurrent(kind, gates):
    def middle(g, x):
        weights = g.normal(1, 4 * gates, 4), g.normal(1, 4 * gates, 4)
        return getattr(g, kind)(g.Transpose(x, perm=[1, 0, 2]), *weights, hidden_size=4)

    return middle


def looped(g, x):
    def typed(**names):
        return [helper.make_tensor_value_info(name, kind, None) for name, kind in names.items()]

    nodes = [helper.make_node("Identity", ["go"], ["on"]), helper.make_node("Abs", ["a"], ["b"])]
    truth, real = TensorProto.BOOL, TensorProto.FLOAT
    ends = typed(i=TensorProto.INT64, go=truth, a=real), typed(on=truth, b=real)
    return g.Loop(2, np.bool_(True), x, body=helper.make_graph(nodes, "body", *ends))


def resized(mode):
    return lambda g, x: g.Slice(
        g.Resize(g.Unsqueeze(x, [0]), "", np.float32([1, 1, 1, 2]), mode=mode), [0], [4], [3]
    )


def float8(saturate):
    return lambda g, x: g.DequantizeLinear(g.QuantizeLinear(x, 1.0, FLOAT8, saturate=saturate), 1.0)


def masked(fill):
    return lambda g, x: g.Max(x, g.Where(np.arange(4) > 1, g.Neg(x), fill))


def widened(to):
    def middle(g, x):
        terms = g.Cast(g.QuantizeLinear(x, 0.1), to=to)
        large = np.array(2**31 - 1, helper.tensor_dtype_to_np_dtype(to))
        return g.Cast(g.Concat(terms, g.Add(terms, large), axis=1), to=TensorProto.FLOAT)

    return lambda g, x: g.Slice(middle(g, x), [0], [2], [1])


def mirrored(g, x):
    return g.Gather(x, [1, 0], axis=1)


ONES = np.ones(2, np.float32)
# What the refusal advises, the part that is refused, and that part as advised.
REWRITES = {
    "a mask.*as a constant": (
        lambda g, x: g.Mul(x, g.Slice("x", [3], [4], [2])),
        lambda g, x: g.Mul(x, np.float32([[1], [0]])),
    ),
    "divisor.*as a constant": (
        lambda g, x: g.Div(x, g.ReduceSum("x")),
        lambda g, x: g.Div(x, g.ReduceSum(ONES)),
    ),
    "attention.*train without": (lambda g, x: g.Attention(x, x, x), lambda g, x: x),
    "one factor.*train without": (lambda g, x: g.MatMul(x, g.Tile(x, [1, 2, 1])), lambda g, x: x),
    "LSTM.*plain RNN": (recurrent("LSTM", 4), recurrent("RNN", 1)),
    "GRU.*convolution": (recurrent("GRU", 3), lambda g, x: g.Conv(x, g.normal(2, 2, 1))),
    "batch normalization": (
        lambda g, x: g.InstanceNormalization(x, ONES, ONES),
        lambda g, x: g.BatchNormalization(x, ONES, ONES, ONES, ONES),
    ),
    "for inference": (lambda g, x: g.Dropout(x, 0.5, np.bool_(True)), lambda g, x: g.Dropout(x)),
    "unrolls a loop": (looped, lambda g, x: g.Abs(g.Abs(x))),
    "operators in docs/models.md": (
        lambda g, x: g.TopK(x, [2], axis=1, outputs=2)[0],
        lambda g, x: g.Concat(g.ReduceMax(x, [1]), g.ReduceMin(x, [1]), axis=1),
    ),
    "with Max": (
        lambda g, x: g.Where(g.Greater(x, mirrored(g, x)), x, mirrored(g, x)),
        lambda g, x: g.Max(x, mirrored(g, x)),
    ),
    "Clip and then Floor": (
        lambda g, x: g.Cast(g.Cast(x, to=TensorProto.INT32), to=TensorProto.FLOAT),
        lambda g, x: g.Floor(g.Clip(x, 0.0, 100.0)),
    ),
    "dequantize or cast to float32": (
        lambda g, x: g.Cast(g.Mul(g.QuantizeLinear(x, 0.1), np.uint8(2)), to=TensorProto.FLOAT),
        lambda g, x: g.Mul(g.Cast(g.QuantizeLinear(x, 0.1), to=TensorProto.FLOAT), 2.0),
    ),
    "cast the terms to float32": (widened(TensorProto.INT32), widened(TensorProto.FLOAT)),
    "with saturation": (float8(0), float8(1)),
    "a finite number, such as -1e4": (masked(-np.inf), masked(-1e4)),
    "'nearest' or 'linear'": (resized("cubic"), resized("linear")),
}


@pytest.mark.parametrize("advice", REWRITES)
def test_a_part_is_written_otherwise(advice, tmp_path):
    refused, advised = REWRITES[advice]
    assert_refused(save(tmp_path, SHAPE, around(refused)), advice)
    assert_gives_verdicts(save(tmp_path, SHAPE, around(advised)))


@pytest.fixture
def plain(tmp_path):
    return save(tmp_path, SHAPE, around(lambda g, x: x))


def optimized(path, level):
    options = onnxruntime.SessionOptions()
    options.graph_optimization_level = getattr(onnxruntime.GraphOptimizationLevel, level)
    options.optimized_model_filepath = str(path.with_name("optimized.onnx"))
    onnxruntime.InferenceSession(str(path), options)
    return path.with_name("optimized.onnx")


def test_dynamic_quantization(plain, tmp_path, caplog):
    with caplog.at_level(logging.ERROR):
        quantization.quantize_dynamic(plain, tmp_path / "dynamic.onnx")
    assert_refused(tmp_path / "dynamic.onnx", "float model with onnxruntime's quantize_static")
    assert_gives_verdicts(quantize_static(plain, INPUTS))


def test_packed_weights(tmp_path):
    def packed(g, x):
        sizes = {"K": 4, "N": 4, "bits": 4, "block_size": 16, "domain": "com.microsoft"}
        return g.MatMulNBits(x, np.ones((4, 1, 8), np.uint8), g.normal(4), **sizes)

    assert_refused(save(tmp_path, SHAPE, around(packed)), "float model with .* quantize_static")
    path = save(tmp_path, SHAPE, around(lambda g, x: g.MatMul(x, g.normal(4, 4))))
    assert_gives_verdicts(quantize_static(path, INPUTS, weight_type=quantization.QuantType.QInt4))


def test_an_optimized_model(tmp_path):
    path = save(tmp_path, SHAPE, around(lambda g, x: g.Relu(g.Gemm(g.Flatten(x), g.normal(8, 8)))))
    assert_refused(optimized(path, "ORT_ENABLE_EXTENDED"), "the model as it was exported")
    assert_gives_verdicts(path)


def test_a_branch_on_a_shape(tmp_path):
    def branching(g, x):
        def branch(kind):
            result = helper.make_tensor_value_info(kind, TensorProto.FLOAT, None)
            return helper.make_graph([helper.make_node(kind, [x], [kind])], kind, [], [result])

        is_single = g.Equal(g.Gather(g.Shape(x), 0), 1)
        return g.If(is_single, then_branch=branch("Neg"), else_branch=branch("Abs"))

    path = save(tmp_path, SHAPE, around(branching))
    assert_refused(path, "ORT_ENABLE_BASIC and optimized_model_filepath")
    folded = optimized(path, "ORT_ENABLE_BASIC")
    np.testing.assert_allclose(*(run_onnxruntime(each, INPUTS) for each in (path, folded)), 1e-4)
    assert_gives_verdicts(folded)


def test_an_operator_after_the_scores(tmp_path):
    proto = make(SHAPE, lambda g, x: g.Hardmax(around(lambda g, x: x)(g, x)))
    onnx.save(proto, tmp_path / "model.onnx")
    assert_refused(tmp_path / "model.onnx", "name those with --model-output")
    assert_gives_verdicts(tmp_path / "model.onnx", output=proto.graph.node[-1].input[0])


def test_an_axis_of_any_length(tmp_path):
    path, proto = tmp_path / "model.onnx", make([1, "length", 4], around(lambda g, x: x))
    onnx.save(onnx.shape_inference.infer_shapes(proto), path)
    assert_refused(path, tool := "onnxruntime.tools.make_dynamic_shape_fixed")
    flags = ["--dim_param", "length", "--dim_value", "2"]
    subprocess.run([sys.executable, "-m", tool, *flags, path, path], check=True)
    assert_gives_verdicts(path)


@pytest.mark.slow
@pytest.mark.parametrize("classes", [2, 3])
def test_a_linear_classifier(classes, tmp_path):
    skl2onnx = pytest.importorskip("skl2onnx", reason="needs envs/exporters.txt")
    rows, path = INPUTS.reshape(len(INPUTS), -1), tmp_path / "model.onnx"
    model = pytest.importorskip("sklearn.linear_model").LogisticRegression()
    model.fit(rows, rows[:, :classes].argmax(axis=1))
    onnx.save(skl2onnx.to_onnx(model, rows[:1], target_opset=17), path)
    assert_refused(path, "raw_scores")
    options = {"options": {"raw_scores": True}, "black_op": {"LinearClassifier"}}
    onnx.save(skl2onnx.to_onnx(model, rows[:1], target_opset=17, **options), path)
    assert_gives_verdicts(path)


@pytest.mark.slow
def test_a_pipeline_of_scikit_learn(tmp_path):
    skl2onnx = pytest.importorskip("skl2onnx", reason="needs envs/exporters.txt")
    from sklearn import compose, decomposition, impute, neural_network, pipeline, preprocessing

    parts = [
        ("scaled", preprocessing.MinMaxScaler(clip=True), [4, 0]),
        ("projected", decomposition.PCA(2, whiten=True), [1, 2, 3]),
        ("filled", impute.SimpleImputer(), [6]),
        ("binary", preprocessing.Binarizer(), [5]),
    ]
    columns = compose.ColumnTransformer(parts, remainder="passthrough")
    network = neural_network.MLPClassifier((6,), max_iter=300, random_state=0)
    model = pipeline.make_pipeline(columns, network)
    rows, path = INPUTS.reshape(len(INPUTS), -1), tmp_path / "model.onnx"
    model.fit(rows, rows[:, :3].argmax(axis=1))
    onnx.save(skl2onnx.to_onnx(model, rows[:1], target_opset=17), path)
    np.testing.assert_array_equal(sv.load(path)(rows).argmax(axis=1), model.predict(rows))
    assert_gives_verdicts(path)
