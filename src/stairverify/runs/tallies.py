"""How many inputs are robust, unsafe and open at each epsilon."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from stairverify.journal import Record


@dataclass(frozen=True)
class Tally:
    epsilon: float
    robust: int
    unsafe: int
    unknown: int

    @property
    def inputs(self) -> int:
        return self.robust + self.unsafe + self.unknown


def tallies(records: Sequence[Record], epsilons: Iterable[float]) -> list[Tally]:
    """Of `verify`'s verdicts, or of `radius`'s brackets, which answer for every epsilon."""
    if "status" in records[0]:
        counts = Counter((record["epsilon"], record["status"]) for record in records)
        statuses = ("robust", "unsafe", "unknown")
        return [Tally(at, *(counts[at, status] for status in statuses)) for at in epsilons]
    # None becomes NaN, which is on neither side of any epsilon.
    proved, broken = np.array([[r["proved"], r["broken"]] for r in records], dtype=float).T
    counted = ((at, int((proved >= at).sum()), int((broken <= at).sum())) for at in epsilons)
    return [Tally(at, good, bad, len(records) - good - bad) for at, good, bad in counted]


def round_epsilons(records: Sequence[Record], step: Fraction, most: int) -> list[float]:
    """Evenly spaced multiples of the step, from 0 to where `radius`'s last bracket ends."""
    ends = (record[end] or 0 for record in records for end in ("proved", "broken"))
    last = round(Fraction(max(ends)) / step)
    strides = (digit * 10**power for power in range(14) for digit in (1, 2, 5))
    stride = next(stride for stride in strides if last <= stride * most)
    return [float(count * step) for count in (*range(0, last, stride), last)]


def is_misclassified(record: Record) -> bool:
    return bool(record["predicted"] != record["label"])


def shortfall(record: Record, step: Fraction) -> str | None:
    """Why `radius` has not found an input's radius to one step, if it is not."""
    why = f" ({record['reason']})" if record["reason"] else ""
    if is_misclassified(record):
        return "misclassified"
    if record["broken"] is None:
        return f"never broken{why}"
    proved = -step if record["proved"] is None else record["proved"]
    return f"left open{why}" if record["broken"] - proved > 1.5 * step else None


def share(count: int, total: int) -> str:
    """Rounded down, so that 100% means all."""
    return f"{1000 * count // total / 10:.1f}%"


def spans(rows: Iterable[int]) -> list[str]:
    """Rising numbers as `--select` takes them."""
    runs: list[list[int]] = []
    for row in rows:
        if runs and runs[-1][1] == row:
            runs[-1][1] += 1
        else:
            runs.append([row, row + 1])
    return [str(start) if stop == start + 1 else f"{start}:{stop}" for start, stop in runs]
