"""What a data file holds, told from its first bytes."""

import io
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from stairverify.errors import InputError
from stairverify.formats import reading
from stairverify.formats.data.arrays import Stored, read_idx, read_npy, read_npz, split_member
from stairverify.formats.data.delimited import read_delimited
from stairverify.formats.data.options import DataFile
from stairverify.formats.data.pictures import picture_format, read_pixels
from stairverify.formats.data.tables import Table
from stairverify.formats.data.workbooks import read_workbook

_NPY, _IDX = rb"\x93NUMPY", rb"\x00\x00[\x08\x09\x0b-\x0e][\x00-\xff]"
_ZIP = rb"PK\x03\x04|PK\x05\x06"  # in full, as a header may start with PK
_UNREAD = {
    rb"\xd0\xcf\x11\xe0": "it is an old or encrypted Excel file: save it as plain .xlsx or CSV",
    rb"PAR1[\x00-\x1f]|ARROW1\x00": "Parquet and Arrow are not read: save it as CSV or .npy",
    rb"\x89HDF": "HDF5 is not read: save the array with numpy.save",
    rb"\x80[\x02-\x05]": "it is a pickle, which could run code: save the array with numpy.save",
    rb"\x00...ftyp": "HEIC and video are not read: save it as PNG",
}


@contextmanager
def open_content(file: DataFile) -> Iterator[Stored | Table]:
    """The block's errors are about the file. What libraries warn of is no help to users."""
    path, member = split_member(file.path)
    with reading.naming_encoding(file.notes), reading.about(file.path):
        with reading.open_stream(path) as stream, warnings.catch_warnings(action="ignore"):
            content = _content(stream, member, file)
        yield content


def _content(stream: io.BufferedIOBase, member: str | None, file: DataFile) -> Stored | Table:
    start = reading.first_bytes(stream)
    if re.match(_ZIP, start):
        archive = reading.open_zip(content := reading.read_all(stream))
        if "xl/workbook.xml" in archive.namelist():
            return Table(read_workbook(content, member, file), None, file)
        return read_npz(archive, member, file)
    for magic, read in (_NPY, read_npy), (_IDX, read_idx):
        if re.match(magic, start):
            return Stored("array", read(reading.read_all(stream)))
    if name := picture_format(start, file.path):
        return Stored("picture", read_pixels(reading.read_all(stream), name, file))
    if refusals := [_UNREAD[magic] for magic in _UNREAD if re.match(magic, start, re.DOTALL)]:
        raise InputError(refusals[0])
    return Table(*read_delimited(reading.read_text(stream, file.notes), file), file)


def may_be_raw(file: DataFile) -> bool:
    """Not a faulty table or a damaged file. A tensor that fits may start like one by chance."""
    with reading.about(file.path):
        content = reading.read_bytes(file.path)
    fits = len(content) % (file.size * np.dtype(file.input_type).itemsize) == 0
    is_text = not re.search(rb"[\x00-\x08\x0e-\x1f]", content)
    is_table = is_text and (b"\n" in content or re.fullmatch(rb"[\d\s.,;+-]+", content))
    if is_table or re.match(b"|".join([_NPY, _ZIP, rb"\x89PNG|\xff\xd8\xff"]), content):
        return False
    is_other = re.match(b"|".join([_IDX, *_UNREAD]), content, re.DOTALL)
    return fits or not (is_other or picture_format(content[:32], ""))
