"""From trained weights to a network that is known to compute what Larq does."""

from collections import Counter
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

import stairverify as sv
from stairverify.errors import InputError
from stairverify.experiment import agreement, datasets, networks, training
from stairverify.experiment.feed import Feed
from stairverify.model.arrays import Array
from stairverify.model.convolution import Convolution
from stairverify.model.matrices import fastest


def export(
    recipe: training.Recipe, min_accuracy: float, weights: Path, data: Path, output: Path
) -> None:
    with np.load(weights) as archive:
        parameters = [archive[name] for name in archive if name.startswith("arr_")]
        facts: dict[str, Any] = {"recipe": recipe, "learning_rate": float(archive["rate"])}
        facts["validation_accuracy"] = {f"{rate:g}": share for rate, share in archive["validation"]}
    feed, (pixels, _) = datasets.feed(data), datasets.read(data, "test")
    network, trace = (
        _network(recipe, feed, parameters),
        training.larq_trace(recipe, feed, parameters),
    )
    compared: Counter[str] = Counter()
    for rows in datasets.batches(len(pixels)):
        inputs = feed.inputs(pixels[rows])
        compared.update(agreement.compare(network, inputs, trace(inputs), rows.start))
    accuracy = networks.accuracy(network, feed, data)
    if accuracy < min_accuracy:
        raise InputError(
            f"{output.stem} reached a test accuracy of {accuracy}, and training.min_accuracy is "
            f"{min_accuracy}: train for more epochs, or ask for less"
        )
    networks.store(network, feed, output, accuracy=accuracy, agreement_with_larq=compared, **facts)


def _network(recipe: training.Recipe, feed: Feed, parameters: list[Array]) -> sv.Network:
    """Its neurons are in Keras' order, with the channels last."""
    activation, layers = training.activation(recipe), []
    convolutions = recipe.get("convolutions", [])
    shape = datasets.picture_shape(feed) if convolutions else ()
    for each, kernel, bias in zip(convolutions, parameters[::2], parameters[1::2], strict=False):
        columns = np.arange(np.prod(shape)).reshape(shape).transpose(2, 0, 1)
        kernel, strides = kernel.transpose(3, 2, 0, 1).astype(float), [each.get("stride", 1)] * 2
        weights = Convolution.over(columns, columns.size, kernel, strides, (1, 1))
        rows = weights.rows.reshape(weights.result_shape).transpose(1, 2, 0)
        weights, shape = replace(weights, rows=rows.ravel()), rows.shape
        layers.append(sv.Layer(fastest(weights), bias[weights.channels], activation))
    dense = networks.dense_network(parameters[2 * len(layers) :], activation)
    return sv.Network([*layers, *dense.layers])
