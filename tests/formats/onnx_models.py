"""Small ONNX models, written as nested calls, and their comparison with onnxruntime."""

import logging

import numpy as np
import onnx
import onnxruntime
from onnx import TensorProto, helper, numpy_helper
from onnxruntime import quantization

from stairverify.formats.models import read_model

QONNX_OPERATORS = ("Quant", "BipolarQuant", "MultiThreshold", "Trunc", "FloatQuant")
ML_OPERATORS = ("ArrayFeatureExtractor", "Binarizer", "Imputer", "LinearRegressor", "Scaler")
STANDARD_KERNELS = ("QLinearConv", "QLinearMatMul")


class Builder:
    """`g.Relu(g.Gemm(x, weights))`: arrays and floats become initializers, lists become int64."""

    def __init__(self, seed=0):
        self.nodes, self.initializers = [], []
        self.rng = np.random.default_rng(seed)

    def normal(self, *shape):
        return self.rng.normal(size=shape).astype(np.float32)

    def signs(self, *shape):
        return self.rng.choice([-1, 1], shape).astype(np.float32)

    def __getattr__(self, kind):
        def add(*inputs, outputs=1, **attributes):
            names = [self._name(value) for value in inputs]
            node = f"{kind.lower()}{len(self.nodes)}"
            made = [f"{node}_{at}" for at in range(outputs)]
            if kind in QONNX_OPERATORS:
                attributes.setdefault("domain", "qonnx.custom_op.general")
            elif kind in ML_OPERATORS:
                attributes.setdefault("domain", "ai.onnx.ml")
            elif kind.startswith(("QLinear", "QGemm")) and kind not in STANDARD_KERNELS:
                attributes.setdefault("domain", "com.microsoft")
            self.nodes.append(helper.make_node(kind, names, made, node, **attributes))
            return made[0] if outputs == 1 else made

        return add

    def _name(self, value):
        if isinstance(value, str):
            return value
        plain = {float: np.float32, int: np.int64, list: np.int64}.get(type(value))
        name = f"constant{len(self.initializers)}"
        self.initializers.append(numpy_helper.from_array(np.asarray(value, plain), name))
        return name


def make(shape, body, opset=19, seed=0, dtype=np.float32):
    """`body` may return several outputs. Those of a model with an integer input have no type."""
    g, element = Builder(seed), helper.np_dtype_to_tensor_dtype(np.dtype(dtype))
    names = np.ravel(body(g, "x")).tolist()
    outputs = [helper.make_tensor_value_info(name, TensorProto.FLOAT, None) for name in names]
    if dtype != np.float32:
        outputs = [onnx.ValueInfoProto(name=name) for name in names]
    source = helper.make_tensor_value_info("x", element, shape)
    graph = helper.make_graph(g.nodes, "test", [source], outputs, g.initializers)
    versions = dict.fromkeys((node.domain for node in g.nodes), 1) | {"": opset}
    opsets = [helper.make_opsetid(*entry) for entry in versions.items()]
    return helper.make_model(graph, opset_imports=opsets, ir_version=10)


def save_several(path, inputs, body, opset=19):
    """`inputs` has each name's shape and type."""
    g = Builder()
    output = onnx.ValueInfoProto(name=body(g, *inputs))
    sources = [
        helper.make_tensor_value_info(name, helper.np_dtype_to_tensor_dtype(np.dtype(kind)), shape)
        for name, (shape, kind) in inputs.items()
    ]
    graph = helper.make_graph(g.nodes, "test", sources, [output], g.initializers)
    versions = dict.fromkeys((node.domain for node in g.nodes), 1) | {"": opset}
    opsets = [helper.make_opsetid(*entry) for entry in versions.items()]
    onnx.save(helper.make_model(graph, opset_imports=opsets, ir_version=10), path)
    return path


def save(folder, shape, body, opset=19, seed=0, dtype=np.float32):
    path = folder / "model.onnx"
    onnx.save(make(shape, body, opset, seed, dtype), path)
    return path


def quantize_static(path, inputs, **options):
    """Write the model as onnxruntime's quantizer makes it, calibrated on these input tensors."""
    feeds = ({"x": x.astype(np.float32)} for x in inputs)

    class Reader(quantization.CalibrationDataReader):
        def get_next(self):
            return next(feeds, None)

    logging.disable(logging.WARNING)  # advice on preprocessing
    try:
        quantization.quantize_static(path, path.with_name("int8.onnx"), Reader(), **options)
    finally:
        logging.disable(logging.NOTSET)
    return path.with_name("int8.onnx")


def assert_within_allowance(model, inputs):
    """The checked model's runtime keeps to it, layer by layer."""
    for x in inputs:
        tensors = model.inspect(x.reshape(model.input_shape)) if model.inspect else {}
        assert model.excess(x, model.replay(x), tensors) <= 0


def run_onnxruntime(path, inputs):
    options = onnxruntime.SessionOptions()
    options.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_DISABLE_ALL
    options.log_severity_level, options.intra_op_num_threads = 3, 1
    session = onnxruntime.InferenceSession(str(path), options)
    (declared,) = session.get_inputs()
    shape = [length if isinstance(length, int) else 1 for length in declared.shape]
    feeds = ({declared.name: x.reshape(shape).astype(np.float32)} for x in inputs)
    return np.array([session.run(None, feed)[0].ravel() for feed in feeds])


def striped_images(count, seed):
    """6 x 6 pixels of noise with a bright third, which is the class."""
    rng = np.random.default_rng(seed)
    labels = rng.integers(3, size=count)
    bright = (np.arange(36) // 12 == labels[:, None]) * 120
    return (rng.integers(136, size=(count, 36)) + bright) / 255, labels


def sample_inputs(size, count=24):
    """Half of them lie on a coarse grid, where ties are common."""
    inputs = np.random.default_rng(1).uniform(-3, 3, (count, size))
    inputs[::2] = np.rint(2 * inputs[::2]) / 2
    return inputs.astype(np.float32).astype(np.float64)


def assert_agrees_with_onnxruntime(path):
    """Both the network and the NumPy replay do."""
    model = read_model(path, whole_batch=True)
    inputs = sample_inputs(model.network.input_size)
    expected = run_onnxruntime(path, inputs)
    tolerance = {"rtol": 1e-4, "atol": 1e-5 * max(np.abs(expected).max(), 1)}
    np.testing.assert_allclose(model.network(inputs), expected, **tolerance)
    np.testing.assert_allclose([model.replay(x) for x in inputs], expected, **tolerance)
    checked = model.checked()
    assert checked.runtime == "onnxruntime"
    assert all("a default onnxruntime session" in note for note in checked.notes)
    return model.network
