"""Faults that are planted in an imported int8 CNN, which the comparison must find."""

import re
import shutil
import sys
from dataclasses import replace

import numpy as np
import onnx
import pytest
from formats.onnx_models import make, quantize_static
from onnx import numpy_helper

import stairverify as sv
from stairverify.formats.import_check import samples
from stairverify.formats.models import read_model
from stairverify.formats.onnx import runtimes
from stairverify.formats.onnx.rewrites import REWRITTEN

SHAPE = [1, 1, 7, 7]
IMAGES = np.random.default_rng(0).integers(256, size=(20, *SHAPE)) / 255


def cnn(g, x):
    first = g.Relu(g.Conv(x, g.normal(2, 1, 3, 3) / 2, g.normal(2) / 4 + 1))
    pooled = g.MaxPool(first, kernel_shape=[2, 2])
    second = g.Relu(g.Conv(pooled, g.normal(3, 2, 2, 2) / 2, g.normal(3) / 4 + 1))
    return g.Gemm(g.Flatten(second), g.normal(27, 3), g.normal(3))


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    path = tmp_path_factory.mktemp("int8") / "float.onnx"
    onnx.save(onnx.shape_inference.infer_shapes(make(SHAPE, cnn, seed=3)), path)
    return quantize_static(path, IMAGES)


@pytest.fixture(params=["onnxruntime", "NumPy in float32"])
def sound(request, path, monkeypatch):
    if request.param != "onnxruntime":
        monkeypatch.setitem(sys.modules, "onnxruntime", None)
    model = read_model(path)
    return replace(model.in_own_runtime(model), in_own_runtime=None, advise=None)


def first_changed(change):
    def changed(values):
        values = values.copy()
        values.flat[0] = change(int(values.flat[0]))
        return values

    return changed


# Which input of a layer is changed, which input of its DequantizeLinear, and how.
FAULTS = {
    "one bias": (2, 0, first_changed(lambda bias: bias + 300)),
    "one weight": (1, 0, first_changed(lambda weight: weight - 8 * np.sign(weight or 1))),
    "zero point": (0, 2, first_changed(lambda zero: zero + 1)),
    "transposed": (1, 0, lambda kernel: kernel.swapaxes(-1, -2).reshape(kernel.shape)),
}


def misread(path, layer, operand, part, change):
    """What a reader with this fault would make of the file."""
    proto = onnx.load(path)
    weighted = [node for node in proto.graph.node if node.op_type in ("Conv", "Gemm")][layer]
    (reader,) = (node for node in proto.graph.node if weighted.input[operand] in node.output)
    (stored,) = (each for each in proto.graph.initializer if each.name == reader.input[part])
    reader.input[part] = "misread"
    values = change(numpy_helper.to_array(stored))
    proto.graph.initializer.append(numpy_helper.from_array(values, "misread"))
    onnx.save(proto, path.with_name("misread.onnx"))
    return read_model(path.with_name("misread.onnx"))


def test_a_sound_import_passes(sound, request):
    checked = sound.checked(IMAGES.reshape(20, -1))
    assert (checked.runtime, checked.notes) == (request.node.callspec.params["sound"], ())


@pytest.mark.parametrize(
    ("fault", "layer"),
    [
        pytest.param(fault, layer, marks=[] if at % 3 == layer else pytest.mark.slow)
        for at, fault in enumerate(FAULTS)
        for layer in range(3)
    ],
)
def test_a_fault_in_any_layer_is_found(sound, path, fault, layer):
    wrong = misread(path, layer, *FAULTS[fault])
    with pytest.raises(sv.InputError, match=f"differ from those of {sound.runtime}"):
        replace(sound, network=wrong.network, probes=wrong.probes).checked()


def test_negated_outputs_are_found(sound):
    network = sound.network.changed(layers=[*sound.network.layers, sv.Layer(-np.eye(3), [0] * 3)])
    with pytest.raises(sv.InputError, match="its outputs, by"):
        replace(sound, network=network).checked()


def test_a_float_bias_between_quantizers_is_noted_though_few_inputs_show_it(path, tmp_path):
    shutil.copy(path.with_name("float.onnx"), tmp_path)
    exported = quantize_static(
        tmp_path / "float.onnx", IMAGES, extra_options={"QuantizeBias": False}
    )
    assert REWRITTEN in str(read_model(exported).checked().notes)
    assert REWRITTEN not in str(read_model(path).checked().notes)


def test_saturation_in_a_default_session_is_noted_with_the_remedy(path, monkeypatch):
    """Only some processors saturate, so here every default session loses its best class."""
    start = runtimes._start_onnxruntime

    def saturating(proto, kind="plain"):
        run = start(proto, "precise" if kind == "default" else kind)
        return (lambda x: [-run(x)[0]]) if kind == "default" else run

    monkeypatch.setattr(runtimes, "_start_onnxruntime", saturating)
    (note,) = read_model(path).checked(IMAGES.reshape(20, -1)).notes
    assert re.search(r"on (\d+) inputs tried, .* outputs of \1 and the class of \1", note)
    assert "session.x64quantprecision=1" in note


@pytest.mark.parametrize("reduce_range", [False, True])
def test_saturation_is_noted_though_no_input_shows_it(reduce_range, path, tmp_path, monkeypatch):
    assert runtimes._processor_saturates() in (False, True)
    monkeypatch.setattr(runtimes, "_processor_saturates", lambda: True)
    monkeypatch.setattr(runtimes, "_differ", lambda *outputs: False)
    shutil.copy(path.with_name("float.onnx"), tmp_path)
    exported = quantize_static(tmp_path / "float.onnx", IMAGES, reduce_range=reduce_range)
    assert ("saturate" in str(read_model(exported).checked().notes)) != reduce_range


def test_a_default_session_is_tried_on_a_float_graph_too(path, monkeypatch):
    start = runtimes._start_onnxruntime

    def faulty(proto, kind="plain"):
        run = start(proto, kind)
        return (lambda x: [run(x)[0] + 1]) if kind == "default" else run

    assert read_model(path.with_name("float.onnx")).checked().notes == ()
    monkeypatch.setattr(runtimes, "_start_onnxruntime", faulty)
    assert read_model(path.with_name("float.onnx")).checked().notes == (REWRITTEN,)


def test_samples_of_an_integer_input_are_whole_and_in_the_range():
    net = sv.Network([sv.Layer(np.ones((1, 9)), [0])], input_type="int8")
    assert set(samples(net, (0.5, 3.5), None).ravel()) == {1, 2, 3}
    for empty in (0.2, 0.8), (200, 300):
        with pytest.raises(sv.InputError, match="takes int8, which has no value from"):
            samples(net, empty, None)
