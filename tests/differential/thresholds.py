"""Questions whose threshold is one of a model's own output values, or an ulp either side of it.

The families are those of harness.py, without a final softmax.
"""

import itertools
import operator
import warnings
from decimal import Decimal
from fractions import Fraction

import numpy as np
from differential.harness import (
    FREE,
    OFFSETS,
    SECONDS,
    Tally,
    command,
    imported,
    moved_by,
    on_processor_time,
    random_pixels,
)

import stairverify as sv

RELATIONS = {">": operator.gt, ">=": operator.ge, "<": operator.lt, "<=": operator.le}
STATUS = {"sat": "unsafe", "unsat": "robust"}


def examine_properties(family, seed, folder, questions, arithmetic="runtime"):
    """VNN-LIB files of both versions, on a box that ends at inputs that were run."""
    net, subject = imported(family(seed, folder), arithmetic)
    rng, tally, path = np.random.default_rng(seed), Tally(), folder / "property.vnnlib"
    for number in range(questions):
        if number % 3 == 0:
            *_, inputs, outputs = _neighbourhood(subject, net.input_size, rng)
            box = inputs.min(axis=0), inputs.max(axis=0)
        claim, typed, is_met, violated = _claim(outputs, rng)
        path.write_text(_vnnlib(box, outputs.shape[1], claim, typed))
        with on_processor_time(), warnings.catch_warnings(action="ignore"):
            answer = sv.check_property(net, path, SECONDS, arithmetic=arithmetic)
        status = STATUS.get(answer.status, "unknown")
        is_right = status == "unknown" or not violated
        if status == "unsafe":
            is_right = _is_inside(answer.inputs, *box) and is_met(_replayed(subject, answer.inputs))
        tally.add(
            "properties", status, is_right, f"seed {seed}, question {number}: {status} {claim}"
        )
    return tally


def examine_tolerances(family, seed, folder, questions, arithmetic="runtime"):
    """`verify --integer --tolerance`, about as much as one output does change on the grid."""
    net, subject = imported(family(seed, folder), arithmetic)
    rng, tally = np.random.default_rng(seed), Tally()
    for number in range(questions):
        if number % 3 == 0:
            pixels, free, reach, inputs, outputs = _neighbourhood(subject, net.input_size, rng)
            centre = _replayed(subject, subject.scaled(pixels))
        at = rng.integers(len(centre))
        ends = (Fraction(float(end)) for end in (outputs[:, at].min(), outputs[:, at].max()))
        change = max(abs(end - centre[at]) for end in ends)
        allowed = _near(float(change), rng) if change else Fraction(int(rng.integers(2)), 10**30)
        tolerances = [str(allowed) if k == at else "1e9" for k in range(len(centre))]
        fixed = " ".join(str(k) for k in range(net.input_size) if k not in free)
        flags = f"{_pixel_flags(subject, reach)} --fixed {fixed} --arithmetic {arithmetic}"
        flags += f" --tolerance {' '.join(tolerances)}"
        (record,) = command(folder, subject.source, pixels[None], flags)
        status, x = record["status"], record["counterexample"]
        is_right = status == "unknown" or change <= allowed
        if status == "unsafe":
            on_grid = np.abs(inputs - x).max(axis=1).min() < 1e-3 * subject.step
            is_right = on_grid and abs(_replayed(subject, x)[at] - centre[at]) > allowed
        tally.add("tolerances", status, is_right, f"seed {seed}, question {number}: {status}")
    return tally


def _neighbourhood(subject, size, rng):
    """An image, the pixels that move and how far, all those inputs, and every runtime's outputs."""
    pixels, free = random_pixels(rng, 1, size)[0], rng.choice(size, FREE, replace=False)
    reach = rng.choice([0, 1, 3])
    moved = moved_by(pixels, free, OFFSETS[np.abs(OFFSETS).max(axis=1) <= reach])
    inputs = subject.scaled(moved).astype(np.float32).astype(float)
    return pixels, free, reach, inputs, np.vstack([run(inputs) for run in subject.runtimes])


