import asyncio
import logging
import sys

import pytest
import snakemake_executor_plugin_slurm as executor

from stairverify.experiment.slurm import notice_cancelled_jobs


@pytest.fixture
def states_from(monkeypatch):
    monkeypatch.setattr(executor, "query_job_status", executor.query_job_status)
    notice_cancelled_jobs()
    return lambda command: asyncio.run(executor.query_job_status(command, logging.getLogger()))[0]


def test_the_executor_sees_a_cancelled_job_as_cancelled(states_from):
    sacct = r"printf '4|COMPLETED\n5|CANCELLED by 1000\n6|OUT_OF_MEMORY\n'"
    assert states_from(sacct) == {"4": "COMPLETED", "5": "CANCELLED", "6": "OUT_OF_MEMORY"}


def test_a_failed_query_stays_one(states_from):
    assert states_from("false") is None


def test_the_executor_is_not_loaded_for_the_repair(monkeypatch):
    monkeypatch.delitem(sys.modules, executor.__name__)
    notice_cancelled_jobs()
    assert executor.__name__ not in sys.modules
