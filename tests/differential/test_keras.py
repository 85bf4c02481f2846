"""Keras and Larq models, as they save themselves, run eagerly and as an optimized graph."""

import os
from functools import partial

import numpy as np
import pytest
from differential.harness import SYMMETRIC, UNIT, Subject, examine, random_pixels
from differential.thresholds import examine_properties

os.environ["TF_USE_LEGACY_KERAS"] = "1"
keras = pytest.importorskip("tf_keras", reason="needs the larq extra")
lq = pytest.importorskip("larq", reason="needs the larq extra")
tf = pytest.importorskip("tensorflow", reason="needs the larq extra")
L, Q = keras.layers, lq.quantizers
pytestmark = pytest.mark.filterwarnings("ignore:You are saving your model as an HDF5")

SHAPE = 4, 4, 1


def residual(x):
    first = L.ReLU()(L.BatchNormalization()(L.Conv2D(2, 3, padding="same")(x)))
    return L.MaxPooling2D()(L.Add()([first, L.Conv2D(2, 1, activation="relu")(first)]))


def binary(x):
    sums = lq.layers.QuantConv2D(3, 2, kernel_quantizer="ste_sign", use_bias=False)(x)
    return L.Activation(Q.SteSign())(L.BatchNormalization()(L.MaxPooling2D(2, 1)(sums)))


def dorefa(x):
    quantizers = {"input_quantizer": Q.DoReFa(4), "kernel_quantizer": Q.DoReFa(3, mode="weights")}
    sums = lq.layers.QuantConv2D(2, 3, padding="same", **quantizers)(x)
    return L.AveragePooling2D()(L.Activation(Q.DoReFa(2))(L.BatchNormalization()(sums)))


def fake_quantized(x):
    quantize = tf.quantization.fake_quant_with_min_max_vars
    sums = L.Conv2D(2, 3, activation="relu")(quantize(x, -1.0, 1.0, num_bits=7))
    return quantize(sums, 0.0, 1.5, num_bits=5)


def recurrent(x):
    rows = L.TimeDistributed(L.Dense(3, "relu"))(L.Reshape((4, 4))(x))
    return L.SimpleRNN(4, "relu")(rows)


def powers_of_two(x):
    qkeras = pytest.importorskip("qkeras", reason="needs envs/exporters.txt")
    bits = qkeras.quantized_bits(6, 1, alpha=1)
    sums = qkeras.QConv2D(3, 2, kernel_quantizer=bits, activation="quantized_po2(4)")(x)
    folded = qkeras.QConv2DBatchnorm(3, 2, kernel_quantizer=bits, bias_quantizer=bits)(sums)
    return qkeras.QActivation("quantized_relu_po2(3, 2)")(folded)


FEATURES = [residual, binary, dorefa, fake_quantized, recurrent, powers_of_two]


def family(features, seed, folder):
    keras.utils.set_random_seed(seed)
    x, input_range = keras.Input(SHAPE), (UNIT, SYMMETRIC)[seed % 2]
    model = keras.Model(x, L.Dense(3)(L.Flatten()(features(x))))
    graph = tf.function(model, input_signature=[tf.TensorSpec((None, *SHAPE))])
    subject = Subject(folder / "model.h5", [partial(_run, f) for f in (model, graph)], input_range)

    # As training would: statistics for the normalization, and a bias that makes every class occur.
    images = subject.scaled(random_pixels(np.random.default_rng(0), 100, np.prod(SHAPE)))
    for layer in model.layers:
        if isinstance(layer, L.BatchNormalization):
            layer.momentum = 0.0
    model(images.reshape(-1, *SHAPE), training=True)
    model.layers[-1].bias.assign(-_run(model, images).mean(axis=0))
    model.save(subject.source)
    return subject


def _run(model, inputs):
    return model(inputs.reshape(-1, *SHAPE).astype(np.float32)).numpy()


def test_a_sample(tmp_path):
    examine(partial(family, fake_quantized), 1, tmp_path, questions=16).require_right(0.3)


@pytest.mark.slow
@pytest.mark.parametrize("features", FEATURES)
@pytest.mark.parametrize("seed", range(4))
def test_the_sweep(features, seed, tmp_path):
    examine(partial(family, features), seed, tmp_path, questions=40).require_right(0.7)


@pytest.mark.slow
@pytest.mark.parametrize("features", FEATURES)
@pytest.mark.parametrize("seed", range(2))
def test_thresholds(features, seed, tmp_path):
    examine_properties(partial(family, features), seed, tmp_path, questions=48).require_right(0)
