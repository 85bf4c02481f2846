"""Finding the tensor that holds a classifier's scores."""

from collections.abc import Collection

import onnx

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
        labels=[name for name in outputs if made_by(name, ["ArgMax", "LinearClassifier"])],
    )
    if node := made_by(name, ["ArgMax", "ZipMap"]):
        note = f"{name!r} names classes, so their scores are read, and they are numbered from 0"
        return node.input[0], (*notes, note)
    return name, notes
