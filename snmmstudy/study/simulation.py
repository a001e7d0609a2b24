"""A simulation study: check it, and run the fits that its folder lacks."""

import sys
import warnings
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from joblib import effective_n_jobs
from tqdm import tqdm

from snmmstudy.errors import InputError
from snmmstudy.estimation.numerics import announcing_compilation
from snmmstudy.estimation.observations import check_fittable, gather
from snmmstudy.estimation.options import random_mask
from snmmstudy.estimation.snmm import LEAST_TIMES
from snmmstudy.settings import Settings
from snmmstudy.study import replicate
from snmmstudy.study.building import build_curve, build_estimator, build_model
from snmmstudy.study.fanout import fan_out
from snmmstudy.study.store import Record, Store, Task
from snmmstudy.study.truth import Yardstick, simulate


def check(settings: Settings) -> None:
    """Build everything once, so that a fault in the settings shows before any fitting."""
    effects = build_model(settings).effects
    lists = {
        "truth.mu": settings.truth.mu,
        "truth.gamma": settings.truth.gamma,
        "start.mu": settings.start.mu,
        "start.gamma": settings.start.gamma,
    }
    for key, values in lists.items():
        if values is not None and len(values) != len(effects):
            raise InputError(f"{key} must have {len(effects)} values, for {', '.join(effects)}, and has {len(values)}")
    random_mask(settings.random_effects, effects)
    try:
        with np.errstate(all="ignore"):
            frame, yardstick = simulate(settings, 0), Yardstick.of(settings)
    except (TypeError, IndexError, ArithmeticError) as error:
        raise InputError(f"the true curve must be a function of a NumPy array: {error}") from None
    if not (np.isfinite(frame["response"]).all() and np.isfinite(yardstick.truth).all()):
        raise InputError(
            "the true curve is not finite at some shifted times; it must be defined beyond the design's range"
        )
    check_fittable(gather(frame, ("subject", "time", "response")), LEAST_TIMES)
    for method in settings.methods:
        build_estimator(settings, method, settings.criteria[0], np.random.default_rng(0))


def run(settings: Settings, folder: Path) -> None:
    """Fit and store what is missing."""
    with Store(folder) as store:
        if not store.context:
            store.context = _context(settings)
        finished = store.finished()
        wanted = [
            Task(r, method, criterion)
            for r in range(settings.replicates)
            for method in settings.methods
            for criterion in settings.criteria
        ]
        tasks = [task for task in wanted if task not in finished]
        print(f"{len(wanted) - len(tasks)} of {len(wanted)} fits are stored; {len(tasks)} to do.", file=sys.stderr)
        if others := len(finished) - len(wanted) + len(tasks):
            print(f"{others} other fits stay stored, but are not in this report.", file=sys.stderr)
        if not tasks:
            return
        if settings.dask.address is None:
            _compile(settings, {task.method for task in tasks})
        with tqdm(
            total=len(wanted),
            initial=len(wanted) - len(tasks),
            unit=" fits",
            mininterval=0.1 if sys.stderr.isatty() else 10,
        ) as bar:

            def keep(record: Record) -> None:
                store.add(record)
                bar.update()

            died = partial(replicate.failure, message="The worker died during this fit, twice.")
            fan_out(
                tasks,
                partial(replicate.run, settings),
                keep,
                died,
                effective_n_jobs(settings.n_jobs),
                settings.dask.address,
            )


def _compile(settings: Settings, methods: set[str]) -> None:
    """A few iterations of each built-in method, so that Numba compiles here once and not in every worker."""
    short = settings.model_copy(update={"design": settings.design.model_copy(update={"n_subjects": 4})})
    for method in sorted(methods - settings.estimators.keys()):
        estimator = build_estimator(short, method, settings.criteria[-1], np.random.default_rng(0))
        estimator.set_params(n_iterations=None, burn_in=None, max_iterations=8)
        # Whatever goes wrong will go wrong again in the real fits, and be recorded there.
        with announcing_compilation(True), warnings.catch_warnings(action="ignore"), suppress(Exception):
            estimator.fit(simulate(short, 0)).curve()


def _context(settings: Settings) -> dict[str, Any]:
    yardstick, (low, high) = Yardstick.of(settings), settings.truth.range
    wide = np.linspace(low - 0.4 * (high - low), high + 0.6 * (high - low), 801)
    example = simulate(settings, replicate.EXAMPLE)
    return {
        "equation": build_model(settings).equation,
        "axis": yardstick.axis.tolist(),
        "truth": yardstick.truth.tolist(),
        "wide_axis": wide.tolist(),
        "wide_truth": build_curve(settings)(wide).tolist(),
        "example": example[example["subject"] <= 10].to_dict("list"),
    }
