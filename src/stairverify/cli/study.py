"""A model and the inputs to examine, read from the options and checked before any work starts."""

import argparse
import math
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from stairverify.cli.options import clip_range
from stairverify.cli.terminal import counted, say, show_notes
from stairverify.errors import InputError
from stairverify.formats.data.datasets import Dataset, read_dataset, read_labels
from stairverify.formats.imported import ImportedModel
from stairverify.formats.models import read_model
from stairverify.formats.reading import about
from stairverify.formats.tracing.builder import UNBOUNDED, InputRange
from stairverify.model.arrays import Array

_FLOAT32_ERROR = 2e-7


@dataclass(frozen=True)
class Sample:
    index: int
    file: str
    x: Array  # flat, as the model gets it
    label: int | None  # None for the model's own prediction


@dataclass(frozen=True)
class Study:
    model: ImportedModel
    samples: list[Sample]
    stored_shape: tuple[int, ...]


def prepare(options: argparse.Namespace) -> Study:
    """Read everything, and say how it was understood."""
    clip = clip_range(options)
    model = read_model(options.model, clip)
    classes = model.network.output_size
    if classes < 2:
        raise InputError(f"{options.model} has one output and no classes: use 'stairverify check'")
    data = read_dataset(options.inputs, model.input_shape, options.label_column)
    rows = _selected(options.select, len(data.inputs))
    labels, origin = _labels(options, data, classes)
    inputs = _scaled(data.inputs[rows], options.scale, options.offset)
    low, high = inputs.min(), inputs.max()
    _check_range(low, high, clip)
    with about(options.model):
        model = model.checked()

    show_notes([*model.notes, *data.notes])
    unscaled = (options.scale, options.offset, clip) == (1, 0, UNBOUNDED)
    if unscaled and high > 1 and (inputs == np.rint(inputs)).all():
        show_notes([f"the model gets whole numbers up to {high:g}: does it need --scale?"])
    say(f"model     {describe(options.model, model)}")
    formula = f"{options.scale} * stored value {'-+'[options.offset >= 0]} {abs(options.offset)}"
    scaling = "as stored" if (options.scale, options.offset) == (1, 0) else f"as {formula}"
    say(f"inputs    {len(rows):,} of {len(data.inputs):,}, {scaling}: from {low:g} to {high:g}")
    say(f"clipping  {'none' if clip == UNBOUNDED else f'to [{clip[0]:g}, {clip[1]:g}]'}")
    say(f"labels    {origin}")
    samples = [
        Sample(row, data.files[row], x, None if labels is None else int(labels[row]))
        for row, x in zip(rows, np.clip(inputs, *clip, out=inputs), strict=True)
    ]
    return Study(model, samples, data.shape)


def describe(path: str, model: ImportedModel) -> str:
    checked = f", checked against {model.runtime}" if model.runtime else ""
    return f"{path} ({model.format}, {counted(len(model.network.layers), 'layer')}{checked})"


def _selected(spans: list[tuple[int, int | None]] | None, count: int) -> list[int]:
    rows: dict[int, None] = {}
    for start, stop in spans or [(0, None)]:
        if start >= count:
            raise InputError(f"--select asks for input {start}, but the last is {count - 1}")
        rows |= dict.fromkeys(range(count)[start:stop])
    if not rows:
        raise InputError("--select selects nothing: START:STOP ends before STOP")
    return list(rows)


def _labels(options: argparse.Namespace, data: Dataset, classes: int) -> tuple[Array | None, str]:
    count = len(data.inputs)
    if options.label is not None:
        labels, origin = np.full(count, options.label), f"{options.label} for every input"
    elif options.labels is not None:
        labels, origin = read_labels(options.labels, count), f"from {options.labels}"
    elif data.labels is not None:
        labels, origin = data.labels, "stored with the inputs"
    else:
        return None, "the model's own predictions"
    for label in (labels.min(), labels.max()):
        if not 0 <= label < classes:
            raise InputError(f"a label is {label}, but the model's classes are 0 to {classes - 1}")
    return labels, origin


def _scaled(stored: Array, scale: Fraction, offset: Fraction) -> Array:
    if not scale:
        raise InputError("--scale must not be zero")
    with np.errstate(over="ignore", invalid="ignore"):
        return stored * np.array([float(scale.numerator)]) / float(scale.denominator) + float(
            offset
        )


def _check_range(low: float, high: float, clip: InputRange) -> None:
    if not max(abs(low), abs(high)) <= np.finfo(np.float32).max:
        raise InputError(f"the inputs run from {low:g} to {high:g}, which is too large")
    # An input that was saved in single precision may miss the range by its rounding error.
    slack = 0 if math.isinf(clip[0]) else _FLOAT32_ERROR * max(map(abs, clip))
    if low < clip[0] - slack or high > clip[1] + slack:
        raise InputError(
            f"the inputs run from {low:.8g} to {high:.8g}, outside the clip range "
            f"[{clip[0]:g}, {clip[1]:g}]: scale them with --scale and --offset"
        )
