"""A status line on the terminal, for searches that last."""

import shutil
import sys
import time
from collections.abc import Callable

_FIRST_SECONDS, _EVERY_SECONDS = 1.0, 0.25


class ProgressLine:
    def __init__(self, wanted: bool | None, describe: Callable[[], str]) -> None:
        self._on = bool(sys.stderr and sys.stderr.isatty()) if wanted is None else wanted
        self._describe = describe
        self._started = time.monotonic()
        self._due = self._started + _FIRST_SECONDS
        self._length = 0

    def update(self) -> None:
        now = time.monotonic()
        if self._on and now >= self._due:
            self._due = now + _EVERY_SECONDS
            self._show(f"{now - self._started:.0f} s, {self._describe()}")

    def clear(self) -> None:
        if self._length:
            self._show("")

    def _show(self, text: str) -> None:
        text = text[: shutil.get_terminal_size().columns - 1]
        print(text.ljust(self._length), end="\r", file=sys.stderr, flush=True)
        self._length = len(text)
