"""A final softmax as layers, for conditions on the values of its probabilities.

A probability is `sigmoid(z - r)`, where r is the logarithm of the other logits' sum of
exponentials. That sum is built in pairs, as `log(e^a + e^b) = a + softplus(b - a)`, which neither
overflows nor needs a bound on the logits.
"""

import math

import numpy as np

from stairverify.formats.tracing import operations as ops
from stairverify.formats.tracing.endings import Probabilities
from stairverify.formats.tracing.smooth import computed
from stairverify.formats.tracing.traced import Traced
from stairverify.model.smooth import SMOOTH

_EXPONENTIAL_ROUNDING = 64  # machine epsilons; the sum adds one for each logit


def values_of(output: Probabilities) -> Traced:
    """Flat. A quantizer after the softmax is left to the allowance."""
    ending, logits = output.ending, ops.reshape(output.logits, [-1])
    if ops.type_of(logits).kind != "f":
        logits = ops.cast(logits, np.float32)
    leads = logits if ending.kind == "sigmoid" else ops.subtract(logits, _others(logits))
    if ending.kind != "log-softmax":
        values = computed(leads, SMOOTH["sigmoid"])
    else:
        values = ops.negative(computed(ops.negative(leads), SMOOTH["softplus"]))
    values = ops.allow(values, (_EXPONENTIAL_ROUNDING + ending.size) * ending.epsilon)
    values = ops.clip(
        values, *(e if math.isfinite(e) else None for e in (ending.floor, ending.ceiling))
    )
    return ops.add(ops.multiply(ops.allow(values, ending.reach), ending.scale), ending.shift)


def _others(logits: Traced) -> Traced:
    """For each logit, the logarithm of the sum of all other exponentials."""
    if logits.size == 2:
        return _part(logits, np.s_[::-1])
    half = logits.size // 2
    a, b = _part(logits, np.s_[:half]), _part(logits, np.s_[half : 2 * half])
    odd = [np.s_[-1:]] * (logits.size % 2)
    beyond = _others(ops.concatenate([_joined(a, b), *(_part(logits, at) for at in odd)], 0))
    paired = _joined(_part(beyond, np.tile(np.arange(half), 2)), ops.concatenate([b, a], 0))
    return ops.concatenate([paired, *(_part(beyond, at) for at in odd)], 0)


def _joined(a: Traced, b: Traced) -> Traced:
    return ops.add(a, computed(ops.subtract(b, a), SMOOTH["softplus"]))


def _part(x: Traced, entries: slice | np.ndarray) -> Traced:
    return x.rearranged(lambda part: part[entries])
