"""Evaluating a Sequential or Functional model's configuration, on a traced input or on numbers."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from stairverify.errors import InputError
from stairverify.formats.graphs import evaluation_order
from stairverify.formats.keras.calls import Call, class_name
from stairverify.formats.keras.layers import LAYERS
from stairverify.formats.keras.stored import Config, LayerPath, StoredModel, layer_name
from stairverify.formats.keras.wrappers import WRAPPERS, with_latent_weights
from stairverify.formats.limits import MAX_NODES, within_limit
from stairverify.formats.reading import about, refusing
from stairverify.formats.tracing import operations as ops
from stairverify.formats.tracing.endings import require_no_probabilities
from stairverify.formats.tracing.operations import Tensor
from stairverify.formats.tracing.traced import Traced
from stairverify.model.arrays import whole_number
from stairverify.model.inputs import Input

MODELS = ("Sequential", "Functional", "Model")
_PRECISIONS = ("float32", "float64")
_KEEP_VALUES = ("Flatten", "Reshape", "Identity", "Dropout")
_WHOLE_TYPES = ("int8", "uint8", "int16", "uint16", "int32", "int64")
_CAST_WHOLE_NUMBERS = ("Dense", "Normalization", "Rescaling")
_UNKNOWN_EFFECT = ("mask", "kernel_pruner")  # of QKeras
_CONVERT = "if it is piecewise linear, convert the model to ONNX or TFLite"
_NOT_UNDERSTOOD = "its configuration is not understood; if Keras runs it, convert it to ONNX"
_PRODUCT = "it multiplies values that depend on the input, so train the model without it"
_ADVICE = {
    "Lambda": "no code from a file is run, so use built-in layers, or convert the model to ONNX",
    "QBatchNormalization": "train with BatchNormalization or QConv2DBatchnorm in its place",
    **dict.fromkeys(
        ("QuantizeLayer", "QuantizeWrapper", "QuantizeWrapperV2"),
        "convert the model to TFLite, with optimizations = [tf.lite.Optimize.DEFAULT]",
    ),
    **dict.fromkeys(("LSTM", "GRU"), f"{_PRODUCT}, or with a SimpleRNN"),
    **dict.fromkeys(("Attention", "AdditiveAttention", "MultiHeadAttention"), _PRODUCT),
    **dict.fromkeys(
        ("LayerNormalization", "GroupNormalization", "UnitNormalization"),
        "it divides by a value that depends on the input, so train with BatchNormalization",
    ),
    **dict.fromkeys(MODELS, "wrap each of the model's layers on its own"),
}


class Use(NamedTuple):
    """One application of a layer, which may be shared."""

    layer: str
    number: int


@dataclass
class Graph:
    """Calling it runs the model on its inputs."""

    model: StoredModel
    output: int = 0  # its place among `outputs`
    notes: list[str] = field(default_factory=list)
    _calls: int = 0

    def outputs(self) -> dict[str, bool]:
        """The layers that give the outputs, each with whether it ends in a softmax."""
        config = self.model.serialized["config"]
        named = {layer_name(layer): layer for layer in config["layers"]}
        if "output_layers" not in config:
            return {layer_name(config["layers"][-1]): False}
        uses = list(_uses(config["output_layers"]))
        shared = len({use.layer for use in uses}) < len(uses)
        return {
            f"{use.layer}:{at}" if shared else use.layer: _is_softmax(named[use.layer])
            for at, use in enumerate(uses)
        }

    def inputs(self) -> list[Input]:
        """With a batch of one, in the order of Keras's `model.inputs`."""
        serialized = self.model.serialized
        if class_name(serialized) not in MODELS:
            raise InputError(
                f"it is a {class_name(serialized)}: only Sequential and Functional models are "
                "read, so convert it to ONNX or TFLite"
            )
        config = serialized["config"]
        if "input_layers" not in config:
            return [_input("input", serialized)]
        named = {layer_name(layer): layer for layer in config["layers"]}
        layers = [use.layer for use in _uses(config["input_layers"])]
        is_keyed = isinstance(keyed := config["input_layers"], dict) and len(keyed) == len(layers)
        names = sorted(keyed) if is_keyed else layers
        return [_input(name, named[layer]) for name, layer in zip(names, layers, strict=True)]

    def arranged(self, tensors: Sequence[Any]) -> Any:
        """The inputs in the lists and dictionaries that the model is called with."""
        if len(tensors) == 1:
            return tensors[0]
        nested = self.model.serialized["config"]["input_layers"]
        given = dict(zip(_uses(nested), tensors, strict=True))

        def filled(entry: Any) -> Any:
            if use := _as_use(entry):
                return given[use]
            if isinstance(entry, dict):
                return {key: filled(part) for key, part in entry.items()}
            return list(map(filled, entry))

        return filled(nested)

    def __call__(self, *inputs: Tensor) -> Tensor:
        self._calls = 0
        return self._run_model(self.model.serialized, (), *inputs)

    def _run_model(self, serialized: Config, path: LayerPath, *inputs: Tensor) -> Tensor:
        config = serialized["config"]
        layers = config["layers"]
        if serialized["class_name"] == "Sequential":
            (x,) = inputs
            for layer in layers:
                if layer["class_name"] != "InputLayer":
                    x = self._run_layer((*path, (layer, layers)), [x])
            return x
        named = {layer_name(layer): layer for layer in layers}
        if len(named) < len(layers):
            raise InputError("two of its layers have the same name")
        sources, results = (list(_uses(config[key])) for key in ("input_layers", "output_layers"))
        if path and len(results) != 1:
            raise InputError(f"it has {len(results)} outputs: build a `keras.Model` that has one")
        result = results[0 if path else self.output]
        # Keras counts a nested model's own graph as its first use, which is not listed. Keras 3
        # does so only in the list of outputs.
        if self.model.version >= 3 and named[result.layer]["class_name"] == "Functional":
            result = Use(result.layer, max(result.number - 1, 0))
        first: dict[str, int] = {}
        for use in _uses([results, [layer["inbound_nodes"] for layer in layers]]):
            first[use.layer] = min(use.number, first.get(use.layer, use.number))

        def node(use: Use) -> Any:
            layer = named[use.layer]
            offset = self.model.version < 3 and layer["class_name"] in MODELS
            return layer["inbound_nodes"][use.number - min(first[use.layer], offset)]

        values = dict(zip(sources, inputs, strict=True))
        for use in evaluation_order(result, lambda use: [] if use in sources else _uses(node(use))):
            if use not in sources:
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
        with about(f"layer {layer_name(serialized)!r} ({kind})"), refusing(_NOT_UNDERSTOOD):
            if kind not in MODELS:
                _require_known(serialized)
            call = Call(
                serialized["config"], self.model, _precision(serialized["config"]), self.notes
            )
            inputs = given
            if values is not None:
                operands, call.keywords = _operands(given)
                for key, value in call.keywords.items():
                    if kind != "TFOpLambda" or any(_uses(value)):
                        raise InputError(f"calling it with {key}={value!r} is not supported")
                inputs = [values[o] if isinstance(o, Use) else call.number(o) for o in operands]
            if kind not in _KEEP_VALUES:
                require_no_probabilities(inputs)
            if kind in MODELS:
                return self._run_model(serialized, path, *inputs)
            call.weights = self.model.weights(path)
            output = _evaluate(call, serialized, *(_as_taken(call, kind, x) for x in inputs))
            if call.weights:
                raise InputError("it has more weights than its configuration explains")
            return output


