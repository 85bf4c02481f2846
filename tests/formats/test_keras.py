"""Keras and Larq models against their own forward pass."""

import json
import os
import subprocess
import sys
import zipfile

import h5py
import numpy as np
import pytest
from formats.onnx_models import sample_inputs

import stairverify as sv
from stairverify.formats.models import read_model
from stairverify.formats.tracing.fake_quantization import fake_quantize

os.environ["TF_USE_LEGACY_KERAS"] = "1"
keras = pytest.importorskip("tf_keras", reason="needs the larq extra")
lq = pytest.importorskip("larq", reason="needs the larq extra")
tf = pytest.importorskip("tensorflow", reason="needs the larq extra")
L, Q = keras.layers, lq.quantizers
pytestmark = pytest.mark.filterwarnings("ignore:You are saving your model as an HDF5")

BINARY = {"input_quantizer": "ste_sign", "kernel_quantizer": "ste_sign", "use_bias": False}


def dorefa(bits):
    return {"input_quantizer": Q.DoReFa(bits), "kernel_quantizer": Q.DoReFa(bits, mode="weights")}


def sequential(shape, *layers):
    return keras.Sequential([keras.Input(shape), *layers])


def wired():
    x = keras.Input((4, 4, 2))
    branch = L.Conv2D(2, 3, padding="same", activation="relu")(x)
    merged = L.Concatenate(axis=1)([L.Add()([branch, x]), L.Maximum()([x, branch])])
    inner = sequential((8, 4, 2), L.Flatten(), L.BatchNormalization(), L.Dense(4), L.PReLU())
    shared, y = L.Dense(4, activation="relu"), keras.Input((4,))
    nested = keras.Model(y, L.Subtract()([y, L.Dense(4)(y)]))
    first = nested(shared(inner(merged)))
    second = nested(shared(2.0 - first * 0.5))
    return keras.Model(x, L.Average()([first + second, L.Minimum()([first, second / 3.0])]))


def broadcast():
    x = keras.Input((4, 3, 3))
    normalized = (x - [0.5, -1, 2]) / np.float32([[0.25], [3], [1.5]])
    return keras.Model(x, L.Add()([[1.0, 2, 3] - normalized, L.GlobalMaxPooling2D()(x)]))


def called():
    x, quantization = keras.Input((3, 4)), tf.quantization
    h = L.Dense(4)(quantization.fake_quant_with_min_max_vars(x, -1.1, 1.1, num_bits=7))
    h = quantization.fake_quant_with_min_max_vars_per_channel(h, [-1.0, 0, -2, 0.5], [1.0, 3, 0, 2])
    h = quantization.fake_quant_with_min_max_args(L.Dense(5)(h), -2, 0, 4, narrow_range=True)
    h = 3 * tf.clip_by_value(L.Dense(5)(tf.abs(h)), -2.5, 2)
    h = tf.maximum(h + tf.stop_gradient(tf.round(h) - h), -tf.nn.relu6(h))
    return keras.Model(x, tf.reduce_mean(h, axis=1))


def over_time():
    inner = sequential(
        (3, 4),
        L.SimpleRNN(3, "relu", return_sequences=True, go_backwards=True),
        L.TimeDistributed(lq.layers.QuantDense(4, **dorefa(3))),
    )
    return sequential(
        (3, 4, 2),
        L.TimeDistributed(L.Conv1D(2, 3, activation="relu")),
        L.TimeDistributed(L.Flatten()),
        inner,
        L.Bidirectional(L.SimpleRNN(2, "relu", use_bias=False, return_sequences=True)),
        L.SimpleRNN(3, "linear"),
        L.RepeatVector(2),
    )


