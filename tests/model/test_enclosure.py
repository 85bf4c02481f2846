"""Smooth functions: their enclosures against definitions written out here, and their proofs."""

import json
import math
import pickle
from pathlib import Path

import numpy as np
import pytest

import stairverify as sv
from stairverify.model.enclosure import UNKNOWN, Enclosure, enclosure_of
from stairverify.model.smooth import SMOOTH, TAIL, TAIL_ERROR
from stairverify.proof.envelope import corners_of
from stairverify.verifiers.methods import METHODS
from stairverify_audit.smooth import FUNCTIONS

FINE, COARSE = 2.0**-16, 2.0**-12


def _softplus(t):
    return max(t, 0) + math.log1p(math.exp(-abs(t)))


DEFINITIONS = {
    "sigmoid": lambda t: (1 + math.tanh(t / 2)) / 2,
    "tanh": math.tanh,
    "erf": math.erf,
    "softplus": _softplus,
    "elu": lambda t: t if t > 0 else math.exp(t) - 1,
    "gelu": lambda t: t / 2 * math.erfc(-t / math.sqrt(2)),
    "gelu-tanh": lambda t: t / 2 * (1 + math.tanh((2 / math.pi) ** 0.5 * (t + 0.044715 * t**3))),
    "silu": lambda t: t * (1 + math.tanh(t / 2)) / 2,
    "mish": lambda t: t * math.tanh(_softplus(t)),
    "hard-swish": lambda t: t * (min(max(t + 3, 0), 6) / 6),
    "exp": lambda t: math.exp(t) if t < 700 else math.inf,
    "square": lambda t: t * t,
}


def between(function, *after):
    return sv.Network([sv.Layer([[1]], [0], function), sv.Layer([[1]], [0]), *after])


@pytest.mark.parametrize("name", SMOOTH)
@pytest.mark.parametrize("width", [FINE, COARSE])
def test_an_enclosure_holds_everywhere_and_is_narrow(name, width):
    enclosure, rng = enclosure_of(SMOOTH[name], width), np.random.default_rng(0)
    points, far = enclosure.breakpoints, 10 ** rng.uniform(-5, 60, 2000)
    inside = points[:-1] + np.diff(points) * np.array([[0.0], [0.3], [0.5], [0.999]])
    t = np.concatenate([inside.ravel(), points, far, -far, rng.uniform(-50, 50, 5000)])
    exact, pieces = np.array([DEFINITIONS[name](each) for each in t.tolist()]), enclosure(t)
    assert ((pieces == UNKNOWN) | (np.abs(exact - pieces) <= enclosure.width(pieces))).all()
    assert (pieces[np.abs(t) < 39] < UNKNOWN).all()
    assert enclosure.absolute < 2 * width
    assert not corners_of((enclosure,)).deviation.any()
    np.testing.assert_allclose(between(enclosure)(t[:, None])[:, 0], exact, 1e-12, 1e-13)


@pytest.mark.parametrize("name", SMOOTH)
def test_what_the_width_rests_on(name):
    """In the checker too: the asymptotes, and the bound on the second derivative."""
    smooth, step = SMOOTH[name], 2.0**-8
    t = np.arange(-45, 45, step)
    with np.errstate(over="ignore"):
        np.testing.assert_allclose(FUNCTIONS[name][0](t), smooth(t), 1e-13, 1e-15)
    bends = np.abs(np.diff(smooth(t), 2)) / step**2
    assert ((bends <= smooth.curvature(t[2:])) | np.isin(t[1:-1], smooth.kinks)).all()
    assert name == "exp" or smooth.curvature(t) == 2
    assert smooth.rises == (np.diff(smooth(t)) >= -1e-15).all()
    assert all(kink % 1 == 0 for kink in smooth.kinks)
    for side, sign in (smooth.left, -1), (smooth.right, 1):
        if isinstance(side, tuple):
            far = sign * TAIL * np.geomspace(1, 1e9, 500)
            assert np.abs(smooth(far) - np.polyval(side, far)).max() <= TAIL_ERROR


def coarse_tanh():
    """Three pieces, which lie 0.238 above the function at 1, and as far below at -1."""
    return Enclosure(SMOOTH["tanh"], [-1, 1], [0, 1, 0], [-1, 0, 1])


@pytest.mark.parametrize("method", METHODS)
def test_every_method_bounds_the_function_and_not_its_pieces(method):
    net = between(coarse_tanh())
    assert net.arithmetic == net.in_real_arithmetic.arithmetic == "real"
    best = sv.maximize(net.in_real_arithmetic, sv.Box([0.8], [1.2]), [-1], method)
    assert best.lower - 1e-15 <= -math.tanh(0.8) <= best.upper


def test_a_width_that_is_too_small_gives_a_bound_that_an_input_exceeds(monkeypatch):
    monkeypatch.setattr(Enclosure, "_widest_gap", lambda self: 1e-6)
    with pytest.raises(sv.SolverError, match="exceeds"):
        sv.maximize(between(coarse_tanh()), sv.Box([0.8], [1.2]), [-1], "deeppoly")


@pytest.mark.parametrize(("name", "far"), [("exp", 500), ("square", 1e30), ("square", -1e30)])
@pytest.mark.parametrize("method", ["deeppoly", "bigm-mip", "auto"])
def test_nothing_is_proved_beyond_an_enclosure(name, far, method):
    """The output reaches zero only far outside the pieces."""
    first = sv.Layer([[1]], [0], enclosure_of(SMOOTH[name], FINE))
    net = sv.Network([first, sv.Layer([[1e-150 if name == "exp" else 1e-50]], [-1])])
    assert net([far])[0] > 0
    assert sv.verify(net, sv.Box(*sorted([[0], [far]])), 0, method).status != "robust"
    assert sv.verify(net, sv.Box([-30], [30]), 0, method).status == "robust"


def test_a_network_keeps_its_functions_when_it_is_saved_or_sent(tmp_path):
    net = between(enclosure_of(SMOOTH["gelu"], COARSE))
    net.save(tmp_path / "net")
    for copy in sv.load(tmp_path / "net"), pickle.loads(pickle.dumps(net)):
        assert copy([0.3]) == net([0.3]) != net.layers[0].table(np.array([0.3]))
        assert copy.arithmetic == "real"
        assert np.array_equal(copy.layers[1].allowance.table, net.layers[1].allowance.table)


@pytest.mark.parametrize(("function", "version"), [(sv.relu(), 2), (coarse_tanh(), 3)])
def test_only_a_smooth_function_needs_the_new_format(function, version, tmp_path):
    between(function).save(tmp_path / "net.npz")
    assert json.loads(np.load(tmp_path / "net.npz")["header"].tobytes())["version"] == version


def test_version_3_still_opens():
    """The file must never be regenerated. It holds `exp(x) - 2 tanh(x)` with an allowance."""
    net = sv.load(Path(__file__).with_name("version3.npz"))
    assert net([0.5])[0] == pytest.approx(math.exp(0.5) - 2 * math.tanh(0.5), abs=1e-14)
    assert net.arithmetic == "runtime"
    assert sv.verify(net, sv.Box([-5], [5]), 1).status == "robust"


def test_pieces_that_cannot_stand_for_a_function_are_refused():
    with pytest.raises(sv.InputError, match="do not end as"):
        Enclosure(SMOOTH["exp"], [0], [0, 1], [0, 1])
    with pytest.raises(sv.InputError, match="followed by another layer"):
        sv.Network([sv.Layer([[1]], [0], coarse_tanh())])
