"""The curves of subjects who were not in the fit, given any of their observations and of their clusters'."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from snmmstudy.estimation.base.numerics import Array, stable_inverse
from snmmstudy.estimation.base.panel import Panel
from snmmstudy.estimation.linearised.local import search_modes
from snmmstudy.estimation.models.effects import Parameters, Structure
from snmmstudy.estimation.noise.latent_rows import Latent, gibbs_sweep, has_latent_rows, standardised_squares
from snmmstudy.estimation.noise.model import Means
from snmmstudy.estimation.noise.subject_factors import OwnFactors
from snmmstudy.estimation.problem.state import Chains, Problem
from snmmstudy.estimation.results.comparisons.comparison import typical_correction
from snmmstudy.estimation.results.departures import Curves, Seen, subject_curves
from snmmstudy.estimation.results.fitted import Fitted
from snmmstudy.estimation.results.population import Rows
from snmmstudy.estimation.saem.sampler import Sampler

_LEAST_DRAWS = 400
# Each draw runs a chain over the given rows, so long series get fewer. Their effects are then all but known.
_MOST_VALUES, _FEWEST_DRAWS = 200_000, 40


class Newcomer(NamedTuple):
    """A subject who was not in the fit."""

    covariates: Array  # (1, q), centred
    seen: Panel | None
    wanted: Panel | None


def predict_newcomers(fit: Fitted, newcomers: list[Newcomer], relatives: Array) -> list[tuple[Array, Curves]]:
    """The estimate (n,) and the draws for each of one cluster's newcomers who is wanted.

    `relatives` are that cluster's fitted subjects. With no observation the estimate is the curve of the cluster, or
    the population's. With some, each draw of f and beta gets a Markov chain for the effects. The newcomers are drawn in
    turn, each given those before, and then the wanted ones again given all the others, as in a Gibbs sampler.
    """
    cluster = _Cluster(fit, relatives, sum(len(each.seen) for each in newcomers if each.seen))
    seen = [place for place, each in enumerate(newcomers) if each.seen]
    for place in seen if len(newcomers) > 1 else ():
        cluster.draw(place, newcomers[place])
    return [cluster.predict(place, each) for place, each in enumerate(newcomers) if each.wanted]


class _Cluster:
    """D draws of beta, of f, and of phi - A beta for the members of one cluster. With one level it has one member."""

    def __init__(self, fit: Fitted, relatives: Array, n_seen: int) -> None:
        self.fit, self.rng = fit, fit.rng(1)
        draws = fit.solution.uncertainty
        picks = np.arange(max(len(draws.fixed), _LEAST_DRAWS)) % len(draws.fixed)
        if len(picks) * n_seen > _MOST_VALUES:
            picks = fit.rng(5).choice(picks, max(_MOST_VALUES // n_seen, _FEWEST_DRAWS), replace=False)
        self.fixed, self.coefficients = draws.fixed[picks], draws.coefficients[picks]
        of_relatives = replace(fit.problem.structure, covariates=fit.problem.structure.covariates[relatives])
        deviations = draws.effects[:, relatives][picks] - of_relatives.means(self.fixed)
        # By member: the fitted ones have negative keys, and the newcomers their places.
        self.deviations = {-1 - k: deviations[:, k] for k in range(len(relatives))}

    def _structure(self, newcomer: Newcomer) -> Structure:
        anchored = np.ones(newcomer.covariates.size, bool)
        return replace(self.fit.problem.structure, covariates=newcomer.covariates, anchored=anchored, clusters=None)

    def _prior(self, place: int) -> tuple[Array, Parameters]:
        """A member's prior given the others, as a one-level model: beta (D, q) with the cluster's effect, and theta."""
        theta, random = self.fit.solution.parameters, self.fit.problem.structure.random
        gamma, omega = theta.covariance, theta.cluster_covariance
        if omega is None:
            return self.fixed, theta
        others = [deviation for key, deviation in self.deviations.items() if key != place]
        gain = omega @ stable_inverse(gamma + len(others) * omega + np.diag(~random))  # as in `cluster_prior.py`
        fixed = self.fixed.copy()
        if others:
            fixed[:, : len(gamma)] += np.sum(others, axis=0) @ gain.T
        return fixed, replace(theta, covariance=gamma + gain @ gamma, cluster_covariance=None)

    def draw(self, place: int, newcomer: Newcomer) -> tuple[Array, Seen]:
        """Draw the effects (D, 1, p) of a member who has observations."""
        structure = self._structure(newcomer)
        fixed, theta = self._prior(place)
        assert newcomer.seen is not None
        problem = replace(
            self.fit.problem, panel=newcomer.seen, structure=structure, winsorised_responses=None, restricted=False
        )
        effects, seen = _sample(self.fit, problem, theta, fixed, self.coefficients, self.rng)
        self.deviations[place] = (effects - structure.means(self.fixed))[:, 0]
        return effects, seen

    def predict(self, place: int, newcomer: Newcomer) -> tuple[Array, Curves]:
        """The estimate and the draws at a member's wanted rows."""
        fit, structure, wanted = self.fit, self._structure(newcomer), newcomer.wanted
        assert wanted is not None
        centre = structure.means(fit.fixed[None])
        if newcomer.seen:
            effects, seen = self.draw(place, newcomer)
            curves = subject_curves(fit, wanted, seen, centre, effects, self.coefficients)
            return curves.means.mean(axis=0), curves
        fixed, theta = self._prior(place)
        prior_means = structure.means(fixed)
        effects = prior_means + self.rng.standard_normal(prior_means.shape) @ theta.root.T
        if self.deviations:
            typical = fit.values(wanted, prior_means, self.coefficients)
        else:
            average = fit.solution.average
            typical = fit.values(wanted, structure.means(average.fixed), average.coefficients)
        curves = subject_curves(fit, wanted, None, centre, effects, self.coefficients)
        correction = typical_correction(fit, Rows(wanted, structure))
        return typical.mean(axis=0) + correction, curves._replace(means=curves.means + correction)


