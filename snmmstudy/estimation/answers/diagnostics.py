"""Plain warnings about a fit: boundaries, outliers and subjects that the model does not describe."""

import numpy as np

from snmmstudy.errors import listing
from snmmstudy.estimation.answers.summary import meanings
from snmmstudy.estimation.base.numerics import Array
from snmmstudy.estimation.problem.means import CurveShape, terms
from snmmstudy.estimation.results.departures import standardised
from snmmstudy.estimation.results.fitted import Fitted
from snmmstudy.estimation.results.inference import AT_BOUNDARY, parameter_table
from snmmstudy.estimation.results.outliers import far_subjects, outlier_probabilities


def aligned(fit: Fitted, shape: CurveShape) -> tuple[Array, Array, Array]:
    """Each observation on f's own axes, c and (y - a) / b, and its weight b; each (n,)."""
    a, b, c = (term[0] for term in terms(shape.model, fit.problem.panel, fit.effects[None]))
    with np.errstate(all="ignore"):
        return c, (fit.problem.panel.responses - a) / b, b


def to_population(fit: Fitted, shape: CurveShape) -> tuple[Array, Array]:
    """The time and the response (n,) at which the population curve meets each observation's point on f."""
    times, means = fit.problem.panel.times, fit.fixed[: fit.problem.n_own, None, None]
    grid = np.linspace(times.min() - 2 * np.ptp(times), times.max() + 2 * np.ptp(times), 4001)
    a, b, axis = (term[0] for term in shape.model.terms(np.repeat(means, len(grid), axis=2), grid))
    order = np.flatnonzero(np.isfinite(axis + a + b))
    order = order[np.argsort(axis[order])]
    c, heights, _ = aligned(fit, shape)
    at, level, scale = (np.interp(c, axis[order], values[order]) for values in (grid, a, b))
    return at, fit.to_user(level + scale * heights)


def _outliers(fit: Fitted, flagged: Array) -> list[str]:
    data, panel, far = fit.data, fit.problem.panel, far_subjects(fit, flagged)
    places = np.flatnonzero(flagged & ~far[panel.subjects])
    places = places[np.argsort(-np.abs(standardised(fit)[places]), kind="stable")]
    fate = "discounted in the fit" if fit.solution.outliers is not None else "kept, and may distort the fit"
    found = [
        f"Possible outlier: {data.subject} '{data.ids[panel.subjects[i]]}', row {data.rows[i]}, {data.response} = "
        f"{data.panel.responses[i]:g} (fitted {fit.to_user(fit.fitted_values)[i]:.4g}). It is {fate}."
        for i in places[:3]
    ]
    if len(places) > 3:
        found.append(
            f"More possible outliers, each {fate}: rows {listing([data.rows[i] for i in sorted(places[3:])], 25)}."
        )
    if far.any():
        found.append(
            f"Far from the others as a whole: {data.subject} {listing([data.ids[i] for i in np.flatnonzero(far)])}."
        )
    return found


def findings(fit: Fitted) -> list[str]:
    """Sentences about what deserves a second look."""
    data, panel, found = fit.data, fit.problem.panel, []
    table = parameter_table(fit, 0.95)
    for name, meaning in (
        table.assign(own=meanings(fit)).loc[table.note == AT_BOUNDARY, ["parameter", "own"]].to_numpy()
    ):
        if name.removeprefix("cluster.").startswith(("rho", "cor(")):
            found.append(f"{name} is at the boundary: the {meaning} is extreme, so one of the two may be enough.")
        elif data.cluster is not None:
            found.append(f"{name} is at the boundary: the {meaning} cannot be told from zero.")
        else:
            found.append(
                f"{name} is at the boundary, or too near it to tell from zero: the data show no clear variation "
                f"between subjects in {meaning.removeprefix('variance of ')}, which could be left out of "
                "random_effects."
            )
    flagged = outlier_probabilities(fit) > 0.5
    found += _outliers(fit, flagged)
    residuals = np.where(flagged, 0, standardised(fit))
    advice = " noise='auto' allows for that, with joint_saem or NLME." * (not fit.problem.noise.is_automatic)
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
