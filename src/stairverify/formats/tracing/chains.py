"""A chain of elementwise operations, folded into one activation for each neuron."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from stairverify.formats.limits import MAX_PIECES, within_limit
from stairverify.formats.tracing.curves import IDENTITY, Curve, Rounding
from stairverify.model.arrays import Array

Function = Curve | Rounding

# Neurons get activations of their own only while all of those together have so few pieces.
_AFFORDABLE_PIECES = 2**16
_LONGEST_CHAIN = 32


@dataclass(frozen=True, eq=False)
class Stage:
    """Neuron i applies `functions[kind[i]]` to `scale[i] * t + shift[i]`."""

    functions: Sequence[Function]
    kind: Array
    scale: Array
    shift: Array

    def select(self, neurons: Array) -> "Stage":
        return Stage(self.functions, self.kind[neurons], self.scale[neurons], self.shift[neurons])

    def without_affine(self) -> "Stage":
        return replace(self, scale=np.ones(self.kind.size), shift=np.zeros(self.kind.size))


def is_affordable(stages: Sequence[Stage]) -> bool:
    """Whether folding the stages gives few pieces, or at least one activation for all neurons."""
    pieces = max(function.pieces for stage in stages for function in stage.functions)
    distinct = _groups(stages)[0].size
    few = distinct == 1 or distinct * pieces <= _AFFORDABLE_PIECES
    return few and len(stages) <= _LONGEST_CHAIN


def fold(stages: Sequence[Stage], low: Array, high: Array) -> tuple[list[Curve], Array, Array]:
    """The distinct curves, each neuron's choice of them, and each one's least and greatest value.

    `low` and `high` bound what each neuron feeds into its first stage.
    """
    examples, kind = _groups(stages)
    lows, highs = np.full(examples.size, np.inf), np.full(examples.size, -np.inf)
    np.minimum.at(lows, kind, low)
    np.maximum.at(highs, kind, high)
    curves, images, pieces = [], [], 0
    for neuron, lowest, highest in zip(examples, lows, highs, strict=True):
        curves.append(_fold_neuron(stages, neuron, lowest, highest))
        images.append(curves[-1].image(lowest, highest))
        pieces += curves[-1].pieces
        within_limit(pieces, MAX_PIECES, "pieces in one layer")
    return curves, kind, np.array(images)


def _fold_neuron(stages: Sequence[Stage], neuron: int, low: float, high: float) -> Curve:
    # Ranges flow forwards and saturation backwards: either gives a rounding finitely many steps.
    links = []
    for stage in stages:
        function = stage.functions[stage.kind[neuron]]
        scale, shift = stage.scale[neuron], stage.shift[neuron]
        low, high = sorted(scale * end + shift if scale else shift for end in (low, high))
        links.append((function, scale, shift, low, high))
        low, high = function.image(low, high)
    folded = IDENTITY
    for function, scale, shift, low, high in reversed(links):
        if isinstance(function, Rounding):
            folded = function.before(folded, low, high)
        else:
            folded = function if folded is IDENTITY else folded.after(function)
        within_limit(folded.pieces, MAX_PIECES, "pieces in one layer")
        if (scale, shift) != (1, 0):
            folded = folded.after_affine(scale, shift)
    return folded


def _groups(stages: Sequence[Stage]) -> tuple[Array, Array]:
    """One example of each set of neurons that all stages treat alike, and each neuron's set."""
    group = np.zeros(stages[0].kind.size, dtype=np.int64)
    for stage in stages:
        for column in (stage.kind, stage.scale, stage.shift):
            if (column != column[0]).any():
                rank = np.unique(column, return_inverse=True)[1]
                group = np.unique(group * group.size + rank, return_inverse=True)[1]
    return np.unique(group, return_index=True)[1], group
