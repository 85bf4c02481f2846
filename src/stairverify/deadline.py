"""A time limit that is handed down through a computation."""

import math
import numbers
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from stairverify.errors import InputError

_stopped_at: float | None = None
_stopped_for = 0.0


def _now() -> float:
    return (_stopped_at or time.monotonic()) - _stopped_for


@contextmanager
def clock_stopped() -> Iterator[None]:
    """No deadline comes nearer during this block. One thread at a time may enter it."""
    global _stopped_at, _stopped_for
    _stopped_at = started = time.monotonic()
    try:
        yield
    finally:
        _stopped_for, _stopped_at = _stopped_for + time.monotonic() - started, None


class TimeUpError(Exception):
    """Work that is of no use half done, such as building a program, was given up."""


@dataclass(frozen=True)
class Deadline:
    end: float = math.inf  # on the clock of `_now`

    @classmethod
    def after(cls, seconds: float | None) -> "Deadline":
        if seconds is None:
            return cls()
        if not isinstance(seconds, numbers.Real) or not seconds >= 0:
            raise InputError(f"time_limit must be seconds, at least 0, or None, not {seconds!r}")
        return cls(_now() + seconds)

    @property
    def remaining(self) -> float:
        return max(self.end - _now(), 0.0)

    @property
    def passed(self) -> bool:
        return _now() >= self.end

    def check(self) -> None:
        if self.passed:
            raise TimeUpError


NEVER = Deadline()
