"""One fit of the paper's simulations, from its seeds to its row. This is what a worker runs."""

import math
import re
import time
import warnings
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import compress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from snmmstudy.config.settings import Settings
from snmmstudy.errors import FitWarning, InputError, ProgramError, listing
from snmmstudy.estimation.answers import curves
from snmmstudy.estimation.base.numerics import Array
from snmmstudy.estimation.dictionary.families import SMOOTH
from snmmstudy.estimation.estimator import MixedEffectsEstimator
from snmmstudy.estimation.noise.request import describe
from snmmstudy.estimation.results import inference
from snmmstudy.estimation.snmm import SNMM
from snmmstudy.estimation.tuning.registry import METHODS
from snmmstudy.paper.truth import Yardstick, simulate_with_held_out
from snmmstudy.runs.builders import build_curve, build_estimator, build_model
from snmmstudy.study import recording
from snmmstudy.study.external import ExternalEstimator
from snmmstudy.study.scoring import GIVEN, checked_numbers, score_curve
from snmmstudy.study.store import Record, Task

EXAMPLE = 0  # the replicate whose subjects and traces are kept for the figures


@dataclass(frozen=True)
class Replicates(ABC):
    """The fits of one of the paper's simulations, or of `power`. The kinds differ only in their truth."""

    settings: Settings

    @property
    @abstractmethod
    def truth(self) -> dict[str, float]:
        """The true parameters, by name."""

    @property
    @abstractmethod
    def yardstick(self) -> Yardstick:
        """How a curve is scored."""

    @property
    def terms(self) -> list[str]:
        """What is tested."""
        return []

    @property
    def names(self) -> tuple[str, ...]:
        """The columns of the subject, the time, the response and any cluster."""
        return "subject", "time", "response"

    @abstractmethod
    def draw(self, replicate: int) -> tuple[pd.DataFrame, pd.DataFrame | None]:
        """One data set, and any rows that are held out. They depend on the seed and the replicate alone."""

    @abstractmethod
    def build(self, method: str, criterion: str, rng: np.random.Generator) -> Any:
        """A method's estimator."""

    @abstractmethod
    def context(self) -> dict[str, Any]:
        """What the report needs to know of the truth."""

    def simulate(self, replicate: int) -> pd.DataFrame:
        """The data set alone."""
        return self.draw(replicate)[0]

    def _columns(self, frame: pd.DataFrame) -> dict[str, str]:
        columns = dict(zip(("subject", "time", "response", "cluster"), self.names, strict=False))
        return columns | {"censored": "censored"} if "censored" in frame else columns

    def refit(self, task: Task, frame: pd.DataFrame, folder: Path | None = None) -> Any:
        """Fit with the task's own random numbers, on one thread. A program keeps its files in any `folder`."""
        estimator = self.build(task.method, task.variant, recording.method_rng(self.settings.seed, *task))
        kept = {"folder": folder} if isinstance(estimator, ExternalEstimator) else {}
        with recording.thread_pools().limit(limits=1), warnings.catch_warnings(action="ignore", category=FitWarning):
            estimator.fit(frame, **self._columns(frame), **kept)  # its warnings go into the row
        return estimator

    def rehearse(self, method: str) -> None:
        """Build a method, and let it check its options and compile."""
        estimator, frame = self.build(method, self.settings.criteria[-1], np.random.default_rng(0)), self.simulate(0)
        if hasattr(estimator, "warm_up"):
            estimator.warm_up(frame, **self._columns(frame))

    def run(self, task: Task) -> Record:
        """Simulate, fit and score."""
        return recording.recorded(task, lambda row, details: self._score(task, row, details))

    def _score(self, task: Task, row: dict[str, Any], details: dict[str, Any]) -> None:
        started, level = time.perf_counter(), self.settings.level
        frame, unseen = self.draw(task.replicate)
        estimator = self.refit(task, frame)
        row |= {"seconds": time.perf_counter() - started} | _status(estimator)
        notes = [row["message"]]
        stated = _stated(estimator, self.truth, level, notes)
        row |= _parameter_columns(stated, self.truth)
        for term in self.terms:
            try:
                with warnings.catch_warnings(action="ignore", category=FitWarning):
                    row[f"p_{term}"] = estimator.test(term).p_value
            except InputError as error:  # a small sample may lack a group
                notes.append(f"No test of {term!r}: {error}.")
        if hasattr(estimator, "curve") and getattr(estimator, "curve_", True) is not None:
            _score_curve(estimator, self.yardstick, level, row, details)
            if math.isnan(row["ise"]) and isinstance(estimator, ExternalEstimator):
                first, last = self.yardstick.times.min(), self.yardstick.times.max()
                notes.append(f"There is no ISE, as curve.csv does not cover the times from {first:.4g} to {last:.4g}.")
        if unseen is not None and hasattr(estimator, "predict"):
            predicted = _shaped(estimator.predict(unseen[["subject", "time"]]), "predict()", (len(unseen),))
            row["held_out_rmse"] = float(np.sqrt(np.mean((predicted - unseen["response"].to_numpy()) ** 2)))
        if isinstance(estimator, MixedEffectsEstimator):
            row |= {"noise": describe(estimator.noise_), "iterations": estimator.n_iter_}
            self.add_details(estimator, frame, row, details)
        row["message"] = " ".join(filter(None, notes))

    def add_details(  # noqa: B027
        self, estimator: MixedEffectsEstimator, frame: pd.DataFrame, row: dict[str, Any], details: dict[str, Any]
    ) -> None:
        """Whatever else a report shows of one of our own fits."""


