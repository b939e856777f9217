"""Stops a real process at a chosen write, so that a kill lands in the same place on any machine.

    python -m tests.support.tripwire PATTERN COUNT kill|pause COMMAND...

runs a dsde command, which just before its COUNT-th write to a key that matches is killed or frozen.
A COMMAND that starts with `dask` is Dask's, such as a worker.
"""

import itertools
import os
import re
import signal
import sys

from dsde.store.workspace import Workspace

SIGNALS = {"kill": signal.SIGKILL, "pause": signal.SIGSTOP}


def arm(pattern, count, action):
    write, matches = Workspace.write_bytes, itertools.count(1)

    def write_or_stop(workspace, key, data):
        if re.search(pattern, key) and next(matches) == count:
            os.kill(os.getpid(), SIGNALS[action])
        write(workspace, key, data)

    Workspace.write_bytes = write_or_stop


def tripped(pattern, count, action):
    return [sys.executable, "-m", "tests.support.tripwire", pattern, count, action]


if __name__ == "__main__":
    arm(sys.argv[1], int(sys.argv[2]), sys.argv[3])
    del sys.argv[1:4]
    if sys.argv[1] == "dask":
        del sys.argv[1]
        from dask.__main__ import main
    else:
        from dsde.cli.app import main
    main()
