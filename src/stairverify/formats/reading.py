"""The one place where users' files become bytes and text."""

import codecs
import gzip
import io
import os
import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import BinaryIO, cast

from stairverify.errors import InputError
from stairverify.files import PathLike
from stairverify.formats.limits import MAX_FILE_BYTES, MAX_TEXT_BYTES, within_limit

GZIP_MAGIC = b"\x1f\x8b"
ZIP_MAGIC = b"PK"

# UTF-32 comes first, as its little-endian mark starts with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_UNDECODED = re.compile("[\udc80-\udcff]")
_LONGEST_LINE = 2**26


@contextmanager
def about(subject: object) -> Iterator[None]:
    """Say what the errors of this block are about, such as a file or a node."""
    try:
        yield
    except InputError as error:
        cause = str(error)  # which may quote any amount of a damaged file
        cause = cause if len(cause) <= 400 else f"{cause[:300]} ... {cause[-90:]}"
        raise InputError(f"{subject}: {cause}") from None


@contextmanager
def refusing(complaint: str) -> Iterator[None]:
    """Turn whatever damaged data makes the block raise into an `InputError`.

    Parsers of binary formats raise nearly every kind of exception, and document few.
    """
    try:
        yield
    except InputError:
        raise
    except MemoryError:
        raise InputError("it does not fit in memory") from None
    except Exception as error:
        raise InputError(f"{complaint} ({summary(error)})") from error


def summary(error: Exception) -> str:
    """The start of an exception's message, on one line."""
    if isinstance(error, KeyError):
        return f"{str(error)[:160]} is missing"
    return " ".join(str(error).split())[:160] or type(error).__name__


@contextmanager
def open_stream(path: PathLike, limit: int = MAX_FILE_BYTES) -> Iterator[io.BufferedIOBase]:
    """A file that can be rewound, unpacked if it is gzipped. The reader limits what it takes."""
    try:
        with open(path, "rb") as file:
            within_limit(os.fstat(file.fileno()).st_size, limit, "bytes")
            stream = file if file.seekable() else io.BytesIO(read_all(file, limit))
            packed = first_bytes(stream).startswith(GZIP_MAGIC)
            content = gzip.GzipFile(fileobj=stream) if packed else stream
            if not first_bytes(content):
                raise InputError("the file is empty")
            yield content
    except (gzip.BadGzipFile, EOFError, zlib.error):
        raise InputError("the gzip file is truncated or damaged") from None
    except OSError as error:
        raise InputError(f"cannot read it ({error.strerror or error})") from None


def first_bytes(stream: io.BufferedIOBase) -> bytes:
    """Enough to tell the format. The stream stays at its start."""
    start = stream.read(32)
    stream.seek(0)
    return start


def read_all(stream: io.BufferedIOBase, limit: int = MAX_FILE_BYTES) -> bytes:
    chunks, size = [], 0
    while chunk := stream.read(2**18):
        size += len(chunk)
        within_limit(size, limit, "bytes")
        chunks.append(chunk)
    return b"".join(chunks)


def read_bytes(path: PathLike, limit: int = MAX_FILE_BYTES) -> bytes:
    """The content of a file, unpacked if it is gzipped."""
    with open_stream(path, limit) as stream:
        return read_all(stream, limit)


def open_zip(content: bytes, limit: int = MAX_FILE_BYTES) -> zipfile.ZipFile:
    with refusing("the zip archive is truncated or damaged"):
        archive = zipfile.ZipFile(io.BytesIO(content))
    unpacked = sum(member.file_size for member in archive.infolist())
    within_limit(unpacked, limit, "bytes when unpacked")
    return archive


def count_lines(stream: io.BufferedIOBase) -> int:
    """A quick pass, so that text past the limit is refused before it is parsed. It rewinds."""
    width = int((_wide_encoding(stream) or "utf-8").split("-")[1]) // 8
    size = lines = 0
    while chunk := stream.read(2**18):
        size, lines = size + len(chunk), lines + chunk.count(b"\n")
        within_limit(size / width, MAX_TEXT_BYTES, "bytes of text")
    stream.seek(0)
    return lines


def _wide_encoding(stream: io.BufferedIOBase) -> str | None:
    start = first_bytes(stream)
    encoding = next((name for mark, name in _MARKS.items() if start.startswith(mark)), None)
    if encoding is None and 0 in start[:2]:
        return "utf-16-be" if start[0] == 0 else "utf-16-le"
    return encoding


def text_lines(stream: io.BufferedIOBase) -> Iterator[str]:
    """Lines in whichever encoding they were saved, with `\\n` for every line end.

    A line that is not Unicode is taken for Windows-1252. Other code pages agree with that on
    numbers and keywords.
    """
    encoding, size = _wide_encoding(stream), 0
    errors = "strict" if encoding else "surrogateescape"
    with io.TextIOWrapper(cast(BinaryIO, stream), encoding or "utf-8", errors) as text:
        try:
            for number, line in enumerate(iter(partial(text.readline, _LONGEST_LINE), ""), 1):
                size += len(line)
                if "\0" in line:
                    raise InputError(
                        f"it is not text: line {number} holds a NUL character; remove it"
                    )
                if size > MAX_TEXT_BYTES or len(line) == _LONGEST_LINE:
                    within_limit(size, MAX_TEXT_BYTES, "bytes of text")
                    within_limit(len(line), _LONGEST_LINE - 1, "characters in one line")
                if not line.isascii():
                    line = _repaired(line).replace("\ufeff", "")
                yield line.rstrip("\x1a")
        except UnicodeError:
            raise InputError("it is not text, or is truncated") from None


def _repaired(line: str) -> str:
    if not _UNDECODED.search(line):
        return line
    return line.encode(errors="surrogateescape").decode("cp1252", "replace")


def decode_text(content: bytes) -> str:
    """Text in whichever encoding it was saved, with `\\n` for every line end."""
    return "".join(text_lines(io.BytesIO(content)))
