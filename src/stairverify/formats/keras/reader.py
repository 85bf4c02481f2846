"""Importing a Keras, Larq or QKeras model, and replaying it in its own runtime."""

import contextlib
import importlib
import importlib.util
import json
import logging
import os
import sys
import tempfile
import warnings
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from stairverify.errors import InputError
from stairverify.formats.imported import ImportedModel, trace_model
from stairverify.formats.keras import activations, qkeras, tensorflow_functions
from stairverify.formats.keras.calls import class_name
from stairverify.formats.keras.graph import MODELS, Graph
from stairverify.formats.keras.layers import LAYERS
from stairverify.formats.keras.stored import Config, LayerPath, StoredModel, layer_name, read_stored
from stairverify.formats.keras.wrappers import WRAPPERS
from stairverify.formats.outputs import choose
from stairverify.formats.reading import ZIP_MAGIC, summary
from stairverify.formats.tracing.builder import InputRange
from stairverify.model.arrays import Array
from stairverify.model.inputs import split

_TRAINING_ONLY = ("_initializer", "_regularizer", "_constraint", "compile_config")
_PLAIN_DATA = ("InputLayer", "function", "Policy", "DTypePolicy", "FloatDTypePolicy")
_ENCODINGS = ("__keras_tensor__", "__tuple__", "__numpy__", "__tensor__")
_FUNCTION_KEYS = ("activation", "_quantizer")
_QKERAS_LAYERS = [name for name in LAYERS if name.startswith("Q") and name[1].isupper()]


def read_keras_file(
    content: bytes, input_range: InputRange, output: str | None = None
) -> ImportedModel:
    stored = read_stored(content)
    model = _import(stored, input_range, output)[0]
    return replace(model, in_own_runtime=partial(_in_own_runtime, stored, content, output))


def read_keras_object(
    source: Any, input_range: InputRange, output: str | None = None
) -> ImportedModel:
    def weights(path: LayerPath) -> list[Array]:
        layer = source
        for serialized, _ in path:
            layer = {each.name: each for each in layer.layers}.get(layer_name(serialized))
        if layer is None:  # Keras 3 does not count `a + b` as a layer
            return []
        # A file does not always say where a class came from, but an object does.
        for each in (layer, getattr(layer, "layer", layer)):
            if origin := class_name({"module": type(each).__module__, "class_name": ""}):
                raise InputError(f"the layer comes from {origin.rstrip('.')}, and is not supported")
        if class_name(path[-1][0]) in WRAPPERS:
            return [_array(values) for values in layer.weights]
        larq = sys.modules.get("larq")
        with larq.context.quantized_scope(True) if larq else contextlib.nullcontext():
            return _as_quantized(layer)

    def forward(x: Array) -> Array:
        outputs = source(graph.arranged(split(x, model.inputs)), training=False)
        return _array(_flattened(outputs)[graph.output])

    serialized = json.loads(source.to_json())
    version = 3 if hasattr(source, "quantize") else 2  # a method that came with Keras 3
    stored = StoredModel(serialized, version, weights, weights_are_quantized=True)
    model, graph = _import(stored, input_range, output)
    return replace(model, runtime=model.format, forward=forward, inspect=None)


def _as_quantized(layer: Any) -> list[Array]:
    """A layer's weights, through its own quantizers if it is one of QKeras's."""
    weights = layer.get_weights()
    if weights and hasattr(layer, "get_quantizers"):
        folds = hasattr(layer, "get_folded_weights")
        latent = layer.get_folded_weights() if folds else layer.weights
        pairs = zip(layer.get_quantizers(), latent, strict=False)
        weights = [quantize(values + 0) if quantize else values + 0 for quantize, values in pairs]
    return [_array(values) for values in weights]


def _array(tensor: Any) -> Array:
    return np.asarray(tensor.detach().cpu() if hasattr(tensor, "detach") else tensor)


def _flattened(outputs: Any) -> list[Any]:
    """In the order of `Graph.outputs`."""
    if isinstance(outputs, dict):
        outputs = [outputs[key] for key in sorted(outputs)]
    if not isinstance(outputs, list | tuple):
        return [outputs]
    return [each for part in outputs for each in _flattened(part)]


def _import(
    stored: StoredModel, input_range: InputRange, output: str | None
) -> tuple[ImportedModel, Graph]:
    graph = Graph(stored)
    inputs = graph.inputs()
    outputs = graph.outputs()
    chosen, notes = choose(list(outputs), output, probabilities=[o for o in outputs if outputs[o]])
    graph.output = list(outputs).index(chosen)
    names, format = set(_names(stored.serialized)), "Keras"
    if not names.isdisjoint([*_QKERAS_LAYERS, *qkeras.QUANTIZERS]):
        format = "QKeras"
    elif stored.version < 3 and any(map(_is_of_larq, names)):
        format = "Larq"
    model = trace_model(graph, format, inputs, input_range)
    return replace(model, notes=(*notes, *model.notes, *graph.notes)), graph


