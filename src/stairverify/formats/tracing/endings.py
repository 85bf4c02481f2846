"""A model's final softmax or sigmoid, which is dropped, and the ties that it can add.

Both are monotone, so logits rank the classes as probabilities do. But rounding, and above all a
quantizer, can give two logits the same probability. The network's `resolution` is a lead of one
logit over all others that is sure to survive.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
from scipy import special

from stairverify.errors import InputError
from stairverify.formats.tracing.traced import Traced
from stairverify.model.arrays import Array

Kind = Literal["softmax", "log-softmax", "sigmoid"]

NAME_THE_LOGITS = "name the tensor before it with --model-output, or export the model without it"

# A softmax keeps apart logits that are `_SOFTMAX_ROUNDING` machine epsilons apart, unless both lie
# further than `SOFTMAX_DEPTH` below the largest, where float32's exponential underflows.
SOFTMAX_DEPTH = 80.0
_SOFTMAX_ROUNDING = 256
_SIGMOID_ROUNDING = 8  # machine epsilons of absolute error
_CHECK_TOLERANCE, _CLIPPED = 1e-5, 1e-3


@dataclass(frozen=True)
class Ending:
    """The model reports about `scale * clip(p, floor, ceiling) + shift` for a probability p."""

    kind: Kind
    size: int  # the number of logits
    epsilon: float = 0.0  # of the precision that it is computed in
    error: float = 0.0  # of a kernel that only approximates p
    step: float = 0.0  # rounding to a quantizer's levels moves p by half of this at most
    floor: float = -math.inf
    ceiling: float = math.inf
    scale: float = 1.0
    shift: float = 0.0

    def quantized(self, scale: float, zero_point: float, low: float, high: float) -> "Ending":
        """After rounding to the whole numbers from `low` to `high`."""
        counted = self._mapped(1 / scale, zero_point)
        step = 1 / counted.scale
        if self.kind == "softmax":  # onnxruntime multiplies by 1 / step, rounded down
            step = step / (1 - step) if step < 1 else math.inf
        floor, ceiling = ((end - counted.shift) / counted.scale for end in (low, high))
        floor, ceiling = max(floor, self.floor), min(ceiling, self.ceiling)
        return replace(counted, step=self.step + step, floor=floor, ceiling=ceiling)

    def dequantized(self, scale: float, zero_point: float) -> "Ending":
        return self._mapped(scale, -scale * zero_point)

    def in_real_arithmetic(self) -> "Ending":
        """Several sigmoids stay as they are, since the network has clipped their logits."""
        return self if self.kind == "sigmoid" and self.size > 1 else replace(self, epsilon=0.0)

    @property
    def uncertainty(self) -> float:
        """How far rounding may move a probability, be it towards another."""
        rounding = _SIGMOID_ROUNDING * self.epsilon if self.kind == "sigmoid" else 0.0
        return self.step / 2 + self.error + rounding

    @property
    def reach(self) -> float:
        """How far a reported probability may be off. onnxruntime's softmax scales all down."""
        return self.uncertainty + self.step * (self.kind == "softmax")

    @property
    def threshold(self) -> float:
        """The output that stands for a probability of one half."""
        return round(self.scale / 2 + self.shift, 12)  # as the two are rounded products

    @property
    def logit_range(self) -> tuple[float, float]:
        """Beyond this, several sigmoids are too flat to rank, so the network clips its logits."""
        if self.kind != "sigmoid" or self.size == 1 or not self.uncertainty:
            return -math.inf, math.inf
        highest = (1 + math.sqrt(1 - 4 * self._least_slope)) / 2
        ends = max(1 - highest, self.floor), min(highest, self.ceiling)
        return float(special.logit(ends[0])), float(special.logit(ends[1]))

    def resolution(self, *, crowded: bool = False) -> float:
        """The lead over all other logits that keeps the largest on top. It may be infinite.

        If `crowded`, it is the lead over one other logit, however near the rest are.
        """
        if self.kind != "sigmoid":
            return self._softmax_resolution(crowded) + _SOFTMAX_ROUNDING * self.epsilon
        if self.size > 1:
            low, high = self.logit_range
            lead = 2 * self.uncertainty / self._least_slope if self.uncertainty else 0.0
            return lead if low < high else math.inf
        reachable = self.uncertainty < min(0.5, self.ceiling - 0.5, 0.5 - self.floor)
        return float(special.logit(0.5 + self.uncertainty)) if reachable else math.inf

    def bounds(self, low: Array, high: Array) -> tuple[Array, Array]:
        """What the model may report, if the network's outputs lie between these."""
        if self.kind == "sigmoid":
            least, most = self.logit_range
            low = special.expit(np.where(low <= least + _CLIPPED, -np.inf, low))
            high = special.expit(np.where(high >= most - _CLIPPED, np.inf, high))
        elif not np.isfinite([low, high]).all():
            low, high = np.full(low.size, -np.inf), np.full(low.size, np.inf)
        else:
            own = np.eye(low.size, dtype=bool)
            extremes = np.where(own, low, high), np.where(own, high, low)
            low, high = (np.diagonal(special.log_softmax(rows, axis=1)) for rows in extremes)
            if self.kind == "softmax":
                low, high = np.exp(low), np.exp(high)
        reach = self.reach + _CHECK_TOLERANCE * (1 + np.abs(low))
        low, high = np.minimum(low, self.ceiling) - reach, np.maximum(high, self.floor) + reach
        return self.scale * low + self.shift, self.scale * high + self.shift

    @property
    def _least_slope(self) -> float:
        # A narrower range has steeper ends, and so a finer resolution. This balances the two.
        return min(math.sqrt(2 * self.uncertainty), 0.2)

    def _mapped(self, scale: float, shift: float) -> "Ending":
        if not 0 < scale < math.inf:
            raise InputError(f"the scale after a {self.kind} must be positive")
        return replace(self, scale=self.scale * scale, shift=self.shift * scale + shift)

    def _softmax_resolution(self, crowded: bool) -> float:
        def is_clear(lead: float) -> bool:
            ratio = math.exp(-lead)
            total = self.size - 1 + ratio if crowded else 1 + (self.size - 1) * ratio
            # The least that the winner gets, the most that the other gets, and their least gap.
            first, second, gap = 1 / total, ratio / (1 + ratio), (1 - ratio) / total
            if self.kind == "log-softmax":
                first, second, gap = math.log(first), math.log(second), lead
            top, bottom = self.ceiling, self.floor
            return min(gap, first - bottom, top - second, top - bottom) > 2 * self.uncertainty

        if not self.uncertainty:
            return 0.0
        unclear, clear = 0.0, SOFTMAX_DEPTH
        if not is_clear(clear):
            return math.inf
        for _ in range(40):
            middle = (unclear + clear) / 2
            unclear, clear = (unclear, middle) if is_clear(middle) else (middle, clear)
        return clear


