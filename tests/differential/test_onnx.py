from dataclasses import replace
from functools import partial

import pytest
from differential.harness import examine
from differential.onnx_families import ARCHITECTURES, DEFAULT_SESSION, by_hand, floating, quantized
from differential.thresholds import examine_properties, examine_tolerances

SEEDS, QUESTIONS = range(16), 104


def least_decided(family, architecture, seed, ending=None):
    """Where ties are the rule, rounding stands in the way of most proofs."""
    tied = family is quantized and (seed % 2 or architecture == "average-pool" or ending)
    return 0.3 if tied else 0.8


@pytest.mark.parametrize("family", [floating, quantized])
@pytest.mark.parametrize(("seed", "architecture"), list(enumerate(ARCHITECTURES, start=100)))
def test_a_sample(family, architecture, seed, tmp_path):
    tally = examine(partial(family, architecture), seed, tmp_path, questions=16)
    tally.require_right(least_decided(family, architecture, seed))


@pytest.mark.slow
@pytest.mark.parametrize("family", [floating, quantized])
@pytest.mark.parametrize("architecture", ARCHITECTURES)
@pytest.mark.parametrize("seed", SEEDS)
def test_the_sweep(family, architecture, seed, tmp_path):
    ending = "Softmax" if seed >= 12 else None
    tally = examine(partial(family, architecture, ending=ending), seed, tmp_path, QUESTIONS)
    tally.require_right(least_decided(family, architecture, seed, ending))


def test_it_fails_without_the_allowance(tmp_path):
    ask = partial(examine, partial(quantized, "dense"), 1, tmp_path, 40, methods={"deeppoly": 1})
    assert any(": robust" in story for story in ask(arithmetic="real").false)
    assert not ask(arithmetic="runtime").false


@pytest.mark.parametrize("examine", [examine_properties, examine_tolerances])
@pytest.mark.parametrize(
    ("family", "seed"),
    [(partial(floating, "dense"), 101), (partial(quantized, "max-pool"), 100), (by_hand, 100)],
)
def test_a_sample_of_thresholds(examine, family, seed, tmp_path):
    examine(family, seed, tmp_path, questions=12).require_right(0)


@pytest.mark.slow
@pytest.mark.parametrize("examine", [examine_properties, examine_tolerances])
@pytest.mark.parametrize("family", [floating, quantized])
@pytest.mark.parametrize("architecture", ARCHITECTURES)
@pytest.mark.parametrize("seed", range(8))
def test_thresholds(examine, family, architecture, seed, tmp_path):
    # Rounding is often wider than an ulp, so no share of these questions has to be decided.
    tally = examine(partial(family, architecture), seed, tmp_path, questions=24)
    assert not tally.false


def test_properties_fail_without_the_allowance(tmp_path):
    assert examine_properties(partial(floating, "dense"), 0, tmp_path, 24, arithmetic="real").false


@pytest.mark.parametrize(
    "seed", [3, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(4, 36))]
)
def test_what_a_default_session_rewrites(seed, tmp_path):
    examine(by_hand, seed, tmp_path, questions=24).require_right(0.3)
    examine_properties(by_hand, seed, tmp_path, questions=24).require_right(0.3)


@pytest.mark.parametrize("examine", [examine_properties, examine_tolerances])
def test_a_default_session_fails_without_its_note(examine, tmp_path):
    def unwarned(seed, folder):
        subject = by_hand(seed, folder)
        return replace(
            subject, unless_noted={"no such note": subject.unless_noted[DEFAULT_SESSION]}
        )

    assert examine(unwarned, 2, tmp_path, questions=24).false
