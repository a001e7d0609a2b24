"""The noise and Gamma together, in Lindstrom and Bates' working model with the random effects integrated out.

A long range competes with the intercept's variance, and EM would crawl between them. This likelihood has no such
trouble, so it chooses the noise, starts its parameters, and gives their standard errors.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from snmmstudy.estimation.base.numerics import Array, apply, cholesky, quadratic_form, stable_inverse
from snmmstudy.estimation.base.panel import Panel
from snmmstudy.estimation.linearised.local import slopes
from snmmstudy.estimation.models.effects import Structure
from snmmstudy.estimation.noise import fisher_scoring
from snmmstudy.estimation.noise.fisher_scoring import DIFFERENCE, Derivatives
from snmmstudy.estimation.noise.kalman_filter import kalman_gains, whiten
from snmmstudy.estimation.noise.latent_rows import Latent
from snmmstudy.estimation.noise.model import Means, Noise
from snmmstudy.estimation.noise.two_filter_smoother import leave_one_out
from snmmstudy.estimation.problem.means import Mean
from snmmstudy.estimation.tuning.saem import ScheduleTuning


class Maximum(NamedTuple):
    """The best parameters of one noise model."""

    noise: Noise
    covariance: Array  # (p, p), Gamma
    log_posterior: float


class Residuals(NamedTuple):
    """What a model leaves unexplained. Rows in a heap say nothing about the noise, and are in no subject's sum."""

    deleted: Array  # (n,), each row's error given all the other rows
    variances: Array  # (n,), of those, were the row no outlier
    squares: Array  # (N,), each subject's sum of whitened squares about its own curve
    df: Array  # (N,), of those


