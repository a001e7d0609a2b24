"""The one SAEM loop (Delyon, Lavielle and Moulines 1999; the paper's section 4). All that varies is a part.

The model is y_ij = mean(phi_i, t_ij; f) + noise, with Gaussian effects phi_i. The parameters theta are beta, Gamma and
the noise's. The missing data are phi; under REML also beta; and in `joint_saem` also the curve f.
"""

from dataclasses import replace

import numpy as np
from tqdm import tqdm

from snmmstudy.estimation.base.numerics import Array
from snmmstudy.estimation.linearised.marginal import marginal_of
from snmmstudy.estimation.models.effects import Parameters
from snmmstudy.estimation.problem.state import Chains, CurveStep, NoiseStart, Problem, Solution, flatten, unflatten
from snmmstudy.estimation.saem import convergence
from snmmstudy.estimation.saem.cluster_prior import prior_of
from snmmstudy.estimation.saem.criteria import MaximumLikelihood, RestrictedLikelihood, Statistics
from snmmstudy.estimation.saem.draws import KeptDraws, average_and_uncertainty
from snmmstudy.estimation.saem.noise_step import NoiseStep
from snmmstudy.estimation.saem.sampler import Sampler
from snmmstudy.estimation.saem.schedule import Schedule

# With no estimate of the time left: compiling would spoil it, and a run grows until it converges.
_PROGRESS = "SAEM: iteration {n_fmt} of {total_fmt} [{elapsed}]"


