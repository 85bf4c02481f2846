"""Importing an ONNX or QONNX model."""

from dataclasses import replace
from functools import partial

import numpy as np
import onnx

from stairverify.errors import InputError
from stairverify.formats.imported import ImportedModel, trace_model
from stairverify.formats.limits import MAX_NODES, within_limit
from stairverify.formats.onnx.batches import for_one_input
from stairverify.formats.onnx.graph import Graph
from stairverify.formats.onnx.levels import (
    input_quantization,
    output_quantization,
    output_zero_point,
)
from stairverify.formats.onnx.runtimes import in_default_session, in_own_runtime
from stairverify.formats.onnx.scores import find_scores
from stairverify.formats.tracing.builder import InputRange
from stairverify.model.inputs import Input

_INPUT_TYPES = ("float", "double", "int8", "uint8", "int16", "uint16", "int32", "int64")


def parse_onnx(content: bytes) -> onnx.ModelProto:
    """Parse without touching external data, which `onnx.load` would fetch."""
    proto = onnx.ModelProto.FromString(content)
    # The opset is stored last, so a file cut between two fields parses but has none.
    if not proto.graph.output or (proto.ir_version >= 3 and not proto.opset_import):
        raise ValueError("it has no graph or no opset")
    return proto


def read_onnx(
    proto: onnx.ModelProto,
    folder: str,
    input_range: InputRange,
    output: str | None = None,
    whole_batch: bool = False,
) -> ImportedModel:
    within_limit(len(proto.graph.node), MAX_NODES, "nodes")
    inputs = _inputs(proto.graph)
    scores, notes = find_scores(proto.graph, output)
    names = [each.name for each in inputs]
    read = partial(Graph, input_names=names, output_name=scores, folder=folder)
    batch = 1
    if not whole_batch and (single := for_one_input(proto, read, inputs)):
        proto, batch = single, inputs[0].shape[0]
        inputs = [each._replace(shape=(1, *each.shape[1:])) for each in inputs]
        notes += (f"it is fixed to a batch of {batch:,}, and is read as a model of one input",)
    graph = read(proto)
    model = trace_model(graph, "QONNX" if graph.is_qonnx else "ONNX", inputs, input_range)
    if model.network.output_size == 1 and model.ending is None:
        model = replace(model, network=model.network.changed(threshold=output_zero_point(graph)))
    start, deploy = (partial(f, proto, graph, inputs) for f in (in_own_runtime, in_default_session))
    levels = [input_quantization(graph, each.name) if each.is_whole else None for each in inputs]
    if inputs[1:]:
        inputs = [each._replace(quantization=q) for each, q in zip(inputs, levels, strict=True)]
        model = replace(model, network=model.network.changed(inputs=inputs))
    else:
        model = replace(model, input_quantization=levels[0])
    model = replace(model, notes=(*notes, *model.notes), batch=batch)
    model = replace(model, output_quantization=output_quantization(graph))
    return replace(model, in_own_runtime=start, deploy=deploy)


def _inputs(graph: onnx.GraphProto) -> list[Input]:
    stored = {tensor.name for tensor in graph.initializer}
    inputs = [_input(value) for value in graph.input if value.name not in stored]
    if not inputs:
        raise InputError("it has no input")
    return inputs


def _input(value: onnx.ValueInfoProto) -> Input:
    tensor = value.type.tensor_type
    element = onnx.TensorProto.DataType.Name(tensor.elem_type).lower()
    if element not in _INPUT_TYPES:
        raise InputError(
            f"its input {value.name!r} has type {element}: "
            "export it in float32, or quantized to int8"
        )
    lengths = [axis.dim_value for axis in tensor.shape.dim]
    if not tensor.HasField("shape") or min(lengths[1:], default=1) < 1:
        raise InputError(
            f"its input {value.name!r} needs a fixed shape, but for the first axis: set one with "
            "`python -m onnxruntime.tools.make_dynamic_shape_fixed`"
        )
    dtype = onnx.helper.tensor_dtype_to_np_dtype(tensor.elem_type)
    return Input(value.name, tuple(max(length, 1) for length in lengths), np.dtype(dtype))
