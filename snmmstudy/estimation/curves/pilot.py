"""Starting values from the data: a quick fit that aligns the subjects on a smoothing spline.

It is self-modelling regression (Lawton, Sylvestre and Maggio, 1972) with random effects. Each pass fits a spline by
GML, moves the subjects to their conditional modes, and takes an EM step on the model linearised there. The variances
start wide and EM lowers them gradually, so subjects can travel far before the curve sharpens.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from snmmstudy.estimation.base.numerics import Array
from snmmstudy.estimation.curves.points import arguments
from snmmstudy.estimation.curves.spline import Smoother, SplineStep, smoother_for
from snmmstudy.estimation.linearised.linear_mixed import LinearMixedModel
from snmmstudy.estimation.linearised.local import Expansion, conditional_modes, linearise, search_modes
from snmmstudy.estimation.linearised.marginal import Marginal
from snmmstudy.estimation.models.effects import Parameters
from snmmstudy.estimation.models.model import Model
from snmmstudy.estimation.problem.means import Mean, terms
from snmmstudy.estimation.problem.state import Chains, Problem, recentre


@dataclass(frozen=True)
class Pilot:
    """A rough solution."""

    parameters: Parameters
    effects: Array  # (1, N, p)
    height: float  # the root mean square of f over the data
    information: Array  # (N, p), what each subject says of each effect's mean
    population_curve: Array  # (1, n), at each row
    mean: Mean  # with the spline for f
    curve_df: float


def run_pilot(problem: Problem, model: Model, fixed: Array, is_joint: bool, rng: np.random.Generator) -> Pilot:
    """Make passes from the `fixed` effects until sigma^2 settles.

    Only that of `joint_saem` searches the groups' phases, and limits the spline's detail on sparse data.
    """
    tuning = problem.tuning.pilot
    unaligned = arguments(problem, model, problem.structure.means(fixed[None]))
    smoother = smoother_for(problem, model, unaligned, tuning.margin)
    if is_joint and tuning.phase_search and model.period is not None:
        fixed = _search_phases(problem, model, smoother, fixed)

    is_sparse = problem.panel.counts.mean() <= tuning.sparse_rows * problem.structure.random.sum()
    fit = _PilotFit(problem, model, smoother, fixed)
    for count in range(tuning.most_passes):
        mean = fit.update_curve(rng)
        if count == 0:
            fit.calibrate(mean)
        if count == 0 and is_joint and is_sparse:
            fit.limit_detail()
        if tuning.search and count == tuning.search_pass:
            fit.search_modes(mean, rng)
        local = fit.update_modes(mean)
        previous_variance = fit.parameters.residual_variance
        fit.update_fixed(local)
        fit.update_variances(local)
        change = abs(fit.parameters.residual_variance / previous_variance - 1)
        if count >= tuning.first_stopping_pass and change < tuning.tolerance:
            break
    return fit.result(mean, local)


class _PilotFit:
    """The state of the pilot fit, and the steps of a pass."""

    def __init__(self, problem: Problem, model: Model, smoother: Smoother, fixed: Array) -> None:
        self.problem = problem
        self.model = model
        self.tuning = problem.tuning.pilot
        self.structure = problem.structure
        self.step = SplineStep(problem, model, smoother, 1, "gml")
        self.chains = Chains(self.structure.means(fixed[None]), fixed[None].copy())
        self.first_fixed = fixed
        self.wide_covariance = np.diag(problem.natural_units**2 * self.structure.random)
        total_variance = float(np.var(problem.panel.responses))
        self.least_variance = 1e-10 * total_variance
        self.parameters = Parameters(fixed, self.wide_covariance, total_variance)

    @property
    def prior_means(self) -> Array:
        """Of the subjects' effects, (1, N, p)."""
        return self.structure.means(self.chains.fixed)

    def update_curve(self, rng: np.random.Generator) -> Mean:
        """Fit the spline, given the effects."""
        random = self.structure.random
        recentre(self.structure, self.chains, self.structure.anchored[: len(random)] & random)
        return self.step.update(self.chains, self.parameters, rng)

    def calibrate(self, mean: Mean) -> None:
        """Take the first sigma^2 from the fit to the unaligned data."""
        tuning = self.tuning
        mean_square = mean.squares(self.chains.effects).sum() / len(self.problem.panel)
        variance = max(tuning.first_noise_share * mean_square, self.least_variance)
        self.parameters = Parameters(self.first_fixed, self.parameters.covariance, variance)

    def limit_detail(self) -> None:
        """Allow the spline little more than the unaligned data gave it, or modes would align noise on ripples."""
        tuning, smoother = self.tuning, self.step.smoother
        always_allowed = max(min(smoother.n_times - 1, tuning.detail_allowance), 3)  # three suffice for one peak
        smoother.most_df = max(tuning.detail_ratio * self.step.degrees_of_freedom, always_allowed)

    def search_modes(self, mean: Mean, rng: np.random.Generator) -> None:
        """Look far for each subject's best mode, under a widened prior."""
        covariance = self.parameters.covariance + self.wide_covariance
        wide = Parameters(self.first_fixed, covariance, self.parameters.residual_variance)
        self.chains.effects = search_modes(self.problem, mean, self.chains.effects, self.prior_means, wide, rng)

    def update_modes(self, mean: Mean) -> Expansion:
        """Move each subject towards its conditional mode, and linearise the model there."""
        problem = self.problem
        step_size = self.tuning.difference_step
        self.chains.effects = conditional_modes(
            problem,
            mean,
            self.chains.effects,
            self.prior_means,
            self.parameters,
            self.tuning.mode_iterations,
            step_size,
        )
        return linearise(mean, self.chains.effects, step_size * problem.natural_units)

    def update_fixed(self, local: Expansion) -> None:
        """Fixed effects with no random part take a damped step in the linear model; the rest follow their subjects."""
        structure = self.structure
        chains = self.chains
        deviations = (chains.effects - self.prior_means)[0]
        relative_covariance = self.parameters.covariance / self.parameters.residual_variance
        change = LinearMixedModel(self.problem, local, deviations).profile(relative_covariance).fixed_step
        change *= ~structure.latent * self.tuning.damping
        chains.effects += structure.means(change[None])
        free = structure.latent & ~structure.anchored
        chains.fixed = structure.regress(chains.effects, self.parameters.precision, chains.fixed + change, free)

    def update_variances(self, local: Expansion) -> None:
        """The EM step for Gamma and sigma^2."""
        curvature = local.curvature[0]
        deviations = (self.chains.effects - self.prior_means)[0]
        uncertainty = Marginal(self.problem, curvature, self.parameters).conditional_covariance
        second_moment = deviations.T @ deviations / len(deviations) + uncertainty.mean(axis=0)
        covariance = second_moment * self.structure.estimated

        n_rows = len(self.problem.panel)
        expected_squares = local.squares.sum() + np.vdot(curvature, uncertainty)
        residual_df = max(n_rows - self.step.degrees_of_freedom, n_rows / 2)
        variance = max(expected_squares / residual_df, self.least_variance)
        self.parameters = Parameters(self.chains.fixed[0], covariance, variance)

    def result(self, mean: Mean, local: Expansion) -> Pilot:
        """The solution after the pass that gave `mean` and `local`."""
        marginal = Marginal(self.problem, local.curvature[0], self.parameters)
        return Pilot(
            parameters=self.parameters,
            effects=self.chains.effects,
            height=self._height(),
            information=marginal.weights.diagonal(axis1=1, axis2=2),
            population_curve=mean.values(self.prior_means),
            mean=mean,
            curve_df=self.step.degrees_of_freedom,
        )

    def _height(self) -> float:
        _, b, c = terms(self.model, self.problem.panel, self.chains.effects)
        values = self.step.shape.table.evaluate(self.step.coefficients, c[0])
        amplitude = np.sqrt(np.mean(b**2))
        least = self.tuning.least_height * np.sqrt(self.parameters.residual_variance) / amplitude
        return float(max(np.sqrt(np.mean(values**2)), least))


