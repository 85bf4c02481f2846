"""Telling Ctrl-C and a lack of memory from the errors that libraries make of them."""

import re
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.machinery import ExtensionFileLoader
from types import FrameType

from stairverify.errors import StairverifyError

_OUT_OF_MEMORY = re.compile(
    "MemoryError|[Cc]annot allocate memory|bad_alloc|failed to map segment|cannot map zero-fill"
)
# These have other causes too, so they count only under `ulimit -v`.
_PERHAPS_OUT_OF_MEMORY = re.compile("SystemError|can't start new thread")
_POSTPONED_SECONDS = 0.02


@contextmanager
def plain_failures() -> Iterator[None]:
    """Let Ctrl-C be a `KeyboardInterrupt`, and a lack of memory a `MemoryError`."""
    listens = (
        threading.current_thread() is threading.main_thread()
        and signal.getsignal(signal.SIGINT) is signal.default_int_handler
    )
    if listens:
        signal.signal(signal.SIGINT, _interrupt)
    try:
        yield
    except Exception as error:
        # Our own message is the better one, unless it blames a file for a failed import.
        kind = ImportError if isinstance(error, StairverifyError) else Exception
        if any(isinstance(cause, kind) and _lacks_memory(cause) for cause in _causes(error)):
            raise MemoryError from error
        raise
    finally:
        if listens:
            signal.signal(signal.SIGINT, signal.default_int_handler)


def _interrupt(number: int, frame: FrameType | None) -> None:
    """A compiled module that is stopped while it loads prints a traceback, or fails to import."""
    while frame and not isinstance(frame.f_locals.get("self"), ExtensionFileLoader):
        frame = frame.f_back
    if frame is None:
        raise KeyboardInterrupt
    threading.Timer(_POSTPONED_SECONDS, signal.raise_signal, [number]).start()


def _causes(error: BaseException | None) -> Iterator[BaseException]:
    while error is not None:
        yield error
        error = error.__context__


def _lacks_memory(error: BaseException) -> bool:
    text = f"{type(error).__name__}: {error}"
    return bool(_OUT_OF_MEMORY.search(text) or (_PERHAPS_OUT_OF_MEMORY.search(text) and _limited()))


def _limited() -> bool:
    if sys.platform == "win32":
        return False
    import resource

    return resource.getrlimit(resource.RLIMIT_AS)[0] != resource.RLIM_INFINITY