def _require_known(serialized: Config) -> None:
    kind = class_name(serialized)
    if kind not in LAYERS and kind not in WRAPPERS:
        advice = _ADVICE.get(kind.rpartition(".")[2], _CONVERT)
        raise InputError(f"the layer is not supported: {advice}")
    for option in _UNKNOWN_EFFECT:
        if serialized["config"].get(option):
            raise InputError(f"its option {option!r} is not supported: {_CONVERT}")


def _as_taken(call: Call, kind: str, x: Tensor) -> Tensor:
    """A layer casts doubles to its own precision, and some layers cast whole numbers too."""
    if not isinstance(x, Traced | np.ndarray):
        return x
    dtype = ops.type_of(x)
    if dtype.kind in "iu" and kind not in (*_CAST_WHOLE_NUMBERS, *_KEEP_VALUES):
        raise InputError(f"it is not supported on {dtype} values: put a Rescaling layer before it")
    is_cast = kind in _CAST_WHOLE_NUMBERS if dtype.kind in "iu" else dtype > call.dtype
    is_layer = "trainable" in call.config and kind != "TFOpLambda"
    return ops.cast(x, call.dtype) if is_cast and is_layer else x


def _evaluate(call: Call, serialized: Config, *inputs: Tensor) -> Tensor:
    if (kind := class_name(serialized)) in WRAPPERS:
        return WRAPPERS[kind](_run_wrapped, with_latent_weights(call), *inputs)
    return LAYERS[kind](call, *inputs)


