"""The figures of the paper and of its authors' repository, on their own networks."""

import csv
import gzip
import pickle

import numpy as np
import pytest
from oracles import is_counterexample

import stairverify as sv

EPSILONS = 0.008, 0.016, 0.024, 0.032


class ListsOnly(pickle.Unpickler):
    def find_class(self, module, name):
        raise pickle.UnpicklingError(name)


def network(path, bits):
    with path.open("rb") as stream:
        parts = ListsOnly(stream).load()
    weights, biases = parts if len(parts) == 2 else (parts[::2], parts[1::2])
    acts = sv.dorefa(bits), sv.dorefa(bits), None
    return sv.Network(map(sv.Layer, map(np.transpose, weights), biases, acts))


@pytest.fixture(scope="module")
def question(data_dir):
    pixels, labels = (
        np.frombuffer(
            gzip.decompress((data_dir / f"mnist/t10k-{name}-ubyte.gz").read_bytes()), np.uint8
        )
        for name in ("images-idx3", "labels-idx1")
    )
    images = pixels[16:].reshape(-1, 784)
    return lambda i, epsilon: (
        sv.Box.around(images[i] / 127.5 - 1, epsilon, (-1, 1)),
        labels[8 + i],
    )


@pytest.fixture(scope="module")
def four_bits(data_dir):
    return network(data_dir / "authors/MNIST-DoReFa4_Dense256-Dense256.pkl", 4)


def verified(net, question, method, epsilon, **options):
    verdicts = {i: sv.verify(net, *question(i, epsilon), method, **options) for i in range(150)}
    return {image for image, verdict in verdicts.items() if verdict.status == "robust"}


def test_the_papers_deeppoly_column(four_bits, question):
    counts = [len(verified(four_bits, question, "deeppoly-logits", e)) for e in EPSILONS]
    assert counts == [132, 78, 6, 0]


@pytest.mark.parametrize(
    ("epsilon", "papers_bigm", "cayley_least", "not_broken"),
    [
        (0.008, 143, 144, 146),
        pytest.param(0.016, 126, 130, 146, marks=pytest.mark.slow),
        pytest.param(0.024, 86, 110, 143, marks=pytest.mark.slow),
        pytest.param(0.032, 25, 49, 138, marks=pytest.mark.slow),
    ],
)
def test_the_papers_lp_columns(four_bits, question, epsilon, papers_bigm, cayley_least, not_broken):
    bigm, cayley = (
        verified(four_bits, question, method, epsilon, bounds="paper")
        for method in ("bigm-lp", "cayley-lp")
    )
    assert bigm <= cayley
    assert len(bigm) == papers_bigm
    assert cayley_least <= len(cayley) <= not_broken


@pytest.mark.slow
@pytest.mark.parametrize(("epsilon", "not_broken"), [(0.016, 146), (0.032, 138)])
def test_our_bounds_lose_no_proof_and_add_no_false_one(four_bits, question, epsilon, not_broken):
    papers = verified(four_bits, question, "bigm-lp", epsilon, bounds="paper")
    bigm, cayley = (verified(four_bits, question, m, epsilon) for m in ("bigm-lp", "cayley-lp"))
    assert papers < bigm <= cayley
    assert len(cayley) <= not_broken


def test_auto_decides_what_the_lps_leave_open(four_bits, question):
    for image, status in (6, "robust"), (9, "robust"), (21, "robust"), (18, "unsafe"):
        box, label = question(image, 0.032)
        verdict = sv.verify(four_bits, box, label, time_limit=60)
        assert verdict.status == status
        assert status == "robust" or is_counterexample(
            four_bits, box, label, verdict.counterexample
        )


@pytest.mark.parametrize("bounds", ["paper", "tightest"])
def test_the_authors_big_m_optima(data_dir, question, bounds):
    """Equal on the paper's bounds, and otherwise tighter only because our bounds are."""
    net = network(data_dir / "authors/retrained-DoReFa2_Dense256-Dense256.pkl", 2)
    with (data_dir / "authors/bigm_lp_optima.csv").open() as stream:
        rows = list(csv.DictReader(stream))
    assert len(rows) == 40
    for row in rows if bounds == "paper" else rows[::4]:
        box, label = question(int(row["test_image"]), float(row["epsilon"]))
        c = np.eye(10)[int(row["target"])] - np.eye(10)[label]
        theirs = float(row["optimum_without_output_bias"]) + c @ net.layers[-1].bias
        ours = sv.maximize(net, box, c, "bigm-lp", bounds=bounds)
        assert (theirs - 1e-4 if bounds == "paper" else ours.lower) <= ours.upper <= theirs + 1e-4
