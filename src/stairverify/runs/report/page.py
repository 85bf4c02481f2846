"""The sections of the page."""

from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from fractions import Fraction
from importlib.metadata import version
from importlib.resources import files
from pathlib import Path

from stairverify.journal import Record
from stairverify.model.arrays import Array
from stairverify.runs.counterexamples import breaking_epsilon
from stairverify.runs.evidence import as_texts
from stairverify.runs.report.chart import chart
from stairverify.runs.report.gallery import card, class_title, input_title
from stairverify.runs.report.markup import Markup, table, tag
from stairverify.runs.tallies import (
    Tally,
    is_misclassified,
    round_epsilons,
    share,
    shortfall,
    tallies,
)
from stairverify.runs.wording import counted, leads
from stairverify.runs.workload import Workload

MOST_COUNTEREXAMPLES = 24
_MOST_ROWS = 1_000
_CURVE_POINTS, _COLUMNS = 300, 8
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_TITLES = {
    "model_sha256": "model, SHA-256",
    "second_sha256": "second model, SHA-256",
    "network_sha256": "network as read, SHA-256",
    "data_sha256": "data, SHA-256",
    "assumptions": "a proof assumes",
}

Finder = Callable[[Record], Array | None]


def page(
    workload: Workload,
    records: Sequence[Record],
    step: Fraction | None,
    find: Finder,
    evidence: Record,
) -> str:
    """`step` is that of `radius`, and None for `verify`. `find` gives a record's counterexample."""
    if step is None:
        plotted = listed = sorted({record["epsilon"] for record in records})
    else:
        plotted, listed = (round_epsilons(records, step, n) for n in (_CURVE_POINTS, _COLUMNS))
    names = " and ".join(Path(path).name for path in workload.source.paths)
    title = f"{'Agreement' if workload.is_pair else 'Robustness'} of {names}"
    head = tag(
        "head",
        tag("meta", charset="utf-8"),
        tag("meta", http_equiv="Content-Security-Policy", content=_POLICY),
        tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
        tag("title", title),
        tag("style", Markup(files(__package__).joinpath("style.css").read_text("utf-8"))),
    )
    warnings = [note for note in workload.notes if note not in workload.data.notes]
    reading = tag("ul", *(tag("li", note) for note in workload.data.notes))
    has_labels = workload.requirement.classes and not workload.is_pair
    body = tag(
        "body",
        tag("h1", title),
        _facts(workload.facts),
        *(tag("p", f"Note: {note}", class_="note") for note in warnings),
        *_overall(workload, tallies(records, plotted), tallies(records, listed)),
        *(_differences(records, listed) if workload.is_pair else ()),
        *(_by_class(workload, records, listed) if has_labels else ()),
        *_counterexamples(workload, records, find),
        *_inputs(workload, records, step),
        *_advice(workload, records),
        *((tag("h2", "How the inputs were read"), reading) if workload.data.notes else ()),
        tag("h2", "Evidence"),
        _facts(_evidence(evidence, records)),
        tag("footer", f"Written by stairverify {version('stairverify')}."),
    )
    return f"<!DOCTYPE html>\n{tag('html', head, body, lang='en')}\n"


def _facts(facts: dict[str, str]) -> Markup:
    return tag("dl", *(Markup(tag("dt", name) + tag("dd", fact)) for name, fact in facts.items()))


def _evidence(evidence: Record, records: Sequence[Record]) -> dict[str, str]:
    texts = as_texts(evidence)
    facts = {_TITLES.get(name, name): text for name, text in texts.items()}
    causes = Counter(record["uncertified"] for record in records if record["uncertified"])
    saved = len({record["certificate"] for record in records} - {None})
    missing = (f"; none for {counted(count, 'proof')}: {cause}" for cause, count in causes.items())
    return facts | {"certificates": (f"{saved:,}" if saved else "none") + "".join(missing)}


def _overall(workload: Workload, plotted: list[Tally], listed: list[Tally]) -> list[Markup]:
    holds = (
        "keep their label"
        if workload.requirement.classes
        else "keep their outputs within the tolerance"
    )
    title = "Certified accuracy" if workload.requirement.classes else "Certified inputs"
    if workload.is_pair:
        holds = (
            "get the same class"
            if workload.requirement.classes
            else "get outputs within the tolerance"
        )
        title, holds = "Certified agreement", f"{holds} from both models"
    meanings = {
        "robust": "robust: proved",
        "unknown": "unknown: neither was shown",
        "unsafe": "unsafe: has a counterexample",
    }
    legend = (tag("li", tag("span", class_=kind), text) for kind, text in meanings.items())
    rows = []
    for tally in listed:
        counts = (f"{count:,}" for count in (tally.robust, tally.unknown, tally.unsafe))
        shares = (share(tally.robust + more, tally.inputs) for more in (0, tally.unknown))
        rows.append([f"{tally.epsilon:g}", *counts, *shares])
    return [
        tag("h2", title),
        tag("p", f"The share of the inputs that are proved to {holds} under every change up to ε."),
        chart(plotted, f"{title} against ε"),
        tag("ul", *legend, class_="legend"),
        table(["ε", *meanings, "certified", "not broken"], rows),
    ]


