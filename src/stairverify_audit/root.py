"""The limits over the whole box: layer by layer by intervals, and then by substitution."""

import numpy as np

from stairverify_audit.files import Array, require
from stairverify_audit.graphs import UNIT, grain
from stairverify_audit.lattice import on_lattices
from stairverify_audit.network import Layer, Network
from stairverify_audit.nodes import UNDERFLOW, Nodes
from stairverify_audit.statement import Certificate
from stairverify_audit.twins import plane_heights

_ROWS, _MOST_LIMITS = 128, 64  # substitutions at once, and for each quantity
Terms = tuple[Layer, Array, Array]  # some of a layer's sums, and each form's factors on them


class Root:
    def __init__(self, network: Network, statement: Certificate) -> None:
        self.layers, units, self.floors = on_lattices(network, statement)
        rows = statement.coefficients, statement.offsets
        self.layers.append(Layer(*rows, network.outputs, network.size))
        if network.ends_affine:  # the same quantities again, with the cancellation in them
            self.layers.append(self.layers[-2].combined(*rows, network.size))
        limits = np.full((2, 1, network.size + self.floors.size), np.inf) * [[[-1]], [[1]]]
        limits[:, 0, : network.inputs] = statement.ends
        if np.array_equal(*statement.ends):
            units[: network.inputs] = grain(statement.ends).min()
        self.box = Nodes(limits, statement.grid, units, network.size)
        self._lines: dict[tuple[int, int], Array] = {}
        self._twins: dict[tuple[int, int], tuple[Layer, Array, Array]] = {}
        self._fresh, self._last, self._room = 0, len(network.layers) - 1, _MOST_LIMITS * limits.size

    def slopes(self, lines: Array, layer: Array, slopes: Array) -> None:
        """Set a layer's upper and lower lines."""
        self.refresh(layer.item() + 1)
        t, above, below = (part[:, 0] for part in self.box.graphs[self.layers[layer.item()]][:3])
        up, down = slopes.reshape(2, t.shape[1])
        heights = (above - up * t).max(axis=0), (below + down * t).max(axis=0)
        self._lines[lines.item(), layer.item()] = np.array([up, down, *heights])
        self._twins.pop((lines.item(), layer.item()), None)

    def twins(
        self, neuron: Array, twin: Array, ratio: Array, planes: Array, **given: Array
    ) -> None:
        """Put planes in the place of some lines. Each also reads a neuron of an earlier layer."""
        lines, top, below = (given[name].item() for name in ("lines", "layer", "other"))
        self.refresh(top + 1)
        is_distinct = np.unique(neuron).size == np.unique(twin).size == neuron.size == twin.size
        is_new = below < top < self._last and (lines, top) not in self._twins
        require(is_new and is_distinct and (ratio > 0).all(), "its twins are not in order")
        box, layer, other, planes = (
            self.box,
            self.layers[top],
            self.layers[below],
            planes.reshape(2, 3, -1),
        )
        ours, theirs = (
            np.array(box.graphs[x][:3])[:, :, 0, at] for x, at in ((layer, neuron), (other, twin))
        )
        ends = ours[0, [0, -1]], ratio * theirs[0, [-1, 0]]
        highest = (ends[0] - ends[1]) * [[-1], [1]] + 4 * UNIT * np.abs(ends).sum(axis=0)
        for rows in np.array_split(np.argsort(neuron), 2 * neuron.size // _ROWS + 1):
            duals = np.kron([-1, 1], np.eye(rows.size))
            terms = (layer, neuron[rows], duals), (other, twin[rows], -ratio[rows, None] * duals)
            bounds = self._substituted(lines, top, 0, *terms).reshape(2, -1)
            highest[:, rows] = np.minimum(highest[:, rows], bounds)
        heights = plane_heights(ours, theirs, ratio, highest * [[-1], [1]], planes)
        heights += box.rounding * np.abs(planes[:, 0]) * np.abs(theirs[1:]).max(axis=(0, 1))
        self._lines[lines, top][:, neuron] = np.vstack([planes[:, 2], heights])
        twins, factors = np.full(layer.bias.size, -1), np.zeros((2, 2, layer.bias.size, 1))
        twins[neuron], factors[:, :, neuron, 0] = twin, planes[:, :2]
        self._twins[lines, top] = other, twins, factors

    def substitute(self, layer: Array, neuron: Array, sign: Array, **given: Array) -> None:
        """Bound each `sign * sum`, with these lines for the layers from `stop` on."""
        self.refresh((number := layer.item()) + 1)
        self._fresh, self._room, target = number, self._room - neuron.size, self.layers[number]
        require(self._room >= 0, "it derives the same limits too often")
        for rows in (slice(at, at + _ROWS) for at in range(0, neuron.size, _ROWS)):
            sides, chosen = (sign[rows] > 0).reshape(neuron[rows].shape).astype(int), neuron[rows]
            signs, limits = 2.0 * sides - 1, self.box.limits[:, 0, target.own]
            lines, stop = given["lines"].item(), given["stop"][rows].min()
            bounds = self._substituted(lines, number, stop, (target, chosen, np.diag(signs)))
            limits[sides, chosen] = signs * np.minimum(signs * limits[sides, chosen], bounds)

    def _substituted(self, lines: int, top: int, stop: int, *given: Terms) -> Array:
        box, terms, count = self.box, list(given), given[0][2].shape[1]
        forms, is_read = np.zeros((box.units.size, count)), np.zeros(box.units.size, dtype=bool)
        best, constant = np.full(count, np.inf), np.full(count, UNDERFLOW)
        for number in [*range(top - 1, stop - 1, -1), None]:
            for layer, rows, duals in (each for each in terms if each[1].size):
                weights, slack = layer.weights[rows], box.slack[0, layer.own][rows]
                columns = np.flatnonzero(abs(weights).sum(axis=0))
                forms[layer.reads[columns]] += weights[:, columns].T @ duals
                is_read[layer.reads[columns]] = True
                constant += layer.bias[rows] @ duals + slack @ np.abs(duals)
            left = forms[read := np.flatnonzero(is_read)]
            bound = constant + box.middle[0, read] @ left + box.half[0, read] @ np.abs(left)
            best, terms = np.where(np.isfinite(bound), np.minimum(best, bound), best), []
            if number is not None and (lines, number) in self._lines:
                layer = self.layers[number]
                rows, is_read[layer.own] = np.flatnonzero(is_read[layer.own]), False
                up, down, above, below = self._lines[lines, number][:, rows]
                rising, falling = (np.maximum(s * forms[layer.own][rows], 0) for s in (1, -1))
                constant += above @ rising + below @ falling
                duals = up[:, None] * rising - down[:, None] * falling
                terms.append((layer, rows[used := duals.any(axis=1)], duals[used]))
                if (lines, number) in self._twins:
                    other, twins, factors = self._twins[lines, number]
                    up, down = factors[:, :, rows[tied := twins[rows] >= 0]]
                    on_outputs, on_sums = up * rising[tied] - down * falling[tied]
                    forms[at := other.own.start + twins[rows[tied]]] += on_outputs
                    is_read[at] = True
                    terms.append((other, twins[rows[tied]], on_sums))
        return best

    def refresh(self, layers: int) -> None:
        """Apply intervals to so many layers. A constant one has the unit of its values."""
        box = self.box
        for number in range(self._fresh, layers):
            layer = self.layers[number]
            box.refresh(layer, number >= self._last)
            if np.array_equal(*box.ranges[:, 0, layer.own]) and number <= self._last:
                box.units[layer.own] = grain(box.ranges[0, 0, layer.own]).min()
        self._fresh = max(self._fresh, layers)
