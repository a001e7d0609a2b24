"""Standard errors and intervals of theta, from the Fisher information of the linearised model."""

from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import betaincinv, chdtri, expit, logit, ndtri, stdtrit

from snmmstudy.errors import InputError
from snmmstudy.estimation.base.numerics import Array, stable_inverse
from snmmstudy.estimation.linearised.marginal import ClusterMarginal
from snmmstudy.estimation.noise.subject_factors import OwnFactors
from snmmstudy.estimation.problem.means import KnownShape
from snmmstudy.estimation.results.comparisons.comparison import effects_regression
from snmmstudy.estimation.results.comparisons.terms import unit_groups
from snmmstudy.estimation.results.fitted import Fitted
from snmmstudy.estimation.saem.cluster_prior import ClusterPrior

NOT_IDENTIFIED, AT_BOUNDARY = "not identified", "at the boundary"
CONFOUNDED = "not separately identified"
_MOST_INFLATION = 4  # of a variance, by the others that are estimated with it, which then double its standard error
_NUDGE = 1e-5
_LINKS: dict[str, tuple[Any, Any]] = {
    "identity": (np.positive, np.positive),
    "log": (np.log, np.exp),
    "logit": (logit, expit),
}


def check_level(level: float) -> None:
    """Refuse a confidence level outside (0, 1)."""
    if not 0 < level < 1:
        raise InputError(f"level must lie between 0 and 1, such as 0.95, not {level}")


def _logged(fit: Fitted) -> Array:
    logged = np.zeros(len(fit.unidentified), bool)
    if isinstance(fit.shape, KnownShape):
        logged[: len(fit.shape.logged)] = fit.shape.logged
    return logged


def fixed_estimates(fit: Fitted) -> Array:
    """Beta (q,) as reported: for the formulas as written, and with log-normal effects on their own scale."""
    values = fit.covariates.uncentre() @ fit.solution.parameters.fixed
    return np.exp(values, out=values, where=_logged(fit))


def parameter_table(fit: Fitted, level: float) -> pd.DataFrame:
    """A row a parameter: parameter, estimate, std_error, ci_low, ci_high, note."""
    return pd.DataFrame(
        parameter_rows(fit, level), columns=["parameter", "estimate", "std_error", "ci_low", "ci_high", "note"]
    )


def parameter_rows(fit: Fitted, level: float) -> list[tuple]:
    """The rows of `parameter_table`."""
    check_level(level)
    tails = np.array([(1 - level) / 2, (1 + level) / 2])
    return _fixed_rows(fit, tails) + _variance_rows(fit, tails) + _noise_rows(fit, tails) + _cluster_rows(fit, tails)


def noise_table(fit: Fitted) -> dict[str, str | float]:
    """The kind of noise that was used, and its parameters."""
    noise = fit.noise
    values = {row.name: float(row.value) for row in noise.reported()}
    if noise.tails.is_heavy:
        values["outliers"] = float(1 - noise.tails.shares[0])
    if isinstance(noise.subjects, OwnFactors):
        values["subject_sd"] = noise.subjects.log_sd
    return {**noise.names, **values}


def trace_table(fit: Fitted) -> pd.DataFrame:
    """The parameters after each iteration, named and scaled as in `parameter_table`."""
    trace, labels, pairs = fit.solution.trace, fit.problem.labels, fit.problem.structure.pairs
    fixed = trace[:, : len(labels.fixed)] @ fit.covariates.uncentre().T
    np.exp(fixed, out=fixed, where=_logged(fit))
    n_effects = len(labels.effects)
    levels = trace[:, len(labels.fixed) : -1].reshape(len(trace), -1, n_effects, n_effects).transpose(1, 2, 3, 0)
    gamma, *omega = [
        [matrix[j, k] / (1 if j == k else np.sqrt(matrix[j, j] * matrix[k, k])) for j, k in pairs] for matrix in levels
    ]
    columns = np.column_stack([fixed, *gamma, trace[:, -1], *chain(*omega)])
    names = [*labels.fixed, *labels.variances(pairs), *labels.cluster_variances(fit.problem.structure)]
    return pd.DataFrame(columns, pd.RangeIndex(1, len(trace) + 1, name="iteration"), names)


def _fixed_df(fit: Fitted) -> Array:
    structure = fit.problem.structure
    within = max(len(fit.problem.panel) - len(fit.effects) - len(structure.targets), 1)
    return np.where(structure.latent, fit.prior.fixed_df, within)


