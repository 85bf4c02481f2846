"""One operator at work: its operands, what the file says of them, and its fused activation."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from tflite import ActivationFunctionType

from stairverify.errors import InputError
from stairverify.formats.tflite import requantization, wide
from stairverify.formats.tflite.requantization import Levels, Multiplier, half_away
from stairverify.formats.tflite.stored import FULL_INTEGER, StoredTensor
from stairverify.formats.tracing import operations as ops
from stairverify.formats.tracing.operations import Tensor
from stairverify.formats.tracing.traced import Traced
from stairverify.model.arrays import Array

Bounds = tuple[float, float]
UNCLIPPED: Bounds = (-math.inf, math.inf)
_FUSED: dict[int, Bounds] = {
    ActivationFunctionType.NONE: UNCLIPPED,
    ActivationFunctionType.RELU: (0, math.inf),
    ActivationFunctionType.RELU_N1_TO_1: (-1, 1),
    ActivationFunctionType.RELU6: (0, 6),
}


@dataclass(frozen=True)
class Call:
    """`values` and `tensors` go by the operator's inputs, and lack those that are left out."""

    values: dict[int, Tensor]
    tensors: dict[int, StoredTensor]
    results: list[StoredTensor]
    options: Any
    batch: int  # above 1 if the model is run on one row of a batch of this size
    is_reference: bool  # whether only the reference kernels count

    @property
    def output(self) -> StoredTensor:
        return self.results[0]

    def with_operands(self, *order: int) -> "Call":
        moves = {new: old for new, old in enumerate(order) if old in self.values}
        values = {new: self.values[old] for new, old in moves.items()}
        tensors = {new: self.tensors[old] for new, old in moves.items()}
        return replace(self, values=values, tensors=tensors)

    def with_values(self, *values: Tensor) -> "Call":
        return replace(self, values=dict(enumerate(values)))

    def constant(self, at: int, role: str) -> Array:
        return ops.constant(self.values[at], role)

    def is_quantized(self, *operands: int, weights: int | None = None) -> bool:
        """Whether the kernel works on levels. These operands must be of the result's type.

        So must the weights, which may also be int8 if that type is int16.
        """
        if weights is not None and not (self.is_wide and self.tensors[weights].dtype == np.int8):
            operands = (*operands, weights)
        types = {self.tensors[at].dtype.name for at in operands} | {self.output.dtype.name}
        if types in ({"float32", "int8"}, {"float32", "uint8"}):
            raise InputError(
                "it has 8-bit weights but float activations, which its kernel quantizes anew for "
                f"each input (dynamic-range quantization): {FULL_INTEGER}"
            )
        if len(types) > 1 or "float16" in types:
            raise InputError(f"it is not supported on {' and '.join(sorted(types))}")
        return self.output.is_quantized

    @property
    def is_wide(self) -> bool:
        return bool(self.output.dtype == np.int16)

    @property
    def span(self) -> int:
        """The furthest that a value of the result's type can be from a zero point."""
        return 2**15 if self.is_wide else 255

    def require_floats(self, *operands: int) -> None:
        if self.is_quantized(*operands) or self.output.dtype.kind != "f":
            raise InputError(
                "it is supported only on floats: convert the model without optimizations, or use "
                "another layer in its place"
            )

    def require_same_levels(self, *operands: int) -> None:
        """For kernels that pass stored values on as they are."""
        tensors = [*self.results, *(self.tensors[at] for at in operands)]
        if not all(map(self.output.has_levels_of, tensors)):
            raise InputError(f"its operands differ in type, scale or zero point: {FULL_INTEGER}")

    def whole(self, at: int) -> Tensor:
        """An integer operand, on which arithmetic is exact."""
        x = self.values[at]
        return ops.cast(x, np.dtype(np.int32)) if isinstance(x, Traced) else x.astype(np.float64)

    def counts(self, at: int) -> Tensor:
        """A quantized operand's levels, counted from its zero point."""
        return ops.subtract(self.whole(at), np.array(self.tensors[at].zero_point))

    def largest_count(self, at: int) -> float:
        """The greatest magnitude that `counts` can have."""
        varies = isinstance(self.values[at], Traced)
        return float(np.abs(self.tensors[at].levels if varies else self.counts(at)).max())

    @property
    def fused(self) -> Bounds:
        code = self.options.FusedActivationFunction() if self.options else 0
        if code not in _FUSED:
            raise InputError("its fused activation is not supported: make that its own layer")
        return _FUSED[code]

    def clipped(self, x: Tensor, bounds: Bounds) -> Tensor:
        low, high = (np.array(end) if math.isfinite(end) else None for end in bounds)
        return ops.clip(x, low, high)

    def levels(self, bounds: Bounds) -> Levels:
        """The levels of the result that an activation leaves, counted from the zero point."""
        ends = half_away(np.array(bounds, np.float32) / np.float32(self.output.scale))
        low, high = np.clip(ends, *self.output.levels).astype(int).tolist()
        return low, high

    def ratios(self, factor: float = 1.0) -> tuple[float, float]:
        """The input's scale times the factor over the result's, as versions of LiteRT have it.

        Later ones work it out in double precision, and earlier ones in single.
        """
        source, result = self.tensors[0].scale, self.output.scale
        single = np.float32(source) * np.float32(factor) / np.float32(result)
        return source * factor / result, float(single)

    def rescaled(
        self, whole: Tensor, factor: float, peak: int, bounds: Bounds, error: float = 0.0
    ) -> Tensor:
        """As `requantized`, by one of the `ratios`."""
        later, earlier = (Multiplier.rounding_twice(each, error) for each in self.ratios(factor))
        is_exact = self.is_reference and later.agrees_with(earlier, self.levels(bounds), peak)
        return replace(self, is_reference=is_exact).requantized(whole, [later], peak, bounds)

    def requantized(
        self, sums: Tensor, multipliers: Sequence[Multiplier], peak: Array | float, bounds: Bounds
    ) -> Tensor:
        """The result's stored values, from sums whose magnitude is at most `peak`."""
        requantize = wide.requantize if self.is_wide else requantization.requantize
        counts = requantize(sums, multipliers, peak, self.levels(bounds), self.is_reference)
        return self.stored(counts, bounds)

    def stored(self, counts: Tensor, bounds: Bounds) -> Tensor:
        """The result's stored values, given its levels after an activation."""
        scale, zero_point = np.float32(self.output.scale), np.float32(self.output.zero_point)
        # XNNPACK rounds an activation's ends in its own way, which matters if one is a tie.
        real = np.array(bounds, np.float32)
        for ends in (real / scale, real * (np.float32(1) / scale)):
            theirs = np.clip(np.rint(ends + zero_point) - zero_point, *self.output.levels)
            if tuple(theirs) != self.levels(bounds) and not (self.is_reference or self.is_wide):
                counts = ops.allow(counts, absolute=1.0)
                break
        return ops.add(counts, np.array(self.output.zero_point))