@dataclass(frozen=True)
class Simulated(Replicates):
    """The fits of a study whose truth is in its settings."""

    @property
    def truth(self) -> dict[str, float]:
        return self.settings.truth.parameters()

    @cached_property
    def yardstick(self) -> Yardstick:
        return Yardstick.of(self.settings)

    def draw(self, replicate: int) -> tuple[pd.DataFrame, pd.DataFrame | None]:
        return simulate_with_held_out(self.settings, replicate)

    def build(self, method: str, criterion: str, rng: np.random.Generator) -> Any:
        return build_estimator(self.settings, method, criterion, rng)

    def add_details(
        self, estimator: MixedEffectsEstimator, frame: pd.DataFrame, row: dict[str, Any], details: dict[str, Any]
    ) -> None:
        if isinstance(estimator, SNMM):
            _describe_atoms(estimator, row, details)
        if row["replicate"] == EXAMPLE:
            _keep_example(estimator, frame, details)

    def context(self) -> dict[str, Any]:
        settings, example = self.settings, self.simulate(EXAMPLE)
        yardstick, (low, high) = self.yardstick, settings.truth.range
        wide = np.linspace(low - 0.4 * (high - low), high + 0.6 * (high - low), 801)
        return {
            "equation": build_model(settings).equation,
            "axis": yardstick.axis.tolist(),
            "truth": yardstick.truth.tolist(),
            "wide_axis": wide.tolist(),
            "wide_truth": build_curve(settings)(wide).tolist(),
            "example": example[example["subject"] <= 10].to_dict("list"),
        }


def _rounded(values: Array) -> list[float]:
    return [float(f"{value:.5g}") for value in np.asarray(values).tolist()]


def _shaped(value: Any, name: str, shape: tuple[int, ...], longer: bool = False) -> Array:
    """Some result of a method as numbers of the expected shape. With `longer`, what follows them is ignored."""
    expected = f"numbers of shape {shape}" if shape else "one number"
    try:
        array = np.asarray(value.to_numpy() if isinstance(value, pd.Series | pd.DataFrame) else value, float)
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be {expected}, and is a {type(value).__name__} of something else") from None
    if (kept := array[: shape[0]] if longer and array.ndim == 1 else array).shape != shape:
        raise ValueError(f"{name} must be {expected}, and has shape {array.shape}")
    return kept


