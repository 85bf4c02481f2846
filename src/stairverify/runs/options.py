"""How a run works, where it writes, and what it tells its caller."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from stairverify.journal import Record
from stairverify.questions.asking import VerifierOptions
from stairverify.search.deeppoly import Bounds

ShowNotes = Callable[[Iterable[str]], None]


@dataclass(frozen=True)
class RunOptions:
    method: str
    solver: str | None
    timeout: float  # for each question
    bounds: Bounds = "tightest"
    jobs: int = 1
    output: Path | None = None
    report: Path | None = None
    counterexamples: Path | None = None
    certificates: Path | None = None
    # These only tell a reader of the results how they came about.
    settings: Record = field(default_factory=dict)
    data_files: Sequence[str] = ()
    command: str = ""

    def for_tasks(self, count: int) -> VerifierOptions:
        """Cores that get no task of their own become threads."""
        threads = max(self.jobs // max(count, 1), 1)
        progress = None if count == 1 else False
        limits = self.timeout, threads, progress
        return VerifierOptions(self.method, self.solver, *limits, self.bounds, self.certificates)


@dataclass(frozen=True)
class RunListener:
    # Gets the records, also after an interrupt. With the flag set, their file was not written.
    show_records: Callable[[list[Record], bool], None]
    show_notes: ShowNotes
    complain: Callable[[str], None]
