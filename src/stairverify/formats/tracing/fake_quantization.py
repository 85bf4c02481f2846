"""TensorFlow's fake quantization, which Keras and TFLite models both hold."""

import numpy as np

from stairverify.errors import InputError
from stairverify.formats.tracing import operations as ops
from stairverify.formats.tracing.curves import Rounding
from stairverify.formats.tracing.operations import Tensor
from stairverify.model.arrays import Array, whole_number

# Of the range. Kernels round its lower end, and may subtract it first and add it again at the end.
_END_ERROR = 2.0**-21


def fake_quantize(x: Tensor, low: Array, high: Array, bits: int, is_narrow: bool) -> Tensor:
    """Round to evenly spaced values from about `low` to `high`, which broadcast against `x`.

    The range is moved a little, so that zero is one of them.
    """
    low, high = np.asarray(low, np.float32), np.asarray(high, np.float32)
    least, most = int(is_narrow), 2 ** whole_number(bits, "num_bits", 2, 16) - 1
    if not (low < high).all():
        raise InputError("its min must be below its max")
    step = (high - low) / np.float32(most - least)
    zero = _half_up(np.clip(np.float32(least) - low / step, least, most).astype(np.float64))
    real = ops.allow(ops.divide(x, step), absolute=_END_ERROR * most)
    counts = ops.activate_each(real, zero, lambda at: Rounding(_half_up, least - at, most - at))
    return ops.allow(ops.multiply(counts, step), absolute=_END_ERROR * (high - low))


def _half_up(t: Array) -> Array:
    return np.floor(t + 0.5)