@dataclass(frozen=True, eq=False)
class WorkingModel:
    """w = r + Z eta for m values of the effects. About posterior draws it follows the linear mixed model."""

    panel: Panel
    structure: Structure
    means: Means
    latent: Latent
    columns: Array  # (1 + p, m, n), w and Z
    also_estimated: Array | bool = False  # (p, p), entries of Gamma beyond the structure's

    @classmethod
    def about(
        cls,
        mean: Mean,
        structure: Structure,
        effects: Array,
        deviations: Array,
        steps: Array,
        means: Means,
        latent: Latent,
    ) -> "WorkingModel":
        """The model about effects (m, N, p) with these eta, by differences with `steps` (N, p)."""
        design = slopes(mean, effects, steps)
        residuals = latent.responses - means.own
        response = residuals + np.einsum("pmn,mnp->mn", design, deviations[:, mean.panel.subjects])
        return cls(mean.panel, structure, means, latent, np.concatenate([response[None], design]))

    def take(self, rows: Array) -> "WorkingModel":
        """That of some subjects' rows."""
        panel, columns = self.panel.take(rows), self.columns.take(rows, axis=2)
        return replace(self, panel=panel, means=self.means.take(rows), latent=self.latent.take(rows), columns=columns)

    def residuals(self, noise: Noise, covariance: Array) -> Residuals:
        """Those of the first value of the effects, with eta integrated out."""
        panel, outlier_variances = self.panel, self.latent.outlier_variances[:1]
        model = noise.state_space(panel, self.means.first(1), outlier_variances)
        columns = np.ascontiguousarray(self.columns[:, 0])
        given_others, variances = leave_one_out(model, columns)
        precisions = 1 / (variances[0] + model.nugget_variances[0])
        weighted = (columns - given_others) * precisions  # the inverse of the noise's covariance, times each column

        products = panel.total(weighted[1:, None] * columns).transpose(2, 0, 1)  # (N, p, 1 + p)
        uncertainty = covariance @ np.linalg.inv(np.eye(len(covariance)) + products[..., 1:] @ covariance)
        modes = apply(uncertainty, products[..., 0])[panel.subjects].T
        residuals, scores = (x[0] - (x[1:] * modes).sum(axis=0) for x in (columns, weighted))
        absorbed = quadratic_form(weighted[1:].T, uncertainty[panel.subjects])
        marginal_precisions = np.maximum(precisions - absorbed, 1e-9 * precisions)

        white = whiten(kalman_gains(model), residuals[None])[0]
        leverages = np.einsum("njk,nkj->n", uncertainty, products[..., 1:])
        return Residuals(
            deleted=scores / marginal_precisions,
            variances=np.maximum(1 / marginal_precisions - outlier_variances[0], 1e-9 / marginal_precisions),
            squares=panel.total(white**2 * ~panel.heaped),
            df=np.maximum(panel.total(~panel.heaped * 1.0) - leverages, 0),
        )

    def _differentiate(self, noise: Noise, covariances: Array) -> Derivatives:
        return fisher_scoring.differentiate(noise, self.panel, self.means, self.latent, self.columns, covariances)

    def maximise(self, noise: Noise, covariance: Array, covariance_drift: float) -> Maximum:
        """Fisher scoring from this noise and Gamma."""
        start, parameters_at, derivatives_at = self._about(noise, covariance, covariance_drift)
        point, value = fisher_scoring.maximise(derivatives_at, start, most_steps=14, least_gain=0.1)
        best, covariances = parameters_at(point)
        return Maximum(best, covariances[0], value)

    def step(
        self, noise: Noise, covariance: Array, natural_units: Array, tuning: ScheduleTuning, step_size: float
    ) -> tuple[Noise, Array]:
        """The noise and Gamma after one scoring step of this size.

        Departures can stand in for any effect, so the likelihood is often flat in a variance, which would wander to
        zero and back. So each SD s has a prior that avoids zero, as Chung and others (2013) propose. Its logarithm,
        -log(1 + (small_sd / s)^2) / 2, is level above a small SD, and leaves a clear variance alone.
        """
        start, parameters_at, derivatives_at = self._about(noise, covariance, tuning.joint_step_drift)
        value, score, information = derivatives_at(start)
        rows, columns = np.nonzero(self._entries)
        log_sds = len(noise.values) + np.flatnonzero(rows == columns)  # their places among the parameters
        sds = (cholesky(covariance).diagonal() / natural_units)[self.structure.random]
        pushes = tuning.small_sd**2 / (tuning.small_sd**2 + sds**2)
        score[log_sds] += pushes
        information[log_sds, log_sds] += 2 * pushes * (1 - pushes)
        step = Derivatives(value, score, information).step()
        noise, covariances = parameters_at(start + step_size * tuning.joint_step_share * step)
        return noise, covariances[0]

    @property
    def _entries(self) -> Array:
        """Those (p, p) of Gamma's Cholesky factor that may change."""
        return np.tril(self.structure.estimated | self.also_estimated)

    def _about(self, noise: Noise, covariance: Array, covariance_drift: float) -> tuple[Array, Callable, Callable]:
        """The point that stands for this noise and Gamma, and the parameters and the derivatives at any point.

        Gamma's Cholesky factor is multiplied by a lower-triangular change. The change's entries, with logarithms on
        the diagonal, are the parameters; their prior is normal about zero with the SD `covariance_drift`.
        """
        n_values = len(noise.values)
        root = cholesky(covariance)
        entries = self._entries
        n_entries = entries.sum()
        diagonal = np.arange(len(root))
        nudges = DIFFERENCE * np.eye(n_entries + 1, n_entries, -1)

        noise_means, noise_precisions = noise.prior()
        prior_means = np.append(noise_means, np.zeros(n_entries))
        precisions = np.append(noise_precisions, np.full(n_entries, covariance_drift**-2))

        def parameters_at(point: Array) -> tuple[Noise, Array]:
            """The noise; and Gamma, first as it is and then with each of its parameters nudged."""
            changes = np.zeros((len(nudges), *root.shape))
            changes[:, entries] = point[n_values:] + nudges
            changes[:, diagonal, diagonal] = np.exp(changes[:, diagonal, diagonal])
            factors = root @ changes
            return noise.at(point[:n_values]), factors @ factors.transpose(0, 2, 1)

        def derivatives_at(point: Array) -> Derivatives:
            return self._differentiate(*parameters_at(point)).with_prior(point - prior_means, precisions)

        return np.append(noise.values, np.zeros(n_entries)), parameters_at, derivatives_at

    def uncertainty(self, noise: Noise, covariance: Array, natural_units: Array) -> Array:
        """The covariance of the estimates of Gamma's `Structure.pairs`, of sigma^2, and of the noise's values."""
        pairs, n_values = self.structure.pairs, len(noise.values)

        # The information, with each of Gamma's entries in units of its two SDs.
        sds = np.sqrt(covariance.diagonal() + 1e-6 * natural_units**2)
        units = np.array([sds[j] * sds[k] for j, k in pairs])
        nudged = np.tile(covariance, (1 + len(pairs), 1, 1))
        for matrix, (j, k), unit in zip(nudged[1:], pairs, units, strict=True):
            matrix[j, k] = matrix[k, j] = covariance[j, k] + DIFFERENCE * unit
        information = self._differentiate(noise, nudged).information
        information += np.diag(np.append(noise.prior()[1], np.zeros(len(pairs))))
        information = np.roll(information, -n_values, (0, 1))  # Gamma first

        # The delta method, for those units and for sigma^2, the rows' mean variance.
        variances = noise.at(noise.nudged(DIFFERENCE)).variances(self.panel.times, self.means).mean(axis=(1, 2))
        gradient = np.append(np.zeros(len(pairs)), variances[1:] - variances[0]) / DIFFERENCE
        jacobian = np.insert(np.diag(np.append(units, np.ones(n_values))), len(pairs), gradient, axis=0)
        return jacobian @ stable_inverse(information) @ jacobian.T
