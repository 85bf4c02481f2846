"""Reading a model with a fixed batch axis as a model of one input."""

import copy
from collections.abc import Callable, Sequence

import numpy as np
import onnx

from stairverify.errors import InputError
from stairverify.formats.limits import MAX_NEURONS, allowed_shape
from stairverify.formats.onnx.graph import Graph
from stairverify.model.arrays import Array
from stairverify.model.inputs import Input

# Exporters write the batch's size into these inputs, which hold the shape of the result.
_SHAPE_INPUTS = {"Reshape": 1, "Expand": 1, "Resize": 3}


def for_one_input(
    proto: onnx.ModelProto,
    read: Callable[[onnx.ModelProto], Graph],
    inputs: Sequence[Input],
) -> onnx.ModelProto | None:
    """The model for a batch of one, or None if it is that already or its first axis is no batch."""
    shape = max((each.shape for each in inputs), key=len)
    if len(shape) < 2 or shape[0] == 1 or any(each.shape[:1] != shape[:1] for each in inputs):
        return None
    graph = read(proto)  # which also moves external data into `proto`
    single, double = (_with_batch(proto, graph, shape[0], rows) for rows in (1, 2))
    try:
        return single if _keeps_rows_apart(read(single), read(double), inputs) else None
    except InputError:
        return None


def _with_batch(proto: onnx.ModelProto, graph: Graph, before: int, rows: int) -> onnx.ModelProto:
    changed, shapes = copy.deepcopy(proto), {}
    for node in changed.graph.node:
        at = _SHAPE_INPUTS.get(node.op_type, len(node.input))
        if at < len(node.input) and node.input[0] in graph.varying:
            shape = graph.constant(node.input[at])
            if shape is not None and shape.ndim == 1 and shape[:1].tolist() == [before]:
                node.input[at] += "/rebatched"
                shapes[node.input[at]] = np.append(rows, shape[1:])
    changed.graph.initializer.extend(onnx.numpy_helper.from_array(v, n) for n, v in shapes.items())
    return changed


def _keeps_rows_apart(single: Graph, double: Graph, inputs: Sequence[Input]) -> bool:
    """Whether two inputs give, in every tensor, the rows that each gives alone."""
    random, pairs = np.random.default_rng(0), list[Array]()
    for each in inputs:
        low, high = (0, 100) if each.is_whole else (-1, 1)
        drawn = random.uniform(low, high, (2, *allowed_shape(each.shape[1:], MAX_NEURONS)))
        pairs.append(drawn.astype(each.dtype))
    with np.errstate(all="ignore"):
        both = double.tensors(*pairs)
        first, second = (single.tensors(*(pair[[row]] for pair in pairs)) for row in (0, 1))
    return all(
        first[name].shape[:1] == (1,)
        and both[name].shape == (2, *first[name].shape[1:])
        and np.allclose(both[name], np.concatenate([first[name], second[name]]), atol=0)
        for name in single.varying
    )
