"""A counterexample beside its input: as pictures, or as a table of the features that moved."""

import base64

import numpy as np

from stairverify.cli import pictures
from stairverify.cli.counterexamples import breaking_epsilon
from stairverify.cli.report.markup import Markup, table, tag
from stairverify.cli.study import Study
from stairverify.cli.terminal import counted
from stairverify.journal import Record
from stairverify.model.arrays import Array

_MOST_FEATURES = 8
_LEAST_PIXEL_COLUMNS = 256  # fewer named columns are measurements, even if they make a square


def class_title(study: Study, label: int) -> str:
    return study.class_name(label) or f"class {label}"


def input_title(study: Study, row: int) -> str:
    return study.name(row) or f"input {row}"


def card(study: Study, record: Record, x: Array) -> Markup:
    row = record["index"]
    unchanged = study.requirement.outputs(
        study.model, study.space.model_input(study.data.inputs[row])
    )
    outputs = study.requirement.outputs(study.model, x)
    # A counterexample that was found anew may have another culprit than the record names.
    culprit = study.requirement.goal(unchanged, record["label"]).culprit(outputs) or 0
    if study.requirement.classes:
        change = f"{class_title(study, record['label'])} → {class_title(study, culprit)}"
    else:
        change = f"output {culprit}: {unchanged[culprit]:g} → {outputs[culprit]:g}"
    where = f"{input_title(study, row)}, ε = {breaking_epsilon(record):g}"
    is_table = 0 < len(study.features.names) < _LEAST_PIXEL_COLUMNS
    panels = None if is_table else pictures.panels(study, row, x)
    body = _pictures(panels) if panels else _features(study, row, x)
    return tag("article", tag("h3", change), tag("p", where), body)


def _pictures(panels: pictures.Panels) -> Markup:
    captions = ("input", "changed", f"by ±{panels.change:.3g}")
    figures = []
    for pixels, caption in zip(panels.pixels, captions, strict=True):
        source = f"data:image/png;base64,{base64.b64encode(pictures.png(pixels)).decode()}"
        image = tag("img", src=source, alt=caption)
        figures.append(tag("figure", image, tag("figcaption", caption)))
    return tag("div", *figures, class_="panels")


def _features(study: Study, row: int, x: Array) -> Markup:
    """In stored units. Those that went furthest, of what they were allowed, come first."""
    space, stored = study.space, study.data.inputs[row]
    moved = space.distances(stored, x)
    order = np.argsort(-moved.round(6), kind="stable")[: np.count_nonzero(moved)]
    after = space.stored(x)
    change = after - stored
    rows = [
        [study.features.name(at), f"{stored[at]:g}", f"{after[at]:g}", f"{change[at]:+.3g}"]
        for at in order[:_MOST_FEATURES]
    ]
    rest = len(order) - len(rows)
    more = [tag("p", f"and {counted(rest, 'more feature')}")] if rest else []
    return tag("div", table(["feature", "stored", "changed", "by"], rows), *more)
