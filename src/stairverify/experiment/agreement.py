"""Checking that our forward pass computes what the trained model does."""

from collections.abc import Sequence

import numpy as np

import stairverify as sv
from stairverify.model.arrays import Array

# Sixteen times single precision's unit roundoff. Times the size of a neuron's terms, it is well
# above the rounding error of their sum and far below the height of a step.
TOLERANCE = 2.0**-20


def compare(
    network: sv.Network, inputs: Array, reference: Sequence[Array], first: int = 0
) -> dict[str, int]:
    """Count the differences that rounding explains, and raise an error for any other.

    `reference` holds each layer's outputs in single precision. A neuron at a jump may round to
    the other level, which changes everything after it. So each layer is checked on the
    reference's own inputs to it, and must match at its pre-activation or at one within rounding.
    """
    at_jumps = np.zeros(len(inputs), dtype=int)
    layers = zip(network.layers, [inputs, *reference[:-1]], reference, strict=True)
    for number, (layer, read, expected) in enumerate(layers, start=1):
        t = (layer.operator @ read.T).T + layer.bias
        rounding = TOLERANCE * ((layer.magnitudes @ abs(read.T)).T + abs(layer.bias) + 1)
        same, below, above = (
            abs(layer.table(t + side * rounding) - expected) <= rounding for side in (0, -1, 1)
        )
        if not (same | below | above).all():
            image, neuron = np.argwhere(~(same | below | above))[0]
            raise sv.StairverifyError(
                f"the exported network differs from the trained model: on image {first + image}, "
                f"neuron {neuron} of layer {number} gives {layer.table(t)[image, neuron]:g}, "
                f"not {expected[image, neuron]:g}"
            )
        at_jumps += (~same).sum(axis=1)
    other_class = network(inputs).argmax(axis=1) != reference[-1].argmax(axis=1)
    return {
        "images": len(inputs),
        "neurons_at_a_jump": int(at_jumps.sum()),
        "images_with_such_a_neuron": int(np.count_nonzero(at_jumps)),
        "images_with_another_class": int(other_class.sum()),
    }
