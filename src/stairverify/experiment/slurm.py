"""A repair of Snakemake's Slurm executor."""

import sys
from typing import Any


def notice_cancelled_jobs() -> None:
    """Let the executor, if Snakemake has loaded it, see only the first word of a job's state.

    `sacct` says "CANCELLED by <uid>". Versions 2.4 to 2.8 take that for a running job, and wait for
    it for ever. Older ones do not, but refuse accounts with capitals or only digits.
    """
    executor: Any = sys.modules.get("snakemake_executor_plugin_slurm")
    query = getattr(executor, "query_job_status", None)
    if query is None:
        return

    async def query_first_words(*arguments: Any, **options: Any) -> Any:
        states, seconds = await query(*arguments, **options)
        if states is not None:
            states = {job: state.partition(" ")[0] for job, state in states.items()}
        return states, seconds

    executor.query_job_status = query_first_words
