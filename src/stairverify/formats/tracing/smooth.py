"""Applying a smooth function: a staircase after a quantizer, and an enclosure on floats."""

from functools import partial

import numpy as np

from stairverify.errors import InputError
from stairverify.formats.tracing import operations as ops
from stairverify.formats.tracing.curves import leaky
from stairverify.formats.tracing.endings import require_no_probabilities
from stairverify.formats.tracing.operations import Tensor
from stairverify.formats.tracing.roundoff import Roundoff, unit_roundoff
from stairverify.formats.tracing.sigmoids import is_ending
from stairverify.formats.tracing.tabulation import Column, tabulated
from stairverify.formats.tracing.traced import Traced
from stairverify.model.enclosure import enclosure_of
from stairverify.model.smooth import SMOOTH, Smooth

# Bounds take memory for each piece that a neuron reaches, so a large layer gets fewer.
_FINE, _COARSE, _LARGE_LAYER = 2.0**-16, 2.0**-12, 4096
SELU = 1.6732632423543772, 1.0507009873554805  # its alpha and its factor


def apply(x: Tensor, name: str) -> Tensor:
    """The function of this name in `SMOOTH`. A sigmoid may turn out to be the model's ending."""
    if name == "sigmoid" and isinstance(x, Traced) and is_ending(x):
        return ops.sigmoid(x)
    return computed(x, SMOOTH[name])


def computed(x: Tensor, function: Smooth) -> Tensor:
    require_no_probabilities([x])
    if (dtype := ops.type_of(x)).kind != "f":
        raise InputError(f"it is not supported on {dtype.name} values: cast to float32 first")
    if not isinstance(x, Traced):
        return np.asarray(function(x.astype(np.float64)), dtype=dtype)
    # Some kernels for double precision approximate no better than those for single.
    unit = max(unit_roundoff(dtype), unit_roundoff(np.dtype(np.float32)))
    absolute, relative = (unit * count for count in function.error)
    error = Roundoff(dtype, relative, absolute=np.array(absolute)).inexact()
    if table := tabulated([x], partial(_at_levels, function, error)):
        return table
    return x.enclosed(enclosure_of(function, _FINE if x.size <= _LARGE_LAYER else _COARSE), error)


def elu(x: Tensor, alpha: float) -> Tensor:
    """`alpha * (exp(x) - 1)` below zero, and x above."""
    plain = apply(x, "elu")
    return plain if alpha == 1 else ops.activate(plain, leaky(alpha))


def _at_levels(function: Smooth, error: Roundoff, argument: Column) -> Column:
    values = function(np.array(argument))
    # Only a function that turns can leave the range of its ends, and none of those bends sharply.
    reach = error.bound(np.abs(values).max(axis=0)) + (argument.high - argument.low) ** 2 / 4
    return Column(values[0], values.min(axis=0) - reach, values.max(axis=0) + reach)
