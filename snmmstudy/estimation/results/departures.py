"""Subjects' curves with their departures, which their neighbouring observations reveal."""

from typing import NamedTuple

import numpy as np

from snmmstudy.estimation.base.numerics import Array
from snmmstudy.estimation.base.panel import Panel
from snmmstudy.estimation.noise import filtering
from snmmstudy.estimation.results.fitted import Fitted

_BLOCK = 400_000  # values held at once


class Curves(NamedTuple):
    """D draws of some subjects' curves at n rows. Given a draw, the curve and a new observation are normal."""

    means: Array  # (D, n)
    variances: Array  # of the curve; (D, n), or what broadcasts to it
    nuggets: Array  # what a new observation adds to them


def subject_curves(
    fit: Fitted, wanted: Panel, seen: Panel | None, centres: Array, effects: Array, coefficients: Array
) -> Curves:
    """The curves at `wanted`, given the same subjects' `seen` rows.

    `centres` (1, N, p) is their A_i beta, and the draws are of their effects (D, N, p) and of f (D, M).
    """
    means, noise = fit.values(wanted, effects, coefficients), fit.solution.noise
    if noise is None:
        return Curves(means, np.zeros(1), np.full(1, fit.solution.parameters.residual_variance))
    levels = fit.population(wanted, centres)
    if seen is None or not noise.kind.correlated:
        departure, nugget = noise.sds(wanted.times, noise.followed(means, levels))
        return Curves(means, departure[:, 0] ** 2, nugget[:, 0] ** 2)

    subjects, times = np.append(seen.subjects, wanted.subjects), np.append(seen.times, wanted.times)
    order = np.lexsort((times, subjects))
    both = Panel(subjects[order], times[order], np.append(seen.responses, np.zeros(len(wanted)))[order])
    levels, places = np.hstack([fit.population(seen, centres), levels])[:, order], np.argsort(order)[len(seen) :]
    size, parts = max(_BLOCK // len(both), 1), []
    for block in (slice(first, first + size) for first in range(0, len(means), size)):
        values = np.hstack([fit.values(seen, effects[block], coefficients[block]), means[block]]).take(order, axis=1)
        turns, loads, nuggets = noise.layout(both, noise.followed(values, levels))
        own, nuggets[:, places] = nuggets[:, places], np.inf
        departures, variances = filtering.leave_one_out(turns, loads, nuggets, both.responses - values)
        parts.append(np.broadcast_arrays(means[block] + departures[:, places], variances[:, places], own))
    return Curves(*map(np.concatenate, zip(*parts, strict=True)))


def fitted_departures(fit: Fitted) -> Array:
    """The expected departure at each observation, (n,)."""
    noise, panel = fit.solution.noise, fit.problem.panel
    if noise is None or not noise.kind.correlated:
        return np.zeros(len(panel))
    layout, residuals = (
        noise.layout(panel, noise.followed(fit.fitted_values[None], fit.levels)),
        panel.responses - fit.fitted_values[None],
    )
    others, variances = filtering.leave_one_out(*layout, residuals)
    return (others + variances / (variances + layout.nuggets) * (residuals - others))[0]


def standardised(fit: Fitted) -> Array:
    """The whitened residuals (n,), in units of their SD."""
    whitener, sd = fit.mean.whitener, np.sqrt(fit.solution.parameters.residual_variance)
    return (
        fit.problem.panel.responses - fit.fitted_values
        if whitener is None
        else whitener.residuals(fit.fitted_values[None])[0]
    ) / sd
