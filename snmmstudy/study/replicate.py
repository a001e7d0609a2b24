"""One fit of a study, from its seeds to its row. This is what a worker runs."""

import math
import re
import time
import warnings
import zlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd
from threadpoolctl import ThreadpoolController

from snmmstudy.config.settings import Settings
from snmmstudy.errors import FitWarning, MachineError, ProgramError, listing
from snmmstudy.estimation.answers import curves
from snmmstudy.estimation.base.numerics import Array
from snmmstudy.estimation.dictionary.families import SMOOTH
from snmmstudy.estimation.estimator import MixedEffectsEstimator
from snmmstudy.estimation.inputs.options import SPLINE_METHODS
from snmmstudy.estimation.noise.request import describe
from snmmstudy.estimation.results import inference
from snmmstudy.estimation.snmm import SNMM
from snmmstudy.study.builders import build_curve, build_estimator, build_model, column_names, rehearse
from snmmstudy.study.external import ExternalEstimator
from snmmstudy.study.store import Record, Task
from snmmstudy.study.truth import Yardstick, simulate, simulate_with_held_out

EXAMPLE = 0  # the replicate whose subjects and traces are kept for the figures
_NAMES = ("subject", "time", "response")
_PAPER_BAND = ("lasso_saem", "semi_saem")
_FAULTS = (MemoryError, ImportError, OSError)
_STORED_FAULT = re.compile(
    r"(\w*Memory|Import|ModuleNotFound|OS|Permission|FileNotFound|EOF|Unpickling)Error:|InputError: cannot build the "
    r"_target_"
)


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


def generator(settings: Settings, task: Task) -> np.random.Generator:
    """A fit's random numbers, which depend on the seed and the task alone."""
    names = [zlib.crc32(text.encode()) for text in (task.method, task.criterion)]
    return np.random.default_rng([settings.seed, 1, task.replicate, *names])


def quietly_fitted(estimator: Any, frame: pd.DataFrame, names: tuple[str, ...] = _NAMES) -> Any:
    """Fit on one thread. The warnings go into the row."""
    with _thread_pools().limit(limits=1), warnings.catch_warnings(action="ignore", category=FitWarning):
        estimator.fit(frame, **column_names(frame, names))
    return estimator


@dataclass(frozen=True)
class Simulated:
    """The fits of a study whose truth is in its settings."""

    settings: Settings

    @cached_property
    def yardstick(self) -> Yardstick:
        """How a curve is scored."""
        return Yardstick.of(self.settings)

    def simulate(self, number: int) -> pd.DataFrame:
        """One data set."""
        return simulate(self.settings, number)

    def refit(self, task: Task, frame: pd.DataFrame) -> Any:
        """Fit with the task's own random numbers."""
        rng = generator(self.settings, task)
        return quietly_fitted(build_estimator(self.settings, task.method, task.criterion, rng), frame)

    def rehearse(self, method: str) -> None:
        """Build a method, and try it briefly on a few subjects."""
        frame, criterion = self.simulate(0), self.settings.criteria[-1]
        estimator = build_estimator(self.settings, method, criterion, np.random.default_rng(0))
        rehearse(estimator, frame[frame["subject"] <= 10], _NAMES)

    def run(self, task: Task) -> Record:
        """Simulate, fit and score."""
        return recorded(task, lambda row, details: self._score(task, row, details))

    def _score(self, task: Task, row: dict[str, Any], details: dict[str, Any]) -> None:
        started, settings = time.perf_counter(), self.settings
        frame, unseen = simulate_with_held_out(settings, task.replicate)
        estimator = self.refit(task, frame)
        row["seconds"] = time.perf_counter() - started
        if isinstance(estimator, ExternalEstimator):
            _score_program(estimator, settings, self.yardstick, row, details)
            return
        row |= _estimates(estimator, settings)
        _score_curve(estimator, self.yardstick, settings.level, row, details)
        if unseen is not None and hasattr(estimator, "predict"):
            predicted = _shaped(estimator.predict(unseen[["subject", "time"]]), "predict()", (len(unseen),))
            row["held_out_rmse"] = float(np.sqrt(np.mean((predicted - unseen["response"].to_numpy()) ** 2)))
        if isinstance(estimator, MixedEffectsEstimator):
            _describe(estimator, settings, row, details)
            if task.replicate == EXAMPLE:
                _keep_example(estimator, frame, details)

    def context(self) -> dict[str, Any]:
        """What the report needs to know of the truth."""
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


