"""What the whole numbers at either end of a traced graph stand for."""

from stairverify.formats.imported import Quantization
from stairverify.formats.onnx.graph import Graph, Step
from stairverify.formats.onnx.integer_kernels import OUTPUT_ZERO_POINTS

_RESHAPING = ("Identity", "Reshape", "Flatten", "Transpose", "Squeeze", "Unsqueeze")


def input_quantization(graph: Graph) -> Quantization | None:
    """The scale and zero point with which the graph first reads its integer input."""
    names = {graph.input_name}
    for step in (step for step in graph.steps if names.intersection(step.node.input[:1])):
        kind = step.node.op_type
        dequantizes = kind.startswith(("DequantizeLinear", "QLinear", "QGemm"))
        if dequantizes and (levels := _stated(graph, step, 1)):
            return levels
        if kind in _RESHAPING:
            names.update(step.node.output)
    return None


def output_zero_point(graph: Graph) -> float:
    """What the output is where its logit is zero."""
    step = _origin(graph, graph.output_name)
    if step is None:
        return 0.0
    kind, inputs = step.node.op_type, step.node.input
    if kind in OUTPUT_ZERO_POINTS:
        given = map(graph.constant, inputs[OUTPUT_ZERO_POINTS[kind] :][:1])
        return next((float(zero.astype(float).mean()) for zero in given if zero is not None), 0.0)
    return 0.5 if graph.types[step.node.output[0]].kind == "b" else 0.0


def _origin(graph: Graph, name: str) -> Step | None:
    """The node that computes a tensor, but for those that only move, clip or cast its values."""
    while step := graph.maker(name):
        kind, is_truth = step.node.op_type, name in graph.types and graph.types[name].kind == "b"
        computes = kind in (*OUTPUT_ZERO_POINTS, "DequantizeLinear", "Where") or is_truth
        if computes or not (step.operator.integers and step.node.input):
            break
        name = step.node.input[0]
    return step


def _stated(graph: Graph, step: Step, at: int) -> Quantization | None:
    """By the node's inputs from `at` on, if it holds for the whole tensor."""
    scale, zero = (*map(graph.constant, step.node.input[at : at + 2]), None, None)[:2]
    if scale is None or scale.size != 1:
        return None
    return Quantization(scale.item(), 0 if zero is None else int(zero.item()))
