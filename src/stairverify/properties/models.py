"""Reading the model of each network that a property declares, and checking that they fit."""

import os
from collections.abc import Mapping
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from stairverify.errors import InputError
from stairverify.formats.imported import ImportedModel
from stairverify.formats.models import read_model
from stairverify.formats.reading import about
from stairverify.formats.tracing.builder import InputRange
from stairverify.formats.vnnlib.reader import Specification
from stairverify.formats.vnnlib.syntax import shown
from stairverify.formats.vnnlib.variables import Declared
from stairverify.model.arrays import Array
from stairverify.model.deployment import RuntimeName
from stairverify.model.network import Arithmetic, Network, require_arithmetic


class Reading(NamedTuple):
    """How every model is read."""

    arithmetic: Arithmetic
    output: str | None
    runtime: RuntimeName | None


class Source(NamedTuple):
    """A model as it was given, and the declared networks that it stands for."""

    given: Any
    networks: tuple[Declared, ...]

    def read(self, spec: Specification, reading: Reading) -> ImportedModel:
        spans, (arithmetic, output, runtime) = [each.inputs for each in self.networks], reading
        low = min(case.box.lower[span].min() for case in spec.cases for span in spans)
        high = max(case.box.upper[span].max() for case in spec.cases for span in spans)
        if isinstance(self.given, Network):
            return _as_model(self.given, (low, high), reading)
        read = partial(
            read_model, self.given, (low, high), arithmetic, output=output, runtime=runtime
        )
        model, declared = read(), spans[0].stop - spans[0].start
        is_batch = model.batch > 1 and declared == model.batch * model.network.input_size
        return read(whole_batch=True) if is_batch else model

    def checked(self, model: ImportedModel, inputs: Array) -> ImportedModel:
        """`inputs` has a value for each of the property's inputs in each row."""
        if (dtype := model.network.input_type) is not None and dtype.kind != "f":
            low, high = model.input_range  # its ends are among the samples
            model = replace(model, input_range=(np.ceil(low), np.floor(high)))
        with about(self.given) if _is_path(self.given) else nullcontext():
            return model.checked(np.vstack([inputs[:, each.inputs] for each in self.networks]))


def sources(spec: Specification, first: Any, others: Mapping[str, Any]) -> list[Source]:
    names = [network.name for network in spec.networks]
    for name in others:
        if name not in names:
            declared = ", ".join(map(shown, names)) or "none by name, as it is in VNN-LIB 1"
            raise InputError(f"a model is given for {name!r}, but it declares {declared}")
    models: dict[str, Any] = {names[0]: first}
    for network in spec.networks:
        name, owner = shown(network.name), network.equal_to or network.name
        if owner not in models and owner not in others:
            raise InputError(
                f"the network {name} has no model: give it with --network {name}=FILE, "
                "or in Python with networks="
            )
        model = models.setdefault(owner, others.get(owner))
        if not _is_same(model, others.get(network.name, model)):
            role = f"equal-to {shown(owner)}" if network.equal_to else "the first network"
            raise InputError(f"{name} is {role}, so it cannot have another model of its own")
    return [
        Source(model, tuple(n for n in spec.networks if owner == (n.equal_to or n.name)))
        for owner, model in models.items()
    ]


def require_fit(network: Declared, model: ImportedModel, is_alone: bool) -> None:
    subject = "it" if is_alone else f"its network {shown(network.name)}"
    counts = tuple(span.stop - span.start for span in (network.inputs, network.outputs))
    sizes = (model.network.input_size, model.network.output_size)
    if counts != sizes:
        raise InputError(
            f"{subject} declares {counts[0]} inputs and {counts[1]} outputs, "
            f"but the model has {sizes[0]} and {sizes[1]}"
        )
    # Several tensors are the model's flat input in parts.
    if len(tensors := network.of_role("X")) == 1:
        shapes = tensors[0].shape, model.input_shape
        declared, taken = ([length for length in shape if length > 1] for shape in shapes)
        # The same values in another order would be a different property.
        if len(declared) > 1 and len(taken) > 1 and declared != taken:
            raise InputError(
                f"{subject} declares an input of shape {list(shapes[0])}, "
                f"but the model's is {list(shapes[1])}"
            )


def notes(model: ImportedModel) -> tuple[str, ...]:
    network, found = model.network, model.notes
    if network.resolution and not model.ending:
        found += ("its model's final softmax or sigmoid is dropped: conditions are on logits",)
    if model.covered_arithmetic == "runtime" and not network.runtime:
        found += ("without its model's runtime, a witness is replayed in real arithmetic only",)
    return found


def _as_model(source: Network, input_range: InputRange, reading: Reading) -> ImportedModel:
    if reading.runtime is not None:
        raise InputError("a Network keeps the runtime that it was loaded for: pass the model")
    if reading.output is not None:
        raise InputError("a Network has no named tensors: pass the model to choose its output")
    require_arithmetic(reading.arithmetic)
    if source.runtime and source.resolution:
        raise InputError("the network lacks its model's final softmax or sigmoid: pass the model")
    forward, shape = source.runtime or source, (source.input_size,)
    return ImportedModel(
        source, "stairverify", shape, None, forward, input_range, arithmetic=reading.arithmetic
    )


def _is_path(source: Any) -> bool:
    return isinstance(source, str | os.PathLike)


def _is_same(a: Any, b: Any) -> bool:
    return a is b or (_is_path(a) and _is_path(b) and os.path.realpath(a) == os.path.realpath(b))
