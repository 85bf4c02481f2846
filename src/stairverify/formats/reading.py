"""The one place where users' files become bytes and text."""

import codecs
import gzip
import io
import os
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager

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


def read_bytes(path: PathLike, limit: int = MAX_FILE_BYTES) -> bytes:
    """The content of a file, unpacked if it is gzipped."""
    try:
        with open(path, "rb") as stream:
            within_limit(os.fstat(stream.fileno()).st_size, limit, "bytes")
            content = _read_at_most(stream, limit)
    except OSError as error:
        raise InputError(f"cannot read it ({error.strerror or error})") from None
    if content.startswith(GZIP_MAGIC):
        try:
            content = _read_at_most(gzip.GzipFile(fileobj=io.BytesIO(content)), limit)
        except (OSError, EOFError, zlib.error):
            raise InputError("the gzip file is truncated or damaged") from None
    if not content:
        raise InputError("the file is empty")
    return content


def open_zip(content: bytes) -> zipfile.ZipFile:
    with refusing("the zip archive is truncated or damaged"):
        archive = zipfile.ZipFile(io.BytesIO(content))
    unpacked = sum(member.file_size for member in archive.infolist())
    within_limit(unpacked, MAX_FILE_BYTES, "bytes when unpacked")
    return archive


def decode_text(content: bytes) -> str:
    """Text in whichever encoding it was saved, with `\\n` for every line end."""
    within_limit(len(content), MAX_TEXT_BYTES, "bytes of text")
    encoding = next((name for mark, name in _MARKS.items() if content.startswith(mark)), None)
    if encoding is None and 0 in content[:2]:
        encoding = "utf-16-be" if content[0] == 0 else "utf-16-le"
    try:
        # Legacy code pages agree with UTF-8 on numbers and keywords, which are all that counts.
        text = content.decode(encoding) if encoding else content.decode("utf-8", "replace")
    except UnicodeDecodeError:
        raise InputError("it is not text, or is truncated") from None
    if "\0" in text:
        raise InputError("it is not text")
    return text.replace("\ufeff", "").replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


def _read_at_most(stream: io.BufferedIOBase, limit: int) -> bytes:
    chunks, size = [], 0
    while chunk := stream.read(2**24):
        size += len(chunk)
        within_limit(size, limit, "bytes")
        chunks.append(chunk)
    return b"".join(chunks)
