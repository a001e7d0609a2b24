"""Judging a noisy trace: has it stopped drifting, and is its mean known well enough?"""

import numpy as np

from snmmstudy.estimation.base.numerics import Array

_BATCHES = 8


def judge(series: Array, standard_errors: Array, names: list[str], precision: float | None) -> str:
    """Why the series, of shape (iterations, k), have not converged; empty if they have.

    A series drifts if its trend, over half the window, exceeds four Monte Carlo errors plus one standard error of
    its parameter. A run that can go on has a `precision`, and is held to two plus a quarter; the Monte Carlo error
    of its mean must also be below that share of the standard error. Monte Carlo errors come from batch means.
    """
    if len(series) < 2 * _BATCHES:
        return "too few iterations to judge convergence"
    if not np.isfinite(series).all():
        return "the estimates are not finite"
    batches = series[len(series) % _BATCHES :].reshape(_BATCHES, -1, series.shape[1]).mean(axis=1)
    batches = (batches - batches.mean(axis=0)) / standard_errors
    time = (np.arange(_BATCHES) - (_BATCHES - 1) / 2) / (_BATCHES / 2)
    drift = time @ batches / (time @ time)
    noise = np.sqrt(((batches - np.outer(time, drift)) ** 2).sum(axis=0) / (_BATCHES - 2) / (time @ time))
    excess = np.abs(drift) - (4 * noise + 1 if precision is None else 2 * noise + 0.25)
    if excess.max() > 0:
        worst = excess.argmax()
        return (
            f"{names[worst]} is still drifting, by {abs(drift[worst]):.1f} standard errors in {len(series) // 2} "
            "iterations"
        )
    error = batches.std(axis=0, ddof=1) / np.sqrt(_BATCHES)
    if precision is not None and error.max() > precision:
        return f"the Monte Carlo error of {names[error.argmax()]} is still {error.max():.2f} of its standard error"
    return ""
