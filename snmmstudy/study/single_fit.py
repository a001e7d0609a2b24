"""The experiments on real data: read the file, fit each method once, and store the fits."""

import hashlib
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
from snmmstudy.config.sections import WHITE
from snmmstudy.config.settings import Settings
from snmmstudy.data import auction
from snmmstudy.data.reader import read_table
from snmmstudy.errors import FitWarning, InputError
from snmmstudy.estimation.inputs.columns import Names
from snmmstudy.estimation.inputs.formulas import formula_columns, formulas_by_effect
from snmmstudy.estimation.inputs.groups import with_curve_by
from snmmstudy.estimation.models.model import with_free_period
from snmmstudy.estimation.snmm import SNMM
from snmmstudy.formats.files import read_json, write_text
from snmmstudy.study import validation
from snmmstudy.study.builders import build_estimator, build_model

AUCTION, COMPARISON = "auction.json", "comparison.json"


@dataclass(frozen=True)
class Source:
    """Real data, ready to fit."""

    frame: pd.DataFrame
    names: Names
    sha256: str  # of the file
    facts: dict[str, Any] = field(default_factory=dict)


def fit_path(folder: Path, settings: Settings, method: str) -> Path:
    """Where a method's fit is saved."""
    return folder / ("fit.zip" if method == settings.methods[0] else f"fit-{method}.zip")


def read_source(settings: Settings) -> Source:
    """The user's table, or the auctions."""
    data, options = settings.data, settings.auction
    path = Path(data.path).expanduser() if data.path else auction.download(options.url, options.sha256, options.cache)
    if settings.name == "auction":
        frame, n_found, n_matching = auction.load_auctions(path, options.item, options.days)
        names, facts = Names("auction", "day", "root_price"), {"n_found": n_found, "n_matching": n_matching}
    else:
        names, facts = (
            Names(
                data.subject or "",
                data.time or "time",
                data.response or "response",
                data.censored,
                data.limit,
                data.cluster,
            ),
            {},
        )
        model = build_model(settings)
        effects = (with_free_period(model) if settings.estimate_period else model).effects
        formulas = with_curve_by(formulas_by_effect(settings.covariates, effects), effects, settings.curve_by)
        covariates = formula_columns(formulas)
        others = [*covariates, *(name for name in (names.censored, names.limit) if isinstance(name, str))]
        parts = [names.subject] if isinstance(names.subject, str) else list(names.subject)
        ids = names.subject if data.cluster in (None, *parts) else [str(data.cluster), *parts]  # so that it stays text
        frame = read_table(
            path, ids, names.time, names.response, others, **data.model_dump(exclude={"path", *Names._fields})
        )
    with path.open("rb") as file:
        return Source(frame, names, hashlib.file_digest(file, "sha256").hexdigest(), facts)


def check(settings: Settings, source: Source) -> None:
    """Refuse options that a method cannot take, or that do not suit the data."""
    for method in settings.methods:
        estimator = build_estimator(settings, method, settings.criteria[0], np.random.default_rng(0))
        estimator._prepare(source.frame, source.names)


def run(settings: Settings, source: Source, folder: Path) -> None:
    """Fit and save what the folder lacks."""

    def fit(method: str, frame: pd.DataFrame) -> SNMM:
        estimator = build_estimator(
            settings, method, settings.criteria[0], np.random.default_rng(settings.seed), verbose=True
        )
        try:
            # The warnings are in the report. One thread keeps the numbers the same on every machine size.
            with threadpool_limits(1), warnings.catch_warnings(action="ignore", category=FitWarning):
                return estimator.fit(frame, *source.names)
        except (ArithmeticError, np.linalg.LinAlgError) as error:
            raise InputError(
                f"{method} broke down on these data ({error}); try fewer random_effects, or another model"
            ) from error

    for method in settings.methods:
        if not fit_path(folder, settings, method).exists():
            fit(method, source.frame).save(fit_path(folder, settings, method))
    if settings.hidden:
        _compare(settings, source, folder / COMPARISON)
    if settings.name == "auction" and not (folder / AUCTION).exists():
        write_text(
            folder / AUCTION, json.dumps(source.facts | validation.compare(settings, source.frame, fit), indent=1)
        )


def _compare(settings: Settings, source: Source, path: Path) -> None:
    """Cross-validate the methods, and joint_saem with white noise, as far as that is not stored."""
    stored = read_json(path) if path.exists() else {}
    models = {}
    for name in settings.methods:
        models[name] = build_estimator(settings, name, settings.criteria[0], np.random.default_rng(settings.seed))
    if "joint_saem" in models and settings.noise_of("joint_saem") != WHITE:
        models["joint_saem, white noise"] = deepcopy(models["joint_saem"]).set_params(noise="white")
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
