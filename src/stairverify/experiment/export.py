"""From trained weights to a network that is known to compute what Larq does."""

from pathlib import Path
from typing import Any

import numpy as np

from stairverify.errors import InputError
from stairverify.experiment import agreement, mnist, networks, training


def export(
    recipe: training.Recipe, min_accuracy: float, weights: Path, data: Path, output: Path
) -> None:
    with np.load(weights) as archive:
        parameters = [archive[name] for name in archive if name.startswith("arr_")]
        facts: dict[str, Any] = {"recipe": recipe, "learning_rate": float(archive["rate"])}
        facts["validation_accuracy"] = {f"{rate:g}": share for rate, share in archive["validation"]}
    network = networks.dense_network(parameters, training.activation(recipe))
    inputs = mnist.scaled(mnist.read(data, "test")[0])
    compared = agreement.compare(network, inputs, training.larq_trace(recipe, parameters, inputs))
    accuracy = networks.accuracy(network, data)
    if accuracy < min_accuracy:
        raise InputError(
            f"{output.stem} reached a test accuracy of {accuracy}, and training.min_accuracy is "
            f"{min_accuracy}: train for more epochs, or ask for less"
        )
    networks.store(network, output, accuracy=accuracy, agreement_with_larq=compared, **facts)
