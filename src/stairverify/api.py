"""The public names, which `import stairverify` offers."""

from stairverify.errors import InputError, SolverError, StairverifyError
from stairverify.formats import load
from stairverify.mip.formulate import Embedding, Mip, Repaired
from stairverify.mip.separation.neuron import Cut, separate
from stairverify.model.activation import (
    PiecewiseLinear,
    absolute,
    clipped_relu,
    dorefa,
    hard_tanh,
    heaviside,
    interpolate,
    leaky_relu,
    relu,
    sign,
    steps,
    ternary,
)
from stairverify.model.box import Box
from stairverify.model.changes import region
from stairverify.model.layer import Layer
from stairverify.model.network import Network
from stairverify.model.spatial import convolution, max_pool
from stairverify.properties import check_property
from stairverify.properties.answer import Answer
from stairverify.questions.agreement import Comparison
from stairverify.questions.asking import verify_tolerance
from stairverify.questions.comparing import compare
from stairverify.questions.formulating import formulate
from stairverify.questions.monotonicity import monotone
from stairverify.questions.preprocessing import Preprocessing
from stairverify.questions.radius import Radius, radius
from stairverify.questions.ranges import OutputRange, output_range
from stairverify.verifiers import maximize, verify
from stairverify.verifiers.results import Maximum, Statistics, Verdict

__all__ = [
    "Answer",
    "Box",
    "Comparison",
    "Cut",
    "Embedding",
    "InputError",
    "Layer",
    "Maximum",
    "Mip",
    "Network",
    "OutputRange",
    "PiecewiseLinear",
    "Preprocessing",
    "Radius",
    "Repaired",
    "SolverError",
    "StairverifyError",
    "Statistics",
    "Verdict",
    "absolute",
    "check_property",
    "clipped_relu",
    "compare",
    "convolution",
    "dorefa",
    "formulate",
    "hard_tanh",
    "heaviside",
    "interpolate",
    "leaky_relu",
    "load",
    "max_pool",
    "maximize",
    "monotone",
    "output_range",
    "radius",
    "region",
    "relu",
    "separate",
    "sign",
    "steps",
    "ternary",
    "verify",
    "verify_tolerance",
]
