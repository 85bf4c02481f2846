"""Graphs that onnxruntime's optimizer turns into another function.

They are told from the graph: most change so few outputs that samples would miss it, and a model
may be deployed on another version than the one at hand.
"""

from collections.abc import Callable, Iterator

import numpy as np

from stairverify.formats.onnx.graph import Graph, Step
from stairverify.formats.onnx.quantizers import named_type
from stairverify.model.arrays import Array

REWRITTEN = (
    "a default onnxruntime session rewrites this graph so that it differs by more than "
    "rounding, which no proof covers. Deploy with graph_optimization_level=ORT_DISABLE_ALL"
)

# Where each has its weights and their zero point among its inputs.
MAY_SATURATE = {
    **dict.fromkeys(("QLinearConv", "QLinearMatMul", "QGemm"), (3, 5)),
    **dict.fromkeys(("ConvInteger", "MatMulInteger"), (1, 3)),
}
_SAFE_WEIGHT = 64
_WEIGHTED = ("Conv", "ConvTranspose", "Gemm", "MatMul")
_FUSED_INTO_THOSE = ("Add", "Mul", "BatchNormalization")
_IDLE = ("Identity", "Dropout", "Cast")
_NEUTRAL = {"Add": 0, "Sub": 0, "Mul": 1, "Div": 1}
_RESHAPING = ("Reshape", "Transpose", "Squeeze", "Unsqueeze", "Slice")
_SCALE_ROUNDING = 2.0**-22  # of a bias's scale, which the allowance covers


def rewrite_note(graph: Graph) -> str | None:
    """For a graph that was traced, so that its constants and shapes are known."""
    for step in graph.steps:
        if step.node.output[0] in graph.varying:
            for cause in _causes(graph, step):
                return f"{REWRITTEN}. At {step.description}, it may {cause}"
    return None


def may_saturate(graph: Graph) -> bool:
    """Whether a kernel may get uint8 values, and int8 weights that overflow 16 bits in pairs."""
    for step in graph.steps:
        if _kind(step) in MAY_SATURATE:
            factors = step.node.input[0], step.node.input[MAY_SATURATE[_kind(step)][0]]
            signed = [name for name in factors if graph.types[name] == np.int8]
            if len(signed) != 1:
                continue
            if (weights := graph.constant(signed[0])) is None:  # the input is the signed factor
                return True
        elif _kind(step) in _WEIGHTED and _is_bytes(graph, _dequantizer(graph, step.node.input[0])):
            stored = _dequantizer(graph, step.node.input[1])  # int8 values are made uint8
            weights = _constant(graph, stored, 0) if stored else np.zeros(())
        else:
            continue
        if weights.dtype == np.int8 and np.abs(weights.astype(np.int16)).max() > _SAFE_WEIGHT:
            return True
    return False


def _causes(graph: Graph, step: Step) -> Iterator[str]:
    kind, x = _kind(step), step.node.input[0]
    if kind == "QuantizeLinear":
        yield from _before_a_quantizer(graph, step)
    if kind in ("Conv", "Gemm", "MatMul"):
        yield from _with_quantized_weights(graph, step)
    if kind == "Add":  # a matrix product and its bias become a Gemm
        for sums, bias in (step.node.input, step.node.input[::-1]):
            layer = _behind(graph, sums, _is_idle)
            if layer and _kind(layer) == "MatMul" and _has_own_scale(graph, layer, bias):
                yield "ignore the bias's own scale and zero point"
    if kind == "MaxPool" and _pads_with_zero(graph, _behind(graph, x, _is_idle)):
        yield "leave the zeros of the Pad before it out of the maximum, up to version 1.31"
    overhangs = step.keywords.get("ceil_mode") and step.keywords.get("count_include_pad")
    if kind == "AveragePool" and overhangs and _dequantizer(graph, x):
        yield "count what a window overhangs"


def _before_a_quantizer(graph: Graph, step: Step) -> Iterator[str]:
    x = step.node.input[0]
    if _kind(_behind(graph, x, _is_crossed)) == "Relu" and _is_unknown_to_fusion(graph, step):
        yield "drop the Relu before it"
    first = _behind(graph, x, _only_moves)
    if first and _kind(first) == "DequantizeLinear":
        in_a_row = graph.shapes[first.node.output[0]] == graph.shapes[x]
        is_pair = _kind(_behind(graph, first.node.input[0], _is_idle)) == "QuantizeLinear"
        if in_a_row and is_pair and not _have_same_levels(graph, first, step):
            yield "merge two quantizers in a row into one with another scale"
    resize = _behind(graph, x, _is_crossed)
    if resize and _kind(resize) == "Resize" and resize.keywords.get("mode", "nearest") != "nearest":
        first = _dequantizer(graph, resize.node.input[0])
        if first and _have_same_levels(graph, first, step):
            yield "interpolate whole numbers and round them down"

    layer, constants = _behind(graph, x, _selects), []
    while layer and _kind(layer) in _FUSED_INTO_THOSE:
        constants += [name for name in layer.node.input if name not in graph.varying]
        varying = [name for name in layer.node.input if name in graph.varying]
        layer = _behind(graph, varying[0], _selects) if len(varying) == 1 else None
    if layer and _kind(layer) in _WEIGHTED and _dequantizer(graph, layer.node.input[0]):
        # A matrix product counts once it is fused with a bias.
        constants += layer.node.input[1:] if constants or _kind(layer) != "MatMul" else []
        if not all(_dequantizer(graph, name) for name in constants if name):
            yield "quantize the float weights or bias of the layer before"


