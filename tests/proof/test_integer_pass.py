"""The compiled pass gives `net(x)`, or says that it cannot tell."""

import numpy as np
import pytest
from audit.proofs import whole_numbers
from formats.tflite_models import T, const, make, op, run

import stairverify as sv
from stairverify.model.allowance import Allowance
from stairverify.proof.integer_pass import IntegerPass, NotWholeError

UNEVEN = sv.steps([-9, -2.5, 0, 1, 30], [4, -1, 0, 7, 2, 3])
EVEN = sv.steps(np.arange(-40, 40, 3.0), np.arange(28))


def wired(seed):
    """A convolution that is kept, a pool, and a skip. Many sums lie on a jump."""
    rng = np.random.default_rng(seed)
    kernel, bias = rng.integers(-2, 3, (24, 4, 3, 3)), rng.integers(-3, 4, 24)
    first = sv.convolution(kernel, bias, (8, 12, 12), (EVEN, UNEVEN)[seed % 2], padding=1, groups=2)
    layers = [first, *sv.max_pool((24, 12, 12), 2)]
    weights = rng.integers(-1, 2, (6, 864 + 1152)) / 16
    layers.append(sv.Layer(weights, np.zeros(6), EVEN, inputs=(len(layers), 0)))
    net = sv.Network([*layers, sv.Layer(rng.integers(-3, 4, (3, 6)), np.zeros(3))])
    return net, sv.Box.around(rng.integers(-3, 4, 1152), 2, step=1)


def walk(box, rng, count):
    """Points of which some differ from the one before in a single value, and some in all."""
    points = [box.centre]
    for number in range(count):
        fresh = box.clip(rng.uniform(box.lower - 0.5, box.upper + 0.5))
        points.append(
            np.where(rng.random(box.size) < (number % 70 == 0 or 1 / box.size), fresh, points[-1])
        )
    return np.array(points)


@pytest.mark.parametrize("family", [wired, whole_numbers])
@pytest.mark.parametrize("seed", range(3))
def test_it_equals_the_network_from_batch_to_batch(family, seed):
    net, box = family(seed)
    box = box.whole_numbers(-128, 127)
    compiled, points = IntegerPass(net, box), walk(box, np.random.default_rng(seed), 200)
    memory = compiled.memory()
    for some in np.split(points, [1, 40, 41, 130]):
        low, high = compiled(some, memory)
        assert np.array_equal(low, net(some))
        assert np.array_equal(high, low)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", ["mlperf_kws", "mlperf_resnet", "residual_int8"])
def test_it_equals_the_reference_kernels(name, data_dir):
    path = data_dir / f"int8/{name}.tflite"
    net = sv.load(path, runtime="litert-reference")
    box = sv.Box.around(np.zeros(net.input_size), 20, step=1)
    compiled, points = IntegerPass(net, box), walk(box, np.random.default_rng(0), 80)
    low, high = compiled(points, compiled.memory())
    assert np.array_equal([low, high], [net(points)] * 2)
    assert (run(path.read_bytes(), points).argmax(axis=1) == low.argmax(axis=1)).all()


@pytest.mark.parametrize("runtime", ["litert-reference", "litert"])
@pytest.mark.parametrize("dtype", ["int8", "int16"])
def test_tables_give_the_runtime_s_levels_or_a_doubt(dtype, runtime, tmp_path):
    rng, unit = np.random.default_rng(0), 1 if dtype == "int8" else 2**-8

    def dense(x, size):
        weights = const(rng.integers(-127, 128, (size, x.shape[1])), "int8", 0.0043)
        return op(
            "FULLY_CONNECTED",
            [x, weights, None],
            T((1, size), dtype, 0.047 * unit),
            "FullyConnected",
        )

    x = dense(T((1, 4), dtype, 0.031 * unit), 6)
    bent = op("LEAKY_RELU", [x], T((1, 6), dtype, 0.033 * unit), "LeakyRelu", alpha=-0.3)
    x = dense(bent, 5)
    gate = op("LOGISTIC", [x], T((1, 5), dtype, *((2**-8, -128) if unit == 1 else (2**-15, 0))))
    content = make(dense(op("MUL", [x, gate], T((1, 5), dtype, 0.029 * unit)), 3))
    (tmp_path / "model.tflite").write_bytes(content)
    net = sv.load(tmp_path / "model.tflite", runtime=runtime)
    points = rng.integers(-120 / unit, 120 / unit, (300, 4)).astype(float)
    compiled = IntegerPass(net, sv.Box.around(np.zeros(4), 120 / unit, step=1))
    expected = run(content, points, "reference" if runtime.endswith("reference") else "xnnpack")
    low, high = compiled(points, compiled.memory())
    assert not ((expected < low) | (expected > high)).any()
    assert runtime == "litert" or (low == high).all(axis=1).mean() > 0.5
    low, high = compiled.by_intervals(points)
    assert ((low <= expected) & (expected <= high)).all()


def test_a_sum_within_its_error_of_a_jump_is_doubtful():
    allowance = Allowance(*np.c_[[0, 0.125, 0, 0, 0, 0]])
    hidden = sv.Layer([[0.1]], [0], sv.steps([1.01, 2.01, 3.01], range(4)), allowance=allowance)
    compiled = IntegerPass(sv.Network([hidden, sv.Layer([[1]], [0])]), sv.Box([0], [40], 1))
    low, _ = compiled(np.c_[0:41.0], compiled.memory())
    assert np.flatnonzero(np.isnan(low)).tolist() == [9, 10, 11, 19, 20, 21, 29, 30, 31]


@pytest.mark.parametrize("activation", [sv.relu(), sv.dorefa(2)])
def test_values_that_single_precision_cannot_hold_are_refused(activation):
    net = sv.Network([sv.Layer([[0.1]], [0], activation), sv.Layer([[1]], [0])])
    with pytest.raises(NotWholeError):
        IntegerPass(net, sv.Box([0], [40], 1))


def test_intervals_bound_doubtful_points_by_all_that_the_allowance_permits():
    allowance = Allowance(*np.c_[[0, 0.125, 0, 0, 0, 0]])
    hidden = sv.Layer([[0.1]], [0], sv.steps([1.01, 2.01], [0, 5, 2]), allowance=allowance)
    last = sv.Layer([[-2, 1]], [0], inputs=(1, 0))
    compiled = IntegerPass(sv.Network([hidden, last]), sv.Box([0], [40], 1))
    low, high = compiled.by_intervals(np.c_[[0.0, 9, 15, 21]])
    assert (low.ravel().tolist(), high.ravel().tolist()) == ([0, -1, 5, 11], [0, 9, 5, 17])


def test_intervals_are_exact_where_nothing_is_doubtful():
    net, box = wired(1)
    points = walk(box, np.random.default_rng(0), 60)
    assert np.array_equal(IntegerPass(net, box).by_intervals(points), [net(points)] * 2)
