"""Arrays from NumPy, IDX and raw files."""

import io
import os
import re
import zipfile
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from stairverify.errors import InputError
from stairverify.formats.data.cells import LABEL_NAMES
from stairverify.formats.data.options import DataFile
from stairverify.formats.data.wording import listed
from stairverify.formats.reading import refusing
from stairverify.model.arrays import Array

INPUT_NAMES = ("x", "inputs", "images", "data", "features")
_MEMBER = re.compile(r"(.*\.(?:npz|xlsx|xlsm)):([^:]*)", re.IGNORECASE | re.DOTALL)
_LEAST_PICTURE, _SMOOTHER = 256, 0.8
_IDX_TYPES = {0x08: "u1", 0x09: "i1", 0x0B: ">i2", 0x0C: ">i4", 0x0D: ">f4", 0x0E: ">f8"}


class Stored(NamedTuple):
    kind: str  # "array", "picture", "raw", or "named" with an array for each of several inputs
    values: Any
    labels: Array | None = None


def split_member(path: str) -> tuple[str, str | None]:
    """`FILE.npz:NAME` names one array of an archive, and `FILE.xlsx:NAME` one sheet."""
    found = _MEMBER.fullmatch(path)
    return (found[1], found[2]) if found and not os.path.exists(path) else (path, None)


def read_npy(content: bytes) -> Array:
    with refusing("it is truncated or damaged, or holds objects"):
        return np.lib.format.read_array(io.BytesIO(content), allow_pickle=False)


def read_npz(archive: zipfile.ZipFile, chosen: str | None, file: DataFile) -> Stored:
    """Inputs come with the array that is named like their labels, as `y_test` is for `x_test`."""
    names = [name[:-4] for name in archive.namelist() if name.endswith(".npy")]
    if not names:
        raise InputError("it is a zip without arrays: unpack pictures, or save it as .xlsx or CSV")
    own = [each.name for each in file.inputs if chosen is None]
    if is_named := not set(own).isdisjoint(names):
        if missing := [name for name in own if name not in names]:
            raise InputError(f"it holds {listed(names)}, but lacks the input {listed(missing)}")
    else:
        usual = INPUT_NAMES if file.has_inputs else LABEL_NAMES if file.stored_labels else ()
        own = names if len(names) == 1 else [name for name in names if name.lower() in usual]
        if len(own := own if chosen is None else [name for name in names if name == chosen]) != 1:
            remedy = f"choose one, as in FILE.npz:{names[0]}{file.how_to_name}"
            raise InputError(f"it holds {', '.join(names[:10])}: {remedy}")
    is_wanted = file.has_inputs and file.stored_labels and file.label_column is None
    rests = {""} if is_named else _rests(own[0], INPUT_NAMES)
    labels = [n for n in names if is_wanted and n not in own and rests & _rests(n, LABEL_NAMES)]
    if labels[1:]:
        raise InputError(f"its labels may be {' or '.join(labels)}: give --labels FILE.npz:NAME")
    file.notes.extend(f"the labels are {name}" for name in labels if chosen)
    with refusing("the archive is damaged"):
        arrays = [read_npy(archive.read(f"{name}.npy")) for name in own + labels]
    kind, values = ("named", arrays[: len(own)]) if is_named else ("array", arrays[0])
    return Stored(kind, values, *arrays[len(own) :])


def read_idx(content: bytes) -> Array:
    with refusing("the IDX file is truncated or damaged"):
        shape = np.frombuffer(content, ">u4", count=content[3], offset=4)
        return np.frombuffer(content[4 + shape.nbytes :], _IDX_TYPES[content[2]]).reshape(shape)


def read_raw(content: bytes, file: DataFile) -> Array:
    """Tensors of this shape, with no header and the low byte first, as MLPerf Tiny ships them."""
    kind, size, shape = np.dtype(file.raw_type or file.input_type), file.size, file.shape
    if len(content) % (size * kind.itemsize):
        raise InputError(
            f"it has {len(content):,} bytes, but a raw input of {size:,} {kind.name} values takes "
            f"{size * kind.itemsize:,}: if its values have another type, give --raw-type"
        )
    values = np.frombuffer(content, kind.newbyteorder("<")).reshape(-1, *shape)
    if not file.raw_type and kind.itemsize == 1 and len(shape) > 1 and size >= _LEAST_PICTURE:
        # MLPerf's pictures are unsigned, though its models take int8. Read wrongly, they wrap.
        other = values.view("u1" if kind.kind == "i" else "i1")
        rough = [np.abs(np.diff(each.astype(int), axis=1)).sum() for each in (values, other)]
        if rough[1] < _SMOOTHER * rough[0]:
            offset = " --offset -128" * (kind.kind == "i")
            raise InputError(
                f"the model takes {kind.name}, but the bytes look like {other.dtype.name}: "
                f"give --raw-type {other.dtype.name}{offset}, or --raw-type {kind.name}"
            )
    file.notes.append(f"read as raw {kind.name} values")
    return values


def real(values: Array) -> Array:
    if values.dtype.kind not in "biuf":
        raise InputError(f"it holds values of type {values.dtype}, not real numbers")
    return values


def squeezed(shape: Sequence[int]) -> tuple[int, ...]:
    return tuple(length for length in shape if length != 1)


def _rests(name: str, words: Sequence[str]) -> set[str]:
    """What remains of a name without one of the words at its start or end."""
    word = "|".join(sorted(words, key=len, reverse=True))
    patterns = (rf"(?:{word})[_ -]?(.*)", rf"(.*?)[_ -]?(?:{word})")
    return {found[1] for pattern in patterns if (found := re.fullmatch(pattern, name.lower()))}
