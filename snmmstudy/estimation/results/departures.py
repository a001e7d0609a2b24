"""Subjects' curves with their departures, which their neighbouring observations reveal."""

from typing import NamedTuple

import numpy as np

from snmmstudy.estimation.base.numerics import Array
from snmmstudy.estimation.base.panel import Panel
from snmmstudy.estimation.noise import filtering, latent
from snmmstudy.estimation.noise.latent import Hidden
from snmmstudy.estimation.noise.law import Noise
from snmmstudy.estimation.results.fitted import Fitted

_BLOCK = 400_000  # values held at once


class Curves(NamedTuple):
    """D draws of some subjects' curves at n rows. Given a draw, the curve and a new observation are normal."""

    means: Array  # (D, n)
    variances: Array  # of the curve; (D, n), or what broadcasts to it
    nuggets: Array  # what a new observation adds to them
    wholes: Array  # the noise's variance, were nothing seen


class Seen(NamedTuple):
    """Some subjects' observations, with a typical state (1, n) of what is hidden in them."""

    panel: Panel
    hidden: Hidden


def subject_curves(
    fit: Fitted, wanted: Panel, seen: Seen | None, centres: Array, effects: Array, coefficients: Array
) -> Curves:
    """The curves at `wanted`, given the same subjects' `seen` rows.

    `centres` (1, N, p) is their A_i beta, and the draws are of their effects (D, N, p) and of f (D, M).
    """
    means, noise = fit.values(wanted, effects, coefficients), fit.solution.noise
    if noise is None:
        variance = np.full(1, fit.solution.parameters.residual_variance)
        return Curves(means, np.zeros(1), variance, variance)
    levels = fit.population(wanted, centres)
    departure, nugget = (sd[:, 0] ** 2 for sd in noise.sds(wanted.times, noise.followed(means, levels)))
    curves = Curves(means, departure, nugget, departure + nugget)
    if seen is None or not noise.kind.correlated:
        return curves
    size, rng, parts = max(_BLOCK // (len(wanted) + len(seen.panel)), 1), fit.rng(3), []
    for block in (slice(first, first + size) for first in range(0, len(means), size)):
        own = fit.values(seen.panel, effects[block], coefficients[block]), fit.population(seen.panel, centres)
        parts.append(_departures(noise, seen, own, wanted, (means[block], levels), rng))
    shifts, variances = map(np.concatenate, zip(*parts, strict=True))
    return curves._replace(means=means + shifts, variances=variances)


def _departures(
    noise: Noise,
    seen: Seen,
    own: tuple[Array, Array],
    wanted: Panel,
    there: tuple[Array, Array],
    rng: np.random.Generator,
) -> tuple[Array, Array]:
    """Their means and variances at `wanted`. `own` and `there` hold each panel's means and population curve."""
    panel, hidden = seen
    for _ in range(2 * (noise.shares is not None or panel.censored is not None)):
        hidden = latent.redraw(noise, panel, *own, hidden, rng).hidden
    subjects, times = np.append(panel.subjects, wanted.subjects), np.append(panel.times, wanted.times)
    order = np.lexsort((times, subjects))

    def merged(first: Array, second: Array | None = None) -> Array:
        return np.hstack([first, np.zeros((len(first), len(wanted))) if second is None else second]).take(order, axis=1)

    both, places = Panel(subjects[order], times[order], times), np.argsort(order)[len(panel) :]
    excess = None if hidden.excess is None else merged(hidden.excess)
    turns, loads, nuggets = noise.layout(both, merged(noise.followed(*own), noise.followed(*there)), excess)
    nuggets[:, places] = np.inf
    residuals = merged((panel.responses if hidden.responses is None else hidden.responses) - own[0])
    departures, variances = filtering.leave_one_out(turns, loads, nuggets, residuals)
    return departures[:, places], variances[:, places]


def layout(fit: Fitted, noise: Noise) -> filtering.Layout:
    """The covariance of the fit's own residuals."""
    return noise.layout(fit.problem.panel, noise.followed(fit.fitted_values[None], fit.levels), fit.hidden.excess)


def fitted_departures(fit: Fitted) -> Array:
    """The expected departure at each observation, (n,)."""
    noise, residuals = fit.solution.noise, fit.responses - fit.fitted_values
    if noise is None or not noise.kind.correlated:
        return np.zeros(len(residuals))
    others, variances = filtering.leave_one_out(*(own := layout(fit, noise)), residuals[None])
    return (others + variances / (variances + own.nuggets) * (residuals - others))[0]


def standardised(fit: Fitted) -> Array:
    """The whitened residuals (n,). An outlier's is as large as it looks, but does not disturb its neighbours'."""
    noise, residuals = fit.solution.noise, fit.responses - fit.fitted_values
    if noise is None:
        return residuals / np.sqrt(fit.solution.parameters.residual_variance)
    own = layout(fit, noise)
    steps = filtering.plan(*own)
    precisions = steps[0, :, filtering.WEIGHT] ** 2
    normal = noise.layout(fit.problem.panel, noise.followed(fit.fitted_values[None], fit.levels)).nuggets[0]
    shares = np.maximum(1 - precisions * (own.nuggets[0] - normal), precisions * normal)
    return filtering.whiten(steps, residuals[None])[0] / np.sqrt(shares)
