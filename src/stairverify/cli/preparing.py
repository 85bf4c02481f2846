"""A model and the inputs to examine, read from the options and checked before any work starts."""

import argparse
import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from fractions import Fraction
from functools import partial

import numpy as np

from stairverify.cli.admission import check_inputs
from stairverify.cli.features import Features
from stairverify.cli.inputs import read_inputs
from stairverify.cli.options import clip_range, model_source
from stairverify.cli.space_options import (
    grid_notes,
    moving_notes,
    quantized,
    read_space,
    space_facts,
)
from stairverify.cli.terminal import say, show_notes
from stairverify.errors import InputError
from stairverify.formats.data.arrays import squeezed
from stairverify.formats.data.datasets import Dataset
from stairverify.formats.imported import ImportedModel
from stairverify.formats.pairs import ModelPair
from stairverify.formats.tracing.builder import UNBOUNDED
from stairverify.model.arrays import Array
from stairverify.model.inputs import value_names
from stairverify.model.region import Region
from stairverify.questions.agreement import Agreement
from stairverify.questions.goals import Requirement
from stairverify.runs.source import ModelSource
from stairverify.runs.tallies import spans
from stairverify.runs.wording import listed
from stairverify.runs.workload import Workload
from stairverify.verifiers.parts import evaluation_seconds

_CHECKED_INPUTS, _CHECKED_VALUES = 500, 2**22  # the most that the import check gets


def prepare(
    options: argparse.Namespace,
    regression: bool,
    epsilons: Sequence[float] = (),
    takes_logits: bool = False,
) -> Workload:
    """Read everything, and say how it was understood."""
    require = partial(_requirement, options, regression, takes_logits)
    source, model, requirement, data = _model_and_data(model_source(options), options, require)
    rows = _selected(options.select, len(data.inputs))
    named, several = len(data.features) == model.network.input_size, model.network.inputs
    picture = next((s for s in (model.input_shape, data.shape) if len(squeezed(s)) > 1), data.shape)
    names = data.features if named else value_names(several)
    features = Features(model.input_shape, names, picture, several)
    given = options
    if options.quantize:
        data, options = _quantized(data, options, features, model)
    space = read_space(options, features, model.inputs)
    stored = data.inputs if options.select is None else data.inputs[rows]
    check_inputs(space, stored, rows, features, clip_range(options))
    if space.model_range != source.input_range and (options.clip or not space.fills_model_type):
        # A network holds only in the range that it was read for, and that needed its shape.
        source = replace(source, input_range=space.model_range)
        model = source.read()
    model = source.checked(model, space.model_input(_some(stored)))

    ends = space.scaled(np.array([stored.min(), stored.max()]))
    notes = [*model.notes, *data.notes]
    if model.runtime is None and model.covered_arithmetic == "runtime":
        notes.append("a saved network has no runtime: counterexamples hold in real arithmetic")
    as_stored = (options.scale, options.offset) == (1, 0)
    described = options.mean or options.std or options.feature_epsilon or options.integer
    untouched = as_stored and space.model_range == UNBOUNDED and not described
    flag = "--std" if several else "--scale"
    if untouched and space.unit is None and ends.max() > 1 and (stored % 1 == 0).all():
        notes.append(f"the model gets whole numbers up to {ends.max():g}: does it need {flag}?")
    if source.whole_batch:
        notes.append("the inputs fit only the model's whole batch, so that is read as one input")
    notes += moving_notes(options, space, features) + grid_notes(space, epsilons)
    largest = space.region(stored[0], max(epsilons, default=0))  # any fault in it shows now
    if source.runtime and epsilons and options.method == "auto" and model.network.runtime:
        notes += _size_notes(model, largest, float(options.timeout) * options.jobs)
    formula = f"{given.scale} * stored value {'-+'[given.offset >= 0]} {abs(given.offset)}"
    formula = "stored" if (given.scale, given.offset) == (1, 0) else formula
    formula += ", quantized to the levels that epsilon counts" * given.quantize
    facts = {
        **source.facts(model),
        "inputs": f"{len(rows):,} of {len(data.inputs):,}, as {formula}"
        f": from {ends.min():g} to {ends.max():g}",
        **space_facts(options, space, features),
        **_requirement_facts(requirement, data.label_origin),
        "proofs": source.guarantee(model),
    }
    show_notes(notes)
    for subject, fact in facts.items():
        say(f"{subject:<9} {fact}")
    return Workload(source, model, data, features.names, space, requirement, rows, facts, notes)


