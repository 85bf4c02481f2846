"""The limits over the whole box, layer by layer: by intervals, and then by substitution."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from stairverify.errors import ProofError
from stairverify.model.activation import heaviside
from stairverify.model.activation_table import ActivationTable
from stairverify.model.arrays import Array, Matrix, magnitudes, read_only
from stairverify.model.convolution import Convolution
from stairverify.model.layer import Layer
from stairverify.model.matrices import mapped, moved_columns, scaled_rows
from stairverify.model.network import Network
from stairverify.model.operator import Operator
from stairverify.model.rounding import grain, relative_error
from stairverify.proof.intervals import Ranges, images, interval_bounds
from stairverify.proof.lattice import lattices
from stairverify.proof.ledger import Ledger
from stairverify.proof.problem import Problem, Stage
from stairverify.proof.substitution import Forms

# Far enough from overflow that products of two bounds are finite.
_LARGEST_BOUND = 1e150


class BoundsOverflowError(ArithmeticError):
    """The bounds left the range of floating-point numbers, so nothing can be proved."""


class Root:
    """`stage` is the layer whose limits are being derived, and at last the objectives.

    With `merges`, a final affine layer becomes part of the objectives. Without `intervals`, a
    derived limit replaces that of interval arithmetic even if it is looser, as in the paper.
    """

    def __init__(self, ledger: Ledger, merges: bool = True, intervals: bool = True) -> None:
        network, self._ledger, self._intervals = ledger.network, ledger, intervals
        self._network, self._log = network, ledger._log
        merges &= network.layers[-1].activation is None
        self.layers_left = len(network.layers) - merges
        self.precision = relative_error(2 * sum(network.sizes))
        self._lattices = lattices(network, ledger.box)
        self._matters = cone(network, ledger.coefficients)
        self._ends = network.as_cast(ledger.box.cover)
        _require_finite(self._ends)
        self._free = np.flatnonzero(self._ends[0] < self._ends[1])
        self.box = read_only(self._ends[:, self._free])
        self.stages: tuple[Stage, ...] = ()
        self.layers: list[int] = []  # of each stage, from 1
        self.live: list[Array] = []  # what can change: of the input, then of each layer
        # For the input and each layer: its outputs' ranges and variables (-1 for a constant).
        self._outputs: list[Ranges] = []
        self._variable: list[Array] = []
        self._variables = 0
        self._number = next(ledger._passes)
        if self._log:
            self._log("root", merges=np.array(merges))
        self._advance(self._ends[0], self._ends[1], self._free)

    def derive(self, forms: Forms) -> None:
        """Narrow the limits of some of the stage's sums to what these forms allow."""
        bounds, rows = forms.highest(), forms.rows
        if (
            forms.substitution.source is not self
            or forms.target is not self.stage
            or len(bounds) < 2
            or not forms.is_plain
        ):
            raise ProofError("the forms are not about both sides of the stage at hand")
        bounds[~np.isfinite(bounds)] = np.inf
        if self._log:
            known = np.array([-self.stage.lower[rows], self.stage.upper[rows]])
            side, row = np.nonzero(bounds < np.minimum(self._derived[:, rows], known))
            lines, stop = np.full((row.size, 2), [forms.substitution.number, forms.stop]).T
            neuron = self.rows[rows[row]]
            self._log("substitute", lines=lines, neuron=neuron, sign=2 * side - 1, stop=stop)
        self._derived[:, rows] = np.minimum(self._derived[:, rows], bounds)

    def limits(self, rows: Array | slice = slice(None)) -> tuple[Array, Array]:
        """Of the stage's sums, with all that has been derived."""
        known = np.array([-self.stage.lower[rows], self.stage.upper[rows]])
        derived = self._derived[:, rows]
        is_taken = derived < (known if self._intervals else np.inf)
        lower, upper = np.where(is_taken, derived, known)
        return -lower, upper

    def finish_layer(self, hurried: bool = False) -> None:
        """Keep the neurons that can still change. In a hurry, no envelope is made."""
        stage, (low, high) = self._narrowed(), self._images
        low[self.rows], high[self.rows] = images(stage.table, stage.lower, stage.upper)
        changing = np.flatnonzero(low[self.rows] < high[self.rows])
        live = self.rows[changing]
        if live.size:
            stage = stage.select(changing)
            if hurried:  # drift is measured by the envelope's ranges
                stage = replace(stage, drift=None)
            else:
                low[live], high[live] = stage.envelope.lowest, stage.envelope.highest
            self.stages += (stage,)
            self.layers.append(len(self.live))
        self.layers_left -= 1
        self._advance(low, high, live)

    def finish(self) -> Problem:
        """Enter the objectives' bounds in the ledger."""
        if self.layers_left:
            raise ProofError("some layers have no limits yet")
        objectives, grid = self._narrowed(), self._ledger.box.grid
        if self._network.input_type == np.float16:
            grid = None  # the cast moves its points too far
        full_input = partial(_full_input, self._ends, self._free)
        problem = Problem(self.box, grid and grid[self._free], self.stages, objectives, full_input)
        self._ledger._problems[problem] = self._number
        self._ledger._conclude(self._ledger.margins(objectives.upper))
        return problem

    def _narrowed(self) -> Stage:
        lower, upper = self.limits()
        _require_finite(lower, upper)
        return replace(self.stage, lower=lower, upper=upper)

    def _advance(self, low: Array, high: Array, changing: Array) -> None:
        """Record the outputs of the input or a layer, and take up the next stage."""
        variable, number = np.full(low.size, -1), len(self._outputs)
        variable[changing] = self._variables + np.arange(changing.size)
        self._variables += changing.size
        self._variable.append(variable)
        self.live.append(changing.copy())
        unit = self._lattices[number].unit
        unit = unit if (low < high).any() else max(unit, float(grain(low).min()))
        self._outputs.append(Ranges(low, high, unit))
        if self._log:
            self._log("layer", live=changing)
        if self.layers_left < 0:
            raise ProofError("no layer is left")
        if self.layers_left:
            layer, sources = self._network.layers[number], self._network.sources[number]
            stage = self._stage(layer, sources, self._lattices[number + 1].table or layer.table)
            self._images = low, high = images(stage.table, stage.lower, stage.upper)
            self.rows = np.flatnonzero(
                ((low < high) | (not self._intervals)) & self._matters[number + 1]
            )
            self.stage = stage.select(self.rows)
        else:
            self.stage = self._objectives()
            self.rows = np.arange(self.stage.size)
        self._derived = np.full((2, self.stage.size), np.inf)  # for the negated and the plain sums

    def _stage(self, layer: Layer, sources: Sequence[int], table: ActivationTable) -> Stage:
        """All of a layer's neurons, with interval bounds, and constant inputs in the bias."""
        read = Ranges.joined([self._outputs[source] for source in sources])
        variable = np.concatenate([self._variable[source] for source in sources])
        sums = interval_bounds(layer, read, self.precision, table)
        _require_finite(read.low, read.high, sums.lower, sums.upper)
        bias, changes = layer.bias, variable >= 0
        if not changes.all():
            bias = bias + layer.operator @ np.where(changes, 0, read.low)
        targets = variable[changes]
        reads = slice(int(targets.min()), int(targets.max()) + 1) if targets.size else slice(0, 0)
        moved = np.where(changes, variable - reads.start, -1)
        weights, drift = moved_columns(layer.operator, moved, reads.stop - reads.start), None
        if layer.allowance:
            drift = Operator(_drift(weights, layer.allowance.relative * (sums.allowance > 0)))
        place = reads, self._variables, self._variables - self._free.size
        return Stage(
            Operator(weights), bias, sums.slack, table, sums.lower, sums.upper, *place, drift
        )

    def _objectives(self) -> Stage:
        network, objectives = self._network, Layer(self._ledger.coefficients, self._ledger.offsets)
        if len(self._outputs) > len(network.layers):
            # Its breakpoint is the bound that refutes a strict condition.
            at_zero = ActivationTable.of([heaviside()] * objectives.size)
            stage = self._stage(objectives, (len(network.layers),), at_zero)
            return replace(stage, table=objectives.table)
        # Merging lets intervals see the cancellation; the error is still that of both steps.
        final, sources, rows = network.layers[-1], network.sources[-1], objectives.weights
        parts = self._stage(final, sources, final.table)
        weights, bias = rows @ final.operator, rows @ final.bias + objectives.bias
        _require_finite(weights, bias)
        stage = self._stage(Layer(weights, bias), sources, objectives.table)
        error = objectives.magnitudes @ parts.slack
        lower, upper, slack = stage.lower - error, stage.upper + error, stage.slack + error
        if ((upper >= 0) & (upper <= 4 * slack)).any():
            read = Ranges.joined([self._outputs[source] for source in sources])
            outputs = interval_bounds(final, read, self.precision)
            exact = interval_bounds(
                objectives, Ranges(outputs.lower, outputs.upper), self.precision
            )
            upper = np.fmin(upper, exact.upper)
        drift = parts.drift and Operator(objectives.magnitudes @ parts.drift.matrix)
        return replace(stage, lower=lower, upper=upper, slack=slack, drift=drift)


