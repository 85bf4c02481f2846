"""Time limits and caches: no answer is lost to them, and each says what stopped it."""

import errno
import time
from typing import Annotated

import numpy as np
import pytest
from numba.core.caching import IndexDataCacheFile

import stairverify as sv
from stairverify import compiled
from stairverify.cli.alarm import Alarm, alarm
from stairverify.deadline import Deadline, import_off_the_clock
from stairverify.mip.solvers.certified import CertifiedLp, Relaxed
from stairverify.model.shapes import F64
from stairverify.proof.ledger import Ledger
from stairverify.search import lines
from stairverify.search.deeppoly import bound_rows


def test_neither_a_deadline_nor_its_alarm_counts_the_time_of_compiling(tmp_path, monkeypatch):
    (tmp_path / "slow_kernels.py").write_text("import time; time.sleep(0.6)")
    monkeypatch.syspath_prepend(tmp_path)
    deadline = Deadline.after(0.3)
    with alarm(deadline):
        import_off_the_clock("slow_kernels")
        assert not deadline.passed
    with pytest.raises(Alarm), alarm(deadline):
        time.sleep(30)


def test_a_kernel_runs_without_its_cache_on_a_full_disk(monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    def total(values: Annotated[F64, "values"]) -> float:
        return values[0] + values[1]

    monkeypatch.setattr(compiled, "_caching", True)
    monkeypatch.setattr(IndexDataCacheFile, "save", full)
    assert compiled.kernel()(total)(np.array([1.0, 2.0])) == 3


@pytest.mark.parametrize("method", ["deeppoly", "auto"])
def test_bounds_that_overflow_for_lack_of_time_are_a_time_out(method):
    rng = np.random.default_rng(0)
    layers = [
        sv.Layer(np.linalg.qr(rng.normal(size=(40, 40)))[0], np.zeros(40)) for _ in range(230)
    ]
    net, x = sv.Network(layers), rng.normal(size=40)
    verdict = sv.verify(net, sv.Box.around(x, 1e-6), int(net(x).argmax()), method, time_limit=0)
    assert (verdict.upper, verdict.reason, verdict.statistics.timed_out) == (
        np.inf,
        "timeout",
        True,
    )


def test_tangents_are_given_up_when_the_time_is_over(monkeypatch):
    monkeypatch.setattr(lines, "_POINTS_AT_ONCE", 1)
    net = sv.Network([sv.Layer(np.ones((5, 1)), np.zeros(5), sv.relu())])
    (stage,) = bound_rows(net, sv.Box([-1], [1]), np.eye(5)).stages
    assert np.count_nonzero(lines.least_area_slopes(stage, Deadline.after(0))[0]) == 1


def test_rounds_of_cuts_that_stall_end_in_a_small_program(monkeypatch):
    rng, bounds = np.random.default_rng(0), []
    hidden = sv.Layer(rng.normal(size=(4, 30)), np.zeros(4), sv.dorefa(3))
    net, solve = sv.Network([hidden, sv.Layer(np.ones((1, 4)), [0])]), CertifiedLp.solve

    def stalling(lp, objective, deadline):
        """Each point is cut off, and the bound hardly moves."""
        found = solve(lp, objective, deadline)
        point = found.point.copy()
        point[:30] = rng.choice([-0.1, 0.1], 30)
        return Relaxed(9 + 2.0 ** -len(bounds), point)

    monkeypatch.setattr(CertifiedLp, "solve", stalling)
    monkeypatch.setattr(Ledger, "accept", lambda ledger, violation, bound: bounds.append(bound))
    sv.maximize(net, sv.Box.around(np.zeros(30), 0.1), [1], "cayley-lp")
    assert 20 < len(bounds) < 50
