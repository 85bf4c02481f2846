"""A binarized float model whose tied sums round as each kernel happens to add them up."""

import numpy as np
import pytest
from formats.tflite_models import T, const, make, op, run

import stairverify as sv
from stairverify.deadline import NEVER
from stairverify.formats.models import read_model
from stairverify.properties.patterns import by_patterns

SEED, ORDER = 7, [3, 4, 5, 1, 0, 2]
GRID = np.stack(np.meshgrid(*[np.linspace(-1, 1, 81)] * 2), axis=-1).reshape(-1, 2)


def binarized(seed, order=slice(None)):
    """As the converter writes Larq's layers, with a batch normalization folded into the second."""
    rng = np.random.default_rng(seed)

    def dense(x, weights, bias=None):
        given = [x, const(weights, "float32"), None if bias is None else const(bias, "float32")]
        return op("FULLY_CONNECTED", given, T((1, len(weights))), "FullyConnected")

    def sign(x):
        lifted = op("ADD", [op("SIGN", [x], x.like()), const([0.1], "float32")], x.like(), "Add")
        return op("SIGN", [lifted], x.like())

    first, bias = rng.normal(size=(6, 2)), rng.normal(size=6) / 2
    h = sign(dense(T((1, 2)), first[order], bias[order]))
    h = sign(dense(h, 0.9995004 * rng.choice([-1, 1], (6, 6))[:, order]))
    return make(dense(h, -np.ones((1, 6))))


def status(folder, content, least, **options):
    (folder / "m.tflite").write_bytes(content)
    lines = [f"(declare-const {name} Real)" for name in ("X_0", "X_1", "Y_0")]
    lines += [f"(assert (<= -1 X_{at} 1))" for at in (0, 1)] + [f"(assert (>= Y_0 {least}))"]
    (folder / "p.vnnlib").write_text("\n".join(lines))
    return sv.check_property(folder / "m.tflite", folder / "p.vnnlib", 60, **options).status


def test_an_order_of_summation_violates_what_holds_in_one_runtime(tmp_path):
    most = run(binarized(SEED), GRID).max()
    assert run(binarized(SEED, ORDER), GRID).max() > most
    assert status(tmp_path, binarized(SEED), most + 1) == "unknown"
    assert status(tmp_path, binarized(SEED), most + 1, runtime="litert-reference") == "unsat"
    assert status(tmp_path, binarized(SEED, ORDER), most + 1, runtime="litert-reference") == "sat"


def test_a_tolerance_is_decided_by_patterns_too(tmp_path):
    (tmp_path / "m.tflite").write_bytes(binarized(SEED))
    box, outputs = sv.Box([-1, -1], [1, 1]), run(binarized(SEED), GRID)
    reach = np.abs(outputs - run(binarized(SEED), [[0, 0]])).max()
    assert sv.verify_tolerance(sv.load(tmp_path / "m.tflite"), box, reach + 1).reason == "rounding"
    net = sv.load(tmp_path / "m.tflite", runtime="litert-reference")
    assert sv.verify_tolerance(net, box, reach + 1).status == "robust"


@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(s, marks=pytest.mark.slow) for s in range(1, 20))]
)
def test_every_sampled_pattern_is_run_once(seed, tmp_path):
    (tmp_path / "m.tflite").write_bytes(binarized(seed))
    model, tried = read_model(tmp_path / "m.tflite", runtime="litert").checked(), []
    open_ = sv.Verdict("unknown", None, 1, -1, sv.Statistics(), reason="rounding")

    def decided(is_safe):
        tests = is_safe, lambda x: not is_safe(x)
        return by_patterns(open_, model, sv.Box([-1, -1], [1, 1]), tests, NEVER, False).status

    def pattern(x):
        return tuple(first @ x + bias > 0)

    rng = np.random.default_rng(seed)
    first, bias = rng.normal(size=(6, 2)), rng.normal(size=6) / 2
    assert decided(lambda x: not tried.append(pattern(x))) == "robust"
    assert len(set(tried)) == len(tried)
    assert set(map(pattern, GRID)) <= set(tried)
    assert decided(lambda x: pattern(x) != tried[-1]) == "unsafe"
