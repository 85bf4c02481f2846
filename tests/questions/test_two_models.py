"""`compare` and `monotone` against enumeration."""

import itertools

import numpy as np
import onnx
import pytest
from audit.proofs import Forgery, audit
from formats.onnx_models import make

import stairverify as sv
from stairverify.model.enclosure import enclosure_of
from stairverify.model.smooth import SMOOTH

GRID = np.array(list(itertools.product(range(7), repeat=3)), float)


def whole_pair(seed, classes=3):
    """Small whole weights, so that ties are common, and a copy with a few changed."""
    rng, counts = np.random.default_rng(seed), sv.steps(np.arange(8) + 0.5, np.arange(9))
    hidden, last = rng.integers(-2, 3, (5, 3)) / 2, rng.integers(-2, 3, (classes, 5))
    bias, changes = rng.integers(-1, 3, 5), rng.random(last.shape) < 0.1 * (seed % 3)
    return [
        sv.Network(
            [sv.Layer(hidden, bias, counts), sv.Layer(last * scale + more, np.zeros(classes))]
        )
        for scale, more in ((1, 0), (1 + seed % 2, changes))
    ]


def on_top(y, ties):
    y = y if y.shape[1] > 1 else np.hstack([0 * y, y])
    return y.argmax(axis=1)[:, None] if ties == "first" else y == y.max(axis=1, keepdims=True)


@pytest.mark.parametrize("ties", ["unsafe", "first"])
@pytest.mark.parametrize("seed", range(12))
def test_classes_agree_exactly_where_enumeration_says(seed, ties, tmp_path):
    first, second = whole_pair(seed, 1 if seed > 9 else 3)
    for x, reach in zip(GRID[seed::131], (1, 2, 6), strict=True):
        box = sv.Box.around(x, reach, (0, 6), step=1)
        points = GRID[np.abs(GRID - x).max(axis=1) <= reach]
        differs = (on_top(first(points), ties) != on_top(second(points), ties)).any(axis=1)
        found = sv.compare(first, second, box, ties=ties, certificates=tmp_path, time_limit=60)
        assert found.status == ("unsafe" if differs.any() else "robust")
        assert found.attained <= np.abs(first(points) - second(points)).max() <= found.difference
        if differs.any():
            assert found.counterexample.tolist() in points[differs].tolist()
        elif found.certificate:
            assert audit(found.certificate) == 0


@pytest.mark.parametrize("seed", [1, 2, 3, 5])
def test_a_tolerance_holds_from_the_largest_difference_on(seed):
    (first, second), box = whole_pair(seed), sv.Box([0] * 3, [6] * 3, 1)
    largest = np.abs(first(GRID) - second(GRID)).max(axis=0)
    output = int(largest.argmax())
    found = sv.compare(first, second, box, largest)
    assert (found.status, found.difference) == ("robust", largest.max())
    found = sv.compare(first, second, box, np.nextafter(largest.max(), 0), [output])
    assert (found.status, found.attained) == ("unsafe", largest.max())
    assert found.difference >= largest.max()


def deep(seed, positive=False, activation=sv.relu()):  # noqa: B008
    rng, layers = np.random.default_rng(seed), []
    for n, m in itertools.pairwise((6, 30, 30, 30, 1)):
        weights = rng.normal(size=(m, n)) / n**0.5
        columns = slice(None) if layers else slice(1)
        weights[:, columns] = np.abs(weights[:, columns]) if positive else weights[:, columns]
        bias = -weights.sum(axis=1) * 0.3 * bool(layers)
        layers.append(sv.Layer(weights, bias, activation if m > 1 else None))
    return sv.Network(layers)


TANH = enclosure_of(SMOOTH["tanh"], 2.0**-8)
ROUNDED = sv.PiecewiseLinear([0], [0, 1], [0, -1e-16])  # it falls by a hair, so only twins tell
CUBE = sv.Box([-1] * 6, [1] * 6)


@pytest.mark.parametrize("activation", [sv.relu(), sv.dorefa(3)])
def test_a_model_against_itself_needs_no_search(activation, tmp_path):
    for tolerance in None, 0:
        nets = (deep(0, activation=activation) for _ in range(2))
        found = sv.compare(*nets, CUBE, tolerance, certificates=tmp_path)
        assert (found.status, found.statistics.nodes) == ("robust", 0)
        assert found.difference <= 1e-12
        assert audit(found.certificate) == 0


def test_twins_bound_a_nearly_equal_model_without_a_search(tmp_path):
    first = deep(0)
    second = sv.Network(
        sv.Layer(x.weights.astype("f4"), x.bias, x.activation) for x in first.layers
    )
    found = sv.compare(first, second, CUBE, 1e-4, certificates=tmp_path)
    assert (found.status, found.statistics.nodes) == ("robust", 0)
    assert audit(found.certificate) == 0


@pytest.mark.parametrize("activation", [sv.relu(), sv.dorefa(3), TANH, ROUNDED])
@pytest.mark.parametrize("seed", range(2))
def test_a_network_that_is_monotone_by_construction_is_proved_so(seed, activation, tmp_path):
    net, tolerance = deep(seed, True, activation), 1e-6 * (activation is ROUNDED)
    found = sv.monotone(net, CUBE, 0, time_limit=60, tolerance=tolerance, certificates=tmp_path)
    assert (found.status, found.statistics.nodes) == ("robust", 0)
    assert audit(found.certificate) == 0
    found = sv.monotone(net, CUBE, 0, falling=True)
    before, after = found.counterexample
    assert before in CUBE
    assert after in CUBE
    assert (np.sign(after - before) == np.eye(6)[0]).all()
    assert net(after) > net(before) + 1e-6


