"""A finished fit: everything from which estimates, bands and predictions follow."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from snmmstudy.estimation.base.numerics import Array
from snmmstudy.estimation.base.panel import Panel
from snmmstudy.estimation.inputs.arranging import Arranged
from snmmstudy.estimation.inputs.covariates import Covariates
from snmmstudy.estimation.inputs.observations import Observations
from snmmstudy.estimation.linearised.local import Marginal, linearise
from snmmstudy.estimation.linearised.variances import Working
from snmmstudy.estimation.noise.scoring import Residuals
from snmmstudy.estimation.noise.whitening import Whitener
from snmmstudy.estimation.problem.means import Mean, Shape
from snmmstudy.estimation.problem.state import Problem, Solution

_BLOCK = 1_000_000  # values held at once


@dataclass(frozen=True, eq=False)
class Fitted:
    """The data, the model and the solution."""

    data: Observations
    covariates: Covariates
    problem: Problem
    shape: Shape
    solution: Solution
    unidentified: Array  # (q,), means that f can mimic
    seed: int  # of all that is simulated after the fit, so that a loaded fit gives the same numbers

    @classmethod
    def of(cls, arranged: Arranged, shape: Shape, solution: Solution, rng: np.random.Generator) -> "Fitted":
        """The fit that solves an arranged problem."""
        seed = int(rng.integers(2**62))
        fit = cls(arranged.data, arranged.covariates, arranged.problem, shape, solution, arranged.unidentified, seed)
        if solution.converged and fit._is_worse_than_a_constant():
            message = "it fits the data worse than a constant would, so try other starting values"
            return replace(fit, solution=replace(solution, converged=False, message=message))
        return fit

    def _is_worse_than_a_constant(self) -> bool:
        """The population curve has more leeway than the subjects' own, since they may differ widely in timing."""
        panel, draws = self.problem.panel, self.solution.average
        own = self.values(panel, draws.effects[-8:], draws.coefficients[-8:]).mean(axis=0)
        errors = [np.mean((panel.responses - values) ** 2) for values in (own, self.levels[0])]
        return not (errors[0] <= 1.25 * np.var(panel.responses) and errors[1] <= 10 * np.var(panel.responses))

    def rng(self, purpose: int) -> np.random.Generator:
        """A generator that is the same at every call."""
        return np.random.default_rng([self.seed, purpose])

    @cached_property
    def coefficients(self) -> Array:
        """The point estimate of f, (1, M): the mean of the kept curves, as in the paper's section 4."""
        return self.solution.average.coefficients.mean(axis=0, keepdims=True)

    @cached_property
    def mean(self) -> Mean:
        """The mean function at that estimate, under the estimated noise."""
        panel = self.problem.panel
        return self.shape.mean(panel, self.coefficients).under(self.whitener(panel, self.levels))

    @cached_property
    def levels(self) -> Array:
        """The population curve (1, n) at each observation, which the noise's variance may follow."""
        return self.population(self.problem.panel, self.problem.structure.means(self.fixed[None]))

    def population(self, panel: Panel, centres: Array) -> Array:
        """The estimated mean (1, n) on a panel whose subjects have no random effects, but only A_i beta, (1, N, p)."""
        return self.values(panel, centres, self.coefficients)

    def whitener(self, panel: Panel, levels: Array) -> Whitener | None:
        """The estimated noise on a panel with this `population` curve; None if it is white."""
        noise = self.solution.noise
        return Whitener.of(noise, panel, levels, self.solution.parameters.residual_variance) if noise else None

    @cached_property
    def variance_covariance(self) -> Array:
        """The covariance of the estimates of Gamma's entries, of sigma^2, and of the noise's free values."""
        if (noise := self.solution.noise) is None:
            return self.marginal.variance_covariance
        seen = Residuals(
            self.problem.panel.responses - self.fitted_values[None], self.fitted_values[None], self.levels, None
        )
        working = Working.about(
            self.mean, self.problem.structure, self.effects[None], self.deviations[None], self._steps, seen
        )
        return working.uncertainty(noise, self.solution.parameters.covariance, self.problem.spreads)

    @property
    def _steps(self) -> Array:
        return np.maximum(self.deviation_errors, 1e-3 * self.problem.spreads)

    @cached_property
    def fixed(self) -> Array:
        """The fixed effects (q,) that go with that estimate; anchored ones are where the subjects put them."""
        anchored = self.problem.structure.anchored
        return np.where(anchored, self.solution.average.fixed.mean(axis=0), self.solution.parameters.fixed)

    @cached_property
    def effects(self) -> Array:
        """The estimate of each subject's phi, (N, p)."""
        return self.solution.average.effects.mean(axis=0)

    @cached_property
    def deviations(self) -> Array:
        """The estimate of each subject's eta, (N, p)."""
        structure = self.problem.structure
        return (self.effects - structure.means(self.solution.average.fixed.mean(axis=0)[None])[0]) * structure.random

    @cached_property
    def deviation_errors(self) -> Array:
        """Their conditional standard deviations, (N, p)."""
        structure, solution = self.problem.structure, self.solution
        deviations = solution.spread.effects - structure.means(
            np.resize(solution.average.fixed, solution.spread.fixed.shape)
        )
        return deviations.std(axis=0) * structure.random

    @cached_property
    def marginal(self) -> Marginal:
        """The model linearised about the subjects' estimates, by secants as wide as their uncertainty."""
        curvature = linearise(self.mean, self.effects[None], self._steps).curvature[0]
        return Marginal(self.problem, curvature, self.solution.parameters)

    @cached_property
    def fitted_values(self) -> Array:
        """Each observation's fitted value, (n,), averaged over the draws."""
        panel, draws = self.problem.panel, self.solution.average
        size = max(_BLOCK // len(panel), 1)
        blocks = [slice(first, first + size) for first in range(0, len(draws.effects), size)]
        total = sum(self.values(panel, draws.effects[b], draws.coefficients[b]).sum(axis=0) for b in blocks)
        return np.asarray(total) / len(draws.effects)

    def values(self, panel: Panel, effects: Array, coefficients: Array) -> Array:
        """The mean (D, n) on a panel, for D draws of its subjects' effects (D, N, p) and of the curve (D, M)."""
        size = max(_BLOCK // max(len(panel), 4000), 1)
        blocks = [slice(first, first + size) for first in range(0, len(effects), size)]
        return np.concatenate([self.shape.mean(panel, coefficients[b]).values(effects[b]) for b in blocks])
