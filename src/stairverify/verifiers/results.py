"""What `maximize` and `verify` return."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

from stairverify.model.arrays import Array
from stairverify.model.deployment import RuntimeName
from stairverify.model.network import Arithmetic

Status = Literal["robust", "unsafe", "unknown"]
Reason = Literal["timeout", "rounding"]


@dataclass
class Statistics:
    """The effort behind a result."""

    seconds: float = 0.0  # wall clock of the whole call
    solver_seconds: float = 0.0  # inside the solver, without its callbacks
    separation_seconds: float = 0.0  # finding cuts; for a MIP, the whole callback
    nodes: int = 0
    cuts: int = 0
    solver: str | None = None  # None if the answer needed none
    timed_out: bool = False
    incumbent: float | None = None  # a MIP solver's own best objective, not replayed
    cut_short: int = 0  # neurons whose bounds DeepPoly left loose, for lack of work or time
    points: int = 0  # that were evaluated one by one
    phases: dict[str, float] = field(default_factory=dict)  # seconds, summed over the threads


@dataclass(frozen=True, eq=False)
class Maximum:
    """`lower <= max c @ net(x) <= upper` over the box."""

    upper: float  # proved, also after a time-out
    lower: float  # the value of the forward pass at `point`; -inf without one
    point: Array | None
    statistics: Statistics
    arithmetic: Arithmetic = "real"  # for which `upper` holds
    runtime: RuntimeName | None = None  # if it holds for that one alone


@dataclass(frozen=True, eq=False)
class Verdict:
    """The answer, with bounds on the largest margin by which a rival can beat the label."""

    status: Status
    counterexample: Array | None
    upper: float  # proved; negative exactly when robust. Work stops there, so it may be loose
    lower: float  # attained by the forward pass; at least zero when unsafe
    statistics: Statistics
    arithmetic: Arithmetic = "real"  # for which a proof holds
    reason: Reason | None = None  # for an unknown, unless the method is just too weak
    certificate: Path | None = None  # the file, for a proof, if `certificates` names a folder
    uncertified: str | None = None  # why such a proof has none
    runtime: RuntimeName | None = None  # if the verdict is about that one alone
    advice: str | None = None  # for an unknown, what may decide it
