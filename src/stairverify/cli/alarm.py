"""A time limit for work that cannot watch the clock, such as a library's parser."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

from stairverify.deadline import Deadline

# It rings again, since Python ignores an exception in a finalizer or a callback from C.
_AGAIN_SECONDS = 0.2
_LONGEST_SECONDS = 1e8  # that a timer takes


class Alarm(BaseException):
    """Not an `Exception`, which a reader would take for a sign of a damaged file."""


@contextmanager
def alarm(deadline: Deadline) -> Iterator[None]:
    """Raise `Alarm` in the block at the deadline, where the system and the thread allow it."""
    if (seconds := deadline.remaining) > _LONGEST_SECONDS or not _timer_is_free():
        yield
        return

    def ring(_: int, frame: FrameType | None) -> None:
        # Not on the way out of the block, or the timer would be left running.
        is_inside = frame and frame.f_globals.get("__name__") not in (__name__, "contextlib")
        if is_inside and deadline.passed:  # the clock stops while kernels are compiled
            raise Alarm

    before = signal.signal(signal.SIGALRM, ring)
    try:
        signal.setitimer(signal.ITIMER_REAL, seconds, _AGAIN_SECONDS)
        yield
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, before)


def _timer_is_free() -> bool:
    in_main_thread = threading.current_thread() is threading.main_thread()
    return (
        in_main_thread
        and hasattr(signal, "SIGALRM")
        and not any(signal.getitimer(signal.ITIMER_REAL))
    )