def _quantized(
    data: Dataset, options: argparse.Namespace, features: Features, model: ImportedModel
) -> tuple[Dataset, argparse.Namespace]:
    """The inputs as the model takes them, and the options that are left to apply."""
    levels, clipped = quantized(data.inputs, options, features, model)
    notes = [f"quantizing clips {clipped:,} of the {levels.size:,} values"] * bool(clipped)
    applied = {"scale": Fraction(1), "offset": Fraction(0), "mean": None, "std": None}
    data = replace(data, inputs=levels, notes=(*data.notes, *notes))
    return data, argparse.Namespace(**vars(options) | applied)


def _size_notes(model: ImportedModel, region: Region, seconds: float) -> list[str]:
    if (needed := evaluation_seconds(model.network, region)) <= seconds:
        return []
    size = "too many points to evaluate"
    if needed < math.inf:
        size = f"{region.count:,.0f} points, which take about {needed:,.0f} s to evaluate"
    return [f"the first input's region has {size}, so within the limit a proof needs bounds"]


def _model_and_data(
    source: ModelSource,
    options: argparse.Namespace,
    require: Callable[[ImportedModel], Requirement],
) -> tuple[ModelSource, ImportedModel, Requirement, Dataset]:
    model = source.read()
    try:
        requirement = require(model)
        raw = None if options.quantize else model.network.input_type
        data = read_inputs(
            options, model.input_shape, requirement.classes, raw, model.network.inputs
        )
        return source, model, requirement, data
    except InputError:
        if model.batch > 1:
            with suppress(InputError):
                return _model_and_data(replace(source, whole_batch=True), options, require)
        raise


def _selected(spans: list[tuple[int, int | None]] | None, count: int) -> list[int]:
    rows: dict[int, None] = {}
    for start, stop in spans or [(0, None)]:
        if start >= count:
            raise InputError(f"--select asks for input {start}, but the last is {count - 1}")
        rows |= dict.fromkeys(range(count)[start:stop])
    if not rows:
        raise InputError("--select selects nothing: START:STOP ends before STOP")
    return list(rows)


def _some(stored: Array) -> Array:
    most = min(_CHECKED_INPUTS, max(_CHECKED_VALUES // stored.shape[1], 1))
    return stored[:: math.ceil(len(stored) / most)]


def _requirement(
    options: argparse.Namespace, regression: bool, takes_logits: bool, model: ImportedModel
) -> Requirement:
    if isinstance(model, ModelPair):
        if options.method != "auto":
            raise InputError("two models are compared only with --method auto")
        return Agreement.of(model, options.tolerance, options.only, options.ties)
    outputs = model.network.output_size
    if not regression:
        return Requirement(model.classes, ties=options.ties)
    if model.dropped and not takes_logits:
        raise InputError(
            f"{options.model} ends in a {model.dropped}, of which only the order is verified: "
            "name the tensor before it with --model-output, or export the model without it"
        )
    if (tolerance := getattr(options, "tolerance", None)) is None:
        return Requirement(None)
    if len(tolerance) not in (1, outputs):
        raise InputError(f"--tolerance has {len(tolerance)} values, for {outputs} outputs")
    if options.method != "auto":
        raise InputError("--tolerance works only with --method auto")
    return Requirement(None, tuple(tolerance) * (outputs // len(tolerance)))


def _requirement_facts(requirement: Requirement, label_origin: str) -> dict[str, str]:
    if requirement.tolerance is None:
        ties = {"ties": "go to the first class"} if requirement.ties == "first" else {}
        if isinstance(requirement, Agreement):
            return {"classes": "must be the same in both models", **ties}
        return {"labels": label_origin, **ties} if requirement.classes else {}
    values = [f"{float(value):g}" for value in requirement.tolerance]
    within = listed(values if len(set(values)) > 1 else values[:1])
    if isinstance(requirement, Agreement):
        return {"outputs": f"{','.join(spans(requirement.only))} must differ by at most {within}"}
    return {"outputs": f"must stay within {within} of those for the unchanged input"}