def _with_quantized_weights(graph: Graph, layer: Step) -> Iterator[str]:
    x, weights, *bias = layer.node.input
    if weights in graph.varying or not (stored := _dequantizer(graph, weights)):
        return
    outputs_first = _kind(layer) == "Conv" or layer.keywords.get("transB")
    is_whole = "int" in graph.types[stored.node.input[0]].name
    if is_whole and not (outputs_first or _is_bytes(graph, _behind(graph, x, _is_crossed))):
        yield "quantize each input anew, to multiply it with the weights in MatMulNBits"
    if _dequantizer(graph, x) and graph.maker(weights) is stored and _scale(graph, stored).size > 1:
        axes = len(graph.shapes[weights])
        if stored.keywords.get("axis", 1) % axes != (0 if outputs_first else axes - 1):
            yield "take the weights' scales for those of the output channels"
    if bias and _has_own_scale(graph, layer, bias[0]):
        yield "ignore the bias's own scale and zero point"


def _is_unknown_to_fusion(graph: Graph, quantizer: Step) -> bool:
    """Whether it has negative levels in a type that the optimizer takes to have none."""
    zero_point = _constant(graph, quantizer, 2)
    dtype = named_type(quantizer.keywords.get("output_dtype", 0), zero_point.dtype)
    is_known = dtype.name in ("int8", "uint8", "int16", "uint16")
    return not is_known and bool(not dtype.name.startswith("uint") or zero_point.any())


def _has_own_scale(graph: Graph, layer: Step, bias: str) -> bool:
    """An integer kernel adds the stored bias to its sums, as if it had their scale."""
    x, weights, stored = (_dequantizer(graph, name) for name in (*layer.node.input[:2], bias))
    if not (x and weights and stored) or bias in graph.varying:
        return False
    if _constant(graph, stored, 0).dtype != np.int32:
        return False
    scales = [_scale(graph, each) for each in (x, weights, stored)]
    if len({each.size for each in scales} - {1}) > 1 or _constant(graph, stored, 2).any():
        return True
    factor = layer.keywords.get("alpha", 1.0) / (layer.keywords.get("beta", 1.0) or np.inf)
    return not np.allclose(factor * scales[0] * scales[1], scales[2], _SCALE_ROUNDING, atol=0)


def _pads_with_zero(graph: Graph, step: Step | None) -> bool:
    """And values that may be negative."""
    if not step or _kind(step) != "Pad" or step.keywords.get("mode", "constant") != "constant":
        return False
    source = _behind(graph, step.node.input[0], _only_moves)
    is_zero = not (step.keywords.get("value") or _constant(graph, step, 2).any())
    return is_zero and _kind(source) != "Relu"


def _behind(graph: Graph, name: str, passes: Callable[[Graph, Step], bool]) -> Step | None:
    """The node that computes a tensor, but for those that `passes`. None stands for no node."""
    while (step := graph.maker(name)) and step.node.input and passes(graph, step):
        name = next((each for each in step.node.input if each in graph.varying), step.node.input[0])
    return step


def _dequantizer(graph: Graph, name: str) -> Step | None:
    step = _behind(graph, name, _selects)
    return step if _kind(step) == "DequantizeLinear" else None


def _is_idle(graph: Graph, step: Step) -> bool:
    """Whether the optimizer removes it."""
    if _kind(step) not in _NEUTRAL:
        return _kind(step) in _IDLE
    constants = (graph.constant(name) for name in step.node.input if name not in graph.varying)
    return any(np.all(constant == _NEUTRAL[_kind(step)]) for constant in constants)


def _only_moves(graph: Graph, step: Step) -> bool:
    return _kind(step) in (*_RESHAPING, "Flatten", "Expand") or _is_idle(graph, step)


def _is_crossed(graph: Graph, step: Step) -> bool:
    """Whether the optimizer carries a DequantizeLinear across it."""
    return _kind(step) in (*_RESHAPING, "MaxPool") or _is_idle(graph, step)


def _selects(graph: Graph, step: Step) -> bool:
    """Whether it only moves or clips values."""
    moves = step.operator.integers and not _kind(step).startswith(("Dequantize", "Q"))
    return moves or _is_idle(graph, step)


def _is_bytes(graph: Graph, step: Step | None) -> bool:
    """Whether it dequantizes what an integer kernel can take."""
    if not step or _kind(step) != "DequantizeLinear":
        return False
    zero_point = _constant(graph, step, 2)
    return zero_point.dtype.name in ("int8", "uint8") and _scale(graph, step).size == 1


def _have_same_levels(graph: Graph, first: Step, second: Step) -> bool:
    pairs = ((_constant(graph, first, at), _constant(graph, second, at)) for at in (1, 2))
    return all(np.array_equal(a.ravel(), b.ravel()) for a, b in pairs)


def _scale(graph: Graph, quantizer: Step) -> Array:
    return _constant(graph, quantizer, 1).astype(np.float64).ravel()


def _constant(graph: Graph, step: Step, at: int) -> Array:
    """An input of the node, or zero if it is left out."""
    value = graph.constant(step.node.input[at]) if at < len(step.node.input) else None
    return np.zeros((), np.uint8) if value is None else value


def _kind(step: Step | None) -> str:
    return step.node.op_type if step else ""
