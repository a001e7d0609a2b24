"""Does a covariate change the curve's shape, by more than the effects can? A score test, calibrated by permutation.

In the model linearised about the fit, the covariate x is given coefficients on the effects' directions Z and on some
smooth functions B of f's axis. The statistic is the score statistic of those on B, with Z, B and x Z as nuisance. Its
reference distribution comes from permuting x among the units that are exchangeable: whole clusters if x belongs to the
cluster, else the subjects within each cluster, or the occasions within each subject.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from snmmstudy.errors import InputError, listing
from snmmstudy.estimation.base.numerics import Array
from snmmstudy.estimation.base.quantile_axis import QuantileAxis
from snmmstudy.estimation.curves.points import arguments, distinct_points
from snmmstudy.estimation.inputs.groups import categories, row_values_of
from snmmstudy.estimation.linearised.local import slopes
from snmmstudy.estimation.problem.means import CurveShape, terms
from snmmstudy.estimation.results.fitted import Fitted
from snmmstudy.estimation.results.score_products import TestResult, independent_units, marginal_products, totals_by

_MOST_FUNCTIONS = 10  # more would find a narrower difference, and cost power against a broad one
_RIDGE = 0.01  # of a function's information; it silences what is left of one that the effects nearly mimic
_BATCH, _MOST_BATCHES, _ENOUGH_EXCEEDANCES = 100, 20, 50
_WORTH_PERMUTING, _STRONG_EVIDENCE = 0.02, 0.005  # p-values: by the chi-squared distribution, and by permutation


class _Units(NamedTuple):
    """U exchangeable units."""

    covariate: Array  # (U, L), standardised
    products: Array  # (U, k + 1, k + 1), of Z, B and the working response
    blocks: Array  # (U,), in order; x is permuted within each
    n_effects: int  # the columns of Z


def test_shape(fit: Fitted, term: str) -> TestResult:
    """Test that a covariate changes the curve by no more than the effects can: ``statistic, df, p_value``.

    The p-value comes from up to 2000 permutations of the subjects, or of the clusters.
    """
    if term not in fit.covariates.columns:
        raise InputError(
            f"{term!r} is not a covariate of this fit, which has {listing(fit.covariates.columns) or 'none'}"
        )
    units = _units(fit, term)
    statistic, df = _observed(units)
    return TestResult(statistic, df, _permutation_p_value(units, statistic, fit.rng(7)))


def shape_notes(fit: Fitted) -> list[str]:
    """A warning for each grouping whose shapes plainly differ, though the fit gives them one."""
    notes = []
    for name in categories(fit.data).keys() - {fit.data.curve_by}:
        units = _units(fit, name)
        statistic, df = _observed(units)
        if chdtrc(df, statistic) > _WORTH_PERMUTING:
            continue
        p_value = _permutation_p_value(units, statistic, fit.rng(7))
        if p_value < _STRONG_EVIDENCE:
            notes.append(
                f"The groups of {name!r} differ in shape (test_shape: p = {p_value:.1g}), which one curve cannot "
                f"show, so their curves and contrasts may mislead. Fit with curve_by={name!r} (--curve-by)."
            )
    return sorted(notes)


def _units(fit: Fitted, term: str) -> _Units:
    subjects = fit.problem.panel.subjects
    values = row_values_of(fit.data, term)
    distinct, codes = np.unique(values, return_inverse=True)
    if len(distinct) < 2:
        raise InputError(f"{term!r} is the same for every subject, so there are no shapes to compare")
    is_grouping = values.dtype.kind == "U" or term in categories(fit.data)
    if term in fit.data.varying and not is_grouping:
        raise InputError(f"{term!r} takes many values within a subject, so it has no occasions whose shapes to compare")
    covariate = (codes[:, None] == np.arange(1, len(distinct))) if is_grouping else values[:, None]

    # An occasion is a subject's rows with one value of the covariate.
    _, firsts, occasions = np.unique(subjects * len(distinct) + codes, return_index=True, return_inverse=True)
    theta = fit.solution.parameters
    columns = _columns(fit, is_common=term == fit.data.curve_by)
    products = marginal_products(columns, occasions, fit.state_space, np.sum(theta.covariances, axis=0))
    covariate, n_rows = covariate[firsts].astype(float), np.bincount(occasions)
    blocks = subjects[firsts] if term in fit.data.varying else independent_units(fit)

    sizes = np.bincount(blocks)
    block_means = totals_by(blocks, covariate) / sizes[:, None]
    if np.allclose(covariate, block_means[blocks], rtol=1e-9, atol=0):  # then the blocks themselves are exchanged
        n_rows = totals_by(blocks, n_rows)
        covariate, products, blocks = block_means, totals_by(blocks, products), np.zeros(len(sizes), int)
    order = np.argsort(blocks, kind="stable")
    products = _with_equal_residuals(products, n_rows)
    covariate = (covariate - covariate.mean(axis=0)) / covariate.std(axis=0)
    return _Units(covariate[order], products[order], blocks[order], len(theta.covariance))


def _with_equal_residuals(products: Array, n_rows: Array) -> Array:
    """With each unit's residuals scaled to a mean square of 1, so that a noisier group's are exchangeable too."""
    total = products.sum(axis=0)
    scales = (total.diagonal()[:-1] + 1e-300) ** -0.5
    correlations = total[:-1, :-1] * np.outer(scales, scales) + 1e-6 * np.eye(len(scales))
    residualise = np.eye(len(total))
    residualise[:-1, -1] = -scales * np.linalg.solve(correlations, scales * total[:-1, -1])
    products = residualise.T @ products @ residualise
    factors = np.ones(products.shape[:2])
    factors[:, -1] = (np.maximum(products[:, -1, -1], 1e-12) / n_rows) ** -0.5
    return products * factors[:, :, None] * factors[:, None]


def _columns(fit: Fitted, is_common: bool) -> Array:
    """Z, B and the working response, (p + K + 1, n); with `is_common`, about the groups' common curve."""
    assert isinstance(fit.shape, CurveShape)
    problem, model, effects = fit.problem, fit.shape.model, fit.effects[None]
    panel = replace(problem.panel, groups=None) if is_common else problem.panel
    mean = fit.shape.mean(panel, fit.coefficients)
    directions = slopes(mean, effects, fit.steps)[:, 0]
    deviations = (fit.deviations + fit.shared_effects)[panel.subjects]
    working_response = fit.responses - mean.values(effects)[0] + (directions * deviations.T).sum(axis=0)

    _, (b,), (c,) = terms(model, panel, effects)
    n_times = len(
        distinct_points(model, arguments(problem, model, np.broadcast_to(effects.mean(axis=1), effects.shape)))
    )
    orders = np.arange(1, min(_MOST_FUNCTIONS, n_times - 1) + 1)[:, None]
    if model.period is None:
        functions = np.cos(np.pi * orders * QuantileAxis.of(c)(c).clip(0, 1))
    else:  # a cosine and a sine for each harmonic
        functions = np.cos(2 * np.pi * ((orders + 1) // 2 * c / model.period - (orders + 1) % 2 / 4))
    return np.vstack([directions, b * functions, working_response])


def _factors(units: _Units, covariates: Array) -> tuple[Array, int]:
    """For P arrangements (P, U, L) of x: the Cholesky factors of the products of [1, x] times [Z, B], and the response.

    The tested columns come just before the response; their number is returned too.
    """
    n_columns = units.products.shape[1] - 1
    scales = (units.products.sum(axis=0).diagonal() + 1e-300) ** -0.5
    products = units.products * np.outer(scales, scales)
    design = np.concatenate([np.ones((*covariates.shape[:2], 1)), covariates], axis=2).transpose(0, 2, 1)
    pairs = design[:, :, None] * design[:, None]
    sums = (pairs @ products.reshape(len(products), -1)).reshape(*pairs.shape[:3], n_columns + 1, n_columns + 1)

    term, column = np.divmod(np.arange(design.shape[1] * n_columns), n_columns)
    is_tested = (term > 0) & (column >= units.n_effects)
    order = np.argsort(is_tested, kind="stable")
    term, column = np.append(term[order], 0), np.append(column[order], n_columns)
    ridge = np.append(np.where(is_tested[order], _RIDGE, 1e-6), 1.0)
    matrices = sums[:, term[:, None], term, column[:, None], column] + np.diag(ridge)
    return np.linalg.cholesky(matrices), int(is_tested.sum())


def _statistics(units: _Units, covariates: Array) -> Array:
    factors, n_tested = _factors(units, covariates)
    return (factors[:, -1, -1 - n_tested : -1] ** 2).sum(axis=1) * units.products[:, -1, -1].sum()


def _observed(units: _Units) -> tuple[float, int]:
    """The statistic, and its effective degrees of freedom."""
    (factor,), n_tested = _factors(units, units.covariate[None])
    tested = slice(-1 - n_tested, -1)
    df = n_tested - _RIDGE * np.sum(np.linalg.inv(factor[tested, tested]) ** 2)
    return float(_statistics(units, units.covariate[None])[0]), max(round(df), 1)


def _permutation_p_value(units: _Units, observed: float, rng: np.random.Generator) -> float:
    """It stops early once the p-value is plainly large (Besag and Clifford 1991)."""
    n_exceeding = n_drawn = 0
    while n_exceeding < _ENOUGH_EXCEEDANCES and n_drawn < _BATCH * _MOST_BATCHES:
        permutations = np.argsort(units.blocks + rng.random((_BATCH, len(units.blocks))), axis=1)
        n_exceeding += int(np.sum(_statistics(units, units.covariate[permutations]) >= observed * (1 - 1e-9)))
        n_drawn += _BATCH
    return (1 + n_exceeding) / (1 + n_drawn)