def _differences(records: Sequence[Record], epsilons: list[float]) -> list[Markup]:
    rows = []
    for epsilon in epsilons:
        own = [record for record in records if record["epsilon"] == epsilon]
        columns = ([record[name] for record in own] for name in ("attained", "difference"))
        rows.append([f"{epsilon:g}", *("–" if None in c else f"{max(c):.4g}" for c in columns)])
    return [tag("h2", "The largest difference of an output"), table(["ε", "seen", "proved"], rows)]


def _by_class(workload: Workload, records: Sequence[Record], epsilons: list[float]) -> list[Markup]:
    groups = defaultdict(list)
    for record in records:
        groups[record["label"]].append(record)
    rows = []
    for label, group in sorted(groups.items()):
        wrong = {record["index"]: is_misclassified(record) for record in group}
        accuracy = share(len(wrong) - sum(wrong.values()), len(wrong))
        bars = map(_bar, tallies(group, epsilons))
        rows.append([class_title(workload, label), f"{len(wrong):,}", accuracy, *bars])
    heading = ["label", "inputs", "accuracy", *(f"ε = {epsilon:.3g}" for epsilon in epsilons)]
    return [tag("h2", "By class"), table(heading, rows)]


def _bar(tally: Tally) -> Markup:
    counts = {"robust": tally.robust, "unknown": tally.unknown, "unsafe": tally.unsafe}
    parts = (tag("span", class_=kind, style=f"flex:{count}") for kind, count in counts.items())
    details = ", ".join(f"{count:,} {kind}" for kind, count in counts.items())
    bar = tag("div", *parts, class_="bar")
    return tag("div", share(tally.robust, tally.inputs), bar, title=details)


def _counterexamples(workload: Workload, records: Sequence[Record], find: Finder) -> list[Markup]:
    nearest: dict[int, Record] = {}
    for record in records:
        if breaking_epsilon(record) is not None and not is_misclassified(record):
            nearest.setdefault(record["index"], record)
    if not nearest:
        return []
    chosen = sorted(nearest.values(), key=lambda r: breaking_epsilon(r) or 0)[:MOST_COUNTEREXAMPLES]
    cards = [card(workload, record, x) for record in chosen if (x := find(record)) is not None]
    some = f" Here are {len(cards)} of them." if len(cards) < len(nearest) else ""
    order = "The weakest come first, each at the least ε that broke it."
    summary = f"A change breaks {counted(len(nearest), 'input')}.{some} {order}"
    return [tag("h2", "Counterexamples"), tag("p", summary), tag("div", *cards, class_="cards")]


def _inputs(workload: Workload, records: Sequence[Record], step: Fraction | None) -> list[Markup]:
    """Those that failed or stayed open, the weakest first."""
    groups = defaultdict(list)
    for record in records:
        groups[record["index"]].append(record)
    standings = {row: _standing(group, step) for row, group in groups.items()}
    weak = [row for row, group in groups.items() if any(r.get("status") != "robust" for r in group)]
    weak.sort(key=lambda row: (standings[row][0] is not None, standings[row][0] or 0))
    rows = []
    for row in weak[:_MOST_ROWS]:
        record, (proved, broken, remark) = groups[row][0], standings[row]
        if is_misclassified(record):
            remark = f"misclassified as {class_title(workload, record['predicted'])}"
        label = [class_title(workload, record["label"])] if workload.requirement.classes else []
        ends = ("–" if end is None else f"{end:g}" for end in (proved, broken))
        rows.append([input_title(workload, row), row, *label, *ends, remark])
    if not rows:
        return []
    heading = [
        "input",
        "index",
        *["label"] * bool(workload.requirement.classes),
        "proved to",
        "broken at",
        "",
    ]
    among = f"{len(rows):,} of {len(weak):,}" if len(rows) < len(weak) else f"{len(rows):,}"
    summary = tag("summary", f"{among}, the weakest first")
    details = tag("details", summary, table(heading, rows), open="" if len(rows) <= 20 else None)
    return [tag("h2", "Inputs that failed or stayed open"), details]


def _advice(workload: Workload, records: Sequence[Record]) -> list[Markup]:
    items = []
    for record in [record for record in records if record["advice"]][:_MOST_ROWS]:
        at = f", ε = {record['epsilon']:g}" if "epsilon" in record else ""
        title = tag("b", f"{input_title(workload, record['index'])}{at}: ")
        items.append(tag("li", title, f"{leads(record)}; {record['advice']}."))
    details = tag(
        "details",
        tag("summary", counted(len(items), "question")),
        tag("ul", *items),
        open="" if len(items) <= 20 else None,
    )
    return [tag("h2", "What may decide the unknown ones"), details] if items else []


def _standing(
    records: Sequence[Record], step: Fraction | None
) -> tuple[float | None, float | None, str]:
    """One input's largest proved epsilon, its least broken one, and what stayed open."""
    if step is not None:
        return records[0]["proved"], records[0]["broken"], shortfall(records[0], step) or ""
    reasons = ", ".join(sorted({record["reason"] for record in records if record["reason"]}))
    why = f" ({reasons})" if reasons else ""
    at = defaultdict(list)
    for record in records:
        at[record["status"]].append(record["epsilon"])
    unknown = ", ".join(f"{epsilon:g}" for epsilon in at["unknown"])
    remark = f"unknown at {unknown}{why}" if unknown else ""
    return max(at["robust"], default=None), min(at["unsafe"], default=None), remark
