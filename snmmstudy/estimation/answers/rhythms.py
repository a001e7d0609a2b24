"""A periodic curve's mesor, amplitude, and times of peak and trough."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from snmmstudy.errors import warn
from snmmstudy.estimation.answers import rhythm_evidence
from snmmstudy.estimation.answers.curves import ask, one_or_two
from snmmstudy.estimation.base.numerics import Array
from snmmstudy.estimation.results import bands
from snmmstudy.estimation.results.comparisons.comparison import Comparison
from snmmstudy.estimation.results.fitted import Fitted
from snmmstudy.estimation.results.inference import check_level
from snmmstudy.estimation.results.periods import period_row, periodic_model, population_period
from snmmstudy.estimation.results.population import At
from snmmstudy.estimation.results.score_products import TestResult

QUANTITIES = ("mesor", "amplitude", "peak_time", "trough_time")
_TIMES = slice(2, None)  # those of them that lie on a circle
_POINTS = 720


def rhythm(
    fit: Fitted,
    at: Mapping[str, Any] | None = None,
    versus: Mapping[str, Any] | None = None,
    level: float = 0.95,
    target: str = "typical",
) -> pd.DataFrame:
    """A periodic curve's mean, half its range, and when it is highest and lowest.

    `at`, `versus` and `target` are as in `peak_velocity`. Times lie within one period, counted from zero or from
    midnight, and their differences go the short way round. An interval is not wrapped, so it may pass the ends.

    Returns
    -------
    DataFrame with the rows ``mesor, amplitude, peak_time, trough_time``: ``estimate, lower, upper``
        With `estimate_period`, the times are those of the first cycle, and a last row has the ``period``.

    Warns
    -----
    FitWarning
        Where `test_rhythm` finds no rhythm. Noise alone then gives an amplitude above zero, and a peak somewhere.
    """
    check_level(level)
    clock, settings = fit.data.clock, one_or_two(at, versus)
    values = _rhythm(fit, settings, target, level)
    rows = dict(zip(QUANTITIES, [*values[:2], *map(clock.spans, values[2:])], strict=True))
    if periodic_model(fit, "rhythm").has_free_period:
        rows["period"] = clock.spans(period_row(fit, at, versus, level))
    for note in rhythm_evidence.rhythm_notes(fit, settings):
        warn(note)
    return pd.DataFrame([list(row) for row in rows.values()], list(rows), ["estimate", "lower", "upper"])


def test_rhythm(fit: Fitted, at: Mapping[str, Any] | None = None) -> TestResult:
    """Test that there is no rhythm, allowing for correlated noise: ``statistic, df, p_value``.

    `at` chooses a group; of a continuous covariate, it takes the third of the rows that are nearest to its value.
    """
    result, may_be_drift = rhythm_evidence.test_rhythm(fit, at)
    if may_be_drift:
        warn(rhythm_evidence.drift_note(at))
    return result


def _rhythm(fit: Fitted, settings: list[At], target: str, level: float) -> Array:
    """The estimate and limits (4, 3) of the `QUANTITIES`, or of their differences. Times are within one period."""
    periods = [population_period(fit, at) for at in settings]
    comparison, period = ask(fit, settings, target, np.empty(0)), periods[0]
    values, *other = (_quantities(comparison, which, own) for which, own in enumerate(periods))
    values = values - sum(other)
    # Each draw's time is unwrapped to within half a period of the estimate, so an interval may run past the ends.
    estimates = values[_TIMES, :1]
    offsets = (values[_TIMES] - estimates + period / 2) % period - period / 2
    if not other:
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


def _quantities(comparison: Comparison, which: int, period: float) -> Array:
    """Those of the estimate, and then of each draw; (4, 1 + D). Times count from the start of the first cycle."""
    within_cycle = period * np.arange(_POINTS) / _POINTS
    start = _first_cycle(comparison.fit, period)[0] - comparison.fit.data.clock.centre
    curves = comparison.curves(start + within_cycle, which)
    mesor = curves.mean(axis=1)
    amplitude = np.ptp(curves, axis=1) / 2
    peak_time = within_cycle[curves.argmax(axis=1)]
    trough_time = within_cycle[curves.argmin(axis=1)]
    return np.array([mesor, amplitude, peak_time, trough_time])
