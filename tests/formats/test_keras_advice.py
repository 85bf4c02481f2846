"""Pruned models, and others from TensorFlow's and Larq's tools, get a verdict or a way to one."""

import numpy as np
import pytest
from formats.test_keras import BINARY, L, keras, lq, randomized, sequential, tf
from formats.tflite_models import T, build, op, packed

import stairverify as sv

pytestmark = pytest.mark.filterwarnings("ignore")
X = np.float32([[0.3, -0.7, 0.9, 0.1]])


def assert_gets_verdicts(source, forward):
    net, label = sv.load(source), int(np.argmax(forward(X)))
    assert sv.verify(net, sv.Box.around(X[0], 1e-4), label).status == "robust"
    assert sv.verify(net, sv.Box.around(X[0], 1e-4), (label + 1) % 3).status == "unsafe"


def plain():
    return randomized(sequential((4,), L.Dense(8, "relu"), L.BatchNormalization(), L.Dense(3)))


@pytest.fixture
def tfmot():
    return pytest.importorskip("tensorflow_model_optimization", reason="needs envs/exporters.txt")


@pytest.mark.slow
@pytest.mark.parametrize("suffix", ["h5", "keras"])
def test_a_pruned_model_is_read_with_its_masks(tfmot, suffix, tmp_path):
    model, rng = tfmot.sparsity.keras.prune_low_magnitude(plain()), np.random.default_rng(0)
    for weight in model.weights:
        if "mask" in weight.name:
            weight.assign(rng.integers(0, 2, weight.shape).astype(np.float32))
    model.save(tmp_path / f"model.{suffix}")
    for source in (tmp_path / f"model.{suffix}", model):
        np.testing.assert_allclose(sv.load(source)(X), model(X), atol=1e-5)
        assert_gets_verdicts(source, model)


@pytest.mark.slow
def test_quantization_aware_training_is_sent_to_the_converter(tfmot, tmp_path):
    layers = L.Dense(8, "relu"), L.Dense(3)
    model = tfmot.quantization.keras.quantize_model(randomized(sequential((4,), *layers)))
    model(np.random.default_rng(0).normal(size=(50, 4)), training=True)
    model.save(tmp_path / "model.h5")
    with pytest.raises(sv.InputError, match=r"to TFLite, with .*\[tf.lite.Optimize.DEFAULT\]"):
        sv.load(tmp_path / "model.h5")
    converter = tf.lite.TFLiteConverter.from_keras_model(model)
    converter.optimizations = [tf.lite.Optimize.DEFAULT]
    (tmp_path / "model.tflite").write_bytes(converter.convert())
    assert_gets_verdicts(tmp_path / "model.tflite", model)


def test_larq_s_engine_is_sent_back_to_keras(tmp_path):
    converted = build(op("CUSTOM", [T((1, 4))], T((1, 1), "int32")))
    converted.operatorCodes[0].customCode = "LceQuantize"
    (tmp_path / "model.tflite").write_bytes(packed(converted))
    with pytest.raises(sv.InputError, match="Larq Compute Engine: give the Keras model"):
        sv.load(tmp_path / "model.tflite")
    binary = lq.layers.QuantConv2D(32, 2, padding="same", pad_values=1.0, **BINARY)
    model = randomized(sequential((4,), L.Reshape((2, 2, 1)), binary, L.Flatten(), L.Dense(3)))
    keras.models.save_model(model, tmp_path / "model.h5")
    assert_gets_verdicts(tmp_path / "model.h5", model)
