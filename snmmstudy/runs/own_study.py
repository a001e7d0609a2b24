"""`+experiment=study`: a `Study` whose generator and methods are named in the settings."""

import json
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from snmmstudy.config.settings import Settings
from snmmstudy.formats.tables import write_csv
from snmmstudy.runs.plugins import depends_of, instantiate, locate
from snmmstudy.study.external import ExternalEstimator
from snmmstudy.study.store import Task
from snmmstudy.study.study import Study


def _built(entry: Mapping[str, Any]) -> Any:
    """A class is called with the keys beside its `_target_`. A function takes them as further arguments."""
    if isinstance(locate(entry), type):
        return instantiate(entry, "depends")
    return instantiate({**entry, "_partial_": True}, "depends")


def study_of(settings: Settings) -> Study:
    """The study, without a folder."""
    generator = settings.generator or {}
    depends = {name: depends_of(settings.estimators[name]) for name in settings.methods}
    depends["generator"] = depends_of(generator)
    methods = {name: _built(settings.estimators[name]) for name in settings.methods}
    return Study(_built(generator), methods, settings.grid, None, settings.seed, settings.level, depends)


def check(settings: Settings, data: None) -> None:
    """Build everything once, so that a fault in the settings shows before any fitting."""
    study_of(settings).check(settings.targets)


def run(settings: Settings, data: None, folder: Path) -> None:
    """Fit and store what is missing."""
    study = study_of(settings)
    running = settings.n_jobs, settings.redo or (), settings.time_limit, settings.dask.address
    study.fit_into(folder, study.request(settings.replicates, *running, verbose=True), settings.targets)


def _read_point(text: str) -> dict[str, Any]:
    """From ``n=10, shift=0``. What is no JSON is text."""
    point: dict[str, Any] = {}
    for part in re.split(r",\s*(?=\w+\s*=)", text):
        key, _, value = map(str.strip, part.partition("="))
        try:
            point[key] = json.loads(value)
        except json.JSONDecodeError:
            point[key] = value
    return point


def refit(settings: Settings, task: Task, folder: Path) -> str:
    """Write one fit's data, and run its method. One that raises shows its traceback, which is the point."""
    study = study_of(settings)
    fits = study.fits
    variant = study.variant_at(_read_point(task.variant)) if task.variant else next(iter(fits.points))
    task = task._replace(variant=variant)
    folder.mkdir(parents=True, exist_ok=True)
    data, truth = fits.generate(task.replicate, variant)
    if isinstance(data, pd.DataFrame):
        write_csv(data, folder / "data.csv")
    if isinstance(fits.methods[task.method], ExternalEstimator):
        print(f"The program's files are in {folder}")
        return str(fits.estimator(task).fit(data, folder=folder).parameters_.to_string(index=False))
    answers, _ = fits.answers(task, data, truth)
    return "\n".join(f"{name}: {answer}" for name, answer in answers.items())