@pytest.mark.parametrize("seed", range(6))
def test_monotonicity_on_a_grid_is_as_enumeration_says(seed):
    net, box = whole_pair(seed)[0], sv.Box([0] * 3, [6] * 3, 1)
    values = net(GRID).reshape(7, 7, 7, 3)
    for feature, output in (0, 0), (1, 2), (2, 1):
        y = values[..., output]
        drop = (np.maximum.accumulate(y, axis=feature) - y).max()
        assert sv.monotone(net, box, feature, output, tolerance=drop + 0.5).status == "robust"
        if drop:
            assert sv.monotone(net, box, feature, output, tolerance=drop - 0.5).status == "unsafe"


@pytest.mark.parametrize("fault", ["weight", "activation", "allowance", "row"])
def test_the_checker_holds_an_order_against_the_network(fault, tmp_path, capsys):
    found = sv.monotone(deep(0, True, sv.dorefa(3)), CUBE, 0, certificates=tmp_path)
    forgery = Forgery(found.certificate)
    assert ([rule for rule, _ in forgery.steps], forgery.audit()) == (["order"], 0)
    if fault == "weight":
        for layer in 2, 7:
            forgery.network[f"layer{layer}.weights"][3, 4] = -1e-9
    elif fault == "activation":
        forgery.network["activation0.intercepts"][[2, 3]] = 0.1, 0
    elif fault == "allowance":
        forgery.network_header["layers"][2]["allowance"] = True
        forgery.network["layer2.allowance"] = np.zeros((6, 30))
    else:
        forgery.members["coefficients"][0] *= -1
    assert forgery.audit() == 1
    assert ("not that of two copies" in capsys.readouterr().err) == (fault == "allowance")


@pytest.mark.parametrize("activation", [sv.absolute(), enclosure_of(SMOOTH["silu"], 2.0**-8)])
def test_positive_weights_are_not_enough(activation):
    net = sv.Network([sv.Layer([[1]], [0], activation), sv.Layer([[1]], [0])])
    assert sv.monotone(net, sv.Box([-4], [1]), 0).status == "unsafe"


def saved(path, shape, body):
    onnx.save(make(shape, body, seed=0), path)
    return path


def test_channels_are_moved_to_where_the_second_model_has_them(tmp_path):
    def body(g, x):
        return g.MatMul(g.Flatten(x), g.normal(18, 2))

    first = saved(tmp_path / "first.onnx", [1, 2, 3, 3], body)
    second = saved(
        tmp_path / "b.onnx", [1, 3, 3, 2], lambda g, x: body(g, g.Transpose(x, perm=[0, 3, 1, 2]))
    )
    with pytest.warns(UserWarning, match="feeding|compared") as notes:
        assert sv.compare(first, second, sv.Box([0] * 18, [1] * 18), 1e-4).status == "robust"
    assert "channels moved last" in str(notes[0].message)
    other = saved(tmp_path / "other.onnx", [1, 2, 9], body)
    with pytest.raises(sv.InputError, match=r"cannot be matched.*\[1, 2, 9\]"):
        sv.compare(first, other, sv.Box([0] * 18, [1] * 18))


def test_two_softmaxes_are_compared_by_their_probabilities(tmp_path):
    def model(name, shift):
        def body(g, x):
            return g.Softmax(g.Add(g.MatMul(x, g.normal(2, 3)), np.float32(shift)))

        return saved(tmp_path / name, [1, 2], body)

    first, box = model("first.onnx", [0, 0, 0]), sv.Box([0, 0], [1, 1])
    with pytest.warns(UserWarning, match="dropped"):
        near, shifted, far = (
            sv.compare(first, model("second.onnx", shift), box, 0.06, time_limit=1)
            for shift in ([0.1, 0, -0.1], [5, 5, 5], [2, 0, 0])
        )
    assert (near.status, far.status) == ("robust", "unsafe")
    assert shifted.status != "unsafe"
    assert near.attained <= near.difference <= 0.06 < far.attained < far.difference <= 1


@pytest.mark.parametrize(
    ("change", "complaint"),
    [
        ({"second": deep(0)}, "the outputs cannot be matched"),
        ({"second": whole_pair(0)[0].changed(input_type="int8")}, "does not say which scale"),
        ({"only": [0]}, "give one"),
        ({"tolerance": 1, "only": [3]}, "outputs 0 to 2"),
        ({"tolerance": [1, 1]}, "2 values, for 3 outputs"),
        ({"tolerance": -1}, "must not be negative"),
        ({"box": CUBE}, "the box has 6 inputs"),
        ({"ties": "last"}, "ties must be"),
    ],
)
def test_a_bad_question_is_refused(change, complaint):
    first, second = whole_pair(1)
    with pytest.raises(sv.InputError, match=complaint):
        sv.compare(**{"first": first, "second": second, "box": sv.Box([0] * 3, [1] * 3)} | change)
