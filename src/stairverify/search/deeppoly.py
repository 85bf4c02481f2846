"""DeepPoly: which sums to substitute back, with which lines, and how far.

On the way back, the variables' own ranges give bounds too. As in GPUPoly (Müller et al., 2021), a
neuron can stop there once it is known to stay on one piece of its activation.
"""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import numpy as np

from stairverify.deadline import NEVER, Deadline
from stairverify.model.arrays import Array
from stairverify.model.box import Box
from stairverify.model.joining import Twins
from stairverify.model.matrices import cost
from stairverify.model.network import Network
from stairverify.model.violation import Violation
from stairverify.proof.ledger import Ledger
from stairverify.proof.problem import Problem, Stage
from stairverify.proof.root import BoundsOverflowError, Root, cone
from stairverify.proof.substitution import Forms, Substitution
from stairverify.search.lines import least_area_slopes, paper_slopes
from stairverify.search.planes import tied_lines
from stairverify.search.tiles import Tiling

Stops = Literal["none", "look", "leave"]

_WORK_FOR_MAXIMIZERS = 2**28
# Dense networks of the usual sizes get the plain method of the paper, with all rules.
_DENSE_LENIENCE = 16
_OBJECTIVES_SHARE = 0.5  # of the budget, on top of it
_CHUNK_ENTRIES = 2**22  # of one sign's coefficients for one stage
_TILE = 128
# A stage is given up if its budget does not pay for one step of one tile in so many.
_FEWEST_TILES = 4
# Work is counted in the unit of `matrices.cost`.
_WORK_OF_A_STEP, _WORK_OF_A_COEFFICIENT, _VECTORS_TO_CUT_A_BLOCK = 600_000, 12, 16


@dataclass(frozen=True)
class Variant:
    """Each rule's lines give bounds, and all bounds are intersected.

    Work is about a multiplication in a sparse product. A stage that takes more than `little_work`
    gets only the first rule; and with `intervals`, only for the neurons that may change their
    piece. Such stages share `work_per_neuron` for each neuron and input, and at most `most_work`,
    so that the time of a pass is at worst linear in size.
    """

    rules: tuple[Callable[[Stage, Deadline], Array], ...]
    intervals: bool = True
    differences: bool = True  # whether the objectives are substituted back, or only the outputs
    little_work: float = 2.0**26
    work_per_neuron: float = 2.0**20
    most_work: float = 2.0**32
    focus: tuple[int, ...] = ()  # if any, only what these objectives depend on gets any work
    twins: Mapping[int, Twins] = field(default_factory=dict)


LOGITS = Variant((paper_slopes,), intervals=False, differences=False)
TIGHTEST = Variant((least_area_slopes, paper_slopes))
# What the other methods may start from. The paper's LPs have intervals, unlike its DeepPoly column.
Bounds = Literal["tightest", "paper"]
BOUNDS: dict[Bounds, Variant] = {"tightest": TIGHTEST, "paper": Variant((paper_slopes,))}
# Back-substitution for the objectives alone, as in CROWN-IBP (Zhang et al., 2020).
QUICK = Variant((least_area_slopes,), little_work=0, work_per_neuron=0)
_NEURONS_WORTH_AQUICK_PASS = range(1_000, 200_000)


class Outcome(NamedTuple):
    problem: Problem
    cut_short: int  # neurons whose back-substitution ran out of work or time


def deeppoly(
    ledger: Ledger, variant: Variant = TIGHTEST, deadline: Deadline = NEVER, deciding: bool = False
) -> Outcome:
    """If `deciding`, a convolutional network first gets a pass with intervals for its neurons."""
    network = ledger.network
    worth_it = sum(network.sizes[1:]) in _NEURONS_WORTH_AQUICK_PASS and not _is_dense(network)
    if deciding and worth_it and variant.intervals and least_area_slopes in variant.rules:
        with suppress(BoundsOverflowError):
            rough = deeppoly(ledger, QUICK, deadline).problem
            if (ledger.bounds < 0).all():
                return Outcome(rough, 0)
    with np.errstate(over="ignore", invalid="ignore"):
        return _Pass(ledger, variant, deadline).run()


def bound_rows(network: Network, box: Box, rows: Array, variant: Variant = TIGHTEST) -> Problem:
    """The problem whose objectives are `rows @ network(x)`."""
    return deeppoly(Ledger(network, box, [Violation(rows, np.zeros(len(rows)))]), variant).problem


