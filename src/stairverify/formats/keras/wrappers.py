"""Layers that apply another layer, or one cell, several times or with a mask."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from stairverify.errors import InputError
from stairverify.formats.keras import activations
from stairverify.formats.keras.calls import Call
from stairverify.formats.keras.stored import Config
from stairverify.formats.limits import MAX_NODES, within_limit
from stairverify.formats.tracing import operations as ops
from stairverify.formats.tracing.operations import Tensor

Run = Callable[[Call, Config, Tensor], Tensor]  # a serialized layer, with the call's weights
_OTHER_WAYS_TO_RUN = ("stateful", "return_state", "time_major")


def simple_rnn(call: Call, x: Tensor) -> Tensor:
    for option in _OTHER_WAYS_TO_RUN:
        if call.config.get(option):
            raise InputError(f"its option {option!r} is not supported: build it without that")
    _, length, _ = x.shape
    within_limit(length, MAX_NODES, "nodes")
    kernel, recurrent, bias = call.take(), call.take(), call.take(call.config["use_bias"])
    states: list[Tensor] = []
    for at in range(length)[:: -1 if call.config.get("go_backwards") else 1]:
        sums = ops.matmul(ops.rearrange(x, lambda part, at=at: part[:, at]), kernel)  # type: ignore[misc]
        sums = sums if bias is None else ops.add(sums, bias)
        sums = ops.add(sums, ops.matmul(states[-1], recurrent)) if states else sums
        states.append(activations.apply(call, call.config["activation"], sums))
    return ops.stack(states, 1) if call.config.get("return_sequences") else states[-1]


def _bidirectional(run: Run, call: Call, x: Tensor) -> Tensor:
    layer, mode = call.config["layer"], call.config["merge_mode"]
    turned = layer["config"] | {"go_backwards": not layer["config"].get("go_backwards")}
    forwards = run(call, layer, x)
    backwards = run(call, call.config.get("backward_layer") or layer | {"config": turned}, x)
    if layer["config"].get("return_sequences"):
        backwards = ops.rearrange(backwards, lambda part: part[:, ::-1])
    if mode not in ("concat", "sum", "ave"):
        raise InputError(f"merge_mode={mode!r} is not supported: use 'concat', 'sum' or 'ave'")
    if mode == "concat":
        return ops.concatenate([forwards, backwards], -1)
    return ops.divide(ops.add(forwards, backwards), 2 if mode == "ave" else 1)


def _time_distributed(run: Run, call: Call, x: Tensor) -> Tensor:
    steps = run(call, call.config["layer"], ops.reshape(x, [-1, *x.shape[2:]]))
    return ops.reshape(steps, [*x.shape[:2], *steps.shape[1:]])


def _pruned(run: Run, call: Call, x: Tensor) -> Tensor:
    """After the layer's weights come a mask and a threshold for each pruned one, and a counter."""
    weights = call.weights
    weights.pop()
    masks = []
    while weights and weights[-1].ndim == 0:
        weights.pop()
        masks.append(weights.pop())
    for _ in masks:  # an archive lists the pruned weights once more
        if any(np.array_equal(weights[-1], earlier) for earlier in weights[:-1]):
            weights.pop()
    for at in reversed(range(len(weights))):
        if masks and masks[0].shape == weights[at].shape:
            weights[at] = weights[at] * masks.pop(0)
    if masks:
        raise InputError("its masks do not fit its weights: save the model after strip_pruning")
    return run(call, call.config["layer"], x)


def with_latent_weights(call: Call) -> Call:
    """Only a layer that stands alone has its weights quantized by its own package."""
    return replace(call, model=replace(call.model, weights_are_quantized=False))


WRAPPERS: dict[str, Callable[[Run, Call, Tensor], Tensor]] = {
    "Bidirectional": _bidirectional,
    "PruneLowMagnitude": _pruned,
    "TimeDistributed": _time_distributed,
}
