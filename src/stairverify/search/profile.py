"""What the policies and proposers know of a problem: its scales, its costs, and what applies."""

import itertools
import math
from functools import cached_property

import numpy as np

from stairverify.model.arrays import Array
from stairverify.model.matrices import cost, mapped
from stairverify.model.operator import Operator
from stairverify.proof.cayley import Edges, edges_of
from stairverify.proof.enumeration import has_two_step_stages
from stairverify.proof.problem import Problem, Stage
from stairverify.search.duals.spectrum import VECTORS
from stairverify.search.settings import Settings
from stairverify.search.standardized import Standardized, standardized

_NEURON_COST, _INPUT_COST = 60, 10  # of a pass, in multiplications
_CALL_COST = 150_000  # of a call into NumPy or a kernel
_RIDGE = 1e-4
_MOST_EDGES, _MOST_WEIGHTS = 2**20, 2**21
_MOST_COUPLED, _MOST_UNROLLED = 512, 2_048  # neurons
_MOST_ENTRIES = 2**18  # rows times neurons in one batch, unless a single row is larger


class Profile:
    def __init__(self, problem: Problem, settings: Settings) -> None:
        inputs, stages = problem.inputs, problem.all_stages
        self.problem, self.settings = problem, settings
        self.asked_inputs = inputs * (inputs <= settings.few_inputs)  # those that rounds tighten
        # Quadratic cuts need a problem that fits dense matrices, and a stage with a small spectrum.
        weights = sum(math.prod(stage.weights.shape) for stage in stages)
        self.only_pass_on = self._only_pass_on()
        self._takes_cut = [
            weights <= _MOST_WEIGHTS
            and 0 < _proof_cost(stage) <= settings.eigenvalue_work
            and not idle
            for stage, idle in zip(stages, self.only_pass_on, strict=True)
        ]
        self.is_quadratic = np.repeat(self._takes_cut, [stage.size for stage in stages])
        lower, upper = problem.limits[:, inputs:]
        self.unit = np.maximum(upper / 2 - lower / 2, 1e-15)
        self.sensitivity, self.coupling = self._sensitivity(), self._coupling()
        self.edges = self._edges() if settings.cayley_cuts else None
        dense = [stage.size for stage in problem.stages if stage.weights.is_dense]
        self.is_deep = len(dense) >= settings.shared_depth and 2 * sum(dense) > problem.size
        self.has_patterns = has_two_step_stages(problem) and problem.size <= _MOST_UNROLLED
        self.root_bits = float(self.pattern_bits(problem.neurons.last - problem.neurons.first))
        self.has_few_patterns = self.root_bits <= settings.pattern_bits and not self.asked_inputs

        # Of a pass for one query; and with quadratic cuts, of an iteration and of a proof.
        self.cost = sum(stage.weights.cost for stage in stages)
        self.cost += _NEURON_COST * problem.size + _INPUT_COST * inputs
        self.iteration_cost = (2 * VECTORS + 8) * weights + 8 * self.cost
        self.proof_cost = sum(map(_proof_cost, itertools.compress(stages, self._takes_cut)))
        self.most_rows = max(_MOST_ENTRIES // (inputs + problem.size), 1)

    def pattern_bits(self, thresholds: Array) -> Array:
        """The logarithm of the number of the first stage's patterns, if they can be enumerated."""
        if not self.has_patterns:
            return np.full(thresholds.shape[:-1], np.inf)
        own = thresholds[..., self.problem.stages[0].neurons]
        return np.log2((own + 1).astype(np.float32)).sum(axis=-1)

    def work(self, rows: int) -> float:
        """Of a pass for so many queries, in multiplications."""
        return rows * self.cost + 2 * _CALL_COST * len(self.problem.all_stages)

    @cached_property
    def has_jumps(self) -> bool:
        corners = self.problem.corners
        return bool((corners.above + corners.below > 1e-9 * np.abs(corners.above).max()).any())

    @cached_property
    def has_slopes(self) -> bool:
        """Whether some hidden neuron is more than steps."""
        return any(stage.table.slope.any() for stage in self.problem.stages)

    @cached_property
    def can_anneal(self) -> bool:
        """Whether the problem is small, and some steps on many inputs fix all other steps."""
        problem, firsts = self.problem, 0
        is_step = np.zeros(problem.inputs + problem.size, dtype=bool)
        for stage in (stage for stage in problem.stages if not stage.table.slope.any()):
            if stage.reads.stop <= problem.inputs and self._is_coupled(stage):
                firsts += stage.size
            elif not is_step[stage.reads].all():
                return False
            is_step[stage.writes] = True
        return 0 < firsts <= _MOST_COUPLED and problem.size <= _MOST_UNROLLED

    @cached_property
    def standardized(self) -> Standardized:
        return standardized(self.problem, self.unit, self._takes_cut)

    def _only_pass_on(self) -> list[bool]:
        """For each stage, whether no breakpoint lies in it, or between it and the objectives."""
        problem, found = self.problem, []
        leads_to_one = np.append(
            np.zeros(problem.inputs), problem.neurons.last - problem.neurons.first
        )
        for stage in reversed(problem.all_stages):
            found.append(not leads_to_one[stage.writes].any())
            leads_to_one[stage.reads] += not found[-1]
        return found[::-1]

    def _edges(self) -> Edges | None:
        """If the first stage takes Cayley cuts. On a dense one, quadratic cuts gain far more."""
        problem, weights = self.problem, self.problem.all_stages[0].weights
        if weights.is_dense or cost(weights.matrix) > _MOST_EDGES or problem.corners.bends.size:
            return None
        return edges_of(problem.stages[0]) if problem.stages else None

    def _sensitivity(self) -> Array:
        """How much more a dual moves each sum than if that read all inputs alike.

        It is the sum's variance over the box's corners, against the square of its range.
        """
        problem, (low, high) = self.problem, self.problem.ranges
        variances, sensitivity = np.square(high / 2 - low / 2), np.ones(problem.size)
        for stage in problem.stages:
            share = Operator(mapped(stage.weights.matrix, np.square)) @ variances[stage.reads]
            share = np.nan_to_num(share / self.unit[stage.neurons] ** 2).clip(0, 1)
            sensitivity[stage.neurons] = np.maximum(0.5 * problem.inputs * share, 1)
            variances[stage.writes] *= share
        return sensitivity

    def _is_coupled(self, stage: Stage) -> bool:
        size, reads = stage.weights.shape
        is_full = stage.weights.cost >= size * reads and size <= _MOST_COUPLED
        return is_full and reads > self.settings.split_inputs

    def _coupling(self) -> Array:
        """The first stage's; empty if it is not known."""
        stage = self.problem.all_stages[0]
        if not (self.problem.stages and self._is_coupled(stage)):
            return np.zeros((0, 0), np.float32)
        lower, upper = self.problem.box[:, stage.reads]
        return coupling_of(stage.weights.dense * (upper / 2 - lower / 2), self.unit[: stage.size])


def coupling_of(moves: Array, unit: Array) -> Array:
    """How the duals of some sums move those at the best corner; empty if out of range.

    With many inputs, each μ_i is about normal, and `Σ |μ_i| r_i` has the Hessian that is
    returned here, divided by its own value. `moves` are the weights times r.
    """
    spread = np.linalg.norm(moves / unit[:, None], axis=0) + 1e-30
    hessian = 2 / np.pi * spread.sum() * (moves / spread) @ moves.T
    # Positive definite, even with equal neurons or with one that only rounding moves.
    hessian += np.diag(_RIDGE * (hessian.diagonal() + unit**2))
    is_single = np.abs(np.log10(hessian.diagonal())).max(initial=0) < 30
    return hessian.astype(np.float32) if is_single else np.zeros((0, 0), np.float32)


def _proof_cost(stage: Stage) -> int:
    short, long = sorted(stage.weights.shape)
    return short * (2 * short * long + short**2 + 100 * long)
