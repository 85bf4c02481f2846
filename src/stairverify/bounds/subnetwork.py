"""The part of a network that can change over a box, with bounds on all of it."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from stairverify.bounds.envelope import Envelope
from stairverify.errors import InputError
from stairverify.model.activation_table import ActivationTable
from stairverify.model.arrays import Array, Matrix
from stairverify.model.box import Box
from stairverify.model.convolution import Convolution
from stairverify.model.grid import Grid
from stairverify.model.matrices import fastest

_MOST_UNROLLED = 50_000_000
# Of the slack that narrower ranges save. The rest stays, to pay for the rounding in that step.
DRIFT_TAKEN = 0.999


@dataclass(frozen=True, eq=False)
class Stage:
    """The neurons of one layer that are not constant.

    Their pre-activations lie within `slack` of `weights @ v[reads] + bias`, in real and in
    floating-point arithmetic, and in [lower, upper]. Their outputs are `v[writes]`. Of the slack,
    `drift @ max|v[reads]|` is the part of the runtime's allowance that shrinks with the ranges.
    """

    weights: Matrix
    bias: Array
    slack: Array
    table: ActivationTable
    lower: Array
    upper: Array
    reads: slice
    first_output: int
    drift: Matrix | None = None

    @property
    def size(self) -> int:
        return self.bias.size

    @property
    def writes(self) -> slice:
        return slice(self.first_output, self.first_output + self.size)

    @cached_property
    def envelope(self) -> Envelope:
        return Envelope.of(self.table, self.lower, self.upper)

    def forget_envelope(self) -> None:
        """It is most of a stage's memory, and is made again if it is needed."""
        vars(self).pop("envelope", None)

    def renumbered(self, shift: int) -> "Stage":
        """With its variables so many places earlier. The envelope moves over to the new stage."""
        reads = slice(max(self.reads.start - shift, 0), max(self.reads.stop - shift, 0))
        moved = replace(self, reads=reads, first_output=self.first_output - shift)
        vars(moved)["envelope"] = self.envelope
        self.forget_envelope()
        return moved

    def select(self, neurons: Array) -> "Stage":
        if np.array_equal(neurons, np.arange(self.size)):
            return replace(self, weights=fastest(self.weights), drift=fastest(self.drift))
        vectors = {n: getattr(self, n)[neurons] for n in ("bias", "slack", "lower", "upper")}
        table = self.table.select(neurons)
        weights = fastest(self.weights[neurons])
        drift = None if self.drift is None else fastest(self.drift[neurons])
        return replace(self, weights=weights, table=table, drift=drift, **vectors)


@dataclass(frozen=True, eq=False)
class Subnetwork:
    """Variables `v`: the inputs that are free in `box`, then the outputs of each stage.

    `objectives` is a last, affine stage that holds the linear functions in question.
    """

    box: Box
    free: Array
    stages: tuple[Stage, ...]
    objectives: Stage
    grid: Grid | None = None  # of the free inputs
    cut_short: int = 0  # neurons whose back-substitution ran out of work or time

    @property
    def size(self) -> int:
        return self.objectives.first_output

    @cached_property
    def ranges(self) -> tuple[Array, Array]:
        """The least and the greatest value of each variable."""
        lowest = [self.box.lower[self.free], *(s.envelope.lowest for s in self.stages)]
        highest = [self.box.upper[self.free], *(s.envelope.highest for s in self.stages)]
        return np.concatenate(lowest), np.concatenate(highest)

    @property
    def all_stages(self) -> tuple[Stage, ...]:
        return (*self.stages, self.objectives)

    @cached_property
    def limits(self) -> tuple[Array, Array]:
        """Bounds on the free inputs, each neuron's pre-activation and the objectives, in order."""
        lower = [self.box.lower[self.free], *(stage.lower for stage in self.all_stages)]
        upper = [self.box.upper[self.free], *(stage.upper for stage in self.all_stages)]
        return np.concatenate(lower), np.concatenate(upper)

    def unrolled(self) -> "Subnetwork":
        """With dense and CSR weights only, as the LPs and MIPs need them."""
        kept = [stage.weights for stage in self.stages if isinstance(stage.weights, Convolution)]
        if not kept:
            return self
        if (size := sum(w.shape[0] * w.kernel[0].size for w in kept)) > _MOST_UNROLLED:
            raise InputError(
                f"an LP or MIP would have to hold {size:,} weights of convolutions, more than the "
                f"limit of {_MOST_UNROLLED:,}: use the method auto or deeppoly"
            )
        stages = (
            replace(s, weights=s.weights.tocsr()) if isinstance(s.weights, Convolution) else s
            for s in self.stages
        )
        return replace(self, stages=tuple(stages))

    def narrowed(self, lower: Array, upper: Array) -> "Subnetwork | None":
        """The part that is also within these `limits`, or None if it is empty. NaN is no limit."""
        old_lower, old_upper = self.limits
        lower, upper = np.fmax(old_lower, lower), np.fmin(old_upper, upper)
        if self.grid:
            inputs = slice(self.free.size)
            lower[inputs], upper[inputs] = self.grid.inward(lower[inputs], upper[inputs])
        if (lower > upper).any():
            return None
        changed = (lower > old_lower) | (upper < old_upper)
        box = self.box
        if changed[: self.free.size].any():
            ends = np.array([box.lower, box.upper])
            ends[:, self.free] = lower[: self.free.size], upper[: self.free.size]
            box = Box(*ends)
        *stages, objectives = (
            replace(stage, lower=lower[stage.writes], upper=upper[stage.writes])
            if changed[stage.writes].any()
            else stage
            for stage in self.all_stages
        )
        return self._with_stages([*stages, objectives], box)

    def _with_stages(self, all_stages: list[Stage], box: Box) -> "Subnetwork":
        """With narrower bounds, and the slack that they leave."""
        narrower = replace(self, box=box, stages=tuple(all_stages[:-1]), objectives=all_stages[-1])
        if all(stage.drift is None for stage in all_stages):
            return narrower
        before, after = (np.abs(each.ranges).max(axis=0) for each in (self, narrower))
        gain = DRIFT_TAKEN * (before - after)
        for at, stage in enumerate(all_stages):
            if stage.drift is not None:
                all_stages[at] = replace(stage, slack=stage.slack - stage.drift @ gain[stage.reads])
                all_stages[at].__dict__["envelope"] = stage.envelope
        return replace(narrower, stages=tuple(all_stages[:-1]), objectives=all_stages[-1])

    def full_input(self, values: Array) -> Array:
        """The network's input (or a batch), inside the box, for the leading `values`."""
        x = np.tile(self.box.lower, (*values.shape[:-1], 1))
        x[..., self.free] = np.nan_to_num(values[..., : self.free.size])
        return self.box.clip(x)
