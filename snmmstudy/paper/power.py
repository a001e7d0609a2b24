"""A study whose truth is a saved fit: new data like the pilot's, fitted as the pilot was."""

import warnings
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from snmmstudy.config.settings import Settings
from snmmstudy.errors import InputError
from snmmstudy.estimation.answers.summary import meanings
from snmmstudy.estimation.estimator import MixedEffectsEstimator
from snmmstudy.estimation.loading import load
from snmmstudy.estimation.problem.means import CurveShape
from snmmstudy.estimation.results import inference
from snmmstudy.estimation.results.population import population
from snmmstudy.formats.files import sha256_of
from snmmstudy.generators.fitted import TrueFit, saved_fit
from snmmstudy.paper import simulation
from snmmstudy.paper.replicate import Replicates
from snmmstudy.paper.truth import Yardstick
from snmmstudy.runs.builders import build_model
from snmmstudy.study.fits import prepared
from snmmstudy.study.recording import data_rng
from snmmstudy.study.store import Task


def read(settings: Settings) -> tuple[None, dict[str, str]]:
    """The hash of the saved fit."""
    return None, {"fit": sha256_of(saved_fit(str(settings.truth.fit)), "a saved fit")}


def check(settings: Settings, data: None) -> None:
    """Open the pilot, and try each method briefly."""
    pilot = Pilot.of(settings)
    if "power" in settings.targets and not pilot.terms:
        raise InputError("target_mcse.power needs a test, and the pilot's fit has no covariate")
    for method in settings.methods:
        pilot.rehearse(method)


def run(settings: Settings, data: None, folder: Path) -> None:
    """Fit and store what is missing."""
    simulation.run_replicates(Pilot.of(settings), folder)


def refit(settings: Settings, task: Task, folder: Path) -> str:
    """Repeat one fit."""
    return simulation.show_replicate(Pilot.of(settings), task, folder)


@dataclass(frozen=True)
class Pilot(Replicates):
    """The fits of a study whose truth is a saved fit."""

    estimator: MixedEffectsEstimator  # unfitted
    true: TrueFit
    notes: list[str]

    @classmethod
    def of(cls, settings: Settings) -> "Pilot":
        """Open `truth.fit`, and scale its covariates' effects."""
        model = build_model(settings) if isinstance(settings.model, dict) else None
        with warnings.catch_warnings(action="ignore"):
            fitted = load(saved_fit(str(settings.truth.fit)), model)
        true = TrueFit.of(fitted, settings.truth.effect_scale, settings.design.n_subjects, settings.design.n_times)
        estimator, shape = type(fitted)(**fitted.get_params()), true.fit.shape
        if isinstance(shape, CurveShape):  # the true parameters are on that scale
            estimator.set_params(model=shape.model, period=None, response_scale=true.fit.problem.response_scale.name)
        notes = [] if fitted.converged_ else [f"The pilot's fit has not converged: {fitted.message_}."]
        return cls(settings, estimator, true, notes)

    @property
    def truth(self) -> dict[str, float]:
        return self.true.parameters

    @property
    def terms(self) -> list[str]:
        return self.true.terms

    @property
    def names(self) -> tuple[str, ...]:
        return self.true.names

    def draw(self, replicate: int) -> tuple[pd.DataFrame, None]:
        return self.true.draw(data_rng(self.settings.seed, replicate)), None

    def build(self, method: str, criterion: str, rng: np.random.Generator) -> Any:
        """The pilot's estimator, or the same with another method."""
        other = {} if method in ("pilot", self.estimator.method) else {"method": method, "noise": None}
        return prepared(self.estimator, criterion=criterion, random_state=rng, verbose=False, **other)

    @cached_property
    def yardstick(self) -> Yardstick:
        """The population curve itself, at each covariate's median or commonest level."""
        fit = self.true.fit
        values = {name: pd.Series(x) for name, x in (fit.covariates.values | fit.problem.panel.columns).items()}
        at = {
            name: x.mode()[0] if isinstance(x[0], str) else x.quantile(interpolation="lower")
            for name, x in values.items()
        }
        t = np.quantile(fit.problem.panel.times, np.linspace(0.02, 0.98, 49))
        times, truth = t + fit.data.clock.centre, population(fit, fit.solution.average, t, at)[0]
        return Yardstick(times, truth, times, np.zeros(len(t)), np.ones(len(t)), at)

    def context(self) -> dict[str, Any]:
        """What the report needs, so that it does not need the pilot."""
        fit, design = self.true.fit, self.settings.design
        data, shape, names = fit.data, fit.shape, [row[0] for row in inference.parameter_rows(fit, 0.95)]
        kinds = inference.noise_table(fit)
        return {
            "truth": self.truth,
            "terms": self.terms,
            "notes": self.notes,
            "meanings": dict(zip(names, meanings(fit), strict=True)),
            "equation": shape.model.equation if isinstance(shape, CurveShape) else str(shape.function),
            "method": self.estimator.method,
            "noise": ", ".join(f"{key} {kinds[key]}" for key in fit.noise.names),
            "pilot_subjects": len(data.ids),
            "n_subjects": design.n_subjects or len(data.ids),
            "n_times": design.n_times or len(data.panel) / len(data.ids),
        }
