"""Importance weights, whose mean is the likelihood of one subject or, with two levels, of one cluster."""

import numpy as np
from scipy.special import gammaln, logsumexp

from snmmstudy.estimation.base.numerics import Array, apply, cholesky, quadratic_form
from snmmstudy.estimation.linearised.local import conditional_modes
from snmmstudy.estimation.linearised.marginal import ClusterMarginal
from snmmstudy.estimation.noise.latent_rows import log_densities
from snmmstudy.estimation.noise.model import Means
from snmmstudy.estimation.results.fitted import Fitted

_DF, _PRIOR_SHARE = 5, 0.1


class _Proposal:
    """For K units with r effects each: a Student t, mixed with the prior so that the weights stay bounded."""

    def __init__(self, covariances: Array, prior_covariance: Array) -> None:
        self.root, self.prior_root = cholesky(covariances), cholesky(prior_covariance)
        self.inverse_root = np.linalg.inv(self.root)
        inverse_prior_root = np.linalg.inv(self.prior_root)
        self.prior_precision = inverse_prior_root.T @ inverse_prior_root
        size = len(prior_covariance)
        self.t_constants = gammaln((_DF + size) / 2) - gammaln(_DF / 2) - size / 2 * np.log(_DF * np.pi)
        self.t_constants -= np.linalg.slogdet(self.root)[1]
        self.prior_constant = -size / 2 * np.log(2 * np.pi) - np.linalg.slogdet(self.prior_root)[1]

    def draw(self, modes: Array, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Draws (count, K, r) about `modes` (count or 1, K, r), and the logs of their prior over proposal densities."""
        _, n_units, size = modes.shape
        normals = rng.standard_normal((count, n_units, size))
        near = modes + apply(self.root, normals) * np.sqrt(_DF / rng.chisquare(_DF, (count, n_units, 1)))
        draws = np.where(rng.random((count, n_units, 1)) < _PRIOR_SHARE, normals @ self.prior_root.T, near)
        log_prior = self.prior_constant - quadratic_form(draws, self.prior_precision) / 2
        distances = (apply(self.inverse_root, draws - modes) ** 2).sum(axis=2)
        log_t = self.t_constants - (_DF + size) / 2 * np.log1p(distances / _DF)
        return draws, log_prior - np.logaddexp(np.log(_PRIOR_SHARE) + log_prior, np.log1p(-_PRIOR_SHARE) + log_t)


class SubjectWeights:
    """One level: each subject's eta is proposed about its conditional mode."""

    cost = 1  # evaluations of the mean for a weight

    def __init__(self, fit: Fitted) -> None:
        self.fit = fit
        theta, self.random = fit.solution.parameters, fit.problem.structure.random
        self.prior_means = fit.problem.structure.means(fit.fixed[None]) + fit.shared_effects
        start = np.where(self.random, fit.effects, self.prior_means)
        modes = conditional_modes(fit.problem, fit.mean, start, self.prior_means, theta, 3, 0.02)
        covariances = fit.marginal.conditional_covariance
        if (panel := fit.problem.panel).censored is not None:
            # The linearised model takes a censored row for a measured one, and so would propose far too narrowly.
            is_censored = np.isin(np.arange(len(panel.counts)), panel.subjects[~panel.is_observed])
            draws = fit.solution.average.effects - fit.effects
            spreads = np.einsum("dij,dik->ijk", draws, draws) / len(draws)
            covariances = covariances + spreads * is_censored[:, None, None]
            modes = np.where(is_censored[:, None], start, modes)
        self.modes = (modes - self.prior_means)[..., self.random]
        self.proposal = _Proposal(self._block(covariances), self._block(theta.covariance))

    def _block(self, matrices: Array) -> Array:
        return matrices[..., self.random, :][..., self.random]

    def log_weights(self, count: int, rng: np.random.Generator) -> Array:
        """So many for each independent unit, (count, K)."""
        return self._subjects(self.modes, 0.0, count, rng)

    def _subjects(self, modes: Array, shifts: Array | float, count: int, rng: np.random.Generator) -> Array:
        deviations, log_ratios = self.proposal.draw(modes, count, rng)
        effects = np.repeat(self.prior_means, count, axis=0)
        effects[..., self.random] += deviations + shifts
        return log_ratios + _log_densities(self.fit, effects, rng)


class ClusterWeights(SubjectWeights):
    """Two levels: a cluster's u is proposed, and each of its subjects' likelihoods given u is itself estimated."""

    def __init__(self, fit: Fitted, marginal: ClusterMarginal) -> None:
        super().__init__(fit)
        theta, self.clusters = fit.solution.parameters, marginal.clusters
        self.cost = int(np.clip(self.clusters.sizes.max() // 2, 4, 50))  # the product's variance grows with the size
        self.cluster_modes = fit.cluster_effects[None][..., self.random]
        omega = np.asarray(theta.cluster_covariance)
        self.cluster_proposal = _Proposal(self._block(marginal.cluster_covariances), self._block(omega))
        self.slopes = -self._block(theta.covariance @ marginal.weights)  # of eta's mode in u

    def log_weights(self, count: int, rng: np.random.Generator) -> Array:
        cluster_effects, log_ratios = self.cluster_proposal.draw(self.cluster_modes, count, rng)
        shifts = (cluster_effects - self.cluster_modes)[:, self.clusters.index].repeat(self.cost, axis=0)
        inner = self._subjects(self.modes + apply(self.slopes, shifts), shifts, len(shifts), rng)
        of_subjects = logsumexp(inner.reshape(count, self.cost, -1), axis=1) - np.log(self.cost)
        return log_ratios + self.clusters.total(of_subjects, axis=1)


def weights_of(fit: Fitted) -> SubjectWeights:
    """With as many levels as the fit has."""
    return ClusterWeights(fit, fit.marginal) if isinstance(fit.marginal, ClusterMarginal) else SubjectWeights(fit)


def _log_densities(fit: Fitted, effects: Array, rng: np.random.Generator) -> Array:
    """log p(y_i | phi_i), (D, N); where more is missing than phi, the log of an unbiased estimate."""
    panel, variance = fit.problem.panel, fit.solution.parameters.residual_variance
    if fit.has_plain_noise:
        squares = np.nan_to_num(fit.mean.squares(effects), nan=np.inf)
        return -squares / (2 * variance) - panel.counts / 2 * np.log(2 * np.pi * variance)
    factors, log_weights = fit.noise.subjects.propose(fit.subject_factors, panel.counts, len(effects), rng)
    means = Means(fit.mean.values(effects), fit.population_curve, factors.take(panel.subjects, axis=1))
    with np.errstate(all="ignore"):
        return panel.total(log_densities(fit.noise, panel, means, rng)) + log_weights
