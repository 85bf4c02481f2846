"""Which Cayley cuts a MIP gets. Every cut is valid, so no policy changes the optimum."""

from dataclasses import dataclass

import numpy as np

from stairverify.mip.solvers.interface import Rows
from stairverify.model.arrays import Array


@dataclass(frozen=True)
class CutPolicy:
    """None is no limit. `benchmarks/mip_policies.py` compares policies."""

    # Where: at the first so many nodes, so 1 is the root alone, and in so many rounds at each.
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
