"""Noticing a wrong period: the subjects then run ever earlier, or ever later, than the fitted curve."""

from dataclasses import replace

import numpy as np

from snmmstudy.estimation.base.numerics import Array
from snmmstudy.estimation.base.panel import Panel
from snmmstudy.estimation.inputs.cycles import strongest_period
from snmmstudy.estimation.results.fitted import Fitted
from snmmstudy.estimation.results.periods import is_periodic, periodic_model, population_period
from snmmstudy.estimation.results.score_products import hotelling, independent_units, totals_by

_LEAST_CYCLES = 1.5  # within one cycle, f itself takes up any drift
_FALSE_ALARMS = 1e-3
_LEAST_DRIFT = 0.03  # cycles over a series; less would not move a peak time by much


def drift_notes(fit: Fitted) -> list[str]:
    """A warning if a score test of the period rejects it, and the drift is large enough to matter."""
    if not is_periodic(fit) or periodic_model(fit, "rhythm").has_free_period:
        return []
    panel, period = fit.problem.panel, population_period(fit, None)
    spans = panel.times[panel.starts[1:] - 1] - panel.times[panel.starts[:-1]]
    is_long = spans >= _LEAST_CYCLES * period
    if not is_long.any():
        return []

    def curves_at(shift: float) -> Array:
        return fit.values(replace(panel, times=panel.times + shift), fit.effects[None], fit.coefficients)[0]

    step = period / 50
    velocities = (curves_at(step) - curves_at(-step)) / (2 * step)
    elapsed = _centred(panel, panel.times)
    quickening = _detrended(panel, velocities * elapsed, elapsed)  # the change in the mean if time ran faster
    residuals = fit.residuals * (fit.latent.outlier_variances[0] == 0)
    scores = panel.total(quickening * residuals)[is_long]
    p_value = hotelling(totals_by(independent_units(fit)[is_long], scores)[:, None]).p_value

    relative_change = scores.sum() / max(panel.total(quickening**2)[is_long].sum(), 1e-300)
    if p_value > _FALSE_ALARMS or abs(relative_change) * np.median(spans[is_long]) < _LEAST_DRIFT * period:
        return []
    better = strongest_period(replace(panel, responses=fit.fitted_values + residuals), period)
    direction = "earlier" if relative_change > 0 else "later"
    return [
        f"The phase drifts: the peak comes {direction} in each cycle, so the period may be nearer {better:.3g} than "
        f"{period:.3g}, and no one peak time holds. Fit with estimate_period=True (--estimate-period)."
    ]


def _centred(panel: Panel, values: Array) -> Array:
    return values - (panel.total(values) / panel.counts)[panel.subjects]


def _detrended(panel: Panel, values: Array, elapsed: Array) -> Array:
    """Less each subject's straight line, so that a trend in the level is not taken for a drift."""
    trends = panel.total(values * elapsed) / np.maximum(panel.total(elapsed**2), 1e-300)
    return _centred(panel, values) - trends[panel.subjects] * elapsed
