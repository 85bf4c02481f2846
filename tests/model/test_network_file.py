import json
from pathlib import Path

import numpy as np
import pytest
from random_models import SHAPES, samples, tiny_problem
from scipy import sparse

import stairverify as sv


@pytest.mark.parametrize("shape", SHAPES)
def test_a_network_comes_back_whole(shape, tmp_path):
    net, box, rng = tiny_problem(0, shape)
    net.save(tmp_path / "net")
    loaded, x = sv.load(tmp_path / "net"), samples(box, rng)
    assert np.array_equal(loaded(x), net(x))
    for ours, theirs in zip(net.layers, loaded.layers, strict=True):
        assert (ours.activation, ours.inputs) == (theirs.activation, theirs.inputs)
        assert sparse.issparse(ours.weights) == sparse.issparse(theirs.weights)
    assert [path.name for path in tmp_path.iterdir()] == ["net"]


def test_version_1_still_opens():
    """The file must never be regenerated: it stands for those that users have."""
    net = sv.load(Path(__file__).with_name("version1.npz"))
    assert net([[3, -4], [0, 0]]).tolist() == [[6973.5], [1100.5]]


def test_version_2_still_opens():
    """Like the above, with a convolution, allowances and a dropped softmax."""
    net = sv.load(Path(__file__).with_name("version2.npz"))
    assert net(np.arange(16) / 16).tolist() == [6.5, 5]
    assert (net.arithmetic, net.resolution) == ("runtime", 2**-15)
    assert net.layers[0].operator.kernel.shape == (1, 1, 2, 2)
    assert net.layers[1].allowance.relative[0] == pytest.approx(7 * 2**-24, rel=1e-6)


def altered(path, change):
    tiny_problem(0, "pooled")[0].save(path)
    with np.load(path) as archive:
        arrays = dict(archive)
    header = json.loads(arrays["header"].tobytes())
    change(header, arrays)
    np.savez(path, **arrays | {"header": np.frombuffer(json.dumps(header).encode(), np.uint8)})
    return path


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda header, _: header.update(version=4), "version 4.*upgrade"),
        (lambda header, _: header.update(layers=None), "damaged"),
        (lambda _, arrays: arrays.pop("layer0.bias"), "damaged"),
        (lambda _, arrays: arrays["layer0.indices"].fill(10**6), "damaged"),
        (lambda _, arrays: arrays["layer0.bias"].fill(np.nan), "finite"),
        (lambda _, arrays: arrays.update({"layer0.bias": np.array([{}])}), "damaged"),
    ],
)
def test_bad_files_are_refused(change, message, tmp_path):
    with pytest.raises(sv.InputError, match=message):
        sv.load(altered(tmp_path / "net.npz", change))


def test_damage_gives_an_error_or_the_same_network(tmp_path):
    net, box, rng = tiny_problem(0, "pooled")
    path, refused = tmp_path / "net.npz", 0
    net.save(path)
    whole = np.frombuffer(path.read_bytes(), np.uint8)
    for trial in range(300):
        damaged = whole[: rng.integers(whole.size) if trial % 5 == 0 else None].copy()
        damaged[rng.integers(damaged.size + 1) :][:1] = rng.integers(256)
        path.write_bytes(damaged.tobytes())
        try:
            assert np.array_equal(sv.load(path)(box.centre), net(box.centre))
        except sv.InputError:
            refused += 1
    assert refused > 100


def test_saving_into_a_missing_folder_is_named(tmp_path):
    with pytest.raises(sv.InputError, match="cannot write"):
        tiny_problem(0)[0].save(tmp_path / "missing" / "net.npz")
