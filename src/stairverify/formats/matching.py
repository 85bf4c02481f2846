"""How a second model gets the first one's input, and in which units their outputs compare."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from stairverify.errors import InputError
from stairverify.formats.imported import ImportedModel, Quantization
from stairverify.formats.tracing.builder import UNBOUNDED, InputRange
from stairverify.model.activation import just_above, steps
from stairverify.model.allowance import Allowance
from stairverify.model.arrays import Array
from stairverify.model.layer import Layer
from stairverify.model.network import Network

PLAIN = Quantization(1.0, 0)
_MOST_LEVELS = 2**16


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
        slack = 2.0**-20 * np.abs(ends).max() * bool(self.layer.allowance)
        return float(ends.min() - slack), float(ends.max() + slack)


def feeds(first: ImportedModel, second: ImportedModel) -> tuple[np.dtype | None, Feed, Feed]:
    """The type of the common input, which is in the first model's units, and each model's feed."""
    order, moved = _order(first.input_shape, second.input_shape)
    ours, theirs = types = [model.network.input_type for model in (first, second)]
    is_whole = [kind is not None and kind.kind != "f" for kind in types]
    casts = [
        kind if model.arithmetic == "runtime" else None
        for kind, model in zip(types, (first, second), strict=True)
    ]
    same = np.arange(order.size)
    if not any(is_whole):
        known = [kind for kind in types if kind is not None]
        widest = np.result_type(*known) if len(known) == 2 else None
        narrower = [None if kind is None or kind == widest else kind for kind in casts]
        if ours is not None and widest is None and narrower == [None, None]:
            widest = ours
        account = "both get the same values" + moved
        own, other = (
            _scaled(o, PLAIN, cast) for o, cast in zip((same, order), narrower, strict=True)
        )
        return widest, Feed(own, ""), Feed(other, account)
    if ours == theirs and first.input_quantization == second.input_quantization:
        account = f"both get the same {ours} values{moved}"
        return ours, Feed(None, ""), Feed(_scaled(order, PLAIN, None), account)
    given, taken = (
        _levels(model, name) if whole else PLAIN
        for model, name, whole in zip((first, second), ("first", "second"), is_whole, strict=True)
    )
    value = f"{_formula(given, 'x')} of the first's {ours} x" if is_whole[0] else "the first's x"
    if not is_whole[1]:
        layer, account = _scaled(order, given, casts[1]), f"the second gets {value}"
    else:
        assert theirs is not None
        layer = _quantizer(order, given, taken, theirs)
        account = f"the second gets the {theirs} q whose {_formula(taken)} is nearest to {value}"
    return ours, Feed(None, ""), Feed(layer, account + moved)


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


def _levels(model: ImportedModel, name: str) -> Quantization:
    if model.input_quantization is None:
        raise InputError(
            f"the inputs cannot be matched: the {name} model takes {model.network.input_type}, and "
            "does not say which scale and zero point that has. Give the file that says so, or "
            "export both with the same input"
        )
    return model.input_quantization


def _order(ours: tuple[int, ...], theirs: tuple[int, ...]) -> tuple[Array, str]:
    """For each of the second model's values, its place among the first one's."""
    a, b = ([length for length in shape if length > 1] for shape in (ours, theirs))
    places = np.arange(np.prod(ours))
    if places.size == np.prod(theirs):
        if a == b or min(len(a), len(b)) <= 1:
            return places, ""
        for source, target, place in (0, -1, "last"), (-1, 0, "first"):
            if list((moved := np.moveaxis(places.reshape(a), source, target)).shape) == b:
                return moved.ravel(), f", with the channels moved {place}"
    raise InputError(
        f"the inputs cannot be matched: the first model takes {list(ours)}, "
        f"and the second {list(theirs)}"
    )


def _selection(order: Array, factor: float = 1.0) -> sparse.csr_array:
    return sparse.csr_array((np.full(order.size, factor), order, np.arange(order.size + 1)))


def _scaled(order: Array, given: Quantization, cast: np.dtype | None) -> Layer | None:
    if given == PLAIN and cast is None and (np.diff(order) == 1).all():
        return None
    ones, allowance = np.ones(order.size), None
    shift = -given.scale * given.zero_point
    if cast is not None:
        kind = np.finfo(cast)
        parts = [float(kind.eps), float(kind.tiny), 0, abs(shift), 0, 0]
        allowance = Allowance(*np.outer(parts, ones))
    return Layer(_selection(order, given.scale), shift * ones, allowance=allowance)


def _quantizer(order: Array, given: Quantization, taken: Quantization, kind: np.dtype) -> Layer:
    """Ties go to the even multiple of the scale, as in both formats' quantizers."""
    least, most = int(np.iinfo(kind).min), int(np.iinfo(kind).max)
    if most - least >= _MOST_LEVELS:
        raise InputError(f"the inputs cannot be matched: name the model that takes {kind} first")
    levels = np.arange(least, most + 1)
    below = levels[:-1] - taken.zero_point
    thresholds = (below + 0.5) * taken.scale / given.scale + given.zero_point
    thresholds = np.where(below % 2 == 0, just_above(thresholds), thresholds)
    return Layer(_selection(order), np.zeros(order.size), steps(thresholds, levels))
