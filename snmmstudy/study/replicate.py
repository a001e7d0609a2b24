"""One fit of a study, from its seeds to its row. This is what a worker runs."""

import re
import time
import warnings
import zlib
from collections.abc import Mapping
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from threadpoolctl import ThreadpoolController

from snmmstudy.errors import FitWarning, MachineError
from snmmstudy.estimation.base.numerics import Array
from snmmstudy.estimation.dictionary.families import SMOOTH
from snmmstudy.estimation.estimator import MixedEffectsEstimator
from snmmstudy.estimation.noise.kinds import Kind, resolve_kind
from snmmstudy.estimation.snmm import SNMM
from snmmstudy.settings import Settings
from snmmstudy.study.building import build_estimator, rehearse
from snmmstudy.study.store import Record, Task
from snmmstudy.study.truth import Yardstick, simulate

EXAMPLE = 0  # the replicate whose subjects and traces are kept for the figures
_PAPER_BAND = ("lasso_saem", "semi_saem")
_FAULTS = (MemoryError, ImportError, OSError)
_STORED_FAULT = re.compile(
    r"(\w*Memory|Import|ModuleNotFound|OS|Permission|FileNotFound|EOF|Unpickling)Error:|InputError: cannot build the "
    r"_target_"
)


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


def fit(settings: Settings, task: Task, frame: pd.DataFrame, verbose: bool = False) -> Any:
    """Fit on one thread. The random numbers depend on the seed and the task alone."""
    names = [zlib.crc32(text.encode()) for text in (task.method, task.criterion)]
    rng = np.random.default_rng([settings.seed, 1, task.replicate, *names])
    estimator = build_estimator(settings, task.method, task.criterion, rng, verbose)
    with _thread_pools().limit(limits=1), warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)  # they go into the row
        estimator.fit(frame, subject="subject", time="time", response="response")
    return estimator


def rehearse_method(settings: Settings, method: str) -> None:
    """Build a method, and try it briefly on a few subjects."""
    frame = simulate(settings, 0)
    estimator = build_estimator(settings, method, settings.criteria[-1], np.random.default_rng(0))
    rehearse(estimator, frame[frame["subject"] <= 10], ("subject", "time", "response"))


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


def run(settings: Settings, task: Task) -> Record:
    """Simulate, fit and score. What the fit raises is recorded, but a fault of the machine is a `MachineError`."""
    started = time.perf_counter()
    try:
        frame = simulate(settings, task.replicate)
        estimator = fit(settings, task, frame)
        row = {**task._asdict(), "seconds": time.perf_counter() - started, **_estimates(estimator, settings)}
        details: dict[str, Any] = {}
        with _thread_pools().limit(limits=1):
            _score_curve(estimator, settings, row, details)
            if isinstance(estimator, MixedEffectsEstimator):
                _describe(estimator, settings, row, details)
                if task.replicate == EXAMPLE:
                    _keep_example(estimator, frame, details)
    except Exception as error:
        message = f"{type(error).__name__}: {error}".removesuffix(": ")
        if _is_the_machines(error):
            raise MachineError(message) from None
        record = failure(task, message, time.perf_counter() - started)
        return record._replace(row=record.row | {"statistical": True})
    return Record(task, row, details)


def _rounded(values: Array) -> list[float]:
    return [float(f"{value:.5g}") for value in values]


def _shaped(value: Any, name: str, shape: tuple[int, ...], longer: bool = False) -> Array:
    """Some result of a method as numbers of the expected shape. With `longer`, what follows them is ignored."""
    expected = f"numbers of shape {shape}" if shape else "one number"
    try:
        array = np.asarray(value, float)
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
    converged = bool(_shaped(getattr(estimator, "converged_", True), "converged_", ()))
    notes = getattr(estimator, "notes_", [] if converged else ["The fit has not converged."])
    message = notes if isinstance(notes, str) else " ".join(notes)
    return {"status": "ok" if converged else "not_converged", "message": message} | dict(
        zip(settings.truth.parameters(), map(float, values), strict=True)
    )


