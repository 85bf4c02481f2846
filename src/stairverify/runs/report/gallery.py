"""A counterexample beside its input: as pictures, or as a table of the features that moved."""

import base64

import numpy as np

from stairverify.journal import Record
from stairverify.model.arrays import Array
from stairverify.runs import pictures
from stairverify.runs.counterexamples import breaking_epsilon
from stairverify.runs.report.markup import Markup, table, tag
from stairverify.runs.wording import counted, feature_name
from stairverify.runs.workload import Workload

_MOST_FEATURES = 8
_LEAST_PIXEL_COLUMNS = 256  # fewer named columns are measurements, even if they make a square


def class_title(workload: Workload, label: int) -> str:
    return workload.class_name(label) or f"class {label}"


def input_title(workload: Workload, row: int) -> str:
    return workload.name(row) or f"input {row}"


def card(workload: Workload, record: Record, x: Array) -> Markup:
    row = record["index"]
    unchanged = workload.requirement.outputs(
        workload.model, workload.space.model_input(workload.data.inputs[row])
    )
    outputs = workload.requirement.outputs(workload.model, x)
    # A counterexample that was found anew may have another culprit than the record names.
    culprit = workload.requirement.goal(unchanged, record["label"]).culprit(outputs) or 0
    if workload.requirement.classes and workload.is_pair:
        chosen = (class_title(workload, int(scores.argmax())) for scores in np.split(outputs, 2))
        change = " against ".join(dict.fromkeys([*chosen, class_title(workload, culprit)]))
    elif workload.requirement.classes:
        change = f"{class_title(workload, record['label'])} → {class_title(workload, culprit)}"
    elif workload.is_pair:
        first, second = np.split(outputs, 2)
        change = f"output {culprit}: {first[culprit]:g} against {second[culprit]:g}"
    else:
        change = f"output {culprit}: {unchanged[culprit]:g} → {outputs[culprit]:g}"
    where = f"{input_title(workload, row)}, ε = {breaking_epsilon(record):g}"
    is_table = 0 < len(workload.feature_names) < _LEAST_PIXEL_COLUMNS
    panels = None if is_table else pictures.panels(workload, row, x)
    body = _pictures(panels) if panels else _features(workload, row, x)
    return tag("article", tag("h3", change), tag("p", where), body)


def _pictures(panels: pictures.Panels) -> Markup:
    captions = ("input", "changed", f"by ±{panels.change:.3g}")
    figures = []
    for pixels, caption in zip(panels.pixels, captions, strict=True):
        source = f"data:image/png;base64,{base64.b64encode(pictures.png(pixels)).decode()}"
        image = tag("img", src=source, alt=caption)
        figures.append(tag("figure", image, tag("figcaption", caption)))
    return tag("div", *figures, class_="panels")


def _features(workload: Workload, row: int, x: Array) -> Markup:
    """In stored units. Those that went furthest, of what they were allowed, come first."""
    space, stored = workload.space, workload.data.inputs[row]
    moved = space.distances(stored, x)
    order = np.argsort(-moved.round(6), kind="stable")[: np.count_nonzero(moved)]
    after = space.stored(x)
    change = after - stored
    rows = [
        [
            feature_name(workload.feature_names, at),
            f"{stored[at]:g}",
            f"{after[at]:g}",
            f"{change[at]:+.3g}",
        ]
        for at in order[:_MOST_FEATURES]
    ]
    rest = len(order) - len(rows)
    more = [tag("p", f"and {counted(rest, 'more feature')}")] if rest else []
    return tag("div", table(["feature", "stored", "changed", "by"], rows), *more)
