"""The part of an iteration that finds the noise's parameters and its missing data. Its kind is chosen beforehand.

The parameters have no small sufficient statistic, so they take Robbins-Monro steps of Fisher scoring on the complete
data (Gu and Kong 1998). If the noise is white and no row is censored there is nothing to do: sigma^2 is the M step's.
"""

from dataclasses import replace

import numpy as np

from snmmstudy.estimation.base.numerics import Array
from snmmstudy.estimation.linearised.marginal import Marginal
from snmmstudy.estimation.linearised.working_model import WorkingModel
from snmmstudy.estimation.models.effects import Parameters
from snmmstudy.estimation.noise.fisher_scoring import complete_data_derivatives
from snmmstudy.estimation.noise.latent_rows import Latent, gibbs_sweep, has_latent_rows, standardised_squares
from snmmstudy.estimation.noise.model import Means, Noise
from snmmstudy.estimation.noise.subject_factors import OwnFactors
from snmmstudy.estimation.noise.whitening import whitener_for
from snmmstudy.estimation.problem.means import Mean
from snmmstudy.estimation.problem.state import Chains, NoiseStart, Problem
from snmmstudy.estimation.saem.schedule import Schedule


class NoiseStep:
    """The current noise, the missing data in the rows, and their averages over the run."""

    def __init__(self, problem: Problem, schedule: Schedule, start: NoiseStart, curve_is_drawn: bool) -> None:
        panel = problem.panel
        self.problem = problem
        self.schedule = schedule
        self.noise = start.noise
        self.population_curve = start.population_curve  # (1, n), a running mean
        self.latent = Latent(start.outlier_variances, panel.responses[None])
        self.factors = start.factors  # (m or 1, N), of each subject's SD
        self.is_idle = self.noise.is_white and panel.censored is None
        # EM would crawl between departures and Gamma, so they then step together, with the effects integrated out.
        self.finds_covariance = curve_is_drawn and self.noise.kernel.is_correlated
        self.trace: dict[int, Noise] = {}  # by iteration
        # Censored values are a part of the responses, which every other step needs afresh.
        self.interval = 1 if panel.censored is not None else schedule.noise_interval

        # Weighted sums over the iterations.
        self._weight = 0.0
        self._outlier_probabilities = np.zeros(len(panel))
        self._responses = np.zeros(len(panel))
        self._precisions = np.zeros(len(panel.counts))

    def start(self, chains: Chains, theta: Parameters) -> Parameters:
        """Set the chains' whitener, and return theta with sigma^2 the rows' mean variance."""
        return theta if self.is_idle else self._whiten(chains, self._means(self.population_curve), theta)

    def update(
        self, k: int, chains: Chains, mean: Mean, theta: Parameters, steps: Array, rng: np.random.Generator
    ) -> Parameters:
        """The same at iteration k."""
        is_refit = k in self.schedule.events.refit_noise and not self.noise.is_white and not self.finds_covariance
        if self.is_idle or not (is_refit or (k - 1) % self.interval == 0):
            return theta
        panel = self.problem.panel
        step_size = 1 - (1 - self.schedule.step_size(k)) ** self.interval  # as far as a step in each iteration goes

        population_curve = mean.values(self.problem.structure.means(chains.fixed)).mean(axis=0)
        # A running mean, so that the variance function does not chase each draw of the curve.
        memory = max((k - self.schedule.burn_in) / self.interval, 0) + 4
        self.population_curve = self.population_curve + (population_curve - self.population_curve) / memory
        own_means = mean.values(chains.effects)

        if isinstance(self.noise.subjects, OwnFactors):
            white = chains.whitener.residuals(panel, own_means, own_means) / np.sqrt(theta.residual_variance)
            self._draw_factors(self.noise.subjects, white, step_size, rng)
        means = self._means(own_means)
        if has_latent_rows(self.noise, panel):
            self._draw_latent_rows(means, step_size, rng)
        if self.finds_covariance:
            working, units = self._working_model(chains, mean, steps), self.problem.natural_units
            self.noise, covariance = working.step(self.noise, theta.covariance, units, self.schedule.tuning, step_size)
            theta = replace(theta, covariance=covariance * self.problem.structure.estimated)
        elif is_refit:
            working, drift = self._working_model(chains, mean, steps), self.problem.tuning.selection.covariance_drift
            self.noise, covariance, _ = working.maximise(self.noise, theta.covariance, drift)
            theta = replace(theta, covariance=covariance * self.problem.structure.estimated)
        else:
            derivatives = complete_data_derivatives(self.noise, panel, means, self.latent)
            self.noise = self.noise.at(self.noise.values + step_size * derivatives.step())
        self._record(k)
        return self._whiten(chains, means, theta)

    def _whiten(self, chains: Chains, means: Means, theta: Parameters) -> Parameters:
        panel = self.problem.panel
        variance = float(self.noise.variances(panel.times, means).mean())
        chains.whitener = whitener_for(self.noise, panel, means, variance, self.latent)
        return theta.with_residual_variance(variance)

    def _means(self, own_means: Array) -> Means:
        means = Means(own_means, self.population_curve)
        if self.noise.subjects.are_own:
            return means._replace(subject_factors=self.factors.take(self.problem.panel.subjects, axis=1))
        return means

    def _working_model(self, chains: Chains, mean: Mean, steps: Array) -> WorkingModel:
        """The linearised model about the first four chains. Fewer are so noisy that the run takes longer."""
        count = 4
        mean, effects = mean.first(count), chains.effects[:count]
        deviations = effects - chains.prior_means(self.problem.structure)[:count]
        means = self._means(mean.values(effects)).first(count)
        structure, latent = self.problem.structure, self.latent.first(count)
        return WorkingModel.about(mean, structure, effects, deviations, steps, means, latent)

    def _draw_factors(self, subjects: OwnFactors, white: Array, step_size: float, rng: np.random.Generator) -> None:
        """Draw each subject's factor given the whitened residuals (m, n), and step toward their distribution."""
        panel = self.problem.panel
        factors = subjects.draw_given(*standardised_squares(white, panel, self.factors), rng)
        subjects = subjects.toward(factors, step_size)
        # An outlier's variance is a multiple of its row's, and so follows the factor.
        changes = (factors / self.factors)[: len(self.latent.outlier_variances)].take(panel.subjects, axis=1)
        self.latent = self.latent._replace(outlier_variances=self.latent.outlier_variances * changes**2)
        # Parameter expansion: what the factors share goes into the noise's size, which EM would find only slowly.
        shared_variance = np.mean(factors**-2) ** -step_size
        self.factors = factors / np.sqrt(shared_variance)
        self.noise = replace(self.noise.times_variance(shared_variance), subjects=subjects)

    def _draw_latent_rows(self, means: Means, step_size: float, rng: np.random.Generator) -> None:
        """Draw the outliers and the censored values, and step toward the outliers' shares."""
        self.latent, self._probabilities = gibbs_sweep(self.noise, self.problem.panel, means, self.latent, rng)
        self.noise = replace(self.noise, tails=self.noise.tails.toward(self._probabilities.sum(axis=0), step_size))

    def _record(self, k: int) -> None:
        """Add an iteration to the averages, in which later ones count for more."""
        self.trace[k] = self.noise
        weight = max(k - self.schedule.burn_in, 1e-9)
        self._weight += weight
        if self.noise.tails.is_heavy:
            self._outlier_probabilities += weight * (1 - self._probabilities[:, 0])
        if self.noise.subjects.are_own:
            self._precisions += weight * (self.factors**-2).mean(axis=0)
        if self.problem.panel.censored is not None:
            self._responses += weight * self.latent.responses.mean(axis=0)

    # The results.

    def _window(self, length: int) -> list[Noise]:
        """The noise over the iterations that theta is averaged over."""
        first = self.schedule.first_averaged(length)
        return [noise for k, noise in self.trace.items() if k >= first] or [self.noise]

    def estimate(self, length: int, residual_variance: float) -> Noise:
        """The noise at the mean of its values, in a run of this length."""
        if self.is_idle:
            return self.noise.restarted(residual_variance, self.noise.variance_function, self.noise.kernel)
        window = self._window(length)
        tails = replace(self.noise.tails, shares=np.mean([noise.tails.shares for noise in window], axis=0))
        subjects = replace(self.noise.subjects, df=float(np.median([noise.subjects.df for noise in window])))
        values = np.mean([noise.values for noise in window], axis=0)
        return replace(self.noise.at(values), tails=tails, subjects=subjects)

    def series(self, length: int) -> Array:
        """The values (K, k) over that window."""
        return np.array([noise.values for noise in self._window(length)])

    def variance_covariance(self, chains: Chains, mean: Mean, marginal: Marginal, steps: Array) -> Array:
        """The covariance of the estimates of Gamma's entries, of sigma^2 and of any values of the noise."""
        if self.is_idle:
            return marginal.variance_covariance
        theta = marginal.parameters
        noise = self.estimate(max(self.trace), theta.residual_variance)
        return self._working_model(chains, mean, steps).uncertainty(noise, theta.covariance, self.problem.natural_units)

    def outlier_probabilities(self) -> Array | None:
        """Each row's (n,), if the tails are heavy."""
        return (self._outlier_probabilities / self._weight).clip(0, 1) if self.noise.tails.is_heavy else None

    def subject_factors(self) -> Array | None:
        """Each subject's (N,), from its mean precision, if subjects have their own."""
        return np.sqrt(self._weight / self._precisions) if self.noise.subjects.are_own else None

    def imputed_responses(self) -> Array | None:
        """The responses (n,) with each censored one's expected value, if any is censored."""
        panel = self.problem.panel
        if panel.censored is None:
            return None
        return np.where(panel.censored, self._responses / self._weight, panel.responses)