MODELS = {
    "tensorflow's functions": called,
    "over time": over_time,
    "binary dense": lambda: sequential(
        (12,),
        lq.layers.QuantDense(16, **BINARY),
        L.BatchNormalization(),
        L.Dropout(0.5),
        lq.layers.QuantDense(8, **BINARY),
        lq.layers.QuantDense(8, **BINARY),
        L.BatchNormalization(scale=False),
    ),
    "binary convolutional": lambda: sequential(
        (8, 7, 2),
        lq.layers.QuantConv2D(4, 3, kernel_quantizer="magnitude_aware_sign"),
        L.MaxPool2D(padding="same"),
        L.BatchNormalization(center=False),
        lq.layers.QuantConv2D(4, 2, padding="same", pad_values=1.0, **BINARY),
        L.MaxPool2D(2, strides=1),
        L.BatchNormalization(),
        L.Flatten(),
        lq.layers.QuantDense(5, **BINARY),
    ),
    "dorefa dense": lambda: sequential(
        (3, 4),
        L.Rescaling(0.5, 0.25),
        L.Flatten(),
        lq.layers.QuantDense(16, **dorefa(4)),
        lq.layers.QuantDense(8, **dorefa(1)),
        Q.DoReFa(8),
        L.Dense(4),
    ),
    "dorefa convolutional": lambda: sequential(
        (7, 6, 2),
        lq.layers.QuantConv2D(4, (3, 2), strides=2, padding="same", **dorefa(2)),
        L.BatchNormalization(),
        L.AveragePooling2D(2, strides=1, padding="same"),
        lq.layers.QuantDepthwiseConv2D(
            2, depth_multiplier=2, input_quantizer=Q.DoReFa(3), depthwise_quantizer="ste_tern"
        ),
        L.GlobalAveragePooling2D(),
    ),
    "other quantizers": lambda: sequential(
        (8, 2),
        lq.layers.QuantSeparableConv1D(
            4,
            3,
            input_quantizer=Q.SteTern(0.5),
            depthwise_quantizer=Q.SteTern(ternary_weight_networks=True),
            pointwise_quantizer="approx_sign",
            activation="leaky_tanh",
        ),
        lq.layers.QuantConv1D(
            4,
            2,
            padding="causal",
            dilation_rate=2,
            kernel_quantizer=Q.NoOp(1),
            activation="hard_tanh",
        ),
        lq.layers.QuantDense(6, input_quantizer="swish_sign", kernel_quantizer="ste_heaviside"),
    ),
    "ties": lambda: sequential((6,), Q.SteHeaviside(), L.Rescaling(-1.0), Q.SteSign()),
    "plain layers": lambda: sequential(
        (5, 6, 2),
        L.ReLU(max_value=2.5, negative_slope=0.1, threshold=0.5),
        L.Normalization(mean=[0.5, -1], variance=[2, 0.25]),
        L.ZeroPadding2D(((1, 0), (0, 2))),
        L.Conv2D(4, 2, dilation_rate=2, activation=L.LeakyReLU(0.2)),
        L.Cropping2D(((0, 1), (1, 0))),
        L.Permute((3, 1, 2)),
        L.Flatten(data_format="channels_first"),
        L.Reshape((-1, 4)),
        L.Normalization(),
        L.BatchNormalization(axis=1, trainable=False),
        L.Activation("hard_sigmoid"),
        L.GlobalMaxPooling1D(data_format="channels_first"),
    ),
    "wired": wired,
    "broadcast": broadcast,
    "upsampling": lambda: sequential(
        (2, 3, 2),
        L.Conv2DTranspose(2, (3, 1), strides=2, activation="relu"),
        L.Conv2DTranspose(1, (3, 4), strides=(2, 1), padding="same"),
        L.Conv2DTranspose(2, (3, 4), strides=2, padding="same", output_padding=(0, 1)),
        L.AveragePooling2D(4),
        L.UpSampling2D((2, 3), interpolation="bilinear"),
        L.UpSampling2D((1, 2)),
    ),
}


def randomized(model):
    """Batch normalization gets negative scales too."""
    rng = np.random.default_rng(0)
    for weight in model.weights:
        values = rng.normal(0, 0.6, weight.shape)
        weight.assign(
            values**2 + 0.1 if "variance" in weight.name else values.astype(weight.dtype.name)
        )
    for layer in model.layers:
        layer.finalize_state()
    return model


