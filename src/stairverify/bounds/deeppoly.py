"""DeepPoly: bound each layer in turn, and keep only the neurons that can change."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from stairverify.bounds.backsubstitution import BackSubstitution, Budget, Stops
from stairverify.bounds.enclosure import as_cast
from stairverify.bounds.intervals import Ranges, images, interval_bounds
from stairverify.bounds.lattice import lattices
from stairverify.bounds.lines import Lines, least_area_lines, paper_lines
from stairverify.bounds.subnetwork import Stage, Subnetwork
from stairverify.deadline import NEVER, Deadline
from stairverify.model.activation import heaviside
from stairverify.model.activation_table import ActivationTable
from stairverify.model.arrays import Array, Matrix, magnitudes
from stairverify.model.box import Box
from stairverify.model.convolution import Convolution
from stairverify.model.layer import Layer
from stairverify.model.matrices import mapped, moved_columns, scaled_rows
from stairverify.model.network import Network
from stairverify.model.rounding import grain, relative_error

# Far enough from overflow that products of two bounds are finite.
_LARGEST_BOUND = 1e150
_WORK_FOR_MAXIMIZERS = 2**28
# Dense networks of the usual sizes get the plain method of the paper, with all rules.
_DENSE_LENIENCE = 16
_OBJECTIVES_SHARE = 0.5  # of the budget, on top of it


class BoundsOverflowError(ArithmeticError):
    """The bounds left the range of floating-point numbers, so nothing can be proved."""


@dataclass(frozen=True)
class Variant:
    """Each rule's lines give bounds, and all bounds are intersected.

    Work is in the unit of `matrices.cost`, about a multiplication in a sparse product. A stage
    that takes more than `little_work` gets only the first rule; and with `intervals`, only for
    the neurons that may change their piece. Such stages share `work_per_neuron` for each neuron
    and input, and at most `most_work`, so that the time of a pass is at worst linear in size.
    """

    rules: tuple[Callable[[Stage], Lines], ...]
    intervals: bool
    little_work: float = 2.0**26
    work_per_neuron: float = 2.0**20
    most_work: float = 2.0**32


PAPER = Variant((paper_lines,), intervals=False)
TIGHTEST = Variant((least_area_lines, paper_lines), intervals=True)
# What the other methods may start from. The paper's LPs have intervals, unlike its DeepPoly column.
Bounds = Literal["tightest", "paper"]
BOUNDS: dict[Bounds, Variant] = {"tightest": TIGHTEST, "paper": replace(PAPER, intervals=True)}
# Back-substitution for the objectives alone, as in CROWN-IBP (Zhang et al., 2020).
_GLANCE = Variant((least_area_lines,), intervals=True, little_work=0, work_per_neuron=0)
_NEURONS_WORTH_A_GLANCE = range(1_000, 200_000)


def deeppoly(
    network: Network,
    box: Box,
    coefficients: Array,
    offsets: Array,
    variant: Variant = TIGHTEST,
    deadline: Deadline = NEVER,
    settles: Callable[[Array], bool] | None = None,
) -> Subnetwork:
    """The subnetwork over `box` whose objectives are `coefficients @ network(x) + offsets`.

    `settles` says whether some upper bounds on the objectives answer the question. With it, a
    convolutional network first gets a quick pass that has only intervals for the hidden neurons.
    """
    worth_it = sum(network.sizes[1:]) in _NEURONS_WORTH_A_GLANCE and not _is_dense(network)
    if settles and worth_it and variant.intervals and least_area_lines in variant.rules:
        with suppress(BoundsOverflowError):
            rough = deeppoly(network, box, coefficients, offsets, _GLANCE, deadline)
            if settles(rough.objectives.upper):
                return replace(rough, cut_short=0)
    with np.errstate(over="ignore", invalid="ignore"):
        builder = _Builder(network, box, variant, deadline)
        final, sources = network.layers[-1], network.sources[-1]
        merge = final.activation is None
        for _ in range(len(network.layers) - merge):
            builder.add_next_layer()
        objectives = Layer(coefficients, offsets)
        if merge:
            stage = builder.merged_objectives(objectives, final, sources)
        else:
            stage = builder.stage(objectives, (len(network.layers),), _at_zero(objectives))
        stage = builder.tighten(replace(stage, table=objectives.table), last=True)
        grid = box.grid and box.grid[builder.free]
        stages = tuple(builder.stages)
        return Subnetwork(builder.box, builder.free, stages, stage, grid, builder.cut_short)


def likely_maximizers(subnetwork: Subnetwork, deadline: Deadline = NEVER) -> Array:
    """For each objective, the corner of the box where its linear upper bound is largest.

    If that is too much work, only the objectives with the highest bounds get theirs. If the time
    is up, the answer is the box's centre.
    """
    low, high = (ends[: subnetwork.free.size] for ends in subnetwork.ranges)
    back = BackSubstitution(low, high)
    for stage in subnetwork.stages:
        if deadline.passed:
            return subnetwork.box.centre[None]
        back.extend([least_area_lines(stage)])
    affordable = int(_WORK_FOR_MAXIMIZERS / (back.work_of_a_bound + 1)) + 1
    rows = np.sort(np.argsort(-subnetwork.objectives.upper, kind="stable")[:affordable])
    slopes = back.input_slopes(subnetwork.objectives, rows)
    return subnetwork.full_input(np.where(slopes > 0, high, low))


class _Builder:
    def __init__(self, network: Network, box: Box, variant: Variant, deadline: Deadline) -> None:
        self.network, self.variant, self.deadline = network, variant, deadline
        self.precision, self.lattices = relative_error(sum(network.sizes)), lattices(network, box)
        ends = tuple(as_cast(network, box.cover))
        _require_finite(*ends)
        self.box = Box(*ends)
        self.free = np.flatnonzero(self.box.lower < self.box.upper)
        inputs = self.box.lower[self.free], self.box.upper[self.free]
        self.stages: list[Stage] = []
        self.substitutions = [BackSubstitution(*inputs) for _ in variant.rules]
        # For the input and each layer: its outputs' ranges and variables (-1 for a constant).
        self.outputs: list[Ranges] = []
        self.variable: list[Array] = []
        self.variables = self.cut_short = 0
        self.work = min(variant.work_per_neuron * sum(network.sizes), variant.most_work)
        self.is_dense = _is_dense(network)
        self.little_work = variant.little_work * (_DENSE_LENIENCE if self.is_dense else 1)
        self.objectives_work = _OBJECTIVES_SHARE * variant.most_work
        self._record(*ends, self.free)

    def add_next_layer(self) -> None:
        number = len(self.outputs)
        layer, sources = self.network.layers[number - 1], self.network.sources[number - 1]
        stage = self.stage(layer, sources, self.lattices[number].table or layer.table)
        low, high = images(stage.table, stage.lower, stage.upper)
        live = np.flatnonzero((low < high) | (not self.variant.intervals))
        stage = self.tighten(stage.select(live))
        low[live], high[live] = images(stage.table, stage.lower, stage.upper)
        changing = np.flatnonzero(low[live] < high[live])
        live = live[changing]
        if live.size:
            stage = stage.select(changing)
            if self.deadline.passed:  # no time for the envelope, by whose ranges drift is measured
                stage = replace(stage, drift=None)
            else:
                low[live], high[live] = stage.envelope.lowest, stage.envelope.highest
            self.stages.append(stage)
        self._record(low, high, live)

    def stage(self, layer: Layer, sources: Sequence[int], table: ActivationTable) -> Stage:
        """All of a layer's neurons, with interval bounds, and constant inputs in the bias."""
        read = Ranges.joined([self.outputs[source] for source in sources])
        variable = np.concatenate([self.variable[source] for source in sources])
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
            drift = _drift(weights, layer.allowance.relative * (sums.allowance > 0))
        bounds = sums.lower, sums.upper
        return Stage(weights, bias, sums.slack, table, *bounds, reads, self.variables, drift)

    def merged_objectives(self, objectives: Layer, final: Layer, sources: Sequence[int]) -> Stage:
        """Merging lets intervals see the cancellation; the error is still that of both steps."""
        rows, parts = objectives.weights, self.stage(final, sources, final.table)
        weights, bias = rows @ final.operator, rows @ final.bias + objectives.bias
        _require_finite(weights, bias)
        stage = self.stage(Layer(weights, bias), sources, objectives.table)
        error = objectives.magnitudes @ parts.slack
        lower, upper, slack = stage.lower - error, stage.upper + error, stage.slack + error
        if ((upper >= 0) & (upper <= 4 * slack)).any():
            # A strict condition is refuted by a bound of exactly zero.
            read = Ranges.joined([self.outputs[source] for source in sources])
            outputs = interval_bounds(final, read, self.precision)
            exact = interval_bounds(
                objectives, Ranges(outputs.lower, outputs.upper), self.precision
            )
            upper = np.fmin(upper, exact.upper)
        drift = None if parts.drift is None else objectives.magnitudes @ parts.drift
        return replace(stage, lower=lower, upper=upper, slack=slack, drift=drift)

    def tighten(self, stage: Stage, last: bool = False) -> Stage:
        if stage.reads.stop <= self.free.size or not stage.size:
            return stage  # intervals are exact for a layer that reads only the inputs
        affords_any = last or self.work > 0 or self.little_work > 0
        if self.deadline.passed or not affords_any:
            self.cut_short += stage.size
            return stage
        lower, upper = stage.lower, stage.upper
        for low, high in self._substituted(stage, last):
            if self.variant.intervals:
                lower, upper = np.fmax(lower, low), np.fmin(upper, high)
            else:
                lower = np.where(np.isfinite(low), low, lower)
                upper = np.where(np.isfinite(high), high, upper)
        _require_finite(lower, upper)
        return replace(stage, lower=lower, upper=upper)

    def _substituted(self, stage: Stage, last: bool) -> Iterator[tuple[Array, Array]]:
        """The bounds from each rule that the stage can afford."""
        first = self._substitution(0)
        is_little = 2 * stage.size * first.work_of_a_bound <= self.little_work
        # More than an equal share, as every later layer gains from it.
        share = self.work * 2 / (len(self.network.layers) - len(self.outputs) + 2)
        work = math.inf if is_little else self.objectives_work if last else share
        budget, thorough = Budget(work, self.deadline), is_little or last
        stops: Stops = "none"
        if self.variant.intervals and not (thorough and self.is_dense):
            stops = "look" if thorough else "leave"
        yield first.bounds(stage, budget, stops)
        self.cut_short += budget.cut_short
        if not thorough:
            self.work = max(self.work - (work - budget.work), 0)
            return
        for rule in range(1, len(self.variant.rules)):
            if self.deadline.passed or budget.work < work / 2:
                return
            other = self._substitution(rule)
            if not all(map(Lines.same_slopes, other.lines, first.lines)):
                yield other.bounds(stage, budget)

    def _substitution(self, rule: int) -> BackSubstitution:
        back = self.substitutions[rule]
        back.extend(map(self.variant.rules[rule], self.stages[len(back.lines) :]))
        return back

    def _record(self, low: Array, high: Array, changing: Array) -> None:
        variable = np.full(low.size, -1)
        variable[changing] = self.variables + np.arange(changing.size)
        self.variables += changing.size
        self.variable.append(variable)
        unit = self.lattices[len(self.outputs)].unit
        if not changing.size:
            unit = max(unit, float(grain(low).min()))
        self.outputs.append(Ranges(low, high, unit))


def _is_dense(network: Network) -> bool:
    return all(isinstance(layer.operator, np.ndarray) for layer in network.layers)


def _drift(weights: Matrix, shares: Array) -> Matrix:
    """Less would do, so a convolution takes its least share for all rows."""
    if isinstance(weights, Convolution):
        return mapped(weights, lambda kernel: np.abs(kernel) * shares.min())
    return scaled_rows(magnitudes(weights), shares)


def _at_zero(objectives: Layer) -> ActivationTable:
    """A table whose breakpoint is the bound that refutes a strict condition."""
    return ActivationTable.of([heaviside()] * objectives.size)


def _require_finite(*bounds: Array) -> None:
    if not all((np.abs(bound) < _LARGEST_BOUND).all() for bound in bounds):
        raise BoundsOverflowError
