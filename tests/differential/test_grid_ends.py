"""Boxes that end on a grey level or on a clip, at which a model only just changes its class."""

import numpy as np
import pytest
from differential.harness import METHODS, SECONDS, Tally, command, on_processor_time
from formats.onnx_models import run_onnxruntime, save

import stairverify as sv

NORMALIZATIONS = [(0, 1), (0.5, 0.5), (0.485, 0.229), (0.1307, 0.3081), (0.406, 0.225)]


class Edge:
    """A model of one pixel whose class is 0, but for `level` and all that lies beyond it.

    In runtime arithmetic a jump in float32 sits on that level. In real arithmetic the classes tie
    there, in float64.
    """

    def __init__(self, seed, folder):
        self.rng = rng = np.random.default_rng(seed)
        self.mean, self.std = NORMALIZATIONS[seed % 5]
        self.arithmetic, self.side = ("runtime", "real")[seed // 5 % 2], (-1, 1)[seed // 20 % 2]
        self.level = (255 * (self.side > 0), rng.integers(40, 216))[seed // 10 % 2]
        dtype = np.float32 if self.arithmetic == "runtime" else np.float64
        edge, weights = np.array(self.scaled(self.level), dtype), np.array([[-self.side, 0]], dtype)

        def body(g, x):
            lead = g.Sub(x, edge)
            return g.MatMul(g.Sign(lead) if dtype == np.float32 else lead, weights)

        self.path = save(folder, [1, 1], body, dtype=dtype)
        if dtype == np.float32:
            leads = run_onnxruntime(self.path, self.scaled(np.arange(256)))[:, 0]
            assert ((leads <= 0) == (self.side * (np.arange(256) - self.level) >= 0)).all()

    def scaled(self, pixels):
        return (pixels / 255 - self.mean) / self.std

    def distances(self, count):
        room = self.level if self.side > 0 else 255 - self.level
        return self.rng.choice(np.arange(1, room + 1), count, replace=False)

    def judge(self, tally, distance, steps, status, x, complete=True):
        is_right = status == "unknown" or steps < distance
        if status == "unsafe":
            reached = (x[0] * self.std + self.mean) * 255
            whole = np.rint(reached)
            beyond = 0 <= self.side * (whole - self.level) <= steps - distance
            is_right = beyond and 0 <= whole <= 255 and abs(reached - whole) < 1e-3
        story = f"{status}, {steps} steps from {distance} before level {self.level}"
        tally.add("grid ends", status, is_right, story, complete)


def with_boxes(edge, count):
    net, tally = sv.load(edge.path, edge.arithmetic), Tally()
    clip, step = (edge.scaled(0), edge.scaled(255)), 1 / 255 / edge.std
    for distance in edge.distances(count):
        x = [edge.scaled(edge.level - edge.side * distance)]
        for steps in distance - 1, distance, distance + 1:
            epsilon = edge.rng.choice([steps * step, steps / 255 / edge.std])
            method = str(edge.rng.choice(list(METHODS), p=list(METHODS.values())))
            with on_processor_time():
                box = sv.Box.around(x, epsilon, clip, step)
                verdict = sv.verify(net, box, 0, method, time_limit=SECONDS)
            edge.judge(
                tally, distance, steps, verdict.status, verdict.counterexample, method == "auto"
            )
    return tally


def with_the_command(edge, count):
    distances, tally = edge.distances(count), Tally()
    flags = f"--integer --scale 1/255 --clip 0 1 --mean {edge.mean} --std {edge.std} --label 0"
    for distance in distances:
        stored, epsilons = [[edge.level - edge.side * distance]], distance + np.arange(-1, 2)
        asked = f"--arithmetic {edge.arithmetic} --epsilon {' '.join(f'{k}/255' for k in epsilons)}"
        for record in command(edge.path.parent, edge.path, stored, f"{flags} {asked}"):
            steps = round(255 * record["epsilon"])
            edge.judge(tally, distance, steps, record["status"], record["counterexample"])
    return tally


@pytest.mark.parametrize("ask", [with_boxes, with_the_command])
@pytest.mark.parametrize("seed", [0, 5, 11, 22, 28, 37])
def test_a_sample(ask, seed, tmp_path):
    ask(Edge(seed, tmp_path), count=8).require_right(0.6)


@pytest.mark.slow
@pytest.mark.parametrize("ask", [with_boxes, with_the_command])
@pytest.mark.parametrize("seed", range(40, 80))
def test_the_sweep(ask, seed, tmp_path):
    ask(Edge(seed, tmp_path), count=40).require_right(0.6)


def test_it_fails_if_a_box_ends_just_short(tmp_path, monkeypatch):
    def short(x, epsilon, clip, step):
        ends = np.clip([x[0] - epsilon, x[0] + epsilon], *clip)
        return sv.Box(*(ends + 1e-12 * (x[0] - ends))[:, None])

    monkeypatch.setattr(sv.Box, "around", short)
    assert any(story.startswith("robust") for story in with_boxes(Edge(5, tmp_path), 8).false)
