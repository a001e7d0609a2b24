"""A periodic curve's mesor, amplitude, and times of peak and trough; and its period."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.special import stdtrit

from snmmstudy.errors import InputError
from snmmstudy.estimation.base.numerics import Array
from snmmstudy.estimation.inputs.cycles import period_in_time
from snmmstudy.estimation.models.model import Model
from snmmstudy.estimation.problem.means import CurveShape
from snmmstudy.estimation.results import bands
from snmmstudy.estimation.results.fitted import Fitted
from snmmstudy.estimation.results.prediction import population, typical_subject

QUANTITIES = ("mesor", "amplitude", "peak_time", "trough_time")
_TIMES = slice(2, None)  # those of them that lie on a circle
_POINTS = 720


def is_periodic(fit: Fitted) -> bool:
    """Whether a fit's curve has a period."""
    return isinstance(fit.shape, CurveShape) and fit.shape.model.period is not None


def periodic_model(fit: Fitted, asker: str) -> Model:
    """The fit's model, which must have a period."""
    if not isinstance(fit.shape, CurveShape) or not is_periodic(fit):
        raise InputError(f"{asker} needs a periodic model, such as 'circadian'")
    return fit.shape.model


def _typical_effects(fit: Fitted, fixed: Array, at: Mapping[str, Any] | None) -> Array:
    """The model's own effects (D, p) of a typical subject, for draws of beta (D, q)."""
    panel, structure = typical_subject(fit, np.zeros(1), at)
    effects = structure.means(fixed)[:, 0]
    own, changing = np.split(effects, [fit.problem.n_own], axis=1)
    if panel.varying:
        own = own + (changing * panel.varying.columns[0]) @ np.eye(fit.problem.n_own)[panel.varying.targets]
    return own


def population_period(fit: Fitted, at: Mapping[str, Any] | None) -> float:
    """The period of the population curve, in the model's time."""
    means = _typical_effects(fit, fit.fixed[None], at)[0]
    return period_in_time(periodic_model(fit, "rhythm"), means, fit.problem.panel.times)


def period_row(fit: Fitted, at: Mapping[str, Any] | None, versus: Mapping[str, Any] | None, level: float) -> Array:
    """The estimate and limits (3,) of a free period, or of the difference between two, by the delta method.

    Draws would not do: where the subjects' periods hardly differ, those of their mean move too slowly.
    """
    covariance = fit.marginal.fixed_covariance
    steps = 1e-3 * np.sqrt(covariance.diagonal())
    fixed = np.vstack([fit.fixed, fit.fixed + np.diag(steps)])
    periods = np.exp(_typical_effects(fit, fixed, at)[:, -1])
    if versus is not None:
        periods -= np.exp(_typical_effects(fit, fixed, versus)[:, -1])
    gradient = (periods[1:] - periods[0]) / steps
    df = fit.prior.fixed_df[fit.problem.n_own - 1]
    half_width = stdtrit(df, (1 + level) / 2) * np.sqrt(gradient @ covariance @ gradient)
    return periods[0] + half_width * np.array([0, -1, 1])


def rhythm(fit: Fitted, at: Mapping[str, Any] | None, versus: Mapping[str, Any] | None, level: float) -> Array:
    """The estimate and limits (4, 3) of the `QUANTITIES`, or of their differences. Times are within one period."""
    period = population_period(fit, at)
    values = _quantities(fit, at, period)
    if versus is not None:
        values -= _quantities(fit, versus, population_period(fit, versus))
    # Each draw's time is unwrapped to within half a period of the estimate, so an interval may run past the ends.
    estimates = values[_TIMES, :1]
    offsets = (values[_TIMES] - estimates + period / 2) % period - period / 2
    if versus is None:
        start, clock_period = _first_cycle(fit, period)
        values[_TIMES] = (start + estimates) % clock_period + offsets
    else:
        values[_TIMES] = (estimates + period / 2) % period - period / 2 + offsets
    return np.array([bands.interval(row[0], row[1:], level) for row in values])


def _first_cycle(fit: Fitted, period: float) -> tuple[float, float]:
    """The user's time at which it starts, and the length of the day in which times are told.

    A free period's starts with the data, since from any other origin an error in the period would add up.
    """
    model, first = periodic_model(fit, "rhythm"), fit.data.raw_times.min()
    if model.has_free_period and model.kernel:
        return first, model.kernel[2]
    return period * np.floor(first / period), period


def _quantities(fit: Fitted, at: Mapping[str, Any] | None, period: float) -> Array:
    """Those of the estimate, and then of each draw; (4, 1 + D). Times count from the start of the first cycle."""
    within_cycle = period * np.arange(_POINTS) / _POINTS
    times = _first_cycle(fit, period)[0] - fit.data.clock.centre + within_cycle
    estimate = population(fit, fit.solution.pooled, times, at)[0]
    draws = population(fit, fit.solution.uncertainty, times, at)
    curves = np.vstack([estimate, draws])
    mesor = curves.mean(axis=1)
    amplitude = np.ptp(curves, axis=1) / 2
    peak_time = within_cycle[curves.argmax(axis=1)]
    trough_time = within_cycle[curves.argmin(axis=1)]
    return np.array([mesor, amplitude, peak_time, trough_time])
