"""The input space that the options describe, and how to say it back to the user."""

import argparse
import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from stairverify.cli.features import Features
from stairverify.cli.options import GROWS, clip_range
from stairverify.errors import InputError
from stairverify.formats.imported import ImportedModel
from stairverify.formats.reading import about
from stairverify.model.arrays import Array
from stairverify.model.inputs import Input, described, joint_type, spans
from stairverify.questions.preprocessing import Preprocessing, input_space, with_kinds
from stairverify.questions.space import InputSpace
from stairverify.runs.wording import counted, listed

_UNLIMITED = "[-inf, inf]"
_MOST_IN_ORDER = 8


def read_space(
    options: argparse.Namespace, features: Features, inputs: Sequence[Input] = ()
) -> InputSpace:
    def given(name: str, absent: float, default: Array | float = math.nan) -> Array:
        if (words := getattr(options, name)) is None:
            return np.full(features.size, absent)
        with about(f"--{name.replace('_', '-')}"):
            return features.values(words, default)

    def require(holds: Array, complaint: str) -> None:
        if not holds.all():
            raise InputError(complaint.format(features.name(int(holds.argmin()))))

    if not options.scale:
        raise InputError("--scale must not be zero")
    with about("--fixed"):
        fixed = features.chosen(options.fixed or ())
    mean, std = given("mean", 0.0), given("std", 1.0)
    reach = given("feature_epsilon", 1.0, np.where(fixed, 0, math.nan))
    clip = clip_range(options)
    low = np.maximum(given("feature_min", -math.inf, -math.inf), clip[0])
    high = np.minimum(given("feature_max", math.inf, math.inf), clip[1])
    require(np.isfinite(mean), "--mean of {} must be finite")
    require(np.isfinite(std) & (std > 0), "--std of {} must be positive and finite")
    require(np.isfinite(reach) & (reach >= 0), "--feature-epsilon of {} must be 0 or more")
    require(low <= high, "the range of {} is empty: see --feature-min, --feature-max and --clip")
    reach = np.where(fixed, 0, reach)
    if not reach.any():
        raise InputError("every feature is fixed, so nothing may move: use --epsilon 0 for that")
    amounts = {"brightness": options.brightness, "contrast": options.contrast}
    growing = [name for name, amount in amounts.items() if amount == GROWS]
    if len(growing) + any((options.features, options.patch, options.feature_epsilon)) > 1:
        raise InputError(f"epsilon can stand for only one change: give --{growing[0]} a number")
    if features.inputs:
        _check_for_several(options, features.inputs, reach)
    preprocessing = Preprocessing(options.scale, options.offset, mean, std, (low, high))
    with _about_ranges():
        space = input_space(preprocessing, (features.size,), reach, inputs)
    brightness, contrast = (at if at == GROWS else float(at or 0) for at in amounts.values())
    patch = options.patch and tuple(options.patch)
    space = with_kinds(space, brightness, contrast, options.features, patch)
    space = replace(space, shape=features.picture)
    if not options.integer:
        return space
    if not space.allows_step(float(abs(space.scale))):
        kind = next(each.dtype for each in inputs if each.is_whole)
        raise InputError(
            f"the model takes {kind}, but a stored unit is not a whole number of "
            "its units: leave out --integer"
        )
    with _about_ranges():
        return space.for_whole_numbers()


def _check_for_several(options: argparse.Namespace, inputs: Sequence[Input], reach: Array) -> None:
    """Refuse what was probably meant for one of them."""
    are_alike = len({(each.shape, each.dtype) for each in inputs}) == 1
    if (options.scale, options.offset) != (1, 0) and not are_alike:
        example = " ".join(f"{each.name}={1 if at else 255}" for at, each in enumerate(inputs[:3]))
        raise InputError(
            f"--scale and --offset would change all of {described(inputs)}: "
            f"give each its own --std or --mean, as in --std {example}"
        )
    if options.contrast or options.patch:
        raise InputError("--contrast and --patch need a model whose only input is the picture")
    if options.brightness and len(_moving(inputs, reach)) > 1:
        raise InputError("--brightness is for one of the model's inputs: name the rest in --fixed")


def _moving(inputs: Sequence[Input], reach: Array) -> list[str]:
    return [
        each.name for each, span in zip(inputs, spans(inputs), strict=True) if reach[span].any()
    ]


