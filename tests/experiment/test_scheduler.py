from types import SimpleNamespace

import pytest
from snakemake.scheduling import job_scheduler

from stairverify.experiment import scheduler


@pytest.mark.parametrize(("repaired", "timers"), [(False, 50), (True, 1)])
def test_ended_jobs_add_no_timers_to_snakemakes_scheduler(monkeypatch, repaired, timers):
    started, clock = [], SimpleNamespace(monotonic=lambda: 100.0)
    monkeypatch.setattr(scheduler, "time", clock)
    monkeypatch.setattr(
        job_scheduler.threading.Timer, "start", lambda t: started.append(t.interval)
    )
    theirs = object.__new__(job_scheduler.JobScheduler)
    if repaired:
        scheduler.keep_one_timer(theirs)

    for _ in range(50):
        theirs._schedule_reevalutation(1)
    assert started == [1] * timers

    # A job that the rate limit holds back still needs the next one.
    clock.monotonic = lambda: 101.0
    theirs._schedule_reevalutation(1)
    assert len(started) == timers + 1


def test_another_scheduler_is_left_as_it_is():
    scheduler.keep_one_timer(other := SimpleNamespace())
    assert not vars(other)
