"""Verdicts against enumeration in a model's own runtimes, just either side of the true radius.

A family of models is a function `(seed, folder) -> Subject`. Give it to `examine`, and call
`require_right` on the result: see test_onnx.py. thresholds.py has other questions for a family.
"""

import io
import itertools
import json
import time
import warnings
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from contextlib import redirect_stderr, redirect_stdout
from dataclasses import dataclass, field, replace
from types import SimpleNamespace
from unittest import mock

import numpy as np

import stairverify as sv
from stairverify.cli import main

UNIT, SYMMETRIC = (0.0, 1.0), (-1.0, 1.0)
FREE, REACH = 3, 4  # how many pixels may change, and by how many grey levels at most
OFFSETS = np.array(list(itertools.product(range(-REACH, REACH + 1), repeat=FREE)))
COMPLETE = ("auto", "bigm-mip", "cayley-mip")
# The share of the questions that each method gets. All start from `deeppoly`, the cheapest.
METHODS = {
    "deeppoly": 0.6,
    "deeppoly-logits": 0.05,
    "bigm-lp": 0.04,
    "cayley-lp": 0.03,
    "bigm-mip": 0.02,
    "cayley-mip": 0.01,
    "auto": 0.25,
}
SECONDS = 0.4  # for one question
ASKED = Counter()  # by kind of question, for the test run's summary


@dataclass(frozen=True)
class Subject:
    """A classifier, and the ways in which it is run.

    Each runtime maps flat inputs, one in each row, to scores, one row each. No proof may fail in
    any of them. Counterexamples must hold in the first.
    """

    source: object  # for `sv.load`
    runtimes: Sequence[Callable[[np.ndarray], np.ndarray]]
    input_range: tuple[float, float]  # what the grey levels 0 and 255 become, such as (-128, 127)
    # Runtimes that count as well, unless the import gives a note with these words.
    unless_noted: Mapping[str, Callable] = field(default_factory=dict)

    @property
    def step(self):
        return (self.input_range[1] - self.input_range[0]) / 255

    def scaled(self, pixels):
        return np.clip(self.input_range[0] + self.step * pixels, *self.input_range)


@dataclass(frozen=True)
class Question:
    box: sv.Box
    label: int
    ties: str
    violated: bool  # whether some runtime is known to fail somewhere in the box
    exhaustive: bool  # whether all of the box was tried


@dataclass
class Tally:
    answers: Counter = field(default_factory=Counter)  # by (is complete, status)
    false: list = field(default_factory=list)
    undecided: list = field(default_factory=list)  # by a complete method

    def add(self, kind, status, is_right, story, complete=True):
        ASKED[kind] += 1
        self.answers[complete, status] += 1
        if not is_right:
            self.false.append(story)
        elif status == "unknown" and complete:
            self.undecided.append(story)

    def require_right(self, decided=0.8):
        """No verdict is false, and the complete methods decide this share of their questions."""
        assert not self.false, "\n".join(self.false)
        assert any(status != "unknown" for _, status in self.answers)
        asked = sum(count for (complete, _), count in self.answers.items() if complete)
        assert len(self.undecided) <= np.ceil((1 - decided) * asked), "\n".join(self.undecided)


def imported(subject, arithmetic):
    """Its network, and the subject with all runtimes that the import does not warn of."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        net = sv.load(subject.source, arithmetic=arithmetic)
    notes = " ".join(str(warning.message) for warning in caught)
    more = [run for words, run in subject.unless_noted.items() if words not in notes]
    return net, replace(subject, runtimes=[*subject.runtimes, *more], unless_noted={})


def on_processor_time():
    """For time limits, so that a busy machine decides as much as an idle one."""
    return mock.patch("stairverify.deadline.time", SimpleNamespace(monotonic=time.process_time))


def command(folder, model, stored, flags):
    """The records of `stairverify verify` on these inputs, with each counterexample as an array."""
    inputs, output, found = folder / "x.npy", folder / "results.json", folder / "found"
    np.save(inputs, stored)
    output.unlink(missing_ok=True)
    files = [model, inputs, "--output", output, "--counterexamples", found]
    with redirect_stdout(io.StringIO()), redirect_stderr(io.StringIO()) as errors:
        with mock.patch.dict("os.environ"), on_processor_time():
            code = main(["verify", *map(str, files), "--timeout", str(SECONDS), *flags.split()])
        assert code == 0, errors.getvalue()
    records = json.loads(output.read_text())["results"]
    for record in records:
        if record["counterexample"]:
            record["counterexample"] = np.load(found / record["counterexample"]).ravel()
    return records


def examine(family, seed, folder, questions, arithmetic="runtime", methods=METHODS):
    """Ask so many questions about the family's model for this seed."""
    net, subject = imported(family(seed, folder), arithmetic)
    rng, tally = np.random.default_rng(seed), Tally()
    asked = itertools.islice(ask(subject, net.input_size, rng), questions)
    for number, question in enumerate(asked):
        method = str(rng.choice(list(methods), p=list(methods.values())))
        with on_processor_time():
            verdict = sv.verify(
                net, question.box, question.label, method, time_limit=SECONDS, ties=question.ties
            )
        story = f"seed {seed}, question {number}, {method}: {verdict.status} ({verdict.reason})"
        is_right = _is_right(subject, question, verdict)
        tally.add("classes", verdict.status, is_right, story, method in COMPLETE)
    return tally


