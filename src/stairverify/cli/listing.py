"""Results on the terminal, by the input."""

from collections.abc import Callable, Iterable, Sequence

from stairverify.cli.terminal import say, show_table
from stairverify.journal import Record
from stairverify.runs.tallies import spans
from stairverify.runs.wording import leads
from stairverify.runs.workload import Workload

MOST_LISTED = 20
_MOST_SPANS, _MOST_ADVISED = 200, 5


def show_records(
    workload: Workload,
    records: Sequence[Record],
    heading: Sequence[str],
    cells: Callable[[Record], Sequence[object]],
) -> None:
    """A row for each: the input's number, the cells, the time, and the input's name if any."""
    names = [workload.name(record["index"]) for record in records]
    width = len(heading) + 2 + any(names)
    rows = (
        [record["index"], *cells(record), f"{record['seconds']:.2f}", name][:width]
        for record, name in zip(records, names, strict=True)
    )
    show_table(["input", *heading, "seconds", "name"][:width], rows)


def show_groups(groups: Iterable[tuple[str, Sequence[Record]]], saved: bool) -> None:
    """A line for each group that has inputs. It may be cut short if a file holds them all."""
    lines = []
    for title, records in groups:
        if parts := spans(record["index"] for record in records):
            cut = saved and len(parts) > _MOST_SPANS
            lines.append(f"{title}: {','.join([*parts[:_MOST_SPANS], '...'] if cut else parts)}")
    for line in ["", *lines] if lines else []:
        say(line)


def show_advice(records: Sequence[Record], where: Callable[[Record], str]) -> None:
    """For the first questions that stayed open: the bounds on the lead, and what to try."""
    left, said = [record for record in records if record["advice"]], None
    if left:
        say("")
    for record in left[:_MOST_ADVISED]:
        say(f"input {record['index']}, {where(record)}: {leads(record)}")
        if record["advice"] != said:
            say(f"  {(said := record['advice'])}")
    if len(left) > _MOST_ADVISED:
        say(f"--output and --report have the same for {len(left) - _MOST_ADVISED:,} more")


def goal_heading(workload: Workload) -> tuple[list[str], str]:
    """The fields that say what must hold, and the one that says what broke it."""
    return (["label"], "rival") if workload.requirement.classes else ([], "output")
