"""The `--output` file: valid at every moment, and the place that the next run goes on from.

A result goes to a journal at once. A thread then replaces the whole file, as JSON cannot be
appended to and a CSV's rows say whether it is complete. Each record carries a digest of its
question and its answer, and only a record whose digest holds is ever used again.
"""

import hashlib
import itertools
import math
import os
import sys
import threading
import time
from collections import deque
from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from stairverify.errors import InputError
from stairverify.journal import Journal, Record, intact
from stairverify.runs.evidence import as_columns
from stairverify.runs.layouts import USER_TEXT, Csv, Json, ResultLayout
from stairverify.runs.options import ShowNotes
from stairverify.runs.tasks import Key
from stairverify.runs.writing import WriteError, write, writing

# These say nothing about the question or the answer.
_INCIDENTAL = (*USER_TEXT, "counterexample", "certificate", "uncertified", "seconds", "digest")
_PAUSE = 0.7  # seconds between two writes of the file
_PAUSE_PER_COST = 40  # a file so large that it takes long to write is written less often


class ResultFile:
    def __init__(
        self,
        path: Path,
        head: Record,
        fields: Sequence[str],
        keys: Iterable[Key],
        question: str,
        show_notes: ShowNotes,
    ) -> None:
        """`head` is what a JSON file says of the run, and `question` a digest of all it asks."""
        self.path, self._fields, self._question = path, fields, question
        self._layout: ResultLayout = (
            Json(head)
            if path.suffix.lower() == ".json"
            else Csv(fields, as_columns(head["evidence"]))
        )
        self._sealed = [name for name in fields if name not in _INCIDENTAL]
        self._places = {key: place for place, key in enumerate(sorted(keys))}
        self._lines = [b""] * len(self._places)
        # Encoding many at once costs a fraction of encoding each between two questions.
        self._unwritten: deque[tuple[Key, Record]] = deque()
        self._changed, self._closed = threading.Event(), threading.Event()
        self._writer = threading.Thread(target=self._keep_writing, daemon=True)
        self._show_notes, self._warned = show_notes, False
        self._journal = self._claimed_journal()

    def resume(self, key_fields: Sequence[str]) -> dict[Key, Record]:
        """Earlier answers to this run's questions. A file that holds more is set aside."""
        with writing(self.path, InputError):
            content = self.path.read_bytes() if self.path.exists() else b""
            stored = self._layout.records(content) if content else []
            kept, foreign = {}, stored is None
            for record in itertools.chain(stored or (), intact([self._journal.path])):
                key = tuple(map(record.get, key_fields)) if self._is_ours(record) else ()
                if key in self._places:
                    kept[key] = record
                else:
                    foreign = True
            if foreign:
                self._set_aside()
        return kept

    def start(self) -> None:
        """Show at once that the file is incomplete, and keep it up to date from now on."""
        self._write_in_passing()
        self._writer.start()

    def log(self, record: Record) -> None:
        """Seal a new record, and keep it from a kill."""
        record["digest"] = self._digest(record)
        with suppress(OSError):  # the file itself may still get it, and tells if it does not
            self._journal.add(record)

    def add(self, key: Key, record: Record) -> None:
        self._unwritten.append((key, record))
        if not self._changed.is_set():
            self._changed.set()

    def close(self, complete: bool) -> None:
        self._closed.set()
        self._changed.set()
        if self._writer.is_alive():
            self._writer.join()
        self._write(complete)
        self.release()

    def release(self, keep_journal: bool = False) -> None:
        with suppress(OSError):
            if not keep_journal or not self._journal.path.stat().st_size:
                self._journal.path.unlink()
        self._journal.close()

    def _digest(self, record: Record) -> str:
        text = f"{self._question}{[record[name] for name in self._sealed]}"
        return hashlib.blake2s(text.encode(), digest_size=10).hexdigest()

    def _is_ours(self, record: Any) -> bool:
        return (
            isinstance(record, dict)
            and record.keys() == set(self._fields)
            and record["digest"] == self._digest(record)
            and isinstance(record["seconds"], int | float)
            and 0 <= record["seconds"] < math.inf
        )

    def _claimed_journal(self) -> Journal:
        path = _journal_path(self.path)
        with writing(path, InputError):
            journal = Journal(path)
        if sys.platform != "win32":
            import fcntl

            try:
                fcntl.flock(journal, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                journal.close()
                raise InputError(f"another run is writing to {self.path}") from None
            except OSError:
                pass  # some network file systems have no locks
        return journal

    def _set_aside(self) -> None:
        names = (self.path.with_stem(f"{self.path.stem}.earlier-{n}") for n in itertools.count(1))
        aside = next(n for n in names if not any(map(os.path.lexists, (n, _journal_path(n)))))
        if self.path.exists():
            self.path.rename(aside)
        if self._journal.path.stat().st_size:
            self._journal.close()
            self._journal.path.rename(_journal_path(aside))
            self._journal = self._claimed_journal()
        self._show_notes(
            [f"{self.path} held something other than this run's results: it is now {aside}"]
        )

    def _keep_writing(self) -> None:
        while self._changed.wait() and not self._closed.is_set():
            self._changed.clear()
            start = time.thread_time()
            self._write_in_passing()
            if self._closed.wait(max(_PAUSE, _PAUSE_PER_COST * (time.thread_time() - start))):
                return

    def _write_in_passing(self) -> None:
        try:
            self._write(complete=False)
        except WriteError as error:
            if not self._warned:
                self._show_notes([f"{error}; the run goes on, and will try again"])
            self._warned = True
            self._changed.set()

    def _write(self, complete: bool) -> None:
        for _ in range(len(self._unwritten)):
            key, record = self._unwritten[0]
            self._lines[self._places[key]] = self._layout.line(record)
            self._unwritten.popleft()  # only now, so that Ctrl-C cannot lose it
        write(self.path, self._layout.document(list(filter(None, self._lines)), complete))


def _journal_path(path: Path) -> Path:
    return path.with_name(f"{path.name}.journal")
