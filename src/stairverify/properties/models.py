"""Reading the model of each network that a property declares, and checking that they fit."""

import os
from collections.abc import Mapping
from contextlib import nullcontext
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
from stairverify.formats.vnnlib.variables import Declared, Tensor
from stairverify.model.arrays import Array
from stairverify.model.deployment import RuntimeName
from stairverify.model.inputs import described, order_note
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
        parts, (arithmetic, output, runtime) = [each.inputs for each in self.networks], reading
        low = min(case.box.lower[span].min() for case in spec.cases for span in parts)
        high = max(case.box.upper[span].max() for case in spec.cases for span in parts)
        if isinstance(self.given, Network):
            return _as_model(self.given, (low, high), reading)
        read = partial(
            read_model, self.given, (low, high), arithmetic, output=output, runtime=runtime
        )
        model, declared = read(), parts[0].stop - parts[0].start
        is_batch = model.batch > 1 and declared == model.batch * model.network.input_size
        return read(whole_batch=True) if is_batch else model

    def checked(self, model: ImportedModel, inputs: Array) -> ImportedModel:
        """`inputs` has a value for each of the property's inputs in each row."""
        order = self.order(model)
        with about(self.given) if _is_path(self.given) else nullcontext():
            model = model.checked(np.vstack([inputs[:, n.inputs][:, order] for n in self.networks]))
        is_unnamed = model.network.inputs and not _by_name(self.networks[0], model)
        return model.noting(order_note(model.inputs)) if is_unnamed else model

    def order(self, model: ImportedModel) -> Array:
        """For each of the model's values, its place among those that a network declares."""
        network = self.networks[0]
        places = np.arange(network.inputs.stop) - network.inputs.start
        parts = [tensor.span for tensor in _by_name(network, model)] or [network.inputs]
        return np.concatenate([places[span] for span in parts])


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
    tensors, inputs = _by_name(network, model) or network.of_role("X"), model.inputs
    if len(tensors) != len(inputs):
        if min(len(tensors), len(inputs)) > 1:
            raise InputError(f"{subject} declares {len(tensors)} tensors, for {described(inputs)}")
        return  # the one is the other's flat input in parts
    names = {each.name for each in inputs}
    for tensor, own in zip(tensors, inputs, strict=True):
        if tensor.name in names - {own.name}:
            raise InputError(
                f"{subject} declares {shown(tensor.name)} in the place of {own.name!r}: "
                f"use all the names, or else the order, of {described(inputs)}"
            )
        declared, taken = ([n for n in each.shape if n > 1] for each in (tensor, own))
        # The same values in another order would be a different property.
        if tensor.size != own.size or (min(len(declared), len(taken)) > 1 and declared != taken):
            raise InputError(
                f"{subject} declares an input of shape {list(tensor.shape)}, but the model's "
                f"{f'{own.name!r} ' * bool(own.name)}is {list(own.shape)}"
            )


def _by_name(network: Declared, model: ImportedModel) -> list[Tensor]:
    """In the model's order, if the declared inputs have the names of its own."""
    tensors = {tensor.name: tensor for tensor in network.of_role("X")}
    names = [each.name for each in model.inputs]
    return [tensors[name] for name in names] if tensors.keys() == set(names) else []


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
