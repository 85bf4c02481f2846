"""A batch of nodes. A node is the part of the box where the quantities keep to its limits."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from stairverify.model.arrays import Array
from stairverify.search.problem import Problem


@dataclass(eq=False)
class Nodes:
    """Limits come from splits, from the cutoff on the objectives, and from what those imply."""

    inputs: Array  # (nodes or 1, 2, inputs): lower and upper limits, shared until one is split
    limits: Array  # (nodes, 2, neurons)
    case: Array  # whose objectives must reach the cutoff
    lead: Array  # the neuron of its objective that is being bounded
    bound: Array  # on the violation's margin
    is_split: Array  # (nodes, neurons): whether a split has set one of its limits
    # Untrusted: the last duals for the lead, and what steers the policies.
    slopes: Array  # (nodes, 2, neurons)
    multipliers: Array  # (nodes, neurons)
    pace: Array
    cutoff_weights: Array  # (nodes, 2, few inputs and neurons): each query's last γ, relatively
    gap: Array  # the last estimate of the lead's bound, over the cutoff
    curved_gap: Array  # the same with quadratic cuts
    split_drop: Array  # about what a split takes off the gap here
    debt: Array  # how much of the gap has gone since the last tightening
    depth: Array  # the visits of it and of its ancestors
    visits: Array  # since it was made
    age: Array  # of the duals with quadratic cuts, in iterations
    curved: Array | None  # (nodes, 5, quantities): those duals, where they are in use

    @classmethod
    def roots(cls, problem: Problem, cases: Array, leads: Array, bounds: Array) -> "Nodes":
        """They take no memory until they are `writable`: a large network may have many."""
        count, limits, neurons = len(leads), problem.limits, problem.neurons
        zero, one = np.float32(0), np.float32(1)
        return cls(
            inputs=limits[None, :, : problem.inputs].copy(),
            limits=np.broadcast_to(limits[:, problem.inputs :], (count, 2, neurons)),
            case=cases,
            lead=leads,
            bound=bounds,
            slopes=np.broadcast_to(zero, (count, 2, neurons)),
            multipliers=np.broadcast_to(zero, (count, neurons)),
            cutoff_weights=np.broadcast_to(one, (count, 2, problem.asked_inputs + neurons)),
            is_split=np.broadcast_to(False, (count, neurons)),
            pace=np.ones(count, np.float32),
            gap=np.full(count, np.inf),
            curved_gap=np.full(count, np.inf),
            split_drop=np.zeros(count),
            debt=np.full(count, np.inf),
            depth=np.zeros(count, np.int64),
            visits=np.zeros(count, np.int64),
            age=np.zeros(count),
            curved=None,
        )

    @classmethod
    def joined(cls, batches: Sequence["Nodes"]) -> "Nodes":
        if len(batches) == 1:
            return batches[0]
        inputs = batches[0].inputs
        if len(inputs) > 1 or any(batch.inputs is not inputs for batch in batches):
            inputs = np.concatenate([batch.own_inputs() for batch in batches])
        own = {
            name: np.concatenate([getattr(b, name) for b in batches]) for name in batches[0]._own
        }
        return replace(batches[0], inputs=inputs, **own)

    def __len__(self) -> int:
        return self.lead.size

    def __getitem__(self, rows: Array) -> "Nodes":
        """A copy."""
        inputs = self.inputs if len(self.inputs) == 1 else self.inputs[rows]
        return replace(
            self, inputs=inputs, **{name: getattr(self, name)[rows] for name in self._own}
        )

    def writable(self) -> "Nodes":
        own = {name: np.require(getattr(self, name), requirements=["C", "W"]) for name in self._own}
        return replace(self, **own)

    @property
    def priority(self) -> Array:
        """About the most that the lead can be."""
        lower, upper = self.limits[np.arange(len(self)), :, self.lead].T
        return np.fmin(upper, lower + self.gap)

    def cut_off(self, objectives: slice, rows: Array, cutoff: float) -> None:
        """Keep to where these of the objectives reach the cutoff."""
        lower = self.limits[:, 0, objectives]
        raised = np.where(rows, np.fmax(lower, cutoff), lower)
        rise = (raised - lower)[np.arange(len(self)), self.lead - objectives.start]
        self.gap, self.curved_gap, lower[:] = self.gap - rise, self.curved_gap - rise, raised

    def own_inputs(self) -> Array:
        """A copy of the inputs' limits with a row for each node. Shared ones are never written."""
        return np.array(
            np.broadcast_to(self.inputs, (len(self), *self.inputs.shape[1:])), order="C"
        )

    def narrow(self, node: Array, quantity: Array, sign: Array, bound: Array) -> None:
        """Impose `sign * quantity <= bound`, at most once for each side. NaN imposes nothing."""
        on_input = quantity < self.inputs.shape[2]
        if on_input.any():
            self.inputs = self.own_inputs()
            _impose(
                self.inputs, node[on_input], quantity[on_input], sign[on_input], bound[on_input]
            )
            node, quantity, sign, bound = (a[~on_input] for a in (node, quantity, sign, bound))
        _impose(self.limits, node, quantity - self.inputs.shape[2], sign, bound)

    def all_limits(self, node: int) -> Array:
        """Both limits of every quantity."""
        return np.hstack([self.inputs[min(node, len(self.inputs) - 1)], self.limits[node]])

    @property
    def bytes(self) -> int:
        arrays = (getattr(self, name) for name in self._own)
        own = sum(array.nbytes for array in arrays if array.flags.writeable)
        return own + self.inputs.nbytes * (len(self.inputs) == len(self)) + 2_000

    @property
    def _own(self) -> list[str]:
        return [
            name for name, value in vars(self).items() if name != "inputs" and value is not None
        ]


class Packed:
    """Nodes with nothing but their splits and their bounds, which takes next to no memory."""

    def __init__(self, nodes: Nodes, problem: Problem) -> None:
        kept = nodes.is_split.copy()
        kept[:, problem.objectives] = True
        self._place = node, neuron = np.nonzero(kept)
        self._limits, self._is_split = nodes.limits[node, :, neuron], nodes.is_split[node, neuron]
        roots = Nodes.roots(problem, nodes.case, nodes.lead, nodes.bound)
        self._roots = replace(roots, inputs=nodes.inputs, depth=nodes.depth, visits=nodes.visits)
        self.case, self.bound = nodes.case, nodes.bound

    def unpacked(self) -> Nodes:
        nodes, (node, neuron) = self._roots.writable(), self._place
        nodes.limits[node, :, neuron], nodes.is_split[node, neuron] = self._limits, self._is_split
        return nodes


def _impose(limits: Array, node: Array, index: Array, sign: Array, bound: Array) -> None:
    place = node, (sign > 0).astype(np.intp), index
    limits[place] = sign * np.fmin(sign * limits[place], bound)
