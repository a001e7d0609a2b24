"""Starting values from the data: a quick fit that aligns the subjects on a smoothing spline.

It is self-modelling regression (Lawton, Sylvestre and Maggio, 1972) with random effects. Each pass fits a spline by
GML, moves the subjects to their conditional modes, and takes an EM step on the model linearised there. The variances
start wide and EM lowers them gradually, so subjects can travel far before the curve sharpens.
"""

from dataclasses import dataclass, replace

import numpy as np

from snmmstudy.estimation.base.numerics import Array
from snmmstudy.estimation.curves.points import arguments
from snmmstudy.estimation.curves.spline import SplineStep, smoother_for
from snmmstudy.estimation.linearised.linear_mixed import LinearMixedModel
from snmmstudy.estimation.linearised.local import Expansion, conditional_modes, linearise, search_modes
from snmmstudy.estimation.linearised.marginal import Marginal
from snmmstudy.estimation.models.effects import Parameters
from snmmstudy.estimation.models.model import Model
from snmmstudy.estimation.problem.means import KnownShape, Mean, terms
from snmmstudy.estimation.problem.state import Chains, CurveStep, KnownStep, Problem, recentre

_UNUSED = np.random.default_rng(0)  # every curve step takes a generator, and a pilot's draws nothing from it


@dataclass(frozen=True)
class Pilot:
    """A rough solution."""

    parameters: Parameters
    effects: Array  # (1, N, p)
    information: Array  # (N, p), what each subject says of each effect's mean
    population_curve: Array  # (1, n), at each row
    mean: Mean  # with the spline for f
    curve_df: float
    height: float = 0.0  # the root mean square of f over the data


def run_pilot(problem: Problem, model: Model, fixed: Array, is_joint: bool) -> Pilot:
    """For an unknown curve, from the `fixed` effects. Only that of `joint_saem` limits its detail on sparse data."""
    tuning = problem.tuning.pilot
    unaligned = arguments(problem, model, problem.structure.means(fixed[None]))
    step = SplineStep(problem, model, smoother_for(problem, model, unaligned, tuning.margin), 1, "gml")
    fit = _PilotFit(problem, step, fixed)
    if is_joint and problem.panel.counts.mean() <= tuning.sparse_rows * problem.structure.random.sum():
        # Little more than the unaligned data gave it, or the modes would align noise on ripples.
        always_allowed = max(min(step.smoother.n_times - 1, tuning.detail_allowance), 3)  # three suffice for one peak
        step.smoother.most_df = max(tuning.detail_ratio * step.degrees_of_freedom, always_allowed)
    pilot = fit.run(searches=is_joint and tuning.search and model.period is not None)

    _, b, c = terms(model, problem.panel, pilot.effects)
    values = step.shape.table.evaluate(step.coefficients, c[0])
    least = tuning.least_height * np.sqrt(pilot.parameters.residual_variance / np.mean(b**2))
    return replace(pilot, height=float(max(np.sqrt(np.mean(values**2)), least)))


def run_known_pilot(problem: Problem, shape: KnownShape, fixed: Array) -> Pilot:
    """For a known function, from the `fixed` effects."""
    return _PilotFit(problem, KnownStep(problem, shape, 1), fixed).run()


class _PilotFit:
    """The state of the pilot fit, and the steps of a pass."""

    def __init__(self, problem: Problem, step: CurveStep, fixed: Array) -> None:
        """The variances start wide, and sigma^2 from the fit to the unaligned data."""
        self.problem = problem
        self.tuning = problem.tuning.pilot
        self.structure = problem.structure
        self.step = step
        self.chains = Chains(self.structure.means(fixed[None]), fixed[None].copy())
        total_variance = float(np.var(problem.panel.responses))
        self.least_variance = 1e-10 * total_variance
        self.parameters = Parameters(fixed, np.diag(problem.natural_units**2 * self.structure.random), total_variance)
        self.mean = self.update_curve()
        mean_square = self.mean.squares(self.chains.effects).sum() / len(problem.panel)
        variance = max(self.tuning.first_noise_share * mean_square, self.least_variance)
        self.parameters = self.parameters.with_residual_variance(variance)

    def run(self, searches: bool = False) -> Pilot:
        """Make passes until sigma^2 settles. One of them `searches` far for each subject's mode."""
        for count in range(self.tuning.most_passes):
            mean = self.update_curve() if count else self.mean
            if searches and count == self.tuning.search_pass:
                self.search_modes(mean)
            local = self.update_modes(mean)
            previous_variance = self.parameters.residual_variance
            self.update_fixed(local)
            self.update_variances(local)
            change = abs(self.parameters.residual_variance / previous_variance - 1)
            if count >= self.tuning.first_stopping_pass and change < self.tuning.tolerance:
                break
        return Pilot(
            parameters=self.parameters,
            effects=self.chains.effects,
            information=Marginal(self.problem, local.curvature[0], self.parameters).weights.diagonal(axis1=1, axis2=2),
            population_curve=mean.values(self.prior_means),
            mean=mean,
            curve_df=self.step.degrees_of_freedom,
        )

    @property
    def prior_means(self) -> Array:
        """Of the subjects' effects, (1, N, p)."""
        return self.structure.means(self.chains.fixed)

    def update_curve(self) -> Mean:
        """Fit the curve, given the effects."""
        random = self.structure.random
        recentre(self.structure, self.chains, self.structure.anchored[: len(random)] & random)
        return self.step.update(self.chains, self.parameters, _UNUSED)

    def search_modes(self, mean: Mean) -> None:
        """Look far for each subject's best mode, under a widened prior. The starts are the same for every seed."""
        problem, theta = self.problem, self.parameters
        wide = replace(theta, covariance=theta.covariance + np.diag(problem.natural_units**2 * self.structure.random))
        starts = np.random.default_rng(0)
        self.chains.effects = search_modes(problem, mean, self.chains.effects, self.prior_means, wide, starts)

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