def cone(network: Network, rows: Array) -> list[Array]:
    """For the input and each layer, the outputs that the rows depend on.

    A sum in the cone has no weight on any other output, so those may pass for constants.
    """
    needed = [np.zeros(size, dtype=bool) for size in network.sizes[:-1]] + [rows.any(axis=0)]
    for number in reversed(range(len(network.layers))):
        weights, sources = network.layers[number].operator, network.sources[number]
        read = np.ones(weights.shape[1], dtype=bool)
        if not (isinstance(weights, np.ndarray) and needed[number + 1].any()):
            read = network.layers[number].magnitudes.T @ (1.0 * needed[number + 1]) != 0
        ends = np.cumsum([network.sizes[source] for source in sources])
        for source, part in zip(sources, np.split(read, ends[:-1]), strict=True):
            needed[source] |= part
    return needed


def _full_input(ends: Array, free: Array, values: Array) -> Array:
    x = np.tile(ends[0], (*values.shape[:-1], 1))
    x[..., free] = np.nan_to_num(values[..., : free.size])
    return x.clip(*ends)


def _drift(weights: Matrix, shares: Array) -> Matrix:
    """Less would do, so a convolution takes its least share for all rows."""
    if isinstance(weights, Convolution):
        return mapped(weights, lambda kernel: np.abs(kernel) * shares.min())
    return scaled_rows(magnitudes(weights), shares)


def _require_finite(*bounds: Array) -> None:
    if not all((np.abs(bound) < _LARGEST_BOUND).all() for bound in bounds):
        raise BoundsOverflowError
