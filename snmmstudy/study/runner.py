"""The loop of every study: set aside what is out of date, and fit what the store lacks."""

import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import Protocol

from joblib import effective_n_jobs
from tqdm import tqdm

from snmmstudy.errors import check_choice, listing, warn
from snmmstudy.study import recording, timed
from snmmstudy.study.fanout import fan_out
from snmmstudy.study.fingerprints import Fingerprint, changes, is_comparable
from snmmstudy.study.stopping import batches
from snmmstudy.study.store import Record, Store, Task


class Fits(Protocol):
    """What a worker needs. It is pickled, so workers need no shared disk."""

    def run(self, task: Task) -> Record:
        """Generate, fit and score."""

    def rehearse(self, method: str) -> None:
        """Do what a method's first fit would spend its time on, such as compiling."""


@dataclass(frozen=True)
class Request:
    """Which fits are wanted, and where they run."""

    replicates: int
    methods: Mapping[str, Fingerprint]
    variants: Sequence[str]
    n_jobs: int = 1
    dask_address: str | None = None
    time_limit: float | None = None
    redo: Sequence[str] = ()
    verbose: bool = True

    def tasks(self, replicates: range) -> Iterator[Task]:
        """Those of some replicates. Any stretch of them mixes the methods and the variants."""
        return map(Task._make, product(replicates, self.methods, self.variants))

    def wants(self, task: Task) -> bool:
        """Whether a fit is among them."""
        return task.replicate < self.replicates and task.method in self.methods and task.variant in self.variants

    def say(self, text: str) -> None:
        """Tell the user, unless they asked for quiet."""
        if self.verbose:
            print(text, file=sys.stderr)


def run(fits: Fits, store: Store, request: Request, is_enough: Callable[[int], bool] | None) -> None:
    """Fit and store what is missing. After each batch, `is_enough` may stop the study at that many replicates."""
    _set_aside_what_is_stale(store, request)
    finished = {task for task, row in store.items() if recording.is_final(row, request.time_limit)}
    work = fits.run if request.time_limit is None else partial(timed.run, fits, request.time_limit)
    with _progress(request, finished, may_stop=is_enough is not None) as bar:

        def keep(records: list[Record]) -> None:
            store.add(records)
            bar.update(len(records))

        for batch in batches(request.replicates, may_stop=is_enough is not None):
            if tasks := [task for task in request.tasks(batch) if task not in finished]:
                fan_out(tasks, work, keep, recording.died, effective_n_jobs(request.n_jobs), request.dask_address)
            if is_enough is not None and is_enough(batch.stop):
                bar.close()
                request.say(f"target_mcse is reached at {batch.stop} replicates.")
                break


def _set_aside_what_is_stale(store: Store, request: Request) -> None:
    """A method is fitted again if it has changed, if that was asked, or if it never worked, as with a typo."""
    for method in request.redo:
        check_choice("method in redo", method, request.methods)
    known, has_worked, unchecked = store.fingerprints, dict[str, bool](), []
    for task, row in store.items():
        has_worked[task.method] = has_worked.get(task.method) or row["status"] != "error" or "time_limit" in row
    for method, fingerprint in request.methods.items():
        old = known.get(method)
        if method not in has_worked:
            reason = None
        elif method in request.redo:
            reason = "redo names it"
        elif not has_worked[method]:
            reason = "all its fits failed"
        elif old is None or not is_comparable(old, fingerprint):
            reason = None
            unchecked.append(method)
        elif changed := changes(old, fingerprint):
            reason = f"{' and '.join(changed)} changed"
        else:
            continue
        if reason:
            request.say(f"{method} is fitted again, as {reason}. Its old fits are set aside in '{store.path}'.")
        store.renew(method, fingerprint, reason)
    if unchecked:
        warn(
            f"The stored fits of {listing(unchecked)} have no fingerprint that this Python can check, and are kept. If "
            "a method has changed since, name it in redo."
        )


def _progress(request: Request, finished: set[Task], may_stop: bool) -> tqdm:
    """Say how much there is to do, and give a bar for it."""
    wanted = request.replicates * len(request.methods) * len(request.variants)
    stored = sum(map(request.wants, finished))
    request.say(f"{stored} of {wanted} fits are stored; {'at most ' * may_stop}{wanted - stored} to do.")
    if others := len(finished) - stored:
        request.say(f"{others} other fits stay stored, but are not in this report.")
    pace, is_silent = 0.1 if sys.stderr.isatty() else 10, stored == wanted or not request.verbose
    return tqdm(total=wanted, initial=stored, unit=" fits", mininterval=pace, disable=is_silent)
