"""Functions of one variable that bend or curve: on floats, and as tables of levels."""

from collections.abc import Callable
from functools import partial

import numpy as np

from stairverify.errors import InputError
from stairverify.formats.tflite import endings, kernel_tables, requantization, wide
from stairverify.formats.tflite.calls import UNCLIPPED, Call
from stairverify.formats.tflite.requantization import FixedPoint
from stairverify.formats.tflite.stored import FULL_INTEGER
from stairverify.formats.tflite.tables import Table, look_up
from stairverify.formats.tracing import operations as ops
from stairverify.formats.tracing import products, smooth
from stairverify.formats.tracing.curves import leaky
from stairverify.formats.tracing.operations import Tensor
from stairverify.formats.tracing.sigmoids import is_ending
from stairverify.formats.tracing.traced import Traced
from stairverify.model.arrays import Array
from stairverify.model.smooth import SMOOTH, Smooth

Kernel = Callable[[Call, Smooth], Table] | None
# For 8 bits and for 16, where a function's kernels do more than fill a table from floats.
_KERNELS: dict[str, tuple[Kernel, Kernel]] = {
    "sigmoid": (kernel_tables.sigmoid, kernel_tables.wide_sigmoid),
    "tanh": (kernel_tables.sigmoid, kernel_tables.wide_sigmoid),
    "hard-swish": (kernel_tables.hard_swish, None),
    "elu": (kernel_tables.from_floats, None),
    "square": (None, None),
}


def _looked_up(call: Call, *tables: Table, kind: Array | int = 0) -> Tensor:
    counts = look_up(call.counts(0), call.tensors[0].levels, tables, call.output.levels, kind)
    return call.stored(counts, UNCLIPPED)


def _smooth(name: str, call: Call) -> Tensor:
    x = call.values[0]
    if not call.is_quantized(0):
        return smooth.apply(x, name)
    if name == "sigmoid" and isinstance(x, Traced) and is_ending(x):
        return endings.quantized_logistic(call)
    eight, sixteen = _KERNELS.get(name, (kernel_tables.from_floats, kernel_tables.interpolated))
    if (make := sixteen if call.is_wide else eight) is None:
        raise InputError(f"LiteRT has no kernel for it on {call.output.dtype}: {FULL_INTEGER}")
    return _looked_up(call, make(call, SMOOTH[name]))


def _gelu(call: Call) -> Tensor:
    return _smooth("gelu-tanh" if call.options and call.options.Approximate() else "gelu", call)


def _power(call: Call) -> Tensor:
    call.require_floats(0, 1)
    return products.power(call.values[0], call.values[1])


def _only_on_levels(make: Callable[[Call], Table], call: Call) -> Tensor:
    if not call.is_quantized(0):
        raise InputError(
            "it is supported only on quantized values: convert the model to int8, or if it is "
            "part of a softplus or a Mish, give the Keras model"
        )
    return _looked_up(call, make(call))


def _bent(call: Call, slope: float, factor: int, in_xnnpack: bool) -> Tensor:
    if not call.is_quantized(0):
        return ops.activate(call.values[0], leaky(slope * factor))
    return _looked_up(call, kernel_tables.bent(call, slope, factor, in_xnnpack))


def _prelu(call: Call) -> Tensor:
    slopes = call.constant(1, "the slope")
    if not call.is_quantized(0, weights=1):
        return ops.activate_each(call.values[0], slopes, leaky)
    factors, unit = call.counts(1), call.tensors[1].scale
    if call.is_wide:  # a table for each channel would be too large
        return call.stored(_wide_prelu(call, factors, unit), UNCLIPPED)
    distinct, kind = np.unique(factors, return_inverse=True)
    tables = [kernel_tables.bent(call, unit, f, in_xnnpack=False) for f in distinct]
    return _looked_up(call, *tables, kind=kind.reshape(slopes.shape))


def _wide_prelu(call: Call, factors: Array, unit: float) -> Tensor:
    x, levels = call.counts(0), call.output.levels
    ratio, above = call.ratios(unit)[0], call.ratios()[0]
    if max(np.abs(factors).max() * ratio, above) >= 2**14:
        raise InputError("its scales are so far apart that its kernel overflows")
    if not isinstance(x, Traced):
        sides = FixedPoint.of(ratio).times(x * factors), FixedPoint.of(above).times(x)
        return np.clip(np.where(x < 0, *sides), *levels)
    real = ops.multiply(ops.activate_each(x, factors * ratio / above, leaky), above)
    error = max(requantization.usual_error(each, levels) for each in (ratio, above))
    return wide.nearest(real, levels, error)


OPERATORS: dict[str, Callable[[Call], Tensor]] = {
    "LEAKY_RELU": lambda call: _bent(call, call.options.Alpha(), 1, in_xnnpack=True),
    "PRELU": _prelu,
    "ABS": partial(_bent, slope=1, factor=-1, in_xnnpack=False),
    **{each.tflite: partial(_smooth, each.name) for each in SMOOTH.values() if each.tflite},
    "GELU": _gelu,
    "POW": _power,
    "LOG": partial(_only_on_levels, kernel_tables.logarithm),
    "SQRT": partial(_only_on_levels, partial(kernel_tables.root, power=0.5)),
    "RSQRT": partial(_only_on_levels, partial(kernel_tables.root, power=-0.5)),
}
