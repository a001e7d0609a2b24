"""Plain warnings about a fit: boundaries, outliers and subjects that the model does not describe."""

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view
from scipy.special import ndtri

from snmmstudy.errors import listing
from snmmstudy.estimation.base.numerics import Array
from snmmstudy.estimation.base.panel import Panel
from snmmstudy.estimation.problem.means import CurveShape, terms
from snmmstudy.estimation.results.departures import standardised
from snmmstudy.estimation.results.fitted import Fitted
from snmmstudy.estimation.results.inference import AT_BOUNDARY, parameter_table


def aligned(fit: Fitted, shape: CurveShape) -> tuple[Array, Array, Array]:
    """Each observation on f's own axes, c and (y - a) / b, and its weight b; each (n,)."""
    a, b, c = (term[0] for term in terms(shape.model, fit.problem.panel, fit.effects[None]))
    with np.errstate(all="ignore"):
        return c, (fit.problem.panel.responses - a) / b, b


def to_population(fit: Fitted, shape: CurveShape) -> tuple[Array, Array]:
    """The time and the response (n,) at which the population curve meets each observation's point on f."""
    times, means = fit.problem.panel.times, fit.fixed[: fit.effects.shape[1], None, None]
    grid = np.linspace(times.min() - 2 * np.ptp(times), times.max() + 2 * np.ptp(times), 4001)
    a, b, axis = (term[0] for term in shape.model.terms(np.repeat(means, len(grid), axis=2), grid))
    order = np.flatnonzero(np.isfinite(axis + a + b))
    order = order[np.argsort(axis[order])]
    c, heights, _ = aligned(fit, shape)
    at, level, scale = (np.interp(c, axis[order], values[order]) for values in (grid, a, b))
    return at, level + scale * heights


def outliers(fit: Fitted, residuals: Array) -> Array:
    """Which observations (n,) lie further out than Gaussian noise would put any of them."""
    if (wild := _wild(fit.problem.panel)).any():
        return wild  # it has bent the fit, so the other residuals say little
    # Residuals are smaller than errors, since the effects have been fitted to them.
    kept = np.clip(
        1 - np.vdot(fit.marginal.weights.sum(axis=0), fit.solution.parameters.covariance) / len(residuals), 0.1, 1
    )
    scale = max(np.median(np.abs(residuals)) / 0.6745 / np.sqrt(kept), 0.05 * np.std(residuals))
    limit = max(-ndtri(0.005 / len(residuals)), 4.0) * scale
    sizes = np.abs(residuals)
    # One wild value drags its subject's other residuals along; they are not outliers themselves.
    largest = np.maximum.reduceat(sizes, fit.problem.panel.starts[:-1])[fit.problem.panel.subjects]
    flagged = (sizes > limit) & (sizes > 0.6 * largest)
    if isinstance(fit.shape, CurveShape) and len(residuals) > 7:
        # A narrow atom can swallow an outlier, so compare each point with its neighbours after alignment too.
        c, heights, weights = aligned(fit, fit.shape)
        around = _neighbours(c, heights, 3)
        gaps = np.abs(heights - np.median(around, axis=1))
        flagged |= (gaps * np.abs(weights) > 1.25 * limit) & (gaps > 2 * np.ptp(around, axis=1))
    return flagged


def _neighbours(positions: Array, values: Array, reach: int) -> Array:
    """For each point, the values of the `reach` points on either side; (n, 2 reach)."""
    order = np.argsort(positions, kind="stable")
    windows = sliding_window_view(np.pad(values[order], reach, mode="reflect"), 2 * reach + 1)
    return np.delete(windows, reach, axis=1)[np.argsort(order)]


def _wild(panel: Panel) -> Array:
    """Points that stand alone in the raw data. A gross one can bend the whole fit until its residual is small."""
    gaps = panel.responses - np.median(_neighbours(panel.times, panel.responses, 5), axis=1)
    gaps = np.abs(gaps - pd.Series(gaps).groupby(panel.subjects).transform("median").to_numpy())
    second = np.sort(gaps)[-max(2, len(gaps) // 200)]
    return (gaps > 2 * second) & (gaps > 10 * np.median(gaps))


def findings(fit: Fitted, residuals: Array) -> list[str]:
    """Sentences about what deserves a second look."""
    data, panel, found = fit.data, fit.problem.panel, []
    table = parameter_table(fit, 0.95)
    for name in table.parameter[table.note == AT_BOUNDARY]:
        if name.startswith(("rho", "cor(")):
            found.append(f"{name} is at the boundary: the two effects move as one, and one of them may be enough.")
        else:
            found.append(
                f"{name} is at the boundary, or too near it to tell from zero: the data show no clear variation "
                "between subjects in that effect, which could be left without a random part."
            )
    places = np.flatnonzero(outliers(fit, residuals))
    places = places[np.argsort(-np.abs(residuals[places]))]
    found += [
        f"Possible outlier: {data.subject} '{data.ids[panel.subjects[i]]}', row {data.rows[i]}, {data.response} = "
        f"{panel.responses[i]:g} (fitted {panel.responses[i] - residuals[i]:.4g}). It is kept, and may distort the "
        "fit."
        for i in places[:5]
    ]
    if len(places) > 5:
        found.append(
            f"{len(places) - 5} more possible outliers are marked among the fitted values; the noise may not be "
            "Gaussian."
        )
    spreads = np.sqrt(np.maximum(fit.solution.parameters.covariance.diagonal(), 1e-300))
    if (far := np.abs(fit.deviations / spreads).max(axis=1) > max(-ndtri(0.005 / fit.deviations.size), 3.5)).any():
        found.append(
            f"Far from the others in their effects: {data.subject} "
            f"{listing([data.ids[i] for i in np.flatnonzero(far)])}."
        )
    residuals = standardised(fit)
    advice = " noise='auto' allows for that, with joint_saem or NLME." * ("auto" not in fit.problem.noise)
    ordered, third = residuals[np.argsort(fit.fitted_values)] ** 2, max(len(panel) // 3, 1)
    low, high = ordered[:third].mean(), ordered[-third:].mean()
    if len(panel) >= 60 and max(low, high) > 5 * min(low, high):
        found.append(
            f"The noise is not constant: residuals are {np.sqrt(high / low):.2g} times as large at high fitted values "
            f"as at low ones. The curve may bend to follow them.{advice}"
        )
    if len(panel) - len(data.ids) > 30 and (lag := panel.serial_correlation(residuals)) > 0.4:
        found.append(
            f"Successive residuals are correlated ({lag:.2f}): subjects differ in ways that the model does not "
            f"describe, and intervals may be too narrow.{advice}"
        )
    order = np.argsort(panel.times)
    gaps = np.diff(panel.times[order])
    if gaps.max() > 0.6 * gaps.sum():
        stray = order[gaps.argmax() + (gaps.argmax() >= len(gaps) / 2)]
        found.append(
            f"{gaps.max() / gaps.sum():.0%} of the range of {data.time} is one gap, beside row {data.rows[stray]}. "
            "Check that time; the curve is poorly known in the gap."
        )
    if panel.counts.max() == 1:
        found.append(
            "No subject has two observations, so the noise cannot be told from the variation between subjects."
        )
    return found
