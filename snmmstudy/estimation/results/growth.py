"""The population curve's velocity, and the time at which it peaks."""

import numpy as np
import pandas as pd

from snmmstudy.estimation.base.numerics import Array
from snmmstudy.estimation.problem.state import Draws
from snmmstudy.estimation.results import bands
from snmmstudy.estimation.results.fitted import Fitted
from snmmstudy.estimation.results.prediction import population


def velocities(fit: Fitted, draws: Draws, times: Array) -> Array:
    """The slopes (D, n) of the population curves."""
    step = 1e-3 * np.ptp(fit.problem.panel.times)
    return (population(fit, draws, times + step) - population(fit, draws, times - step)) / (2 * step)


def peak(fit: Fitted, level: float) -> tuple[pd.DataFrame, bool]:
    """The time (as the model's t) and the height of the peak velocity, and whether it is a peak within the data.

    It is the highest interior maximum of the estimated velocity, so the fast growth of infancy is not taken for it.
    Each draw's peak is sought between the troughs on either side.
    """
    times = np.linspace(fit.problem.panel.times.min(), fit.problem.panel.times.max(), 801)
    average = velocities(fit, fit.solution.average, times)
    estimate, draws = average.mean(axis=0), velocities(fit, fit.solution.spread, times)
    inside = (times >= np.quantile(fit.problem.panel.times, 0.02)) & (
        times <= np.quantile(fit.problem.panel.times, 0.98)
    )
    # A maximum must hold over a tenth of the range on each side, so that a ripple does not count.
    tops = [i for i in np.flatnonzero(inside[1:-1]) + 1 if estimate[i] == estimate[max(i - 80, 0) : i + 81].max()]
    top = max(tops, key=lambda i: estimate[i]) if tops else int(estimate.argmax())
    window = slice(int(estimate[: top + 1].argmin()), top + int(estimate[top:].argmin()) + 1)
    rows = []
    for value, spread in (
        (times[top], times[window][draws[:, window].argmax(axis=1)]),
        (estimate[top], draws[:, window].max(axis=1)),
    ):
        lower, upper = bands.pointwise(np.array([value]), spread[:, None], level)
        rows.append((value, lower[0], upper[0]))
    return pd.DataFrame(rows, index=["time", "velocity"], columns=["estimate", "lower", "upper"]), bool(tops)
