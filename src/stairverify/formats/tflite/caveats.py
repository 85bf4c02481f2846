"""Operators that some runtime computes otherwise, by more than the allowance covers."""

from collections.abc import Iterator

import numpy as np

from stairverify.formats.tflite import requantization
from stairverify.formats.tflite.calls import Call
from stairverify.formats.tracing.operations import Tensor

MICRO, OPTIMIZED = "TensorFlow Lite Micro", "LiteRT's optimized kernels"
# The converter then knows every shape, and writes a dilated convolution as one operator.
_FIX_THE_BATCH = "convert the model with a batch size of 1"


def caveats(kind: str, call: Call, results: list[Tensor]) -> Iterator[tuple[str, str]]:
    """Each runtime that is not covered, and why. They are told from the file, with none at hand."""
    source, result = call.tensors[0], call.output
    if call.batch == 1 and [x.shape for x in results] != [each.shape for each in call.results]:
        yield MICRO, f"takes a wrong shape from the file: {_FIX_THE_BATCH}"
    if kind == "SPACE_TO_BATCH_ND" and call.values[2].any():
        yield MICRO, f"pads with another value than zero: {_FIX_THE_BATCH}"
    if kind == "RELU6" and source.dtype.kind == "i" and not source.has_levels_of(result):
        yield MICRO, "does not rescale: put it right after a layer that it can be fused into"
    if (
        kind == "TANH"
        and result.dtype == np.int8
        and (result.scale, result.zero_point) != (2**-7, 0)
    ):
        yield MICRO, "takes its result's scale to be 1/128: convert the model again"
    is_biased = kind == "TRANSPOSE_CONV" and 3 in call.tensors
    if is_biased and call.is_wide and call.tensors[3].dtype == np.int32:
        yield MICRO, "takes its bias to have 64 bits: convert the model with such biases"
    if kind == "DEPTHWISE_CONV_2D":
        channels = call.values[0].shape[3] * call.options.DepthMultiplier()
        if channels != call.values[1].shape[3]:
            yield MICRO, "takes a wrong depth multiplier from the file: convert the model again"
    if kind == "DEQUANTIZE" and source.scales.size > 1:
        yield MICRO, "uses one scale for all channels: store the weights as floats"
    # The allowance is a share of each weight, and this error is not.
    is_stored = kind == "DEQUANTIZE" and source.scales.size == 1 and source.data is not None
    if is_stored and requantization.dequantization_error(source):
        yield OPTIMIZED, "rounds the stored values otherwise: store them as floats"
