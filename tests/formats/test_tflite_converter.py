"""Trained Keras models as the TFLite converter writes them, and models that others published."""

import os

import numpy as np
import pytest
from formats.tflite_models import packed, run, run_all, sample_inputs, unpacked

import stairverify as sv
from stairverify.formats.models import read_model

os.environ["TF_USE_LEGACY_KERAS"] = "1"
slow = pytest.mark.slow
pytestmark = pytest.mark.filterwarnings("ignore:Statistics for quantized inputs")


def images(keras):
    L = keras.layers
    x = L.Input((8, 8, 2))
    h = L.Conv2D(4, 3, padding="same", activation="relu")(L.Rescaling(2, -1)(x))
    h = L.BatchNormalization()(h)
    h = L.ZeroPadding2D(1)(L.ReLU()(h + L.ReLU(6.0)(L.SeparableConv2D(4, 3, padding="same")(h))))
    h = L.Concatenate()([L.MaxPool2D()(h), L.LeakyReLU(0.1)(L.Conv2D(3, 2, strides=2)(h))])
    h = L.AveragePooling2D()(h)
    pooled = [L.GlobalAveragePooling2D()(h), L.GlobalMaxPooling2D()(h), L.Flatten()(h)]
    return keras.Model(x, L.Dense(3, activation="softmax")(L.Concatenate()(pooled)))


def series(keras):
    L = keras.layers
    return keras.Sequential(
        [
            L.Input((12, 3)),
            L.Normalization(mean=[0.1, 0.2, 0.3], variance=[1.0, 4, 9]),
            L.Conv1D(4, 3, dilation_rate=2, padding="causal", activation="relu"),
            L.MaxPool1D(),
            L.Dense(5, activation="hard_sigmoid"),
            L.Cropping1D(1),
            L.UpSampling1D(),
            L.Permute((2, 1)),
            L.Flatten(),
            L.Dense(1, activation="sigmoid"),
        ]
    )


def upsampling(keras):
    L = keras.layers
    return keras.Sequential(
        [
            L.Input((6, 6, 1)),
            L.Conv2D(4, 3, dilation_rate=2, padding="same", activation="relu"),
            L.UpSampling2D(),
            L.Conv2DTranspose(2, 3, 2, activation="relu"),
            L.Flatten(),
            L.Dense(3),
        ]
    )


def larq_quantizers(keras):
    lq = pytest.importorskip("larq", reason="needs the larq extra")
    quantizers = "ste_sign", "ste_heaviside", lq.quantizers.SteTern(0.3), lq.quantizers.DoReFa(3)
    x = keras.Input((6,))
    branches = [lq.quantizers.get(each)(keras.layers.Dense(4)(x)) for each in quantizers]
    return keras.Model(x, keras.layers.Dense(3)(keras.layers.Concatenate()(branches)))


def inverted_residuals(activation, keras):
    """The blocks of MobileNetV3 and EfficientNet, without squeeze-and-excitation."""
    L = keras.layers

    def unit(layer, x, is_linear=False):
        normalized = L.BatchNormalization(momentum=0.0)(layer(x))
        return normalized if is_linear else activation(L, normalized)

    x = L.Input((16, 16, 3))
    h = unit(L.Conv2D(8, 3, 2, "same", use_bias=False), L.Rescaling(2, -1)(x))
    for size, stride in [(3, 1), (5, 2)]:
        wide = unit(L.DepthwiseConv2D(size, stride, "same"), unit(L.Conv2D(16, 1), h))
        narrow = unit(L.Conv2D(8, 1), wide, is_linear=True)
        h = L.Add()([h, narrow]) if stride == 1 else narrow
    h = L.GlobalAveragePooling2D(keepdims=True)(unit(L.Conv2D(24, 1), h))
    h = L.Flatten()(L.Conv2D(4, 1)(activation(L, L.Conv2D(16, 1)(h))))
    return keras.Model(x, L.Softmax()(h))


def mobilenet_v3(keras):
    return inverted_residuals(lambda L, x: L.Multiply()([x, L.ReLU(6.0)(x + 3.0) * (1 / 6)]), keras)


def efficientnet(keras):
    return inverted_residuals(lambda L, x: L.Activation("swish")(x), keras)


