"""Seeded training with Larq. The pipeline loads TensorFlow through this module alone."""

import math
import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

# Both are read at import. Larq needs Keras 2.
os.environ["TF_USE_LEGACY_KERAS"] = "1"
os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "2")

import larq
import numpy as np
import tensorflow as tf
import tf_keras as keras

import stairverify as sv
from stairverify.experiment import datasets, interval_training
from stairverify.experiment.feed import Feed
from stairverify.files import atomic_write
from stairverify.model.arrays import Array

Recipe = Mapping[str, Any]  # a network's entry in the config, with the `training` section


def train(recipe: Recipe, data: Path, output: Path) -> None:
    """Store the trained weights. The same recipe gives the same ones on the same processor."""
    tf.config.experimental.enable_op_determinism()
    feed, (pixels, labels) = datasets.feed(data), datasets.read(data, "train")
    inputs = np.empty(pixels.shape, np.float32)
    for rows in datasets.batches(len(labels)):
        inputs[rows] = feed.inputs(pixels[rows])
    rate, tried = recipe["learning_rate"], {}
    if isinstance(rate, list):
        tried = {each: _validation_accuracy(recipe, feed, each, inputs, labels) for each in rate}
        rate = max(tried, key=tried.__getitem__)
    weights = _fitted(recipe, feed, rate, inputs, labels).get_weights()
    with atomic_write(output) as stream:
        np.savez(stream, *weights, rate=rate, validation=list(tried.items()))


def _validation_accuracy(
    recipe: Recipe, feed: Feed, rate: float, inputs: Array, labels: Array
) -> float:
    """On the last sixth of the training images, after training on the others."""
    split = len(labels) * 5 // 6
    logits = _fitted(recipe, feed, rate, inputs[:split], labels[:split])(inputs[split:]).numpy()
    return float(np.mean(logits.argmax(axis=1) == labels[split:]))


def _fitted(recipe: Recipe, feed: Feed, rate: float, inputs: Array, labels: Array) -> Any:
    keras.utils.set_random_seed(recipe["seed"])
    steps = math.ceil(len(labels) / recipe["batch_size"])
    schedule = keras.optimizers.schedules.CosineDecay(rate, recipe["epochs"] * steps)
    model = _model(recipe, feed)
    # This Adam has a fused kernel, which halves the time on a CPU.
    optimizer = keras.optimizers.legacy.Adam(schedule)
    if recipe.get("certified_epsilon"):
        interval_training.fit(model, optimizer, recipe, inputs, labels)
        return model
    model.compile(
        optimizer,
        keras.losses.SparseCategoricalCrossentropy(from_logits=True),
        metrics=["accuracy"],
        steps_per_execution=steps,
    )
    model.fit(inputs, labels, batch_size=recipe["batch_size"], epochs=recipe["epochs"], verbose=2)
    return model


def larq_trace(
    recipe: Recipe, feed: Feed, parameters: list[Array]
) -> Callable[[Array], list[Array]]:
    """It gives each layer's outputs, as Larq computes them in single precision."""
    model = _model(recipe, feed, every_layer=True)
    model.set_weights(parameters)
    return lambda x: [np.reshape(each, (len(x), -1)) for each in model(x.astype(np.float32))]


def activation(recipe: Recipe) -> sv.PiecewiseLinear:
    return _activation(recipe)[0]


def _model(recipe: Recipe, feed: Feed, every_layer: bool = False) -> Any:
    layers = keras.layers
    blocks = [
        [layers.Conv2D(each["filters"], each["kernel"], each.get("stride", 1))]
        for each in recipe.get("convolutions", [])
    ]
    blocks += ([layers.Dense(recipe["width"])] for _ in range(recipe["depth"]))
    if "convolutions" in recipe:
        blocks[0].insert(0, layers.Reshape(datasets.picture_shape(feed)))
        blocks[-recipe["depth"]].insert(0, layers.Flatten())
    values = inputs = keras.Input((math.prod(feed.shape),))
    hidden = []
    for block in blocks:
        for layer in (*block, *_activation(recipe)[1]):
            values = layer(values)
        hidden.append(values)
    logits = layers.Dense(feed.classes)(values)
    return keras.Model(inputs, [*hidden, logits] if every_layer else logits)


def _activation(recipe: Recipe) -> tuple[sv.PiecewiseLinear, list[Any]]:
    """The function, and new Keras layers that compute it."""
    layers = keras.layers
    match recipe["activation"]:
        case "dorefa":
            # Larq's quantizer works on [0, 1], the paper's on [-1, 1].
            quantizer = larq.quantizers.DoReFa(k_bit=recipe["bits"])
            stack = [layers.Rescaling(0.5, 0.5), quantizer, layers.Rescaling(2.0, -1.0)]
            return sv.dorefa(recipe["bits"]), stack
        case "binary":
            return sv.sign(), [larq.quantizers.SteSign()]
        case "ternary":
            threshold = recipe.get("threshold", 0.05)
            return sv.ternary(threshold), [larq.quantizers.SteTern(threshold)]
        case "relu":
            return sv.relu(), [layers.ReLU()]
        case "leaky-relu":
            return sv.leaky_relu(recipe["slope"]), [layers.LeakyReLU(recipe["slope"])]
        case unknown:
            raise sv.InputError(f"cannot train with the activation {unknown!r}")