def moving_notes(options: argparse.Namespace, space: InputSpace, features: Features) -> list[str]:
    names = _moving(features.inputs, space.reach)
    if len(names) < 2 or options.feature_epsilon or options.fixed:
        return []
    return [
        f"epsilon moves each of {listed(names)} in its own units: --fixed NAME holds one, "
        "and --feature-epsilon NAME=NUMBER gives each its own"
    ]


@contextmanager
def _about_ranges() -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{error}: see --clip, --feature-min, --feature-max") from None


def quantized(
    stored: Array, options: argparse.Namespace, features: Features, model: ImportedModel
) -> tuple[Array, int]:
    """The levels that the model's input takes for these values, and how many were clipped."""
    if not any(each.quantization for each in model.inputs):
        raise InputError("--quantize needs a model whose input has a scale and a zero point")
    if options.integer:
        raise InputError("with --quantize, values move in the model's levels: leave out --integer")
    space = read_space(options, features)
    values, clipped = space.normalized(space.scaled(stored)), 0
    for each, span in zip(model.inputs, spans(model.inputs), strict=True):
        if levels := each.quantization:
            real = np.rint(values[:, span] / levels.scale) + levels.zero_point
            values[:, span] = real.clip(np.iinfo(each.dtype).min, np.iinfo(each.dtype).max)
            clipped += np.count_nonzero(values[:, span] != real)
    are_levels = all(each.quantization for each in model.inputs)
    return values.astype(joint_type(model.inputs)) if are_levels else values, clipped


def space_facts(
    options: argparse.Namespace, space: InputSpace, features: Features
) -> dict[str, str]:
    def each(layout: str, *columns: Array) -> str:
        """A feature's values by name, or else the distinct ones, as those of a picture repeat."""
        texts = [layout.format(*values) for values in zip(*columns, strict=True)]
        if features.names and len(set(texts)) > 1:
            named = features.grouped(texts)
            return listed([f"{name} {text}" for name, text in named if text != _UNLIMITED])
        return listed(list(dict.fromkeys(texts)) if len(texts) > _MOST_IN_ORDER else texts)

    ranges = np.array([space.low, space.high])
    facts = {"clipping": "none"}
    if np.isfinite(ranges).any():
        alike = (ranges == ranges[:, :1]).all()
        facts["clipping"] = f"to {each('[{:g}, {:g}]', *(ranges[:, :1] if alike else ranges))}"
    if space.unit is not None:
        kind = "stored values" if options.integer else "inputs, as the model's type requires"
        is_mixed = not space.unit[space.reach > 0].all()
        some = f": {listed(features.names_of(space.unit > 0))}" if is_mixed else ""
        facts["grid"] = f"only whole {kind}{some}"
    if options.feature_epsilon:
        facts["moves"] = f"by epsilon times: {each('{:g}', space.reach)}"
    if changes := _changes(space):
        facts["changes"] = changes
    if count := np.count_nonzero(fixed := space.reach == 0):
        facts["fixed"] = f"{counted(count, 'feature')}: {listed(features.names_of(fixed))}"
    if options.mean or options.std:
        pairs = each("({:g}, {:g})", space.mean, space.std)
        facts["mean, std"] = f"{pairs}; applied after epsilon and clipping"
    return facts


def _changes(space: InputSpace) -> str:
    kinds, said = space.kinds, []
    for name in "contrast", "brightness":
        if amount := "epsilon" if name == space.growing else getattr(kinds, name):
            said.append(
                f"{name} by up to {amount if name == space.growing else format(amount, 'g')}"
            )
    if kinds.features:
        said.append(f"any {counted(kinds.features, 'value')} by epsilon")
    elif kinds.patch:
        said.append("the values in any {} x {} window by epsilon".format(*kinds.patch))
    elif said and not space.growing:
        said.append("every value by epsilon")
    return ", then ".join(said)


def grid_notes(space: InputSpace, epsilons: Sequence[float]) -> list[str]:
    """An epsilon just short of a whole step, as 0.0078 is of 2/255, loses all of that step."""
    if space.unit is None or space.growing == "contrast":
        return []
    notes, unit = [], np.where(space.unit > 0, space.unit, np.inf)
    for epsilon in epsilons:
        steps, meant = space.steps(epsilon), epsilon * space.reach / unit
        at = int(np.argmax(meant - steps))
        if meant[at] - steps[at] > 0.01:
            allowed = f"{counted(int(steps[at]), 'whole step')} of {space.unit[at]:g}"
            notes.append(f"epsilon {epsilon:g} allows {allowed}, rounded down from {meant[at]:.6g}")
    return notes
