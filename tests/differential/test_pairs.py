"""A float model against its quantized copy, held against enumeration in both runtimes."""

import itertools
import warnings
from typing import NamedTuple
from unittest import mock

import numpy as np
import pytest
from differential import onnx_families
from differential.harness import (
    FREE,
    OFFSETS,
    REACH,
    Subject,
    Tally,
    _images_near_a_boundary,
    moved_by,
    on_processor_time,
)

import stairverify as sv
from stairverify.formats import matching

SIZE = onnx_families.SIZE


class Model(NamedTuple):
    """With the scale and zero point of its input and its output; no scale for floats."""

    subject: Subject
    takes: tuple[float, int] = (0, 0)
    gives: tuple[float, int] = (0, 0)

    def fed(self, values):
        """Exactly, and as applications quantize their inputs in single precision."""
        (scale, zero), x = self.takes, np.float32(values)
        if not scale:
            return [values]
        ways = x / np.float64([[scale]]), x / np.float32(scale), x * np.float32(1 / scale)
        levels = [np.rint(way) + zero for way in ways] + [np.rint(ways[1] + np.float32(zero))]
        return list(
            {each.tobytes(): each for each in np.clip(levels, *self.subject.input_range)}.values()
        )

    def outputs(self, *feeds):
        return [real(run(x), *self.gives) for x in feeds for run in self.subject.runtimes]


def real(levels, scale, zero):
    return (scale or 1) * (levels.astype(float) - zero)


def from_onnxruntime(architecture, seed, folder):
    quantized = onnx_families.quantized(architecture, seed, folder)
    original = onnx_families.in_onnxruntime(folder / "float.onnx", quantized.input_range)
    return [Model(original), Model(quantized)]


def from_the_converter(architecture, seed, folder):
    """Without a softmax. Seeds take turns at int8 and uint8, and the ranges."""
    pytest.importorskip("tensorflow")
    from differential import tflite_families

    found = []
    for name, kind in ("float", "none"), ("quantized", ("int8", "uint8")[seed // 2 % 2]):
        (folder / name).mkdir()
        with mock.patch.object(tflite_families, "TYPES", [kind] * 4):
            subject = tflite_families.converted(architecture, 8 * (seed // 3), folder / name)
        interpreter = tflite_families.litert.Interpreter(str(subject.source))
        ends = interpreter.get_input_details() + interpreter.get_output_details()
        found.append(Model(subject, *(end["quantization"] for end in ends)))
    return found


def examine(models, seed, questions):
    """Odd seeds put the quantized model first. Counterexamples must hold in the first runtimes."""
    rng, tally = np.random.default_rng(seed), Tally()
    leading, second = models = models[:: (1, -1)[seed % 2]]
    first = leading.subject
    with warnings.catch_warnings(action="ignore"):
        nets = [sv.load(model.subject.source) for model in models]

    def outputs(pixels):
        x = first.scaled(pixels)
        return leading.outputs(x), second.outputs(*second.fed(real(x, *leading.takes)))

    images = itertools.islice(_images_near_a_boundary(first, SIZE, rng), questions)
    for number, (pixels, _, free) in enumerate(images):
        reach, ties = rng.integers(REACH + 1), ("unsafe", "first")[number % 2]
        moved = moved_by(pixels, free[:FREE], OFFSETS[np.abs(OFFSETS).max(axis=1) <= reach])
        every = list(itertools.product(*outputs(moved)))
        largest = max(np.abs(a - b).max() for a, b in every)
        epsilon = np.isin(np.arange(SIZE), free) * reach * first.step
        box = sv.Box.around(first.scaled(pixels), epsilon, first.input_range, first.step)
        for tolerance in None, largest * 0.999, largest * rng.choice([1.001, 1.5, 4]):
            with on_processor_time(), warnings.catch_warnings(action="ignore"):
                found = sv.compare(*nets, box, tolerance, time_limit=0.4, ties=ties)
            is_right = found.difference >= largest * (1 - 1e-6)
            if found.status == "unsafe":
                x = np.rint((found.counterexample - first.input_range[0]) / first.step)
                a, b = (each[0] for each in outputs(x[None]))
                is_right &= found.counterexample in box and differ(a, b, tolerance, ties)
            elif found.status == "robust":
                is_right &= not any(differ(a, b, tolerance, ties) for a, b in every)
            story = f"seed {seed}, image {number}, tolerance {tolerance}: {found}"
            tally.add("pairs", found.status, is_right, story)
    return tally


def differ(a, b, tolerance, ties):
    if tolerance is not None:
        return np.abs(a - b).max() > tolerance
    if ties == "first":
        return (a.argmax(axis=1) != b.argmax(axis=1)).any()
    return ((a == a.max(axis=1)[:, None]) != (b == b.max(axis=1)[:, None])).any()


@pytest.mark.parametrize("family", [from_onnxruntime, from_the_converter])
@pytest.mark.parametrize(
    ("seed", "architecture"), list(enumerate(["dense", "max-pool", "residual"]))
)
def test_a_sample(family, architecture, seed, tmp_path):
    examine(family(architecture, seed, tmp_path), seed, 4).require_right(0.4)


@pytest.mark.slow
@pytest.mark.parametrize("family", [from_onnxruntime, from_the_converter])
@pytest.mark.parametrize("architecture", ["dense", "max-pool", "average-pool", "residual"])
@pytest.mark.parametrize("seed", range(3, 9))
def test_the_sweep(family, architecture, seed, tmp_path):
    examine(family(architecture, seed, tmp_path), seed, 12).require_right(0.3)


def test_pixels_that_lie_on_the_ties_of_the_second_input(tmp_path, monkeypatch):
    models = from_the_converter("dense", 4, tmp_path)
    examine(models, 4, 2).require_right(0.3)
    monkeypatch.setattr(matching, "_QUANTIZING", 0)
    assert examine(models, 4, 2).false


def test_it_fails_with_a_wrong_zero_point(tmp_path, monkeypatch):
    right = matching._quantizer
    monkeypatch.setattr(
        matching,
        "_quantizer",
        lambda given, taken, kind: right(given, taken._replace(zero_point=-120), kind),
    )
    assert examine(from_the_converter("dense", 0, tmp_path), 0, 4).false
