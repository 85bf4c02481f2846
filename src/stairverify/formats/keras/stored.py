"""A Keras model as plain data, and the two kinds of file that hold one."""

import io
import json
import re
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

import h5py
import numpy as np

from stairverify.errors import InputError
from stairverify.formats.limits import MAX_NESTING, MAX_NODES, allowed_shape, within_limit
from stairverify.formats.reading import ZIP_MAGIC, open_zip, refusing
from stairverify.model.arrays import Array

Config: TypeAlias = dict[str, Any]
# The serialized layers that lead from the outermost model to a layer, each with its siblings.
LayerPath: TypeAlias = tuple[tuple[Config, list[Config]], ...]
# Where an archive files a layer's weights, in the order of `get_weights`.
_PARTS = ("layer", "vars", "cell", "batchnorm", "forward_layer", "backward_layer")


@dataclass(frozen=True)
class StoredModel:
    serialized: Config
    version: int  # Keras's major version
    weights: Callable[[LayerPath], list[Array]]  # of one layer, in the order of `get_weights`
    weights_are_quantized: bool = False


def layer_name(serialized: Config) -> str:
    return str(serialized["config"].get("name", ""))


def read_stored(content: bytes) -> StoredModel:
    with refusing("the Keras file is truncated or damaged"):
        return _read_archive(content) if content.startswith(ZIP_MAGIC) else _read_legacy(content)


def _read_archive(content: bytes) -> StoredModel:
    with open_zip(content) as archive:
        serialized = _parse(archive.read("config.json"))
        version = json.loads(archive.read("metadata.json"))["keras_version"]
        file = _open_hdf5(archive.read("model.weights.h5"))

    def weights(path: LayerPath) -> list[Array]:
        group = file
        for layer, siblings in path:
            # Keras 2.12 and 2.13 used the longer name.
            layers = group.get("layers") or group.get("_layer_checkpoint_dependencies") or {}
            group = layers.get(_archive_key(layer, siblings), {})
        return _archived(group, layer)

    return StoredModel(serialized, _major(version), weights)


def _archived(group: Any, layer: Config | None) -> list[Array]:
    """A layer's weights, with those of the layers that it is made of."""
    variables = group.get("vars", {})
    if layer and len(variables):
        stored_name = _text(variables.attrs.get("name", layer_name(layer)))
        if stored_name != layer_name(layer):
            raise InputError(f"the weights in its place belong to {stored_name!r}")
    own = [_values(variables[str(number)]) for number in range(len(variables))]
    parts = (
        own if key == "vars" else _archived(group[key], None) for key in _PARTS if key in group
    )
    return [values for part in parts for values in part]


def _archive_key(layer: Config, siblings: list[Config]) -> str:
    """Weights are filed by class and order, not by name: dense, dense_1, conv2d."""
    seen: Counter[str] = Counter()
    for sibling in siblings:
        kind = re.sub("(.)([A-Z][a-z]+)", r"\1_\2", re.sub(r"\W+", "", sibling["class_name"]))
        kind = re.sub("([a-z])([A-Z])", r"\1_\2", kind).lower()
        if sibling is layer:
            break
        seen[kind] += 1
    return f"{kind}_{seen[kind]}" if seen[kind] else kind


def _read_legacy(content: bytes) -> StoredModel:
    file = _open_hdf5(content)
    if "model_config" not in file.attrs:
        raise InputError("it holds no model, perhaps only weights: save it with `model.save`")

    def weights(path: LayerPath) -> list[Array]:
        group = file["model_weights"].get(layer_name(path[0][0]))
        names = [] if group is None else [_text(name) for name in group.attrs["weight_names"]]
        if len(path) > 1:  # a nested model keeps the weights of all its layers in one list
            names = [name for name in names if _belongs(name, path[-1][0])]
        return [_values(group[name]) for name in names]

    version = _major(_text(file.attrs["keras_version"]))
    return StoredModel(_parse(file.attrs["model_config"]), version, weights)


def _belongs(name: str, layer: Config) -> bool:
    """A layer that is made of others has their names in those of its weights."""
    owners, config = name.split("/")[:-1], layer["config"]
    if "layer" in config and _belongs(name, config["layer"]):
        return True
    is_compound = any(key in config for key in ("layer", "return_sequences", "folding_mode"))
    return layer_name(layer) in (owners if is_compound else owners[-1:])


def _open_hdf5(content: bytes) -> h5py.File:
    """Open a file whose every part lies within it, as HDF5 can also point at other files."""
    file = h5py.File(io.BytesIO(content), "r")
    waiting, visited = [file], 0
    while waiting:
        group = waiting.pop()
        for name in group:
            visited += 1
            within_limit(visited, 10 * MAX_NODES, "entries")
            member = (
                group[name] if isinstance(group.get(name, getlink=True), h5py.HardLink) else None
            )
            if isinstance(member, h5py.Group):
                waiting.append(member)
            elif member is None or member.is_virtual or member.external:
                raise InputError(f"its entry {name!r} points elsewhere, which is not allowed")
    return file


def _values(dataset: h5py.Dataset) -> Array:
    allowed_shape(dataset.shape)
    if dataset.dtype.kind not in "fi":
        raise InputError(f"weights of type {dataset.dtype} are not supported")
    return np.asarray(dataset[()])


def _parse(text: str | bytes) -> Config:
    try:
        serialized = json.loads(text)
    except RecursionError:
        raise InputError(f"it has more than the limit of {MAX_NESTING} levels of nesting") from None
    level, depth = [serialized], 0
    while level := [each for each in level if isinstance(each, dict | list)]:
        depth += 1
        within_limit(depth, MAX_NESTING, "levels of nesting")
        level = [c for each in level for c in (each.values() if isinstance(each, dict) else each)]
    return serialized


def _text(value: Any) -> str:
    return value.decode() if isinstance(value, bytes) else str(value)


def _major(version: str) -> int:
    return int(version.split(".")[0])
