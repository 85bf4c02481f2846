"""The questions of the library, against enumeration on tiny networks."""

import itertools
import json

import numpy as np
import pytest

import stairverify as sv
from stairverify.cli import main

LEVELS = np.arange(-8, 9) / 8
GRID = np.array(list(itertools.product(LEVELS, repeat=3)))
ON_GRID = {"clip": (-1, 1), "step": 1 / 8}


def tiny(seed, inputs=3):
    rng = np.random.default_rng(seed)
    hidden = sv.Layer(rng.normal(size=(5, inputs)), rng.normal(size=5) / 4, sv.dorefa(2))
    net = sv.Network([hidden, sv.Layer(rng.normal(size=(3, 5)), rng.normal(size=3) / 4)])
    return net, rng.choice(LEVELS, inputs)


def assert_radius(found, breaking_distances, step):
    least = min(breaking_distances, default=None)
    assert found.broken == least
    assert found.undecided is None
    assert least is None or found.proved == least - step
    assert found.proof.status == "robust"


@pytest.mark.parametrize("features", [None, 1])
@pytest.mark.parametrize("seed", range(3))
def test_the_radius_of_a_class(seed, features):
    net, x = tiny(seed)
    found = sv.radius(net, x, **ON_GRID, features=features)
    allowed = np.count_nonzero(GRID - x, axis=1) <= (features or 3)
    wrong = GRID[allowed & (net(GRID).argmax(axis=1) != net(x).argmax())]
    assert_radius(found, np.abs(wrong - x).max(axis=1), 1 / 8)
    assert found.label == net(x).argmax()
    assert found.broken is None or net(found.counterexample).argmax() == found.output != found.label


@pytest.mark.parametrize("seed", range(3))
def test_the_radius_of_a_tolerance(seed):
    (net, x), tolerance = tiny(seed), [1.5, 1, 2]
    wrong = GRID[(np.abs(net(GRID) - net(x)) > tolerance).any(axis=1)]
    found = sv.radius(net, x, **ON_GRID, tolerance=tolerance)
    assert_radius(found, np.abs(wrong - x).max(axis=1), 1 / 8)


@pytest.mark.parametrize("seed", range(3))
def test_the_radius_of_brightness(seed):
    net, x = tiny(seed)
    shifts = np.arange(-16, 17) / 8
    wrong = net((x + shifts[:, None]).clip(-1, 1)).argmax(axis=1) != net(x).argmax()
    assert_radius(sv.radius(net, x, **ON_GRID, brightness="epsilon"), np.abs(shifts[wrong]), 1 / 8)


def test_the_radius_of_real_inputs_and_its_certificate(tmp_path):
    net = sv.Network([sv.Layer([[1, 1]], [-1], sv.sign())])
    found = sv.radius(net, [0.25, 0.125], resolution=0.01, certificates=tmp_path)
    assert (found.proved, found.broken, found.label, found.output) == (0.31, 0.32, 0, 1)
    assert found.proof.certificate.parent == tmp_path
    short = sv.radius(net, [0.25, 0.125], max_epsilon=0.2)
    assert (short.proved, short.broken, short.counterexample) == (0.2, None, None)
    wrong = sv.radius(net, [0.25, 0.125], 1)
    assert (wrong.proved, wrong.broken, wrong.proof) == (None, 0, None)


@pytest.mark.parametrize("seed", range(3))
def test_ranges_and_tolerances_after_preprocessing(seed):
    net, _ = tiny(seed)
    mean, std, x = np.array([0.5, 0.4, 0.3]), np.array([0.2, 0.3, 0.1]), np.array([0, 4, 7])
    given = sv.Preprocessing(1 / 8, 0, mean, std, clip=(0, 1), step=1 / 8)
    stored = np.array(list(itertools.product(range(3), range(3, 6), range(5, 9))))
    outputs, value = net((stored / 8 - mean) / std), net((x / 8 - mean) / std)
    region = given.region(x, 2 / 8, feature_epsilon=[1, 0.5, 1])
    found = sv.output_range(net, region)
    assert net(given(x)) == pytest.approx(value)
    assert found.value == pytest.approx(value)
    for ends, true in ((found.lower, found.lowest), min), ((found.highest, found.upper), max):
        assert ends[0] == pytest.approx(list(map(true, outputs.T)), abs=1e-3)
        assert ends[1] == pytest.approx(ends[0], abs=1e-3)
        assert (ends[0] <= ends[1]).all()
    change = np.abs(outputs - value).max(axis=0)
    assert sv.verify_tolerance(net, region, change + 0.01).status == "robust"
    broken = sv.verify_tolerance(net, region, change.max() - 0.01)
    assert np.abs(net(broken.counterexample) - value).max() > change.max() - 0.01


