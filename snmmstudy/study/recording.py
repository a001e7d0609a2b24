"""How one fit ends: its random numbers, its record, and whether a failure is the method's or the machine's."""

import re
import time
import zlib
from collections.abc import Callable, Mapping
from functools import cache
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

from snmmstudy.errors import MachineError
from snmmstudy.study.store import Record, Task

_FAULTS = (MemoryError, ImportError, OSError, MachineError)
_STORED_FAULT = re.compile(
    r"(\w*Memory|Import|ModuleNotFound|OS|Permission|FileNotFound|EOF|Unpickling)Error:|InputError: cannot build the "
    r"_target_"
)


@cache
def thread_pools() -> ThreadpoolController:
    """Those of the libraries that are loaded. Every fit gets one thread, so that no result depends on the machine."""
    return ThreadpoolController()


def data_rng(seed: int, replicate: int) -> np.random.Generator:
    """A data set's random numbers. All points of a grid share them, which makes their differences more precise."""
    return np.random.default_rng([seed, 0, replicate])


def method_rng(seed: int, replicate: int, *names: str) -> np.random.Generator:
    """A fit's random numbers, which depend on no other fit."""
    return np.random.default_rng([seed, 1, replicate, *(zlib.crc32(name.encode()) for name in names)])


def failure(task: Task, message: str, seconds: float = np.nan) -> Record:
    """The record of a fit that gave no estimates."""
    row = {"replicate": task.replicate, "method": task.method, "status": "error"}
    return Record(task, row | {"message": " ".join(message.split()), "seconds": seconds}, {})


def died(task: Task) -> Record:
    """The record of a fit that kills its process."""
    return failure(task, "The worker died during this fit, twice.")


def is_final(row: Mapping[str, Any], time_limit: float | None) -> bool:
    """Whether a stored fit stands. Release 0.1.0 stored the machine's faults too, and a time limit can be raised."""
    if "time_limit" in row:
        return not (time_limit or 0) > row["time_limit"]
    return row["status"] != "error" or row.get("statistical", False) or not _STORED_FAULT.match(row["message"])


def _is_the_machines(error: BaseException | None) -> bool:
    return error is not None and (isinstance(error, _FAULTS) or _is_the_machines(error.__cause__))


def recorded(task: Task, score: Callable[[dict[str, Any], dict[str, Any]], None]) -> Record:
    """Let `score` fill a row and its details. What it raises is recorded, but a machine's fault is a `MachineError`."""
    started = time.perf_counter()
    row, details = {"replicate": task.replicate, "method": task.method}, dict[str, Any]()
    try:
        with thread_pools().limit(limits=1):
            score(row, details)
    except (Exception, SystemExit) as error:  # a method is other people's code, and its failure is a result
        message = f"{type(error).__name__}: {error}".removesuffix(": ")
        if _is_the_machines(error):
            raise MachineError(message.removeprefix("MachineError: ")) from None
        record = failure(task, message, time.perf_counter() - started)
        return record._replace(row=record.row | {"statistical": True})
    return Record(task, {"seconds": time.perf_counter() - started} | row, details)
