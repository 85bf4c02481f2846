"""ONNX's own test cases for the operators that we list. The first input is the model's."""

import functools
import importlib
import pkgutil
import re
import warnings

import numpy as np
import onnx
import pytest
from onnx import numpy_helper
from onnx.backend.test.case import node as cases

from stairverify import InputError
from stairverify.formats.onnx.graph import Graph
from stairverify.formats.onnx.reader import read_onnx
from stairverify.formats.onnx.registry import STANDARD

# What a case may be refused for. Each is a limit that docs/models.md states.
LIMITS = (
    "a cast to .* is not|uantizing to .* is not|in training mode|only its first output|antialias|"
    "two matrices|the mode '(cubic|tf_crop_and_resize|half_pixel_symmetric)'|holds (NaN|text)|"
    "computes in bfloat16|its reduction must be"
)
# These hold only for a tensor that depends on the input.
TRACED_LIMITS = (
    "its input .*has type|a cast to .* is not|must be constant|not supported on .* values|"
    "over all of two|empty tensor|does not depend on its input|operator is not supported|"
    "fills in infinity|with saturation|only the exponents"
)
# Of an input. Beyond it are pools of 32 x 32 x 32. One of those counts the overhang of ceil_mode
# as padding, where we do as onnxruntime does.
LARGEST, LARGEST_TRACED = 10_000, 400


@functools.cache
def cases_of(kind):
    """Importing an operator's module makes its cases; `collect_testcases` would make them all."""
    for module in pkgutil.iter_modules(cases.__path__):
        if module.name.replace("_", "").removesuffix("op") == kind.lower():
            with warnings.catch_warnings(action="ignore"):
                importlib.import_module(f"{cases.__name__}.{module.name}")
    return [
        case
        for case in cases._NodeTestCases
        if [node.op_type for node in case.model.graph.node] == [kind]
        and all(value.type.HasField("tensor_type") for value in case.model.graph.input)
    ]


def as_array(value):
    return (
        numpy_helper.to_array(value) if isinstance(value, onnx.TensorProto) else np.asarray(value)
    )


def with_constants(case, inputs, first):
    proto = onnx.ModelProto()
    proto.CopyFrom(case.model)
    for value, declared in list(zip(inputs, proto.graph.input, strict=True))[first:]:
        proto.graph.initializer.append(numpy_helper.from_array(value, declared.name))
    return proto


def on_constants(case, inputs, output):
    with np.errstate(all="ignore"):
        return Graph(with_constants(case, inputs, 0), ["unused"], output, "")(np.zeros(1))


def traced(case, inputs, output):
    """The network's outputs, with a dropped ending put back."""
    x = inputs[0].astype(np.float64).ravel()
    span = x.min(), x.max()
    model = read_onnx(with_constants(case, inputs, 1), "", span, output, whole_batch=True)
    y = model.network(x)
    return (y, y) if model.ending is None else model.ending.bounds(y, y)


def unless_refused(limits, evaluate, case, *arguments):
    try:
        return evaluate(case, *arguments)
    except InputError as error:
        if not re.search(limits, str(error)):
            pytest.fail(f"{case.name}: {error}")


@pytest.mark.parametrize("kind", sorted(STANDARD))
def test_each_case_is_met_or_refused_for_a_stated_limit(kind):
    met = 0
    for case in cases_of(kind):
        inputs, outputs = ([as_array(value) for value in part] for part in case.data_sets[0])
        if not all(0 < value.size <= LARGEST for value in inputs[:1]):
            continue
        close = {"rtol": case.rtol, "atol": 1e-3 if "float16" in case.name else 1e-5}
        for declared, output in zip(case.model.graph.output, outputs, strict=True):
            found = unless_refused(LIMITS, on_constants, case, inputs, declared.name)
            if found is None:
                continue
            expected, met = output.astype(float), met + 1
            assert found.shape == expected.shape, case.name
            assert np.allclose(found.astype(float), expected, equal_nan=True, **close), case.name
            if not inputs or inputs[0].size > LARGEST_TRACED or not np.isfinite(inputs[0]).all():
                continue
            if bounds := unless_refused(TRACED_LIMITS, traced, case, inputs, declared.name):
                nearest = np.clip(expected.ravel(), *bounds)
                assert np.allclose(nearest, expected.ravel(), **close), case.name
    assert met
