"""Running tasks on joblib's local workers or on a Dask cluster, and surviving a worker's death."""

import gc
import os
import signal
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Future, wait
from contextlib import contextmanager
from typing import Any, NamedTuple

from joblib.externals.loky import get_reusable_executor

from snmmstudy.errors import InputError, MachineError
from snmmstudy.study.program import ONE_THREAD
from snmmstudy.study.store import Record, Task

_SLICE = 0.1  # seconds of quick fits that share one message and one transaction
_MOST_NAMED = 12


class _Workers(NamedTuple):
    submit: Callable[..., Future[Any]]
    size: Callable[[], int]
    deaths: tuple[type[Exception], ...]  # the errors which mean that one has died


def _here(function: Callable[..., Any], *arguments: Any) -> Future[Any]:
    future: Future[Any] = Future()
    future.set_result(function(*arguments))
    gc.collect(0)  # the command seldom does, and a few objects in a cycle can hold a fit's arrays
    return future


def _start_worker(folder: str) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the main process to handle
    os.chdir(folder)


@contextmanager
def _local(n_jobs: int) -> Iterator[_Workers]:
    if n_jobs == 1:
        yield _Workers(_here, lambda: 1, ())
        return

    def pool() -> Any:  # a new one, if a worker has died or the user has moved to another folder
        start = {"initializer": _start_worker, "initargs": (os.getcwd(),)}
        return get_reusable_executor(n_jobs, timeout=300, env=ONE_THREAD, **start)

    def submit(*call: Any) -> Future[Any]:
        try:
            return pool().submit(*call)
        except BrokenExecutor:  # it broke at that very moment
            return pool().submit(*call)

    try:
        yield _Workers(submit, lambda: n_jobs, (BrokenExecutor,))
    except BaseException:
        pool().shutdown(kill_workers=True)
        raise


@contextmanager
def _cluster(address: str) -> Iterator[_Workers]:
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
        submit = client.get_executor(pure=False).submit
        yield _Workers(submit, lambda: max(sum(client.nthreads().values()), 1), (KilledWorker,))


def _ready() -> None:
    """What a worker must be able to do before any fit."""
    import snmmstudy.study.recording  # noqa: F401


def _work_through(work: Callable[[Task], Record], tasks: list[Task]) -> list[Record | str]:
    """The outcomes of as many of the tasks as start within `_SLICE`; text stands for a fault of the machine."""
    deadline, outcomes = time.monotonic() + _SLICE, list[Record | str]()
    for task in tasks:
        try:
            outcomes.append(work(task))
        except MachineError as error:
            outcomes.append(f"{task}: {error}")
        if time.monotonic() > deadline:
            break
    return outcomes


class _Run:
    """The tasks that wait, those under way, and those that the machine failed.

    Quick fits travel and are stored in batches, whose size follows how many the last worker got through.
    """

    def __init__(self, workers: _Workers, tasks: Iterable[Task], work: Callable[[Task], Record]) -> None:
        self.workers, self.work, self.waiting = workers, work, deque(tasks)
        self.under_way: list[list[Task]] = []
        self.faults: list[str] = []
        self._futures: dict[Future[list[Record | str]], list[Task]] = {}
        self._batch_size = 1

    def start(self) -> None:
        """Give each idle worker a batch."""
        while self.waiting and len(self.under_way) < self.workers.size():
            size = min(self._batch_size, -(-len(self.waiting) // self.workers.size()))
            self.under_way.append(batch := [self.waiting.popleft() for _ in range(size)])
            self._futures[self.workers.submit(_work_through, self.work, batch)] = batch  # with one job, this runs it

    def collect(self, died: Callable[[Task], Record]) -> list[Record]:
        """Wait for some batch to end.

        A dying worker takes the pool down, and nothing says whose task it had. So each task under way is tried again
        alone, and only one that kills its worker again is recorded, through `died`.
        """
        done, outcomes = wait(self._futures, return_when=FIRST_COMPLETED).done, []
        if any(isinstance(future.exception(), self.workers.deaths) for future in done):
            done = wait(self._futures).done
        for future in done:
            batch = self._futures.pop(future)
            if isinstance(future.exception(), self.workers.deaths):
                own = [self._alone(task, died) for task in batch]
                self._batch_size = 1
            else:
                own = [self._fault(task, error) for task in batch] if (error := future.exception()) else future.result()
                self._batch_size = len(own) * (2 if len(own) == len(batch) else 1)
            self.waiting.extendleft(reversed(batch[len(own) :]))
            self.under_way.remove(batch)
            outcomes += own
        self.faults += [outcome for outcome in outcomes if isinstance(outcome, str)]
        return [outcome for outcome in outcomes if isinstance(outcome, Record)]

    def _alone(self, task: Task, died: Callable[[Task], Record]) -> Record | str:
        future: Future[list[Record | str]] = self.workers.submit(_work_through, self.work, [task])
        if (error := future.exception()) is None:
            return future.result()[0]
        fault = self._fault(task, error)
        return died(task) if isinstance(error, self.workers.deaths) else fault

    def _fault(self, task: Task, error: BaseException) -> str:
        if cause := self.workers.submit(_ready).exception():
            reason = str(cause).strip().partition("\n")[0]
            raise MachineError(f"the workers cannot start ({type(cause).__name__}: {reason}); n_jobs=1 needs none")
        return f"{task}: {error!r}"


def fan_out(
    tasks: Iterable[Task],
    work: Callable[[Task], Record],
    keep: Callable[[list[Record]], None],
    died: Callable[[Task], Record],
    n_jobs: int,
    address: str | None,
) -> None:
    """Pass the tasks' records to `keep` as they end. Faults of the machine leave none, and are raised at the end."""
    with _local(n_jobs) if address is None else _cluster(address) as workers:
        run = _Run(workers, tasks, work)
        try:
            while run.waiting or run.under_way:
                run.start()
                ended = run.collect(died)
                if workers.submit is not _here:  # there, the next fit may crash this very process
                    run.start()
                keep(ended)
        except KeyboardInterrupt as interrupt:
            if names := [str(task) for batch in run.under_way for task in batch]:
                interrupt.add_note(
                    f"Under way: {', '.join(names[:_MOST_NAMED])}{', ...' * (len(names) > _MOST_NAMED)}."
                )
            raise
    if run.faults:
        raise MachineError(
            f"{len(run.faults)} fits met a fault of the machine, and are not stored; the first was {run.faults[0]}"
        )
