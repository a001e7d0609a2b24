"""The marginal log-likelihood at the estimates, by importance sampling."""

from dataclasses import fields, replace
from typing import NamedTuple

import numpy as np

from snmmstudy.estimation.problem.state import Draws, unflatten
from snmmstudy.estimation.results.fitted import Fitted
from snmmstudy.estimation.results.importance_sampling import weights_of

_FEW, _FEWEST = 100, 4  # evaluations of the mean; and weights, however many evaluations each takes


class LogLikelihood(NamedTuple):
    """An estimate and its Monte Carlo standard error."""

    value: float
    error: float


def log_likelihood(fit: Fitted, n_draws: int, enough: float = 0.0) -> LogLikelihood:
    """log p(y; theta, f), summed over subjects or clusters. Sampling stops early at an error of `enough`."""
    source, rng = weights_of(fit), fit.rng(0)
    n_draws = max(n_draws // source.cost, min(n_draws, _FEWEST))
    batch = max((100_000 if enough else 500_000) // len(fit.problem.panel) // source.cost, 1)
    first = second = np.array(-np.inf)  # logarithms of the sums of the weights and of their squares
    for done in range(0, n_draws, batch):
        weights = source.log_weights(min(batch, n_draws - done), rng)
        first = np.logaddexp(first, np.logaddexp.reduce(weights))
        second = np.logaddexp(second, np.logaddexp.reduce(2 * weights))
        count = min(done + batch, n_draws)
        errors = np.maximum(np.exp(second - 2 * first) - 1 / count, 0).sum()
        if count * source.cost >= 2 * _FEW and count >= 4 * _FEWEST and errors < enough**2:
            break
    value = (first - np.log(count)).sum() + fit.log_jacobian
    return LogLikelihood(float(value + errors / 2), float(np.sqrt(errors)))  # the log of a mean is biased low


def error_of_the_fit(fit: Fitted) -> float:
    """What SAEM's own noise adds to the error, from the fits that four stretches of its run would give alone.

    They share their random numbers, so a few draws tell them apart. The curve's smoothness mixes slowly, so the whole
    run is taken to be no more precise than one stretch.
    """
    solution, values = fit.solution, []
    if len(solution.average.fixed) < 8 or len(solution.trace) - solution.burn_in < 8:
        return 0.0
    window = solution.trace[max(solution.burn_in, len(solution.trace) // 3) :]
    for part, rows in zip(
        np.array_split(np.arange(len(solution.average.fixed)), 4), np.array_split(window, 4), strict=True
    ):
        draws = Draws(*(getattr(solution.average, entry.name)[part] for entry in fields(Draws)))
        theta = unflatten(rows.mean(axis=0), fit.problem.structure)
        other = replace(fit, solution=replace(solution.at(theta), average=draws))
        values.append(log_likelihood(other, _FEW).value)
    return float(np.std(values, ddof=1))


def restricted(fit: Fitted, marginal: LogLikelihood) -> LogLikelihood:
    """The likelihood with the identified fixed effects integrated out, by Laplace's method."""
    free = ~fit.unidentified
    log_determinant = np.linalg.slogdet(fit.marginal.fixed_information[free][:, free])[1]
    return LogLikelihood(float(marginal.value + (free.sum() * np.log(2 * np.pi) - log_determinant) / 2), marginal.error)