def likely_maximizers(problem: Problem, deadline: Deadline = NEVER) -> Array:
    """For each objective, the corner of the box where its linear upper bound is largest.

    If that is too much work, only the objectives with the highest bounds get theirs. If the time
    is up, the answer is the box's centre.
    """
    lines, objectives = Substitution(problem), problem.objectives
    for stage in problem.stages:
        if deadline.passed:
            return problem.full_input(problem.box.mean(axis=0, keepdims=True))
        lines.extend(least_area_slopes(stage, deadline))
    affordable = int(_WORK_FOR_MAXIMIZERS / (_work_of_a_bound(problem.stages) + 1)) + 1
    rows = np.sort(np.argsort(-objectives.upper, kind="stable")[:affordable])
    slopes = np.zeros((rows.size, problem.inputs))
    for some in _chunks(np.arange(rows.size), _most_rows(problem.all_stages)):
        forms = Forms(lines, objectives, rows[some], sides=1)
        while forms.reads_neurons:
            forms.substitute()
        support, coefficients = forms.terms
        slopes[np.ix_(some, support)] = coefficients.T
    return problem.full_input(np.where(slopes > 0, problem.box[1], problem.box[0]))


class _Pass:
    def __init__(self, ledger: Ledger, variant: Variant, deadline: Deadline) -> None:
        self.variant, self.deadline = variant, deadline
        self.root = root = Root(ledger, variant.differences, variant.intervals)
        self.lines = [Substitution(root) for _ in variant.rules]
        self.slopes: list[list[Array]] = [[] for _ in variant.rules]
        self.tiling, self.cut_short = Tiling(root.box.shape[1]), 0
        self.work = min(variant.work_per_neuron * sum(ledger.network.sizes), variant.most_work)
        self.is_dense = _is_dense(ledger.network)
        self.little_work = variant.little_work * (_DENSE_LENIENCE if self.is_dense else 1)
        rows = ledger.coefficients[list(variant.focus)]
        self.cone = cone(ledger.network, rows) if variant.focus else None
        self.merged_layers = len(ledger.network.layers) - root.layers_left

    def run(self) -> Outcome:
        root, differences = self.root, self.variant.differences
        while root.layers_left:
            self._tighten(last=root.layers_left == 1 and not differences)
            root.finish_layer(hurried=self.deadline.passed)
        if differences:
            self._tighten(last=True)
        if self.variant.twins:
            self._tighten_by_twins()
        return Outcome(root.finish(), self.cut_short)

    def _tighten_by_twins(self) -> None:
        root, most = self.root, _most_rows([*self.root.stages, self.root.stage])

        def tiles(number: int, rows: Array) -> Iterable[Array]:
            return self._tiles(root.stages[:number], root.stages[number], rows, most)

        is_small = root.stage.first_neuron * _work_of_a_bound(root.stages) <= self.little_work
        for flat in (False, True)[: 1 + is_small]:
            if not self.deadline.passed:
                lines = tied_lines(root, self.variant.twins, tiles, self.deadline, flat)
                self._bound_stage(lines, math.inf, "look")

    def _tighten(self, last: bool) -> None:
        """With each rule that the stage can afford."""
        root, stage, variant = self.root, self.root.stage, self.variant
        if stage.reads.stop <= root.box.shape[1] or not stage.size:
            return  # intervals are exact for a layer that reads only the inputs
        if self.deadline.passed or not (last or self.work > 0 or self.little_work > 0):
            self.cut_short += stage.size
            return
        is_little = 2 * stage.size * _work_of_a_bound(root.stages) <= self.little_work
        # More than an equal share, as every later layer gains from it.
        share = self.work * 2 / (root.layers_left + self.merged_layers + 1)
        work = math.inf if is_little else _OBJECTIVES_SHARE * variant.most_work if last else share
        thorough = is_little or last
        stops: Stops = "none"
        if variant.intervals and not (thorough and self.is_dense):
            stops = "look" if thorough else "leave"
        left, cut_short = self._bound_stage(self._lines(0), work, stops)
        self.cut_short += cut_short
        if not thorough:
            self.work = max(self.work - (work - left), 0) if work < math.inf else work
            return
        for rule in range(1, len(variant.rules)):
            if self.deadline.passed or left < work / 2:
                return
            lines = self._lines(rule)
            if not all(map(np.array_equal, self.slopes[rule], self.slopes[0])):
                left, _ = self._bound_stage(lines, left, "none")

    def _lines(self, rule: int) -> Substitution:
        lines = self.lines[rule]
        for stage in self.root.stages[len(lines) :]:
            self.slopes[rule].append(self.variant.rules[rule](stage, self.deadline))
            lines.extend(self.slopes[rule][-1])
        return lines

    def _bound_stage(self, lines: Substitution, work: float, stops: Stops) -> tuple[float, int]:
        """Returns the work that is left, and the neurons for which it or the time did not suffice.

        Each tile has an equal share of the work, and goes as far back as that takes it. With
        `stops`, bounds are also read off after each step ("look"), and a neuron that they keep on
        one piece goes no further ("leave").
        """
        stage, wanted = self.root.stage, np.arange(self.root.stage.size)
        if stops == "leave":
            wanted = wanted[~stage.table.is_one_piece(stage.lower, stage.upper)]
        if self.cone and self.root.layers_left:
            wanted = wanted[self.cone[len(self.root.live)][self.root.rows[wanted]]]
        share, waiting, cut_short = work / max(wanted.size, 1), wanted.size, 0
        most = _most_rows([*self.root.stages, stage])
        for rows in self._tiles(self.root.stages, stage, wanted, most):
            allowed = work - (waiting - rows.size) * share if share < math.inf else share
            if self.deadline.passed or allowed <= -_FEWEST_TILES * min(_TILE, most) * share:
                work = 0  # nor would it be of use to the stages after such loose bounds
                break
            waiting -= rows.size
            spent, left_open = self._bound_tile(lines, rows, allowed, stops)
            work, cut_short = work - spent, cut_short + left_open
        return work, int(cut_short + waiting)

    def _bound_tile(
        self, lines: Substitution, rows: Array, allowed: float, stops: Stops
    ) -> tuple[float, int]:
        if allowed <= 0:
            return 0, rows.size
        root, forms, steps = self.root, Forms(lines, self.root.stage, rows), 0
        work: float = _WORK_OF_A_STEP + _WORK_OF_A_COEFFICIENT * forms.terms[1].size
        while forms.reads_neurons and not (self.deadline.passed or (steps and work >= allowed)):
            if steps and stops != "none":
                root.derive(forms)
            if steps and stops == "leave":
                table = root.stage.table.select(forms.rows)
                still_open = ~table.is_one_piece(*root.limits(forms.rows))
                if not still_open.any():
                    return work, 0
                if 8 * np.count_nonzero(still_open) <= 7 * forms.rows.size:
                    forms.keep(still_open)
            block, count, steps = forms.substitute(), 2 * forms.rows.size, steps + 1
            work += _WORK_OF_A_STEP + (count + _VECTORS_TO_CUT_A_BLOCK) * cost(block)
            work += _WORK_OF_A_COEFFICIENT * count * (block.shape[0] + forms.terms[0].size)
        root.derive(forms)
        return work, forms.rows.size if forms.reads_neurons else 0

    def _tiles(
        self, before: Sequence[Stage], stage: Stage, rows: Array, most: int
    ) -> Iterable[Array]:
        if stage.weights.is_dense or rows.size <= min(_TILE, most):
            return _chunks(rows, most)
        return self.tiling.tiles(before, stage, rows, min(_TILE, most))


def _work_of_a_bound(stages: Sequence[Stage]) -> float:
    """About the most that one takes."""
    return sum(cost(s.weights.matrix) + 2 * _WORK_OF_A_COEFFICIENT * s.size for s in stages)


def _most_rows(stages: Sequence[Stage]) -> int:
    return max(_CHUNK_ENTRIES // max(1, *(max(stage.weights.shape) for stage in stages)), 1)


def _chunks(rows: Array, size: int) -> list[Array]:
    return [rows[start : start + size] for start in range(0, rows.size, size)]


def _is_dense(network: Network) -> bool:
    """But for layers that only pass values on, as those of joined networks do."""
    kept = (layer.operator for layer in network.layers if layer.allowance or layer.activation)
    return all(isinstance(weights, np.ndarray) for weights in kept)