def failure(task: Task, message: str, seconds: float = np.nan) -> Record:
    """The record of a fit that gave no estimates."""
    return Record(
        task, {**task._asdict(), "status": "error", "message": " ".join(message.split()), "seconds": seconds}, {}
    )


def died(task: Task) -> Record:
    """The record of a fit that kills its process."""
    return failure(task, "The worker died during this fit, twice.")


def is_final(row: Mapping[str, Any], settings: Settings) -> bool:
    """Whether a stored fit stands. Release 0.1.0 stored the machine's faults too, and a time limit can be raised."""
    if "time_limit" in row:
        return not (settings.time_limit or 0) > row["time_limit"]
    return row["status"] != "error" or row.get("statistical", False) or not _STORED_FAULT.match(row["message"])


def _is_the_machines(error: BaseException | None) -> bool:
    return error is not None and (isinstance(error, _FAULTS) or _is_the_machines(error.__cause__))


def recorded(task: Task, score: Callable[[dict[str, Any], dict[str, Any]], None]) -> Record:
    """Let `score` fill a row and its details. What it raises is recorded, but a machine's fault is a `MachineError`."""
    started, row, details = time.perf_counter(), task._asdict(), dict[str, Any]()
    try:
        with _thread_pools().limit(limits=1):
            score(row, details)
    except Exception as error:
        message = f"{type(error).__name__}: {error}".removesuffix(": ")
        if _is_the_machines(error):
            raise MachineError(message) from None
        record = failure(task, message, time.perf_counter() - started)
        return record._replace(row=record.row | {"statistical": True})
    return Record(task, {"seconds": time.perf_counter() - started} | row, details)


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


def _estimates(estimator: Any, settings: Settings) -> dict[str, Any]:
    size = len(settings.truth.mu)
    values = [
        *_shaped(estimator.fixed_effects_, "fixed_effects_", (size,), longer=True),
        *_shaped(estimator.covariance_, "covariance_", (size, size)).diagonal(),
        _shaped(estimator.sigma2_, "sigma2_", ()),
    ]
    if not np.isfinite(values).all():
        raise FloatingPointError("the estimates are not finite")
    return status(estimator) | dict(zip(settings.truth.parameters(), map(float, values), strict=True))


def status(estimator: Any) -> dict[str, Any]:
    """The columns that say how a fit ended."""
    converged = bool(_shaped(getattr(estimator, "converged_", True), "converged_", ()))
    notes = getattr(estimator, "notes_", [] if converged else ["The fit has not converged."])
    return {
        "status": "ok" if converged else "not_converged",
        "message": notes if isinstance(notes, str) else " ".join(notes),
    }


def uncertainties(stated: Mapping[str, Sequence[float]], truth: Mapping[str, float]) -> dict[str, float]:
    """The columns of each parameter's `stated` standard error and interval ends, and of whether those cover."""
    columns = {}
    for name in truth.keys() & stated.keys():
        error, low, high = map(float, stated[name])
        if math.isfinite(error):
            columns[f"std_error_{name}"] = error
        if low <= high:  # an infinite end is an end, and a missing one is not
            columns |= {f"ci_low_{name}": low, f"ci_high_{name}": high}
            columns[f"covers_{name}"] = float(low <= truth[name] <= high)
    return dict(sorted(columns.items()))


def _score_program(
    estimator: ExternalEstimator, settings: Settings, yardstick: Yardstick, row: dict[str, Any], details: dict[str, Any]
) -> None:
    """Whatever a program has given. The message says what could not be scored."""
    truth, table = settings.truth.parameters(), estimator.parameters_.set_index("parameter")
    unknown = [name for name in table.index if name not in truth]
    given = table.drop(unknown).dropna(subset="estimate")
    if given.empty and estimator.curve_ is None:
        raise ProgramError(
            f"parameters.csv, columns 'parameter' and 'estimate': there is no estimate of any of {', '.join(truth)}"
        )
    row |= status(estimator) | given["estimate"].to_dict()
    row |= uncertainties({str(name): list(values) for name, values in given.iloc[:, 1:].iterrows()}, truth)
    notes = [row["message"]]
    if unknown:
        notes.append(f"parameters.csv has {listing(unknown)}, which this study does not score.")
    if estimator.curve_ is not None:
        _score_curve(estimator, yardstick, settings.level, row, details)
        if math.isnan(row["ise"]):
            first, last = yardstick.times.min(), yardstick.times.max()
            notes.append(f"There is no ISE, as curve.csv does not cover the times from {first:.4g} to {last:.4g}.")
    row["message"] = " ".join(filter(None, notes))


