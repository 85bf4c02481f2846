"""The .nnet text format of ReLU networks, with its clipping and normalization."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from stairverify.errors import InputError
from stairverify.formats.imported import ImportedModel, trace_model
from stairverify.formats.limits import MAX_TEXT_BYTES, within_limit
from stairverify.formats.tracing import operations as ops
from stairverify.formats.tracing.builder import InputRange
from stairverify.formats.tracing.operations import Tensor
from stairverify.model.arrays import Array
from stairverify.model.inputs import Input

_START = re.compile(rb"(\xef\xbb\xbf)?\s*(//|\d+ *, *\d)")
_NO_LIMIT = float(np.finfo(np.float32).max)  # as converters write it
_NORMALIZED = (
    "inputs are clipped and normalized, and outputs scaled back, as the file says: "
    "give both in their original units"
)


def is_nnet(content: bytes) -> bool:
    return _START.match(content) is not None


@dataclass(frozen=True, eq=False)
class _Model:
    low: Array
    high: Array
    means: Array  # of each input, and then one for all outputs
    ranges: Array
    layers: list[tuple[Array, Array]]

    def __call__(self, x: Tensor) -> Tensor:
        x = ops.clip(x, self.low, self.high)
        x = ops.divide(ops.subtract(x, self.means[:-1]), self.ranges[:-1])
        for at, (weights, bias) in enumerate(self.layers):
            x = ops.add(ops.matmul(ops.maximum(x, 0) if at else x, weights.T), bias)
        return ops.add(ops.multiply(x, self.ranges[-1]), self.means[-1])


def read_nnet(content: bytes, input_range: InputRange) -> ImportedModel:
    """In double precision, as the format's own evaluators compute."""
    within_limit(len(content), MAX_TEXT_BYTES, "bytes of text")
    model = _parse(content.decode("utf-8-sig", "replace"))
    inputs = [Input("input", (1, model.low.size), np.dtype(np.float64))]
    imported = trace_model(model, "NNet", inputs, input_range)
    normalizes = model.means.any() or (model.ranges != 1).any()
    return imported.noting(_NORMALIZED) if normalizes else imported


def _parse(text: str) -> _Model:
    stripped = (line.strip() for line in re.split(r"\r\n?|\n", text))
    lines = [(n, s) for n, s in enumerate(stripped, 1) if s.strip(",") and not s.startswith("//")]
    rest = iter(lines)
    depth, inputs, outputs, _ = _sizes(
        rest, 4, "the counts of layers, inputs, outputs and the widest layer"
    )
    sizes = _sizes(rest, depth + 1, "the layers' sizes")
    if (sizes[0], sizes[-1]) != (inputs, outputs):
        raise InputError(f"its layers do not lead from {inputs} inputs to {outputs} outputs")
    if _row(rest, 1, "a flag").item():
        raise InputError("its symmetry flag is set, which evaluators treat differently: make it 0")
    low, high = (_row(rest, inputs, f"the inputs' {end}", True) for end in ("minima", "maxima"))
    means, ranges = (
        _row(rest, inputs + 1, f"the {what} of each input and of the outputs")
        for what in ("mean", "range")
    )
    if (low > high).any() or not ranges.all():
        raise InputError("an input's minimum exceeds its maximum, or a range is zero")
    layers = []
    for layer, (before, size) in enumerate(pairwise(sizes), 1):
        weights = [_row(rest, before, f"weights of layer {layer}") for _ in range(size)]
        bias = [_row(rest, 1, f"a bias of layer {layer}") for _ in range(size)]
        layers.append((np.array(weights), np.concatenate(bias)))
    if extra := next(rest, None):
        raise InputError(f"line {extra[0]} follows the last layer: check the layers' sizes")
    if lines[-2][1].endswith(",") and not lines[-1][1].endswith(","):
        raise InputError(f"it may be truncated: line {lines[-1][0]} lacks the final comma")
    return _Model(low, high, means, ranges, layers)


def _sizes(lines: Iterator[tuple[int, str]], count: int, what: str) -> list[int]:
    values = _row(lines, count, what)
    if (values < 1).any() or (values % 1).any():
        raise InputError(f"{what} must be positive whole numbers")
    return [int(value) for value in values]


def _row(lines: Iterator[tuple[int, str]], count: int, what: str, is_limit: bool = False) -> Array:
    number, line = next(lines, (0, ""))
    if not number:
        raise InputError(f"it is truncated: a .nnet file goes on with {what}")
    try:
        values = np.array(line.rstrip(", \t").split(","), dtype=np.float64)
    except ValueError:
        values = np.zeros(0)
    values = np.clip(values, -_NO_LIMIT, _NO_LIMIT) if is_limit else values
    if values.size != count or not np.isfinite(values).all():
        raise InputError(
            f"line {number} of a .nnet file must hold {what}, as {count:,} finite "
            f"number{'s between commas' * (count > 1)}, not {line[:40]!r}"
        )
    return values
