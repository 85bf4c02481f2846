"""The QOperator form, and quantized probabilities, in onnxruntime's integer kernels."""

from functools import partial

import numpy as np
import pytest
from differential.harness import examine, random_pixels
from differential.onnx_families import (
    ARCHITECTURES,
    SHAPE,
    SIZE,
    floating,
    with_integer_kernels,
)
from differential.thresholds import examine_properties, examine_tolerances
from formats.onnx_models import quantize_static
from onnxruntime.quantization import QuantFormat, QuantType


def qoperator(architecture, seed, folder):
    """Seeds take turns at the ranges, per-channel scales, int8 and uint8, and a softmax."""
    original = floating(architecture, seed, folder, "Softmax" if seed % 3 == 0 else None)
    unsigned = seed // 4 % 2
    path = quantize_static(
        original.source,
        original.scaled(random_pixels(np.random.default_rng(0), 100, SIZE)).reshape(-1, 1, *SHAPE),
        quant_format=QuantFormat.QOperator,
        per_channel=bool(seed // 2 % 2),
        activation_type=QuantType.QUInt8 if unsigned else QuantType.QInt8,
    )
    return with_integer_kernels(path, original.input_range, unsigned)


def require_right(architecture, seed, folder, questions):
    tied = seed % 2 or architecture == "average-pool" or seed % 3 == 0  # the last has a softmax
    tally = examine(partial(qoperator, architecture), seed, folder, questions)
    tally.require_right(0.3 if tied else 0.8)


@pytest.mark.parametrize(("architecture", "seed"), [("residual", 102), ("average-pool", 104)])
def test_a_sample(architecture, seed, tmp_path):
    require_right(architecture, seed, tmp_path, questions=16)


@pytest.mark.slow
@pytest.mark.parametrize("architecture", ARCHITECTURES)
@pytest.mark.parametrize("seed", range(8))
def test_the_sweep(architecture, seed, tmp_path):
    require_right(architecture, seed, tmp_path, questions=104)


@pytest.mark.slow
@pytest.mark.parametrize("examine", [examine_properties, examine_tolerances])
@pytest.mark.parametrize("architecture", ARCHITECTURES)
@pytest.mark.parametrize("seed", [1, 2, 4, 7])
def test_thresholds(examine, architecture, seed, tmp_path):
    assert not examine(partial(qoperator, architecture), seed, tmp_path, questions=24).false
