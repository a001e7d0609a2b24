"""The law of the effects, phi_i = A_i beta + eta_i with eta_i ~ N(0, Gamma)."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from snmmstudy.estimation.base.compiling import compiled
from snmmstudy.estimation.base.numerics import Array, cholesky, inverse_from_root


@dataclass(frozen=True)
class Parameters:
    """The paper's theta."""

    fixed: Array  # (q,), beta
    covariance: Array  # (p, p), Gamma; zero for an effect without a random part
    residual_variance: float

    @cached_property
    def root(self) -> Array:
        """The Cholesky factor of Gamma, (p, p)."""
        return cholesky(self.covariance)

    @cached_property
    def precision(self) -> Array:
        """The inverse of Gamma, (p, p), with zeros for the effects without a random part."""
        return inverse_from_root(self.root)


@dataclass(frozen=True, eq=False)
class Structure:
    """The matrices A_i, and which parts of theta are estimated.

    Each fixed effect acts on one effect, so ``A_i[k, j]`` is ``covariates[i, j]`` where ``targets[j] == k``, and
    zero elsewhere. The first p fixed effects are the effects' means, and the other covariates are centred.
    """

    covariates: Array  # (N, q)
    targets: Array  # (q,)
    random: Array  # (p,), whether an effect has a random part
    full: bool  # whether the random parts may be correlated
    anchored: Array  # (q,), means that are not identified, and are held at their starting values
    shrinkage: Array  # (q,), the precision of a Gaussian prior about zero; zero for a flat one

    @cached_property
    def latent(self) -> Array:
        """Which fixed effects act on an effect with a random part, (q,)."""
        return self.random[self.targets]

    @cached_property
    def estimated(self) -> Array:
        """Which entries of Gamma are estimated, (p, p)."""
        return np.outer(self.random, self.random) if self.full else np.diag(self.random)

    @cached_property
    def pairs(self) -> list[tuple[int, int]]:
        """The distinct estimated entries of Gamma: the variances, then the covariances."""
        entries = [(int(j), int(k)) for j, k in zip(*np.nonzero(np.triu(self.estimated)), strict=True)]
        return sorted(entries, key=lambda pair: pair[0] != pair[1])

    @cached_property
    def _cross_products(self) -> Array:
        return self.covariates.T @ self.covariates

    def means(self, fixed: Array) -> Array:
        """A_i beta, (m, N, p), for fixed effects of shape (m, q)."""
        return _means(self.covariates, self.targets, np.ascontiguousarray(fixed), len(self.random))

    def project(self, vectors: Array) -> Array:
        """The sum over subjects of A_i' v_i, (..., q), for vectors of shape (..., N, p)."""
        return np.einsum("...nj,nj->...j", vectors[..., self.targets], self.covariates)

    def information(self, matrices: Array) -> Array:
        """The sum over subjects of A_i' B_i A_i, (q, q), for one matrix (p, p) or one a subject (N, p, p)."""
        expanded = matrices[..., self.targets[:, None], self.targets]
        if matrices.ndim == 2:
            return self._cross_products * expanded
        return np.einsum("nj,njk,nk->jk", self.covariates, expanded, self.covariates)

    def regress(self, effects: Array, precision: Array, fixed: Array, free: Array, noise: Array | None = None) -> Array:
        """Generalised least squares of effects (m, N, p) on A_i, for the `free` fixed effects; (m, q).

        The others keep their values in `fixed`, of shape (m, q). With standard normal `noise` (m, q), the result
        is a draw from the law of beta given phi.
        """
        noise = np.zeros(fixed.shape) if noise is None else noise
        return _regress(
            self.covariates, self._cross_products, self.targets, self.shrinkage, effects, precision, fixed, free, noise
        )


@compiled
def _means(covariates: Array, targets: Array, fixed: Array, n_effects: int) -> Array:
    means = np.zeros((len(fixed), len(covariates), n_effects))
    for chain in range(len(fixed)):
        for i in range(len(covariates)):
            for j in range(len(targets)):
                means[chain, i, targets[j]] += covariates[i, j] * fixed[chain, j]
    return means


@compiled
def _regress(
    covariates: Array,
    cross_products: Array,
    targets: Array,
    shrinkage: Array,
    effects: Array,
    precision: Array,
    fixed: Array,
    free: Array,
    noise: Array,
) -> Array:
    columns = np.flatnonzero(free)
    size, result = len(columns), fixed.copy()
    information = np.empty((size, size))
    for j in range(size):
        for k in range(size):
            information[j, k] = (
                cross_products[columns[j], columns[k]] * precision[targets[columns[j]], targets[columns[k]]]
            )
        information[j, j] += shrinkage[columns[j]]
    root = cholesky(information)
    means, step = _means(covariates, targets, fixed, len(precision)), np.empty(size)
    for chain in range(len(fixed)):
        for j in range(size):
            score, column = -shrinkage[columns[j]] * fixed[chain, columns[j]], columns[j]
            for i in range(len(covariates)):
                for k in range(len(precision)):
                    deviation = effects[chain, i, k] - means[chain, i, k]
                    score += covariates[i, column] * precision[targets[column], k] * deviation
            for before in range(j):
                score -= root[j, before] * step[before]
            step[j] = score / root[j, j]
        for j in range(size - 1, -1, -1):
            step[j] += noise[chain, columns[j]]
            for after in range(j + 1, size):
                step[j] -= root[after, j] * step[after]
            step[j] /= root[j, j]
            result[chain, columns[j]] += step[j]
    return result
