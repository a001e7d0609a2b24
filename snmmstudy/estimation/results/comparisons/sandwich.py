"""Least squares on whitened rows, with a variance that comes from the spread of the independent units.

The variance is Bell and McCaffrey's (2002) sandwich, which is unbiased if the weights are right, and consistent if
they are not. Its degrees of freedom are the fewer of two:

- those that it has if the weights are right (Pustejovsky and Tipton 2018), and
- Welch's, from each group's share of the variance, which are fewer where a small group varies more.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import fdtrc

from snmmstudy.estimation.base.numerics import Array, equal_blocks
from snmmstudy.estimation.results.score_products import totals_by

_ALONE = 0.99  # a leverage above which a unit's residual tells nothing of its variance
_LEAST_DENOMINATOR = 3  # degrees of freedom, below which Hotelling's test has no power


class FTest(NamedTuple):
    """A statistic on the scale of chi-squared, and the F distribution that gave its p-value."""

    statistic: float
    df: int
    denominator_df: float
    p_value: float


class Sandwich:
    """The regression of a whitened `response` (n,) on whitened `columns` (k, n), whose rows fall into `units` (n,).

    `prior_sds` (k,) are those of a weak normal prior on the coefficients. It gives a wide answer about what the rows
    do not show.
    """

    def __init__(self, columns: Array, response: Array, units: Array, prior_sds: Array) -> None:
        scaled = columns.T * prior_sds
        informations, directions = np.linalg.eigh(scaled.T @ scaled)
        informations = informations.clip(0)
        rotation = directions / np.sqrt(informations + 1)
        self.units = units
        self.root = prior_sds[:, None] * rotation  # (k, k), of the coefficients' covariance under the model
        self._design = scaled @ rotation  # (n, k); in its coordinates, that covariance is I
        projection = response @ self._design
        self.coefficients = self.root @ projection
        residuals = response - self._design @ projection

        self._adjusted = np.empty(self._design.shape)
        self.residuals = np.empty(len(residuals))  # each unit's, scaled up for its leverage
        self._alone = np.zeros(self.root.shape)  # the variance of what single units decide
        for rows in equal_blocks(units):
            left, sizes, right = np.linalg.svd(self._design[rows], full_matrices=False)
            is_alone = sizes**2 > _ALONE
            gains = ~is_alone / np.sqrt(1 - sizes**2 * ~is_alone)
            self._adjusted[rows] = left * (gains * sizes)[:, None] @ right
            along = np.einsum("mrj,mr->mj", left, residuals[rows])
            self.residuals[rows] = residuals[rows] + np.einsum("mrj,mj->mr", left, (gains - 1) * along)
            self._alone += right[is_alone].T * sizes[is_alone] ** 2 @ right[is_alone]
        self._scores = totals_by(units, self._design * self.residuals[:, None])  # (U, k)
        self.spread = self._scores.T @ self._scores + self._alone + np.diag(1 / (informations + 1))  # robust over model

    def row_weights(self, contrasts: Array) -> Array:
        """What each whitened response weighs in the estimates of `contrasts` (c, k); (n, c)."""
        return self._design @ (contrasts @ self.root).T

    def covariances(self, contrasts: Array) -> tuple[Array, Array]:
        """Those (c, c) of the estimates of `contrasts` (c, k): under the model, and robust."""
        loadings = contrasts @ self.root
        return loadings @ loadings.T, loadings @ self.spread @ loadings.T

    def degrees_of_freedom(self, contrasts: Array, groups: Array) -> float:
        """Those of the Wishart distribution that the robust covariance of `contrasts` (c, k) is most like.

        `groups` (U,) numbers the units that may share a variance.
        """
        basis = np.linalg.qr((contrasts @ self.root).T)[0]
        return max(min(self._model_df(basis), self._welch_df(basis, groups)), 1.0)

    def _model_df(self, basis: Array) -> float:
        """The scores of units u and v have the covariance C_uv = [u = v] own_u - shared_u' shared_v."""
        size = basis.shape[1]
        adjusted = self._adjusted @ basis
        own, shared = [], []
        for rows in equal_blocks(self.units):
            own.append(adjusted[rows].transpose(0, 2, 1) @ adjusted[rows])
            shared.append(self._design[rows].transpose(0, 2, 1) @ adjusted[rows])
        stacked = np.concatenate(shared)  # (U, k, c)
        squares = stacked.transpose(0, 2, 1) @ stacked
        flat = stacked.reshape(len(stacked), -1)
        pairs = (flat.T @ flat).reshape(2 * stacked.shape[1:])
        of_all_pairs = np.sum(pairs**2) + np.einsum("asbt,atbs->", pairs, pairs)
        variance = of_all_pairs - _wishart_variances(squares).sum()
        variance += _wishart_variances(np.concatenate(own) - squares).sum()
        return size * (size + 1) / max(variance, 1e-9)

    def _welch_df(self, basis: Array, groups: Array) -> float:
        """As Nel and van der Merwe (1986) extend them to several contrasts. A lone unit counts for one."""
        size = basis.shape[1]
        values, vectors = np.linalg.eigh(basis.T @ self.spread @ basis)
        basis = basis @ vectors / np.sqrt(np.maximum(values, 1e-12 * values[-1]))
        scores = self._scores @ basis
        shares = totals_by(groups, scores[:, :, None] * scores[:, None])
        counts = np.unique(groups, return_counts=True)[1]
        variance = float(np.sum(_wishart_variances(shares) / np.maximum(counts - 1, 1)))
        variance += float(_wishart_variances(basis.T @ self._alone @ basis))
        return size * (size + 1) / max(variance, 1e-9)

    def test(self, contrasts: Array, groups: Array) -> FTest:
        """Test that all the `contrasts` (c, k) are zero, as Hotelling's test does.

        With too few units to estimate their covariance, it is Box's test of their sum of squares (Brunner, Dette and
        Munk 1997), which needs only its trace.
        """
        size, df = len(contrasts), self.degrees_of_freedom(contrasts, groups)
        model, robust = self.covariances(contrasts)
        standardise = np.linalg.inv(np.linalg.cholesky(model))
        estimates, spread = standardise @ contrasts @ self.coefficients, standardise @ robust @ standardise.T
        denominator = df - size + 1
        if denominator >= _LEAST_DENOMINATOR:
            statistic = float(estimates @ np.linalg.solve(spread, estimates))
            p_value = fdtrc(size, denominator, statistic / size * denominator / df)
            return FTest(statistic, size, denominator, float(p_value))
        ratio = float(estimates @ estimates / np.trace(spread))
        numerator = np.trace(spread) ** 2 / np.sum(spread**2)
        return FTest(size * ratio, size, df, float(fdtrc(numerator, df, ratio)))


def _wishart_variances(matrices: Array) -> Array:
    """The total variance of the entries of x x', for a normal x with each of these covariances (..., c, c)."""
    return np.sum(matrices**2, axis=(-2, -1)) + np.trace(matrices, axis1=-2, axis2=-1) ** 2
