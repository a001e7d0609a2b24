"""Running tasks on joblib's local workers or on a Dask cluster, and surviving a worker's death."""

import warnings
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import BrokenExecutor
from contextlib import contextmanager
from typing import Any

from joblib import Parallel, delayed, parallel_config

from snmmstudy.errors import InputError
from snmmstudy.study.store import Record, Task


@contextmanager
def _backend(address: str | None) -> Iterator[tuple[type[Exception], ...]]:
    """Choose the workers, and yield the errors that mean one has died."""
    if address is None:
        with parallel_config("loky", inner_max_num_threads=1):
            yield (BrokenExecutor,)
        return
    try:
        from distributed import Client, KilledWorker
    except ImportError:
        raise InputError("dask.address needs Dask; install snmmstudy with its [dask] extra") from None
    try:
        client = Client(address, timeout=15)
    except (OSError, ValueError, TypeError) as error:
        raise InputError(f"cannot reach the Dask scheduler at {address}: {str(error).splitlines()[0]}") from None
    with client:
        if not client.nthreads():
            print(f"Waiting for a worker to join {address}", flush=True)
            client.wait_for_workers(1)
        with parallel_config("dask"):
            yield (KilledWorker,)


def fan_out(
    tasks: Iterable[Task],
    work: Callable[[Task], Record],
    keep: Callable[[Record], None],
    died: Callable[[Task], Record],
    n_jobs: int,
    address: str | None,
) -> None:
    """Pass each task's record to `keep` as it ends.

    A dying worker takes the pool down, and joblib cannot say whose task it had. So each task under way is tried
    again alone, and only one that kills its worker again is recorded, through `died`.
    """
    waiting, under_way = iter(tasks), dict[Task, None]()

    def handed_out() -> Iterator[Any]:
        for task in waiting:
            under_way[task] = None
            yield delayed(work)(task)

    with _backend(address) as deaths, warnings.catch_warnings():
        warnings.filterwarnings("ignore", r".*tasks (have been successfully executed|which were still being processed)")
        n_jobs = -1 if address else n_jobs
        while True:
            try:
                for record in Parallel(n_jobs, batch_size=1, return_as="generator_unordered")(handed_out()):
                    keep(record)
                    del under_way[record.task]
                return
            except deaths:
                for task in list(under_way):
                    try:
                        keep(Parallel(n_jobs)([delayed(work)(task)])[0])
                    except deaths:
                        keep(died(task))
                under_way.clear()
