"""ConvTranspose and Resize against onnxruntime."""

import numpy as np
import pytest
from formats.onnx_models import assert_agrees_with_onnxruntime, save

from stairverify.formats.enclosure import enclose
from stairverify.formats.models import read_model

IMAGE = [1, 4, 3, 5]
TRANSFORMATIONS = ["half_pixel", "pytorch_half_pixel", "align_corners", "asymmetric"]


@pytest.mark.parametrize(
    "attributes",
    [
        {},
        {"pads": [0, 2, 1, 0], "strides": [2, 3], "output_padding": [1, 2]},
        {"dilations": [2, 3], "pads": [1, 1, 1, 1], "group": 2},
        {"group": 4, "auto_pad": "SAME_UPPER", "strides": [2, 1]},
        {"auto_pad": "SAME_LOWER", "strides": [2, 1]},
        {"auto_pad": "VALID", "strides": [4, 1]},
        {"output_shape": [6, 11], "strides": [2, 2]},
    ],
    ids=str,
)
def test_conv_transpose_attributes(attributes, tmp_path):
    def body(g, x):
        kernel = g.normal(4, 8 // attributes.get("group", 1), 3, 2)
        return g.ConvTranspose(g.Add(x, 1.0), kernel, g.normal(8), **attributes)

    assert_agrees_with_onnxruntime(save(tmp_path, IMAGE, body))


@pytest.mark.parametrize("transformation", TRANSFORMATIONS)
@pytest.mark.parametrize(
    "attributes",
    [{"mode": "linear"}, {"nearest_mode": "floor"}],
    ids=str,
)
def test_resize_attributes(transformation, attributes, tmp_path):
    def body(g, x):
        options = {"coordinate_transformation_mode": transformation, **attributes}
        scaled = g.Resize(x, "", np.float32([1, 1, 2, 1.5]), **options)
        return g.Resize(scaled, "", "", [1, 4, 14, 3], **options)

    assert_agrees_with_onnxruntime(save(tmp_path, IMAGE, body))


def test_a_place_that_is_rounded_off_its_pixel_takes_in_the_neighbours(tmp_path):
    def body(g, x):
        return g.Resize(x, "", np.float32([1, 3]), mode="linear")

    network = read_model(save(tmp_path, [1, 3], body)).network
    outputs = enclose(network, np.array([1e6, 0, 1e6]))[-1]
    assert network([1e6, 0, 1e6])[4] == 0
    assert 1e6 * 2.0**-23 < outputs.high[4] < 20


@pytest.mark.parametrize("mode", ["nearest", "linear"])
@pytest.mark.parametrize(("kind", "opset"), [("Upsample", 9), ("Resize", 10)])
def test_older_opsets(kind, opset, mode, tmp_path):
    def body(g, x):
        return getattr(g, kind)(x, np.float32([1, 1, 3, 1.5]), mode=mode)

    assert_agrees_with_onnxruntime(save(tmp_path, IMAGE, body, opset))
