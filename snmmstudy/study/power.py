"""A study whose truth is a saved fit: new data like the pilot's, fitted as the pilot was."""

import hashlib
import math
import warnings
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone

from snmmstudy.config.settings import Settings
from snmmstudy.errors import InputError, check_choice
from snmmstudy.estimation.answers.summary import meanings
from snmmstudy.estimation.base.clusters import Clusters
from snmmstudy.estimation.base.numerics import Array
from snmmstudy.estimation.estimator import MixedEffectsEstimator
from snmmstudy.estimation.loading import load
from snmmstudy.estimation.problem.means import CurveShape
from snmmstudy.estimation.problem.state import Draws
from snmmstudy.estimation.results import inference
from snmmstudy.estimation.results.fitted import Fitted
from snmmstudy.estimation.results.population import population
from snmmstudy.estimation.results.simulation import draw_responses
from snmmstudy.formats.files import unpacking
from snmmstudy.study import replicate, true_noise
from snmmstudy.study.builders import build_model, rehearse
from snmmstudy.study.store import Record, Task


def _path(settings: Settings) -> Path:
    path = Path(str(settings.truth.fit)).expanduser()
    return path / "fit.zip" if path.is_dir() else path


def sha256(settings: Settings) -> str:
    """The hash of the saved fit."""
    with unpacking(_path(settings), "a saved fit"), _path(settings).open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


