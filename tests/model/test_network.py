import numpy as np
import pytest
from scipy import sparse

import stairverify as sv


def test_skips_and_mixed_activations_by_hand():
    net = sv.Network(
        [
            sv.Layer([[1, -1], [1, 1], [2, 0]], [0, 0, 1], [sv.relu(), sv.sign(), None]),
            sv.Layer(sparse.coo_matrix([[1, 0, 10, 100, 1000]]), [0.5], inputs=(0, 1)),
        ]
    )
    assert net([3, -4]).tolist() == [3 + 70 - 100 + 7000 + 0.5]
    assert net([[3, -4], [0, 0]]).tolist() == [[6973.5], [1100.5]]


def test_a_layer_keeps_its_own_read_only_copy():
    weights = np.ones((1, 1))
    layer = sv.Layer(weights, [0])
    weights[0, 0] = 5
    assert sv.Network([layer])([1]) == [1]
    with pytest.raises(ValueError, match="read-only"):
        layer.weights[0, 0] = 2


ONE = sv.Layer([[1]], [0])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: sv.Layer([[1, 2]], [0, 0]), "bias .* must have 1"),
        (lambda: sv.Layer([[np.inf]], [0]), "weights must be finite"),
        (lambda: sv.Layer(sparse.csr_array([[np.nan]]), [0]), "weights must be finite"),
        (lambda: sv.Layer([[1j]], [0]), "real numbers"),
        (lambda: sv.Layer([[1]], [0], sv.relu), "such as relu"),
        (lambda: sv.Layer([[1]], [0], [None, None]), "1 neurons but 2"),
        (lambda: sv.Layer([[1]], [0], inputs=(-1,)), "at least 0"),
        (lambda: sv.Network([]), "at least one Layer"),
        (lambda: sv.Network([ONE, sv.Layer([[1, 1]], [0])]), "layer 2 reads 1 values"),
        (lambda: sv.Network([ONE, sv.Layer([[1]], [0], inputs=(2,))]), "not an earlier layer"),
        (lambda: sv.Network([ONE])([1, 2]), r"shape \(1,\)"),
        (lambda: sv.Box([0, 2], [1, 1]), "empty: input 1"),
        (lambda: sv.Box([0], [np.inf]), "finite"),
        (lambda: sv.Box.around([0], -0.1), "negative"),
        (lambda: sv.Box.around([255], 0.1, clip=(-1, 1)), "255, outside the clip range"),
        (lambda: sv.Box.around([0], 0.1, clip=1), "pair"),
    ],
)
def test_bad_definitions_are_named(make, message):
    with pytest.raises(sv.InputError, match=message):
        make()


def test_a_box_is_clipped():
    box = sv.Box.around([-1, 0, 1], 0.25, clip=(-1, 1))
    assert (box.lower.tolist(), box.upper.tolist()) == ([-1, -0.25, 0.75], [-0.75, 0.25, 1])