def _bands(estimator: Any, times: Array, level: float) -> tuple[Array, dict[str, Sequence[Array]]]:
    """The population curve; and by name, the limits of the band that the method's authors propose, and of any other."""
    if isinstance(estimator, SNMM) and type(estimator).curve is MixedEffectsEstimator.curve:
        fit = estimator.fitted_
        paper = estimator.method in _PAPER_BAND and len(fit.solution.average.fixed) > 1
        names = ["monte_carlo", "pointwise"] if paper else ["pointwise", "simultaneous"]
        estimate, limits = curves.bands_of(fit, times - fit.data.clock.centre, level, names)
        return estimate, dict(zip(names, limits, strict=True))
    curve = estimator.curve(times, level=level)
    if "estimate" not in getattr(curve, "keys", tuple)():
        raise ValueError(f"curve() must return a DataFrame of {len(times)} rows with the column 'estimate'")
    names = ["estimate", *(["lower", "upper"] if "lower" in curve and "upper" in curve else [])]
    estimate, *ends = (_shaped(curve[name], f"the column {name!r} of curve()", times.shape) for name in names)
    return estimate, {"pointwise": ends} if ends else {}


def _score_curve(
    estimator: Any, yardstick: Yardstick, level: float, row: dict[str, Any], details: dict[str, Any]
) -> None:
    """ISE, and the bands' coverage."""
    if not hasattr(estimator, "curve"):
        return
    curve, limits = _bands(estimator, yardstick.times, level)
    estimate = yardstick.to_f(curve)
    row["ise"], details["estimate"] = float(np.mean((estimate - yardstick.truth) ** 2)), _rounded(estimate)
    for name, band in limits.items():
        ends = list(map(yardstick.to_f, band))
        lower, upper = np.minimum(*ends), np.maximum(*ends)
        # Where a band is missing, it neither covers nor misses.
        covered = ((lower <= yardstick.truth) & (yardstick.truth <= upper))[~np.isnan(lower)]
        if name == "simultaneous":
            row["simultaneous_coverage"] = float(covered.all())
        if name == "pointwise" and len(covered):
            row["pointwise_coverage"] = float(covered.mean())
        if name == next(iter(limits)) and len(covered):  # the band that the method's authors propose
            row |= {"coverage": float(covered.mean()), "band_width": float(np.nanmean(upper - lower)), "band": name}
            if row["replicate"] == EXAMPLE:
                details |= {"lower": _rounded(lower), "upper": _rounded(upper)}


def noise_of(estimator: MixedEffectsEstimator) -> str:
    """The kind of noise that a fit used."""
    return describe(estimator.noise_)


def _describe(
    estimator: MixedEffectsEstimator, settings: Settings, row: dict[str, Any], details: dict[str, Any]
) -> None:
    """The parameters' intervals, and the atoms."""
    fit, row["noise"], row["iterations"] = estimator.fitted_, noise_of(estimator), estimator.n_iter_
    rows, structure = inference.parameter_rows(fit, settings.level), fit.problem.structure
    size, first = len(structure.random), len(structure.targets)
    places = {f"mu{k + 1}": k for k in range(size)} | {"sigma2": first + len(structure.pairs)}
    places |= {f"gamma{j + 1}": first + place for place, (j, k) in enumerate(structure.pairs) if j == k}
    row |= uncertainties({name: rows[place][2:5] for name, place in places.items()}, settings.truth.parameters())
    if not isinstance(estimator, SNMM):
        return
    row["unidentified"] = " ".join(compress(fit.problem.labels.fixed, fit.unidentified))
    if estimator.method in SPLINE_METHODS:
        row["spline_df"] = estimator.n_atoms_
        return
    names, row["n_atoms"], inclusion = estimator._shape.table.names, estimator.n_atoms_, fit.inclusion
    used = [j for j in np.flatnonzero(inclusion) if not names[j].startswith(SMOOTH)]
    # The constant is a level, and no shape.
    sizes = {j: size for j in used if names[j] != "1" and (size := abs(fit.coefficients[0, j]))}
    row["top_atom"] = names[max(sizes, key=sizes.__getitem__)] if sizes else ""
    details["atoms"] = dict(zip((names[j] for j in used), inclusion[used].round(4).tolist(), strict=True))
    if settings.name == "semiparam" and estimator.method == "lasso_saem" and "gamma2" in estimator.trace_:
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
