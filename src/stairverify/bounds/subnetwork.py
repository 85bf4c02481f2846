"""The part of a network that can change over a box, with bounds on all of it."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from stairverify.bounds.envelope import Envelope
from stairverify.model.activation_table import ActivationTable
from stairverify.model.arrays import Array, Matrix
from stairverify.model.box import Box


@dataclass(frozen=True, eq=False)
class Stage:
    """The neurons of one layer that are not constant.

    Their pre-activations lie within `slack` of `weights @ v[reads] + bias`, in real and in
    floating-point arithmetic, and in [lower, upper]. Their outputs are `v[writes]`.
    """

    weights: Matrix
    bias: Array
    slack: Array
    table: ActivationTable
    lower: Array
    upper: Array
    reads: slice
    first_output: int

    @property
    def size(self) -> int:
        return self.bias.size

    @property
    def writes(self) -> slice:
        return slice(self.first_output, self.first_output + self.size)

    @cached_property
    def envelope(self) -> Envelope:
        return Envelope.of(self.table, self.lower, self.upper)

    def select(self, neurons: Array) -> "Stage":
        vectors = {n: getattr(self, n)[neurons] for n in ("bias", "slack", "lower", "upper")}
        table = self.table.select(neurons)
        return replace(self, weights=self.weights[neurons], table=table, **vectors)


@dataclass(frozen=True, eq=False)
class Subnetwork:
    """Variables `v`: the inputs that are free in `box`, then the outputs of each stage.

    `objectives` is a last, affine stage that holds the linear functions in question.
    """

    box: Box
    free: Array
    stages: tuple[Stage, ...]
    objectives: Stage

    @property
    def size(self) -> int:
        return self.objectives.first_output

    @cached_property
    def ranges(self) -> tuple[Array, Array]:
        """The least and the greatest value of each variable."""
        lowest = [self.box.lower[self.free], *(s.envelope.lowest for s in self.stages)]
        highest = [self.box.upper[self.free], *(s.envelope.highest for s in self.stages)]
        return np.concatenate(lowest), np.concatenate(highest)

    def full_input(self, values: Array) -> Array:
        """The network's input (or a batch), inside the box, for the leading `values`."""
        x = np.tile(self.box.lower, (*values.shape[:-1], 1))
        x[..., self.free] = np.nan_to_num(values[..., : self.free.size])
        return self.box.clip(x)
