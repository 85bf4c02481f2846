"""How a second model gets the first one's input, and in which units their outputs compare."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from stairverify.errors import InputError
from stairverify.formats.imported import ImportedModel
from stairverify.formats.tracing.builder import UNBOUNDED, InputRange
from stairverify.model.activation import PiecewiseLinear, just_above, steps
from stairverify.model.allowance import Allowance
from stairverify.model.arrays import Array
from stairverify.model.inputs import Input, Quantization, described, spans
from stairverify.model.layer import Layer
from stairverify.model.network import Network

PLAIN = Quantization(1.0, 0)
_MOST_LEVELS = 2**16
# What an application's `x / scale + zero_point` may lose in float32, of the largest value. That
# decides the level of every pixel that is scaled to [-1, 1], as each lies on a tie.
_QUANTIZING = 2.0**-21


class Feed(NamedTuple):
    """From the common input to a model's own."""

    layer: Layer | None
    account: str

    def __call__(self, x: Array) -> Array:
        return x if self.layer is None else Network([self.layer])(x)

    def image(self, given: InputRange) -> InputRange:
        """It rises with every value."""
        if self.layer is None:
            return given
        if not np.isfinite(given).all():
            return UNBOUNDED
        ends = self(np.outer(given, np.ones(self.layer.size)))
        slack = (
            2.0**-20
            * np.abs(ends).max()
            * bool(self.layer.allowance and self.layer.allowance.relative.any())
        )
        return float(ends.min() - slack), float(ends.max() + slack)


class _Part(NamedTuple):
    """One input tensor as `activation(scale * (x[order] - zero_point))`, cast to a float type."""

    order: Array
    given: Quantization = PLAIN
    cast: np.dtype | None = None
    doubt: float = 0.0  # how far from a jump a value may still get its other side
    activation: PiecewiseLinear | None = None


def feeds(first: ImportedModel, second: ImportedModel) -> tuple[np.dtype | None, Feed, Feed]:
    """The type of the common input, which is in the first model's units, and each model's feed."""
    common, theirs = (model.network.input_type for model in (first, second))
    if common is not None and theirs is not None and common.kind == theirs.kind == "f":
        common = np.result_type(common, theirs)
    elif theirs is None and first.arithmetic == "runtime" and common == np.float32:
        common = None  # a network without a type gets the values before the first one's cast

    def cast(model: ImportedModel, tensor: Input, is_scaled: bool = False) -> np.dtype | None:
        kind = model.network.input_type
        is_cast = kind is not None and model.arithmetic == "runtime" and not tensor.is_whole
        return kind if is_cast and (is_scaled or common is None or kind != common) else None

    places = [np.arange(span.start, span.stop) for span in spans(first.inputs)]
    own = [_Part(at, cast=cast(first, t)) for t, at in zip(first.inputs, places, strict=True)]
    other, accounts = [], []
    for taken, number in zip(second.inputs, _partners(first.inputs, second.inputs), strict=True):
        given = first.inputs[number]
        order, moved = _order(given.shape, taken.shape)
        part, account = _fed(given, taken, places[number][order])
        doubt = 0.0
        if part.activation and second.arithmetic == "runtime":
            doubt = _QUANTIZING * np.abs(part.activation.breakpoints).max()
        other.append(part._replace(cast=cast(second, taken, given.is_whole), doubt=doubt))
        accounts.append(f"{given.name!r} as {taken.name!r}: " * bool(given.name) + account + moved)
    return common, Feed(_layer(own), ""), Feed(_layer(other), "; ".join(accounts))


def _partners(ours: Sequence[Input], theirs: Sequence[Input]) -> list[int]:
    """For each of the second model's inputs, the first one's of that name, or else of that size."""
    for key in "name", "size":
        own, wanted = ([getattr(each, key) for each in side] for side in (ours, theirs))
        if len(set(own)) == len(own) and sorted(own) == sorted(wanted):
            return [own.index(each) for each in wanted]
    first, second = (
        described(side) if side[1:] else list(side[0].shape) for side in (ours, theirs)
    )
    advice = ". Export both with the same names for them" * (len(ours) == len(theirs) > 1)
    raise InputError(
        f"the inputs cannot be matched: the first model takes {first}, "
        f"and the second {second}{advice}"
    )