def _status(estimator: Any) -> dict[str, Any]:
    """The columns that say how a fit ended."""
    converged = bool(_shaped(getattr(estimator, "converged_", True), "converged_", ()))
    notes = getattr(estimator, "notes_", [] if converged else ["The fit has not converged."])
    return {
        "status": "ok" if converged else "not_converged",
        "message": notes if isinstance(notes, str) else " ".join(notes),
    }


def _stated(estimator: Any, truth: Mapping[str, float], level: float, notes: list[str]) -> dict[str, Any]:
    """What a method says of each parameter, in the form of a `Study`'s answers."""
    if isinstance(estimator, ExternalEstimator):
        stated = estimator.answers({})
        if unknown := [name for name in stated if name not in truth]:
            notes.append(f"parameters.csv has {listing(unknown)}, which this study does not score.")
        given = {name: own for name, own in stated.items() if name in truth and not math.isnan(own["estimate"])}
        if not given and estimator.curve_ is None:
            raise ProgramError(
                f"parameters.csv, columns 'parameter' and 'estimate': there is no estimate of any of {', '.join(truth)}"
            )
        return given
    stated = {}
    if isinstance(estimator, MixedEffectsEstimator):
        stated = _our_parameters(estimator, level)
    if "mu1" in truth and not truth.keys() <= stated.keys():  # an effect without a random part has a variance of zero
        size = len(truth) // 2
        values = [
            *_shaped(estimator.fixed_effects_, "fixed_effects_", (size,), longer=True),
            *_shaped(estimator.covariance_, "covariance_", (size, size)).diagonal(),
            _shaped(estimator.sigma2_, "sigma2_", ()),
        ]
        if not np.isfinite(values).all():
            raise FloatingPointError("the estimates are not finite")
        stated = dict(zip(truth, values, strict=True)) | stated
    return {name: own for name, own in stated.items() if name in truth}


def _our_parameters(estimator: MixedEffectsEstimator, level: float) -> dict[str, dict[str, float]]:
    """By their own names, and by the paper's, which a known function's do not have."""
    structure, rows = estimator.fitted_.problem.structure, inference.parameter_rows(estimator.fitted_, level)
    size, first = len(structure.random), len(structure.targets)
    places = {f"mu{k + 1}": k for k in range(size)}
    places |= {f"gamma{j + 1}": first + place for place, (j, k) in enumerate(structure.pairs) if j == k}
    places |= {row[0]: place for place, row in enumerate(rows)}
    return {name: dict(zip(GIVEN, rows[place][1:5], strict=False)) for name, place in places.items()}


def _parameter_columns(stated: Mapping[str, Any], truth: Mapping[str, float]) -> dict[str, float]:
    """Those of each parameter's estimate, standard error and interval, and of whether that covers."""
    columns = {}
    for name, answer in stated.items():
        estimate, error, low, high, _ = checked_numbers(name, answer)
        if estimate < 0 and re.fullmatch(r"gamma\d+|sigma2", name):
            raise ValueError(f"the variance {name} is negative: {estimate:g}")
        columns[name] = estimate
        if not math.isnan(error):
            columns[f"std_error_{name}"] = error
        if not math.isnan(low):  # an infinite end is an end, and a missing one is not
            columns |= {f"ci_low_{name}": low, f"ci_high_{name}": high}
            columns[f"covers_{name}"] = float(low <= truth[name] <= high)
    return columns


