"""A subnetwork laid out for the search: what all its nodes share."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from stairverify.bounds.envelope import Corners
from stairverify.bounds.subnetwork import Stage, Subnetwork
from stairverify.model.arrays import Array, unrolled
from stairverify.model.matrices import cost
from stairverify.model.rounding import relative_error
from stairverify.search.operators import Operator
from stairverify.search.settings import Settings

# The columns of `Problem.table`, as in `Corners`. The last two are pairs.
LEFT, SLOPE, INTERCEPT, ROUNDS, HEIGHT, STRAY = 0, 1, 2, 3, 4, 6

_NEURON_COST, _INPUT_COST = 60, 10  # of a pass, in multiplications
_CALL_COST = 150_000  # of a call into NumPy or a kernel
_RIDGE = 1e-4
_MOST_EDGES = 2**20
_MOST_COUPLED, _MOST_UNROLLED = 512, 2_048  # neurons
_MOST_ENTRIES = 2**18  # rows times neurons in one batch, unless a single row is larger


@dataclass(frozen=True, eq=False)
class Block:
    """A stage: the neurons `start:stop` are `weights` times the quantities `reads`, and a bias."""

    weights: Operator
    drift: Operator | None
    reads: slice
    start: int
    stop: int
    reads_alone: bool  # no later block reads any of the same
    curves: bool  # it is small enough for quadratic cuts

    @cached_property
    def neurons(self) -> slice:
        return slice(self.start, self.stop)

    @cached_property
    def dense(self) -> Array:
        return self.weights.dense()

    @cached_property
    def single(self) -> Array:
        return self.dense.astype(np.float32)


class Problem:
    """The last block holds the objectives."""

    def __init__(self, subnetwork: Subnetwork, settings: Settings) -> None:
        stages, inputs = subnetwork.all_stages, subnetwork.free.size
        self.subnetwork, self.inputs = subnetwork, inputs
        self.asked_inputs = inputs * (inputs <= settings.few_inputs)  # those that rounds tighten
        self.blocks = [
            Block(
                Operator(stage.weights),
                None if stage.drift is None else Operator(stage.drift),
                stage.reads,
                stage.writes.start - inputs,
                stage.writes.stop - inputs,
                all(_apart(stage.reads, later.reads) for later in stages[at + 1 :]),
                stage is not stages[-1] and 0 < _eigenvalue_cost(stage) <= settings.eigenvalue_work,
            )
            for at, stage in enumerate(stages)
        ]
        self.neurons, self.objectives = self.blocks[-1].stop, self.blocks[-1].neurons
        self.curves = np.repeat([b.curves for b in self.blocks], [stage.size for stage in stages])
        self.bias = np.concatenate([stage.bias for stage in stages])
        self.slack = np.concatenate([stage.slack for stage in stages])
        self.magnitudes = np.abs(subnetwork.ranges).max(axis=0, initial=0)
        self.limits = np.array(subnetwork.limits)
        lower, upper = self.limits[:, inputs:]
        self.unit = np.maximum(upper / 2 - lower / 2, 1e-15)
        self.agility, self.coupling = self._agility(), self._coupling(settings)

        # What the sums in double precision here may be off by, for each unit of a dual.
        self.precision = relative_error(inputs + self.neurons)
        terms = [b.weights.absolute.apply(self.magnitudes[None, b.reads])[0] for b in self.blocks]
        self.rounding = self.precision * (np.concatenate(terms) + np.abs(self.bias) + self.slack)

        # All stages' pieces, end to end, and each neuron's first and last one.
        tables = [Corners.of(stage.table) for stage in stages]
        corners, starts = Corners.joined(tables), np.cumsum([0, *(t.left.size for t in tables)])
        columns = corners.left, corners.slope, corners.intercept, corners.rounds
        self.table = np.column_stack([*columns, *corners.height, *corners.stray])
        ends = [(stage.envelope.first, stage.envelope.last) for stage in stages]
        pieces = np.hstack([np.add(pair, at) for pair, at in zip(ends, starts, strict=False)])
        self.pieces = np.ascontiguousarray(pieces, np.int64)
        # The pieces that start at a bend. Most activations have none, and then this is empty.
        self.bends, self.bends_before = corners.bends, corners.bends_before
        if not (self.bends_before[pieces[1]] > self.bends_before[pieces[0] + 2]).any():
            self.bends = self.bends[:0]

        self.edges = self._edges() if settings.cayley_cuts else None
        is_few = self.pattern_bits(self.pieces) <= settings.pattern_bits
        self.has_few_patterns = bool(is_few) and not self.asked_inputs

        # Of a pass for one query, and of an iteration with quadratic cuts.
        self.cost = sum(block.weights.cost for block in self.blocks)
        self.cost += _NEURON_COST * self.neurons + _INPUT_COST * inputs
        pairs = zip(stages, self.blocks, strict=True)
        self.eigenvalue_cost = sum(
            _eigenvalue_cost(stage) for stage, block in pairs if block.curves
        )
        self.most_rows = max(_MOST_ENTRIES // (inputs + self.neurons), 1)
        if self.most_rows == 1:
            for stage in stages:
                stage.forget_envelope()

    def pattern_bits(self, pieces: Array) -> Array:
        """The logarithm of the number of the first block's patterns, if they can be enumerated."""
        if not self.has_two_step_blocks:
            return np.full(pieces.shape[:-2], np.inf)
        first, last = np.moveaxis(pieces[..., self.blocks[0].neurons], -2, 0)
        return np.log2((last - first + 1).astype(np.float32)).sum(axis=-1)

    def work(self, rows: int) -> float:
        """Of a pass for so many queries, in multiplications."""
        return rows * self.cost + 2 * _CALL_COST * len(self.blocks)

    @cached_property
    def is_all_steps(self) -> bool:
        """Whether the first block's levels fix everything, and `columns` is small enough."""
        stages, later = self.subnetwork.stages, self.blocks[1:]
        if not stages or any(stage.table.slope.any() for stage in stages):
            return False
        reads_inputs = (block.reads.start < min(self.inputs, block.reads.stop) for block in later)
        return not any(reads_inputs) and self.neurons <= _MOST_UNROLLED

    @cached_property
    def has_two_step_blocks(self) -> bool:
        """Whether the objectives read only a second block of steps."""
        in_a_chain = self.blocks[-1].reads.start >= self.inputs + self.blocks[0].stop
        return len(self.blocks) == 3 and in_a_chain and self.is_all_steps

    @cached_property
    def columns(self) -> Array:
        """The weight of each hidden neuron's output in each later sum."""
        columns = np.zeros((self.objectives.start, self.neurons))
        for block in self.blocks[1:]:
            start, stop = block.reads.start - self.inputs, block.reads.stop - self.inputs
            if start < stop:
                columns[start:stop, block.neurons] = block.dense.T
        return columns

    def _edges(self) -> tuple[Array, Array, Array] | None:
        """The first block's weights as CSR arrays, if it takes Cayley cuts.

        A dense block takes quadratic cuts instead, which gain far more there. A side of a cut is
        held by the graph's four points, so no activation may have a bend between them.
        """
        stage = self.subnetwork.all_stages[0]
        if isinstance(stage.weights, np.ndarray) or cost(stage.weights) > _MOST_EDGES:
            return None
        if self.bends.size or len(self.blocks) == 1:
            return None
        matrix = unrolled(stage.weights).copy()
        matrix.eliminate_zeros()
        columns = matrix.indices.astype(np.int64) + stage.reads.start
        return matrix.indptr.astype(np.int64), columns, matrix.data.astype(np.float64)

    def _agility(self) -> Array:
        """How much more a dual moves each sum than if that read all inputs alike.

        It is the sum's variance over the box's corners, against the square of its range.
        """
        low, high = self.subnetwork.ranges
        variances, agility = np.square(high / 2 - low / 2), np.ones(self.neurons)
        for block, stage in zip(self.blocks, self.subnetwork.stages, strict=False):
            share = block.weights.squared().apply(variances[None, block.reads])[0]
            share = np.nan_to_num(share / self.unit[block.neurons] ** 2).clip(0, 1)
            agility[block.neurons] = np.maximum(0.5 * self.inputs * share, 1)
            variances[stage.writes] *= share
        return agility

    def _coupling(self, settings: Settings) -> Array:
        """How the first block's duals move its sums at the best corner; empty if it is not known.

        With many inputs, each μ_i is about normal, and `Σ |μ_i| r_i` has the Hessian that is
        returned here, divided by its own value.
        """
        block = self.blocks[0]
        size, reads = block.stop, block.reads.stop - block.reads.start
        is_full = block.weights.cost >= size * reads and size <= _MOST_COUPLED
        if len(self.blocks) == 1 or reads <= settings.split_inputs or not is_full:
            return np.zeros((0, 0), np.float32)
        lower, upper = self.limits[:, block.reads]
        moves = block.dense * (upper / 2 - lower / 2)
        spread = np.linalg.norm(moves / self.unit[:size, None], axis=0) + 1e-30
        hessian = 2 / np.pi * spread.sum() * (moves / spread) @ moves.T
        # Positive definite, even with equal neurons or with one that only rounding moves.
        hessian += np.diag(_RIDGE * (hessian.diagonal() + self.unit[:size] ** 2))
        is_single = np.abs(np.log10(hessian.diagonal())).max() < 30
        return hessian.astype(np.float32) if is_single else np.zeros((0, 0), np.float32)


def _eigenvalue_cost(stage: Stage) -> int:
    short, long = sorted(stage.weights.shape)
    return short * (2 * short * long + 5 * short**2 + 60 * long)


def _apart(a: slice, b: slice) -> bool:
    return max(a.start, b.start) >= min(a.stop, b.stop)
