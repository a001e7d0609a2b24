"""An experiment on real data: read the file, fit each method once, and store the fits."""

import json
import sys
import warnings
from copy import deepcopy
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

import snmmstudy
from snmmstudy.config.quantities import read_quantity
from snmmstudy.config.sections import WHITE
from snmmstudy.config.settings import Settings
from snmmstudy.data.reader import read_table
from snmmstudy.errors import FitWarning, InputError, check_choice
from snmmstudy.estimation.answers.quantities import Quantity
from snmmstudy.estimation.inputs.columns import Names
from snmmstudy.estimation.inputs.formulas import formula_columns, formulas_by_effect
from snmmstudy.estimation.inputs.groups import with_curve_by
from snmmstudy.estimation.models.model import with_free_period
from snmmstudy.estimation.results.comparisons.comparison import TARGETS
from snmmstudy.estimation.snmm import SNMM
from snmmstudy.formats.files import read_json, sha256_of, write_text
from snmmstudy.runs.builders import build_estimator, build_model

COMPARISON = "comparison.json"


@dataclass(frozen=True)
class Source:
    """Real data, ready to fit."""

    frame: pd.DataFrame
    names: Names
    facts: dict[str, Any] = field(default_factory=dict)


def fit_path(folder: Path, settings: Settings, method: str) -> Path:
    """Where a method's fit is saved."""
    return folder / ("fit.zip" if method == settings.methods[0] else f"fit-{method}.zip")


def read(settings: Settings) -> tuple[Source, dict[str, str]]:
    """The user's table, and its hash."""
    data, model = settings.data, build_model(settings)
    path = Path(str(data.path)).expanduser()
    roles = data.subject or "", data.time or "time", data.response or "response"
    names = Names(*roles, data.censored, data.limit, data.cluster)
    effects = (with_free_period(model) if settings.estimate_period else model).effects
    formulas = with_curve_by(formulas_by_effect(settings.covariates, effects), effects, settings.curve_by)
    others = [*formula_columns(formulas), *(name for name in (names.censored, names.limit) if isinstance(name, str))]
    parts = [names.subject] if isinstance(names.subject, str) else list(names.subject)
    ids = names.subject if data.cluster in (None, *parts) else [str(data.cluster), *parts]  # so that it stays text
    options = data.model_dump(exclude={"path", *Names._fields})
    return Source(read_table(path, ids, names.time, names.response, others, **options), names), {
        "data": sha256_of(path)
    }


def check(settings: Settings, source: Source) -> None:
    """Refuse options that a method cannot take, or that do not suit the data."""
    for _, arguments in map(read_quantity, settings.quantities or ()):
        check_choice("target", arguments.get("target", "typical"), TARGETS)
        Quantity(arguments["quantity"], *(arguments.get(key) for key in ("between", "time", "value", "fraction")))
    for method in settings.methods:
        estimator = build_estimator(settings, method, settings.criteria[0], np.random.default_rng(0))
        estimator._prepare(source.frame, source.names)


def fit(settings: Settings, names: Names, method: str, frame: pd.DataFrame) -> SNMM:
    """One method's fit."""
    estimator: SNMM = build_estimator(
        settings, method, settings.criteria[0], np.random.default_rng(settings.seed), verbose=True
    )
    try:
        # The warnings are in the report. One thread keeps the numbers the same on every machine size.
        with threadpool_limits(1), warnings.catch_warnings(action="ignore", category=FitWarning):
            return estimator.fit(frame, *names)
    except (ArithmeticError, np.linalg.LinAlgError) as error:
        raise InputError(
            f"{method} broke down on these data ({error}); try fewer random_effects, or another model"
        ) from error


def run(settings: Settings, source: Source, folder: Path) -> None:
    """Fit and save what the folder lacks."""
    for method in settings.methods:
        if not fit_path(folder, settings, method).exists():
            fit(settings, source.names, method, source.frame).save(fit_path(folder, settings, method))
    if settings.hidden:
        _compare(settings, source, folder / COMPARISON)


def _compare(settings: Settings, source: Source, path: Path) -> None:
    """Cross-validate the methods, and each again with white noise, as far as that is not stored."""
    stored = read_json(path) if path.exists() else {}
    models = {}
    for name in settings.methods:
        models[name] = build_estimator(settings, name, settings.criteria[0], np.random.default_rng(settings.seed))
    for name in [name for name in models if settings.noise_of(name) != WHITE]:
        models[f"{name}, white noise"] = deepcopy(models[name]).set_params(noise="white")
    for hide in settings.hidden:
        if hide not in stored:
            print(f"Cross-validating, with the {hide} hidden", file=sys.stderr)
            options: dict[str, Any] = {
                "hide": hide,
                "level": settings.level,
                "random_state": settings.seed,
                "n_jobs": settings.n_jobs,
            }
            stored[hide] = (
                snmmstudy.compare(models, source.frame, **source.names._asdict(), **options)
                .reset_index()
                .to_dict("records")
            )
            write_text(path, json.dumps(stored, indent=1))