def _bands(estimator: Any, yardstick: Yardstick, level: float) -> tuple[Array, dict[str, Sequence[Array]]]:
    """The population curve; and by name, the limits of the band that the method's authors propose, and of any other."""
    times = yardstick.times
    if yardstick.at is None and isinstance(estimator, SNMM) and type(estimator).curve is MixedEffectsEstimator.curve:
        fit = estimator.fitted_
        paper = METHODS[estimator.method].averages_curves and len(fit.solution.average.fixed) > 1
        names = ["monte_carlo", "pointwise"] if paper else ["pointwise", "simultaneous"]
        estimate, limits = curves.bands_of(fit, times - fit.data.clock.centre, level, names)
        return estimate, dict(zip(names, limits, strict=True))
    with warnings.catch_warnings(action="ignore", category=FitWarning):
        curve = estimator.curve(times, level=level, **{"at": yardstick.at} if yardstick.at else {})
    if "estimate" not in getattr(curve, "keys", tuple)():
        raise ValueError(f"curve() must return a DataFrame of {len(times)} rows with the column 'estimate'")
    names = ["estimate", *(["lower", "upper"] if "lower" in curve and "upper" in curve else [])]
    estimate, *ends = (_shaped(curve[name], f"the column {name!r} of curve()", times.shape) for name in names)
    return estimate, {"pointwise": ends} if ends else {}


def _score_curve(
    estimator: Any, yardstick: Yardstick, level: float, row: dict[str, Any], details: dict[str, Any]
) -> None:
    """ISE, and the bands' coverage."""
    curve, limits = _bands(estimator, yardstick, level)
    estimate = yardstick.to_f(curve)
    no_band = np.full((2, len(estimate)), np.nan)
    row["ise"], details["estimate"] = score_curve(yardstick.truth, estimate, *no_band).ise, _rounded(estimate)
    for name, band in limits.items():
        ends = list(map(yardstick.to_f, band))
        lower, upper = np.minimum(*ends), np.maximum(*ends)
        score = score_curve(yardstick.truth, estimate, lower, upper)
        if name == "simultaneous":
            row["simultaneous_coverage"] = score.whole_coverage
        if name == "pointwise":
            row["pointwise_coverage"] = score.coverage
        if name == next(iter(limits)) and not math.isnan(score.coverage):  # the band that its authors propose
            row |= {"coverage": score.coverage, "band_width": score.width, "band": name}
            if row["replicate"] == EXAMPLE:
                details |= {"lower": _rounded(lower), "upper": _rounded(upper)}


def _describe_atoms(estimator: SNMM, row: dict[str, Any], details: dict[str, Any]) -> None:
    fit, method = estimator.fitted_, METHODS[estimator.method]
    row["unidentified"] = " ".join(compress(fit.problem.labels.fixed, fit.unidentified))
    if not method.has_atoms:
        row["spline_df"] = estimator.n_atoms_
        return
    names, row["n_atoms"], inclusion = estimator._shape.table.names, estimator.n_atoms_, fit.inclusion
    used = [j for j in np.flatnonzero(inclusion) if not names[j].startswith(SMOOTH)]
    # The constant is a level, and no shape.
    sizes = {j: size for j in used if names[j] != "1" and (size := abs(fit.coefficients[0, j]))}
    row["top_atom"] = names[max(sizes, key=sizes.__getitem__)] if sizes else ""
    details["atoms"] = dict(zip((names[j] for j in used), inclusion[used].round(4).tolist(), strict=True))
    if method.averages_curves and "gamma2" in estimator.trace_:
        details["gamma2_trace"] = _rounded(estimator.trace_["gamma2"].to_numpy())  # for the claim on its stability


def _keep_example(estimator: MixedEffectsEstimator, frame: pd.DataFrame, details: dict[str, Any]) -> None:
    times = np.linspace(frame["time"].min(), frame["time"].max(), 300)
    subjects = frame["subject"].unique()[:10]
    fits = estimator.predict(
        pd.DataFrame({"subject": np.repeat(subjects, len(times)), "time": np.tile(times, len(subjects))})
    )
    details["subjects"] = {"times": _rounded(times), "fits": list(map(_rounded, fits.reshape(len(subjects), -1)))}
    details["trace"] = {name: _rounded(values) for name, values in estimator.trace_.items()}
    details["burn_in"] = estimator.fitted_.solution.burn_in
