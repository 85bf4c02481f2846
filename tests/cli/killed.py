"""Run the command, and send it a signal at its n-th step with a file: SIGNAL N ARGUMENTS..."""

import itertools
import os
import signal
import sys

from stairverify.cli import main

if __name__ == "__main__":
    sent, last = map(int, sys.argv[1:3])
    signal.signal(signal.SIGHUP, signal.SIG_DFL)  # the tests may run under nohup
    steps = itertools.count(1)

    def watch(event, arguments):
        with_a_file = event in ("open", "os.rename", "os.remove")
        if with_a_file and not os.path.isabs(str(arguments[0])) and next(steps) == last:
            os.kill(os.getpid(), sent)

    sys.addaudithook(watch)
    sys.exit(main(sys.argv[3:]))