@pytest.mark.parametrize("name", MODELS)
def test_objects_and_both_file_formats_agree_with_the_forward_pass(name, tmp_path):
    model = randomized(MODELS[name]())
    inputs = sample_inputs(np.prod(model.input_shape[1:]), count=60)
    expected = model(inputs.reshape(-1, *model.input_shape[1:])).numpy().reshape(len(inputs), -1)
    assert len(np.unique(expected, axis=0)) > 5
    tolerance = {"rtol": 1e-4, "atol": 1e-4}
    np.testing.assert_allclose(sv.load(model)(inputs), expected, **tolerance)
    for suffix in ("h5", "keras"):
        model.save(tmp_path / f"model.{suffix}")
        imported = read_model(tmp_path / f"model.{suffix}")
        np.testing.assert_allclose(imported.network(inputs), expected, **tolerance)
        np.testing.assert_allclose(imported.replay(inputs[0]), expected[0], **tolerance)
        checked = imported.checked()
        assert (checked.runtime, checked.notes) == (imported.format, ())


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    folder = tmp_path_factory.mktemp("keras")
    model = randomized(sequential((4,), lq.layers.QuantDense(6, **BINARY), L.Dense(3, "softmax")))
    for suffix in ("h5", "keras"):
        model.save(folder / f"model.{suffix}")
    model.save_weights(folder / "weights.h5")
    return folder


def rewritten(source, target, change):
    with zipfile.ZipFile(source) as old, zipfile.ZipFile(target, "w") as new:
        config = json.loads(old.read("config.json"))
        change(config["config"]["layers"])
        for name in old.namelist():
            new.writestr(name, json.dumps(config) if name == "config.json" else old.read(name))
    return target


def test_files_are_read_without_tensorflow(saved):
    program = (
        "import sys; sys.modules.update(tensorflow=None, tf_keras=None, keras=None, larq=None)\n"
        "import stairverify\n"
        "assert not {'onnx', 'h5py', 'PIL'} & set(sys.modules)\n"
        "print(*map(stairverify.load, sys.argv[1:]))"
    )
    command = [sys.executable, "-c", program, saved / "model.h5", saved / "model.keras"]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    assert result.stdout.count("Network(4 -> 4 -> 3)") == 2
    assert "softmax is dropped" in result.stderr


@pytest.mark.parametrize("suffix", ["h5", "keras"])
def test_a_lambda_is_refused_and_never_run(suffix, tmp_path):
    mark = str(tmp_path / "ran")
    model = sequential((4,), L.Lambda(lambda x: (open(mark, "w").close(), x)[1], name="mine"))
    model.save(tmp_path / f"model.{suffix}")
    os.remove(mark)
    with pytest.raises(sv.InputError, match=r"layer 'mine' \(Lambda\): .* not supported"):
        sv.load(tmp_path / f"model.{suffix}")
    assert not os.path.exists(mark)


@pytest.mark.parametrize("key", ["kernel_initializer", "something_new"])
def test_a_module_that_a_file_names_is_never_imported(key, saved, tmp_path, monkeypatch):
    (tmp_path / "planted.py").write_text("def Zeros(): ...")
    monkeypatch.syspath_prepend(tmp_path)
    planted = {"module": "planted", "class_name": "Zeros", "config": {}, "registered_name": "Zeros"}
    path = rewritten(
        saved / "model.keras",
        tmp_path / "a.keras",
        lambda ls: ls[2]["config"].update({key: planted}),
    )
    assert read_model(path).checked().network.output_size == 3
    assert "planted" not in sys.modules


class Dense(L.Dense):
    def call(self, inputs):
        return super().call(inputs) ** 2


def in_training_mode():
    x = keras.Input((4,))
    return keras.Model(x, L.Dropout(0.5)(x, training=True))


def two_outputs():
    x = keras.Input((4,))
    return keras.Model(x, [L.Dense(2)(x), L.Dense(2)(x)])