def _run_wrapped(outer: Call, serialized: Config, x: Tensor) -> Tensor:
    with about(f"its {class_name(serialized)}"):
        _require_known(serialized)
        config = serialized["config"]
        return _evaluate(replace(outer, config=config, dtype=_precision(config)), serialized, x)


def _precision(config: Config) -> np.dtype:
    policy = config.get("dtype") or "float32"
    name = (
        policy["config"].get("name", policy["class_name"]) if isinstance(policy, dict) else policy
    )
    if name not in _PRECISIONS:
        raise InputError(
            f"it computes in {name}, and only float32 and float64 are supported: "
            "save it in float32, or quantize it with the TFLite converter"
        )
    return np.dtype(name)


def _is_softmax(layer: Config) -> bool:
    return layer["class_name"] == "Softmax" or layer["config"].get("activation") == "softmax"


def _input(name: str, serialized: Config) -> Input:
    """That of a layer, or of a model's first layer."""
    built = serialized["config"].get("build_input_shape")
    while class_name(serialized) in MODELS:
        serialized = serialized["config"]["layers"][0]
    config = serialized["config"]
    shape = config.get("batch_shape") or config.get("batch_input_shape") or built
    if not shape or None in shape[1:]:
        raise InputError("its input needs a fixed shape: start the model with `Input(shape)`")
    lengths = (whole_number(length, "each axis of its input", 1) for length in shape[1:])
    is_whole = config.get("dtype") in _WHOLE_TYPES
    return Input(name, (1, *lengths), np.dtype(config["dtype"]) if is_whole else _precision(config))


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
        for part in map(entry.get, sorted(entry)) if isinstance(entry, dict) else entry:
            yield from _uses(part)


def _operands(node: Any) -> tuple[list[Any], Config]:
    """A node's inputs in order, each a `Use` or a constant, and its keywords that are not idle."""
    if isinstance(node, dict):  # Keras 3
        arguments, keywords = node["args"], dict(node["kwargs"])
        # A list holds the inputs of a merging layer, or else the numbers of one constant.
        listed = (a if isinstance(a, list) and any(_uses(a)) else [a] for a in arguments)
        entries = [entry for group in listed for entry in group]
    else:  # Keras 2 lists [layer, use, output, keywords] for each input
        entries = [node] if isinstance(node[0], str) else node
        keywords = dict(entries[0][3]) if len(entries[0]) > 3 else {}
        entries = [entry[2] if entry[0] == "_CONSTANT_VALUE" else entry for entry in entries]
        if len(entries) > 1 and not any(_uses(entries)):  # a list of numbers, stored one by one
            entries = [entries]
    if "y" in keywords:
        entries = [*entries, keywords.pop("y")]
    given = {
        key: value
        for key, value in keywords.items()
        if key != "name" and not (value is None or value is False or value == [None] * len(entries))
    }
    return [_as_use(entry) or entry for entry in entries], given
