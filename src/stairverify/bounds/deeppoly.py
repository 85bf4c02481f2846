"""DeepPoly: bound each layer in turn, and keep only the neurons that can change."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from stairverify.bounds.backsubstitution import (
    Lines,
    backsubstitute,
    input_coefficients,
    least_area_lines,
    paper_lines,
)
from stairverify.bounds.intervals import interval_bounds
from stairverify.bounds.lattice import tie_free_tables
from stairverify.bounds.subnetwork import Stage, Subnetwork
from stairverify.deadline import NEVER, Deadline
from stairverify.model.activation import IDENTITY
from stairverify.model.activation_table import ActivationTable
from stairverify.model.arrays import Array, Matrix
from stairverify.model.box import Box
from stairverify.model.network import Network
from stairverify.model.rounding import relative_error

# Far enough from overflow that products of two bounds are finite.
_LARGEST_BOUND = 1e150


class BoundsOverflowError(ArithmeticError):
    """The bounds left the range of floating-point numbers, so nothing can be proved."""


@dataclass(frozen=True)
class Variant:
    """Each rule's lines give bounds, and all bounds are intersected."""

    rules: tuple[Callable[[Stage], Lines], ...]
    intervals: bool


PAPER = Variant((paper_lines,), intervals=False)
TIGHTEST = Variant((least_area_lines, paper_lines), intervals=True)


@dataclass(frozen=True, eq=False)
class _Outputs:
    """A whole layer's output ranges, and each output's variable (-1 for a constant)."""

    low: Array
    high: Array
    variable: Array


def deeppoly(
    network: Network,
    box: Box,
    coefficients: Array,
    offsets: Array,
    variant: Variant = TIGHTEST,
    deadline: Deadline = NEVER,
) -> Subnetwork:
    """The subnetwork over `box` whose objectives are `coefficients @ network(x) + offsets`."""
    with np.errstate(over="ignore", invalid="ignore"):
        builder = _Builder(box, variant, relative_error(sum(network.sizes)), deadline)
        steps = list(zip(network.layers, network.sources, tie_free_tables(network), strict=True))
        final, final_sources, _ = steps[-1]
        merge = final.activation is None
        for layer, sources, table in steps[:-1] if merge else steps:
            builder.add_layer(layer.weights, layer.bias, table, sources)

        identity = ActivationTable.of([IDENTITY] * len(offsets))
        if merge:
            # Merging lets intervals see the cancellation; the error is still that of both steps.
            parts = builder.stage(final.weights, final.bias, final.table, final_sources)
            weights, bias = coefficients @ final.weights, coefficients @ final.bias + offsets
            stage = builder.stage(weights, bias, identity, final_sources)
            error = np.abs(coefficients) @ parts.slack
            lower, upper, slack = stage.lower - error, stage.upper + error, stage.slack + error
            stage = replace(stage, lower=lower, upper=upper, slack=slack)
        else:
            stage = builder.stage(coefficients, offsets, identity, (len(steps),))
        return Subnetwork(box, builder.free, tuple(builder.stages), builder.tighten(stage))


def likely_maximizers(subnetwork: Subnetwork) -> Array:
    """For each objective, the corner of the box where its linear upper bound is largest."""
    lines = [least_area_lines(stage) for stage in subnetwork.stages]
    target, inputs = subnetwork.objectives, subnetwork.free.size
    slopes, _ = input_coefficients(target, np.arange(target.size), 1, lines, inputs)
    low, high = (ends[:inputs] for ends in subnetwork.ranges)
    return subnetwork.full_input(np.where(slopes.T > 0, high, low))


class _Builder:
    def __init__(self, box: Box, variant: Variant, precision: float, deadline: Deadline) -> None:
        self.variant, self.precision, self.deadline = variant, precision, deadline
        self.free = np.flatnonzero(box.lower < box.upper)
        self.lower, self.upper = box.lower[self.free], box.upper[self.free]
        self.stages: list[Stage] = []
        self.lines: list[list[Lines]] = [[] for _ in variant.rules]
        self.outputs: list[_Outputs] = []
        self.variables = 0
        self._record(box.lower, box.upper, self.free)

    def add_layer(
        self, weights: Matrix, bias: Array, table: ActivationTable, sources: Sequence[int]
    ) -> None:
        stage = self.stage(weights, bias, table, sources)
        low, high = stage.envelope.lowest, stage.envelope.highest
        live = np.flatnonzero((low < high) | (not self.variant.intervals))
        stage = self.tighten(stage.select(live))
        low[live], high[live] = stage.envelope.lowest, stage.envelope.highest
        changing = np.flatnonzero(low[live] < high[live])
        if changing.size:
            stage = stage.select(changing) if changing.size < live.size else stage
            self.stages.append(stage)
            for lines, rule in zip(self.lines, self.variant.rules, strict=True):
                lines.append(rule(stage))
        self._record(low, high, live[changing])

    def stage(
        self, weights: Matrix, bias: Array, table: ActivationTable, sources: Sequence[int]
    ) -> Stage:
        """All of a layer's neurons, with interval bounds, and constant inputs in the bias."""
        read = [self.outputs[source] for source in sources]
        low, high = np.concatenate([r.low for r in read]), np.concatenate([r.high for r in read])
        variable = np.concatenate([r.variable for r in read])
        lower, upper, slack = interval_bounds(weights, bias, table, low, high, self.precision)
        _require_finite(low, high, lower, upper)
        bias = bias + weights @ np.where(variable < 0, low, 0)
        columns = np.flatnonzero(variable >= 0)
        targets = variable[columns]
        reads = slice(int(targets.min()), int(targets.max()) + 1) if columns.size else slice(0, 0)
        if columns.size < variable.size:
            weights = weights[:, columns]
        if not np.array_equal(targets, np.arange(reads.start, reads.stop)):
            places = np.arange(columns.size), targets - reads.start
            weights = weights @ sparse.csr_array((np.ones(columns.size), places))
        return Stage(weights, bias, slack, table, lower, upper, reads, self.variables)

    def tighten(self, stage: Stage) -> Stage:
        if stage.reads.stop <= self.free.size:
            return stage  # intervals are exact for a layer that reads only the inputs
        lower, upper = stage.lower, stage.upper
        for lines in self.lines:
            repeats = lines is not self.lines[0] and all(
                map(Lines.same_slopes, lines, self.lines[0])
            )
            if repeats or (self.variant.intervals and self.deadline.passed):
                break
            low, high = backsubstitute(stage, lines, self.lower, self.upper, self.deadline)
            if self.variant.intervals:
                lower, upper = np.fmax(lower, low), np.fmin(upper, high)
            else:
                lower = np.where(np.isfinite(low), low, lower)
                upper = np.where(np.isfinite(high), high, upper)
        _require_finite(lower, upper)
        return replace(stage, lower=lower, upper=upper)

    def _record(self, low: Array, high: Array, changing: Array) -> None:
        variable = np.full(low.size, -1)
        variable[changing] = self.variables + np.arange(changing.size)
        self.variables += changing.size
        self.outputs.append(_Outputs(low, high, variable))


def _require_finite(*bounds: Array) -> None:
    if not all((np.abs(bound) < _LARGEST_BOUND).all() for bound in bounds):
        raise BoundsOverflowError
