"""What a data file holds, told from its first bytes."""

import io
import re
from collections.abc import Iterator
from contextlib import contextmanager

from stairverify.errors import InputError
from stairverify.formats.data.arrays import (
    NPY_MAGIC,
    Archive,
    is_idx,
    read_idx,
    read_npy,
    split_member,
)
from stairverify.formats.data.delimited import read_delimited
from stairverify.formats.data.options import ReadOptions
from stairverify.formats.data.pictures import Picture, picture_format
from stairverify.formats.data.rows import Source
from stairverify.formats.data.workbooks import WORKBOOK_PART, read_workbook
from stairverify.formats.reading import first_bytes, open_stream, open_zip, read_all
from stairverify.model.arrays import Array

Content = Array | Archive | Picture | Source

_ZIP_MAGIC = (b"PK\x03\x04", b"PK\x05\x06")  # in full, as a header may start with PK
_UNREAD = {
    rb"\xd0\xcf\x11\xe0": "it is an old or encrypted Excel file: save it as plain .xlsx or CSV",
    rb"PAR1[\x00-\x1f]|ARROW1\x00": "Parquet and Arrow are not read: save it as CSV or .npy",
    rb"\x89HDF": "HDF5 is not read: save the array with numpy.save",
    rb"\x80[\x02-\x05]": "it is a pickle, which could run code: save the array with numpy.save",
    rb"\x00...ftyp": "HEIC and video are not read: save it as PNG",
}


@contextmanager
def open_content(path: str, options: ReadOptions) -> Iterator[Content]:
    """A table's rows are read as they are needed, within the block."""
    file, member = split_member(path)
    with open_stream(file) as stream:
        yield _content(stream, file, member, options)


def may_be_raw(content: bytes, fits: bool) -> bool:
    """Not a faulty table or a damaged file. A tensor that `fits` may start like one by chance."""
    is_text = not re.search(rb"[\x00-\x08\x0e-\x1f]", content)
    is_table = is_text and (b"\n" in content or re.fullmatch(rb"[\d\s.,;+-]+", content))
    if is_table or content.startswith((NPY_MAGIC, *_ZIP_MAGIC, b"\x89PNG", b"\xff\xd8\xff")):
        return False
    is_unread = any(re.match(magic, content, re.DOTALL) for magic in _UNREAD)
    return fits or not (is_unread or is_idx(content) or picture_format(content[:32], ""))


def _content(
    stream: io.BufferedIOBase, file: str, member: str | None, options: ReadOptions
) -> Content:
    start = first_bytes(stream)
    if start.startswith(_ZIP_MAGIC):
        return _zip_content(read_all(stream), member, options)
    if start.startswith(NPY_MAGIC):
        return read_npy(read_all(stream))
    if is_idx(start):
        return read_idx(read_all(stream))
    if name := picture_format(start, file):
        return Picture(read_all(stream), name)
    for magic, refusal in _UNREAD.items():
        if re.match(magic, start, re.DOTALL):
            raise InputError(refusal)
    return read_delimited(stream, options)


def _zip_content(content: bytes, member: str | None, options: ReadOptions) -> Content:
    archive = Archive(open_zip(content), member)
    if WORKBOOK_PART in archive.file.namelist():
        return read_workbook(content, member, options)
    if not archive.names:
        raise InputError(
            "it is a zip archive without NumPy arrays: unpack pictures, "
            "and save a spreadsheet as .xlsx or CSV"
        )
    return archive
