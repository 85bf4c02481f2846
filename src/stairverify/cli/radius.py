"""Find the largest epsilon that is proved robust, and the smallest that is broken."""

import argparse
import math
import statistics
import time
from collections import defaultdict
from fractions import Fraction
from functools import partial

from stairverify.cli.campaign import NOT_FOUND_AGAIN, Plan, conduct
from stairverify.cli.destinations import check_destinations
from stairverify.cli.examiner import Answer, Examiner, Result, Sample
from stairverify.cli.listing import goal_heading, show_advice, show_groups, show_records
from stairverify.cli.options import add_goal, add_study, positive
from stairverify.cli.space import InputSpace
from stairverify.cli.study import Study, prepare
from stairverify.cli.tallies import is_misclassified, round_epsilons, share, shortfall, tallies
from stairverify.cli.terminal import show_table
from stairverify.errors import InputError
from stairverify.journal import Record
from stairverify.model.arrays import Array

EPILOG = """\
The true radius lies between 'proved' and 'broken'. Both are multiples of the step, and they are
one step apart unless a question in between stayed unknown.

examples:
  stairverify radius model.h5 inputs.npy --clip -1 1 --report report.html
  stairverify radius model.onnx digit.png --scale 1/255 --clip 0 1 --step 1/255 --timeout 60
"""
_STEP = Fraction(1, 1000)
_MOST_STEPS = 10**12
_WHOLE_STEPS = 255  # to search where no range ends the search
_CURVE_ROWS = 10
_FIELDS = ("label", "predicted", "proved", "broken", "seconds", "rival", "counterexample")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--step",
        type=positive,
        help="the resolution of epsilon (default: 0.001, or one stored unit with --integer)",
    )
    parser.add_argument(
        "--max-epsilon",
        type=positive,
        metavar="EPSILON",
        help="where the search ends (default: the widest range, or else 1 or 255 whole steps)",
    )
    add_goal(parser, add_study(parser, timeout=10))


def run(options: argparse.Namespace) -> None:
    check_destinations(options)
    study = prepare(options, regression=options.tolerance is not None)
    step, widest = _whole_step(study.space) or _STEP, _whole_range(study.space, options)
    if study.space.growing == "contrast":
        step, widest = _STEP, Fraction(1)
    step = options.step or step
    steps = math.ceil((options.max_epsilon or widest) / step)
    if steps > _MOST_STEPS:
        raise InputError(f"--step is too small: the search would span over {_MOST_STEPS:.0e} steps")
    keys = [(row,) for row in study.rows]
    fields = [*_FIELDS, *["output"] * (study.aim.classes is None), "timed_out", "reason"]
    show = partial(_show, study, step, options.output is not None)
    settings = {"step": step, "max_epsilon": steps * step}
    work = partial(_search, step, steps)
    conduct(Plan("radius", work, keys, ("index",), fields, show, settings), study, options)


def _whole_step(space: InputSpace) -> Fraction | None:
    """On a grid, the epsilon that first lets a feature move."""
    if space.unit is None:
        return None
    moves = space.reach > 0
    step = float((space.unit[moves] / space.reach[moves]).min())
    return abs(space.scale) if step == float(abs(space.scale)) else Fraction(f"{step:.15g}")


def _whole_range(space: InputSpace, options: argparse.Namespace) -> Fraction:
    """The epsilon from which the box stops growing, if there is one."""
    moves = space.reach > 0
    width = float(((space.high - space.low)[moves] / space.reach[moves]).max())
    if options.clip and math.isclose(width, exact := options.clip[1] - options.clip[0]):
        return Fraction(exact)
    if 0 < width < math.inf:
        return Fraction(f"{width:.15g}")
    return _WHOLE_STEPS * step if (step := _whole_step(space)) else Fraction(1)


