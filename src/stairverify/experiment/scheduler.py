"""A repair of Snakemake's scheduler, which takes processor time from the timed jobs.

Whenever it wakes, it weighs all waiting jobs and sets a timer to wake again in a second. A job that
ends wakes it too, so each adds a chain of timers that never ends. After n jobs it wakes n times a
second.
"""

import time
from typing import Any

_SET_TIMER = "_schedule_reevalutation"  # As Snakemake spells it.


def keep_one_timer(scheduler: Any) -> None:
    """Set no timer while one runs. No result needs this, so another scheduler is left as it is."""
    if (set_timer := getattr(scheduler, _SET_TIMER, None)) is None:
        return
    due = time.monotonic()

    def set_unless_running(delay: float) -> None:
        nonlocal due
        if (now := time.monotonic()) >= due:
            due = now + delay
            set_timer(delay)

    setattr(scheduler, _SET_TIMER, set_unless_running)