def convert(architecture, mode):
    tf = pytest.importorskip("tensorflow", reason="needs the larq extra")
    tf.keras.utils.set_random_seed(0)
    model = architecture(tf.keras)
    x = np.random.default_rng(0).random((32, *model.input_shape[1:]), np.float32)
    model.compile("sgd", "mse", run_eagerly=True)
    model.train_on_batch(x, x.reshape(32, -1)[:, : model.output_shape[-1]].round())
    converter = tf.lite.TFLiteConverter.from_keras_model(model)
    if architecture is mobilenet_v3:  # the same without a SavedModel between, which takes long
        function = tf.function(model).get_concrete_function(tf.TensorSpec(model.input_shape))
        converter = tf.lite.TFLiteConverter.from_concrete_functions([function])
    if mode != "float":
        converter.optimizations = [tf.lite.Optimize.DEFAULT]
    if mode == "float16":
        converter.target_spec.supported_types = [tf.float16]
    if mode in ("int8", "uint8", "float32", "16x8"):
        converter.representative_dataset = lambda: ([row[None]] for row in x)
    if mode in ("int8", "uint8"):
        converter.inference_input_type = converter.inference_output_type = tf.as_dtype(mode)
    if mode == "16x8":
        wide = tf.lite.OpsSet.EXPERIMENTAL_TFLITE_BUILTINS_ACTIVATIONS_INT16_WEIGHTS_INT8
        converter.target_spec.supported_ops = [wide]
    return converter.convert()


def reference_logits(content, inputs):
    """What the final softmax or sigmoid gets, as real numbers; or else the stored outputs."""
    model = unpacked(content)
    graph, logistic_and_softmax = model.subgraphs[0], (14, 25)
    for operator in graph.operators:
        code = model.operatorCodes[operator.opcodeIndex]
        is_last = operator in graph.operators[-2:]
        if is_last and max(code.builtinCode, code.deprecatedBuiltinCode) in logistic_and_softmax:
            graph.outputs, model.signatureDefs = operator.inputs, None
            (logits,), tensor = run_all(packed(model), inputs), graph.tensors[operator.inputs[0]]
            if logits.dtype.kind == "f":
                return logits
            counts = logits.astype(float) - tensor.quantization.zeroPoint[0]
            return counts * float(tensor.quantization.scale[0])
    return run(content, inputs)


def assert_agrees(path, count, tolerance=0.0):
    """`checked` also holds each tensor of the default kernels to the allowance, or adds a note."""
    content = path.read_bytes()
    inputs = sample_inputs(content, count)
    inputs = inputs / 4 + 0.5 if inputs.dtype.kind == "f" else inputs
    model = read_model(path).checked(inputs)
    assert model.runtime == "LiteRT's reference kernels"
    assert all("is dropped" in note or "Micro" in note for note in model.notes)
    ours = np.vstack([model.network(inputs[at : at + 100]) for at in range(0, count, 100)])
    np.testing.assert_allclose(ours, reference_logits(content, inputs), 0, tolerance)


@pytest.mark.parametrize(
    ("architecture", "mode"),
    [
        (images, "uint8"),
        (mobilenet_v3, "int8"),
        pytest.param(larq_quantizers, "float", marks=slow),
        pytest.param(efficientnet, "int8", marks=slow),
        *(pytest.param(images, m, marks=slow) for m in ("int8", "float32", "float", "float16")),
        *(pytest.param(a, m, marks=slow) for a in (series, upsampling) for m in ("int8", "float")),
    ],
)
def test_a_converted_model(architecture, mode, tmp_path):
    (tmp_path / "model").write_bytes(convert(architecture, mode))
    assert_agrees(tmp_path / "model", 200, 1e-5 if mode in ("float", "float16") else 0)


@slow
@pytest.mark.parametrize("architecture", [images, series, upsampling, efficientnet])
def test_a_converted_model_with_16_bits(architecture, tmp_path):
    (tmp_path / "model").write_bytes(convert(architecture, "16x8"))
    assert_agrees(tmp_path / "model", 100, tolerance=2e-3)


@slow
def test_dynamic_quantization_is_refused_with_the_way_out(tmp_path):
    (tmp_path / "model").write_bytes(convert(upsampling, "dynamic"))
    with pytest.raises(sv.InputError, match=r"dynamic-range.*representative_dataset"):
        read_model(tmp_path / "model")


@pytest.mark.parametrize(
    "name",
    [
        "hello_world",
        *(
            pytest.param(name, marks=slow)
            for name in ("lenet_int8", "strided_int8", "micro_speech")
        ),
        *(
            pytest.param(name, marks=slow)
            for name in ("residual_int8", "mlperf_kws", "mlperf_resnet")
        ),
    ],
)
def test_a_published_model(name, data_dir):
    assert_agrees(data_dir / "int8" / f"{name}.tflite", 1000)
