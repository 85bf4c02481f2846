"""Rounding to a floating-point format of a few bits, which is a staircase with uneven steps."""

from dataclasses import dataclass, replace

import numpy as np

from stairverify.errors import InputError
from stairverify.formats.limits import MAX_PIECES, within_limit
from stairverify.formats.tracing import operations as ops
from stairverify.formats.tracing.curves import Curve, steps
from stairverify.formats.tracing.endings import require_no_probabilities
from stairverify.formats.tracing.operations import Tensor

# A traced tensor of one of ONNX's formats has this type, which holds all their values.
CARRIER = np.dtype(np.float16)


@dataclass(frozen=True)
class Minifloat:
    mantissa_bits: int
    least_exponent: float  # of a normal number
    largest: float

    def staircase(self) -> Curve:
        """To the nearest value, with ties to even, and saturating."""
        count = 2**self.mantissa_bits
        exponents = np.arange(self.least_exponent, np.log2(self.largest) + 1)
        within_limit(2 * count * (exponents.size + 1), MAX_PIECES // 4, "steps in one quantizer")
        normal = np.outer(2.0**exponents, 1 + np.arange(count) / count)
        levels = np.append(np.arange(count) / count * 2.0**self.least_exponent, normal)
        levels = np.append(levels, 2.0 ** (self.least_exponent + exponents.size))
        levels = np.append(-levels[:0:-1], levels)
        middles, gaps = (levels[:-1] + levels[1:]) / 2, np.diff(levels)
        tie_goes_down = np.rint(middles / gaps) < middles / gaps
        return steps(middles, tie_goes_down, np.clip(levels, -self.largest, self.largest))


FORMATS = {
    "float8_e4m3fn": Minifloat(3, -6, 448),
    "float8_e4m3fnuz": Minifloat(3, -7, 240),
    "float8_e5m2": Minifloat(2, -14, 57344),
    "float8_e5m2fnuz": Minifloat(2, -15, 57344),
    "float4_e2m1fn": Minifloat(1, 0, 6),
}


def converted(x: Tensor, dtype: np.dtype, saturate: int) -> Tensor:
    """Rounded to one of `FORMATS`."""
    require_no_probabilities([x])
    form = FORMATS[dtype.name]
    if isinstance(x, np.ndarray):
        wide = x.astype(np.result_type(np.float32, x.dtype))
        return (np.clip(wide, -form.largest, form.largest) if saturate else wide).astype(dtype)
    require_saturation(saturate)
    levels = ops.activate(x, form.staircase())
    return replace(levels, roundoff=replace(levels.roundoff, dtype=CARRIER))


def require_saturation(saturate: int) -> None:
    if not saturate:
        raise InputError("it turns large values into NaN or infinity: export it with saturation")
