"""A model and a property that were read, and fit each other."""

import os
from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from stairverify.errors import InputError
from stairverify.files import PathLike
from stairverify.formats.imported import ImportedModel
from stairverify.formats.models import read_model
from stairverify.formats.reading import about
from stairverify.formats.tracing.builder import InputRange
from stairverify.formats.vnnlib.reader import Case, Specification, read_vnnlib
from stairverify.model.box import Box
from stairverify.model.deployment import RuntimeName
from stairverify.model.network import Arithmetic, Network, require_arithmetic
from stairverify.model.violation import Violation

_MOST_CENTRES = 100  # for the import check


@dataclass(frozen=True)
class Problem:
    model: ImportedModel
    spec: Specification
    cases: tuple[tuple[Case, Box], ...]  # those that hold an input which the model takes

    @property
    def arithmetic(self) -> Arithmetic:
        return self.model.covered_arithmetic

    @property
    def notes(self) -> tuple[str, ...]:
        network, notes = self.model.network, self.model.notes
        if network.resolution and not self.model.ending:
            notes += ("its model's final softmax or sigmoid is dropped: conditions are on logits",)
        if self.arithmetic == "runtime" and not network.runtime:
            notes += ("without its model's runtime, a witness is replayed in real arithmetic only",)
        return notes


def read_problem(
    source: Any,
    path: PathLike,
    arithmetic: Arithmetic,
    output: str | None,
    runtime: RuntimeName | None = None,
) -> Problem:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"expected the path of a VNN-LIB file, not {type(path).__name__}")
    spec = read_vnnlib(path)
    low = min(case.box.lower.min() for case in spec.cases)
    high = max(case.box.upper.max() for case in spec.cases)
    if isinstance(source, Network):
        if runtime is not None:
            raise InputError("a Network keeps the runtime that it was loaded for: pass the model")
        model = _as_model(source, (low, high), arithmetic, output)
    else:
        read = partial(read_model, source, (low, high), arithmetic, output=output, runtime=runtime)
        model = read()
        if model.batch > 1 and spec.inputs == model.batch * model.network.input_size:
            model = read(whole_batch=True)
    with about(path):
        _require_fit(spec, model)
        cases = _cases_taken(spec, model.network)
    centres = [box.centre for _, box in cases[:: 1 + len(cases) // _MOST_CENTRES]]
    with about(source) if isinstance(source, str | os.PathLike) else nullcontext():
        return Problem(model.checked(np.array(centres)), spec, cases)


def _as_model(
    source: Network, input_range: InputRange, arithmetic: Arithmetic, output: str | None
) -> ImportedModel:
    if output is not None:
        raise InputError("a Network has no named tensors: pass the model to choose its output")
    require_arithmetic(arithmetic)
    if source.runtime and source.resolution:
        raise InputError("the network lacks its model's final softmax or sigmoid: pass the model")
    forward, shape = source.runtime or source, (source.input_size,)
    return ImportedModel(
        source, "stairverify", shape, None, forward, input_range, arithmetic=arithmetic
    )


def _require_fit(spec: Specification, model: ImportedModel) -> None:
    sizes = (model.network.input_size, model.network.output_size)
    if (spec.inputs, spec.outputs) != sizes:
        raise InputError(
            f"it declares {spec.inputs} inputs and {spec.outputs} outputs, "
            f"but the model has {sizes[0]} and {sizes[1]}"
        )
    shapes = spec.tensors["X"].shape if spec.tensors else (), model.input_shape
    declared, taken = ([length for length in shape if length > 1] for shape in shapes)
    # The same values in another order would be a different property.
    if len(declared) > 1 and len(taken) > 1 and declared != taken:
        raise InputError(
            f"its input has shape {list(shapes[0])}, but the model's {list(shapes[1])}"
        )
    for case in spec.cases if model.ending else ():
        on_network(model, case.violations)


def on_network(model: ImportedModel, violations: Sequence[Violation]) -> Sequence[Violation]:
    """Violations about the network's outputs that cover these, which are about the model's."""
    always = [violation for violation in violations if not violation.coefficients.any()]
    return always or model.on_logits(violations)


def _cases_taken(spec: Specification, network: Network) -> tuple[tuple[Case, Box], ...]:
    types = network.input_type, spec.tensors["X"].dtype if spec.tensors else None
    ranges = [np.iinfo(dtype) for dtype in types if dtype is not None and dtype.kind != "f"]
    if not ranges:
        return tuple((case, case.box) for case in spec.cases)
    least, most = max(each.min for each in ranges), min(each.max for each in ranges)
    whole = (replace(case, bounds=case.bounds.whole(least, most)) for case in spec.cases)
    taken = [case for case in whole if case.bounds.clash() is None]
    if not taken:
        raise InputError(f"the inputs are whole numbers from {least} to {most}, but it allows none")
    return tuple((case, Box(case.box.lower, case.box.upper, step=1)) for case in taken)