def _sample(
    fit: Fitted, problem: Problem, theta: Parameters, fixed: Array, coefficients: Array, rng: np.random.Generator
) -> tuple[Array, Seen]:
    """Draw the effects (D, 1, p) given the problem's panel, with whatever else is missing in it."""
    panel, noise, structure = problem.panel, fit.noise, problem.structure
    prior_means, centre = structure.means(fixed), structure.means(fit.fixed[None])
    population_curve = fit.population(panel, centre)
    means, latent, factors = Means(population_curve, population_curve), Latent.of(panel), np.ones((1, 1))
    if noise.tails.is_heavy:  # what no subject could reach starts as an outlier
        others = fit.values(panel, prior_means + rng.standard_normal(prior_means.shape) @ theta.root.T, coefficients)
        reach = 5 * np.sqrt(others.var(axis=0) + noise.variances(panel.times, means))
        gaps = panel.responses - others.mean(axis=0, keepdims=True)
        latent = latent._replace(outlier_variances=(np.abs(gaps) > reach) * (1e3 * gaps) ** 2)
    whitener = fit.whitener(panel, means, latent)

    # Every chain starts as far from its prior mean as the mode is under the estimates.
    typical = centre if fit.data.cluster is None else prior_means.mean(axis=0, keepdims=True)
    mode = search_modes(problem, fit.shape.mean(panel, fit.coefficients).under(whitener), typical, typical, theta, rng)
    chains, sampler = Chains(prior_means + mode - typical, fixed), Sampler(problem)
    mean = fit.shape.mean(panel, coefficients).under(whitener)
    more_is_missing = has_latent_rows(noise, panel) or noise.subjects.are_own
    n_rounds, n_sweeps = (12, 3) if more_is_missing else (3, 12)
    for _ in range(n_rounds):
        sampler.measure(mean, chains)
        sampler.shape_proposals(theta)
        sampler.update(chains, mean, theta, n_sweeps, 0.3, rng)
        if not more_is_missing:
            continue
        own_means = mean.values(chains.effects)
        if isinstance(noise.subjects, OwnFactors):
            white = mean.whitener.residuals(panel, own_means, own_means) / np.sqrt(theta.residual_variance)
            factors = noise.subjects.draw_given(*standardised_squares(white, panel, factors), rng)
        means = Means(own_means, population_curve, factors)
        if has_latent_rows(noise, panel):
            latent = gibbs_sweep(noise, panel, means, latent, rng)[0]
        mean = mean.under(fit.whitener(panel, means, latent))
    return chains.effects, Seen(panel, latent.first(1), np.mean(factors**-2, axis=0) ** -0.5)
