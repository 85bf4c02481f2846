"""A certificate: what it states about a network, and its steps."""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from stairverify_audit.files import Archive, Array, require
from stairverify_audit.graphs import grain
from stairverify_audit.network import Network

VERSION = 1
_RULES = {  # their fields and types. A step names its rule by its place here
    "slopes": "lines:u1 layer:u4 slopes:f8",
    "substitute": "lines:u1 layer:u4 neuron:u4 sign:i1 stop:u4",
    "search": "live:u4 sources:u4 rows:u4 base:u4 picks:i1 constants:f8 cases:u1",
    "bound": "node:u4 quantity:u4 sign:i1 nonzero:u1 duals:f4 fine_duals:f8 is_cut:u1 sides:f4 "
    "shares:u1 norms:f8 row_scales:f4 column_scales:f4 centres:f4",
    "split": "node:u4 quantity:u4 at:f8",
    "patterns": "node:u4 lead:u4 order:u2 parent:u4 inside:f8",
    "inherit": "node:u4",
    "close": "node:u4",
    "conclude": "",
    "twins": "lines:u1 layer:u4 other:u4 neuron:u4 twin:u4 ratio:f8 planes:f8",
    "order": "",
    "forward": "node:u4 bends:u1 slopes:f4",
}
FIELDS = {rule: dict(field.split(":") for field in text.split()) for rule, text in _RULES.items()}


class Grid(NamedTuple):
    """The values within `blur` of `origin + k * step`. With no step, an input takes any value."""

    origin: Array
    step: Array
    blur: Array

    def inward(self, lower: Array, upper: Array) -> Array:
        reach = 1.5 * self.blur  # with a cast to single precision, and the rounding here
        first = self.origin + np.ceil((lower - reach - self.origin) / self.step) * self.step
        last = self.origin + np.floor((upper + reach - self.origin) / self.step) * self.step
        ends = np.fmax(lower, first - reach), np.fmin(upper, last + reach)
        return np.where(self.step > 0, ends, [lower, upper])


class Certificate(Archive):
    """No input meets a `violation`: all of its rows of `coefficients @ y + offsets >= -lead`."""

    def __init__(self, path: Path, network: Network) -> None:
        super().__init__(path, "stairverify-certificate", VERSION)
        region, outputs, label = self._read_box(network), network.outputs.size, self.header["label"]
        if label is None:
            self.offsets, self.lead = self.floats("offsets"), 0.0
            self.coefficients = self.floats("coefficients", size := self.offsets.size, outputs)
            self.strict, self.violation = (self.floats(n, size) for n in ("strict", "violation"))
            self.violation = np.cumsum(np.diff(self.violation, prepend=self.violation[0]) != 0)
            claim = f"the outputs y never have {self._conditions()}"
        else:
            rivals = np.setdiff1d(range(max(outputs, 2)), label)
            is_class = type(label) is int and rivals.size == max(outputs - 1, 1)
            require(is_class, "its label is no class")
            scores = np.eye(outputs) if outputs > 1 else np.array([[0.0], [1.0]])
            self.coefficients, self.violation = scores[rivals] - scores[label], rivals
            threshold = (outputs == 1) * float(network.header["threshold"]) * (2 * label - 1)
            self.offsets, self.lead = 0 * rivals + threshold, abs(network.header["resolution"])
            self.strict = (self.header["ties"] == "first" and not self.lead) & (rivals > label)
            claim = f"class {label} wins" + f" by more than {self.lead:.6g}" * bool(self.lead)
            claim += ", a tie going to the first class" * bool(self.strict.any())
        arithmetic = "within the allowance" if network.has_allowance else "in real arithmetic"
        if deployment := network.header.get("deployment"):
            arithmetic += f" of {deployment['name']!s:.20}"
        self.text = f"all over its box ({region}), {arithmetic}, {claim}"

    def steps(self) -> Iterator[tuple[str, dict[str, Array]]]:
        """Each field of a step takes so many of the next entries of its member."""
        rules, lengths, left = list(FIELDS), iter(self.arrays["lengths"].tolist()), {**self.arrays}
        for rule in (rules[code] for code in self.arrays["steps"]):
            witness = {}
            for field, kind in FIELDS[rule].items():
                member = left.get(name := f"{rule}.{field}", np.zeros(0, kind))
                require(member.dtype == kind and member.ndim == 1, f"its {name} has another type")
                taken, left[name] = np.split(member, [next(lengths)])
                witness[field] = taken.astype(np.float64 if "f" in kind else np.int64)
            yield rule, witness

    def _conditions(self) -> str:
        text = ""
        for row, weights in enumerate(self.coefficients):
            if row:
                text += " and " if self.violation[row] == self.violation[row - 1] else "; nor "
            text += " ".join(f"{c:+.17g} y{at}" for at, c in enumerate(weights) if c) or "0"
            text += f" {'>' if self.strict[row] else '>='} {0 - self.offsets[row].item()!r}"
        return text

    def _read_box(self, network: Network) -> str:
        """Set what the network may get: its `ends`, its `grid`, and each value's `unit`, or 0."""
        names, kind = ("lower", "upper", "step", "origin"), network.input_type
        lower, upper, step, origin = (self.floats(name, network.inputs) for name in names)
        is_box = ((lower <= origin) & (origin <= upper) & (step >= 0)).all()
        require(is_box, "its box is empty, or its grid does not start in it")
        region = f"{np.count_nonzero(lower < upper):,} of {lower.size:,} values move, "
        region += f"over at most {(upper - lower).max():.6g}" + " on a grid" * bool(step.any())
        ends, clip = np.array([lower, upper]), self.floats("clip", 2, network.inputs)
        if kind.kind in "iu":
            step = np.where((step >= 1) & (step % 1 == 0) & (origin % 1 == 0), step, 1)
            low, high = np.maximum(lower, np.iinfo(kind).min), np.minimum(upper, np.iinfo(kind).max)
            origin, _ = clip = ends = Grid(np.ceil(origin), step, 0 * step).inward(low, high)
        clip = np.array([np.minimum(clip[0], ends[0]), np.maximum(clip[1], ends[1])])
        size, unit = np.abs(ends).max(axis=0), np.minimum(grain(origin), grain(step))
        is_exact = (step == 0) | ((unit >= 2.0**-16) & (size < unit * 2.0**24))
        size = np.where(clip[1] / 2 - clip[0] / 2 <= 2**15 * step, np.abs(clip).max(axis=0), size)
        self.grid = Grid(origin, step * (kind != np.float16), ~is_exact * 2.0**-22 * size)
        self.ends = (ends + [[-1], [1]] * self.grid.blur * (ends != origin)).clip(*clip)
        unit = np.where(is_exact & (step > 0), unit, 0)
        self.unit = np.where(ends[0] == ends[1], grain(ends[0]), unit).min(initial=1)
        self.size = 2.0 ** np.frexp(np.abs(ends).max())[1]
        if network.has_allowance and kind.kind == "f":
            self.ends = self.ends.astype(kind).astype(np.float64)
        return region