REFUSED = {
    r"layer 'out' \(Dense\): the function 'softsign'.*train with": lambda: sequential(
        (4,), L.Dense(1, "softsign", name="out")
    ),
    r"\(LayerNormalization\)": lambda: sequential((4,), L.LayerNormalization()),
    "follows a softmax": lambda: sequential((4,), L.Softmax(), L.Dense(2)),
    r"\(LSTM\).*multiplies": lambda: sequential((4, 2), L.LSTM(2)),
    "its Sequential.*wrap each": lambda: sequential((4, 2), L.TimeDistributed(sequential((2,)))),
    "MagnitudeAwareSign averages": lambda: sequential((4,), Q.MagnitudeAwareSign()),
    "more weights than": lambda: sequential((4,), L.BatchNormalization(renorm=True)),
    "computes in mixed_float16": lambda: sequential((4,), L.Dense(2, dtype="mixed_float16")),
    "needs a fixed shape": lambda: sequential((None, 4), L.Dense(2)),
    "test_keras.Dense.*not supported": lambda: sequential((4,), Dense(2)),
    "training=True": in_training_mode,
    "2 outputs.*--model-output": two_outputs,
}


@pytest.mark.parametrize("message", REFUSED)
def test_refusal_names_the_cause(message):
    with pytest.raises(sv.InputError, match=message):
        sv.load(REFUSED[message]())


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_softmax_is_taken_for_the_scores_and_a_sigmoid_for_two_classes():
    x = keras.Input((4,))
    heads = {"z": L.Dense(3, "softmax")(x), "a": L.Dense(1, "sigmoid", name="flag")(x)}
    model, point = randomized(keras.Model(x, heads)), np.ones((1, 4))
    assert sv.load(model)(point).argmax() == np.argmax(model(point)["z"])
    label = int(model(point)["a"][0, 0] > 0.5)
    assert (
        sv.verify(sv.load(model, output="flag"), sv.Box.around(point[0], 1e-3), label).status
        == "robust"
    )


def test_a_function_that_only_shares_a_known_name_is_caught_by_the_runtime():
    def relu(x):
        return abs(x)

    with pytest.raises(sv.InputError, match="differ from those of Keras"):
        sv.load(sequential((4,), L.Activation(relu)))


def test_weights_alone_and_truncated_files_are_refused(saved, tmp_path):
    with pytest.raises(sv.InputError, match="only weights"):
        sv.load(saved / "weights.h5")
    for suffix in ("h5", "keras"):
        (tmp_path / "cut").write_bytes((saved / f"model.{suffix}").read_bytes()[:3000])
        with pytest.raises(sv.InputError, match="truncated"):
            sv.load(tmp_path / "cut")


def test_hdf5_may_not_point_at_other_files(saved, tmp_path):
    path = tmp_path / "model.h5"
    path.write_bytes((saved / "model.h5").read_bytes())
    with h5py.File(path, "a") as file:
        file["elsewhere"] = h5py.ExternalLink(saved / "weights.h5", "/")
    with pytest.raises(sv.InputError, match="points elsewhere"):
        sv.load(path)


def test_a_weight_on_a_threshold_is_noted_until_larq_settles_it(tmp_path):
    model = sequential((2,), lq.layers.QuantDense(1, use_bias=False, **dorefa(2)))
    model.set_weights([np.arctanh([[0.75], [0.5]])])
    model.save(tmp_path / "model.h5")
    imported = read_model(tmp_path / "model.h5")
    assert "install Larq" in imported.notes[0]
    assert imported.checked().notes == ()


@pytest.mark.parametrize("form", ["args", "vars", "vars_per_channel"])
def test_fake_quantization_moves_its_range_as_tensorflow_does(form):
    """In a symmetric range, zero lies on a tie between two levels."""
    rng, x = np.random.default_rng(0), np.float32([[-99], [0.013], [99]])
    theirs = getattr(tf.quantization, f"fake_quant_with_min_max_{form}")
    for _ in range(200):
        high, bits, narrow = (
            float(rng.uniform(0.1, 9)),
            int(rng.integers(2, 12)),
            rng.random() < 0.3,
        )
        ends = np.reshape([-high, high], (2, 1) if form.endswith("channel") else 2).tolist()
        ours = fake_quantize(x, *ends, bits, narrow)
        np.testing.assert_allclose(ours, theirs(x, *ends, bits, narrow), atol=1e-6 * high)
