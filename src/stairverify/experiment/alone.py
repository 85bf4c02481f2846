"""`python -m stairverify.experiment.alone LOCK COMMAND...` runs COMMAND unless one holds LOCK.

Snakemake's own lock outlives a kill, and then wants `--unlock`. This one ends with its process.
"""

import fcntl
import os
import sys
from pathlib import Path


def main(lock: str, *command: str) -> None:
    Path(lock).parent.mkdir(parents=True, exist_ok=True)
    descriptor = os.open(lock, os.O_CREAT | os.O_WRONLY)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        sys.exit(f"error: another run holds {lock}: wait for it, or end it")
    os.set_inheritable(descriptor, True)
    os.execvp(command[0], command)


if __name__ == "__main__":
    main(*sys.argv[1:])
