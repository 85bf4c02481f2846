"""Arrays from NumPy, IDX and raw files."""

import io
import math
import os
import re
import warnings
import zipfile
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from stairverify.errors import InputError
from stairverify.formats.data.names import INPUT_NAMES, LABEL_NAMES
from stairverify.formats.data.options import ReadOptions
from stairverify.formats.reading import refusing
from stairverify.model.arrays import Array

NPY_MAGIC = b"\x93NUMPY"
_MEMBER = re.compile(r"(.*\.(?:npz|xlsx|xlsm)):([^:]*)", re.IGNORECASE | re.DOTALL)
_LEAST_PICTURE, _SMOOTHER = 256, 0.8
_IDX_TYPES = {0x08: "u1", 0x09: "i1", 0x0B: ">i2", 0x0C: ">i4", 0x0D: ">f4", 0x0E: ">f8"}


@dataclass(frozen=True)
class Archive:
    """A `.npz` file."""

    file: zipfile.ZipFile
    chosen: str | None  # by the user

    @property
    def names(self) -> list[str]:
        return [name[:-4] for name in self.file.namelist() if name.endswith(".npy")]

    def choose(self, usual_names: Sequence[str]) -> str:
        names = self.names
        if self.chosen is not None:
            found = [name for name in names if name == self.chosen]
        else:
            found = names if len(names) == 1 else [n for n in names if n.lower() in usual_names]
        if len(found) != 1:
            raise InputError(
                f"it holds {', '.join(names[:10])}: choose one, as in FILE.npz:{names[0]}"
            )
        return found[0]

    def labels_of(self, inputs: str) -> list[str]:
        """The arrays named like their labels: `y_test` for `x_test`, `labels` for `images`."""
        wanted = _rests(inputs, INPUT_NAMES)
        return [
            name for name in self.names if name != inputs and wanted & _rests(name, LABEL_NAMES)
        ]

    def read(self, name: str) -> Array:
        with refusing("the archive is damaged"):
            return read_npy(self.file.read(f"{name}.npy"))


def split_member(path: str) -> tuple[str, str | None]:
    """`FILE.npz:NAME` names one array of an archive, and `FILE.xlsx:NAME` one sheet."""
    found = _MEMBER.fullmatch(path)
    return (found[1], found[2]) if found and not os.path.exists(path) else (path, None)


def read_npy(content: bytes) -> Array:
    with (
        refusing("it is truncated or damaged, or holds objects"),
        warnings.catch_warnings(action="ignore"),
    ):
        return np.lib.format.read_array(io.BytesIO(content), allow_pickle=False)


def is_idx(start: bytes) -> bool:
    return start[:2] == b"\0\0" and len(start) > 3 and start[2] in _IDX_TYPES


def read_idx(content: bytes) -> Array:
    dtype, start = np.dtype(_IDX_TYPES[content[2]]), 4 + 4 * content[3]
    shape = [int.from_bytes(content[at : at + 4], "big") for at in range(4, start, 4)]
    expected = start + math.prod(shape) * dtype.itemsize
    if len(content) != expected:
        raise InputError(
            f"the IDX file is truncated or damaged: its header does not fit {len(content):,} bytes"
        )
    with refusing("the IDX file is damaged"):
        return np.frombuffer(content, dtype, offset=start).reshape(shape)


def read_raw(content: bytes, shape: tuple[int, ...], options: ReadOptions) -> Array:
    """Tensors of this shape, with no header and the low byte first, as MLPerf Tiny ships them."""
    kind, size = np.dtype(options.raw_type or options.input_type), math.prod(shape)
    if not content or len(content) % (size * kind.itemsize):
        raise InputError(
            f"it has {len(content):,} bytes, but a raw input of {size:,} {kind.name} values takes "
            f"{size * kind.itemsize:,}: if its values have another type, give --raw-type"
        )
    values = np.frombuffer(content, kind.newbyteorder("<")).reshape(-1, *shape)
    if (
        options.raw_type is None
        and kind.itemsize == 1
        and len(shape) > 1
        and size >= _LEAST_PICTURE
    ):
        # MLPerf's pictures are unsigned, though its models take int8. Read wrongly, they wrap.
        other = values.view("u1" if kind.kind == "i" else "i1")
        rough = [np.abs(np.diff(each.astype(int), axis=1)).sum() for each in (values, other)]
        if rough[1] < _SMOOTHER * rough[0]:
            offset = " --offset -128" * (kind.kind == "i")
            raise InputError(
                f"the model takes {kind.name}, but the bytes look like {other.dtype.name}: "
                f"give --raw-type {other.dtype.name}{offset}, or --raw-type {kind.name}"
            )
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
