"""Nodes at rest. A node is the part of the box where the quantities keep to its limits."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from stairverify.errors import ProofError
from stairverify.model.arrays import Array


@dataclass(frozen=True, eq=False)
class Nodes:
    """Facts about some nodes of a tree. A copy is as true as the original."""

    tree: object
    ids: Array  # (nodes,)
    case: Array  # (nodes,): whose objectives must reach the cutoff
    inputs: Array  # (2, nodes or 1, inputs): lower and upper limits, shared until one is split
    limits: Array  # (2, nodes, neurons)

    def __post_init__(self) -> None:
        for array in (self.ids, self.case, self.inputs, self.limits):
            array.setflags(write=False)

    def __len__(self) -> int:
        return self.ids.size

    def __getitem__(self, rows: Array) -> "Nodes":
        rows = np.arange(len(self))[rows]
        inputs = self.inputs if self.inputs.shape[1] == 1 else self.inputs.take(rows, axis=1)
        return Nodes(self.tree, self.ids[rows], self.case[rows], inputs, self.limits[:, rows])

    @classmethod
    def joined(cls, batches: Sequence["Nodes"]) -> "Nodes":
        tree, inputs = batches[0].tree, batches[0].inputs
        if any(batch.tree is not tree for batch in batches):
            raise ProofError("the nodes belong to different trees")
        if inputs.shape[1] > 1 or any(batch.inputs is not inputs for batch in batches):
            inputs = np.concatenate([batch.own_inputs() for batch in batches], axis=1)
        ids, case = (
            np.concatenate([getattr(b, name) for b in batches]) for name in ("ids", "case")
        )
        return cls(tree, ids, case, inputs, np.concatenate([b.limits for b in batches], axis=1))

    def own_inputs(self) -> Array:
        """A copy of the inputs' limits with a row for each node."""
        return np.array(
            np.broadcast_to(self.inputs, (2, len(self), self.inputs.shape[2])), order="C"
        )


class Packed:
    """Nodes that remember only some of their limits, and so take next to no memory."""

    def __init__(self, nodes: Nodes, kept: Array, root_limits: Array) -> None:
        self._place = slice(None), *np.nonzero(kept)
        self._limits = nodes.limits[self._place]
        self._nodes = replace(nodes, limits=np.broadcast_to(root_limits, nodes.limits.shape))

    def unpacked(self) -> Nodes:
        limits = self._nodes.limits.copy()
        limits[self._place] = self._limits
        return replace(self._nodes, limits=limits)