def _search(step: Fraction, steps: int, examiner: Examiner, sample: Sample) -> Result:
    start, goal = time.perf_counter(), examiner.goal(sample)
    # In steps. Each starts just outside the range that is searched.
    proved, broken = -1, steps + 1
    undecided: dict[int, Answer] = {}
    breaking: Answer | None = None
    count: int | None = 0
    bisecting = examiner.changed(certificates=None)
    while count is not None:
        answer = bisecting.ask(sample, goal, float(count * step))
        if answer.counterexample is not None:
            within = _steps_to(answer.counterexample, examiner.space, sample, step, count)
            broken, breaking = max(within, proved + 1), answer
        elif answer.status == "robust":
            proved = count
        else:
            undecided[count] = answer
        undecided = {at: each for at, each in undecided.items() if proved < at < broken}
        count = _next_question(proved, broken, list(undecided))
    reasons = {answer.reason for answer in undecided.values()}
    details = undecided[min(undecided)].details if undecided else {}
    if examiner.effort.certificates is not None and proved >= 0:
        # Only the last proof counts, so it is found once more, with time to spare.
        again = examiner.changed(timeout=2 * examiner.effort.timeout)
        last = again.ask(sample, goal, float(proved * step))
        details |= last.details if last.status == "robust" else {"uncertified": NOT_FOUND_AGAIN}
    fields = details | {
        "proved": float(proved * step) if proved >= 0 else None,
        "broken": float(broken * step) if breaking else None,
        "seconds": round(time.perf_counter() - start, 3),
        "timed_out": any(answer.timed_out for answer in undecided.values()),
        "reason": next((reason for reason in ("timeout", "rounding") if reason in reasons), None),
    }
    culprit, witness = (breaking.culprit, breaking.counterexample) if breaking else (None, None)
    return Result(goal.fields(culprit) | fields, witness)


def _steps_to(x: Array, space: InputSpace, sample: Sample, step: Fraction, most: int) -> int:
    """The fewest whose region holds `x`. That decides, as a distance has a rounding error."""
    near = round(Fraction(space.distances(sample.stored, x).max()) / step)
    likely = (count for count in (near, near + 1) if count < most)
    return next((at for at in likely if x in space.region(sample.stored, float(at * step))), most)


def _next_question(proved: int, broken: int, band: list[int]) -> int | None:
    """Bisect the gaps below and above the undecided band, and leave the band itself alone."""
    gaps = [(proved, min(band)), (max(band), broken)] if band else [(proved, broken)]
    low, high = max(gaps, key=lambda gap: gap[1] - gap[0])
    return (low + high) // 2 if high - low > 1 else None


def _show(study: Study, step: Fraction, saved: bool, records: list[Record], _: bool) -> None:
    asked, culprit = goal_heading(study)

    def cells(record: Record) -> list[object]:
        ends = [None if record[end] is None else f"{record[end]:g}" for end in ("proved", "broken")]
        return [*(record[name] for name in asked), *ends, record[culprit]]

    show_records(study, records, [*asked, "proved", "broken", culprit], cells)
    if len(records) > 1:
        _summarize(records, step)
    groups = defaultdict(list)
    for record in records:
        groups[shortfall(record, step)].append(record)
    show_groups([(title, group) for title, group in groups.items() if title], saved)
    show_advice(records, lambda _: "the first epsilon left open")


def _summarize(records: list[Record], step: Fraction) -> None:
    rows = []
    for end in ("proved", "broken"):
        radii = [r[end] for r in records if r[end] is not None and not is_misclassified(r)]
        if radii:
            figures = (min(radii), statistics.median(radii), statistics.fmean(radii), max(radii))
            rows.append([end, len(radii), *(f"{figure:.4g}" for figure in figures)])
    if rows:
        show_table(["radius", "inputs", "least", "median", "mean", "greatest"], rows)
    curve = [
        [f"{t.epsilon:g}", t.robust, t.unsafe, t.unknown, share(t.robust, t.inputs)]
        for t in tallies(records, round_epsilons(records, step, _CURVE_ROWS))
    ]
    show_table(["epsilon", "robust", "unsafe", "unknown", "certified"], curve)
