"""The one flat form of a question: the neurons that can change over its box, with their limits."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Annotated, NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from stairverify.errors import ProofError
from stairverify.model.activation_table import ActivationTable
from stairverify.model.arrays import Array, read_only
from stairverify.model.grid import Grid
from stairverify.model.operator import Operator
from stairverify.model.rounding import relative_error
from stairverify.model.shapes import F64, I64, of_read_only_arrays
from stairverify.proof.envelope import Corners, Envelope, corners_of

_VECTORS = "bias", "slack", "lower", "upper"


@dataclass(frozen=True, eq=False)
class Stage:
    """Some neurons of one layer.

    Their sums lie within `slack` of `weights @ v[reads] + bias`, in real and in floating-point
    arithmetic, and in [lower, upper]. Their outputs are `v[writes]`. Of the slack,
    `drift @ max|v[reads]|` is the part of the runtime's allowance that shrinks with the ranges.
    """

    weights: Operator
    bias: Array
    slack: Array
    table: ActivationTable
    lower: Array
    upper: Array
    reads: slice
    first_output: int
    first_neuron: int
    drift: Operator | None = None

    def __post_init__(self) -> None:
        for name in _VECTORS:
            getattr(self, name).setflags(write=False)

    @property
    def size(self) -> int:
        return self.bias.size

    @cached_property
    def writes(self) -> slice:
        return slice(self.first_output, self.first_output + self.size)

    @cached_property
    def neurons(self) -> slice:
        return slice(self.first_neuron, self.first_neuron + self.size)

    @cached_property
    def envelope(self) -> Envelope:
        return Envelope.of(self.table, self.lower, self.upper)

    def forget_envelope(self) -> None:
        """It is most of a stage's memory, and is made again if it is needed."""
        vars(self).pop("envelope", None)

    def select(self, neurons: Array) -> "Stage":
        vectors = {name: getattr(self, name)[neurons] for name in _VECTORS}
        weights, drift = self.weights[neurons], self.drift and self.drift[neurons]
        table = self.table.select(neurons)
        return replace(self, weights=weights, table=table, drift=drift, **vectors)


@of_read_only_arrays
class Neurons(NamedTuple):
    """All stages end to end."""

    bias: Annotated[F64, "neurons"]
    slack: Annotated[F64, "neurons"]
    rounding: Annotated[F64, "neurons"]  # of our sums over a node, for each unit of a dual
    first: Annotated[I64, "neurons"]  # the first and last piece within the limits, in `corners`
    last: Annotated[I64, "neurons"]


@dataclass(frozen=True, eq=False)
class Problem:
    """Variables `v`: the inputs, then the outputs of each stage.

    `objectives` is a last, affine stage that holds the linear functions in question.
    """

    box: Array  # (2, inputs)
    grid: Grid | None
    stages: tuple[Stage, ...]
    objectives: Stage
    full_input: Callable[[Array], Array]  # the network's input, or a batch, for leading values

    @cached_property
    def inputs(self) -> int:
        return self.box.shape[1]

    @cached_property
    def size(self) -> int:
        """The number of neurons, with the objectives."""
        return self.objectives.neurons.stop

    @cached_property
    def all_stages(self) -> tuple[Stage, ...]:
        return (*self.stages, self.objectives)

    @cached_property
    def ranges(self) -> Array:
        """(2, variables): the least and the greatest value of each."""
        outputs = ([s.envelope.lowest, s.envelope.highest] for s in self.stages)
        return read_only(np.hstack([self.box, *outputs]))

    @cached_property
    def magnitudes(self) -> Array:
        return read_only(np.abs(self.ranges).max(axis=0, initial=0))

    @cached_property
    def limits(self) -> Array:
        """(2, quantities): bounds on the inputs, each neuron's sum and the objectives."""
        return read_only(np.hstack([self.box, *([s.lower, s.upper] for s in self.all_stages)]))

    @cached_property
    def precision(self) -> float:
        return relative_error(2 * (self.inputs + self.size))

    @cached_property
    def neurons(self) -> Neurons:
        parts, start = [], 0
        for stage in self.all_stages:
            terms = stage.weights.absolute.apply(self.magnitudes[None, stage.reads])[0]
            rounding = self.precision * (terms + np.abs(stage.bias) + stage.slack)
            pieces = (start + stage.table.locate(end) for end in (stage.lower, stage.upper))
            parts.append((stage.bias, stage.slack, rounding, *pieces))
            start += stage.table.left.size
        return Neurons(*(read_only(np.concatenate(part)) for part in zip(*parts, strict=True)))

    @cached_property
    def corners(self) -> Corners:
        """Of all stages. Most activations reach no bend, and then it lists none."""
        corners = corners_of(tuple(f for stage in self.all_stages for f in stage.table.functions))
        before, neurons = corners.bends_before, self.neurons
        has_bends = (before[neurons.last] > before[neurons.first + 2]).any()
        return corners if has_bends else corners._replace(bends=corners.bends[:0])

    def pulled_back(self, duals: Array) -> Array:
        """μ = Wᵀλ for each row of duals: their weights on each quantity's output."""
        on_outputs = np.zeros((len(duals), self.inputs + self.size), duals.dtype)
        for number in reversed(range(len(self.all_stages))):
            self.pull_back(number, duals, on_outputs)
        return on_outputs

    def pull_back(self, number: int, duals: Array, on_outputs: Array) -> None:
        """Add one stage's part. The later stages' parts must be there, and zero elsewhere."""
        stage = self.all_stages[number]
        if self.reads_alone[number]:
            stage.weights.transpose(duals[:, stage.neurons], out=on_outputs[:, stage.reads])
        else:
            on_outputs[:, stage.reads] += stage.weights.transpose(duals[:, stage.neurons])

    @cached_property
    def reads_alone(self) -> tuple[bool, ...]:
        """For each stage, whether no later one reads any of the same."""
        reads = [stage.reads for stage in self.all_stages]
        return tuple(
            all(max(a.start, b.start) >= min(a.stop, b.stop) for b in reads[at + 1 :])
            for at, a in enumerate(reads)
        )


def fitted(array: Array, dtype: DTypeLike, *shape: int) -> Array:
    """A witness as a kernel can take it, since a kernel checks no index."""
    if np.shape(array) != shape:
        raise ProofError(f"a witness has the shape {np.shape(array)} in place of {shape}")
    return np.require(array, dtype, ["C", "W"])
