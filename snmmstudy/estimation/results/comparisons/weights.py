"""The weights of a comparison: the fitted covariance of the rows about the population's mean curve.

    V = noise + Z Gamma Z' + Z Omega Z' + C C'

Z holds the mean's secant slopes in the effects, and C what is left of a parabola through the same three points. Both
are taken at the subjects' prior means. Slopes at each subject's own estimate would make the weights depend on the
residuals that they weigh, which biases a comparison on real data. For the same reason no row is discounted as an
outlier: all rows share the outliers' variance.
"""

from dataclasses import replace

import numpy as np

from snmmstudy.estimation.base.numerics import Array, cholesky, equal_blocks
from snmmstudy.estimation.linearised.local import stencil
from snmmstudy.estimation.noise.kalman_filter import kalman_gains, whiten
from snmmstudy.estimation.noise.model import Means
from snmmstudy.estimation.results.fitted import Fitted
from snmmstudy.estimation.results.population import Rows, some_draws
from snmmstudy.estimation.results.score_products import independent_units

_DRAWS = 16  # of f, over which the slopes are averaged
_FAR_BEYOND = 0.25  # of the other responses' range
_LEAST_NUGGET = 0.01  # of a row's variance; with less, the weights trust fine details of the fitted covariance


def responses(fit: Fitted) -> Array:
    """Those (n,) that are compared. A censored one is at its expected value.

    A mean counts unusual rows too, so a gross outlier is pulled in only if it lies far beyond all the other rows.
    """
    given, winsorised = fit.problem.panel.responses, fit.problem.winsorised().panel.responses
    margin = _FAR_BEYOND * np.ptp(winsorised)
    is_slip = (given < winsorised.min() - margin) | (given > winsorised.max() + margin)
    return np.where(fit.problem.panel.is_observed, np.where(is_slip, winsorised, given), fit.responses)


def secants(fit: Fitted, rows: Rows) -> tuple[Array, Array, Array]:
    """The typical curve (n,), and its slopes and its bends (p, n), from Gauss and Hermite's three nodes."""
    fixed, coefficients = some_draws(fit, _DRAWS)
    variances = np.sum(fit.solution.parameters.covariances, axis=0).diagonal()
    steps = np.maximum(np.sqrt(3 * variances), 1e-3 * fit.problem.natural_units)
    values = np.zeros((1 + 2 * len(steps), len(rows.panel)))
    for beta, curve in zip(fixed, coefficients, strict=True):
        mean = fit.shape.mean(rows.panel, curve[None])
        values += stencil(mean, rows.structure.means(beta[None]), steps)[:, 0] / _DRAWS
    centre = values[0]
    up, down = np.split(np.where(np.isfinite(values[1:]), values[1:], centre), 2)
    return centre, (up - down) / (2 * steps[:, None]), (up + down - 2 * centre) / np.sqrt(18)


class Weights:
    """V at the fitted rows, whose covariates may be hidden."""

    def __init__(self, fit: Fitted, rows: Rows) -> None:
        panel, theta = rows.panel, fit.solution.parameters
        centre, self.slopes, bends = secants(fit, rows)
        of_subjects = np.vstack([theta.root.T @ self.slopes, bends])
        of_clusters = [cholesky(omega).T @ self.slopes for omega in theta.covariances[1:]]

        means = Means(centre[None], centre[None])
        variances = fit.noise.variances(panel.times, means) + (np.vstack([of_subjects, *of_clusters]) ** 2).sum(axis=0)
        outliers_squares = (fit.latent.outlier_variances > 0) * (responses(fit) - fit.fitted_values) ** 2
        extra_variances = (_LEAST_NUGGET + np.mean(outliers_squares / variances)) * variances
        self._gains = kalman_gains(fit.noise.state_space(replace(panel, censored=None), means, extra_variances))

        self.units = independent_units(fit)[panel.subjects]  # (n,)
        self._levels: list[tuple[Array, Array, Array]] = []
        self._add_level(of_subjects, panel.subjects)
        for columns in of_clusters:
            self._add_level(columns, self.units)

    def _add_level(self, columns: Array, units: Array) -> None:
        """Add Z Z' to V within each unit. With Z = U S W' once whitened, (I + Z Z')^(-1/2) only shrinks along U."""
        white = self.whiten(columns).T
        for rows in equal_blocks(units):
            directions, sizes, _ = np.linalg.svd(white[rows], full_matrices=False)
            self._levels.append((rows, directions, 1 - (1 + sizes[..., None] ** 2) ** -0.5))

    def whiten(self, columns: Array) -> Array:
        """Columns (k, n) of covariance V, made independent with a variance of 1. No unit's rows mix with another's."""
        white = whiten(self._gains, np.ascontiguousarray(columns)).T
        for rows, directions, shrinkage in self._levels:
            white[rows] -= directions @ (shrinkage * (directions.transpose(0, 2, 1) @ white[rows]))
        return white.T