def _score_curve(estimator: Any, settings: Settings, row: dict[str, Any], details: dict[str, Any]) -> None:
    """ISE, and the coverage of the band that the method's authors propose."""
    if not hasattr(estimator, "curve"):
        return
    yardstick = Yardstick.of(settings)
    paper = (
        isinstance(estimator, SNMM)
        and estimator.method in _PAPER_BAND
        and len(estimator.fitted_.solution.average.fixed) > 1
    )
    curve = estimator.curve(yardstick.times, level=settings.level, **({"band": "monte_carlo"} if paper else {}))
    if "estimate" not in getattr(curve, "keys", tuple)():
        raise ValueError(f"curve() must return a DataFrame of {len(yardstick.times)} rows with the column 'estimate'")

    def on_f(band: pd.DataFrame, name: str) -> Array:
        return yardstick.to_f(_shaped(band[name], f"the column {name!r} of curve()", yardstick.times.shape))

    def limits(band: pd.DataFrame) -> tuple[Array, Array, Array]:
        ends = on_f(band, "lower"), on_f(band, "upper")
        lower, upper = np.minimum(*ends), np.maximum(*ends)
        return lower, upper, ((lower <= yardstick.truth) & (yardstick.truth <= upper))[~np.isnan(lower)]

    estimate = on_f(curve, "estimate")
    row["ise"], details["estimate"] = float(np.mean((estimate - yardstick.truth) ** 2)), _rounded(estimate)
    # Where a band is missing, it neither covers nor misses.
    if "lower" in curve and "upper" in curve and len(limits(curve)[2]):
        lower, upper, covered = limits(curve)
        row |= {"coverage": float(covered.mean()), "band_width": float(np.nanmean(upper - lower))}
        row["band"] = "monte_carlo" if paper else "pointwise"
        if row["replicate"] == EXAMPLE:
            details |= {"lower": _rounded(lower), "upper": _rounded(upper)}
    if isinstance(estimator, SNMM) and not paper:
        row["simultaneous_coverage"] = float(
            limits(estimator.curve(yardstick.times, settings.level, "simultaneous"))[2].all()
        )


def _describe(
    estimator: MixedEffectsEstimator, settings: Settings, row: dict[str, Any], details: dict[str, Any]
) -> None:
    """The parameters' intervals, and the atoms."""
    row["noise"] = str(resolve_kind({key: estimator.noise_[key] for key in Kind._fields}))
    table, row["iterations"] = estimator.parameters(settings.level), estimator.n_iter_
    limits, structure = table[["ci_low", "ci_high"]].to_numpy(), estimator.fitted_.problem.structure
    size, first = len(structure.random), len(structure.targets)
    places = {f"mu{k + 1}": k for k in range(size)} | {"sigma2": first + len(structure.pairs)}
    places |= {f"gamma{j + 1}": first + place for place, (j, k) in enumerate(structure.pairs) if j == k}
    for name, truth in settings.truth.parameters().items():
        if name in places and np.isfinite(limits[places[name]]).all():
            row[f"covers_{name}"] = float(limits[places[name], 0] <= truth <= limits[places[name], 1])
    if isinstance(estimator, SNMM):
        row["unidentified"] = " ".join(table["parameter"][:first][estimator.fitted_.unidentified])
        if estimator.method in ("semi_saem", "snm"):
            row["spline_df"] = estimator.n_atoms_
            return
        atoms, row["n_atoms"] = estimator.atoms_, estimator.n_atoms_
        atoms = atoms[~atoms.index.str.startswith(SMOOTH)]
        sizes = atoms["coefficient"].abs().drop("1", errors="ignore")  # the constant is a level, and no shape
        row["top_atom"] = sizes.idxmax() if sizes.any() else ""
        details["atoms"] = atoms["inclusion"][atoms["inclusion"] > 0].round(4).to_dict()


def _keep_example(estimator: MixedEffectsEstimator, frame: pd.DataFrame, details: dict[str, Any]) -> None:
    times = np.linspace(frame["time"].min(), frame["time"].max(), 300)
    subjects = frame["subject"].unique()[:10]
    fits = estimator.predict(
        pd.DataFrame({"subject": np.repeat(subjects, len(times)), "time": np.tile(times, len(subjects))})
    )
    details["subjects"] = {"times": _rounded(times), "fits": list(map(_rounded, fits.reshape(len(subjects), -1)))}
    details["trace"] = {name: _rounded(values) for name, values in estimator.trace_.items()}
    details["burn_in"] = estimator.fitted_.solution.burn_in
