"""The layout of Keras 3's files, written out here as Keras 3 does not run on Larq's NumPy."""

import numpy as np
import pytest
from formats.keras_files import KERNEL, archive, functional_model

import stairverify as sv
from stairverify.formats.models import read_model


def test_a_functional_model_with_an_operation(tmp_path):
    path = tmp_path / "model.keras"
    path.write_bytes(archive(functional_model()))
    x = np.array([1.0, -2.0, 0.5])
    hidden = np.clip(x @ KERNEL / 6 + 0.5, 0, 1)
    expected = (np.where(x < 0, 0.25 * x, x) + hidden - 1.5) @ (2 * KERNEL)
    np.testing.assert_allclose(read_model(path).network(x), expected)


def test_weights_of_another_layer_are_refused(tmp_path):
    model = functional_model()
    model["config"]["layers"].reverse()
    path = tmp_path / "model.keras"
    path.write_bytes(archive(model))
    with pytest.raises(sv.InputError, match="weights in its place belong to 'last'"):
        sv.load(path)
