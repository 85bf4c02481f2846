"""Importing a Keras or Larq model, and replaying it in its own runtime."""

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
from stairverify.formats.keras import activations
from stairverify.formats.keras.calls import class_name
from stairverify.formats.keras.graph import MODELS, Graph
from stairverify.formats.keras.layers import LAYERS, TENSORFLOW_FUNCTIONS
from stairverify.formats.keras.stored import LayerPath, StoredModel, layer_name, read_stored
from stairverify.formats.reading import ZIP_MAGIC, summary
from stairverify.formats.tracing.builder import InputRange
from stairverify.model.arrays import Array

_TRAINING_ONLY = ("_initializer", "_regularizer", "_constraint", "compile_config")
_PLAIN_DATA = ("InputLayer", "function", "Policy", "DTypePolicy", "FloatDTypePolicy")
_ENCODINGS = ("__keras_tensor__", "__tuple__", "__numpy__", "__tensor__")


def read_keras_file(content: bytes, input_range: InputRange) -> ImportedModel:
    stored = read_stored(content)
    model = _import(stored, input_range)
    return replace(model, in_own_runtime=partial(_in_own_runtime, stored, content))


def read_keras_object(source: Any, input_range: InputRange) -> ImportedModel:
    def weights(path: LayerPath) -> list[Array]:
        layer = source
        for serialized, _ in path:
            layer = {each.name: each for each in layer.layers}.get(layer_name(serialized))
        if layer is None:  # Keras 3 does not count `a + b` as a layer
            return []
        # A file does not always say where a class came from, but an object does.
        origin = class_name({"module": type(layer).__module__, "class_name": ""})
        if origin:
            raise InputError(f"the layer comes from {origin.rstrip('.')}, and is not supported")
        larq = sys.modules.get("larq")
        with larq.context.quantized_scope(True) if larq else contextlib.nullcontext():
            return [np.asarray(values) for values in layer.get_weights()]

    def forward(x: Array) -> Array:
        output = source(x.astype(dtype), training=False)
        return np.asarray(output.detach().cpu() if hasattr(output, "detach") else output)

    serialized = json.loads(source.to_json())
    version = 3 if hasattr(source, "quantize") else 2  # a method that came with Keras 3
    stored = StoredModel(serialized, version, weights, weights_are_quantized=True)
    model, (_, dtype) = _import(stored, input_range), Graph(stored).input_tensor()
    return replace(model, runtime=model.format, forward=forward)


def _import(stored: StoredModel, input_range: InputRange) -> ImportedModel:
    graph = Graph(stored)
    name = "Larq" if stored.version < 3 and _uses_larq(stored.serialized) else "Keras"
    model = trace_model(graph, name, *graph.input_tensor(), input_range)
    return replace(model, notes=(*model.notes, *graph.notes))


def _uses_larq(entry: Any) -> bool:
    if isinstance(entry, dict):
        kind = str(entry.get("class_name"))
        ours = kind.startswith("Quant") or kind in activations.LARQ_LAYERS
        return ours or any(map(_uses_larq, entry.values()))
    if isinstance(entry, list):
        return any(map(_uses_larq, entry))
    return isinstance(entry, str) and entry in activations.LARQ_FUNCTIONS


def _in_own_runtime(stored: StoredModel, content: bytes, model: ImportedModel) -> ImportedModel:
    """Import again from a live model, whose weights are quantized by Larq itself."""
    packages = ["keras"] if stored.version >= 3 else ["tf_keras"]
    packages += ["larq"] if model.format == "Larq" else []
    if not all(map(importlib.util.find_spec, packages)):
        return model
    try:
        with _quietly():
            live = _rebuild(stored, content, packages)
            imported = read_keras_object(live, model.input_range)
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
    if "larq" in packages:
        os.environ.setdefault("TF_USE_LEGACY_KERAS", "1")
    keras, *_ = [importlib.import_module(package) for package in packages]
    legacy, classes = not content.startswith(ZIP_MAGIC), {}
    if legacy and stored.version >= 3:  # it finds a class by its module, which .h5 does not record
        classes = {name: each for name, each in vars(keras.layers).items() if name[0].isupper()}
        classes |= {"Functional": keras.Model, "Sequential": keras.Sequential}
    live = keras.models.model_from_json(json.dumps(_vetted(stored.serialized)), classes)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "model.h5" if legacy else "model.keras")
        path.write_bytes(content)
        live.load_weights(str(path))
    return live


def _vetted(entry: Any) -> Any:
    """The configuration without what only training needs; it names nothing that we do not know."""
    if isinstance(entry, list):
        return [_vetted(part) for part in entry]
    if not isinstance(entry, dict):
        return entry
    if "class_name" in entry:
        kind = class_name(entry)
        known = kind in (*LAYERS, *MODELS, *_PLAIN_DATA, *_ENCODINGS)
        if kind == "function":
            known = entry["config"] in activations.FUNCTIONS
        elif kind == "TFOpLambda":
            known = entry["config"]["function"] in TENSORFLOW_FUNCTIONS
        if not known:
            raise InputError(f"it names {kind}, which is never loaded")
    return {key: _vetted(part) for key, part in entry.items() if not key.endswith(_TRAINING_ONLY)}
