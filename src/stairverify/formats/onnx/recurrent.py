"""A plain recurrent layer, unrolled over its fixed length."""

from typing import Any

import numpy as np

from stairverify.errors import InputError
from stairverify.formats.limits import MAX_NODES, within_limit
from stairverify.formats.onnx.registry import STANDARD, operator
from stairverify.formats.tracing import operations as ops
from stairverify.formats.tracing.operations import Tensor

_BACKWARDS = {"forward": [False], "reverse": [True], "bidirectional": [False, True]}
_ACTIVATIONS = ("Relu", "Tanh")


@operator("RNN")
def rnn(
    x: Tensor,
    weights: Tensor,
    recurrence: Tensor,
    bias: Tensor = None,
    lengths: Tensor = None,
    start: Tensor = None,
    *,
    activations: Any = ("Tanh", "Tanh"),
    clip: float | None = None,
    direction: str = "forward",
    hidden_size: int = 0,
    layout: int = 0,
) -> list[Tensor]:
    if layout:
        x, start = (each if each is None else ops.transpose(each, [1, 0, 2]) for each in (x, start))
    (steps, batch, _), (directions, size, _) = x.shape, recurrence.shape
    within_limit(steps, MAX_NODES, "steps in time")
    if lengths is not None and (ops.constant(lengths, "the lengths") != steps).any():
        raise InputError("its sequences are padded: export it with an input of their true length")
    if not set(activations) <= set(_ACTIVATIONS):
        raise InputError(f"its activation must be {' or '.join(_ACTIVATIONS)}, not {activations}")
    # One sum over the input and the state, since a runtime adds either onto the other.
    matrices = np.concatenate([ops.factor(weights), ops.factor(recurrence)], axis=2)
    biases = np.zeros((directions, 2 * size)) if bias is None else ops.constant(bias, "the bias")
    start = np.zeros((directions, batch, size), matrices.dtype) if start is None else start
    sequences, ends = [], []
    for way, backwards in enumerate(_BACKWARDS[direction]):
        state, states = _row(start, way), {}
        for time in range(steps)[:: -1 if backwards else 1]:
            sums = ops.matmul(ops.concatenate([_row(x, time), state], 1), matrices[way].T)
            sums = ops.add(ops.add(sums, biases[way, :size]), biases[way, size:])
            sums = sums if clip is None else ops.clip(sums, -clip, clip)
            state = states[time] = STANDARD[activations[way]].body(sums)
        sequences.append(ops.stack([states[time] for time in range(steps)], 0))
        ends.append(state)
    every, last = ops.stack(sequences, 1), ops.stack(ends, layout)
    return [ops.transpose(every, [2, 0, 1, 3]) if layout else every, last]


def _row(x: Tensor, at: int) -> Tensor:
    return ops.rearrange(x, lambda part: part[at])
