"""TFLite files built by hand, and LiteRT's kernels to compare with."""

from dataclasses import dataclass

import flatbuffers
import numpy as np
import pytest

schema = pytest.importorskip("ai_edge_litert.schema_py_generated", reason="needs the litert extra")
litert = pytest.importorskip("ai_edge_litert.interpreter")

KERNELS = {
    "reference": litert.OpResolverType.BUILTIN_REF,
    "optimized": litert.OpResolverType.BUILTIN_WITHOUT_DEFAULT_DELEGATES,
    "xnnpack": litert.OpResolverType.BUILTIN,
}
SAME, VALID = 0, 1
NONE, RELU, RELU_N1_TO_1, RELU6, TANH = range(5)


@dataclass(eq=False)
class T:
    """A tensor. It is a constant, an operator's result, or else an input."""

    shape: tuple
    dtype: str = "float32"
    scale: object = None
    zero: object = 0
    axis: int = 0
    data: object = None
    maker: object = None
    name: str = ""

    def like(self, *shape):
        return T(shape or self.shape, self.dtype, self.scale, self.zero)


def const(data, dtype="int32", scale=None, zero=0, axis=0):
    data = np.asarray(data).astype(dtype)
    return T(data.shape, dtype, scale, zero, axis, data)


def op(kind, inputs, result, options=None, **fields):
    """`result`, or a list of them, as made by an operator with a table such as "Conv2D"."""
    results = result if isinstance(result, list) else [result]
    maker = (kind, inputs, results, options, fields)
    for tensor in results:
        tensor.maker = maker
    return result


def build(*outputs):
    """The model that computes these tensors, in the schema's object form."""
    model, graph = schema.ModelT(), schema.SubGraphT()
    model.version, model.subgraphs, model.buffers = 3, [graph], [schema.BufferT()]
    model.operatorCodes, graph.tensors, graph.operators, graph.inputs = [], [], [], []
    numbers = {None: -1}

    def declare(tensor):
        stored = schema.TensorT()
        stored.shape, stored.name = list(tensor.shape), tensor.name or f"t{len(graph.tensors)}"
        stored.type = getattr(schema.TensorType, tensor.dtype.upper())
        if tensor.scale is not None:
            stored.quantization = schema.QuantizationParametersT()
            stored.quantization.scale = np.ravel(tensor.scale).tolist()
            stored.quantization.zeroPoint = [int(tensor.zero)] * np.size(tensor.scale)
            stored.quantization.quantizedDimension = tensor.axis
        if tensor.data is not None:
            stored.buffer = len(model.buffers)
            model.buffers.append(schema.BufferT())
            model.buffers[-1].data = np.frombuffer(tensor.data.tobytes(), np.uint8)
        numbers[tensor] = len(graph.tensors)
        graph.tensors.append(stored)
        return numbers[tensor]

    def number(tensor):
        if tensor in numbers:
            return numbers[tensor]
        if tensor.maker is None:
            index = declare(tensor)
            graph.inputs += [index] * (tensor.data is None)
            return index
        kind, inputs, results, options, fields = tensor.maker
        operator, code = schema.OperatorT(), schema.OperatorCodeT()
        operator.inputs, operator.outputs = list(map(number, inputs)), list(map(declare, results))
        code.builtinCode = getattr(schema.BuiltinOperator, kind)
        code.deprecatedBuiltinCode = min(code.builtinCode, 127)
        code.version = 2 if kind == "BROADCAST_TO" else 1
        if options:
            operator.builtinOptionsType = getattr(schema.BuiltinOptions, f"{options}Options")
            operator.builtinOptions = getattr(schema, f"{options}OptionsT")(**fields)
        operator.opcodeIndex = len(model.operatorCodes)
        model.operatorCodes.append(code)
        graph.operators.append(operator)
        return numbers[tensor]

    graph.outputs = list(map(number, outputs))
    return model


def packed(model):
    builder = flatbuffers.Builder()
    builder.Finish(model.Pack(builder), b"TFL3")
    return bytes(builder.Output())


def make(*outputs):
    return packed(build(*outputs))


def unpacked(content):
    return schema.ModelT.InitFromPackedBuf(content)


def run_all(content, inputs, kernels="reference"):
    """Each of the model's outputs, with a row for each input."""
    interpreter = litert.Interpreter(
        model_content=content, experimental_op_resolver_type=KERNELS[kernels], num_threads=1
    )
    interpreter.allocate_tensors()
    (source,), results = interpreter.get_input_details(), interpreter.get_output_details()
    rows = []
    for x in inputs:
        interpreter.set_tensor(
            source["index"], np.reshape(x, source["shape"]).astype(source["dtype"])
        )
        interpreter.invoke()
        rows.append([interpreter.get_tensor(result["index"]).ravel() for result in results])
    return [np.array(column) for column in zip(*rows, strict=True)]


def run(content, inputs, kernels="reference"):
    return run_all(content, inputs, kernels)[0]


def run_micro(content, inputs):
    """In TensorFlow Lite Micro. It raises `RuntimeError` for a model that it has no kernels for."""
    micro = pytest.importorskip("tflite_micro", reason="needs envs/micro.txt")
    interpreter = micro.runtime.Interpreter.from_bytes(content, arena_size=2**20)
    source, rows = interpreter.get_input_details(0), []
    for x in inputs:
        interpreter.set_input(np.reshape(x, source["shape"]).astype(source["dtype"]), 0)
        interpreter.invoke()
        rows.append(interpreter.get_output(0).ravel())
    return np.array(rows)


def sample_inputs(content, count, seed=0):
    """Flat inputs of the model's type, from its whole range or from a part of it."""
    graph, rng = unpacked(content).subgraphs[0], np.random.default_rng(seed)
    source = graph.tensors[graph.inputs[0]]
    size = (count, np.prod(source.shape))
    if source.type == schema.TensorType.FLOAT32:
        return rng.normal(0, 2, size).astype(np.float32)
    if source.type == schema.TensorType.INT16:
        return rng.integers(-(2**15), 2**15, size) // np.resize([1, 1, 4, 300], (count, 1))
    low = -128 if source.type == schema.TensorType.INT8 else 0
    widths = np.resize([256, 256, 64, 8], (count, 1))
    return low + rng.integers(0, 257 - widths) + rng.integers(0, widths, size)
