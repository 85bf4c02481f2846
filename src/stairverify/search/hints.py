"""What the search remembers beside each node: its last duals, and what steers the policies."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Annotated, Any, NamedTuple

import numpy as np

from stairverify.model.arrays import Array
from stairverify.model.shapes import F32
from stairverify.proof.nodes import Nodes
from stairverify.search.profile import Profile

_GAINS_AFTER_A_SPLIT = 48, 9  # for the split neuron's λ and d


class QuadraticDuals(NamedTuple):
    """In the units of `Standardized`."""

    duals: Annotated[F32, "nodes, neurons"]  # λ
    d: Annotated[F32, "nodes, neurons"]
    shares: Annotated[F32, "nodes, quantities"]  # ρ, but for the norms of the stages
    centres: Annotated[F32, "nodes, quantities"]  # s
    scales: Annotated[F32, "nodes, neurons"]  # of each neuron's terms
    gains: Annotated[F32, "nodes, 2 * neurons"]  # of the steps of λ, and then of d
    basis: Annotated[F32, "nodes, vectors * neurons"]  # each stage's first singular vectors


@dataclass(eq=False)
class Hints:
    lead: Array  # (nodes,): the neuron of the objective that is being bounded
    is_split: Array  # (nodes, neurons): whether a split has set one of its limits
    slopes: Array  # (nodes, sides, neurons): α, for the lead
    multipliers: Array  # (nodes, neurons): β
    cutoff_weights: Array  # (nodes, sides, few inputs and neurons): each query's last γ, relatively
    pace: Array  # of the steps
    gap: Array  # the last estimate of the lead's bound, over the cutoff
    quadratic_gap: Array  # the same with quadratic cuts
    split_drop: Array  # about what a split takes off the gap here
    recent_drop: Array  # how much of the gap has gone since the last tightening
    depth: Array  # the visits of it and of its ancestors
    visits: Array  # since it was made
    iterations: Array  # behind the duals with quadratic cuts
    quadratic: QuadraticDuals | None  # where those are in use

    @classmethod
    def fresh(cls, profile: Profile, leads: Array) -> "Hints":
        """They take no memory until they are `writable`: a large network may have many roots."""
        count, neurons, zero, one = len(leads), profile.problem.size, np.float32(0), np.float32(1)
        return cls(
            lead=leads,
            is_split=np.broadcast_to(False, (count, neurons)),
            slopes=np.broadcast_to(zero, (count, 2, neurons)),
            multipliers=np.broadcast_to(zero, (count, neurons)),
            cutoff_weights=np.broadcast_to(one, (count, 2, profile.asked_inputs + neurons)),
            pace=np.ones(count, np.float32),
            gap=np.full(count, np.inf),
            quadratic_gap=np.full(count, np.inf),
            split_drop=np.zeros(count),
            recent_drop=np.full(count, np.inf),
            depth=np.zeros(count, np.int64),
            visits=np.zeros(count, np.int64),
            iterations=np.zeros(count),
            quadratic=None,
        )

    def __getitem__(self, rows: Array) -> "Hints":
        return Hints(*(rows_of(part, rows) for part in vars(self).values()))

    def writable(self) -> "Hints":
        return _each_array(lambda array: np.require(array, requirements=["C", "W"]), self)

    def note_splits(self, rows: Array, neurons: Array) -> None:
        self.is_split[rows, neurons] = True
        if self.quadratic:
            for start, gain in zip((0, self.is_split.shape[1]), _GAINS_AFTER_A_SPLIT, strict=True):
                self.quadratic.gains[rows, start + neurons] = gain

    def priority(self, lower: Array, upper: Array) -> Array:
        """About the most that each lead can be, given the nodes' limits."""
        at = np.arange(self.lead.size), self.lead
        return np.fmin(upper[at], lower[at] + np.fmin(self.gap, self.quadratic_gap))


@dataclass(frozen=True, eq=False)
class Batch:
    nodes: Nodes
    hints: Hints

    @classmethod
    def joined(cls, batches: Sequence["Batch"]) -> "Batch":
        if len(batches) == 1:
            return batches[0]
        hints = _each_array(lambda *parts: np.concatenate(parts), *(b.hints for b in batches))
        return cls(Nodes.joined([batch.nodes for batch in batches]), hints)

    def __len__(self) -> int:
        return len(self.nodes)

    def __getitem__(self, rows: Array) -> "Batch":
        return Batch(self.nodes[rows], self.hints[rows])

    @property
    def priority(self) -> Array:
        return self.hints.priority(*self.nodes.limits)

    @property
    def bytes(self) -> int:
        *arrays, quadratic = vars(self.hints).values()
        own = [*arrays, *(quadratic or ()), self.nodes.limits]
        own += [self.nodes.inputs] * (self.nodes.inputs.shape[1] == len(self))
        return sum(array.nbytes for array in own if array.strides[-2:][0]) + 2_000


def rows_of(part: Any, rows: Array) -> Any:
    """Of an array, or of each in a named tuple."""
    if isinstance(part, tuple):
        return type(part)(*(array[rows] for array in part))
    return None if part is None else part[rows]


def _each_array(function: Callable[..., Array], *hints: Hints) -> Hints:
    *arrays, quadratic = zip(*(vars(each).values() for each in hints), strict=True)
    duals = quadratic[0] and QuadraticDuals(*map(function, *quadratic))
    fields: list[Any] = [*(function(*parts) for parts in arrays), duals]
    return Hints(*fields)
