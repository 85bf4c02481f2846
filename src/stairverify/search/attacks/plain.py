"""Projected gradient ascent on the network itself. It needs no bounds, so it can come first.

A staircase's slope is taken over one step to either side of its sum.
"""

from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from stairverify.model.activation_table import ActivationTable
from stairverify.model.arrays import Array
from stairverify.model.box import Box
from stairverify.model.network import Network
from stairverify.model.operator import Operator
from stairverify.model.region import Region
from stairverify.proof.ledger import Ledger

STEPS = 40
_FIRST_STEP, _LAST_STEP = 0.5, 0.04  # in widths of the box
_MOMENTUM = 0.6


class Pass(NamedTuple):
    """For one input."""

    margins: Array  # of the violations
    rows: Array  # the value of each of their rows
    sums: list[Array]
    pieces: list[Array]


class _Jumps(NamedTuple):
    """For each piece."""

    left: Array
    right: Array
    reach: Array  # the usual width of its function's pieces; 0 if it has no inner one


class Gradients:
    def __init__(self, ledger: Ledger) -> None:
        self.ledger, self.network = ledger, ledger.network
        self.operators, self.jumps = _prepared(self.network)

    def forward(self, x: Array, rng: np.random.Generator | None = None) -> Pass:
        """With `rng`, each sum is off by its whole allowance, to a random side."""
        network, values, sums, pieces = self.network, [self.network.as_cast(x)], [], []
        for layer, sources, weights in zip(
            network.layers, network.sources, self.operators, strict=True
        ):
            read = np.concatenate([values[source] for source in sources])
            t = weights.apply(read[None])[0] + layer.bias
            if rng and layer.allowance:
                products = weights.absolute.apply(np.abs(read)[None])[0]
                error = layer.allowance.error(products, 0, float(not (read % 1).any()))
                t += rng.choice([-1, 1], t.size) * error
            sums.append(t)
            pieces.append(layer.table.locate(np.nan_to_num(t)))
            values.append(layer.table.value(pieces[-1], t))
        rows = self.ledger.coefficients @ values[-1] + self.ledger.offsets
        return Pass(self.ledger.margins(rows), rows, sums, pieces)

    def backward(self, at: Pass, violation: int) -> list[Array]:
        """The margin's gradient for the input, and for each layer's outputs."""
        network, rows = self.network, self.ledger.rows[violation]
        gradients = [np.zeros(size, np.float32) for size in network.sizes]
        gradients[-1][:] = self.ledger.coefficients[rows[at.rows[rows].argmin()]]
        for number in reversed(range(len(network.layers))):
            slopes = self._slopes(number, at.sums[number], at.pieces[number])
            on_sums = (slopes * gradients[number + 1]).astype(np.float32)
            pulled, start = self.operators[number].transpose(on_sums[None])[0], 0
            for source in network.sources[number]:
                gradients[source] += pulled[start : (start := start + network.sizes[source])]
        return gradients

    def at(self, x: Array, violation: int | None = None) -> Array:
        """The gradient of one violation's margin, or else of the nearest one's."""
        at = self.forward(x)
        chosen = int(at.margins.argmax()) if violation is None else violation
        return np.nan_to_num(self.backward(at, chosen)[0].astype(np.float64))

    def likely_box(self, region: Region, x: Array, violation: int | None = None) -> Box:
        """The box of the region that the gradient at x points to. A box needs no gradient."""
        return region if isinstance(region, Box) else region.box_towards(self.at(x, violation))

    def _slopes(self, number: int, t: Array, piece: Array) -> Array:
        table, jumps = self.network.layers[number].table, self.jumps[number]
        if not jumps.left.any():
            return table.slope[piece]
        below, above, reach = t - table.left[piece], table.right[piece] - t, jumps.reach[piece]
        if not jumps.reach.all():  # a lone jump has no step, so the sums' distances stand in
            distances = np.minimum(below, above)
            reach = np.where(reach > 0, reach, distances.mean(where=distances < np.inf) + 1e-30)
        passed = jumps.left[piece] * (below <= reach) + jumps.right[piece] * (above <= reach)
        if number == len(self.jumps) - 1:  # a saturated output still shows the way
            passed = jumps.left[piece] + jumps.right[piece]
        return table.slope[piece] + passed / (2 * reach)

    def climb(self, box: Box, x: Array, violation: int | None) -> Iterator[tuple[Array, float]]:
        """Each step's input and largest margin. It follows one violation, or else the nearest."""
        width, momentum = box.upper - box.lower, np.zeros(box.size)
        for step in np.geomspace(_FIRST_STEP, _LAST_STEP, STEPS):
            at = self.forward(tried := box.clip(x))
            yield tried, float(at.margins.max())
            chosen = int(at.margins.argmax()) if violation is None else violation
            gradient = np.nan_to_num(self.backward(at, chosen)[0] * width)
            momentum = _MOMENTUM * momentum + gradient / (np.abs(gradient).mean() + 1e-300)
            length = width * (1 if step == _FIRST_STEP else step)  # at first to a corner
            x = np.clip(x + np.sign(momentum) * length, box.lower, box.upper)


@lru_cache(maxsize=2)
def _prepared(network: Network) -> tuple[list[Operator], list[_Jumps]]:
    layers = network.layers
    return [Operator(layer.operator) for layer in layers], [_jumps(layer.table) for layer in layers]


def _jumps(table: ActivationTable) -> _Jumps:
    piece, joint = np.arange(table.left.size), np.nan_to_num(table.left, neginf=0)
    left = (table.value(piece, joint) - table.value(piece - 1, joint)) * (table.left > -np.inf)
    left[np.abs(left) <= 1e-9 * np.abs(table.intercept)] = 0
    widths = [np.median(np.diff(f.breakpoints)) if f.pieces > 2 else 0 for f in table.functions]
    reach = 1.01 * np.repeat(widths, [f.pieces for f in table.functions])
    return _Jumps(left, np.roll(left, -1), reach)
