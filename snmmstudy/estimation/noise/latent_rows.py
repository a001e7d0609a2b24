"""A Gibbs sampler of the missing data in a row: its class of outlier, and a censored response's true value.

Given the other rows, a row's residual is normal within each class. So its class is drawn from a discrete distribution,
and a censored value then from a truncated normal, as in Samson, Lavielle and Mentré (2006).

One backward pass serves a whole sweep: the later rows are not yet redrawn, and the forward filter takes in each draw.
"""

import math
from typing import NamedTuple

import numpy as np

from snmmstudy.estimation.base import simd
from snmmstudy.estimation.base.compiler import compiled, inlined
from snmmstudy.estimation.base.numerics import Array
from snmmstudy.estimation.base.panel import Panel
from snmmstudy.estimation.noise.kalman_filter import (
    STATIONARY,
    StateSpace,
    predict_covariance,
    times_vector,
    transition_at,
    update_covariance,
    update_mean,
)
from snmmstudy.estimation.noise.model import Means, Noise
from snmmstudy.estimation.noise.tails import N_CLASSES
from snmmstudy.estimation.noise.truncated_normal import ROOT_TWO_PI, draw_below, log_cdf
from snmmstudy.estimation.noise.two_filter_smoother import backward_information, departure_given_others


class Latent(NamedTuple):
    """The missing data in n rows, for each of m chains or for all."""

    outlier_variances: Array  # (m or 1, n), what each row's class adds to its nugget
    responses: Array  # (m or 1, n), with a draw in place of each censored one

    @classmethod
    def of(cls, panel: Panel) -> "Latent":
        """No row is an outlier, and each censored one is at its limit."""
        return cls(np.zeros((1, len(panel))), panel.responses[None])

    def first(self, count: int) -> "Latent":
        """That of the first few chains."""
        return Latent._make(values[:count] for values in self)

    def take(self, rows: Array) -> "Latent":
        """That of some rows."""
        return Latent._make(values.take(rows, axis=1) for values in self)


def has_latent_rows(noise: Noise, panel: Panel) -> bool:
    """Whether there is anything to draw."""
    return noise.tails.is_heavy or panel.censored is not None


def gibbs_sweep(
    noise: Noise, panel: Panel, means: Means, latent: Latent, rng: np.random.Generator
) -> tuple[Latent, Array]:
    """Draw each row's missing data in turn, given all the other rows.

    Return them, and each row's probability of each class (n, C), averaged over the chains.
    """
    drawn = _sweep(noise, panel, means, latent, rng, given_later_rows=True)
    if noise.tails.is_heavy:
        latent = latent._replace(outlier_variances=drawn.outlier_variances)
    if panel.censored is not None:
        latent = latent._replace(responses=np.where(panel.censored, means.own + drawn.residuals, panel.responses))
    return latent, drawn.probabilities / len(means.own)


def standardised_squares(white: Array, panel: Panel, factors: Array) -> tuple[Array, Array]:
    """Each subject's Q (m, N) and n (N,), from residuals (m, n) that were whitened under these factors (m or 1, N).

    Rows in a heap say nothing about the noise.
    """
    counted = ~panel.heaped
    return panel.total(np.nan_to_num(white) ** 2 * counted) * factors**2, panel.total(counted.astype(int))


def log_densities(noise: Noise, panel: Panel, means: Means, rng: np.random.Generator) -> Array:
    """Each row's log density (m, n) given the earlier rows, whose missing data are drawn on the way.

    This is sequential imputation (Kong, Liu and Wong 1994). A subject's densities multiply to an unbiased estimate of
    its likelihood, which is exact if the rows are independent or nothing is missing.
    """
    return _sweep(noise, panel, means, Latent.of(panel), rng, given_later_rows=False).log_densities


class _Given(NamedTuple):
    recorded: Array  # (m, n), the residual of each response as recorded, which for a censored one is its limit
    sides: Array  # (n,), -1 where the truth is below the limit, 1 where it is above, and 0 where it is observed
    shares: Array  # (C,)
    inflations: Array  # (C,)
    uniforms: Array  # (2, m, n), for the classes and for the censored values
    given_later_rows: bool


class _Drawn(NamedTuple):
    residuals: Array  # (m, n)
    outlier_variances: Array  # (m, n)
    probabilities: Array  # (n, C), summed over the chains
    log_densities: Array  # (m, n), given the earlier rows