def _claim(outputs, rng):
    """A condition that the outputs only just meet or miss, with a place for each output's name.

    Also: whether it is in float32, an exact test of it, and whether any of the outputs meet it.
    """
    relation, form = rng.choice(list(RELATIONS)), rng.choice(["number"] * 3 + ["output", "sum"])
    holds, (a, b) = RELATIONS[relation], rng.choice(outputs.shape[1], 2, replace=False)
    typed = form == "sum" or rng.random() < 0.3
    if form == "output":  # the pair that comes nearest to a tie
        gaps = np.abs(outputs[0, :, None] - outputs[0].astype(float)) + 1e9 * np.eye(
            len(outputs[0])
        )
        a, b = rng.permutation(np.unravel_index(gaps.argmin(), gaps.shape))
        met = holds(outputs[:, a], outputs[:, b]).any()
        return f"({relation} {{{a}}} {{{b}}})", typed, lambda y: holds(y[a], y[b]), met
    extreme = float(outputs[:, a].max() if ">" in relation else outputs[:, a].min())
    added = Fraction(int(rng.integers(1, 999)), 100) if form == "sum" else 0
    bound = _near(extreme, rng) + added
    met = holds(Fraction(extreme) + added, bound)
    if typed:
        met |= holds(np.float32(extreme) + np.float32(added), np.float32(bound))
    term = f"(+ {{{a}}} {_decimal(added)})" if added else f"{{{a}}}"
    return (
        f"({relation} {term} {_decimal(bound)})",
        typed,
        lambda y: holds(y[a] + added, bound),
        met,
    )


def _near(value, rng):
    """The value itself, as a program prints it, or its neighbour in either precision."""
    printed = [Fraction(str(kind(value))) for kind in (np.float32, np.float64)]
    neighbours = [
        Fraction(float(np.nextafter(kind(value), kind(side))))
        for kind, side in itertools.product((np.float32, np.float64), (-np.inf, np.inf))
    ]
    return [Fraction(value), *printed, *neighbours][rng.integers(7)]


def _vnnlib(box, outputs, claim, typed):
    sizes = {"X": len(box[0]), "Y": outputs}
    names = {r: [f"{r}[{k}]" if typed else f"{r}_{k}" for k in range(sizes[r])] for r in "XY"}
    head = "".join(f"(declare-const {name} Real)" for name in names["X"] + names["Y"])
    if typed:
        tensors = f"(declare-input X float32 [{sizes['X']}])(declare-output Y float32 [{outputs}])"
        head = f"(vnnlib-version <2.0>)(declare-network f {tensors})"
    bounds = zip(map(_decimal, box[0]), names["X"], map(_decimal, box[1]), strict=True)
    claims = [*(f"(<= {' '.join(each)})" for each in bounds), claim.format(*names["Y"])]
    return head + "".join(f"\n(assert {each})" for each in claims)


def _pixel_flags(subject, reach):
    """They turn grey levels into the model's inputs."""
    low, high = subject.input_range
    if subject.step == 1:
        return f"--offset {low} --epsilon {reach}"
    normalized = f"--mean {-low / (high - low)} --std {1 / (high - low)}"
    return f"--integer --scale 1/255 --clip 0 1 {normalized} --epsilon {reach}/255"


def _decimal(number):
    """Exactly, for a number that has an end."""
    numerator, denominator = Fraction(number).as_integer_ratio()
    places = denominator.bit_length()
    digits = Decimal(f"{numerator * 10**places // denominator}e-{places}")
    return f"{digits:f}".rstrip("0").removesuffix(".")


def _replayed(subject, x):
    return [Fraction(float(y)) for y in subject.runtimes[0](x[None])[0]]


def _is_inside(x, lower, upper):
    return ((lower <= x) & (x <= upper)).all()