@dataclass(frozen=True)
class Probabilities:
    """What an ending makes of traced logits. It can only be reshaped, quantized and dropped."""

    logits: Traced
    ending: Ending
    dtype: np.dtype

    @classmethod
    def of(cls, kind: Kind, logits: Traced) -> "Probabilities":
        # Integer logits stand for a kernel that works in float32, or states its own error.
        dtype = np.dtype("float64" if logits.roundoff.dtype == np.float64 else "float32")
        return cls(logits, Ending(kind, logits.size, float(np.finfo(dtype).eps)), dtype)

    @property
    def is_plain_sigmoid(self) -> bool:
        return self.ending == Probabilities.of("sigmoid", self.logits).ending

    def rearranged(self, move: Callable[[Array], Any]) -> "Probabilities":
        order = np.asarray(move(np.arange(self.size).reshape(self.shape)))
        if not np.array_equal(np.sort(order, axis=None), np.arange(self.size)):
            require_no_probabilities([self])
        return replace(self, logits=self.logits.rearranged(move))

    def cast(self, dtype: np.dtype) -> "Probabilities":
        if dtype.kind != "f":
            return replace(self, dtype=dtype)
        if dtype.itemsize < 4:
            raise InputError(f"its probabilities are in half precision: {NAME_THE_LOGITS}")
        epsilon = max(self.ending.epsilon, float(np.finfo(dtype).eps))
        return replace(self, ending=replace(self.ending, epsilon=epsilon), dtype=dtype)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.logits.shape

    @property
    def ndim(self) -> int:
        return self.logits.ndim

    @property
    def size(self) -> int:
        return self.logits.size


def require_no_probabilities(inputs: Iterable[Any]) -> None:
    for value in inputs:
        if isinstance(value, Probabilities):
            raise InputError(
                f"it follows a {value.ending.kind}, which is supported only at the end: "
                "if that gives the scores, name it with --model-output"
            )
