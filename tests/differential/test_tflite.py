from dataclasses import replace
from functools import partial

import pytest
from differential.harness import examine
from differential.tflite_families import ARCHITECTURES, MICRO, converted
from differential.thresholds import examine_properties, examine_tolerances

pytestmark = pytest.mark.filterwarnings("ignore:Statistics for quantized inputs")


@pytest.mark.parametrize(
    ("architecture", "seed"), [("max-pool", 104), ("residual", 101), ("hard-swish", 0), ("silu", 1)]
)
def test_a_sample(architecture, seed, tmp_path):
    examine(partial(converted, architecture), seed, tmp_path, questions=16).require_right(0.3)


@pytest.mark.slow
@pytest.mark.parametrize("architecture", ARCHITECTURES)
@pytest.mark.parametrize("seed", range(16))
def test_the_sweep(architecture, seed, tmp_path):
    # So near a boundary the kernels may disagree on every question, above all after a MEAN.
    examine(partial(converted, architecture), seed, tmp_path, questions=64).require_right(0)


@pytest.mark.parametrize(
    ("architecture", "seed"),
    [
        ("convolution", 100),
        *(pytest.param(a, seed, marks=pytest.mark.slow) for a in ARCHITECTURES for seed in (0, 12)),
    ],
)
def test_activations_of_16_bits(architecture, seed, tmp_path):
    family = partial(converted, architecture, wide=True)
    assert not examine(family, seed, tmp_path, questions=8 if seed == 100 else 32).false


def test_it_fails_without_the_allowance(tmp_path):
    family = partial(converted, "mean")
    tally = examine(family, 0, tmp_path, 40, arithmetic="real", methods={"deeppoly": 1})
    assert any(": robust" in story for story in tally.false)


@pytest.mark.parametrize("examine", [examine_properties, examine_tolerances])
@pytest.mark.parametrize(("architecture", "seed"), [("dense", 2), ("narrow-sum", 0), ("joined", 8)])
def test_a_sample_of_thresholds(examine, architecture, seed, tmp_path):
    examine(partial(converted, architecture), seed, tmp_path, questions=12).require_right(0)


@pytest.mark.slow
@pytest.mark.parametrize("examine", [examine_properties, examine_tolerances])
@pytest.mark.parametrize("architecture", ARCHITECTURES)
@pytest.mark.parametrize("seed", [0, 1, 2, 3, 8, 9, 10, 11])  # those without a softmax
def test_thresholds(examine, architecture, seed, tmp_path):
    # Where kernels differ at an output's extreme, every question about it stays open.
    assert not examine(partial(converted, architecture), seed, tmp_path, questions=24).false


def test_micro_fails_without_its_note(tmp_path):
    pytest.importorskip("tflite_micro", reason="needs envs/micro.txt")

    def unwarned(seed, folder):
        subject = converted("joined", seed, folder)
        return replace(subject, unless_noted={"no such note": subject.unless_noted[MICRO]})

    assert examine_properties(unwarned, 0, tmp_path, questions=24).false