def test_a_region_that_its_range_cuts_is_still_around_the_input():
    net, region = sv.Network([sv.Layer([[1]], [0])]), sv.Preprocessing(clip=(0, 1)).region([0], 0.5)
    assert sv.output_range(net, region).value == [0]
    assert sv.verify_tolerance(net, region, 0.4).status == "unsafe"


def test_arrays_broadcast_to_the_picture():
    given = sv.Preprocessing(mean=np.reshape([1, 2], (2, 1, 1)), std=2)
    assert given(np.full((2, 1, 2), 3)).tolist() == [1, 1, 0.5, 0.5]


def test_an_integer_model_moves_in_whole_numbers():
    net = sv.Network([sv.Layer([[1]], [-6.5])], input_type=np.uint8)
    found = sv.radius(net, [3])
    assert (found.proved, found.broken) == (3, 4)
    with pytest.raises(sv.InputError, match="the model takes uint8"):
        sv.radius(net, [3.5])
    with pytest.raises(sv.InputError, match="step must be a whole number"):
        sv.radius(net, [3], step=0.5)


def softmax_model(path):
    from onnx import TensorProto, helper, numpy_helper, save

    nodes = [helper.make_node("MatMul", ["x", "w"], ["t"]), helper.make_node("Softmax", "t", "y")]
    x, y = (helper.make_tensor_value_info(name, TensorProto.FLOAT, [1, 2]) for name in "xy")
    weights = numpy_helper.from_array(np.eye(2, dtype=np.float32), "w")
    graph = helper.make_graph(nodes, "softmax", [x], [y], [weights])
    save(helper.make_model(graph, opset_imports=[helper.make_opsetid("", 13)], ir_version=8), path)
    return path


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_dropped_softmax_has_a_radius_as_in_the_command_but_no_range(tmp_path):
    path, x, out = softmax_model(tmp_path / "m.onnx"), [0.125, 0.5], tmp_path / "out.json"
    np.save(tmp_path / "x.npy", [x])
    assert main(["radius", str(path), str(tmp_path / "x.npy"), "--output", str(out)]) == 0
    (record,) = json.loads(out.read_text())["results"]
    found = sv.radius(net := sv.load(path), x)
    assert (found.proved, found.broken) == (record["proved"], record["broken"]) == (0.187, 0.188)
    box = sv.Box.around(x, 0.1)
    with pytest.raises(sv.InputError, match="ends in a softmax"):
        sv.output_range(net, box)
    with pytest.raises(sv.InputError, match="ends in a softmax"):
        sv.verify_tolerance(net, box, 1)
    assert sv.output_range(sv.load(path, output="t"), box).upper == pytest.approx(
        [0.225, 0.6], 1e-3
    )


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"net": None}, "expected a Network"),
        ({"x": [0, 0]}, "x has 2 values"),
        ({"x": [0, np.nan, 0]}, "x must be finite"),
        ({"label": 3}, "label must be"),
        ({"method": "best"}, "unknown method"),
        ({"time_limit": -1}, "time.limit"),
        ({"ties": "last"}, "ties must be"),
        ({"clip": 1}, "clip must be a pair"),
        ({"clip": (1, 0)}, "clip is empty"),
        ({"clip": (1, 2)}, "outside its range"),
        ({"step": 0}, "step must be positive"),
        ({"step": [1, 1]}, "step has shape"),
        ({"resolution": 0}, "resolution must be positive"),
        ({"resolution": 1e-20}, "resolution is too small"),
        ({"max_epsilon": np.inf}, "max_epsilon must be finite"),
        ({"tolerance": -1}, "tolerance must not be negative"),
        ({"tolerance": [1, 1]}, "tolerance has shape"),
        ({"tolerance": 1, "label": 0}, "takes no label"),
        ({"feature_epsilon": 0}, "feature_epsilon must not"),
        ({"brightness": "epsilon", "features": 1}, "only one change"),
        ({"patch": (1, 1)}, "a patch needs a picture"),
        ({"preprocessing": sv.Preprocessing(), "step": 1}, "give clip and step to"),
    ],
)
def test_a_bad_argument_is_named_even_where_no_search_starts(arguments, cause):
    net, x = tiny(0)[0], np.zeros(3)
    label = {} if "tolerance" in arguments else {"label": net(x).argmin()}
    with pytest.raises(sv.InputError, match=cause):
        sv.radius(**{"net": net, "x": x} | label | arguments)


@pytest.mark.parametrize("bad", [{"scale": 0}, {"offset": "a"}, {"mean": np.nan}, {"std": [1, 0]}])
def test_bad_preprocessing(bad):
    with pytest.raises(sv.InputError, match=next(iter(bad))):
        sv.Preprocessing(**bad)
