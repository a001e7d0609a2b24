"""Fits with a time limit. Compiled code cannot be interrupted, so they run in a child process that ends itself."""

import faulthandler
import os
import pickle
import signal
import subprocess
import sys
import threading
import time
import weakref
from contextlib import suppress
from typing import IO, Any

from joblib import wrap_non_picklable_objects

from snmmstudy.errors import MachineError
from snmmstudy.study import recording
from snmmstudy.study.store import Record, Task

_own = threading.local()


class _Child:
    """A process that fits one task after another, for one thread of this process."""

    def __init__(self) -> None:
        environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))}
        self.process: Any = subprocess.Popen(
            [sys.executable, "-m", __name__], stdin=subprocess.PIPE, stdout=subprocess.PIPE, env=environment
        )
        self.close = weakref.finalize(self, _stop, self.process)

    def ask(self, *request: Any) -> Any:
        """The child's answer, or None if it has ended."""
        with suppress(EOFError, BrokenPipeError):
            _send(self.process.stdin, request)
            return pickle.load(self.process.stdout)
        return None


def _stop(process: subprocess.Popen[bytes]) -> None:
    with suppress(BrokenPipeError), process:
        process.kill()


def _send(pipe: IO[bytes], message: Any) -> None:
    pickle.dump(message, pipe)
    pipe.flush()


def run(fits: Any, time_limit: float, task: Task) -> Record:
    """`fits.run`, or the record of a fit that took longer than the time limit."""
    # The user's functions may be a notebook's, which plain pickle cannot send.
    packed = pickle.dumps(wrap_non_picklable_objects(fits, keep_wrapper=False))
    for _ in range(2):
        child = _own.child = getattr(_own, "child", None) or _Child()
        _own.child = None  # until it has answered
        if child.ask(packed, task, None) is None:
            raise MachineError("the process for a timed fit cannot start")
        started = time.monotonic()
        if (answer := child.ask(None, task, time_limit)) is not None:
            _own.child = child
            if isinstance(answer, MachineError):
                raise answer
            return answer
        child.close()
        if (seconds := time.monotonic() - started) >= time_limit:
            record = recording.failure(task, f"The fit was stopped at time_limit, {time_limit:g} seconds.", seconds)
            return record._replace(row=record.row | {"time_limit": time_limit})
    return recording.died(task)


def _serve() -> None:
    """Answer until the parent has gone. Loading and compiling come first, and are not timed."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    answers, rehearsed = os.fdopen(os.dup(1), "wb"), set()
    os.dup2(2, 1)  # a method may print
    with open(os.devnull, "w") as nowhere, suppress(EOFError, BrokenPipeError):
        while True:
            packed, task, time_limit = pickle.load(sys.stdin.buffer)
            answer: Any = True
            if time_limit is None:
                fits = pickle.loads(packed)
                if task.method not in rehearsed:
                    rehearsed.add(task.method)
                    fits.rehearse(task.method)
            else:
                faulthandler.dump_traceback_later(time_limit, file=nowhere, exit=True)
                try:
                    answer = fits.run(task)
                except MachineError as error:
                    answer = error
                faulthandler.cancel_dump_traceback_later()
            _send(answers, answer)


if __name__ == "__main__":
    _serve()
