"""Where an observation stands among those of new subjects like it: z-scores, and their inverse, the centiles.

A new observation is a mixture of normals: one for each node of a quadrature over the random effects, the subject's
factor on the noise and the fit's own uncertainty. A random level is normal too, so it joins the noise. The nodes are
spread wider than the effects and weighted back, which keeps the far tails accurate.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import log_ndtr, ndtri, ndtri_exp

from snmmstudy.errors import InputError
from snmmstudy.estimation.answers.curves import read_times
from snmmstudy.estimation.answers.new_rows import rows_apart
from snmmstudy.estimation.base.numerics import Array, cholesky
from snmmstudy.estimation.noise.model import Means
from snmmstudy.estimation.noise.tails import INFLATIONS
from snmmstudy.estimation.results import extrapolation
from snmmstudy.estimation.results.comparisons.comparison import typical_correction
from snmmstudy.estimation.results.fitted import Fitted
from snmmstudy.estimation.results.population import Rows, some_draws, typical_subject

_CURVES = 16  # draws of beta and f
_NODES, _NODES_WITHOUT_LEVEL = 32, 128  # for each; without a level the normals are narrow, so more are needed
_WIDENING = 1.6
_ROWS = 500  # at once
_MOST_STEPS, _TOLERANCE = 30, 1e-4  # of the search for a centile, in z


class _Mixture(NamedTuple):
    """K normals at each of n rows, on the fitted scale."""

    log_weights: Array  # (K, n)
    means: Array  # (K, n)
    sds: Array  # (K, n)

    @classmethod
    def of(cls, fit: Fitted, rows: Rows) -> "_Mixture":
        level, panel = fit.problem.intercept, rows.panel
        covariance = np.sum(fit.solution.parameters.covariances, axis=0)
        order = sorted(np.flatnonzero(fit.problem.structure.random), key=lambda effect: effect == level)
        root = np.zeros((len(covariance), len(order)))
        root[order] = cholesky(covariance[np.ix_(order, order)])
        has_level = bool(order) and order[-1] == level
        level_variance = root[level, -1] ** 2 if has_level else 0.0
        root = root[:, : len(order) - has_level]

        shares = _lattice(_CURVES * (_NODES if has_level else _NODES_WITHOUT_LEVEL), root.shape[1] + 1)
        normals = _WIDENING * ndtri(shares[:, :-1])
        deviations = (normals @ root.T).reshape(_CURVES, -1, 1, len(root))
        own = [
            fit.shape.mean(panel, curve[None]).values(rows.structure.means(fixed[None]) + nodes)
            for fixed, curve, nodes in zip(*some_draws(fit, _CURVES), deviations, strict=True)
        ]
        means = np.concatenate(own) + typical_correction(fit, rows)
        log_weights = np.where(
            np.isfinite(means), (_WIDENING**-2 - 1) * np.sum(normals**2, axis=1)[:, None] / 2, -np.inf
        )
        means = np.where(np.isfinite(means), means, 0.0)

        typical = fit.population(panel, rows.structure.means(fit.fixed[None]))
        variances = fit.noise.variances(panel.times, Means(means, typical)) * np.ones(means.shape)
        variances *= fit.noise.subjects.uncertainty(np.zeros(1), shares[:, -1])
        if fit.noise.tails.is_heavy:  # the mildest outliers are the noise's own tail; the others are mistakes
            odds = fit.noise.tails.shares[1] / fit.noise.tails.shares[0]
            log_weights, means = np.vstack([log_weights, log_weights + np.log(odds)]), np.vstack([means, means])
            variances = np.vstack([variances, (1 + INFLATIONS[1]) * variances])
        return cls(log_weights - _log_sum(log_weights), means, np.sqrt(variances + level_variance))

    def z_scores(self, responses: Array, signs: Array) -> Array:
        """Those (n,) of the responses (n,), from the tail on the side of `signs` (n,), which should be the smaller."""
        tails = _log_sum(self.log_weights + log_ndtr(signs * (self.means - responses) / self.sds))
        return -signs * ndtri_exp(np.minimum(tails, -1e-300))

    def moments(self) -> tuple[Array, Array]:
        """The mean and the SD, (n,)."""
        weights = np.exp(self.log_weights)
        mean = np.sum(weights * self.means, axis=0)
        return mean, np.sqrt(np.sum(weights * ((self.means - mean) ** 2 + self.sds**2), axis=0))

    def quantile(self, z: float) -> Array:
        """The responses (n,) with this z-score, by the secant method within a bracket; z is nearly linear in them."""
        mean, sd = self.moments()
        signs = np.full(len(mean), 1.0 if z >= 0 else -1.0)
        low, high = (self.means + (z - 1) * self.sds).min(axis=0), (self.means + (z + 1) * self.sds).max(axis=0)
        guess, slope = np.clip(mean + z * sd, low, high), 1 / sd
        error = self.z_scores(guess, signs) - z
        for _ in range(_MOST_STEPS):
            is_open = np.abs(error) > _TOLERANCE
            if not is_open.any():
                break
            low, high = np.where(error < 0, guess, low), np.where(error > 0, guess, high)
            step = guess - error / slope
            step = np.where(is_open, np.where((low < step) & (step < high), step, (low + high) / 2), guess)
            step_error = self.z_scores(step, signs) - z
            slope = np.divide(step_error - error, step - guess, out=slope, where=step != guess).clip(1e-9 / sd)
            guess, error = step, step_error
        return guess


def _lattice(count: int, size: int) -> Array:
    """Points (count, size) that fill the unit cube evenly (a Kronecker sequence); each is followed by its mirror."""
    root = 2.0
    for _ in range(30):
        root = (1 + root) ** (1 / (size + 1))
    points = np.arange(count // 2)[:, None] * root ** -np.arange(1.0, size + 1) % 1
    points = (points.argsort(axis=0).argsort(axis=0) + 0.5) / len(points)
    return np.stack([points, 1 - points], axis=1).reshape(count, size)


def _log_sum(logs: Array) -> Array:
    largest = logs.max(axis=0)
    return largest + np.log(np.exp(logs - largest).sum(axis=0))


def centiles(
    fit: Fitted,
    times: ArrayLike | None = None,
    percent: Sequence[float] = (3, 50, 97),
    at: Mapping[str, Any] | None = None,
) -> pd.DataFrame:
    """The responses below which these percentages of new subjects' observations fall, as on a growth chart.

    Returns
    -------
    DataFrame with a row for each of the k `times`: ``time``, and then a column named by each of `percent`
    """
    percents = np.ravel(percent).tolist() if np.ndim(percent) == 0 else list(percent)
    if not percents or not all(isinstance(each, int | float | np.number) and 0 < each < 100 for each in percents):
        raise InputError(f"percent must hold numbers between 0 and 100, such as (3, 50, 97), not {percent!r}")
    shown, t = read_times(fit, times)
    blocks = []
    for first in range(0, len(t), _ROWS):
        mixture = _Mixture.of(fit, typical_subject(fit, t[first : first + _ROWS], at))
        blocks.append([mixture.quantile(ndtri(each / 100)) for each in percents])
    extrapolation.warn_if_outside(fit, t, [at])
    return pd.DataFrame({"time": shown} | dict(zip(percents, fit.to_user(np.hstack(blocks)), strict=True)))


def z_scores(fit: Fitted, frame: pd.DataFrame) -> Array:
    """Each row's response as a standard normal score among new subjects with its time and covariates; (rows,).

    It is NaN where the response or the time is missing, or the response is censored.
    """
    scores = np.full(len(frame), np.nan)
    for first in range(0, len(frame), _ROWS):
        places, rows = rows_apart(fit, frame.iloc[first : first + _ROWS])
        if rows is not None:
            mixture, responses = _Mixture.of(fit, rows), rows.panel.responses
            own = mixture.z_scores(responses, np.where(responses > mixture.moments()[0], 1.0, -1.0))
            scores[first + places] = np.where(rows.panel.is_observed, own, np.nan)
            extrapolation.warn_if_outside(fit, rows.panel.times, [None])
    return scores