def _fed(ours: Input, theirs: Input, order: Array) -> tuple[_Part, str]:
    if not (ours.is_whole or theirs.is_whole):
        return _Part(order), "both get the same values"
    if ours.dtype == theirs.dtype and ours.quantization == theirs.quantization:
        return _Part(order), f"both get the same {ours.dtype} values"
    given, taken = _levels(ours, "first"), _levels(theirs, "second")
    is_scaled = ours.is_whole
    value = (
        f"{_formula(given, 'x')} of the first's {ours.dtype} x" if is_scaled else "the first's x"
    )
    if not theirs.is_whole:
        return _Part(order, given), f"the second gets {value}"
    account = f"the second gets the {theirs.dtype} q whose {_formula(taken)} is nearest to {value}"
    return _Part(order, activation=_quantizer(given, taken, theirs.dtype)), account


def output_units(model: ImportedModel) -> Quantization:
    """What its network's outputs stand for. Logits are in real units already."""
    return PLAIN if model.ending else model.output_quantization or PLAIN


def output_account(model: ImportedModel, are_probabilities: bool) -> str:
    if ending := model.ending:
        return "probabilities" if are_probabilities else f"logits, before its {ending.kind}"
    units = output_units(model)
    return "outputs" if units == PLAIN else f"outputs q as {_formula(units)}"


def _formula(levels: Quantization, name: str = "q") -> str:
    return f"{levels.scale:.6g} * ({name} {'+-'[levels.zero_point >= 0]} {abs(levels.zero_point)})"


def _levels(tensor: Input, name: str) -> Quantization:
    if tensor.is_whole and tensor.quantization is None:
        raise InputError(
            f"the inputs cannot be matched: the {name} model takes {tensor.dtype}, and "
            "does not say which scale and zero point that has. Give the file that says so, or "
            "export both with the same input"
        )
    return tensor.quantization or PLAIN


def _order(ours: tuple[int, ...], theirs: tuple[int, ...]) -> tuple[Array, str]:
    """For each of the second model's values, its place among the first one's."""
    a, b = ([length for length in shape if length > 1] for shape in (ours, theirs))
    places = np.arange(np.prod(ours))
    if a == b or (min(len(a), len(b)) <= 1 and places.size == np.prod(theirs)):
        return places, ""
    for source, target, place in (0, -1, "last"), (-1, 0, "first"):
        if a and list((moved := np.moveaxis(places.reshape(a), source, target)).shape) == b:
            return moved.ravel(), f", with the channels moved {place}"
    raise InputError(
        f"the inputs cannot be matched: the first model takes {list(ours)}, "
        f"and the second {list(theirs)}"
    )


def _layer(parts: Sequence[_Part]) -> Layer | None:
    """None if it would change nothing."""
    order, sizes = np.concatenate([p.order for p in parts]), [p.order.size for p in parts]
    scale, zero_point = np.repeat([part.given for part in parts], sizes, axis=0).T
    casts = [None if part.cast is None else np.finfo(part.cast) for part in parts]
    functions = [part.activation for part in parts]
    is_plain = all(part.given == PLAIN for part in parts) and not any([*casts, *functions])
    if is_plain and (np.diff(order) == 1).all():
        return None
    shift, allowance = -scale * zero_point, None
    if any(casts) or any(part.doubt for part in parts):
        errors = [
            (float(kind.eps), float(kind.tiny)) if kind else (0, part.doubt)
            for kind, part in zip(casts, parts, strict=True)
        ]
        (relative, absolute), none = np.repeat(errors, sizes, axis=0).T, np.zeros(order.size)
        allowance = Allowance(relative, absolute, none, np.abs(shift), none, none)
    each = [function for function, size in zip(functions, sizes, strict=True) for _ in range(size)]
    weights = sparse.csr_array((scale, order, np.arange(order.size + 1)))
    return Layer(weights, shift, each if parts[1:] else functions[0], allowance=allowance)


def _quantizer(given: Quantization, taken: Quantization, kind: np.dtype) -> PiecewiseLinear:
    """Ties go to the even multiple of the scale, as in both formats' quantizers."""
    least, most = int(np.iinfo(kind).min), int(np.iinfo(kind).max)
    if most - least >= _MOST_LEVELS:
        raise InputError(f"the inputs cannot be matched: name the model that takes {kind} first")
    levels = np.arange(least, most + 1)
    below = levels[:-1] - taken.zero_point
    thresholds = (below + 0.5) * taken.scale / given.scale + given.zero_point
    thresholds = np.where(below % 2 == 0, just_above(thresholds), thresholds)
    return steps(thresholds, levels)