def _names(entry: Any) -> Iterator[str]:
    """The classes and functions that a configuration names."""
    if isinstance(entry, list):
        for part in entry:
            yield from _names(part)
    elif isinstance(entry, dict):
        for key, part in entry.items():
            if isinstance(part, str) and key.endswith(("class_name", "config", *_FUNCTION_KEYS)):
                yield part
            yield from _names(part)


def _is_of_larq(name: str) -> bool:
    return name.startswith("Quant") or name in activations.LARQ_LAYERS | activations.LARQ_FUNCTIONS


def _in_own_runtime(
    stored: StoredModel, content: bytes, output: str | None, model: ImportedModel
) -> ImportedModel:
    """Import again from a live model, whose weights are quantized by Larq or QKeras itself."""
    packages = ["keras"] if stored.version >= 3 else ["tf_keras"]
    packages += [] if model.format == "Keras" else [model.format.lower()]
    if not all(map(importlib.util.find_spec, packages)):
        return model
    try:
        with _quietly():
            live = _rebuild(stored, content, packages)
            imported = read_keras_object(live, model.input_range, output)
            imported.replay(np.zeros(model.network.input_size))
    except Exception as error:  # Keras has exceptions of its own, and may lack a back end
        return model.noting(f"Keras cannot run it ({summary(error)}), so NumPy replays it")
    return imported


@contextlib.contextmanager
def _quietly() -> Iterator[None]:
    """Keras and Larq advise on training whenever a model is built."""
    before = logging.root.manager.disable
    logging.disable(logging.WARNING)
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        logging.disable(before)


def _rebuild(stored: StoredModel, content: bytes, packages: list[str]) -> Any:
    """Build the model from what we vetted: `load_model` imports and calls what a file names."""
    if stored.version < 3 and len(packages) > 1:
        os.environ.setdefault("TF_USE_LEGACY_KERAS", "1")
    keras, *extensions = [importlib.import_module(package) for package in packages]
    legacy, classes = not content.startswith(ZIP_MAGIC), {}
    if legacy and stored.version >= 3:  # it finds a class by its module, which .h5 does not record
        classes = {name: each for name, each in vars(keras.layers).items() if name[0].isupper()}
        classes |= {"Functional": keras.Model, "Sequential": keras.Sequential}
    if "qkeras" in packages:
        known = (*_QKERAS_LAYERS, *qkeras.QUANTIZERS)
        classes |= {name: each for name, each in vars(*extensions).items() if name in known}
    live = keras.models.model_from_json(json.dumps(_vetted(stored.serialized)), classes)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "model.h5" if legacy else "model.keras")
        path.write_bytes(content)
        live.load_weights(str(path))
    return live


def _with_vetted_functions(kind: str, config: Config) -> Config:
    """QKeras calls whatever a string names, even in a place that we had no need to read."""
    for key, part in config.items():
        if key.endswith(_FUNCTION_KEYS) and part is not None:
            activations.look_up(part)
    quantizer = config.get("activation")
    if kind != "QActivation" or not isinstance(quantizer, dict):
        return config
    # On Keras 2, this layer can rebuild its quantizer only from a string.
    given = (f"{key}={value!r}" for key, value in quantizer["config"].items() if value is not None)
    text = f"{class_name(quantizer)}({','.join(given)})"
    activations.look_up(text)
    return config | {"activation": text}


def _vetted(entry: Any) -> Any:
    """The configuration without what only training needs; it names nothing that we do not know."""
    if isinstance(entry, list):
        return [_vetted(part) for part in entry]
    if not isinstance(entry, dict):
        return entry
    if "class_name" in entry:
        kind = class_name(entry)
        known = kind in (*LAYERS, *WRAPPERS, *qkeras.QUANTIZERS, *MODELS, *_PLAIN_DATA, *_ENCODINGS)
        if kind == "function":
            known = entry["config"] in activations.FUNCTIONS
        elif kind == "TFOpLambda":
            known = entry["config"]["function"] in tensorflow_functions.FUNCTIONS
        if not known:
            raise InputError(f"it names {kind}, which is never loaded")
        if kind in _QKERAS_LAYERS:
            entry = entry | {"config": _with_vetted_functions(kind, entry["config"])}
    return {key: _vetted(part) for key, part in entry.items() if not key.endswith(_TRAINING_ONLY)}
