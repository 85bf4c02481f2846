"""Finding the tensor that holds a classifier's scores, and what levels at either end stand for."""

from collections.abc import Collection

import onnx

from stairverify.formats.imported import Quantization
from stairverify.formats.onnx.graph import Graph
from stairverify.formats.onnx.integer_kernels import OUTPUT_ZERO_POINTS
from stairverify.formats.outputs import choose

_CARRIERS = (
    *("Identity", "Cast", "Reshape", "Flatten", "Squeeze", "Unsqueeze"),
    *("QuantizeLinear", "DequantizeLinear"),
)
_SOFTMAXES = ("Softmax", "LogSoftmax", "QLinearSoftmax")


def find_scores(graph: onnx.GraphProto, wanted: str | None) -> tuple[str, tuple[str, ...]]:
    """The tensor to verify, and notes on that choice. `wanted` may name any tensor."""
    makers = {name: node for node in graph.node for name in node.output if name}

    def made_by(name: str, kinds: Collection[str]) -> onnx.NodeProto | None:
        for _ in graph.node:  # rather than for ever, in a cycle
            node = makers.get(name)
            if node is None or node.op_type in kinds:
                return node
            if node.op_type == "ArrayFeatureExtractor":  # scikit-learn looks up a class's name
                name = node.input[1]
            elif node.op_type in _CARRIERS:
                name = node.input[0]
            else:
                break
        return None

    outputs = [value.name for value in graph.output]
    name, notes = choose(
        [wanted] if wanted and wanted in makers else outputs,
        wanted,
        probabilities=[name for name in outputs if made_by(name, _SOFTMAXES)],
        labels=[name for name in outputs if made_by(name, ["ArgMax"])],
    )
    if node := made_by(name, ["ArgMax", "ZipMap"]):
        note = f"{name!r} names classes, so their scores are read, and they are numbered from 0"
        return node.input[0], (*notes, note)
    return name, notes


def input_quantization(graph: Graph) -> Quantization | None:
    """The scale and zero point with which a traced graph first reads its integer input."""
    names = {graph.input_name}
    for node in (step.node for step in graph.steps if names.intersection(step.node.input[:1])):
        if node.op_type.startswith(("DequantizeLinear", "QLinear", "QGemm")):
            scale, zero = (*map(graph.constant, node.input[1:3]), None)[:2]
            if scale is not None and scale.size == 1:
                return Quantization(scale.item(), 0 if zero is None else zero.item())
        if node.op_type in ("Identity", "Reshape", "Flatten", "Transpose", "Squeeze", "Unsqueeze"):
            names.update(node.output)
    return None


def output_zero_point(graph: Graph) -> float:
    """What a traced graph's output is where its logit is zero."""
    name = graph.output_name
    for step in reversed(graph.steps):
        kind, inputs = step.node.op_type, step.node.input
        if name not in step.node.output:
            continue
        if kind in OUTPUT_ZERO_POINTS:
            given = map(graph.constant, inputs[OUTPUT_ZERO_POINTS[kind] :][:1])
            return next((float(zero.mean()) for zero in given if zero is not None), 0.0)
        if kind.startswith(("Greater", "Less")):
            return 0.5
        if kind in ("DequantizeLinear", "Where") or not step.operator.integers:
            break
        name = inputs[0]
    return 0.0
