"""The tables of a fit's rows and atoms, and its likelihood."""

from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from snmmstudy.estimation.answers import diagnostics
from snmmstudy.estimation.problem.means import CurveShape
from snmmstudy.estimation.results import departures, inference, likelihood
from snmmstudy.estimation.results.fitted import Fitted
from snmmstudy.estimation.results.outliers import outlier_probabilities


def parameters(fit: Fitted, level: float = 0.95) -> pd.DataFrame:
    """A row a parameter: ``parameter, estimate, std_error, ci_low, ci_high, note``."""
    return inference.parameter_table(fit, level)


def residuals(fit: Fitted) -> pd.DataFrame:
    """A row for each observation used: ``row, subject, time, response, fitted, residual, outlier``, and more.

    ``fitted`` is ``a + b f(c)``. ``departure`` is the smooth part of the residual, and ``standardised`` the
    residual whitened: under the model these are independent, with a variance of about one. ``outlier`` marks an
    ``outlier_probability`` above a half. Where ``censored`` is -1 or 1, ``response`` is the limit, and the
    residuals are those of the expected value beyond it.
    """
    data = fit.data
    chances = outlier_probabilities(fit)
    fitted = fit.to_user(fit.fitted_values)
    columns = {
        "row": data.rows,
        "subject": pd.Index(data.ids)[data.panel.subjects],
        "time": data.clock.to_user(data.panel.times) if data.clock.kind != "number" else data.raw_times,
        "response": data.panel.responses,
        "fitted": fitted,
        "residual": np.where(data.panel.is_observed, data.panel.responses, fit.to_user(fit.responses)) - fitted,
        "outlier": chances > 0.5,
        "departure": fit.to_user(fit.fitted_values + departures.fitted_departures(fit)) - fitted,
        "standardised": departures.standardised(fit),
        "outlier_probability": chances,
        "censored": 0 if data.panel.censored is None else data.panel.censored,
    }
    return pd.DataFrame(columns)


def aligned(fit: Fitted) -> pd.DataFrame:
    """The observations as a subject without random effects would have given them: ``subject, time, response``."""
    assert isinstance(fit.shape, CurveShape)
    times, responses = diagnostics.to_population(fit, fit.shape)
    data = fit.data
    columns = {
        "subject": pd.Index(data.ids)[data.panel.subjects],
        "time": data.clock.to_user(times),
        "response": responses,
    }
    return pd.DataFrame(columns)


def log_likelihood(
    fit: Fitted,
    n_draws: int | None = None,
    restricted: bool = False,
    covariance: ArrayLike | None = None,
    sigma2: float | None = None,
) -> likelihood.LogLikelihood:
    """The marginal log-likelihood at the estimates, given the estimated curve: ``(value, error)``.

    `n_draws` is the number of importance draws a subject. With `restricted`, the fixed effects are integrated
    out, as lme4 reports for REML. `covariance` (p, p) and `sigma2` stand in for their estimates. The error is
    that of the sampling and of the fit together.
    """
    own_error = likelihood.error_of_the_fit(fit)
    is_cheap = fit.has_plain_noise and fit.data.cluster is None
    enough = 0.0 if n_draws or is_cheap else max(own_error, 0.25)
    n_draws = n_draws or int(np.clip(20_000_000 // len(fit.problem.panel), 100, 5000))
    estimate = fit.solution.parameters
    if covariance is not None or sigma2 is not None:
        extra = len(estimate.covariance) - fit.problem.n_own
        gamma = estimate.covariance if covariance is None else np.pad(np.array(covariance, float), (0, extra))
        other = replace(estimate, covariance=gamma, residual_variance=sigma2 or estimate.residual_variance)
        fit = replace(fit, solution=fit.solution.at(other))
    marginal = likelihood.log_likelihood(fit, n_draws, enough)
    marginal = marginal._replace(error=float(np.hypot(marginal.error, own_error)))
    return likelihood.restricted(fit, marginal) if restricted else marginal
