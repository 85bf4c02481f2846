"""Every kind of region in every runtime, against enumeration there, either side of the radius."""

import itertools
from fractions import Fraction
from functools import cache, partial

import numpy as np
import onnxruntime
import pytest
from differential import onnx_families, tflite_families
from formats.tflite_models import run, run_micro

import stairverify as sv
from stairverify.model import choices
from stairverify.verifiers import parts

SIDE = 4
pytestmark = pytest.mark.filterwarnings("ignore")


def moved(x, places, epsilon):
    changes = np.array(list(itertools.product(range(-epsilon, epsilon + 1), repeat=len(places))))
    points = np.tile(x, (len(changes), 1))
    points[:, places] += changes
    return points


def any_features(x, count, epsilon):
    return np.vstack([moved(x, at, epsilon) for at in itertools.combinations(range(x.size), count)])


def any_patch(x, epsilon):
    starts = (at for at in range(x.size) if at % SIDE < SIDE - 1)
    return np.vstack([moved(x, [at, at + 1], epsilon) for at in starts])


def contrasts(x, most):
    """In fractions: at each factor that puts a value on a tie, and between those."""
    mean, most = Fraction(int(x.sum()), x.size), Fraction(most)
    gaps = [int(value) - mean for value in x]
    ties = {(k + Fraction(1, 2)) / gap for gap in gaps if gap for k in range(-255, 255)}
    ties = sorted({-most, most, *(tie for tie in ties if abs(tie) < most)})
    amounts = [*ties, *((a + b) / 2 for a, b in itertools.pairwise(ties))]
    return np.unique([[round(mean + (1 + a) * gap) for gap in gaps] for a in amounts], axis=0)


TWO = np.arange(SIDE**2) % 9 == 0
# For each kind: the largest size to try, the arguments for a size, and its pictures in grey levels.
KINDS = {
    "box": (40, lambda n: {"epsilon": n * TWO}, lambda x, n: moved(x, [0, 9], n)),
    "brightness": (200, lambda n: {"brightness": n}, lambda x, n: x + np.c_[-n : n + 1]),
    "contrast": (99, lambda n: {"contrast": n / 101}, lambda x, n: contrasts(x, n / 101)),
    "one feature": (
        200,
        lambda n: {"epsilon": n, "features": 1},
        lambda x, n: any_features(x, 1, n),
    ),
    "two features": (
        6,
        lambda n: {"epsilon": n, "features": 2},
        lambda x, n: any_features(x, 2, n),
    ),
    "patch": (20, lambda n: {"epsilon": n, "patch": (1, 2)}, any_patch),
    "brightness and a feature": (
        16,
        lambda n: {"brightness": n, "epsilon": n, "features": 1},
        lambda x, n: np.vstack(
            [any_features((x + shift).clip(0, 255), 1, n) for shift in range(-n, n + 1)]
        ),
    ),
}
RUNTIMES = "litert-reference", "litert", "tflite-micro", "onnxruntime"


def in_default_session(path, inputs):
    session = onnxruntime.InferenceSession(path)
    (source,) = session.get_inputs()
    shape = [1, *source.shape[1:]]
    feeds = ({source.name: x.reshape(shape).astype(np.float32)} for x in inputs)
    return np.array([session.run(None, feed)[0].ravel() for feed in feeds])


def oracle_for(runtime, path):
    return {
        "litert-reference": partial(run, path.read_bytes()),
        "litert": partial(run, path.read_bytes(), kernels="xnnpack"),
        "tflite-micro": partial(run_micro, path.read_bytes()),
        "onnxruntime": partial(in_default_session, path),
    }[runtime]


@pytest.fixture(scope="module")
def models(tmp_path_factory):
    @cache
    def made(is_onnx, architecture, seed):
        folder = tmp_path_factory.mktemp("model")
        if is_onnx:
            return onnx_families.quantized(architecture, seed, folder)
        return tflite_families.converted(architecture, seed, folder)

    def model(runtime, architecture, seed):
        """The network, the runtime on its own, and the range of the inputs."""
        subject = made(runtime == "onnxruntime", architecture, seed)
        oracle = oracle_for(runtime, subject.source)
        try:
            oracle(np.zeros((1, SIDE**2)))
        except RuntimeError:
            pytest.skip("the runtime has no kernels for it")
        return sv.load(subject.source, runtime=runtime), oracle, subject.input_range

    return model


