import numpy as np
import pytest
from oracles import solve_lp
from random_models import ACTIVATIONS

import stairverify as sv
from stairverify.model.activation_table import ActivationTable
from stairverify.model.operator import Operator
from stairverify.proof.problem import Problem, Stage
from stairverify.proof.substitution import Substitution
from stairverify.search.lines import least_area_slopes, paper_slopes


def stage_of(acts, lower, upper):
    zero, table = np.zeros(len(acts)), ActivationTable.of(acts)
    return Stage(Operator(zero[:, None]), zero, zero, table, lower, upper, slice(0, 1), 1, 0)


def graph(act, lower, upper):
    """Both ends, and both sides of each breakpoint between them."""
    inner = act.breakpoints[(act.breakpoints > lower) & (act.breakpoints <= upper)]
    t = np.concatenate([[lower, upper], inner, np.nextafter(inner, -np.inf)])
    return t, act(t)


def as_rows(rule, stage):
    """For each neuron: the upper line's slope and intercept, and then the lower one's."""
    lines = Substitution(Problem(np.zeros((2, 1)), None, (stage,), stage, None))
    lines.extend(rule(stage))
    return lines._lines[0][[0, 2, 1, 3]].T


def test_lines_enclose_every_activation_with_least_area():
    rng = np.random.default_rng(0)
    acts = [make(rng) for make in ACTIVATIONS.values() for _ in range(20)]
    acts += [sv.interpolate(np.sin, -9, 9, 60)] * 20
    lower, upper = np.sort(rng.uniform(-3, 3, (2, len(acts))), axis=0)
    rows = as_rows(least_area_slopes, stage_of(acts, lower, upper))
    for act, low, high, row in zip(acts, lower, upper, rows, strict=True):
        t, y = graph(act, low, high)
        middle, design = [(low + high) / 2, 1], np.column_stack([t, np.ones(t.size)])
        for sign, line in ((1, row[:2]), (-1, row[2:])):
            assert (sign * (design @ line - y)).min() >= -1e-12
            free = [np.inf] * t.size, [-1e6] * 2, [1e6] * 2
            best = -solve_lp(-sign * np.array(middle), sign * design, sign * y, *free)[0]
            assert sign * line @ middle == pytest.approx(best, abs=1e-7)


def test_fine_quantizers_are_enclosed_by_few_points():
    rng = np.random.default_rng(0)
    fine = sv.dorefa(16)
    rounded = sv.steps(fine.breakpoints.astype(np.float32), fine.intercepts.astype(np.float32))
    bent = sv.steps(np.where(fine.breakpoints < 0, 2, 1) * fine.breakpoints, fine.intercepts)
    for act, most in ((fine, 4), (bent, 8), (rounded, 4)):
        lower, upper = np.sort(rng.uniform(-1.2, 1.2, (2, 30)), axis=0)
        stage = stage_of([act] * 30, lower, upper)
        assert stage.envelope.t.shape[1] <= most
        for low, high, row in zip(lower, upper, as_rows(least_area_slopes, stage), strict=True):
            t, y = graph(act, low, high)
            above, below = row[0] * t + row[1] - y, y - row[2] * t - row[3]
            assert min(above.min(), below.min()) >= -1e-15
            assert max(above.min(), below.min()) < 1e-5


def appendix_d2(act, h0, hk):
    """The paper's formulas, with the slope f/h and the lower line through (h_1, f_1)."""
    h = act.breakpoints[(act.breakpoints > h0) & (act.breakpoints < hk)]
    f1, fk, left, right = act(h0), act(hk), h[0] - h0, hk - h[-1]
    if h.size == 1:
        up, down = (0, (fk - f1) / right) if right > left else ((fk - f1) / left, 0)
    else:
        step = h[1] - h[0]
        slope = (fk - f1) / h.size / step
        up = (fk - f1) / (h[-1] - h0) if left > step else slope
        down = (fk - f1) / (hk - h[0]) if right > step else slope
    return [up, fk - up * h[-1], down, f1 - down * h[0]]


@pytest.mark.parametrize("bits", [1, 2, 3, 5])
def test_dorefa_lines_against_appendix_d2(bits):
    act = sv.dorefa(bits)
    lower, upper = np.sort(np.random.default_rng(0).uniform(-4, 4, (2, 400)), axis=0)
    lower, upper = lower[act(lower) < act(upper)], upper[act(lower) < act(upper)]
    stage = stage_of([act] * lower.size, lower, upper)
    expected = np.array([appendix_d2(act, *ends) for ends in zip(lower, upper, strict=True)])
    assert as_rows(paper_slopes, stage) == pytest.approx(expected, abs=1e-9)

    # D.2 has least area unless a flat end holds the midpoint of three or more pieces.
    middle, least = (lower + upper) / 2, as_rows(least_area_slopes, stage)
    flat_end = (act(middle) == act(lower)) | (act(middle) == act(upper))
    differs = flat_end & (stage.envelope.last - stage.envelope.first > 1)
    assert least[~differs] == pytest.approx(expected[~differs], abs=1e-9)
    saved = (expected - least)[differs]
    assert ((saved[:, 0] - saved[:, 2]) * middle[differs] + saved[:, 1] - saved[:, 3] > 0).all()
