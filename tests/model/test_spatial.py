import itertools

import numpy as np
import pytest
from scipy import sparse

import stairverify as sv


def patches(image, window, stride, padding, dilation=1, fill=0.0):
    padded = np.pad(image, ((0, 0), *padding), constant_values=fill)
    spans = [(size - 1) * dilation + 1 for size in window]
    starts = (
        range(0, n - span + 1, stride) for n, span in zip(padded.shape[1:], spans, strict=True)
    )
    for i, j in itertools.product(*starts):
        yield padded[:, i : i + spans[0] : dilation, j : j + spans[1] : dilation]


@pytest.mark.parametrize(
    ("stride", "dilation", "groups"), list(itertools.product([1, 2], repeat=3))
)
def test_convolution_equals_a_loop_over_patches(stride, dilation, groups):
    rng, padding = np.random.default_rng(0), ((1, 0), (2, 1))
    image, kernel, bias = (rng.normal(size=s) for s in ((4, 6, 5), (6, 4 // groups, 3, 2), 6))
    acts = [sv.relu(), sv.sign(), sv.absolute()] * 2
    options = {"stride": stride, "padding": padding, "dilation": dilation, "groups": groups}
    layer = sv.convolution(kernel, bias, image.shape, acts, **options)
    expected = [
        acts[o]((np.split(patch, groups)[o * groups // 6] * kernel[o]).sum() + bias[o])
        for o in range(6)
        for patch in patches(image, (3, 2), stride, padding, dilation)
    ]
    assert sparse.issparse(layer.weights)
    assert sv.Network([layer])(image.ravel()) == pytest.approx(expected)


@pytest.mark.parametrize(("window", "stride"), [((2, 2), 2), ((3, 3), 1), ((2, 3), 2)])
def test_max_pool_equals_a_loop_over_patches(window, stride):
    image, padding = np.random.default_rng(0).normal(size=(2, 5, 6)) - 5, ((1, 0), (0, 1))
    net = sv.Network(sv.max_pool(image.shape, window, stride=stride, padding=padding))
    found = [p.max(axis=(1, 2)) for p in patches(image, window, stride, padding, fill=-np.inf)]
    assert net(image.ravel()) == pytest.approx(np.transpose(found).ravel())


def test_a_large_convolution_is_never_dense():
    layer = sv.convolution(np.ones((4, 3, 3, 3)), np.zeros(4), (3, 128, 128), padding=1)
    assert layer.weights.shape == (4 * 128**2, 3 * 128**2)  # 26 GB if dense
    assert layer.weights.nnz == 12 * (3 * 128 - 2) ** 2


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: sv.convolution(np.ones((1, 2, 3, 3)), [0], (1, 5, 5)), "does not fit 1 channels"),
        (lambda: sv.convolution(np.ones((1, 1, 7, 7)), [0], (1, 5, 5)), "does not fit in"),
        (lambda: sv.max_pool((1, 4, 4), (2, 2, 2)), "window must be one number or 2"),
        (lambda: sv.max_pool((1, 4, 4), 2, padding=2), "nothing but padding"),
    ],
)
def test_bad_shapes_are_named(make, message):
    with pytest.raises(sv.InputError, match=message):
        make()
