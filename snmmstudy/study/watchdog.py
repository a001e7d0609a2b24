"""A process that ends the programs of a worker which was killed, and so could not end them itself.

It is run as a script, with the standard library alone. Each line of its input is ``[folder, process id]``, with 0
while no program runs in it, or ``[folder, null]`` once it is removed. The input closes however the worker dies.
"""

import json
import os
import shutil
import signal
import subprocess
import sys
from contextlib import suppress


def end_group(leader: int) -> None:
    """Kill a program, and all the processes that it has started."""
    if sys.platform == "win32":
        subprocess.run(["taskkill", "/F", "/T", "/PID", str(leader)], capture_output=True, check=False)
    else:
        with suppress(ProcessLookupError, PermissionError):  # macOS raises the second if all have just ended
            os.killpg(leader, signal.SIGKILL)


def _watch() -> None:
    # joblib kills a worker with all its descendants, so leave the family.
    if sys.platform != "win32" and os.fork():
        return
    running: dict[str, int] = {}
    for line in sys.stdin:
        folder, leader = json.loads(line)
        if leader is None:
            del running[folder]
        else:
            running[folder] = leader
    for folder, leader in running.items():
        if leader:
            end_group(leader)
        shutil.rmtree(folder, ignore_errors=True)


if __name__ == "__main__":
    _watch()
