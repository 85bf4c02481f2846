"""A time limit that is handed down through a computation."""

import importlib
import math
import numbers
import threading
import time
from dataclasses import dataclass
from types import ModuleType

from stairverify.errors import InputError

_stopped_at: float | None = None
_stopped_for = 0.0
_importing = threading.Lock()


def now() -> float:
    return (_stopped_at or time.monotonic()) - _stopped_for


def import_off_the_clock(name: str) -> ModuleType:
    """For a module with kernels, which are loaded now, or compiled once after an installation.

    That is not a question's time, or a first short limit would always run out.
    """
    global _stopped_at, _stopped_for
    with _importing:
        _stopped_at = started = time.monotonic()
        try:
            return importlib.import_module(name)
        finally:
            _stopped_for, _stopped_at = _stopped_for + time.monotonic() - started, None


class TimeUpError(Exception):
    """Work that is of no use half done, such as building a program, was given up."""


@dataclass(frozen=True)
class Deadline:
    end: float = math.inf  # on the clock of `now`

    @classmethod
    def after(cls, seconds: float | None) -> "Deadline":
        if seconds is None:
            return cls()
        if not isinstance(seconds, numbers.Real) or not seconds >= 0:
            raise InputError(f"time_limit must be seconds, at least 0, or None, not {seconds!r}")
        return cls(now() + seconds)

    @property
    def remaining(self) -> float:
        return max(self.end - now(), 0.0)

    @property
    def passed(self) -> bool:
        return now() >= self.end

    def share(self, share: float) -> "Deadline":
        """The end of this share of the time that remains."""
        return Deadline(self.end - min(self.remaining, 1e9) * (1 - share))

    def check(self) -> None:
        if self.passed:
            raise TimeUpError


NEVER = Deadline()
