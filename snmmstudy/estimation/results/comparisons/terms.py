"""The columns of a comparison: smooth functions of time, the covariates that multiply them, and the units' groups."""

from collections.abc import Callable

import numpy as np

from snmmstudy.estimation.base.numerics import Array
from snmmstudy.estimation.dictionary.families import BSplines
from snmmstudy.estimation.inputs.groups import MOST_GROUPS
from snmmstudy.estimation.results.comparisons.sandwich import Sandwich
from snmmstudy.estimation.results.comparisons.weights import Weights
from snmmstudy.estimation.results.fitted import Fitted
from snmmstudy.estimation.results.population import fitted_rows
from snmmstudy.estimation.results.score_products import totals_by

Basis = Callable[[Array], Array]  # from times (n,) to functions (K, n)


def time_basis(fit: Fitted, size: int) -> Basis:
    """At most `size` functions that span the constant: waves if the curve is periodic, and else B-splines."""
    times, period = np.unique(fit.problem.panel.times), fit.period
    if period is not None:
        n_phases = len(np.unique(np.round(times / period % 1, 6) % 1))
        orders = np.arange(min(size + 1 - size % 2, n_phases - 1 + n_phases % 2))[:, None]
        return lambda t: np.cos(2 * np.pi * ((orders + 1) // 2 * t / period - (orders > 0) * (orders + 1) % 2 / 4))
    size = min(size, len(times))
    if size == 1:
        return lambda t: np.ones((1, len(t)))
    degree = min(3, max(size - 2, 1))
    if size == len(times):  # one function for each time, so the knots must be those of interpolation
        inner = np.convolve(times[1:-1], np.ones(degree) / degree, "valid") if size > 2 else times[:0]
        knots = np.concatenate([times[:1], inner, times[-1:]])
    else:
        knots = np.quantile(times, np.linspace(0, 1, size - degree + 1))
    splines = BSplines(knots=knots.tolist(), degree=degree)
    return lambda t: splines(t).T


def distinct_terms(fit: Fitted) -> Array:
    """The place among the fixed effects of each column of the formulas, once however many effects it acts on."""
    return fit.problem.n_own + np.sort(np.unique(fit.covariates.terms, return_index=True)[1]).astype(int)


def crossed(covariates: Array, functions: Array) -> Array:
    """Each of the `covariates` (n, c) times each of the `functions` (K, n); (c K, n)."""
    return (covariates.T[:, None] * functions).reshape(-1, len(covariates))


def unit_groups(fit: Fitted, weights: Weights, places: Array) -> Array:
    """Number (U,) the units by the values of these fixed effects' covariates, if they take few; or else all as one."""
    counts = totals_by(weights.units, np.ones((len(weights.units), 1)))
    values = totals_by(weights.units, fitted_rows(fit).covariates[:, places]) / counts
    values = np.round(values / (np.abs(values).max(axis=0, initial=0) + 1e-9), 6)
    groups = np.unique(values, axis=0, return_inverse=True)[1].ravel()
    return groups if groups.max() < 2 * MOST_GROUPS else np.zeros(len(values), int)


def regress(fit: Fitted, weights: Weights, columns: Array, response: Array) -> Sandwich:
    """Generalised least squares. A priori, each of the `columns` (k, n) can move a row by the responses' range."""
    reach = np.ptp(fit.problem.winsorised().panel.responses)
    prior_sds = 2 * reach / np.maximum(np.abs(columns).max(axis=1), 1e-100)
    white = weights.whiten(np.vstack([columns, response]))
    return Sandwich(white[:-1], white[-1], weights.units, prior_sds)