def _widened(fit: Fitted, errors: Array, df: Array) -> tuple[Array, Array]:
    """The standard errors and df (q,). Where covariates enter, they are the sandwich's if its 95% interval is wider."""
    errors, df = errors.copy(), df.astype(float)
    n_own, covariates = fit.problem.n_own, fit.covariates
    for place, contrast in enumerate(covariates.uncentre()):
        columns = {name for term in np.flatnonzero(contrast[n_own:]) for name in covariates.reads[term]}
        if not columns:
            continue
        sandwich, weights = effects_regression(fit)
        model, robust = sandwich.covariances(contrast[None])
        same_covariates = n_own + np.flatnonzero([bool(reads & columns) for reads in covariates.reads])
        own_df = sandwich.degrees_of_freedom(contrast[None], unit_groups(fit, weights, same_covariates))
        # The regression's own coefficient is how far the fit lies from an estimate that does not trust its weights.
        bias = sandwich.coefficients[place] * (place >= n_own)
        error = errors[place] * np.sqrt((robust.item() + bias**2) / model.item())
        if error * stdtrit(own_df, 0.975) > errors[place] * stdtrit(df[place], 0.975):
            errors[place], df[place] = error, own_df
    return errors, df


def _confounded(fit: Fitted) -> Array:
    """Which coefficients (q,) the same covariate's others can stand in for, as where f is nearly straight."""
    is_confounded = np.zeros(len(fit.fixed), bool)
    terms = np.array(fit.covariates.terms)
    for term in np.unique(terms):
        places = fit.problem.n_own + np.flatnonzero(terms == term)
        sandwich = effects_regression(fit)[0]
        covariance = sandwich.covariances(np.eye(len(fit.fixed))[places])[0]
        is_confounded[places] = covariance.diagonal() * stable_inverse(covariance).diagonal() > _MOST_INFLATION
    return is_confounded


def _fixed_rows(fit: Fitted, tails: Array) -> list[tuple]:
    structure, transform = fit.problem.structure, fit.covariates.uncentre()
    estimates = transform @ fit.solution.parameters.fixed
    errors = np.sqrt(np.diag(transform @ fit.marginal.fixed_covariance @ transform.T))
    if (level := fit.problem.intercept) is not None:
        # The mean level trades against f's constant, which the information given f does not see.
        errors[level] = max(errors[level], np.std(fit.solution.uncertainty.fixed @ transform[level]))
    errors, df = _widened(fit, errors, _fixed_df(fit))
    intervals = estimates[:, None] + errors[:, None] * stdtrit(df[:, None], tails)
    intervals[fit.unidentified] = np.nan
    errors[fit.unidentified & ~structure.latent] = np.nan
    logged = _logged(fit)
    with np.errstate(over="ignore"):
        estimates[logged], intervals[logged] = np.exp(estimates[logged]), np.exp(intervals[logged])
    errors[logged] *= estimates[logged]
    notes = np.where(fit.unidentified, NOT_IDENTIFIED, np.where(_confounded(fit), CONFOUNDED, "")).tolist()
    return list(zip(fit.problem.labels.fixed, estimates, errors, *intervals.T, notes, strict=True))


def _variance_rows(fit: Fitted, tails: Array) -> list[tuple]:
    theta, pairs = fit.solution.parameters, fit.problem.structure.pairs
    *names, residual_name = fit.problem.labels.variances(pairs)
    uncertainty = fit.marginal.covariance_uncertainty(fit.variance_covariance)[0]
    level = _Level(names, theta.covariance, uncertainty, fit.prior.subject_df, fit.marginal.weights)
    variance = theta.residual_variance
    # A drawn or fitted curve takes degrees of freedom from the residuals that the information given f still counts.
    n_residual = 2 * variance**2 / abs(fit.variance_covariance[len(pairs), len(pairs)])
    df = max(n_residual - fit.solution.curve_df, n_residual / 2, 1)
    residual_row = (residual_name, variance, variance * np.sqrt(2 / df), *(variance * df / chdtri(df, tails)), "")
    return [*_covariance_rows(level, pairs, tails), residual_row]


def _cluster_rows(fit: Fitted, tails: Array) -> list[tuple]:
    structure, marginal, prior = fit.problem.structure, fit.marginal, fit.prior
    if not (isinstance(marginal, ClusterMarginal) and isinstance(prior, ClusterPrior)):
        return []
    names, omega = fit.problem.labels.cluster_variances(structure), fit.solution.parameters.covariances[1]
    uncertainty = marginal.covariance_uncertainty(fit.variance_covariance)[1]
    level = _Level(names, omega, uncertainty, prior.cluster_df, marginal.cluster_weights)
    return _covariance_rows(level, structure.pairs, tails)


