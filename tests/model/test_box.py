import pickle

import numpy as np
import pytest

import stairverify as sv


def test_a_step_counts_from_the_lower_end_and_zero_is_a_real_input():
    box = sv.Box([0.5, 0, -1], [3.4, 1, 1], step=[1, 0, 2])
    assert box.upper.tolist() == [2.5, 1, 1]
    assert box.clip(np.array([1.9, 0.3, 0.2])).tolist() == [1.5, 0.3, 1]
    assert np.array([1.5, 0.3, -1]) in box
    assert np.array([1.0, 0.3, -1]) not in box


def test_around_counts_from_x_and_keeps_to_the_clip_range():
    box = sv.Box.around([1, 254], 2.5, (0, 255), step=1)
    assert (box.lower.tolist(), box.upper.tolist()) == ([0, 252], [3, 255])
    assert pickle.loads(pickle.dumps(box)).clip(np.array([1.4, 300])).tolist() == [1, 255]


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(("scale", "offset"), [(1 / 255, 0), (2 / 255, -1)])
def test_no_pixel_is_lost_to_the_rounding_of_a_step(dtype, scale, offset):
    pixels = np.arange(256)
    x = (pixels * scale + offset).astype(dtype).clip(offset, 1)
    box = sv.Box.around(x, dtype(3 * scale), (offset, 1), step=scale)
    for end, wanted in (box.lower, pixels - 3), (box.upper, pixels + 3):
        assert np.array_equal(np.rint((end - offset) / scale), wanted.clip(0, 255))


@pytest.mark.parametrize(
    ("step", "message"), [(-1, "negative"), ([1, 1], "one number or 1"), (1e-30, "too small")]
)
def test_a_bad_step_is_named(step, message):
    with pytest.raises(sv.InputError, match=message):
        sv.Box([0], [1], step=step)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(("scale", "offset"), [(1 / 255, 0), (2 / 255, -1)])
def test_black_and_white_are_the_clip_itself_however_they_are_reached(dtype, scale, offset):
    pixels = np.arange(256)
    x = (pixels / 255 * (1 - offset) + offset).astype(dtype)
    darker = sv.Box.around(x, pixels * scale, (offset, 1), step=scale)
    brighter = sv.Box.around(x, (255 - pixels) * scale, (offset, 1), step=scale)
    assert (darker.clip(np.full(256, -9.0)) == offset).all()
    assert (brighter.clip(np.full(256, 9.0)) == 1).all()


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_proof_covers_the_pixels_at_the_ends_in_any_rounding(dtype):
    pixels = np.arange(256, dtype=dtype)
    for scaled in (lambda p: p / dtype(127.5) - 1, lambda p: (p * dtype(1 / 255) - 0.5) * 2):
        low, high = sv.Box.around(scaled(pixels), 6 / 255, (-1, 1), step=2 / 255).cover
        assert (low <= scaled((pixels - 3).clip(0))).all()
        assert (high >= scaled((pixels + 3).clip(0, 255))).all()


def test_a_last_point_that_falls_short_of_the_bound_by_rounding_is_the_bound():
    assert sv.Box([0], [0.9], step=0.3).upper[0] == 0.9 > 3 * 0.3
