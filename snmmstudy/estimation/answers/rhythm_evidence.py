"""Is there a rhythm at all? Three score tests at the null model, joined by a weighted Bonferroni bound.

Free phases can align pure noise, so nothing here uses the fitted curve. The null model has a random level and
correlated noise. Each subject's scores on the period's first harmonics are then taken three ways:

1. The first harmonic, in a phase that the subjects share: the population-mean cosinor (Bingham and others 1982).
2. The second and third harmonics likewise, for a rhythm with several peaks.
3. The first harmonic in any phase, as a variance component (Lin 1997), for subjects who are not in step.

The first two compare independent subjects or clusters, so they hold whatever the noise. The third rests on its model.

The null model has a straight trend too, unless the series are so short that it would take much of any rhythm with it.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.special import chdtrc, log_ndtr

from snmmstudy.errors import InputError
from snmmstudy.estimation.base.numerics import Array
from snmmstudy.estimation.base.panel import Panel
from snmmstudy.estimation.base.quantile_axis import QuantileAxis
from snmmstudy.estimation.inputs.cycles import SEARCH_RATIO
from snmmstudy.estimation.inputs.groups import categories, describe_group, row_values_of, rows_of_group
from snmmstudy.estimation.linearised.working_model import WorkingModel
from snmmstudy.estimation.models.effects import Structure
from snmmstudy.estimation.noise.kernels import Exponential, Matern32
from snmmstudy.estimation.noise.model import Noise
from snmmstudy.estimation.noise.parts import Units
from snmmstudy.estimation.noise.subject_factors import fit_own_factors
from snmmstudy.estimation.noise.variance_functions import Constant
from snmmstudy.estimation.results.fitted import Fitted
from snmmstudy.estimation.results.periods import periodic_model, population_period
from snmmstudy.estimation.results.score_products import (
    TestResult,
    hotelling,
    independent_units,
    marginal_products,
    totals_by,
)

SIGNIFICANCE = 0.05  # above this p-value, no peak time is a finding
_WEIGHTS = (0.8, 0.1, 0.1)  # most rhythms are mostly their first harmonic, in a shared phase
_LEAST_LEFT = 0.7  # of the information, beside a trend; one cycle leaves 0.39, and two 0.85
_HARMONICS = np.arange(1, 4)
_FIRST, _HIGHER = slice(0, 2), slice(2, None)  # among their cosines and sines


def test_rhythm(fit: Fitted, at: Mapping[str, Any] | None) -> tuple[TestResult, bool]:
    """The test; and whether the rhythm that it finds could as well be a straight drift."""
    periodic_model(fit, "test_rhythm")
    period = population_period(fit, at)
    rows = _rows_at(fit, at or {})
    if not len(rows):
        raise InputError(f"no subject has {describe_group(at)}, so there is no rhythm to test")
    products = _products(fit, rows, period)
    units = independent_units(fit)[np.unique(fit.problem.panel.subjects[rows])]
    plain, detrended = (_residualised(products, n_nuisance) for n_nuisance in (1, 2))
    without_trend, with_trend = (_joined(fit, each, units, period) for each in (plain, detrended))
    information_left = np.linalg.det(detrended[:, _FIRST, _FIRST].sum(axis=0))
    if information_left >= _LEAST_LEFT * np.linalg.det(plain[:, _FIRST, _FIRST].sum(axis=0)):
        return with_trend, False
    return without_trend, without_trend.p_value <= SIGNIFICANCE < with_trend.p_value


def _joined(fit: Fitted, products: Array, units: Array, period: float) -> TestResult:
    """The statistic and the degrees of freedom are those of the part that gave the p-value."""
    scores = products[:, :-1, -1]
    shared = totals_by(units, scores)
    parts = (
        hotelling(shared[:, _FIRST]),
        hotelling(shared[:, _HIGHER]),
        _variance_component(scores[:, _FIRST], products[:, _FIRST, _FIRST]),
    )
    weighted = [part._replace(p_value=part.p_value / weight) for part, weight in zip(parts, _WEIGHTS, strict=True)]
    best = min(weighted, key=lambda part: part.p_value)

    n_searched = 1.0
    if periodic_model(fit, "test_rhythm").has_free_period:  # among frequencies half a cycle apart over the series
        n_cycles = np.ptp(fit.problem.panel.times) / period
        n_searched += 2 * n_cycles * (SEARCH_RATIO - 1 / SEARCH_RATIO)
    return best._replace(p_value=float(min(best.p_value * n_searched, 1.0)))


def drift_note(at: Mapping[str, Any] | None) -> str:
    """The warning of a rhythm that could be a drift."""
    return (
        f"In {describe_group(at)}, the rhythm cannot be told from a straight trend in time: it is not significant once "
        "such a drift is allowed. That takes series of two cycles."
    )


def rhythm_in_words(fit: Fitted) -> list[str]:
    """A sentence on all the subjects, and one on each group."""
    groups = [{name: value} for name, values in categories(fit.data).items() for value in values]
    sentences = []
    for at in [{}, *groups]:
        (_, _, p_value), may_be_drift = test_rhythm(fit, at)
        found = "A rhythm, or a straight drift," if may_be_drift else "A rhythm"
        verdict = found if p_value <= SIGNIFICANCE else "No evidence of a rhythm"
        shown = "p < 0.0001" if p_value < 1e-4 else f"p = {p_value:.2g}"
        sentences.append(f"{verdict} in {describe_group(at)} ({shown}).")
    return sentences


def rhythm_notes(fit: Fitted, groups: list[Mapping[str, Any] | None]) -> list[str]:
    """A warning for each of these groups that has subjects, and shows no rhythm."""
    notes = []
    for at in [at for at in groups if len(_rows_at(fit, at or {}))]:
        (_, _, p_value), may_be_drift = test_rhythm(fit, at)
        if may_be_drift:
            notes.append(drift_note(at))
        elif p_value > SIGNIFICANCE:
            notes.append(
                f"There is no evidence of a rhythm in {describe_group(at)} (test_rhythm: p = {p_value:.2g}), so its "
                "amplitude and its times of peak and trough may be noise."
            )
    return notes


def _rows_at(fit: Fitted, at: Mapping[str, Any]) -> Array:
    """The rows with these values of the groupings; and of a continuous covariate, the nearest third."""
    chosen = rows_of_group(fit.data, at)
    for name in at.keys() - categories(fit.data).keys():
        values = row_values_of(fit.data, name)
        if values.dtype.kind != "U":
            distances = np.abs(values - float(at[name]))
            chosen &= distances <= np.quantile(distances, 1 / 3)
    return np.flatnonzero(chosen)


def _imputed_without_rhythm(panel: Panel) -> Array:
    """The responses (n,), each censored one at its expectation under one normal distribution, fitted by EM.

    The fit's own imputations would carry its rhythm into the test.
    """
    responses, limits = panel.responses, panel.responses
    if panel.censored is None or np.ptp(limits) == 0:
        return responses
    sides, variances = panel.censored, np.zeros(len(panel))
    for _ in range(30):
        mean, sd = responses.mean(), np.sqrt(responses.var() + variances.mean())
        excess = sides * (limits - mean) / sd
        mills_ratio = np.exp(-(excess**2) / 2 - log_ndtr(-excess)) / np.sqrt(2 * np.pi)
        responses = np.where(sides, mean + sides * sd * mills_ratio, limits)
        variances = (sides != 0) * sd**2 * (1 + excess * mills_ratio - mills_ratio**2)
    return responses


def _products(fit: Fitted, rows: Array, period: float) -> Array:
    """Each subject's products (N, 9, 9) under the null model: of a constant, a trend, the waves and the responses."""
    panel, latent = fit.problem.panel.take(rows), fit.latent.take(rows)
    means = fit.means.take(rows)._replace(subject_factors=np.ones((1, 1)))
    responses = _imputed_without_rhythm(panel)
    is_ordinary = latent.outlier_variances[0] == 0
    centred = responses - np.mean(responses[is_ordinary])
    sd = float(np.std(responses[is_ordinary])) or 1.0
    ones = np.ones(len(panel))

    level_only = Structure(np.ones((1, 1)), np.zeros(1, int), np.ones(1, bool), False, np.zeros(1, bool), np.zeros(1))
    working = WorkingModel(panel, level_only, means, latent, np.array([[centred], [ones]]))
    units = Units(QuantileAxis.of(fit.problem.panel.times), response_sd=sd)
    starts = [Noise.initial(units, sd**2 / 2, Constant(), kernel) for kernel in (Exponential(), Matern32())]
    maxima = [working.maximise(start, np.full((1, 1), sd**2 / 2), covariance_drift=3.0) for start in starts]
    null = max(maxima, key=lambda maximum: maximum.log_posterior)
    if fit.noise.subjects.are_own:  # the fit's own factors would give most weight to those who follow its curve
        _, _, squares, counts = working.residuals(null.noise, null.covariance)
        factors = fit_own_factors(squares, counts)[0].estimate(squares, counts)
        means = means._replace(subject_factors=factors[None, panel.subjects])

    angles = 2 * np.pi * np.outer(_HARMONICS, panel.times) / period
    waves = np.stack([np.cos(angles), np.sin(angles)], axis=1).reshape(-1, len(panel))
    noise = null.noise.state_space(panel, means, latent.outlier_variances)
    elapsed = panel.times - (panel.total(panel.times) / panel.counts)[panel.subjects]
    columns = np.vstack([ones, elapsed / period, waves, centred])
    return marginal_products(columns, panel.subjects, noise, null.covariance)


def _residualised(products: Array, n_nuisance: int) -> Array:
    """Those (N, 7, 7) of the waves and the responses, less their regression on the constant and any trend."""
    total = products.sum(axis=0)
    residualise = np.eye(len(total))
    residualise[:n_nuisance] -= np.linalg.pinv(total[:n_nuisance, :n_nuisance]) @ total[:n_nuisance]
    return (residualise.T @ products @ residualise)[:, 2:, 2:]


def _variance_component(scores: Array, informations: Array) -> TestResult:
    """The scores' sum of squares, referred to Satterthwaite's scaled chi-squared distribution."""
    expected = np.trace(informations, axis1=1, axis2=2).sum()
    scale = np.sum(informations**2) / expected
    statistic, df = np.sum(scores**2) / scale, expected / scale
    return TestResult(float(statistic), round(df), float(chdtrc(df, statistic)))
