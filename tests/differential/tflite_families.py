"""Small classifiers of 4 x 4 images, as the TFLite converter quantizes them."""

import importlib.util
from functools import partial

import numpy as np
import pytest
from differential.harness import SYMMETRIC, UNIT, Subject, random_pixels
from formats.tflite_models import KERNELS, litert, run, run_micro

tf = pytest.importorskip("tensorflow", reason="needs the larq extra")

SHAPE, SIZE = (4, 4, 1), 16
MICRO = "TensorFlow Lite Micro"  # as its notes call it


def _normal(rng, *shape):
    return rng.normal(size=shape).astype(np.float32)


def _convolution(rng, x, size=3, padding="VALID", channels=2):
    kernel = _normal(rng, size, size, x.shape[-1], channels) / size
    return tf.nn.conv2d(x, kernel, 1, padding) + 0.2 * _normal(rng, channels)


def _dense(rng, x):
    return tf.nn.relu(tf.reshape(x, [-1, SIZE]) @ _normal(rng, SIZE, 8) + _normal(rng, 8))


def _pooled(pool, rng, x):
    return pool(tf.nn.relu(_convolution(rng, x, padding="SAME")), 2, 2, "VALID")


def _residual(rng, x):
    first = tf.nn.relu(_convolution(rng, x))
    second = tf.nn.depthwise_conv2d(first, _normal(rng, 2, 2, 2, 1), [1] * 4, "SAME")
    return tf.nn.relu(first + second)


def _normalized(rng, x):
    """After its activation, batch normalization stays a MUL and an ADD."""
    return tf.nn.relu6(_convolution(rng, x)) * (0.5 + np.abs(_normal(rng, 2))) + _normal(rng, 2)


def _mean(rng, x):
    return tf.reduce_mean(tf.nn.relu(_convolution(rng, x, channels=8)), [1, 2], keepdims=True)


def _dilated(rng, x):
    """With a free batch axis it lies between SPACE_TO_BATCH_ND and BATCH_TO_SPACE_ND."""
    return tf.nn.relu(tf.nn.atrous_conv2d(x, _normal(rng, 2, 2, 1, 2), 2, "VALID"))


def _joined(rng, x):
    """After a concatenation, RELU6 stays an operator."""
    return tf.nn.relu6(tf.concat([_convolution(rng, x, channels=1) for _ in range(2)], axis=-1))


def _narrow_sum(rng, x):
    """The terms have some hundred times the range of what is left of their sum."""
    first, second = (400 * _convolution(rng, x) for _ in range(2))
    return tf.nn.relu6(tf.nn.relu(first) + second)


def _activated(function, rng, x):
    return function(2 * _convolution(rng, x))


def _prelu(rng, x):
    sums = _convolution(rng, x)
    return tf.nn.relu(sums) + rng.uniform(-0.5, 0.5, 2).astype(np.float32) * -tf.nn.relu(-sums)


def _resized(rng, x):
    large = tf.image.resize(tf.nn.relu(_convolution(rng, x)), [4, 5])
    return _convolution(rng, large[:, :, ::-1][:, :, 1:])


def _split(rng, x):
    first, second = tf.split(_dense(rng, x), [3, 5], axis=1)
    return tf.concat([second, tf.nn.tanh(first)], axis=1)


FUNCTIONS = {
    "sigmoid": tf.nn.sigmoid,
    "tanh": tf.nn.tanh,
    "hard-swish": lambda t: t * tf.nn.relu6(t + 3) * (1 / 6),
    "silu": tf.nn.silu,
    "elu": tf.nn.elu,
    "gelu": tf.nn.gelu,
    "gelu-tanh": partial(tf.nn.gelu, approximate=True),
    "exp": lambda t: tf.exp(t / 4),
    "softplus": tf.nn.softplus,
    "mish": lambda t: t * tf.nn.tanh(tf.nn.softplus(t)),
    "square": tf.square,
    "abs": tf.abs,
    "leaky-relu": tf.nn.leaky_relu,
    "sign": lambda t: tf.sign(tf.sign(t) + 0.1),
    "round": lambda t: tf.round(4 * tf.nn.relu6(t)),
}
# Each gives eight features.
ARCHITECTURES = {
    "dense": _dense,
    "convolution": lambda rng, x: tf.nn.relu(_convolution(rng, x)),
    "average-pool": partial(_pooled, tf.nn.avg_pool2d),
    "max-pool": partial(_pooled, tf.nn.max_pool2d),
    "residual": _residual,
    "batch-normalization": _normalized,
    "mean": _mean,
    "dilated": _dilated,
    "joined": _joined,
    "narrow-sum": _narrow_sum,
    "prelu": _prelu,
    "bilinear": _resized,
    "split": _split,
    **{name: partial(_activated, function) for name, function in FUNCTIONS.items()},
}
# The type of the input and output; "none" leaves the whole model in floating point.
TYPES = ("int8", "uint8", "float32", "none")


