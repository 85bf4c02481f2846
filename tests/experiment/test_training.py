import importlib.util

import numpy as np
import pytest
from scipy import sparse

import stairverify as sv
from stairverify.experiment import agreement, networks
from stairverify.experiment.feed import Feed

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
        training, "_fitted", lambda *a: fits.append((a[2], len(a[3]))) or fitted(*a)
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


CNN = {
    "depth": 1,
    "convolutions": [{"filters": 2, "kernel": 3, "stride": 2}, {"filters": 3, "kernel": 2}],
}


@needs_larq
@pytest.mark.slow
@pytest.mark.parametrize("epsilon", [None, 0.1])
@pytest.mark.parametrize(
    ("name", "function"), [("binary", sv.sign()), ("ternary", sv.ternary(0.3))]
)
def test_larqs_signs_are_trained_and_exported(run, name, function, epsilon):
    recipe = RECIPE | CNN | {"activation": name, "threshold": 0.3, "certified_epsilon": epsilon}
    network = sv.load(trained(run, recipe, "net"))
    assert network.sizes == (784, 13 * 13 * 2, 12 * 12 * 3, 5, 10)
    assert [layer.activation for layer in network.layers] == [function] * 3 + [None]


@needs_larq
@pytest.mark.parametrize("shape", [{}, CNN], ids=["dense", "convolutional"])
def test_the_bounds_of_training_are_those_of_interval_arithmetic(shape):
    from stairverify.experiment import export, training

    recipe, feed = RECIPE | {"activation": "dorefa", "bits": 3} | shape, Feed(shape=(7, 6, 2))
    training.keras.utils.set_random_seed(0)
    model = training._model(recipe, feed)
    *hidden, last = export._network(recipe, feed, model.get_weights()).layers
    x = np.random.default_rng(0).uniform(-1, 1, 84).astype(np.float32)
    lower, upper = x - 0.05, x + 0.05
    found = training.interval_training.worst_leads(model.layers[1:], lower[None], upper[None], [3])
    for layer in hidden:
        weights = sparse.csr_array(layer.weights).toarray()
        terms = np.sort([weights * lower, weights * upper], axis=0)
        lower, upper = layer.activation(terms.sum(axis=2) + layer.bias)
    leads = last.weights - last.weights[3]
    expected = np.maximum(leads * lower, leads * upper).sum(axis=1) + last.bias - last.bias[3]
    assert found.numpy()[0] == pytest.approx(expected, abs=1e-5)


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
