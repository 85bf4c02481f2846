import importlib.util

import numpy as np
import pytest

import stairverify as sv
from stairverify.experiment import agreement, networks

RECIPE = {"depth": 3, "width": 5, "seed": 0, "epochs": 1, "batch_size": 8, "learning_rate": 0.01}
needs_larq = pytest.mark.skipif(not importlib.util.find_spec("larq"), reason="needs Larq")


def trained(run, recipe, name, min_accuracy=0.0):
    from stairverify.experiment import export, training

    weights, output = run.folder / "weights.npz", run.folder / f"{name}.npz"
    training.train(recipe, run.data, weights)
    export.export(recipe, min_accuracy, weights, run.data, output)
    return output


@needs_larq
def test_the_seed_decides_the_network(run):
    recipe = RECIPE | {"activation": "dorefa", "bits": 3}
    first, again, other = (
        networks.digest(trained(run, recipe | {"seed": seed}, "net")) for seed in (0, 0, 1)
    )
    assert first == again != other


@needs_larq
def test_the_recipe_decides_the_architecture(run):
    network = sv.load(trained(run, RECIPE | {"activation": "leaky-relu", "slope": 0.1}, "net"))
    assert network.sizes == (784, 5, 5, 5, 10)
    assert [layer.activation for layer in network.layers] == [sv.leaky_relu(0.1)] * 3 + [None]


@needs_larq
def test_held_out_images_choose_the_learning_rate(run, monkeypatch):
    from stairverify.experiment import training

    # Every image is of class 3, which only the larger rate learns.
    pixels, fits, fitted = np.zeros((60, 784), np.uint8), [], training._fitted
    labels = np.full(60, 3, np.uint8)
    np.savez(
        run.data, train_pixels=pixels, train_labels=labels, test_pixels=pixels, test_labels=labels
    )
    monkeypatch.setattr(
        training, "_fitted", lambda *a: fits.append((a[1], len(a[2]))) or fitted(*a)
    )
    recipe = RECIPE | {"activation": "relu", "depth": 1, "learning_rate": [1e-9, 0.5]}
    summary = networks.read_summary(trained(run, recipe, "net"))
    assert fits == [(1e-9, 50), (0.5, 50), (0.5, 60)]
    assert summary["validation_accuracy"] == {"1e-09": 0, "0.5": 1}
    assert summary["learning_rate"] == 0.5


@needs_larq
def test_a_poor_network_is_not_exported(run):
    with pytest.raises(sv.InputError, match="min_accuracy"):
        trained(run, RECIPE | {"activation": "relu", "learning_rate": 1e-9}, "poor", 0.97)
    assert not (run.folder / "poor.npz").exists()


STEP = sv.Network([sv.Layer([[1.0]], [0], sv.sign()), sv.Layer([[1.0], [-1.0]], [0, 0])])


def test_the_other_level_is_accepted_and_counted_at_a_jump():
    inputs = np.array([[0.5], [-1e-8]])
    reference = [np.array([[1.0], [1.0]]), np.array([[1.0, -1.0], [1.0, -1.0]])]
    assert agreement.compare(STEP, inputs, reference) == {
        "images": 2,
        "neurons_at_a_jump": 1,
        "images_with_such_a_neuron": 1,
        "images_with_another_class": 1,
    }


@pytest.mark.parametrize(
    ("x", "logit", "layer"), [(-1e-4, 1.0, 1), (0.5, 1.001, 2), (0.5, np.nan, 2)]
)
def test_any_other_difference_is_an_error(x, logit, layer):
    reference = [np.array([[1.0]]), np.array([[logit, -1.0]])]
    with pytest.raises(sv.StairverifyError, match=f"neuron 0 of layer {layer}"):
        agreement.compare(STEP, np.array([[x]]), reference)
