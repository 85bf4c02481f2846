"""Our network file: a NumPy `.npz` archive of plain arrays with a versioned JSON header."""

import io
import json
import math
import zipfile
import zlib
from collections.abc import Sequence
from dataclasses import asdict
from typing import Any, BinaryIO, NamedTuple

import numpy as np
from scipy import sparse

from stairverify.errors import InputError
from stairverify.files import PathLike
from stairverify.model.activation import PiecewiseLinear
from stairverify.model.allowance import Allowance
from stairverify.model.arrays import Array, finite_number, whole_number
from stairverify.model.convolution import Convolution
from stairverify.model.deployment import Deployment
from stairverify.model.enclosure import Enclosure
from stairverify.model.inputs import Input, Quantization
from stairverify.model.layer import Activations, Layer, distinct
from stairverify.model.smooth import SMOOTH

FORMAT = "stairverify-network"
VERSION = 3  # only a network with smooth functions needs it
MAX_UNPACKED_BYTES = 4 * 2**30
_SPARSE_PARTS = ("data", "indices", "indptr")
_CONVOLUTION_PARTS = ("kernel", "columns", "rows")
_ACTIVATION_PARTS = ("breakpoints", "slopes", "intercepts")


class StoredNetwork(NamedTuple):
    layers: Sequence[Layer]
    input_type: np.dtype | None
    resolution: float
    threshold: float
    deployment: Deployment | None = None
    inputs: Sequence[Input] = ()


def write_network(network: StoredNetwork, stream: BinaryIO) -> None:
    arrays: dict[str, Any] = {}
    functions: dict[PiecewiseLinear, int] = {}

    def number(function: PiecewiseLinear | None) -> int | None:
        return None if function is None else functions.setdefault(function, len(functions))

    def numbered(used: Activations) -> Any:
        if not isinstance(used, Sequence):
            return number(used)
        some, kind = distinct(used)
        return np.array(list(map(number, some)), dtype=object)[kind].tolist()

    entries = []
    for index, layer in enumerate(network.layers):
        weights, steps = layer.operator, None
        is_sparse = sparse.issparse(weights)
        arrays[f"layer{index}.bias"] = layer.bias
        if is_sparse:
            arrays |= {f"layer{index}.{p}": getattr(weights, p) for p in _SPARSE_PARTS}
        elif isinstance(weights, Convolution):
            arrays |= {f"layer{index}.{p}": getattr(weights, p) for p in _CONVOLUTION_PARTS}
            steps = {"strides": weights.strides, "dilations": weights.dilations}
        else:
            arrays[f"layer{index}.weights"] = weights
        if layer.rounding:
            arrays[f"layer{index}.allowance"] = layer.rounding.table
        entries.append(
            {
                "shape": [int(length) for length in weights.shape],
                "sparse": is_sparse,
                "convolution": steps,
                "inputs": layer.inputs,
                "allowance": layer.rounding is not None,
                "activation": numbered(layer.activation),
            }
        )
    for function, index in functions.items():
        arrays |= {f"activation{index}.{p}": getattr(function, p) for p in _ACTIVATION_PARTS}
    header = {
        "format": FORMAT,
        "version": 2,
        "input_type": None if network.input_type is None else network.input_type.name,
        "resolution": network.resolution,
        "threshold": network.threshold,
        "layers": entries,
    }
    if smooth := {i: f.smooth.name for f, i in functions.items() if isinstance(f, Enclosure)}:
        header |= {"version": VERSION, "smooth": smooth}
    if network.deployment:
        header["deployment"] = asdict(network.deployment)
    if network.inputs:
        header["inputs"] = [each._asdict() | {"dtype": each.dtype.name} for each in network.inputs]
    arrays["header"] = np.frombuffer(json.dumps(header).encode(), dtype=np.uint8)
    np.savez(stream, **arrays)


