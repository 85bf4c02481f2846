"""A repair of Snakemake's Slurm executor, which waits for ever on two kinds of ended jobs.

`sacct` says "CANCELLED by <uid>", which versions 2.4 to 2.8 take for a running job. Older ones do
not, but refuse accounts with capitals or only digits. And "PREEMPTED" is left to Slurm to resume,
which it never does where preemption cancels jobs.
"""

import importlib
import inspect
from typing import Any

from stairverify.errors import StairverifyError

_PLUGIN = "snakemake_executor_plugin_slurm"
_CHANGED = (
    f"{_PLUGIN} is not built as stairverify's repair of it expects, so a cancelled or preempted "
    "job could hang the run: install the version in envs/requirements.txt, or adapt "
    "src/stairverify/experiment/slurm.py"
)


def notice_ended_jobs() -> None:
    """Let the executor see such jobs as failed, so that they are retried."""
    plugin: Any = importlib.import_module(_PLUGIN)
    query = getattr(plugin, "query_job_status", None)
    if query is None or not inspect.iscoroutinefunction(query) or not _polls_by_query(plugin):
        raise StairverifyError(_CHANGED)
    preempted: set[str] = set()

    async def query_plainly(*arguments: Any, **options: Any) -> Any:
        nonlocal preempted
        match await query(*arguments, **options):
            case (None, seconds):
                return None, seconds
            case (dict() as found, seconds) if all(isinstance(s, str) for s in found.values()):
                states = {job: state.partition(" ")[0] for job, state in found.items()}
            case _:
                raise StairverifyError(_CHANGED)
        # A job that Slurm requeues leaves the state at once, and must not be run twice.
        earlier, preempted = preempted, {job for job in states if states[job] == "PREEMPTED"}
        return states | dict.fromkeys(earlier & preempted, "CANCELLED"), seconds

    plugin.query_job_status = query_plainly


def _polls_by_query(plugin: Any) -> bool:
    """Whether the executor calls the function that is replaced, and knows the state it is given."""
    try:
        poll = plugin.Executor.check_active_jobs
        calls_it = poll.__globals__ is vars(plugin) and "query_job_status" in poll.__code__.co_names
        return calls_it and "'CANCELLED'" in repr(poll.__code__.co_consts)
    except AttributeError:
        return False
