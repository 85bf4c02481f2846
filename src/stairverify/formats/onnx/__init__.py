"""Reading ONNX and QONNX models."""

# Importing these registers their operators.
from stairverify.formats.onnx import (
    activations,
    arithmetic,
    einsum,
    indexing,
    integer_kernels,
    integers,
    logic,
    machine_learning,
    quantizers,
    recurrent,
    shapes,
    spatial,
    upsampling,
)

__all__ = [
    "activations",
    "arithmetic",
    "einsum",
    "indexing",
    "integer_kernels",
    "integers",
    "logic",
    "machine_learning",
    "quantizers",
    "recurrent",
    "shapes",
    "spatial",
    "upsampling",
]
