"""The rounding floor: how far the quantizers' rounding alone can move a margin.

A relaxation lets each quantizer whose level can change round as it likes. That is worth half a
step times the margin's gradient there, and only a split on that neuron takes it away.
"""

from typing import NamedTuple

import numpy as np

from stairverify.model.arrays import Array
from stairverify.model.box import Box
from stairverify.search.attacks.plain import Gradients

_PROBES = 3  # besides the input, and the two extreme corners
_MOST_SPLITS = 200


class Floor(NamedTuple):
    lead: float  # the label's, at the box's unchanged input
    by_layer: Array
    rest: float  # the floor without the neurons that a search could split

    @property
    def total(self) -> float:
        return float(self.by_layer.sum())

    def exceeds(self, share: float) -> bool:
        return self.rest > share * self.lead > 0


def rounding_floor(gradients: Gradients, box: Box) -> Floor:
    """It counts only neurons that were seen on two levels, so it errs on the low side."""
    rng, at = np.random.default_rng(0), gradients.forward(box.nominal)
    on_input, *on_outputs = gradients.backward(at, int(at.margins.argmax()))
    sides = on_input > 0, on_input < 0, *(rng.random((_PROBES, box.size)) < 0.5)
    seen = [gradients.forward(np.where(side, box.upper, box.lower), rng).pieces for side in sides]
    terms = []
    for piece, jumps, gradient, *others in zip(
        at.pieces, gradients.jumps, on_outputs, *seen, strict=True
    ):
        step = np.maximum(np.abs(jumps.left), np.abs(jumps.right))[piece]
        terms.append(np.nan_to_num(np.abs(gradient) * step / 2) * (piece != others).any(axis=0))
    rest = float(np.sort(np.concatenate(terms))[:-_MOST_SPLITS].sum())
    return Floor(-float(at.margins.max()), np.array([each.sum() for each in terms]), rest)
