"""The one place where users' files become bytes and text."""

import gzip
import io
import os
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from stairverify.errors import InputError
from stairverify.files import PathLike
from stairverify.formats.limits import MAX_FILE_BYTES, MAX_TEXT_BYTES, within_limit

GZIP_MAGIC = b"\x1f\x8b"
ZIP_MAGIC = b"PK"

# The few words in a table cannot tell code pages apart, so only one is offered, and is noted.
_ENCODINGS = ("ascii", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
_RESAVE = ": if names look wrong, save it as UTF-8"
# chardet takes control characters for binary data, but a name may hold them.
_WITHOUT_CONTROLS = bytes.maketrans(bytes([*range(1, 9), *range(14, 32)]), b" " * 26)
_DOS_END = "\x1a"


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


def read_text(stream: io.BufferedIOBase, notes: list[str]) -> str:
    """Text with `\\n` for every line end. `notes` is told if its letters are in doubt."""
    import chardet

    content = read_all(stream, 2 * MAX_TEXT_BYTES)  # UTF-16 takes two bytes for a digit
    encoding = chardet.detect(
        content.translate(_WITHOUT_CONTROLS),
        max_bytes=len(content) + 1,
        include_encodings=_ENCODINGS,
        compat_names=False,
    )["encoding"]
    text = encoding and io.TextIOWrapper(io.BytesIO(content), encoding, "replace").read()
    if text is None or "\0" in text:
        raise InputError("it is not text, or holds a NUL character: remove it")
    within_limit(len(text), MAX_TEXT_BYTES, "bytes of text")
    if encoding == "cp1252":
        notes.append(f"its encoding is not Unicode, and is taken for Windows-1252{_RESAVE}")
    elif "\ufffd" in text:
        notes.append(f"its encoding is {encoding}, but some characters are damaged{_RESAVE}")
    return text.replace("\ufeff", "").rstrip(_DOS_END)  # joined files have several marks


def decode_text(content: bytes, notes: list[str] | None = None) -> str:
    return read_text(io.BytesIO(content), [] if notes is None else notes)


@contextmanager
def naming_encoding(notes: Sequence[str]) -> Iterator[None]:
    """A name that is not found may be garbled, so errors repeat what `read_text` noted."""
    try:
        yield
    except InputError as error:
        doubts = [note for note in notes if note.endswith(_RESAVE)]
        raise InputError("; ".join([str(error), *doubts[:1]])) from None
