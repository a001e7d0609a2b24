"""What `Study` itself costs, for benchmark.py: the fits here take next to no time."""

import tempfile
import time

import numpy as np
from joblib import Parallel, delayed

from snmmstudy import Study
from snmmstudy.study.store import Record, Store

FITS = 10_000


def sample(rng):
    return rng.normal(size=10), {"mean": 0.0}


def average(data, rng):
    return {"mean": data.mean()}


def ours():
    """Seconds a thousand fits, with storing and the summary."""
    with tempfile.TemporaryDirectory() as folder:
        started = time.perf_counter()
        Study(sample, {"average": average}, output_dir=folder).run(FITS, verbose=False)
        return 1000 * (time.perf_counter() - started) / FITS


def bare_loop():
    """The same fits, with nothing checked, stored or summed up."""

    def fit(replicate):
        return average(sample(np.random.default_rng([1, 0, replicate]))[0], np.random.default_rng([1, 1, replicate]))

    started = time.perf_counter()
    Parallel(1)(delayed(fit)(replicate) for replicate in range(FITS))
    return 1000 * (time.perf_counter() - started) / FITS


def store_rows(folder, count):
    """A folder of so many rows to summarise. They are copies of one fit's, with other estimates."""
    Study(sample, {"average": average}, output_dir=folder).run(1, verbose=False)
    with Store(folder, writable=True) as store:
        ((task, row),) = store.items()
        estimates = np.random.default_rng(0).normal(size=count).tolist()
        rows = (row | {"estimands": {"mean": [0.0, x, 1.0, x - 2, x + 2, 0.5]}} for x in estimates)
        store.add(Record(task._replace(replicate=k), row | {"replicate": k}, {}) for k, row in enumerate(rows))
        store.context = store.context | {"replicates": count}
