"""What `check_property` returns."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

from stairverify.model.arrays import Array
from stairverify.model.deployment import RuntimeName
from stairverify.model.network import Arithmetic
from stairverify.verifiers.results import Reason


@dataclass(frozen=True, eq=False)
class Answer:
    """Its text is what `stairverify check` prints."""

    status: Literal["sat", "unsat", "unknown", "timeout"]
    arithmetic: Arithmetic  # for which "unsat" holds
    inputs: Array | None = None  # the witness of "sat", flattened, for one network after another
    outputs: Array | None = None  # what the models' runtimes give for it
    reason: Reason | None = None  # why it is neither "sat" nor "unsat", if that is known
    assignment: str = field(default="", repr=False)  # the witness, in numbers that meet the file
    certificates: tuple[Path, ...] = ()  # of "unsat", on request: a file for each box
    uncertified: tuple[str, ...] = ()  # for each box that has none, why
    runtime: RuntimeName | None = None  # if the answer is about that one alone

    def __str__(self) -> str:
        return f"{self.status}\n{self.assignment}".rstrip()