class _Level(NamedTuple):
    """The subjects or the clusters, K in number."""

    names: list[str]  # of the covariance's estimated entries
    covariance: Array  # (p, p)
    uncertainty: Array  # the covariance of those entries' estimates
    df: Array  # (p,)
    weights: Array  # (K, p, p), each one's information on the mean of the effects


def _covariance_rows(level: _Level, pairs: list[tuple[int, int]], tails: Array) -> list[tuple]:
    """Variances, and correlations on Fisher's z."""
    gamma, rows = level.covariance, []
    for place, (j, k) in enumerate(pairs):
        if j == k:
            error = np.sqrt(abs(level.uncertainty[place, place]))
            interval = _variance_interval(gamma[j, j], error, level.df[j], tails)
            rows.append((level.names[place], gamma[j, j], error, *interval, AT_BOUNDARY * _near_zero(level, j)))
            continue
        scale = np.sqrt(gamma[j, j] * gamma[k, k])
        rho = gamma[j, k] / scale
        gradient = np.zeros(len(pairs))
        gradient[place] = 1 / scale
        gradient[pairs.index((j, j))] = -rho / 2 / gamma[j, j]
        gradient[pairs.index((k, k))] = -rho / 2 / gamma[k, k]
        error = np.sqrt(abs(gradient @ level.uncertainty @ gradient))
        inside = np.clip(rho, -1 + 1e-12, 1 - 1e-12)
        interval = np.tanh(np.arctanh(inside) + ndtri(tails) * error / (1 - inside**2))
        rows.append((level.names[place], rho, error, *interval, AT_BOUNDARY if abs(rho) > 0.99 else ""))
    return rows


def _noise_rows(fit: Fitted, tails: Array) -> list[tuple]:
    """By the delta method, on a scale on which each parameter is unbounded."""
    noise, rows = fit.noise, []
    for name, nudged, _, link in noise.at(noise.nudged(_NUDGE)).reported():
        covariance = fit.variance_covariance[-len(noise.values) :, -len(noise.values) :]
        values = np.ravel(nudged)
        forward, inverse = _LINKS[link]
        gradient = (values[1:] - values[0]) / _NUDGE
        linked_gradient = (forward(values[1:]) - forward(values[0])) / _NUDGE
        linked_error = np.sqrt(abs(linked_gradient @ covariance @ linked_gradient))
        with np.errstate(over="ignore"):
            interval = inverse(forward(values[0]) + ndtri(tails) * linked_error)
        rows.append((f"noise.{name}", values[0], np.sqrt(abs(gradient @ covariance @ gradient)), *interval, ""))
    if noise.tails.is_heavy:
        share, count = 1 - noise.tails.shares[0], len(fit.problem.panel)
        interval = betaincinv(share * count + 0.5, (1 - share) * count + 0.5, tails)
        rows.append(("noise.outliers", share, np.sqrt(share * (1 - share) / count), *interval, ""))
    if isinstance(noise.subjects, OwnFactors):
        # As in a one-way layout of the subjects' log SDs, each of which n rows measure with a variance of 1 / (2 n).
        sd, counts = noise.subjects.log_sd, fit.problem.panel.counts
        error = np.sqrt(2 / np.sum((sd**2 + 1 / (2 * counts)) ** -2))
        interval = np.sqrt(_variance_interval(sd**2, error, len(counts) - 1, tails))
        rows.append(("noise.subject_sd", sd, error / (2 * sd), *interval, ""))
    return rows


def _variance_interval(variance: float, error: float, df: float, tails: Array) -> Array:
    """The interval of a one-way layout with the same standard error, in which variance + noise is chi-squared."""
    noise = max(error * np.sqrt(df / 2) - variance, 0)
    return np.maximum((variance + noise) * df / chdtri(df, tails) - noise, 0)


def _near_zero(level: _Level, effect: int) -> bool:
    """Whether a variance is below what noise alone would give in 99 of 100 such layouts."""
    variance, df = level.covariance[effect, effect], level.df[effect]
    total = np.sqrt(1 / max(np.mean(level.weights[:, effect, effect] ** 2), 1e-300))
    return bool(variance < (total - variance) * (chdtri(df, 0.01) / df - 1))