def ask(subject, size, rng):
    """Endless questions: for each image and tie rule, on the grid and off it."""
    for pixels, label, free in _images_near_a_boundary(subject, size, rng):
        moved = moved_by(pixels, free, OFFSETS)
        scores = [run(subject.scaled(moved)) for run in subject.runtimes]
        distances = np.abs(moved - pixels).max(axis=1)
        for ties in ("unsafe", "first"):
            wrong = np.any([_fails(each, label, ties) for each in scores], axis=0)
            radius = distances[wrong].min(initial=REACH + 1)
            safe, reached = max(radius - 1, 0), min(radius, REACH)
            almost = max(radius - rng.choice([1, 0.5, 0.01]), 0)
            for levels, on_grid in (safe, True), (reached, True), (almost, False), (reached, False):
                epsilon = np.where(np.isin(np.arange(size), free), levels * subject.step, 0)
                step = subject.step if on_grid else None
                box = sv.Box.around(subject.scaled(pixels), epsilon, subject.input_range, step)
                violated = radius <= levels or (
                    not on_grid and _fails_off_the_grid(subject, box, free, label, ties, rng)
                )
                yield Question(box, label, ties, bool(violated), on_grid)


def _images_near_a_boundary(subject, size, rng):
    """Images, each with its class and with pixels that bring another class near."""
    run, shares = subject.runtimes[0], np.linspace(0, 1, 200)[:, None]
    pool = random_pixels(rng, 200, size)
    classes = run(subject.scaled(pool)).argmax(axis=1)
    assert np.ptp(classes), "the model gives every image the same class"
    while True:
        start = rng.integers(len(pool))
        end = rng.choice(np.flatnonzero(classes != classes[start]))
        line = np.rint(pool[start] + shares * (pool[end] - pool[start]))
        crossing = np.argmax(run(subject.scaled(line)).argmax(axis=1) != classes[start])
        pixels = line[max(crossing - rng.integers(1, 4), 0)]
        # The pixels that move the scores most, with some luck so that all get their turn.
        pushed = np.clip(pixels + 30 * np.vstack([np.eye(size), -np.eye(size)]), 0, 255)
        brighter, darker = np.split(run(subject.scaled(pushed)).astype(float), 2)
        effects = np.ptp(brighter - darker, axis=1)
        free = np.argsort(-(effects + 1e-9) * rng.uniform(0.3, 1, size))[:FREE]
        yield pixels, int(classes[start]), free


def random_pixels(rng, count, size):
    """With many black and white ones, as in real images."""
    return rng.integers(-40, 296, (count, size)).clip(0, 255).astype(float)


def moved_by(pixels, free, offsets):
    moved = np.tile(pixels, (len(offsets), 1))
    moved[:, free] += offsets
    return moved.clip(0, 255)


def _fails_off_the_grid(subject, box, free, label, ties, rng):
    if subject.step == 1:
        return False  # taken for an integer input type, which holds nothing between
    shares = np.vstack([list(itertools.product([0, 1], repeat=FREE)), rng.random((56, FREE))])
    inputs = np.tile(box.lower, (len(shares), 1))
    inputs[:, free] += shares * (box.upper - box.lower)[free]
    return any(_fails(run(box.clip(inputs)), label, ties).any() for run in subject.runtimes)


def _fails(scores, label, ties):
    if ties == "first":
        return scores.argmax(axis=1) != label
    return np.delete(scores, label, axis=1).max(axis=1) >= scores[:, label]


def _is_right(subject, question, verdict):
    if verdict.status != "unsafe":
        return verdict.status == "unknown" or not question.violated
    x, box = verdict.counterexample, question.box
    levels = (x - subject.input_range[0]) / subject.step
    return (
        ((box.lower <= x) & (x <= box.upper)).all()
        and (not question.exhaustive or np.abs(levels - levels.round()).max() < 1e-3)
        and _fails(subject.runtimes[0](x[None]), question.label, question.ties)[0]
    )
