"""Which Cayley cuts a MIP gets. Every cut is valid, so no policy changes the optimum."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from stairverify.errors import InputError
from stairverify.mip.solvers.interface import Rows
from stairverify.model.arrays import Array, finite_number, whole_number

Kept = Literal["bound", "one-row", "neuron-rows", "ageing-rows"]


@dataclass(frozen=True)
class CutPolicy:
    """None is no limit. `benchmarks/mip_policies.py` compares policies."""

    # What is kept of `cayley-lp`, which runs first unless this is None: its bound, and perhaps its
    # cuts, added up in one row or in one for each neuron. Those may age out of the solver's LP.
    relaxation: Kept | None = "ageing-rows"
    # The rest is about the callback. Where: at the first so many nodes, so 1 is the root alone,
    # and in so many rounds at each.
    nodes: int | None = 1
    root_rounds: int | None = 5
    node_rounds: int | None = 1
    # How many in a round. Those farthest from the LP's point are kept.
    per_round: int | None = None
    # How deep, as a share of the neuron's range. Shallow cuts slow later nodes more than they help.
    min_violation: float = 1e-2
    # How sparse: the nonzero coefficients of a cut. Dense ones slow every later LP.
    max_terms: int | None = 200
    # Which layers, counted from 1 among those that can change over the box.
    layers: tuple[int, ...] | None = None

    def __post_init__(self) -> None:
        for name in "nodes", "root_rounds", "node_rounds", "per_round", "max_terms":
            if getattr(self, name) is not None:
                whole_number(getattr(self, name), name, 0)
        if not 1e-7 <= finite_number(self.min_violation, "min_violation") <= 1:
            raise InputError(f"min_violation must be from 1e-7 to 1, not {self.min_violation}")
        if not isinstance(self.layers, tuple | list | None):
            raise InputError(f"layers must be None or a list of numbers, not {self.layers!r}")
        for layer in self.layers or ():
            whole_number(layer, "each of layers", 1)

    def allows(self, node: int, earlier_rounds: int) -> bool:
        """Whether a node, counted from 0, gets another round."""
        rounds = self.node_rounds if node else self.root_rounds
        in_reach = self.nodes is None or node < self.nodes
        return in_reach and (rounds is None or earlier_rounds < rounds)

    def select(self, cuts: Rows, point: Array) -> Rows:
        if self.max_terms is not None:
            cuts = cuts[np.flatnonzero(np.diff(cuts.matrix.indptr) <= self.max_terms)]
        if self.per_round is None or len(cuts) <= self.per_round:
            return cuts
        norms = np.sqrt(cuts.matrix.power(2).sum(axis=1))
        distances = (cuts.matrix @ point - cuts.upper) / norms.clip(min=1e-300)
        return cuts[np.argsort(-distances, kind="stable")[: self.per_round]]
