"""Evaluating a Sequential or Functional model's configuration, on a traced input or on numbers."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from stairverify.errors import InputError
from stairverify.formats.graphs import evaluation_order
from stairverify.formats.keras.calls import Call, class_name
from stairverify.formats.keras.layers import LAYERS
from stairverify.formats.keras.stored import Config, LayerPath, StoredModel, layer_name
from stairverify.formats.limits import MAX_NODES, within_limit
from stairverify.formats.reading import about, refusing
from stairverify.formats.tracing.operations import Softmax, Tensor
from stairverify.model.arrays import whole_number

MODELS = ("Sequential", "Functional", "Model")
_PRECISIONS = ("float32", "float64")


class Use(NamedTuple):
    """One application of a layer, which may be shared."""

    layer: str
    number: int


@dataclass
class Graph:
    """Calling it runs the model on one input."""

    model: StoredModel
    notes: list[str] = field(default_factory=list)
    _calls: int = 0

    def input_tensor(self) -> tuple[tuple[int, ...], np.dtype]:
        """The shape, with a batch of one, and the type of the model's input."""
        serialized = self.model.serialized
        if class_name(serialized) not in MODELS:
            raise InputError(
                f"it is a {class_name(serialized)}: only Sequential and Functional models are read"
            )
        built = serialized["config"].get("build_input_shape")
        while class_name(serialized) in MODELS:
            serialized = _first_layer(serialized)
        config = serialized["config"]
        shape = config.get("batch_shape") or config.get("batch_input_shape") or built
        if not shape or None in shape[1:]:
            raise InputError("its input needs a fixed shape: start the model with `Input(shape)`")
        lengths = (whole_number(length, "each axis of its input", 1) for length in shape[1:])
        return (1, *lengths), _precision(config)

    def __call__(self, x: Tensor) -> Tensor:
        self._calls = 0
        return self._run_model(self.model.serialized, (), x)

    def _run_model(self, serialized: Config, path: LayerPath, x: Tensor) -> Tensor:
        config = serialized["config"]
        layers = config["layers"]
        if serialized["class_name"] == "Sequential":
            for layer in layers:
                if layer["class_name"] != "InputLayer":
                    x = self._run_layer((*path, (layer, layers)), [x])
            return x
        named = {layer_name(layer): layer for layer in layers}
        if len(named) < len(layers):
            raise InputError("two of its layers have the same name")
        source, result = _only(config, "input"), _only(config, "output")
        # Keras 2 counts a nested model's own graph as its first use, which is not listed.
        first: dict[str, int] = {}
        for use in _uses([result, [layer["inbound_nodes"] for layer in layers]]):
            first[use.layer] = min(use.number, first.get(use.layer, use.number))

        def node(use: Use) -> Any:
            layer = named[use.layer]
            unlisted = min(first[use.layer], 1) if layer["class_name"] in MODELS else 0
            return layer["inbound_nodes"][use.number - unlisted]

        values = {source: x}
        for use in evaluation_order(result, lambda use: [] if use == source else _uses(node(use))):
            if use != source:
                values[use] = self._run_layer(
                    (*path, (named[use.layer], layers)), node(use), values
                )
        return values[result]

    def _run_layer(self, path: LayerPath, given: Any, values: dict | None = None) -> Tensor:
        """`given` is the list of inputs, or with `values` a node that says where they are."""
        serialized = path[-1][0]
        kind = class_name(serialized)
        self._calls += 1
        within_limit(self._calls, MAX_NODES, "nodes")
        with about(f"layer {layer_name(serialized)!r} ({kind})"), refusing("it is malformed"):
            if kind not in LAYERS and kind not in MODELS:
                raise InputError("the layer is not supported")
            call = Call(
                serialized["config"], self.model, _precision(serialized["config"]), self.notes
            )
            inputs = given
            if values is not None:
                operands = _operands(given)
                inputs = [values[o] if isinstance(o, Use) else call.number(o) for o in operands]
            if any(isinstance(tensor, Softmax) for tensor in inputs):
                raise InputError("it follows a softmax, which is supported only at the end")
            if kind in MODELS:
                return self._run_model(serialized, path, *inputs)
            call.weights = self.model.weights(path)
            output = LAYERS[kind](call, *inputs)
            if call.weights:
                raise InputError("it has more weights than its configuration explains")
            return output


def _precision(config: Config) -> np.dtype:
    policy = config.get("dtype") or "float32"
    name = (
        policy["config"].get("name", policy["class_name"]) if isinstance(policy, dict) else policy
    )
    if name not in _PRECISIONS:
        raise InputError(f"it computes in {name}, and only float32 and float64 are supported")
    return np.dtype(name)


def _first_layer(serialized: Config) -> Config:
    config = serialized["config"]
    if serialized["class_name"] == "Sequential":
        return config["layers"][0]
    return {layer_name(layer): layer for layer in config["layers"]}[_only(config, "input").layer]


def _only(config: Config, role: str) -> Use:
    uses = list(_uses(config[f"{role}_layers"]))
    if len(uses) != 1:
        raise InputError(f"it has {len(uses)} {role}s, and must have exactly one")
    return uses[0]


def _as_use(entry: Any) -> Use | None:
    if isinstance(entry, dict) and entry.get("class_name") == "__keras_tensor__":
        entry = entry["config"]["keras_history"]
    listed = isinstance(entry, list | tuple) and len(entry) >= 2
    if listed and isinstance(entry[0], str) and isinstance(entry[1], int):
        return None if entry[0] == "_CONSTANT_VALUE" else Use(entry[0], entry[1])
    return None


def _uses(entry: Any) -> Iterator[Use]:
    """Every reference to a layer's output, wherever it is in a part of the configuration."""
    if use := _as_use(entry):
        yield use
    if isinstance(entry, dict | list) and not (use and isinstance(entry, dict)):
        for part in entry.values() if isinstance(entry, dict) else entry:
            yield from _uses(part)


def _operands(node: Any) -> list[Any]:
    """A node's inputs in order, each a `Use` or a constant."""
    if isinstance(node, dict):  # Keras 3
        arguments, keywords = node["args"], dict(node["kwargs"])
        entries = [entry for a in arguments for entry in (a if isinstance(a, list) else [a])]
    else:  # Keras 2 lists [layer, use, output, keywords] for each input
        entries = [node] if isinstance(node[0], str) else node
        keywords = dict(entries[0][3]) if len(entries[0]) > 3 else {}
        entries = [entry[2] if entry[0] == "_CONSTANT_VALUE" else entry for entry in entries]
    if "y" in keywords:
        entries = [*entries, keywords.pop("y")]
    for key, value in keywords.items():
        if key != "name" and value not in (None, False) and value != [None] * len(entries):
            raise InputError(f"calling it with {key}={value!r} is not supported")
    return [_as_use(entry) or entry for entry in entries]
