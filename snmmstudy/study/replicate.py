"""One fit of a study, from its seeds to its row. This is what a worker runs."""

import time
import warnings
import zlib
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from threadpoolctl import ThreadpoolController

from snmmstudy.errors import FitWarning
from snmmstudy.estimation.estimator import MixedEffectsEstimator
from snmmstudy.estimation.numerics import Array
from snmmstudy.estimation.snmm import SNMM
from snmmstudy.settings import Settings
from snmmstudy.study.building import build_estimator
from snmmstudy.study.store import Record, Task
from snmmstudy.study.truth import Yardstick, simulate

EXAMPLE = 0  # the replicate whose subjects and traces are kept for the figures
_PAPER_BAND = ("lasso_saem", "semi_saem")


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


def failure(task: Task, message: str, seconds: float = np.nan) -> Record:
    """The record of a fit that gave no estimates."""
    return Record(
        task, {**task._asdict(), "status": "error", "message": " ".join(message.split()), "seconds": seconds}, {}
    )


def run(settings: Settings, task: Task) -> Record:
    """Simulate, fit and score. Whatever the fit raises is recorded, and the study goes on."""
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
        return failure(task, f"{type(error).__name__}: {error}", time.perf_counter() - started)
    return Record(task, row, details)


def _rounded(values: Array) -> list[float]:
    return [float(f"{value:.5g}") for value in values]


def _estimates(estimator: Any, settings: Settings) -> dict[str, Any]:
    size = len(settings.truth.mu)
    values = [*np.asarray(estimator.fixed_effects_)[:size], *np.diag(estimator.covariance_), estimator.sigma2_]
    if not np.isfinite(values).all():
        raise FloatingPointError("the estimates are not finite")
    converged = bool(getattr(estimator, "converged_", True))
    message = " ".join(getattr(estimator, "notes_", [] if converged else ["The fit has not converged."]))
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
    estimate = yardstick.to_f(curve["estimate"])
    row["ise"], details["estimate"] = float(np.mean((estimate - yardstick.truth) ** 2)), _rounded(estimate)

    def limits(band: pd.DataFrame) -> tuple[Array, Array, Array]:
        lower, upper = np.sort([yardstick.to_f(band["lower"]), yardstick.to_f(band["upper"])], axis=0)
        return lower, upper, (lower <= yardstick.truth) & (yardstick.truth <= upper)

    if "lower" in curve and "upper" in curve:
        lower, upper, covered = limits(curve)
        row |= {"coverage": float(covered.mean()), "band_width": float(np.mean(upper - lower))}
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
    table, row["iterations"] = estimator.parameters(settings.level), estimator.n_iter_
    limits, structure = table[["ci_low", "ci_high"]].to_numpy(), estimator.fitted_.problem.structure
    size, first = len(structure.random), len(structure.targets)
    places = {f"mu{k + 1}": k for k in range(size)} | {"sigma2": -1}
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
