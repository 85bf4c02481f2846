"""What the whole numbers at either end of a traced graph stand for."""

from collections.abc import Iterator

import numpy as np

from stairverify.formats.onnx.graph import Graph, Step
from stairverify.formats.onnx.integer_kernels import OUTPUT_ZERO_POINTS
from stairverify.model.inputs import Quantization

_COMPUTING = (*OUTPUT_ZERO_POINTS, "DequantizeLinear", "Where")
_SEVERAL_OPERANDS = ("QLinearAdd", "QLinearMul", "QLinearConcat")
_RESHAPING = ("Identity", "Reshape", "Flatten", "Transpose", "Squeeze", "Unsqueeze")


def input_quantization(graph: Graph, name: str) -> Quantization | None:
    """The scale and zero point with which the graph first reads an integer input."""
    names = {name}
    for step in graph.steps:
        kind = step.node.op_type
        if kind.startswith(("DequantizeLinear", "QLinear", "QGemm")):
            # Each operand has its scale and zero point. A concatenation's follow the result's.
            operands = range(2 * (kind == "QLinearConcat"), len(step.node.input), 3)
            for at in operands if kind in _SEVERAL_OPERANDS else [0]:
                if step.node.input[at] in names and (levels := _stated(graph, step, at + 1)):
                    return levels
        if kind in _RESHAPING and step.node.input[0] in names:
            names.update(step.node.output)
    return None


def output_quantization(graph: Graph) -> Quantization | None:
    """The scale and zero point of the quantizer whose levels are the graph's output."""
    dtype = graph.types.get(graph.output_name)
    if dtype is None or dtype.kind not in "iu":
        return None
    found = {
        _stated(graph, step, OUTPUT_ZERO_POINTS[step.node.op_type] - 1)
        if step and step.node.op_type in OUTPUT_ZERO_POINTS
        else None
        for step in _origins(graph)
    }
    return found.pop() if len(found) == 1 else None


def output_zero_point(graph: Graph) -> float:
    """What the output is where its logit is zero."""
    step = next(_origins(graph))
    if step is None:
        return 0.0
    kind, inputs = step.node.op_type, step.node.input
    if kind in OUTPUT_ZERO_POINTS:
        given = map(graph.constant, inputs[OUTPUT_ZERO_POINTS[kind] :][:1])
        return next((float(zero.astype(float).mean()) for zero in given if zero is not None), 0.0)
    return 0.5 if graph.types[step.node.output[0]].kind == "b" else 0.0


def _origins(graph: Graph) -> Iterator[Step | None]:
    """The nodes that compute the output, but for those that only move, clip or cast its values."""
    names = [graph.output_name]
    for name in names:
        step, is_truth = graph.maker(name), graph.types.get(name) == np.dtype(bool)
        if not step or is_truth or not step.operator.integers or step.node.op_type in _COMPUTING:
            yield step
        else:
            names += [n for n in step.node.input if n in graph.varying and n not in names]


def _stated(graph: Graph, step: Step, at: int) -> Quantization | None:
    """By the node's inputs from `at` on, if it holds for the whole tensor."""
    scale, zero = (*map(graph.constant, step.node.input[at : at + 2]), None, None)[:2]
    if scale is None or scale.size != 1:
        return None
    return Quantization(scale.item(), 0 if zero is None else int(zero.item()))