def read_network(path: PathLike) -> StoredNetwork:
    try:
        with zipfile.ZipFile(path) as archive:
            if sum(member.file_size for member in archive.infolist()) > MAX_UNPACKED_BYTES:
                raise InputError(f"it unpacks to more than {MAX_UNPACKED_BYTES >> 30} GiB")
            return _network(archive)
    except InputError as error:
        raise InputError(f"cannot load {path}: {error}") from None
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror or error}") from None
    except (
        zipfile.BadZipFile,
        zlib.error,
        EOFError,
        LookupError,
        OverflowError,
        RuntimeError,
        TypeError,
        ValueError,
    ):
        raise InputError(f"{path} is damaged, or is not a stairverify network") from None


def _network(archive: zipfile.ZipFile) -> StoredNetwork:
    header = json.loads(_array(archive, "header").tobytes())
    if header["format"] != FORMAT:
        raise ValueError(header["format"])
    if whole_number(header["version"], "its format version", 1) > VERSION:
        raise InputError(
            f"it has format version {header['version']}, and this release reads up to {VERSION}: "
            "upgrade stairverify"
        )
    if header["version"] == 1:  # it knew only real arithmetic
        entries = [entry | {"allowance": False} for entry in header["layers"]]
        header |= {"input_type": None, "resolution": 0, "threshold": 0, "layers": entries}
    functions: dict[int, PiecewiseLinear] = {}

    def function(index: int | None) -> PiecewiseLinear | None:
        if index is not None and index not in functions:
            parts = (_array(archive, f"activation{index}.{p}") for p in _ACTIVATION_PARTS)
            name = header.get("smooth", {}).get(str(index))
            if name is not None and name not in SMOOTH:
                raise InputError(f"this release lacks its function {name!r}: upgrade stairverify")
            functions[index] = Enclosure(SMOOTH[name], *parts) if name else PiecewiseLinear(*parts)
        return None if index is None else functions[index]

    layers = []
    for index, entry in enumerate(header["layers"]):
        if entry["sparse"]:
            parts = tuple(_array(archive, f"layer{index}.{p}") for p in _SPARSE_PARTS)
            weights = sparse.csr_array(parts, shape=tuple(entry["shape"]))
            weights.check_format(full_check=True)
        elif steps := entry.get("convolution"):
            kernel, columns, rows = (
                _array(archive, f"layer{index}.{p}") for p in _CONVOLUTION_PARTS
            )
            weights = Convolution(
                kernel, steps["strides"], steps["dilations"], columns, rows, entry["shape"][1]
            )
        else:
            weights = _array(archive, f"layer{index}.weights")
        used = entry["activation"]
        activation = list(map(function, used)) if isinstance(used, list) else function(used)
        bias = _array(archive, f"layer{index}.bias")
        allowance = None
        if entry["allowance"]:
            allowance = Allowance(*_array(archive, f"layer{index}.allowance").astype(np.float64))
        layers.append(Layer(weights, bias, activation, entry["inputs"], allowance))
    input_type = None if header["input_type"] is None else np.dtype(str(header["input_type"]))
    numbers = (finite_number(header[name], f"its {name}") for name in ("resolution", "threshold"))
    resolution, threshold = numbers
    deployment = Deployment(**header["deployment"]) if "deployment" in header else None
    inputs = [_input(**entry) for entry in header.get("inputs", ())]
    return StoredNetwork(layers, input_type, resolution, threshold, deployment, inputs)


def _input(name: Any, shape: Any, dtype: Any, quantization: Any) -> Input:
    lengths = tuple(whole_number(length, "each axis of an input", 1) for length in shape)
    levels = quantization and Quantization(float(quantization[0]), int(quantization[1]))
    return Input(str(name), lengths, np.dtype(str(dtype)), levels or None)


def _array(archive: zipfile.ZipFile, name: str) -> Array:
    # Not numpy.load, which allocates whatever a damaged header claims before it reads.
    with archive.open(f"{name}.npy") as stream:
        np.lib.format.read_magic(stream)
        content = stream.read()
    length = 2 + int.from_bytes(content[:2], "little")
    shape, fortran_order, dtype = np.lib.format.read_array_header_1_0(io.BytesIO(content[:length]))
    if dtype.kind not in "fiu" or math.prod(shape) * dtype.itemsize != len(content) - length:
        raise ValueError(name)
    flat = np.frombuffer(content, dtype, offset=length)
    return flat.reshape(shape, order="F" if fortran_order else "C")