@dataclass(frozen=True)
class Pilot:
    """All that a worker needs of the saved fit, so that it needs no shared disk."""

    settings: Settings
    estimator: MixedEffectsEstimator  # unfitted
    fit: Fitted  # with one draw: the truth
    truth: dict[str, float]  # by name, the parameters that the data identify
    meanings: dict[str, str]
    notes: list[str]

    @classmethod
    def of(cls, settings: Settings) -> "Pilot":
        """Open `truth.fit`, and scale its covariates' effects."""
        with warnings.catch_warnings(action="ignore"):
            fitted = load(_path(settings), build_model(settings) if isinstance(settings.model, dict) else None)
        fit, table = fitted.fitted_, fitted.parameters()
        fixed = fit.fixed * _scales(settings.truth.effect_scale, fit)
        one = Draws(fixed[None], fit.effects[None], fit.coefficients)
        parameters = replace(fit.solution.parameters, fixed=fixed)
        solution = replace(
            fit.solution, parameters=parameters, average=one, uncertainty=one, trace=fit.solution.trace[:0]
        )
        true, known = replace(fit, solution=solution), not isinstance(fit.shape, CurveShape)
        values = table["estimate"].to_numpy()[: len(fixed) + len(fit.problem.structure.pairs) + 1].copy()
        values[: len(fixed)] = inference.fixed_estimates(true)
        # With an unknown f the means trade against it, and the population curve is scored instead.
        truth = dict(list(zip(table["parameter"], values.tolist(), strict=False))[0 if known else fit.problem.n_own :])
        truth |= table.set_index("parameter")["estimate"][
            fit.problem.labels.cluster_variances(fit.problem.structure)
        ].to_dict()
        estimator = clone(fitted)
        if isinstance(fit.shape, CurveShape):  # the true parameters are on that scale
            estimator.set_params(model=fit.shape.model, period=None, response_scale=fit.problem.response_scale.name)
        notes = [] if fitted.converged_ else [f"The pilot's fit has not converged: {fitted.message_}."]
        return cls(settings, estimator, true, truth, dict(zip(table["parameter"], meanings(fit), strict=True)), notes)

    @property
    def terms(self) -> list[str]:
        """The covariates that are tested."""
        return sorted(set().union(*self.fit.covariates.reads))

    @property
    def names(self) -> tuple[Any, ...]:
        """The columns of the subject, the time, the response and any cluster."""
        data = self.fit.data
        return data.subject, data.time, data.response, *[data.cluster] * (data.cluster is not None)

    def _subjects(self, rng: np.random.Generator) -> tuple[Array, Clusters | None]:
        """The pilot's subject that each new one is like, and their clusters. A new cluster is like a whole old one."""
        matrix, clusters = self.fit.covariates.matrix, self.fit.problem.structure.clusters
        count = self.settings.design.n_subjects or len(matrix)
        if clusters is None:
            return _systematic_sample(matrix, count, rng), None
        n_clusters = max(round(count / clusters.sizes.mean()), 2)
        chosen = _systematic_sample(clusters.total(matrix) / clusters.sizes[:, None], n_clusters, rng)
        members = np.split(np.argsort(clusters.index, kind="stable"), np.cumsum(clusters.sizes))
        like = np.concatenate([members[cluster] for cluster in chosen])
        return like, Clusters(np.repeat(np.arange(n_clusters), clusters.sizes[chosen]))

    def _rows(self, like: Array) -> tuple[Array, Array, Array]:
        """Each new row's subject, time and nearest pilot row."""
        design, panel, count = self.settings.design, self.fit.problem.panel, len(like)
        sizes = np.full(count, design.n_times) if design.n_times else panel.counts[like]
        ranks = [np.linspace(0, own - 1, size) for own, size in zip(panel.counts[like], sizes, strict=True)]
        places = np.concatenate(ranks) + np.repeat(panel.starts[like], sizes)
        times = np.interp(places, np.arange(len(panel)), panel.times)
        return np.repeat(np.arange(count), sizes), times, places.round().astype(int)

    def simulate(self, number: int) -> pd.DataFrame:
        """One data set, with the pilot's columns. It depends on the seed and the replicate alone."""
        fit, data, rng = self.fit, self.fit.data, np.random.default_rng([self.settings.seed, 0, number])
        like, clusters = self._subjects(rng)
        subjects, times, rows = self._rows(like)
        panel = replace(fit.problem.panel.take(rows), subjects=subjects, times=times, censored=None)
        structure = replace(fit.problem.structure, covariates=fit.problem.structure.covariates[like], clusters=clusters)
        frame = pd.DataFrame({"response": draw_responses(fit, panel, structure, 1, rng)[0]})
        if (sides := data.panel.censored) is not None:
            limits = (data.panel.responses[sides == side] for side in (-1, 1))
            frame = true_noise.censor(frame, *(float(np.median(x)) if len(x) else None for x in limits))
        columns = {name: np.array(x, object)[like][subjects].tolist() for name, x in data.covariates.items()}
        columns |= {name: np.array(x, object)[rows].tolist() for name, x in data.varying.items()}
        ordered = {name: pd.Categorical(columns[name], levels) for name, levels in data.levels.items()}
        own = {data.subject: subjects + 1, data.time: times + data.clock.centre}
        if clusters is not None:
            own[str(data.cluster)] = clusters.index[subjects] + 1
        return frame.rename(columns={"response": data.response}).assign(**columns | ordered | panel.columns | own)

    def build(self, method: str, criterion: str, rng: np.random.Generator) -> MixedEffectsEstimator:
        """The pilot's estimator, or the same with another method."""
        other = {} if method in ("pilot", self.estimator.method) else {"method": method, "noise": None}
        return clone(self.estimator).set_params(criterion=criterion, random_state=rng, verbose=False, **other)

    def rehearse(self, method: str) -> None:
        """Try a method briefly."""
        rehearse(self.build(method, self.settings.criteria[-1], np.random.default_rng(0)), self.simulate(0), self.names)

    def run(self, task: Task) -> Record:
        """Simulate, fit, test and score."""
        return replicate.recorded(task, lambda row, details: self._score(task, row, details))

    def refit(self, task: Task, frame: pd.DataFrame) -> MixedEffectsEstimator:
        """Fit with the task's own random numbers."""
        estimator = self.build(task.method, task.criterion, replicate.generator(self.settings, task))
        return replicate.quietly_fitted(estimator, frame, self.names)

    def _score(self, task: Task, row: dict[str, Any], details: dict[str, Any]) -> None:
        level, estimator = self.settings.level, self.refit(task, self.simulate(task.replicate))
        row |= replicate.status(estimator) | {"iterations": estimator.n_iter_, "noise": replicate.noise_of(estimator)}
        rows = {
            found[0]: found for found in inference.parameter_rows(estimator.fitted_, level) if found[0] in self.truth
        }
        row |= {name: float(found[1]) for name, found in rows.items()}
        row |= replicate.uncertainties({name: found[2:5] for name, found in rows.items()}, self.truth)
        for term in self.terms:
            try:
                row[f"p_{term}"] = estimator.test(term).p_value
            except InputError as error:  # a small sample may lack a group
                row["message"] = f"{row['message']} No test of {term!r}: {error}.".strip()
        times, at, truth = self._true_curve
        band = estimator.curve(times + self.fit.data.clock.centre, level, at=at)
        row |= {"ise": float(np.mean((band["estimate"] - truth) ** 2)), "band": "pointwise"}
        row["coverage"] = float(((band["lower"] <= truth) & (truth <= band["upper"])).mean())
        row["band_width"] = float((band["upper"] - band["lower"]).mean())

    @cached_property
    def _true_curve(self) -> tuple[Array, dict[str, Any], Array]:
        """Where the population curve is scored, at each covariate's median or commonest level; and its values."""
        values = {
            name: pd.Series(x) for name, x in (self.fit.covariates.values | self.fit.problem.panel.columns).items()
        }
        at = {
            name: x.mode()[0] if isinstance(x[0], str) else x.quantile(interpolation="lower")
            for name, x in values.items()
        }
        times = np.quantile(self.fit.problem.panel.times, np.linspace(0.02, 0.98, 49))
        return times, at, population(self.fit, self.fit.solution.average, times, at)[0]

    def context(self) -> dict[str, Any]:
        """What the report needs, so that it does not need the pilot."""
        data, design, shape = self.fit.data, self.settings.design, self.fit.shape
        kinds = inference.noise_table(self.fit)
        return {
            "truth": self.truth,
            "terms": self.terms,
            "notes": self.notes,
            "meanings": self.meanings,
            "equation": shape.model.equation if isinstance(shape, CurveShape) else str(shape.function),
            "method": self.estimator.method,
            "noise": ", ".join(f"{key} {kinds[key]}" for key in self.fit.noise.names),
            "pilot_subjects": len(data.ids),
            "n_subjects": design.n_subjects or len(data.ids),
            "n_times": design.n_times or len(data.panel) / len(data.ids),
        }


def _systematic_sample(covariates: Array, count: int, rng: np.random.Generator) -> Array:
    """So many of the rows of `covariates`, at even steps in their order, which keeps the groups' shares."""
    order = np.lexsort([rng.random(len(covariates)), *covariates.T])
    return order[((np.arange(count) + rng.random()) * len(order) / count).astype(int)]


def _scales(scale: float | dict[str, float] | None, fit: Fitted) -> Array:
    """A factor (q,) for each fixed effect."""
    covariates = fit.covariates
    if not isinstance(scale, dict):
        factors = [1.0 if scale is None else scale] * len(covariates.reads)
    else:
        for name in scale:
            check_choice("covariate in truth.effect_scale", name, covariates.columns)
        factors = [math.prod(scale.get(name, 1.0) for name in reads) for reads in covariates.reads]
    return np.append(np.ones(covariates.n_own), factors)