def examine(model, kind, seed, ties="unsafe"):
    """Returns the number of verdicts that were compared."""
    (net, oracle, (low, high)), (largest, arguments, pictures) = model, KINDS[kind]
    step, rng = (high - low) / 255, np.random.default_rng(seed)

    def losers(points, label):
        outputs = oracle(low + points.clip(0, 255) * (high - low) / 255).astype(float)
        rivals = np.delete(outputs, label, axis=1).max(axis=1)
        return outputs.argmax(axis=1) != label if ties == "first" else rivals >= outputs[:, label]

    # Of some pictures, one that is near another class but not next to it.
    drawn = rng.integers(0, 256, (60, SIDE**2))
    outputs = oracle(low + drawn * (high - low) / 255).astype(float)
    leads = np.diff(np.sort(outputs)[:, -2:]).ravel()
    chosen = np.argsort(np.where(leads > 0, leads, np.inf))[seed % 3]
    x, label = drawn[chosen], int(outputs[chosen].argmax())
    safe, unsafe = 0, largest + 1
    while unsafe - safe > 1:
        middle = (safe + unsafe) // 2
        is_unsafe = losers(pictures(x, middle), label).any()
        safe, unsafe = (safe, middle) if is_unsafe else (middle, unsafe)
    sizes = {safe: "robust"} | ({unsafe: "unsafe"} if unsafe <= largest else {})
    for size, expected in sizes.items():
        scaled = {
            n: v * step if n in ("epsilon", "brightness") else v for n, v in arguments(size).items()
        }
        picture = (low + x * (high - low) / 255).reshape(SIDE, SIDE)
        region = sv.region(picture, clip=(low, high), step=step, **scaled)
        verdict = sv.verify(net, region, label, ties=ties, time_limit=120)
        assert (verdict.status, verdict.runtime) == (expected, net.deployment.name)
        if expected == "unsafe":
            found = np.rint((verdict.counterexample - low) / step)
            assert losers(found[None], label).all()
            assert (pictures(x, size).clip(0, 255) == found).all(axis=1).any()
    return len(sizes)


@pytest.fixture
def quickest_way(monkeypatch):
    """Small models are so quick in their runtimes that the pass and bounds would get no turn."""

    def choose(way):
        if way != "runtime":
            monkeypatch.setattr(parts, "_SECONDS_TO_COMPILE", 0)
        if way == "bounds":
            timed = parts.timed
            monkeypatch.setattr(parts, "timed", lambda *given: 30 * timed(*given))

    return choose


def sweep(seeds, architectures):
    cases = itertools.product(architectures, seeds, KINDS, RUNTIMES)
    return [(*case, ("runtime", "pass", "bounds")[at % 3]) for at, case in enumerate(cases)]


@pytest.mark.parametrize(
    ("architecture", "seed", "kind", "runtime", "way"),
    [
        *sweep([4], ["residual"]),
        *(
            pytest.param(*case, marks=pytest.mark.slow)
            for case in sweep([0, 1, 2, 3, 6, 10], ["convolution", "max-pool", "average-pool"])
        ),
    ],
)
def test_either_side_of_the_radius(architecture, seed, kind, runtime, way, models, quickest_way):
    quickest_way(way)
    ties = ("unsafe", "first")[len(kind) % 2]
    assert examine(models(runtime, architecture, seed), kind, seed, ties)


def test_a_runtime_that_leaves_the_allowance_is_evaluated(models):
    model = models("tflite-micro", "joined", 0)
    net, oracle, _ = model
    x = np.zeros(SIDE**2)
    assert not net.deployment.is_covered
    assert examine(model, "one feature", 0)
    verdict = sv.verify(net, sv.Box.around(x, 3), int(oracle([x]).argmax()), time_limit=60)
    assert verdict.status == "unsafe" or "no bound holds" in verdict.advice


@pytest.mark.parametrize("runtime", ["litert-reference", "tflite-micro"])
def test_a_saved_network_still_says_which_runtime_it_is_about(runtime, models, tmp_path):
    net = models(runtime, "joined", 0)[0]
    net.save(tmp_path / "saved")
    x = np.zeros(SIDE**2)
    verdict = sv.verify(sv.load(tmp_path / "saved"), sv.Box(x, x), net(x).argmax(), ties="first")
    assert verdict.runtime == runtime
    assert verdict.status == ("robust" if net.deployment.is_covered else "unknown")


@pytest.mark.parametrize("runtime", RUNTIMES[:3])
def test_a_property_at_the_runtimes_own_maximum(runtime, tmp_path):
    path = tflite_families.converted("average-pool", 0, tmp_path).source
    x, bounds = np.arange(SIDE**2) * 9 - 70, ""
    for at, (low, high) in enumerate(zip(x - 6 * TWO, x + 6 * TWO, strict=True)):
        bounds += (
            f"(declare-const X_{at} Real)(assert (>= X_{at} {low}))(assert (<= X_{at} {high}))"
        )
    bounds += "".join(f"(declare-const Y_{at} Real)" for at in range(3))
    most = int(oracle_for(runtime, path)(moved(x, [0, 9], 6))[:, 1].max())
    for level, expected in (most, "sat"), (most + 1, "unsat"):
        (tmp_path / "spec").write_text(f"{bounds}(assert (>= Y_1 {level}))")
        answer = sv.check_property(path, tmp_path / "spec", runtime=runtime)
        assert (answer.status, answer.runtime) == (expected, runtime)
    region = sv.region(x, 6 * TWO)
    best = sv.maximize(sv.load(path, runtime=runtime), region, [0, 1, 0], "auto")
    assert (best.lower, best.upper) == (most, pytest.approx(most))


def test_a_region_that_forgets_choices_is_caught(models, monkeypatch):
    each = choices.AnyOf.each
    monkeypatch.setattr(choices.AnyOf, "each", lambda self: (rows[:1] for rows in each(self)))
    monkeypatch.setattr(parts, "attack", lambda *_, **__: None)
    monkeypatch.setattr(parts, "_BOUNDING_SHARE", 0)
    with pytest.raises(AssertionError, match="robust"):
        examine(models("litert-reference", "residual", 4), "one feature", 4)
