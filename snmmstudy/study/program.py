"""Running another program, so that none of its processes outlives the fit."""

import atexit
import json
import os
import re
import shutil
import subprocess
import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from tempfile import gettempdir
from typing import IO, Any
from uuid import uuid4

from snmmstudy.errors import InputError, MachineError, ProgramError
from snmmstudy.study import watchdog

ONE_THREAD = {f"{name}_NUM_THREADS": "1" for name in ("OMP", "OPENBLAS", "MKL", "BLIS", "NUMBA", "NUMEXPR")}
ONE_THREAD["VECLIB_MAXIMUM_THREADS"] = "1"  # Apple's Accelerate, which threadpoolctl cannot limit later
_STARTING = threading.Lock()
_SCRIPTS = (".r", ".py", ".jl", ".sh")
_INLINE_CODE = ("-c", "-e", "-m")
_SEARCHED, _SHOWN = 100_000, 500  # letters at the end of standard error


def checked(command: object) -> list[str]:
    """A command's words, if its program and any script exist."""
    is_list = isinstance(command, list | tuple) and all(isinstance(x, str | int | float | Path) for x in command)
    words = [str(word) for word in command] if is_list and isinstance(command, Sequence) else []
    if not words:
        raise InputError(f"command must be a list of words, such as [Rscript, rival.R], not {command!r}")
    # With an OSError as its cause, a worker that lacks the program stores no fit.
    if shutil.which(words[0]) is None:
        advice = "install it, or give the path of an executable file"
        raise InputError(f"cannot find the program '{words[0]}'; {advice}") from FileNotFoundError(words[0])
    script = _script(words)
    if script is not None and not os.path.exists(script):
        advice = "a relative path starts from the current folder"
        raise InputError(f"cannot find the script '{script}'; {advice}") from FileNotFoundError(script)
    return words


def _script(words: Sequence[str]) -> str | None:
    """The file that an interpreter is given, if there plainly is one."""
    for word in words[1:]:
        if word in _INLINE_CODE:
            break
        if not word.startswith("-"):
            return word if word.lower().endswith(_SCRIPTS) else None
    return None


@contextmanager
def scratch_folder() -> Iterator[Path]:
    """A temporary folder, which is removed even if this process is killed."""
    scratch = Path(gettempdir()) / f"snmmstudy-{uuid4().hex}"
    _tell(_lifeline(), scratch, 0)
    try:
        scratch.mkdir(mode=0o700)
        yield scratch
    finally:
        shutil.rmtree(scratch, ignore_errors=True)
        _tell(_lifeline(), scratch, None)


def run(words: Sequence[str], scratch: Path, log: Path | None = None) -> str:
    """Run a command with no shell, and return any warnings. Its standard error goes to `log`, or into `scratch`."""
    # One thread, as on a worker, so that no result depends on n_jobs. Its own temporary files go with ours.
    environment = os.environ | ONE_THREAD | dict.fromkeys(("TMPDIR", "TMP", "TEMP"), str(scratch))
    lifeline = _lifeline()
    # A pipe would keep us waiting for any child that the program leaves running.
    with (log or scratch / "stderr").open("w+b") as errors:
        process = subprocess.Popen(
            [shutil.which(words[0]) or words[0], *words[1:]],  # Windows would not find a .bat or .cmd by itself
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
            stderr=errors,
            env=environment,
            **_own_group(),  # or Ctrl-C would reach it first, and be stored as its failure
        )
        try:
            _tell(lifeline, scratch, process.pid)
            status = process.wait()
        finally:
            watchdog.end_group(process.pid)
            process.wait()
        _tell(lifeline, scratch, 0)
        errors.seek(max(errors.seek(0, os.SEEK_END) - _SEARCHED, 0))
        text = errors.read().decode(errors="replace")
    if status < 0:  # as by a lack of memory, or a scheduler
        raise MachineError(f"{Path(words[0]).name} was killed by signal {-status}")
    if status:
        raise ProgramError(f"{Path(words[0]).name} exited with status {status}: {_cause(text)}".removesuffix(": "))
    warning = re.search(r"^.*warning", text, re.MULTILINE | re.IGNORECASE)
    return _one_line(text[warning.start() :])[:_SHOWN] if warning else ""


def _own_group() -> dict[str, Any]:
    """The options of `Popen` that keep the terminal's Ctrl-C from a process."""
    if sys.platform == "win32":
        return {"creationflags": subprocess.CREATE_NEW_PROCESS_GROUP}
    return {"start_new_session": True}


def _cause(text: str) -> str:
    """From R's last ``Error`` line on, since its warnings follow that; or else the end of the text."""
    if starts := [found.start() for found in re.finditer(r"^(Error|ERROR)\b", text, re.MULTILINE)]:
        return _one_line(text[starts[-1] :])[:_SHOWN]
    return "..." * (len(text) > _SHOWN) + _one_line(text[-_SHOWN:])


def _one_line(text: str) -> str:
    return " ".join("".join(letter if letter.isprintable() else " " for letter in text).split())


def _lifeline() -> IO[bytes]:
    """The input of this process's watchdog."""
    with _STARTING:  # or two threads would each start one, and split a folder's messages between them
        return _start_watchdog()


@cache
def _start_watchdog() -> IO[bytes]:
    starter = subprocess.Popen(
        [sys.executable, "-I", "-S", watchdog.__file__],
        bufsize=0,
        stdin=subprocess.PIPE,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
        **_own_group(),
    )
    if sys.platform != "win32":
        starter.wait()  # it forks, and the child goes on
    assert starter.stdin is not None
    atexit.register(starter.stdin.close)
    return starter.stdin


def _tell(lifeline: IO[bytes], scratch: Path, leader: int | None) -> None:
    lifeline.write(f"{json.dumps([str(scratch), leader])}\n".encode())
