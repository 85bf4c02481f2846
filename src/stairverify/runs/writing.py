"""Writing a file whole or not at all, and saying why not."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from stairverify.errors import StairverifyError
from stairverify.files import atomic_write


class WriteError(StairverifyError):
    """The disk failed. The run goes on, as its verdicts can still be shown."""


def write(path: Path, content: bytes) -> None:
    with writing(path), atomic_write(path, sole_writer=True) as stream:
        stream.write(content)


@contextmanager
def writing(path: Path, kind: type[StairverifyError] = WriteError) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise kind(f"cannot write to {path}: {error.strerror or error}") from None