class Saem:
    """A run of SAEM from given chains and a starting theta.

    Without a `noise` it is white. In the burn-in, Gamma's diagonal stays at or above any `burn_in_variances` (p,).
    """

    def __init__(
        self,
        problem: Problem,
        curve_step: CurveStep,
        chains: Chains,
        start: Parameters,
        schedule: Schedule,
        noise: NoiseStart | None = None,
        burn_in_variances: Array | None = None,
    ) -> None:
        self.problem = problem
        self.chains = chains
        self.burn_in_variances = burn_in_variances
        self.trace: list[Array] = []
        self.statistics: Statistics | None = None
        self._least_variances = (1e-10 * problem.natural_units**2 * problem.structure.random).tolist()
        total_variance = float(np.var(problem.winsorised().panel.responses))
        self._least_residual_variance = max(1e-10 * total_variance, problem.resolution**2 / 12)

        # The parts.
        self.schedule = schedule
        self.curve_step = curve_step
        self.prior = prior_of(problem.structure)
        criterion = RestrictedLikelihood if problem.restricted else MaximumLikelihood
        self.criterion = criterion(self.prior, start, len(problem.panel), curve_step.is_posterior)
        self.sampler = Sampler(problem, curve_step.is_posterior)
        noise = noise or NoiseStart.white(problem.panel)
        self.noise_step = NoiseStep(problem, schedule, noise, curve_step.is_posterior)
        self.parameters = self.noise_step.start(chains, start)

    def iterate(self, k: int, rng: np.random.Generator) -> None:
        """Iteration k, counted from 1."""
        chains, theta, schedule = self.chains, self.parameters, self.schedule
        step_size, is_drawn = schedule.step_size(k), self.curve_step.is_posterior

        # Curve step: one f a chain, given that chain's effects.
        self.mean = mean = self.curve_step.update(chains, theta, rng).under(chains.whitener)

        # S step: the missing data, given y, theta and f.
        if k in (schedule.events.shape_proposals if is_drawn else schedule.events.measure_curvature):
            self.sampler.measure(mean, chains)
        if k in schedule.events.shape_proposals:
            self.sampler.shape_proposals(theta)
            if is_drawn:
                self._least_variances = self._negligible_variances()
        squares = self.sampler.update(chains, mean, theta, schedule.n_sweeps, schedule.adaptation_rate(k), rng)
        simulated = self.criterion.statistics(chains, squares, theta, rng)

        # A step: s <- s + gamma_k (S - s).
        if self.statistics is None or step_size == 1:
            self.statistics = simulated
        else:
            self.statistics = self.statistics.toward(simulated, step_size)

        # M step.
        maximum = self.criterion.maximise(self.statistics, chains, theta)
        if not self.noise_step.is_idle:  # sigma^2 is then the noise step's
            maximum = maximum.with_residual_variance(theta.residual_variance)
        if self.noise_step.finds_covariance:
            maximum = replace(maximum, covariance=theta.covariance)

        # Noise step: its parameters and its missing data, given the residuals.
        self.parameters = self.noise_step.update(k, chains, mean, self._invertible(maximum), self.sampler.steps, rng)
        if self.burn_in_variances is not None and k in schedule.events.hold_variances:
            self.parameters = self.parameters.with_variances_at_least(self.burn_in_variances)
        self.prior.draw(chains, self.parameters, rng)
        self.trace.append(flatten(self.parameters))

    def _negligible_variances(self) -> list[float]:
        """A small share of each variance's standard error. Zero would absorb EM, and pin each subject to its mean."""
        problem, share = self.problem, self.schedule.tuning.negligible_variance
        weights = self.sampler.marginal.weights.diagonal(axis1=1, axis2=2)
        informations = (weights**2).sum(axis=0) / 2 + (0.3 * problem.natural_units) ** -4
        return (share * informations**-0.5 * problem.structure.random).tolist()

    def _invertible(self, theta: Parameters) -> Parameters:
        """Theta with no variance at zero, and none below what the rounding of the responses implies."""
        covariance, *others = covariances = [matrix.copy() for matrix in theta.covariances]
        for matrix in covariances:
            for k, least in enumerate(self._least_variances):
                matrix[k, k] = max(matrix.item(k, k) * (1 + 1e-9), least)
        residual_variance = max(theta.residual_variance, self._least_residual_variance)
        return Parameters(theta.fixed, covariance, residual_variance, *others)

    def run(self, rng: np.random.Generator, progress: bool = False) -> Solution:
        """Iterate until the run has converged or the schedule ends."""
        self.parameters = self.prior.start(self.chains, self.parameters, rng)
        kept = KeptDraws(self.chains)
        bar = tqdm(bar_format=_PROGRESS, delay=5, mininterval=2, leave=False) if progress else None
        for length in self.schedule.checkpoints():
            kept.move_window(self.schedule.first_kept(length), length)
            for k in range(len(self.trace) + 1, length + 1):
                self.iterate(k, rng)
                kept.offer(k, self.chains, self.curve_step.coefficients)
                if bar is not None:
                    bar.total = length
                    bar.update()
            objection = self._objection(kept, rng)
            if not objection:
                break
        if bar is not None:
            bar.close()
        return self._solution(kept, objection, rng)

    def _estimate(self) -> Parameters:
        first = self.schedule.first_averaged(len(self.trace))
        return unflatten(np.mean(self.trace[first - 1 :], axis=0), self.problem.structure)

    def _objection(self, kept: KeptDraws, rng: np.random.Generator) -> str:
        """Why the run has not converged; empty if it has."""
        problem, length = self.problem, len(self.trace)
        first = max(self.schedule.first_judged(length), 2)
        step_sizes = np.array([self.schedule.step_size(k) for k in range(first, length + 1)])
        series = convergence.unsmoothed(np.array(self.trace[first - 2 :]), step_sizes)

        # Only what is identified is judged. An unknown f can mimic any mean, and where it is nearly straight, one
        # covariate's effects can mimic each other; so where f is drawn, the groups' curves are judged in their place.
        theta, allowed_error = self._estimate(), self.schedule.allowed_error(length)
        marginal = marginal_of(problem, self.sampler.curvature, theta)
        n_fixed, n_effects = len(problem.labels.fixed), len(problem.natural_units)
        judges_curves = self.curve_step.is_posterior and allowed_error is not None
        fixed = range(n_fixed if judges_curves else problem.n_own if self.curve_step.coefficients.size else 0, n_fixed)
        pairs = problem.structure.pairs
        covariance = self.noise_step.variance_covariance(self.chains, self.mean, marginal, self.sampler.steps)
        levels = marginal.covariance_uncertainty(covariance)
        entries = [n_fixed + (level * n_effects + j) * n_effects + k for level in range(len(levels)) for j, k in pairs]
        columns = [*fixed, *entries, -1]
        names = [*(problem.labels.fixed[j] for j in fixed), *problem.labels.traced_variances(problem.structure)]
        variances = [
            marginal.fixed_covariance.diagonal()[fixed],
            *map(np.diag, levels),
            covariance[len(pairs), len(pairs)],
        ]
        standard_errors = np.sqrt(np.abs(np.concatenate(variances, axis=None)))
        objection = convergence.judge(series[:, columns], standard_errors, names, allowed_error)
        if not objection and not self.noise_step.is_idle:
            names = [f"the noise's {name}" for name in self.noise_step.noise.parameters]
            standard_errors = np.sqrt(np.abs(covariance.diagonal()[-len(names) :]))
            objection = convergence.judge(self.noise_step.series(length), standard_errors, names, allowed_error)
        if not objection and judges_curves:
            draws = kept.stacked()
            normals = rng.standard_normal(draws.fixed.shape)
            drawn = self.prior.regress(draws.effects, theta, draws.fixed, problem.structure.latent, normals)
            values, names = convergence.curve_summaries(problem, self.curve_step.shape, drawn, draws.coefficients)
            by_chain = values.reshape(-1, len(self.chains.effects), len(names))
            objection = convergence.judge_chains(by_chain, names, allowed_error)
        return objection

    def _solution(self, kept: KeptDraws, objection: str, rng: np.random.Generator) -> Solution:
        estimate = self._estimate()
        tempering = self.sampler.fixed_walk.tempering(self.chains)
        average, uncertainty = average_and_uncertainty(
            kept.stacked(), self.prior, estimate, self.curve_step.is_posterior, tempering, rng
        )
        return Solution(
            parameters=estimate,
            noise=self.noise_step.estimate(len(self.trace), estimate.residual_variance),
            average=average,
            uncertainty=uncertainty,
            trace=np.array(self.trace),
            burn_in=self.schedule.burn_in,
            converged=not objection,
            message=objection,
            curve_df=self.curve_step.degrees_of_freedom,
            notes=self.curve_step.notes(),
            outliers=self.noise_step.outlier_probabilities(),
            subject_factors=self.noise_step.subject_factors(),
            imputed=self.noise_step.imputed_responses(),
        )