def _sweep(
    noise: Noise, panel: Panel, means: Means, latent: Latent, rng: np.random.Generator, given_later_rows: bool
) -> _Drawn:
    shape = means.own.shape
    is_defined = np.isfinite(means.own) & ~np.isnan(latent.outlier_variances)
    outlier_variances = np.where(is_defined, latent.outlier_variances, 0.0)
    model = noise.state_space(panel, means)
    if not noise.tails.is_heavy:  # any rows that were set aside at the start stay so
        model = model._replace(nugget_variances=model.nugget_variances + outlier_variances)
        outlier_variances[:] = 0
    given = _Given(
        recorded=panel.responses - means.own,
        sides=np.zeros(len(panel), int) if panel.censored is None else panel.censored,
        shares=noise.tails.shares,
        inflations=noise.tails.inflations,
        uniforms=rng.random((2, *shape)),
        given_later_rows=given_later_rows,
    )
    drawn = _Drawn(latent.responses - means.own, outlier_variances, np.zeros((len(panel), N_CLASSES)), np.empty(shape))
    _sweep_chains(model, given, drawn, np.zeros((len(panel), 5)), np.empty(len(panel)), np.empty((2, N_CLASSES)))
    return drawn


@compiled
def _sweep_chains(
    model: StateSpace, given: _Given, drawn: _Drawn, later: Array, inflated: Array, weights: Array
) -> None:
    """`later` (n, 5), `inflated` (n,) and `weights` (2, C) are workspace."""
    residuals, outlier_variances, probabilities, log_densities = drawn
    for chain in range(len(residuals)):
        loadings = model.loadings[chain % len(model.loadings)]
        nugget_variances = model.nugget_variances[chain % len(model.nugget_variances)]
        if given.given_later_rows:
            for row in range(len(later)):
                inflated[row] = nugget_variances[row] + outlier_variances[chain, row]
            backward_information(model.transitions, loadings, inflated, residuals[chain], later)
        state = (0.0, 0.0)
        covariance = STATIONARY
        for row in range(len(later)):
            # The distribution of the row's residual, were it no outlier.
            t = transition_at(model.transitions, 0, row)
            state = times_vector(t, state)
            covariance = predict_covariance(t, covariance)
            loading, nugget_variance, side = loadings[row], nugget_variances[row], given.sides[row]
            if given.given_later_rows:
                mean, variance = departure_given_others(state, covariance, later, row, loading)
            else:
                mean, variance = loading * state[0], loading * loading * covariance[0]
            variance += nugget_variance
            marginal_variance = nugget_variance + loading * loading
            gap = given.recorded[chain, row] - mean
            if not math.isfinite(gap + marginal_variance):  # an undefined mean must not reach the next subject
                log_densities[chain, row] = -np.inf
                state, covariance = (0.0, 0.0), STATIONARY
                continue

            # Its class.
            log_scale, total = _weigh_classes(given, gap, side, variance, marginal_variance, weights)
            if not given.given_later_rows:
                log_densities[chain, row] = log_scale + math.log(total)
            for c in range(0, N_CLASSES, 4):
                added = simd.load(probabilities, row, c) + simd.load(weights, 0, c) * (1 / total)
                simd.store(added, probabilities, row, c)
            chosen = _invert(weights, given.uniforms[0, chain, row] * total)
            outlier_variance = given.inflations[chosen] * marginal_variance
            outlier_variances[chain, row] = outlier_variance

            # Its true value, if it is censored.
            if side != 0:
                sd = math.sqrt(variance + outlier_variance)
                residuals[chain, row] = mean - side * sd * draw_below(-side * gap / sd, given.uniforms[1, chain, row])

            covariance, gain, _ = update_covariance(covariance, loading, nugget_variance + outlier_variance)
            state = update_mean(state, gain, residuals[chain, row] - loading * state[0])


@inlined
def _weigh_classes(
    given: _Given, gap: float, side: int, variance: float, marginal_variance: float, weights: Array
) -> tuple[float, float]:
    """Write each class's share times its likelihood, over a scale, to `weights[0]`. Return log(scale) and their sum."""
    # First each likelihood as weights[0] exp(weights[1]): a normal density, or for a censored row a normal tail.
    for c in range(0, N_CLASSES, 4):
        inverse_sd = 1 / simd.sqrt(variance + simd.load(given.inflations, c) * marginal_variance)
        simd.store(inverse_sd * (1 / ROOT_TWO_PI), weights, 0, c)
        simd.store(inverse_sd * inverse_sd * (-gap * gap / 2), weights, 1, c)
    if side != 0:
        for c in range(N_CLASSES):
            weights[1, c] = log_cdf(-side * gap * weights[0, c] * ROOT_TWO_PI)
            weights[0, c] = 1.0
    log_scale = weights[1, N_CLASSES - 1]  # no exponent is much above the widest class's
    totals = simd.fill(0.0)
    for c in range(0, N_CLASSES, 4):
        exponents = simd.at_least(simd.load(weights, 1, c) - log_scale, -600.0)
        four = simd.load(given.shares, c) * simd.load(weights, 0, c) * simd.exp(exponents)
        simd.store(four, weights, 0, c)
        totals += four
    return log_scale, simd.total(totals)


@inlined
def _invert(weights: Array, target: float) -> int:
    """The first class at which the running sum of `weights[0]` reaches a target."""
    for c in range(N_CLASSES - 1):
        target -= weights[0, c]
        if target <= 0:
            return c
    return N_CLASSES - 1
