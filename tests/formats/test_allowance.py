"""The allowance holds every evaluation in the model's precision, and no more than it must."""

import pickle

import numpy as np
import onnxruntime
import pytest
from formats.onnx_models import run_onnxruntime, save

import stairverify as sv
from stairverify.formats.enclosure import enclose


def holds(network, x, outputs):
    allowed = enclose(network, x)[-1]
    return bool(((allowed.low <= outputs) & (outputs <= allowed.high)).all())


def test_the_worst_order_of_a_sum_is_inside_and_comes_near_the_limit(tmp_path):
    # Each small term is lost when it is added to 1, and none is when they are summed first.
    size = 200
    network = sv.load(save(tmp_path, [1, size], lambda g, x: g.MatMul(x, np.ones((size, 1), "f"))))
    x = np.append(1, np.full(size - 1, 0.99 * 2.0**-24)).astype(np.float32)
    sums = [np.cumsum(terms, dtype=np.float32)[-1] for terms in (x, x[::-1])]
    assert all(holds(network, x.astype(float), total) for total in sums)
    allowed = enclose(network, x.astype(float))[-1]
    assert allowed.high - allowed.low < 2.1 * (sums[1] - sums[0])


def inexact_graph(g, x):
    """Scales like 0.1 make near ties common, and tensors are read more than once."""

    def tenths(*shape):
        return (g.rng.integers(-9, 10, shape) / 10).astype(np.float32)

    def requantize(a, scale):
        return g.DequantizeLinear(g.QuantizeLinear(a, scale, np.int8(0)), scale, np.int8(0))

    links = [
        lambda a, b: g.Conv(a, tenths(2, 2, 1, 2), tenths(2), pads=[0, 1, 0, 0]),
        lambda a, b: g.MatMul(a, tenths(3, 3)),
        lambda a, b: g.MaxPool(a, kernel_shape=[2, 2], pads=[1, 0, 0, 1]),
        lambda a, b: g.AveragePool(a, kernel_shape=[2, 2], pads=[1, 0, 0, 1]),
        lambda a, b: g.BatchNormalization(a, tenths(2), tenths(2), tenths(2), 1 + tenths(2)),
        lambda a, b: g.Add(g.Mul(a, tenths(2, 1, 1)), tenths(3)),
        lambda a, b: requantize(a, float(g.rng.choice([0.1, 0.2, 0.3]))),
        lambda a, b: g.Floor(g.Mul(g.Clip(a, -2.0, 2.0), 10.0)),
        lambda a, b: g.Add(a, g.Sub(g.Sign(a), a)),
        lambda a, b: g.LeakyRelu(a, alpha=0.1),
        lambda a, b: g.Relu(a),
        lambda a, b: g.Abs(a),
        lambda a, b: g.Sign(a),
        g.Sub,
        g.Max,
    ]
    tensors = [x]
    for choice in g.rng.integers(len(links), size=6):
        a, b = (tensors[-1 - at] for at in g.rng.integers(min(len(tensors), 2), size=2))
        tensors.append(links[choice](a, b))
    return g.Concat(*tensors[-2:], axis=1)


@pytest.mark.filterwarnings("ignore:.*default onnxruntime session")
@pytest.mark.parametrize(
    "first_seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(10, 600, 10))]
)
def test_onnxruntime_stays_inside_on_random_graphs_and_leaves_real_arithmetic(first_seed, tmp_path):
    flipped = 0
    for seed in range(first_seed, first_seed + 10):
        path = save(tmp_path, [1, 2, 2, 3], inexact_graph, seed=seed)
        network, options = sv.load(path), onnxruntime.SessionOptions()
        options.add_session_config_entry("session.disable_quant_qdq", "1")
        options.intra_op_num_threads, options.log_severity_level = 1, 3
        fused = onnxruntime.InferenceSession(str(path), options)
        for x in np.random.default_rng(seed).integers(-10, 11, (10, 12)) / 10:
            feed = {"x": x.reshape(1, 2, 2, 3).astype(np.float32)}
            for outputs in network.runtime(x), fused.run(None, feed)[0].ravel():
                assert holds(network, x, outputs), seed
                flipped += np.abs(outputs - network(x)).max() > 0.01
    assert flipped or first_seed


def fixed_point(g, x):
    weights = g.rng.integers(-32, 32, (50, 2)).astype(np.float32) / 8
    return g.Clip(g.Floor(g.Add(g.MatMul(x, weights), np.float32([0.5, 0.5]))), -900.0, 900.0)


def test_exact_sums_get_no_allowance_and_others_do(tmp_path):
    network = sv.load(save(tmp_path, [1, 50], fixed_point))
    widths = [], []
    for x in np.random.default_rng(0).integers(0, 10, (40, 50)).astype(float):
        for found, moved in zip(widths, (x, x + 2.0**-20), strict=True):
            allowed = enclose(network, moved)[-1]
            found.append((allowed.high - allowed.low).max())
    assert (max(widths[0]), max(widths[1])) == (0, 1)


def hinges_on_a_tie(g, x):
    """Class 1 wins if 0.1 x rounds up, and at x = 5 that is a tie within rounding."""
    level = g.Clip(g.Round(g.Mul(x, 0.1)), 0.0, 1.0)
    return g.Gemm(level, np.float32([[0, 1]]), np.float32([0.5, 0]))


@pytest.mark.parametrize("method", ["auto", "deeppoly", "bigm-lp", "bigm-mip"])
def test_a_verdict_that_rounding_alone_blocks_says_so(method, tmp_path):
    path, box = save(tmp_path, [1, 1], hinges_on_a_tie), sv.Box([0], [4.9999995])
    assert run_onnxruntime(path, [box.upper]).argmax() == 0
    real, runtime = (sv.verify(sv.load(path, kind), box, 0, method) for kind in ("real", "runtime"))
    assert (real.status, real.arithmetic, real.reason) == ("robust", "real", None)
    assert (runtime.status, runtime.arithmetic, runtime.reason) == (
        "unknown",
        "runtime",
        "rounding",
    )
    assert sv.verify(sv.load(path), sv.Box([0], [4.99]), 0, method).status == "robust"


def test_a_violation_that_only_the_runtime_has_is_found(tmp_path):
    def body(g, x):
        return g.Gemm(g.Sign(g.Sub(g.Add(x, 1.0), 1.0)), np.float32([[1, 0]]), np.float32([0, 0.5]))

    # In single precision 1 + 1e-9 is 1.
    path, box = save(tmp_path, [1, 1], body), sv.Box([1e-9], [1])
    assert sv.verify(sv.load(path, "real"), box, 0).status == "robust"
    verdict = sv.verify(sv.load(path), box, 0)
    assert verdict.status == "unsafe"
    assert run_onnxruntime(path, [verdict.counterexample]).argmax() == 1


def test_a_saved_or_pickled_network_keeps_its_allowance(tmp_path):
    network, box = sv.load(save(tmp_path, [1, 1], hinges_on_a_tie)), sv.Box([0], [4.9999995])
    network.save(tmp_path / "net.npz")
    for copy in sv.load(tmp_path / "net.npz"), pickle.loads(pickle.dumps(network)):
        assert sv.verify(copy, box, 0).reason == "rounding"
    assert sv.verify(sv.load(tmp_path / "net.npz", "real"), box, 0).status == "robust"


def test_an_unknown_arithmetic_is_named(tmp_path):
    with pytest.raises(sv.InputError, match="arithmetic must be"):
        sv.load(save(tmp_path, [1, 1], hinges_on_a_tie), "float")
