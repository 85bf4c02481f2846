"""What an ONNX import folds, checks and refuses."""

import gzip
import sys
from dataclasses import replace

import numpy as np
import onnx
import pytest
from formats.onnx_models import assert_agrees_with_onnxruntime, make, run_onnxruntime, save
from onnx import TensorProto, helper

import stairverify as sv
from stairverify.formats.models import read_model

ROW = [1, 6]


def classifier(g, x):
    return g.Gemm(g.Relu(g.Gemm(x, g.normal(6, 8), g.normal(8))), g.normal(8, 3))


def test_affine_maps_merge_unless_that_densifies(tmp_path):
    def sizes(middle):
        def body(g, x):
            return g.MatMul(g.MatMul(x, g.normal(20, middle)), g.normal(middle, 20))

        return assert_agrees_with_onnxruntime(save(tmp_path, [1, 20], body)).sizes

    assert sizes(30) == (20, 20)
    assert sizes(2) == (20, 2, 20)


def test_a_straight_through_estimator_leaves_only_its_quantizer(tmp_path):
    def body(g, x):
        scaled = g.Mul(g.Clip(x, 0.0, 1.0), 3.0)
        return g.MatMul(g.Add(scaled, g.Sub(g.Round(scaled), scaled)), g.normal(6, 2))

    # The terms that cancel still round, so their layer stays, with no weight on it.
    *hidden, last = assert_agrees_with_onnxruntime(save(tmp_path, ROW, body)).layers
    weights = np.split(last.magnitudes.sum(axis=0), len(hidden))
    used = [layer for layer, part in zip(hidden, weights, strict=True) if part.any()]
    assert [layer.activation.pieces for layer in used] == [4]


def test_a_relu_network_has_the_plain_relu(tmp_path):
    hidden, last = sv.load(save(tmp_path, ROW, classifier)).layers
    assert (hidden.activation, last.activation) == (sv.relu(), None)


def test_a_16_bit_quantizer_is_shared_by_all_channels(tmp_path):
    def body(g, x):
        scaled = g.Mul(g.Relu(g.Gemm(x, g.normal(6, 500), g.normal(500))), g.normal(500))
        levels = g.QuantizeLinear(scaled, 2.0**-12, np.int16(0))
        return g.MatMul(g.DequantizeLinear(levels, 2.0**-12), g.normal(500, 2))

    network = sv.load(save(tmp_path, ROW, body, opset=21))
    pieces = [function.pieces for layer in network.layers for function in layer.table.functions]
    assert pieces == [2, 2**16, 1]


def test_binarized_sums_and_tied_logits_stay_exact(tmp_path):
    def body(g, x):
        sums = g.MatMul(g.Sign(x), g.signs(6, 8) * np.float32(0.3))
        ones = np.ones(8, np.float32)
        normalized = g.BatchNormalization(sums, g.normal(8), 0 * ones, 0 * ones, 0.7 * ones)
        return g.Add(g.Div(g.MatMul(g.Sign(normalized), g.signs(8, 5)), 0.7), 0.1)

    network = sv.load(save(tmp_path, ROW, body))
    assert all(np.isin(layer.weights, (-1, 1)).all() for layer in network.layers[1:])
    logits = network(np.random.default_rng(0).normal(size=(200, 6)))
    assert np.diff(np.unique(logits)).min() > 1


def test_a_threshold_on_a_whole_sum_keeps_its_tie(tmp_path):
    def body(g, x):
        means = np.arange(-6, 7, dtype=np.float32)
        sums = g.MatMul(g.Sign(x), np.ones((6, 13), np.float32))
        return g.Sign(g.BatchNormalization(sums, g.normal(13), 0 * means, means, g.normal(13) ** 2))

    network = read_model(save(tmp_path, ROW, body)).network
    for total in range(-6, 7):
        x = np.sign(total) * (np.arange(6) < abs(total))
        assert np.flatnonzero(network(x) == 0).tolist() == [total + 6]


@pytest.mark.parametrize("kind", ["Softmax", "LogSoftmax"])
def test_a_final_softmax_is_dropped_with_a_note(kind, tmp_path):
    x = np.linspace(-1, 1, 6)
    logits = run_onnxruntime(save(tmp_path, ROW, classifier), [x])[0]
    path = save(tmp_path, ROW, lambda g, x: g.Identity(getattr(g, kind)(classifier(g, x))))
    with pytest.warns(UserWarning, match="softmax is dropped"):
        np.testing.assert_allclose(sv.load(path)(x), logits, rtol=1e-5)