def _search_phases(problem: Problem, model: Model, smoother: Smoother, fixed: Array) -> Array:
    """The covariates' effects on the phase that give the best common curve, by a coordinate search on a grid."""
    tuning = problem.tuning.pilot
    structure = problem.structure
    panel = problem.panel
    first, fixed = fixed, fixed.copy()
    subject_means = panel.total(panel.responses) / panel.counts
    is_long = panel.counts > tuning.phase_short_series
    centred = panel.responses - (subject_means * is_long)[panel.subjects]

    def points_with(column: int, value: float) -> Array:
        trial = fixed.copy()
        trial[column] = value
        return arguments(problem, model, structure.means(trial[None]))

    def misfit(column: int, value: float) -> float:
        points = points_with(column, value)
        spline = smoother.fit(centred, np.ones(len(points)), points, "gml")
        fitted = smoother.table.evaluate(spline.coefficients[None], points)[0]
        return float(np.var(centred - fitted))

    smoother.most_df = tuning.phase_df
    grid = np.arange(-tuning.phase_steps, tuning.phase_steps + 1)
    for _ in range(tuning.phase_rounds):
        for column in range(len(problem.natural_units), len(fixed)):
            unit = problem.natural_units[structure.targets[column]] / np.ptp(structure.covariates[:, column])
            moves_phase = (points_with(column, fixed[column] + unit) != points_with(column, fixed[column])).any()
            if moves_phase:
                fixed[column] = min(first[column] + unit * grid, key=partial(misfit, column))
    smoother.most_df = np.inf
    return fixed
