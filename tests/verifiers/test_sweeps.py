"""`auto` without its attack, which would hide a false proof, at the very edge of what is true."""

import itertools

import numpy as np
import pytest

import stairverify as sv
from stairverify.model.violation import Violation
from stairverify.search.settings import Settings
from stairverify.verifiers import check

BEST_FIRST, DEPTH_FIRST = Settings(attack=False), Settings(attack=False, most_bytes=0)
QUANTIZERS = [sv.dorefa(2), sv.dorefa(3), sv.dorefa(5), sv.sign(), sv.ternary(0.3)]


def dense(rng, sizes, quantizers):
    return [
        sv.Layer(1.5 * rng.normal(size=(m, n)) / n**0.5, rng.normal(size=m) / 4, quantizer)
        for (n, m), quantizer in zip(itertools.pairwise(sizes), quantizers, strict=False)
    ]


def convolutional(rng, quantizers):
    """Padding, a stride and several channels, then a dense layer: four quantized layers."""
    layers = []
    for shape, stride in ((2, 8, 8), 1), ((4, 8, 8), 2), ((4, 4, 4), 1):
        kernel = rng.normal(size=(4, shape[0], 3, 3)) / (4 * shape[0]) ** 0.5
        options = {"stride": stride, "padding": 1}
        layers.append(
            sv.convolution(kernel, rng.normal(size=4) / 4, shape, next(quantizers), **options)
        )
    return layers + dense(rng, (64, 12), quantizers)


KINDS = {
    "convolutional": convolutional,
    "two layers": lambda rng, quantizers: dense(rng, (128, 16, 40), quantizers),
    "four layers": lambda rng, quantizers: dense(rng, (128, 12, 12, 12, 12), quantizers),
}


def on_a_grid(kind, seed):
    """A network, a box in which a few inputs have three values each, and all of its outputs."""
    rng = np.random.default_rng(seed)
    layers = KINDS[kind](rng, (QUANTIZERS[rng.integers(len(QUANTIZERS))] for _ in range(9)))
    net = sv.Network(layers + dense(rng, (layers[-1].size, 3), [None]))
    x, free = rng.integers(-4, 5, 128) / 4, rng.choice(128, 3 + (seed + 1) % 2, replace=False)
    points = np.tile(x, (3**free.size, 1))
    points[:, free] += list(itertools.product([-0.5, 0, 0.5], repeat=free.size))
    return net, sv.Box(points.min(axis=0), points.max(axis=0), step=0.5), net(points)


@pytest.mark.parametrize("settings", [BEST_FIRST, DEPTH_FIRST], ids=["best first", "depth first"])
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(s, marks=pytest.mark.slow) for s in range(1, 25))]
)
def test_verdicts_flip_at_the_maximum_over_a_grid(seed, kind, settings):
    net, box, outputs = on_a_grid(kind, seed)
    highest = outputs.max(axis=0)
    reached = np.arange(3) == seed % 3
    for levels, status in (highest + 1e-6, "robust"), (highest + 1e-6 - 2e-6 * reached, "unsafe"):
        violations = [
            Violation([row], [-level]) for row, level in zip(np.eye(3), levels, strict=True)
        ]
        assert check(net, box, violations, settings=settings).status == status


@pytest.mark.parametrize("settings", [BEST_FIRST, DEPTH_FIRST], ids=["best first", "depth first"])
@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(s, marks=pytest.mark.slow) for s in range(1, 25))]
)
def test_the_maximum_over_many_inputs_is_the_best_pattern_that_has_an_input(seed, settings):
    """The first neurons read inputs of their own, so that their levels combine freely."""
    rng, quantizer = np.random.default_rng(seed), QUANTIZERS[seed % 2]
    weights = np.kron(np.eye(7), np.ones(12)) * rng.normal(size=(7, 84)) / 4
    weights += 1e-9 * rng.normal(size=weights.shape)  # or the layer would count as sparse
    first = sv.Layer(weights, rng.normal(size=7) / 4, quantizer)
    later = dense(
        rng, (7, *[20] * (1 + seed % 3 // 2 * 2), 1), [quantizer] * (1 + seed % 3 // 2 * 2) + [None]
    )
    reach = 0.15 * np.abs(weights).sum(axis=1)
    sums = first.bias + np.linspace(-reach, reach, 1001)
    patterns = list(itertools.product(*map(np.unique, quantizer(sums).T)))
    best = sv.Network(later)(patterns).max()
    found = sv.maximize(
        sv.Network([first, *later]), sv.Box.around(np.zeros(84), 0.15), [1], settings
    )
    assert (found.lower, found.upper) == pytest.approx((best, best), abs=1e-5)
