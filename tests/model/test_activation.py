import numpy as np
import pytest

import stairverify as sv


@pytest.mark.parametrize("bits", [1, 2, 4, 8, 16])
def test_dorefa_is_the_nearest_level(bits):
    t, gaps = np.random.default_rng(0).uniform(-1.3, 1.3, 2000), 2**bits - 1
    expected = 2 * np.round((t.clip(-1, 1) + 1) / 2 * gaps) / gaps - 1
    assert sv.dorefa(bits)(t) == pytest.approx(expected, abs=1e-12)


@pytest.mark.parametrize(
    ("act", "t", "expected"),
    [
        (sv.dorefa(1), [0, 1e-9], [-1, 1]),
        (sv.dorefa(2), [-2 / 3, 0, 2 / 3], [-1, 1 / 3, 1 / 3]),
        (sv.sign(), [-1e-300, 0], [-1, 1]),
        (sv.heaviside(), [0, 1e-300], [0, 1]),
        (sv.ternary(0.5), [-0.5, -0.49, 0.49, 0.5], [-1, 0, 0, 1]),
        (sv.relu(), [-2, 3], [0, 3]),
        (sv.leaky_relu(0.5), [-2, 3], [-1, 3]),
        (sv.absolute(), [-2, 3], [2, 3]),
        (sv.clipped_relu(2), [-1, 1, 3], [0, 1, 2]),
        (sv.hard_tanh(), [-2, 0.5, 2], [-1, 0.5, 1]),
        (sv.steps([0, 1], [5, 3, 4]), [-1, 0, 1], [5, 3, 4]),
        (sv.interpolate(np.square, 0, 2, 2), [-1, 0.5, 1.5, 3], [-1, 0.5, 2.5, 7]),
    ],
)
def test_values_and_ties(act, t, expected):
    assert act(t).tolist() == expected


def test_equal_functions_are_equal():
    assert sv.relu() == sv.PiecewiseLinear([-0.0], [0, 1], [0, 0]) != sv.absolute()
    assert len({sv.dorefa(3), sv.dorefa(3), sv.dorefa(2)}) == 2


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: sv.PiecewiseLinear([1, 1], [0, 0, 0], [0, 1, 2]), "rise strictly"),
        (lambda: sv.PiecewiseLinear([0], [0], [0, 1]), "slopes .* must have 2"),
        (lambda: sv.PiecewiseLinear([np.nan], [0, 0], [0, 1]), "finite"),
        (lambda: sv.dorefa(0), "from 1 to 16"),
        (lambda: sv.dorefa(2.5), "whole number"),
        (lambda: sv.ternary(0), "positive"),
        (lambda: sv.hard_tanh(1, -1), "must be below"),
        (lambda: sv.interpolate(lambda t: np.nan, 0, 1, 4), "finite"),
    ],
)
def test_bad_definitions_are_named(make, message):
    with pytest.raises(sv.InputError, match=message):
        make()
