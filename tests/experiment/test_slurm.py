"""The real executor's polling, with `printf` in the place of `squeue`."""

import asyncio
from unittest.mock import MagicMock

import pytest
import snakemake_executor_plugin_slurm as plugin

from stairverify import StairverifyError
from stairverify.experiment.slurm import notice_ended_jobs


@pytest.fixture
def poll(monkeypatch):
    """From what `squeue` says of each job: the jobs that are still waited for, and the failed."""
    monkeypatch.setattr(plugin, "query_job_status", plugin.query_job_status)
    monkeypatch.setattr(plugin, "get_min_job_age", lambda: 300)

    def poll(**states):
        lines = "".join(f"{job}|{state}\\n" for job, state in states.items())
        command = f"printf '{lines}'" if lines else "false"
        monkeypatch.setattr(plugin, "query_job_status_squeue", lambda _: command)
        executor = MagicMock(_status_query_calls=0, _status_query_min_seconds=None)
        executor.configure_mock(_status_query_max_seconds=0, next_seconds_between_status_checks=1)
        executor.get_status_command.return_value = "squeue"
        settings = executor.workflow.executor_settings
        settings.configure_mock(status_attempts=1, init_seconds_before_status_checks=1)
        jobs = [MagicMock(external_jobid=job) for job in states or ["a"]]

        async def waited_for():
            return [job async for job in plugin.Executor.check_active_jobs(executor, jobs)]

        waiting = [job.external_jobid for job in asyncio.run(waited_for())]
        failed = [call.args[0].external_jobid for call in executor.report_job_error.call_args_list]
        return waiting, failed

    return poll


def test_the_executor_still_needs_the_repair(poll):
    for _ in range(2):
        assert poll(a="CANCELLED by 1000", b="PREEMPTED") == (["a", "b"], [])


def test_cancelled_and_preempted_jobs_fail_but_a_requeued_one_is_waited_for(poll):
    notice_ended_jobs()
    first = poll(a="CANCELLED by 1000", b="PREEMPTED", c="PREEMPTED", d="COMPLETED")
    assert first == (["b", "c"], ["a"])
    assert poll(b="PREEMPTED", c="PENDING") == (["c"], ["b"])


def test_a_failed_query_fails_no_job(poll):
    notice_ended_jobs()
    assert poll()[1] == []


@pytest.mark.parametrize(
    ("owner", "name", "value"),
    [
        (plugin, "query_job_status", None),
        (plugin, "query_job_status", lambda *_: ({}, 0)),
        (plugin.Executor, "check_active_jobs", lambda *_: []),
    ],
    ids=["gone", "not asynchronous", "not called"],
)
def test_a_changed_plugin_is_refused(owner, name, value, monkeypatch):
    monkeypatch.setattr(owner, name, value)
    with pytest.raises(StairverifyError, match=r"envs/requirements\.txt"):
        notice_ended_jobs()


def test_an_answer_of_another_shape_is_refused(poll, monkeypatch):
    async def query(*_):
        return {"a": ("RUNNING", "node1")}, 0.1

    monkeypatch.setattr(plugin, "query_job_status", query)
    notice_ended_jobs()
    with pytest.raises(StairverifyError, match="repair"):
        poll(a="RUNNING")