def converted(architecture, seed, folder, wide=False):
    """Seeds take turns at the types, at a final softmax, and at inputs in [0, 1] and [-1, 1].

    With `wide`, the activations are int16, between a float input and a float output.
    """
    kind, softmax, (low, high) = TYPES[seed % 4], seed // 4 % 2, (UNIT, SYMMETRIC)[seed // 8 % 2]
    kind = "float32" if wide else kind
    if kind == "none" and architecture in ("softplus", "mish"):
        pytest.skip("the converter writes a LOG, which is not read on floats")
    classes = 10 if kind == "float32" else 3  # optimized kernels dequantize in blocks of eight
    pixels = random_pixels(np.random.default_rng(0), 100, SIZE).reshape(-1, *SHAPE)
    calibration = (low + (high - low) * pixels / 255).astype(np.float32)

    def logits(x):
        rng = np.random.default_rng(seed)
        features = tf.reshape(ARCHITECTURES[architecture](rng, x), [-1, 8])
        return features @ _normal(rng, 8, classes)

    # This bias makes every class occur, as training would.
    bias = -logits(calibration).numpy().mean(axis=0)
    ending = tf.nn.softmax if softmax else tf.identity
    model = tf.function(lambda x: ending(logits(x) + bias), autograph=False)
    function = model.get_concrete_function(tf.TensorSpec([None, *SHAPE]))
    converter = tf.lite.TFLiteConverter.from_concrete_functions([function])
    if kind != "none":
        converter.optimizations = [tf.lite.Optimize.DEFAULT]
        converter.representative_dataset = lambda: [[calibration]]
        converter.inference_input_type = converter.inference_output_type = tf.as_dtype(kind)
    if wide:
        kernels = tf.lite.OpsSet.EXPERIMENTAL_TFLITE_BUILTINS_ACTIVATIONS_INT16_WEIGHTS_INT8
        converter.target_spec.supported_ops = [kernels, tf.lite.OpsSet.TFLITE_BUILTINS]
    path = folder / "model.tflite"
    path.write_bytes(converter.convert())
    input_range = {"int8": (-128, 127), "uint8": (0, 255)}.get(kind, (low, high))
    runtimes = [partial(_run, path, kernels) for kernels in KERNELS.values()]
    # Alone, an input meets other blocks of the optimized kernels than in a batch.
    runtimes.append(partial(run, path.read_bytes(), kernels="optimized"))
    return Subject(path, runtimes, input_range, _micro(path.read_bytes()))


def _micro(content):
    """If it is installed, and has kernels for the model."""
    if importlib.util.find_spec("tflite_micro") is None:
        return {}
    try:
        run_micro(content, np.zeros((1, SIZE)))
    except RuntimeError:
        return {}
    return {MICRO: partial(run_micro, content)}


def _run(path, kernels, inputs):
    interpreter = litert.Interpreter(
        str(path), num_threads=1, experimental_op_resolver_type=kernels
    )
    (source,), (result,) = interpreter.get_input_details(), interpreter.get_output_details()
    interpreter.resize_tensor_input(source["index"], [len(inputs), *SHAPE])
    interpreter.allocate_tensors()
    interpreter.set_tensor(source["index"], inputs.reshape(-1, *SHAPE).astype(source["dtype"]))
    interpreter.invoke()
    return interpreter.get_tensor(result["index"])
