"""Where the time goes."""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager


class Timers:
    """It adds up the seconds of each phase, over all threads, without the phases within it."""

    def __init__(self, seconds: dict[str, float]) -> None:
        self._seconds, self._lock, self._thread = seconds, threading.Lock(), threading.local()

    @contextmanager
    def __call__(self, phase: str) -> Iterator[None]:
        outer, start = getattr(self._thread, "inner", 0.0), time.perf_counter()
        self._thread.inner = 0.0
        try:
            yield
        finally:
            spent = time.perf_counter() - start
            self.add(phase, spent - self._thread.inner)
            self._thread.inner = outer + spent

    def add(self, phase: str, seconds: float) -> None:
        with self._lock:
            self._seconds[phase] = self._seconds.get(phase, 0.0) + seconds
