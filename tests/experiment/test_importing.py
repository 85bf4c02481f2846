"""Networks from files, and how they are fed."""

import numpy as np
import pytest
from experiment.small_run import SmallRun

import stairverify as sv
from stairverify.experiment import admission, datasets, importing, networks
from stairverify.experiment.feed import Feed

COLOUR = np.arange(12, dtype=np.uint8) * 20


def test_a_box_is_the_same_on_every_scale():
    feed = Feed(
        shape=(2, 2, 3),
        input_range=(0, 1),
        mean=[0.1, 0.2, 0.3],
        std=[1, 2, 4],
        channels_first=True,
    )
    box = feed.box(feed.inputs(COLOUR), 0.2)
    for end, move in (box.lower, -0.1), (box.upper, 0.1):
        expected = ((COLOUR / 255 + move).clip(0, 1).reshape(2, 2, 3) - feed.mean) / feed.std
        assert end == pytest.approx(expected.transpose(2, 0, 1).ravel())
        assert feed.shaped(end) == pytest.approx(expected)


@pytest.mark.parametrize(("epsilon", "levels"), [(0.007843, 1), (0.016, 2), (0.0235, 2)])
def test_whole_numbers_move_by_whole_levels(epsilon, levels):
    feed = Feed(shape=(12,), input_range=(-128, 127), whole=True)
    box = feed.box(feed.inputs(COLOUR), epsilon)
    assert box.lower.tolist() == (COLOUR - 128.0 - levels).clip(-128).tolist()
    assert box.upper.tolist() == (COLOUR - 128.0 + levels).tolist()


@pytest.fixture
def colours(tmp_path):
    """A check of an entry for a network that takes [0, 1], with the channels first."""
    rng = np.random.default_rng(0)
    x, weights = rng.integers(0, 256, (300, 2, 2, 3)), rng.normal(size=(3, 12))
    network = sv.Network([sv.Layer(weights, -weights.sum(axis=1) / 2 + [0, 0.5, 1])])
    y = network(x.transpose(0, 3, 1, 2).reshape(300, -1) / 255).argmax(axis=1)
    network.save(tmp_path / "net.npz")

    def check(labels=y, **keys):
        np.savez(tmp_path / "own.npz", x_train=x, y_train=labels, x_test=x, y_test=labels)
        datasets.fetch({"file": str(tmp_path / "own.npz")}, None, tmp_path / "data.npz")
        entry = {"name": "net", "file": tmp_path / "net.npz", **keys}
        return importing.imported(entry, tmp_path / "data.npz")[1]

    return check


def test_a_wrong_feed_is_refused_with_the_right_keys(colours):
    remedy = r"fed wrongly.* It gets 100.0% with `input_range: \[0, 1\], channels_first: true`"
    for keys in {}, {"input_range": [0, 1]}, {"channels_first": True}:
        with pytest.raises(sv.InputError, match=remedy):
            colours(**keys)
    assert colours(input_range=[0, 1], channels_first=True).channels_first
    assert not colours(min_accuracy=0).channels_first
    with pytest.raises(sv.InputError, match="below its min_accuracy"):
        colours(min_accuracy=0.9)
    with pytest.raises(sv.InputError, match="about chance"):
        colours(np.arange(300) % 3)
    with pytest.raises(sv.InputError, match="one for each channel"):
        colours(mean=[0, 1])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_one_percent_of_accuracy_shows_a_scale_that_was_not_stated(data_dir, tmp_path):
    datasets.fetch("mnist", data_dir / "mnist", data := tmp_path / "mnist.npz")
    with pytest.raises(sv.InputError, match=r"95.7% .* 96.6% with `input_range: \[0, 1\]`"):
        importing.imported({"name": "net", "file": data_dir / "qonnx/TFC_2W2A.onnx"}, data)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_an_int8_file_is_verified_on_its_own_scale(data_dir, tmp_path):
    run, path = SmallRun(tmp_path), str(data_dir / "int8/strided_int8.tflite")
    datasets.fetch("mnist", data_dir / "mnist", run.data)
    entry = {"name": "net", "file": path}
    run.configure(["auto"], {"networks": [entry]})
    with pytest.raises(sv.InputError, match=r"takes int8.* input_range: \[-128, 127\]"):
        admission.check(run.config, ["net"], run.folder)

    entry |= {"input_range": [-128, 127], "min_accuracy": 0.97}
    network, feed = importing.imported(entry, run.data)
    networks.store(network, feed, run.network)
    run.configure(["auto"], {"networks": [entry]}, epsilons=[0.008, 0.5], images=1)
    proved, broken = run.finish().records
    assert (proved["status"], broken["status"]) == ("robust", "unsafe")
    witness, image = (
        np.array(broken["counterexample"]["input"]),
        datasets.read(run.data, "test")[0][0],
    )
    assert np.abs(witness + 128 - image).max() == 63
    outputs = np.ravel(network.runtime(witness))
    assert np.delete(outputs, 7).max() >= outputs[7]


@pytest.mark.parametrize(
    ("shape", "images", "message"),
    [
        ((3, 8, 8), 2, "Channels must come last"),
        ((64,), 2, "convolutions need"),
        ((8, 8), 3, "has 2 test"),
    ],
)
def test_what_does_not_fit_the_data_stops_the_run_before_any_job(run, shape, images, message):
    x, path = np.arange(2 * np.prod(shape)).reshape(2, *shape), run.folder / "own.npz"
    np.savez(path, x_train=x, y_train=[0, 1], x_test=x, y_test=[0, 1])
    entry = {"name": "a", "activation": "relu", "depth": 1, "width": 2}
    entry |= {"convolutions": [{"filters": 1, "kernel": 4}], "dataset": {"file": str(path)}}
    run.configure(others={"networks": [entry]}, images=images)
    with pytest.raises(sv.InputError, match=message):
        admission.check(run.config, [], run.folder)
