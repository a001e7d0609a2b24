"""A factor on the SD of all of a subject's noise (Pinheiro, Liu and Wu 2001).

Its inverse square, the subject's precision, is Gamma(nu / 2, rate nu / 2), so a subject's noise is multivariate t with
nu degrees of freedom. Given n whitened residuals with the sum of squares Q, the precision is Gamma((nu + n) / 2, rate
(nu + Q) / 2).
"""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy.special import gammaincinv, gammaln, polygamma

from snmmstudy.estimation.base.numerics import Array

# At the least, a new subject's noise just ceases to have a variance. Beyond the most, subjects hardly differ.
_LEAST_DF, _MOST_DF = 2.0, 200.0


@dataclass(frozen=True, eq=False)
class SameFactors:
    """Every subject's factor is 1."""

    df: float = np.inf  # nu

    name: ClassVar[str] = "same"
    are_own: ClassVar[bool] = False

    def draw(self, shape: tuple[int, ...], rng: np.random.Generator) -> Array:
        """The factors (m, N) of new subjects."""
        return np.ones((1, shape[1]))

    def uncertainty(self, counts: Array, shares: Array) -> Array:
        """Quantiles (D, N), at `shares` (D,), of the true over the estimated variance, given `counts` (N,) rows."""
        return np.ones((1, len(counts)))

    def propose(self, factors: Array, counts: Array, n_draws: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """For importance sampling: factors (D, N) near the estimated ones (N,), and their log weights."""
        return factors[None], np.zeros((1, len(factors)))


@dataclass(frozen=True, eq=False)
class OwnFactors(SameFactors):
    """Each subject has its own."""

    name = "own"
    are_own = True

    @property
    def log_sd(self) -> float:
        """The SD of a factor's logarithm."""
        return float(np.sqrt(polygamma(1, self.df / 2)) / 2)

    def draw(self, shape: tuple[int, ...], rng: np.random.Generator) -> Array:
        return self.draw_given(np.zeros(shape), np.zeros(shape[1]), rng)

    def draw_given(self, squares: Array, counts: Array, rng: np.random.Generator) -> Array:
        """The Gibbs step: factors (m, N), given each subject's Q (m, N) and n (N,)."""
        return np.sqrt((self.df + squares) / rng.chisquare(self.df + counts, squares.shape))

    def estimate(self, squares: Array, counts: Array) -> Array:
        """The factors (N,) from their mean precisions, given Q (N,) and n (N,), and a common variance of their own."""
        common = np.median(squares / np.maximum(counts, 1))
        return np.sqrt((self.df * common + squares + 1e-300) / (self.df + counts))

    def toward(self, factors: Array, step_size: float) -> "OwnFactors":
        """After a step of stochastic approximation of the gamma distribution's statistic, from drawn factors."""
        precisions = factors**-2
        # The gamma's shape is fitted with its rate left free, as parameter expansion requires.
        statistic = np.log(precisions.mean()) - np.log(precisions).mean()
        # Its expectation is log(nu / 2) - digamma(nu / 2), which is 1 / (nu - 1/3) to within 4% from nu = 2 on.
        current = 1 / (self.df - 1 / 3)
        updated = max(current + step_size * (statistic - current), 1e-12)
        return OwnFactors(float(np.clip(1 / updated + 1 / 3, _LEAST_DF, _MOST_DF)))

    def uncertainty(self, counts: Array, shares: Array) -> Array:
        distinct, places = np.unique((self.df + counts) / 2, return_inverse=True)
        return (distinct / gammaincinv(distinct, shares[:, None]))[:, places]

    def propose(self, factors: Array, counts: Array, n_draws: int, rng: np.random.Generator) -> tuple[Array, Array]:
        shapes = (self.df + counts) / 4  # twice the posterior's variance, which keeps the weights bounded
        rates = shapes * factors**2
        precisions = rng.gamma(shapes, 1 / rates, (n_draws, len(factors)))
        log_weights = _log_gamma(precisions, self.df / 2, self.df / 2) - _log_gamma(precisions, shapes, rates)
        return precisions**-0.5, log_weights


SAME = SameFactors()
SUBJECT_FACTORS: dict[str, type[SameFactors]] = {kind.name: kind for kind in (SameFactors, OwnFactors)}


def _log_gamma(x: Array, shape: Array | float, rate: Array | float) -> Array:
    return shape * np.log(rate * x) - rate * x - np.log(x) - gammaln(shape)


def fit_own_factors(squares: Array, counts: Array) -> tuple[OwnFactors, float]:
    """The best nu on a grid, given each subject's Q and n (N,); and its gain in log-likelihood over one factor."""
    df = np.geomspace(_LEAST_DF, _MOST_DF, 13)[:, None]
    pooled = max(squares.sum() / counts.sum(), 1e-300)
    scales = np.full(df.shape, pooled)  # a common variance is estimated along, by EM with parameter expansion
    for _ in range(8):
        precisions = (df + counts) / (df + squares / scales)
        scales = np.maximum((precisions @ squares / (precisions @ counts))[:, None], 1e-300)
    constants = gammaln((df + counts) / 2) - gammaln(df / 2) - counts / 2 * np.log(df * scales / 2)
    log_likelihoods = (constants - (df + counts) / 2 * np.log1p(squares / (df * scales))).sum(axis=1)
    under_one_factor = -counts.sum() * (1 + np.log(pooled)) / 2
    best = log_likelihoods.argmax()
    return OwnFactors(df.item(best)), float(log_likelihoods[best] - under_one_factor)
