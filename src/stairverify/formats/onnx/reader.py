"""Importing an ONNX or QONNX model, and replaying it in its own runtime."""

import importlib.util
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import onnx

from stairverify.errors import InputError
from stairverify.formats.imported import ImportedModel, trace_model
from stairverify.formats.limits import MAX_NODES, within_limit
from stairverify.formats.onnx.graph import STANDARD_DOMAINS, Graph
from stairverify.formats.reading import summary
from stairverify.formats.tracing.builder import InputRange
from stairverify.model.arrays import Array

_PRECISIONS: dict[int, str] = {
    onnx.TensorProto.FLOAT: "float32",
    onnx.TensorProto.DOUBLE: "float64",
}


def parse_onnx(content: bytes) -> onnx.ModelProto:
    """Parse without touching external data, which `onnx.load` would fetch."""
    proto = onnx.ModelProto.FromString(content)
    # The opset is stored last, so a file cut between two fields parses but has none.
    if not proto.graph.output or (proto.ir_version >= 3 and not proto.opset_import):
        raise ValueError("it has no graph or no opset")
    return proto


def read_onnx(proto: onnx.ModelProto, folder: str, input_range: InputRange) -> ImportedModel:
    within_limit(len(proto.graph.node), MAX_NODES, "nodes")
    stored = {tensor.name for tensor in proto.graph.initializer}
    inputs = [value for value in proto.graph.input if value.name not in stored]
    for role, values in (("inputs", inputs), ("outputs", list(proto.graph.output))):
        if len(values) != 1:
            names = ", ".join(repr(value.name) for value in values[:5])
            raise InputError(f"it has {len(values)} {role} ({names}), and must have exactly one")
    versions = (entry.version for entry in proto.opset_import if entry.domain in STANDARD_DOMAINS)
    graph = Graph(proto.graph, inputs[0].name, next(versions, 1), folder)
    shape, dtype = _input_tensor(inputs[0])
    model = trace_model(graph, "QONNX" if graph.is_qonnx else "ONNX", shape, dtype, input_range)
    return replace(model, in_own_runtime=partial(_in_own_runtime, proto, graph, dtype))


def _input_tensor(value: onnx.ValueInfoProto) -> tuple[tuple[int, ...], np.dtype]:
    tensor = value.type.tensor_type
    if tensor.elem_type not in _PRECISIONS:
        element = onnx.TensorProto.DataType.Name(tensor.elem_type).lower()
        raise InputError(f"its input has type {element}, and must be float32 or float64")
    lengths = [axis.dim_value for axis in tensor.shape.dim]
    if not tensor.HasField("shape") or min(lengths[1:], default=1) < 1:
        raise InputError(f"its input {value.name!r} needs a fixed shape, but for the first axis")
    return tuple(max(length, 1) for length in lengths), np.dtype(_PRECISIONS[tensor.elem_type])


def _in_own_runtime(
    proto: onnx.ModelProto, graph: Graph, dtype: np.dtype, model: ImportedModel
) -> ImportedModel:
    name, start = ("qonnx", _start_qonnx) if graph.is_qonnx else ("onnxruntime", _start_onnxruntime)
    if importlib.util.find_spec(name) is None:
        return model

    def forward(x: Array) -> Array:
        return run(x.astype(dtype))

    try:
        run = start(_vetted_part(proto, graph, model.input_shape))
        forward(np.zeros(model.input_shape))
    except Exception as error:  # runtimes drop old opsets, and have exceptions of their own
        return model.noting(f"{name} cannot run it ({summary(error)}), so NumPy replays it")
    return replace(model, runtime=name, forward=forward)


def _vetted_part(proto: onnx.ModelProto, graph: Graph, shape: tuple[int, ...]) -> onnx.ModelProto:
    """The model without whatever we did not read, so that a runtime meets no external data."""
    (declared,) = (value for value in proto.graph.input if value.name == graph.input_name)
    source = onnx.helper.make_tensor_value_info(
        graph.input_name, declared.type.tensor_type.elem_type, shape
    )
    result = onnx.helper.make_tensor_value_info(
        graph.output_name, proto.graph.output[0].type.tensor_type.elem_type, None
    )
    nodes = [step.node for step in graph.steps]
    return onnx.helper.make_model(
        onnx.helper.make_graph(nodes, "model", [source], [result], graph.initializers),
        opset_imports=proto.opset_import,
        ir_version=max(proto.ir_version, 4),  # from 4 on, weights need not be listed as inputs
    )


def _start_onnxruntime(proto: onnx.ModelProto) -> Callable[[Array], Array]:
    import onnxruntime

    options = onnxruntime.SessionOptions()
    # Fusing quantizers into integer kernels changes results, and does so differently by processor.
    options.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_DISABLE_ALL
    options.intra_op_num_threads = options.inter_op_num_threads = 1
    options.log_severity_level = 4
    session = onnxruntime.InferenceSession(
        proto.SerializeToString(), options, ["CPUExecutionProvider"], enable_fallback=False
    )
    return lambda x: session.run(None, {proto.graph.input[0].name: x})[0]


def _start_qonnx(proto: onnx.ModelProto) -> Callable[[Array], Array]:
    from qonnx.core.modelwrapper import ModelWrapper
    from qonnx.core.onnx_exec import execute_onnx
    from qonnx.util.cleanup import cleanup_model

    with warnings.catch_warnings(action="ignore"):
        wrapper = cleanup_model(ModelWrapper(proto))
    source, result = wrapper.graph.input[0].name, wrapper.graph.output[0].name

    def run(x: Array) -> Array:
        with warnings.catch_warnings(action="ignore"):
            return execute_onnx(wrapper, {source: x})[result]

    return run