REFUSED = {
    r"'sin0' \(Sin\).*not supported.*--model-output": lambda g, x: g.Sin(x),
    r"\(Relu\): it follows a softmax.*--model-output": lambda g, x: g.Relu(g.Softmax(x)),
    r"\(DynamicQuantizeLinear\).*quantize_static": lambda g, x: g.DynamicQuantizeLinear(x),
    r"'attention0' \(Attention\).*not supported": lambda g, x: g.Attention(x, x, x),
    r"\(Mul\): .*attention": lambda g, x: g.Mul(x, g.Tile(g.Slice(x, [0], [1], [1]), [1, 6])),
    r"\(MatMul\): one factor must be constant": lambda g, x: g.MatMul(x, g.Transpose(x)),
    r"\(Div\): the divisor must be constant": lambda g, x: g.Div(1.0, x),
    r"\(Div\): it gives NaN or infinity": lambda g, x: g.Div(x, 0.0),
    r"\(Neg\): it follows a softmax": lambda g, x: g.Neg(g.Softmax(x)),
    r"\(Softmax\): .*over all": lambda g, x: g.Softmax(g.Reshape(x, [2, 3])),
    r"\(Cast\): a cast to int32": lambda g, x: g.Cast(x, to=TensorProto.INT32),
    r"\(Add\): .*on uint8 values: dequantize": lambda g, x: g.Add(
        g.QuantizeLinear(x, 1.0), np.uint8(200)
    ),
    r"\(Dropout\): .*training mode": lambda g, x: g.Dropout(x, 0.5, np.bool_(True)),
    r"\(Dropout\): only its first output": lambda g, x: g.Dropout(x, outputs=2)[1],
    r"\(Relu\): its attribute 'cap'": lambda g, x: g.Relu(x, cap=6.0),
    r"\(Round\) rounds values that nothing bounds": lambda g, x: g.Round(g.Relu(x)),
    r"\(MatMul\): it gets 6 values for weights that take 5": lambda g, x: g.MatMul(
        x, g.normal(5, 2)
    ),
    r"\(MatMul\): it gets 6 values for weights that take 1": lambda g, x: g.MatMul(
        x, g.normal(1, 2)
    ),
    r"\(Reshape\): it cannot be evaluated": lambda g, x: g.Reshape(x, [4]),
    "tensor 'constant0': it holds NaN": lambda g, x: g.Add(x, float("nan")),
    "'ghost' is used but never defined": lambda g, x: g.Add(x, "ghost"),
    "has a cycle": lambda g, x: g.Add(x, "add0_0"),
    "does not depend on its input": lambda g, x: g.Relu(g.normal(3)),
    r"\(Expand\): .*limit of 20,000,000": lambda g, x: g.Expand(x, [10**7, 1]),
    r"\(ConstantOfShape\): .*limit": lambda g, x: g.Add(x, g.ConstantOfShape([10**6, 10**6])),
    r"\(Floor\) has more than the limit": lambda g, x: g.Floor(g.Clip(x, -1e9, 1e9)),
}


@pytest.mark.parametrize("message", REFUSED)
def test_refusal_names_the_cause(message, tmp_path):
    with pytest.raises(sv.InputError, match=f"model.onnx: .*{message}"):
        sv.load(save(tmp_path, ROW, REFUSED[message]))


def test_the_range_of_the_inputs_bounds_a_rounding(tmp_path):
    path = save(tmp_path, ROW, lambda g, x: g.Round(g.Mul(x, 10.0)))
    x = np.array([-2, -0.25, 0.25, 0.75, 1.33, 3])
    assert read_model(path, (-2, 3)).checked().network(x).tolist() == [-20, -2, 2, 8, 13, 30]


def test_weights_as_inputs_unsorted_and_unused_nodes_and_gzip(tmp_path):
    expected = sv.load(save(tmp_path, ROW, classifier))
    proto = make(ROW, classifier)
    nodes = [*reversed(proto.graph.node), helper.make_node("Sigmoid", ["x"], ["unused"])]
    graph = helper.make_graph(nodes, "g", [], proto.graph.output, proto.graph.initializer)
    for tensor in graph.initializer:
        graph.input.append(
            helper.make_tensor_value_info(tensor.name, tensor.data_type, tensor.dims)
        )
    graph.input.extend(proto.graph.input)
    proto.graph.CopyFrom(graph)
    path = tmp_path / "MODEL.ONNX.GZ"
    path.write_bytes(gzip.compress(proto.SerializeToString()))
    np.testing.assert_array_equal(sv.load(path)(np.ones(6)), expected(np.ones(6)))


