"""The softmax or sigmoid that ends a model, and is dropped."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from stairverify.errors import InputError
from stairverify.formats.tflite.calls import Call
from stairverify.formats.tracing import operations as ops
from stairverify.formats.tracing.operations import Tensor

# The integer softmax has its exponentials in fixed point or in a table, at worst to 16 bits. So
# each class adds up to 2**-17 to the error of a probability, and the division adds 3 * 2**-17.
_SOFTMAX_ERROR = 2.0**-16
# That of int16 interpolates in tables of 512 steps, and takes no exponential below exp(-10).
_WIDE_SOFTMAX_ERROR = 2.0**-13
_LOGISTIC_ERROR = 2.0**-11  # far above that of its table, which is worked out in float32


def quantized_probabilities(call: Call, x: Tensor) -> Tensor:
    result, limits = call.output, np.iinfo(call.output.dtype)
    scale, zero_point = np.array(result.scale), np.array(result.zero_point)
    return ops.quantize(x, scale, zero_point, limits.min, limits.max, result.name)


def quantized_logistic(call: Call) -> Tensor:
    return _quantized_ending(call, ops.sigmoid, 1.0, _LOGISTIC_ERROR)


def _quantized_ending(
    call: Call, function: Callable[[Tensor], Tensor], factor: float, error: float
) -> Tensor:
    count = 2**15 if call.is_wide else 2**8
    if (call.output.scale, call.output.levels[1]) != (1 / count, count - 1):
        raise InputError(f"its probabilities must be quantized in steps of 1/{count} from 0")
    counts = ops.cast(call.counts(0), np.float64)
    logits = ops.multiply(counts, np.array(factor * call.tensors[0].scale))
    return quantized_probabilities(call, ops.allow(function(logits), absolute=error))


def _softmax(call: Call) -> Tensor:
    x, beta = call.values[0], call.options.Beta()
    if not 0 < beta < math.inf:
        raise InputError("its beta must be positive")
    function = partial(ops.softmax, axes=[-1])
    if call.is_quantized(0):
        error = _WIDE_SOFTMAX_ERROR if call.is_wide else _SOFTMAX_ERROR
        return _quantized_ending(call, function, beta, (x.size + 8) * error)
    return function(x if beta == 1 else ops.multiply(x, np.float32(beta)))


def _log_softmax(call: Call) -> Tensor:
    call.require_floats(0)
    return ops.softmax(call.values[0], axes=[-1], logarithm=True)


OPERATORS: dict[str, Callable[[Call], Tensor]] = {"SOFTMAX": _softmax, "LOG_SOFTMAX": _log_softmax}
