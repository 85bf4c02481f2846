"""The builder of the outside data, on files of our own."""

import hashlib
from pathlib import Path

import h5py
import numpy as np
import pytest
from formats.onnx_models import run_onnxruntime


@pytest.fixture(autouse=True)
def _benchmarks(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[1] / "benchmarks")


def test_only_files_with_the_right_digest_are_kept_and_none_is_fetched_twice(tmp_path):
    from outside_data.files import download_all

    host, folder = tmp_path / "host", tmp_path / "data"
    (host / "commit").mkdir(parents=True)
    digest = hashlib.sha256(b"good").hexdigest()
    sources = {"commit": {f"in/{name}": [name, digest] for name in "abc"}}
    (host / "commit/a").write_bytes(b"good")
    (host / "commit/b").write_bytes(b"bad")
    wrong, absent = download_all(folder, host.as_uri(), sources)
    assert "b is damaged" in wrong
    assert "cannot download" in absent
    assert [path.name for path in folder.glob("in/*")] == ["a"]

    (host / "commit/a").rename(host / "commit/b")
    (host / "commit/c").write_bytes(b"good")
    (folder / "in/c").write_bytes(b"cut short")
    assert download_all(folder, host.as_uri(), sources) == []
    assert [path.read_bytes() for path in folder.glob("in/*")] == [b"good"] * 3


def test_both_forms_of_a_fixed_point_network_agree(tmp_path):
    from outside_data import fixed_point

    rng = np.random.default_rng(0)
    with h5py.File(tmp_path / "weights.h5", "w") as file:
        for name, shape in ("a", (9, 8)), ("b", (8, 3)):
            file[f"{name}/kernel:0"] = rng.normal(size=shape)
            file[f"{name}/bias:0"] = rng.normal(size=shape[1])
    layers = fixed_point.quantized_layers(tmp_path / "weights.h5", 6)
    (tmp_path / "model.onnx").write_bytes(fixed_point.as_onnx(layers).SerializeToString())
    pixels = rng.integers(256, size=(200, 9)).astype(float)
    scores = fixed_point._as_network(layers)(pixels)
    np.testing.assert_array_equal(run_onnxruntime(tmp_path / "model.onnx", pixels), scores)
    assert (scores.min(), scores.max()) == (-32, 31)
