"""Training for proofs: the loss of the worst logits that interval bounds allow.

The method is interval bound propagation (Gowal et al., 2018). Every activation here is monotone,
so a quantizer maps bounds to bounds, and passes the gradient straight through as it does in Larq.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import tensorflow as tf

from stairverify.model.arrays import Array

# Chosen on held-out training images of MNIST.
RAMP = 0.5  # the share of the steps over which ε grows from zero
PLAIN_SHARE = 0.3  # of the loss, which goes to the unchanged images


def fit(model: Any, optimizer: Any, recipe: Mapping[str, Any], x: Array, labels: Array) -> None:
    """`x` is in [-1, 1]."""
    layers, size, epochs = model.layers[1:], recipe["batch_size"], recipe["epochs"]
    steps = epochs * math.ceil(len(labels) / size)
    # Adam is slow on inputs that are far from zero on average, as MNIST's are.
    mean = float(x.mean(dtype=np.float64))

    @tf.function(reduce_retracing=True)
    def step(batch: Any, label: Any) -> Any:
        grown = tf.minimum(tf.cast(optimizer.iterations, tf.float32) / (RAMP * steps), 1.0)
        epsilon = grown * recipe["certified_epsilon"]
        lower, upper = tf.maximum(batch - epsilon, -1.0), tf.minimum(batch + epsilon, 1.0)
        with tf.GradientTape() as tape:
            worst = worst_leads(layers, lower - mean, upper - mean, label)
            loss = (1 - PLAIN_SHARE) * _cross_entropy(label, worst)
            loss += PLAIN_SHARE * _cross_entropy(label, model(batch - mean))
        optimizer.apply_gradients(
            zip(tape.gradient(loss, model.weights), model.weights, strict=True)
        )
        return loss

    order = np.random.default_rng(recipe["seed"])
    for epoch in range(1, epochs + 1):
        batches = np.split(order.permutation(len(labels)), range(size, len(labels), size))
        losses = [step(x[rows], labels[rows].astype(np.int32)) for rows in batches]
        print(f"Epoch {epoch}/{epochs}: loss {np.mean(losses):.4f}", flush=True)
    # From here on the model takes the inputs as they are.
    first = next(layer for layer in layers if layer.weights)
    sums = tf.reduce_sum(tf.reshape(first.kernel, [-1, first.bias.shape[0]]), axis=0)
    first.bias.assign_sub(mean * sums)


def worst_leads(layers: Sequence[Any], lower: Any, upper: Any, label: Any) -> Any:
    """For each box and class, a bound on the lead of that class over the label."""
    *hidden, last = layers
    for layer in hidden:
        if not layer.weights:
            lower, upper = layer(lower), layer(upper)
            continue
        product = getattr(layer, "convolution_op", tf.matmul)
        centre = layer((lower + upper) / 2)
        radius = product((upper - lower) / 2, tf.abs(layer.kernel))
        lower, upper = centre - radius, centre + radius
    logits = last((lower + upper) / 2)
    differences = last.kernel - tf.gather(tf.transpose(last.kernel), label)[:, :, None]
    radius = tf.einsum("bh,bhc->bc", (upper - lower) / 2, tf.abs(differences))
    return logits - tf.gather(logits, label, batch_dims=1)[:, None] + radius


def _cross_entropy(label: Any, logits: Any) -> Any:
    return tf.reduce_mean(tf.nn.sparse_softmax_cross_entropy_with_logits(label, logits))
