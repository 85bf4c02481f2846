import json
from pathlib import Path

import numpy as np

import stairverify as sv


def radii(run, options):
    run(f"radius {options} --output out.json")
    return [(r["proved"], r["broken"]) for r in json.loads(Path("out.json").read_text())["results"]]


def test_the_true_radius_is_enclosed_to_one_step(run):
    found = radii(run, "steps.net inputs.csv --counterexamples found")
    assert found == [(0.249, 0.25), (0.125, 0.126), (None, 0)]
    assert np.load("found/input-0-epsilon-0.25.npy").tolist() == [0.375, 0.625]


def test_the_search_ends_at_the_largest_epsilon(run):
    assert radii(run, "steps.net inputs.csv --select 0 --max-epsilon 0.2 --step 1/20") == [
        (0.2, None)
    ]


def test_an_incomplete_method_leaves_a_gap_around_the_true_radius(run):
    # Class 0 holds while abs(x) < 1, but separate bounds on the two logits overlap much sooner.
    hidden = sv.Layer([[1], [1]], [0, 0], [sv.absolute(), None])
    sv.Network([hidden, sv.Layer([[0, 9], [1, 9]], [1, 0])]).save("loose.net")
    Path("x.csv").write_text("0")
    ((proved, broken),) = radii(run, "loose.net x.csv --method deeppoly-logits --max-epsilon 2")
    assert proved == 0.052
    assert broken is None or broken >= 1