def test_inputs_must_be_fixed_and_numbers(tmp_path):
    with pytest.raises(sv.InputError, match="needs a fixed shape"):
        sv.load(save(tmp_path, ["N", "length"], lambda g, x: g.Relu(x)))
    proto, path = make(ROW, classifier), tmp_path / "changed.onnx"
    proto.graph.input[0].type.tensor_type.elem_type = TensorProto.FLOAT16
    onnx.save(proto, path)
    with pytest.raises(sv.InputError, match="has type float16: export it in float32"):
        sv.load(path)


@pytest.mark.parametrize("escape", ["parent", "absolute", "link"])
def test_external_data_must_stay_in_the_folder(escape, tmp_path):
    expected = sv.load(save(tmp_path, ROW, classifier))
    folder = tmp_path / "inner"
    folder.mkdir()
    path, inside, outside = folder / "model.onnx", folder / "data", tmp_path / "data"
    onnx.save(
        make(ROW, classifier), path, save_as_external_data=True, location="data", size_threshold=0
    )
    np.testing.assert_array_equal(sv.load(path)(np.ones(6)), expected(np.ones(6)))

    inside.rename(outside)
    inside.symlink_to(outside)
    proto = onnx.load(path, load_external_data=False)
    location = {"parent": "../data", "absolute": str(outside), "link": "data"}[escape]
    proto.graph.initializer[0].external_data[0].value = location
    path.write_bytes(proto.SerializeToString())
    with pytest.raises(sv.InputError, match="outside the model's folder"):
        sv.load(path)


def test_every_truncation_is_refused(tmp_path):
    path = save(tmp_path, ROW, classifier)
    content = path.read_bytes()
    for length in range(len(content)):
        path.write_bytes(content[:length])
        with pytest.raises(sv.InputError, match=r"truncated|empty"):
            sv.load(path)


def test_an_import_that_differs_from_the_runtime_is_refused(tmp_path):
    model = read_model(save(tmp_path, ROW, classifier))
    hidden, last = model.network.layers
    wrong = sv.Network([sv.Layer(hidden.weights, hidden.bias, sv.leaky_relu(0.01)), last])
    with pytest.raises(sv.InputError, match="differ from those of onnxruntime"):
        replace(model, network=wrong).checked()


def test_a_difference_by_rounding_at_thresholds_is_allowed_for(tmp_path):
    # In real arithmetic this is sign(0); in float32 the two products do not cancel.
    def body(g, x):
        return g.Sign(g.Sub(g.Mul(g.Mul(x, 0.1), 3.0), g.Mul(g.Mul(x, 3.0), 0.1)))

    path, box = save(tmp_path, [1, 50], body), sv.Box(np.zeros(50), np.ones(50))
    runtime, real = (sv.load(path, arithmetic) for arithmetic in ("runtime", "real"))
    assert run_onnxruntime(path, np.random.default_rng(0).random((4, 50))).max() == 1
    assert sv.maximize(real, box, np.eye(50)[0], "deeppoly").upper < 1e-9
    assert sv.maximize(runtime, box, np.eye(50)[0], "deeppoly").upper >= 1


def test_numpy_replays_a_model_where_onnxruntime_is_missing(tmp_path, monkeypatch):
    path = save(tmp_path, ROW, classifier)
    monkeypatch.setitem(sys.modules, "onnxruntime", None)
    assert read_model(path).checked().runtime == "NumPy in float32"


def test_other_files_are_named_for_what_they_are(tmp_path):
    path = tmp_path / "model.pt"
    path.write_bytes(b"\x80\x04cos\nsystem\n.")
    with pytest.raises(sv.InputError, match="export a PyTorch model to ONNX"):
        sv.load(path)
    with pytest.raises(sv.InputError, match="cannot read it"):
        sv.load(tmp_path)
    with pytest.raises(sv.InputError, match="expected a path or a Keras model, not int"):
        sv.load(3)
