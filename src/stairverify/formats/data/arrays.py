"""Arrays from NumPy, IDX, PNG and text files, told apart by their content."""

import io
import math
import os
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from stairverify.errors import InputError
from stairverify.formats.data.tables import parse_table
from stairverify.formats.limits import allowed_shape
from stairverify.formats.reading import ZIP_MAGIC, decode_text, open_zip, read_bytes, refusing
from stairverify.model.arrays import Array

_NPY_MAGIC = b"\x93NUMPY"
_PNG_MAGIC = b"\x89PNG"
_JPEG_MAGIC = b"\xff\xd8\xff"
_IDX_TYPES = {0x08: "u1", 0x09: "i1", 0x0B: ">i2", 0x0C: ">i4", 0x0D: ">f4", 0x0E: ">f8"}


@dataclass(frozen=True)
class StoredArray:
    values: Array
    kind: Literal["array", "picture", "table"] = "array"
    names: tuple[str, ...] = ()  # of a table's columns, or of all arrays in an archive
    notes: tuple[str, ...] = ()


def split_member(path: str) -> tuple[str, str | None]:
    """`FILE.npz:NAME` names one array of an archive."""
    file, _, member = path.rpartition(":")
    named = file.lower().endswith(".npz") and not os.path.exists(path)
    return (file, member) if named else (path, None)


def read_array(path: str, usual_names: Sequence[str]) -> StoredArray:
    """From an archive with several arrays, read the one that has one of the usual names."""
    file, member = split_member(path)
    content = read_bytes(file)
    if content.startswith(ZIP_MAGIC):
        return _read_npz(content, member, usual_names)
    if content.startswith(_NPY_MAGIC):
        return StoredArray(_read_npy(content))
    if content.startswith(_PNG_MAGIC):
        return StoredArray(_read_png(content), "picture")
    if content[:2] == b"\0\0" and len(content) > 3 and content[2] in _IDX_TYPES:
        return StoredArray(_read_idx(content))
    if content.startswith(_JPEG_MAGIC):
        raise InputError("JPEG decoders give different pixels: convert it to PNG or .npy")
    table = parse_table(decode_text(content))
    return StoredArray(table.values, "table", table.names, table.notes)


def _read_npz(content: bytes, member: str | None, usual_names: Sequence[str]) -> StoredArray:
    archive = open_zip(content)
    names = tuple(name[:-4] for name in archive.namelist() if name.endswith(".npy"))
    if not names:
        raise InputError("it is a zip archive without NumPy arrays; save a spreadsheet as CSV")
    if member is None:
        candidates = names if len(names) == 1 else [n for n in names if n.lower() in usual_names]
    else:
        candidates = [name for name in names if name == member]
    if len(candidates) != 1:
        raise InputError(f"it holds {', '.join(names[:10])}: choose one, as in FILE.npz:{names[0]}")
    with refusing("the archive is damaged"):
        return StoredArray(_read_npy(archive.read(f"{candidates[0]}.npy")), names=names)


def _read_npy(content: bytes) -> Array:
    with refusing("it is truncated or damaged, or holds objects"), _quiet():
        values = np.lib.format.read_array(io.BytesIO(content), allow_pickle=False)
    if values.dtype.kind not in "biuf":
        raise InputError(f"it holds values of type {values.dtype}, not real numbers")
    return values


def _read_idx(content: bytes) -> Array:
    dtype, start = np.dtype(_IDX_TYPES[content[2]]), 4 + 4 * content[3]
    shape = [int.from_bytes(content[at : at + 4], "big") for at in range(4, start, 4)]
    expected = start + math.prod(shape) * dtype.itemsize
    if len(content) != expected:
        raise InputError(
            f"the IDX file is truncated or damaged: its header does not fit {len(content):,} bytes"
        )
    with refusing("the IDX file is damaged"):
        return np.frombuffer(content, dtype, offset=start).reshape(shape)


def _read_png(content: bytes) -> Array:
    """The pixel values as stored: (rows, columns) if grey, else (rows, columns, 3)."""
    from PIL import Image

    with refusing("the picture is truncated or damaged"), _quiet():
        Image.open(io.BytesIO(content), formats=["PNG"]).verify()
        picture: Image.Image = Image.open(io.BytesIO(content), formats=["PNG"])
        allowed_shape(picture.size)
        if getattr(picture, "n_frames", 1) > 1:
            raise InputError("it is an animation")
        if picture.mode.startswith("I"):
            return np.asarray(picture)
        if content[24] == 16:  # the header's bit depth: Pillow would keep only the high bytes
            raise InputError("16-bit colour is not supported: save it as .npy")
        pixels = np.asarray(picture.convert("RGBA"))
    if (pixels[..., 3] != 255).any():
        raise InputError("it has transparent pixels, whose values are not defined")
    return pixels[..., 0] if picture.mode in ("1", "L", "LA") else pixels[..., :3]


def _quiet() -> warnings.catch_warnings:
    return warnings.catch_warnings(action="ignore")
