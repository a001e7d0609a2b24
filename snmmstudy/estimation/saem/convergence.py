"""A test of convergence by batch means: has a trace stopped drifting, and is its mean known well enough?"""

from dataclasses import replace

import numpy as np

from snmmstudy.estimation.base.numerics import Array
from snmmstudy.estimation.problem.means import Shape
from snmmstudy.estimation.problem.state import Problem

_BATCHES = 8
_STRETCHES = 4  # of time, over each of which a curve is averaged
_ENOUGH_ROWS = 200  # for those averages


def unsmoothed(trace: Array, step_sizes: Array) -> Array:
    """What each iteration alone would give (K, k), from a trace (1 + K, k). Small steps cannot hide a drift in it."""
    return trace[:-1] + np.diff(trace, axis=0) / step_sizes[:, None]


def judge(series: Array, standard_errors: Array, names: list[str], precision: float | None) -> str:
    """Why the series, of shape (iterations, k), have not converged; empty if they have.

    A series drifts if its trend, over half the window, exceeds four Monte Carlo errors plus one standard error of
    its parameter. A run that can go on has a `precision`, and is held to two plus a quarter; the Monte Carlo error
    of its mean must also be below that share of the standard error.
    """
    if len(series) < 2 * _BATCHES:
        return "too few iterations to judge convergence"
    if not np.isfinite(series).all():
        return "the estimates are not finite"
    whole_batches = series[len(series) % _BATCHES :]
    batch_means = whole_batches.reshape(_BATCHES, -1, series.shape[1]).mean(axis=1)
    batch_means = (batch_means - batch_means.mean(axis=0)) / standard_errors

    # Regress the batch means on time, in halves of the window.
    time = (np.arange(_BATCHES) - (_BATCHES - 1) / 2) / (_BATCHES / 2)
    drift = time @ batch_means / (time @ time)
    residuals = batch_means - np.outer(time, drift)
    drift_error = np.sqrt((residuals**2).sum(axis=0) / (_BATCHES - 2) / (time @ time))
    allowed_drift = 4 * drift_error + 1 if precision is None else 2 * drift_error + 0.25
    excess = np.abs(drift) - allowed_drift
    if excess.max() > 0:
        worst = excess.argmax()
        return (
            f"{names[worst]} is still drifting, by {abs(drift[worst]):.1f} standard errors in {len(series) // 2} "
            "iterations"
        )

    error = batch_means.std(axis=0, ddof=1) / np.sqrt(_BATCHES)
    if precision is not None and error.max() > precision:
        return f"the Monte Carlo error of {names[error.argmax()]} is still {error.max():.2f} of its standard error"
    return ""


def judge_chains(draws: Array, names: list[str], precision: float | None) -> str:
    """`judge` of posterior draws (iterations, m, k), whose m chains must also agree with each other."""
    standard_errors = np.maximum(draws.std(axis=(0, 1)), 1e-300)
    objection = judge(draws.mean(axis=1), standard_errors, names, precision)
    n_chains = draws.shape[1]
    if objection or precision is None or n_chains == 1:
        return objection
    error = draws.mean(axis=0).std(axis=0, ddof=1) / np.sqrt(n_chains) / standard_errors
    if error.max() > precision:
        return f"the chains disagree on {names[error.argmax()]}, by {error.max():.2f} of its standard error"
    return ""


def curve_summaries(problem: Problem, shape: Shape, fixed: Array, coefficients: Array) -> tuple[Array, list[str]]:
    """For D draws of beta and f: over each stretch of time, the typical curves' mean and its slope in each covariate.

    The result is (D, k), with a name for each.
    """
    panel, structure = problem.panel, problem.structure
    by_time = np.argsort(panel.times, kind="stable")
    rows = np.sort(by_time[np.unique(np.linspace(0, len(panel) - 1, _ENOUGH_ROWS).astype(int))])
    some, subjects = panel.take(rows), np.unique(panel.subjects[rows])
    curves = shape.mean(some, coefficients).values(
        replace(structure, covariates=structure.covariates[subjects]).means(fixed)
    )

    varying = some.varying.columns if some.varying else np.empty((len(rows), 0))
    covariates = np.unique(
        np.hstack([structure.covariates[panel.subjects[rows]][:, len(structure.random) :], varying]), axis=1
    )
    weights, names = [], []
    for stretch in np.array_split(np.argsort(some.times, kind="stable"), min(_STRETCHES, len(rows))):
        is_inside = np.isin(np.arange(len(rows)), stretch)
        slopes = [(x - x[stretch].mean()) * is_inside for x in covariates.T if np.ptp(x[stretch]) > 0]
        weights += [is_inside, *slopes]
        names += ["the curve", *["the difference between the groups' curves"] * len(slopes)]
    return curves @ np.transpose(weights), names
