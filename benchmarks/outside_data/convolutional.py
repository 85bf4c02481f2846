"""Three small CNNs, trained for one epoch on MNIST: in floats, and in 8 bits for two runtimes."""

import logging
import os
import tempfile
from pathlib import Path

os.environ["TF_USE_LEGACY_KERAS"] = "1"
os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "2")

import numpy as np
import onnx
import onnxruntime
import tensorflow as tf
import tf_keras as keras
from onnx import helper, numpy_helper
from onnxruntime import quantization
from tf_keras import layers

from outside_data.files import read_images, write

CALIBRATION_IMAGES = 200


def strided(x):
    for filters in 8, 16:
        x = layers.Conv2D(filters, 4, 2, "same", activation="relu")(x)
    return layers.Dense(64, "relu")(layers.Flatten()(x))


def lenet(x):
    for filters in 6, 16:
        x = layers.MaxPooling2D()(layers.Conv2D(filters, 5, activation="relu")(x))
    return layers.Dense(64, "relu")(layers.Flatten()(x))


def residual(x):
    x = layers.Conv2D(8, 5, 2, activation="relu")(x)
    branch = layers.Conv2D(8, 1)(layers.DepthwiseConv2D(3, padding="same", activation="relu")(x))
    x = layers.Activation("relu")(layers.Add()([x, branch]))
    return layers.Flatten()(layers.AveragePooling2D()(x))


def build(folder, name):
    train, test = (_scaled(*read_images(folder / "mnist", part)) for part in ("train", "t10k"))
    keras.utils.set_random_seed(0)
    tf.config.experimental.enable_op_determinism()
    x = keras.Input((28, 28, 1), name="x")
    body = {"strided": strided, "lenet": lenet, "residual": residual}[name]
    model = keras.Model(x, layers.Dense(10)(body(x)))
    loss = keras.losses.SparseCategoricalCrossentropy(from_logits=True)
    model.compile(keras.optimizers.legacy.Adam(0.003), loss, steps_per_execution=100)
    model.fit(*train, batch_size=64, verbose=0)
    logits = model(test[0]).numpy()
    print(f"{name}: test accuracy {np.mean(logits.argmax(axis=1) == test[1]):.1%}")

    floats, samples = _as_onnx(model).SerializeToString(), train[0][:CALIBRATION_IMAGES, None]
    (exported,) = onnxruntime.InferenceSession(floats).run(None, {"x": test[0][:1]})
    np.testing.assert_allclose(exported, logits[:1], atol=1e-3)
    write(folder / f"int8/{name}_float.onnx", floats)
    write(
        folder / f"int8/{name}_int8.onnx", _quantized(folder / f"int8/{name}_float.onnx", samples)
    )
    write(folder / f"int8/{name}_int8.tflite", _as_tflite(model, samples))


def _scaled(pixels, labels):
    return pixels.reshape(-1, 28, 28, 1) / np.float32(255), labels


def _as_tflite(model, samples):
    with_softmax = keras.Model(model.input, layers.Softmax()(model.output))
    converter = tf.lite.TFLiteConverter.from_keras_model(with_softmax)
    converter.optimizations = [tf.lite.Optimize.DEFAULT]
    converter.representative_dataset = lambda: ([x] for x in samples)
    converter.inference_input_type = converter.inference_output_type = tf.int8
    return converter.convert()


def _quantized(path, samples):
    feeds = ({"x": x} for x in samples)

    class Calibration(quantization.CalibrationDataReader):
        def get_next(self):
            return next(feeds, None)

    logging.disable(logging.WARNING)  # advice on preprocessing
    with tempfile.TemporaryDirectory() as scratch:
        quantization.quantize_static(path, Path(scratch, "int8.onnx"), Calibration())
        return Path(scratch, "int8.onnx").read_bytes()


def _as_onnx(model):
    """Only the layers above, so that no converter has to be installed."""
    nodes, constants = [], []

    def node(operator, *inputs, **attributes):
        names = []
        for each in inputs:
            if not isinstance(each, str):
                constants.append(numpy_helper.from_array(each, f"c{len(constants)}"))
            names.append(each if isinstance(each, str) else constants[-1].name)
        nodes.append(helper.make_node(operator, names, [f"v{len(nodes)}"], **attributes))
        return nodes[-1].output[0]

    values = {model.input.ref(): node("Reshape", "x", np.array([1, 1, 28, 28]))}
    for layer in model.layers[1:]:
        x, *others = (values[tensor.ref()] for tensor in tf.nest.flatten(layer.input))
        match layer:
            case layers.Conv2D() | layers.DepthwiseConv2D():
                (kernel, bias), depthwise = layer.get_weights(), "Depthwise" in type(layer).__name__
                pad = (len(kernel) - layer.strides[0]) // 2 * (layer.padding == "same")
                kernel = kernel.transpose((2, 3, 0, 1) if depthwise else (3, 2, 0, 1))
                shape = {"strides": layer.strides, "group": len(bias) if depthwise else 1}
                x = node("Conv", x, kernel, bias, pads=[pad] * 4, **shape)
            case layers.MaxPooling2D() | layers.AveragePooling2D():
                operator = type(layer).__name__.removesuffix("ing2D")
                x = node(operator, x, kernel_shape=layer.pool_size, strides=layer.strides)
            case layers.Add():
                x = node("Add", x, *others)
            case layers.Flatten():
                x = node("Reshape", node("Transpose", x, perm=[0, 2, 3, 1]), np.array([1, -1]))
            case layers.Dense():
                x = node("Gemm", x, *layer.get_weights())
        rectifies = getattr(layer, "activation", None) is keras.activations.relu
        values[layer.output.ref()] = node("Relu", x) if rectifies else x
    x, y = (
        helper.make_tensor_value_info(name, onnx.TensorProto.FLOAT, shape)
        for name, shape in (("x", [1, 28, 28, 1]), (nodes[-1].output[0], [1, 10]))
    )
    graph = helper.make_graph(nodes, "cnn", [x], [y], constants)
    return helper.make_model(graph, opset_imports=[helper.make_opsetid("", 17)], ir_version=8)
