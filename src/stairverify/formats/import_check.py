"""Checking that a runtime stays within what an imported network and its allowance permit.

Rounding can flip a neuron, and the next layer then differs in many places. So where the runtime
shows its tensors, each layer is checked on the runtime's own values of the layers before it.
"""

from collections.abc import Mapping

import numpy as np

from stairverify.errors import InputError
from stairverify.formats.enclosure import enclose
from stairverify.formats.tracing.builder import InputRange
from stairverify.formats.tracing.watching import Probe
from stairverify.model.activation import PiecewiseLinear
from stairverify.model.arrays import Array
from stairverify.model.enclosure import UNKNOWN
from stairverify.model.inputs import Input
from stairverify.model.network import Network
from stairverify.proof.intervals import Ranges

_SCALES = ((0, 1), (-1, 1), (-4, 4), (0, 255))
_OWN_SAMPLES = 6
_MOST_NEURONS = 3_000_000  # in all samples together, unless that leaves fewer than two
# Intervals grow from layer to layer. Where no neuron can flip, this limit applies as well.
_OUTPUT_TOLERANCE = 1e-4  # of the largest output
_CANCELLATION = 2e-5  # of the last layer's terms


def samples(network: Network, input_range: InputRange, own: Array | None) -> Array:
    """Some of the user's inputs, and random ones: at each usual scale, also on a grid of pixels."""
    random = np.random.default_rng(0)
    parts = [_drawn(each, input_range, random) for each in network.input_tensors]
    count = max(map(len, parts))
    drawn = np.hstack([np.resize(part, (count, part.shape[1])) for part in parts])
    if own is not None and len(own):
        chosen = np.unique(np.linspace(0, len(own) - 1, _OWN_SAMPLES).astype(int))
        drawn = np.vstack([own[chosen], drawn])
    return drawn[: max(_MOST_NEURONS // sum(network.sizes), 2)].astype(np.float64)


def _drawn(tensor: Input, input_range: InputRange, random: np.random.Generator) -> Array:
    least, most = input_range
    if tensor.is_whole:
        limits = np.iinfo(tensor.dtype)
        least, most = max(np.ceil(least), limits.min), min(np.floor(most), limits.max)
        if least > most:
            span = "from {:g} to {:g}".format(*input_range)
            raise InputError(f"it takes {tensor.dtype}, which has no value {span}")
    low, high = np.repeat([(least, most)] * 3 if most - least < 2**20 else _SCALES, 2, 0).T[
        ..., None
    ]
    share = random.random((len(low), tensor.size))
    share[1::2] = np.rint(255 * share[1::2]) / 255
    drawn = low + share * (high - low)
    return np.clip(np.rint(drawn) if tensor.is_whole else drawn.astype(np.float32), least, most)


def permitted_outputs(
    network: Network, x: Array, probes: Mapping[int, Probe], tensors: Mapping[str, Array]
) -> Ranges:
    """Bounds on the runtime's outputs at x. It is an error if one of its tensors is off."""
    flips = False

    def narrow(number: int, low: Array, high: Array) -> tuple[Array, Array]:
        nonlocal flips
        layer, probe = network.layers[number - 1], probes.get(number)
        if any(_jumps(function) for function in layer.table.functions):
            flips |= bool((low < high).any())
        if probe is None or probe.name not in tensors or probe.neurons.max() >= layer.size:
            return low, high
        neurons, values, error = probe.outputs(tensors[probe.name])
        if not np.isfinite(values).all():
            return low, high
        for enclosure, own in layer.enclosures:  # the ranges are those of its pieces
            widths = np.where(high[neurons] < UNKNOWN, enclosure.width(high[neurons]), np.inf)
            error = np.where(own[neurons], error + widths, error)
        least, most = np.fmax(low[neurons], values - error), np.fmin(high[neurons], values + error)
        if wrong := np.count_nonzero(least > most):
            raise InputError(f"{wrong:,} of the {values.size:,} values of {probe.name!r}")
        low[neurons], high[neurons] = least, most
        return low, high

    outputs = enclose(network, x, narrow)[-1]
    if flips or not np.isfinite(outputs.high).all():
        return outputs
    sums, values = network.trace(x)
    last, read = network.layers[-1], np.concatenate([[x, *values][s] for s in network.sources[-1]])
    # Large terms may cancel to a small output, which then is mostly rounding error.
    terms = (last.magnitudes @ np.abs(read) + np.abs(last.bias)).max()
    reach = _OUTPUT_TOLERANCE * max(np.abs(values[-1]).max(), 0.1)
    reach += _CANCELLATION * terms * np.abs(last.table.slope).max()
    if _is_single_precision(network) and np.isfinite(sums[-1]).all():
        near = np.fmax(outputs.low, values[-1] - reach), np.fmin(outputs.high, values[-1] + reach)
        return Ranges(*near)
    return outputs


def _is_single_precision(network: Network) -> bool:
    """Or better. With half precision, or very long sums, only the intervals hold."""
    return all(
        layer.rounding is None or (layer.rounding.relative < 2.0**-11).all()
        for layer in network.layers
    )


def _jumps(function: PiecewiseLinear) -> bool:
    steps = np.diff(function.slopes) * function.breakpoints + np.diff(function.intercepts)
    return bool((np.abs(steps) > 1e-9 * np.abs(function.intercepts).max()).any())
