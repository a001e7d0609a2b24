"""A finished fit: everything from which estimates, bands and predictions follow."""

from collections.abc import Callable, Hashable
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from snmmstudy.errors import NotFinite
from snmmstudy.estimation.base.numerics import Array
from snmmstudy.estimation.base.panel import Panel
from snmmstudy.estimation.dictionary.families import SMOOTH
from snmmstudy.estimation.inputs.clustering import cluster_notes
from snmmstudy.estimation.inputs.covariates import Covariates
from snmmstudy.estimation.inputs.cycles import period_in_time
from snmmstudy.estimation.inputs.observations import Observations
from snmmstudy.estimation.inputs.setup import Setup
from snmmstudy.estimation.linearised.local import linearise
from snmmstudy.estimation.linearised.marginal import Marginal, marginal_of
from snmmstudy.estimation.linearised.working_model import WorkingModel
from snmmstudy.estimation.noise.kalman_filter import StateSpace
from snmmstudy.estimation.noise.latent_rows import Latent
from snmmstudy.estimation.noise.model import Means, Noise
from snmmstudy.estimation.noise.tails import INFLATIONS
from snmmstudy.estimation.noise.whitening import Whitener, whitener_for
from snmmstudy.estimation.problem.means import CurveShape, Mean, Shape
from snmmstudy.estimation.problem.state import Problem, Solution
from snmmstudy.estimation.saem.cluster_prior import ClusterPrior, prior_of
from snmmstudy.estimation.saem.effects_prior import EffectsPrior
from snmmstudy.estimation.selection.choices import Choice
from snmmstudy.estimation.selection.start import Selection

_BLOCK = 1_000_000  # values held at once
_Result = TypeVar("_Result")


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
    constants: dict[str, dict[str, Any]]  # the chosen constants that it was made with
    choices: list[Choice]  # what the data chose before the first iteration
    groups_follow_data: bool = False  # whether `curve_by`'s curves come from `mean_curves.py`; not in formats 1 to 3
    _results: dict[Hashable, Any] = field(default_factory=dict, init=False, repr=False)

    def remember(self, key: Hashable, make: Callable[[], _Result]) -> _Result:
        """A result that is made once for this fit."""
        if key not in self._results:
            self._results[key] = make()
        return self._results[key]

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_results": {}}  # they hold closures, which cannot be pickled

    @classmethod
    def of(cls, start: Selection, shape: Shape, solution: Solution, rng: np.random.Generator) -> "Fitted":
        """The fit that solves a problem."""
        setup = start.setup
        _check_finite(setup, solution)
        seed = int(rng.integers(2**62))
        constants = asdict(setup.problem.tuning)
        fit = cls(
            setup.data,
            setup.covariates,
            setup.problem,
            shape,
            solution,
            setup.unidentified,
            seed,
            constants,
            start.choices,
            groups_follow_data=setup.data.curve_by is not None,
        )
        if setup.data.groupings:
            fit = fit.with_notes(cluster_notes(setup.data.groupings, fit.deviations[:, setup.problem.structure.random]))
        if solution.converged and fit._is_worse_than_a_constant():
            message = "it fits the data worse than a constant would, so try other starting values"
            if fit.noise.kernel.is_correlated:  # with few subjects, the departures can take over the curve
                message += ", another response_scale, or noise='white'"
            return replace(fit, solution=replace(fit.solution, converged=False, message=message))
        return fit

    def with_notes(self, notes: list[str]) -> "Fitted":
        """The same fit, with more to tell the user."""
        return replace(self, solution=replace(self.solution, notes=[*self.solution.notes, *notes])) if notes else self

    def _is_worse_than_a_constant(self) -> bool:
        """The population curve has more leeway than the subjects' own, since they may differ widely in timing."""
        panel, draws = self.problem.panel, self.solution.average
        own = self.values(panel, draws.effects[-8:], draws.coefficients[-8:]).mean(axis=0)
        rows = slice(None) if self.solution.outliers is None else self.solution.outliers < 0.5
        own_error = np.mean((self.responses - own)[rows] ** 2)
        population_error = np.mean((self.responses - self.population_curve[0])[rows] ** 2)
        variance = np.var(self.responses[rows])
        return not (own_error <= 1.25 * variance and population_error <= 10 * variance)

    @property
    def responses(self) -> Array:
        """The responses (n,) on the fitted scale, with each censored one's expected value."""
        return self.problem.panel.responses if self.solution.imputed is None else self.solution.imputed

    @property
    def residuals(self) -> Array:
        """The responses less the fitted values, (n,)."""
        return self.responses - self.fitted_values

    @cached_property
    def period(self) -> float | None:
        """That of the curve at the average covariates, in the model's t; None if it has none."""
        if not isinstance(self.shape, CurveShape) or self.shape.model.period is None:
            return None
        return period_in_time(self.shape.model, self.fixed[: self.problem.n_own], self.problem.panel.times)

    @property
    def noise(self) -> Noise:
        """The estimated noise."""
        return self.solution.noise

    @property
    def has_plain_noise(self) -> bool:
        """Whether the noise is white and no row is censored, so that closed forms replace the filter."""
        return self.noise.is_white and self.problem.panel.censored is None

    @cached_property
    def means(self) -> Means:
        """The fitted values and the population curve, which the noise's variance may follow."""
        return Means(
            self.fitted_values[None], self.population_curve, self.subject_factors[None, self.problem.panel.subjects]
        )

    @property
    def subject_factors(self) -> Array:
        """The factor (N,) on each subject's SD."""
        factors = self.solution.subject_factors
        return np.ones(len(self.data.ids)) if factors is None else factors

    def to_user(self, values: Array) -> Array:
        """From the fitted scale to the response's own units."""
        return self.problem.response_scale.inverse(values)

    @property
    def log_jacobian(self) -> float:
        """What makes the likelihood that of the responses in their own units."""
        return self.problem.response_scale.log_jacobian(self.data.panel.responses[self.data.panel.is_observed])

    @cached_property
    def latent(self) -> Latent:
        """A typical state of the outliers and the censored values."""
        panel, outliers = self.problem.panel, self.solution.outliers
        if outliers is None:
            return Latent(np.zeros((1, len(panel))), self.responses[None])
        mildest = INFLATIONS[1] * self.noise.variances(panel.times, self.means)
        return Latent(np.maximum(self.residuals**2, mildest) * (outliers > 0.5), self.responses[None])

    @cached_property
    def state_space(self) -> StateSpace:
        """The covariance of the residuals."""
        return self.noise.state_space(self.problem.panel, self.means, self.latent.outlier_variances)

    def rng(self, purpose: int) -> np.random.Generator:
        """A generator that is the same at every call."""
        return np.random.default_rng([self.seed, purpose])

    @cached_property
    def coefficients(self) -> Array:
        """The point estimate of f, (1, M): the mean of the kept curves, as in the paper's section 4."""
        return self.solution.average.coefficients.mean(axis=0, keepdims=True)

    @cached_property
    def inclusion(self) -> Array:
        """The share of the kept common curves that hold each atom, (M,)."""
        n_atoms = len(self.shape.table.names) if isinstance(self.shape, CurveShape) else 0
        return (self.solution.average.coefficients[:, :n_atoms] != 0).mean(axis=0)

    @cached_property
    def smooth_atoms(self) -> Array:
        """The places of the atoms of f's smooth part, if it has one."""
        names = self.shape.table.names if isinstance(self.shape, CurveShape) else []
        return np.flatnonzero([name.startswith(SMOOTH) for name in names])

    @cached_property
    def mean(self) -> Mean:
        """The mean function at that estimate, under the estimated noise."""
        panel = self.problem.panel
        mean = self.shape.mean(panel, self.coefficients)
        return mean if self.has_plain_noise else mean.under(self.whitener(panel, self.means, self.latent))

    @cached_property
    def population_curve(self) -> Array:
        """The population curve (1, n) at each observation."""
        return self.population(self.problem.panel, self.problem.structure.means(self.fixed[None]))

    def population(self, panel: Panel, centres: Array) -> Array:
        """The estimated mean (1, n) on a panel whose subjects have no random effects, but only A_i beta, (1, N, p)."""
        return self.values(panel, centres, self.coefficients)

    def whitener(self, panel: Panel, means: Means, latent: Latent) -> Whitener:
        """That of the estimated noise on a panel."""
        return whitener_for(self.noise, panel, means, self.solution.parameters.residual_variance, latent)

    @cached_property
    def variance_covariance(self) -> Array:
        """The covariance of the estimates of Gamma's entries, of sigma^2, and of any values of the noise."""
        if self.has_plain_noise:
            return self.marginal.variance_covariance
        effects, deviations, structure = self.effects[None], self.deviations[None], self.problem.structure
        working = WorkingModel.about(self.mean, structure, effects, deviations, self.steps, self.means, self.latent)
        return working.uncertainty(self.noise, self.solution.parameters.covariance, self.problem.natural_units)

    @property
    def steps(self) -> Array:
        """Of differences in the subjects' effects, (N, p)."""
        return np.maximum(self.deviation_errors, 1e-3 * self.problem.natural_units)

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
    def prior(self) -> EffectsPrior:
        """That of the effects."""
        return prior_of(self.problem.structure)

    @cached_property
    def _total_deviations(self) -> Array:
        """The estimate of each subject's phi - A beta, (1, N, p)."""
        structure = self.problem.structure
        return (self.effects - structure.means(self.solution.average.fixed.mean(axis=0)[None])) * structure.random

    @cached_property
    def shared_effects(self) -> Array:
        """The estimate of the u of each subject's cluster, (N, p); zero with one level."""
        return self.prior.shared_effects(self._total_deviations, self.solution.parameters)[0][0]

    @property
    def cluster_effects(self) -> Array:
        """The same by cluster, (C, p)."""
        assert isinstance(self.prior, ClusterPrior)
        return self.prior.cluster_effects(self._total_deviations, self.solution.parameters)[0][0]

    @cached_property
    def deviations(self) -> Array:
        """The estimate of each subject's eta, (N, p)."""
        return self._total_deviations[0] - self.shared_effects

    @cached_property
    def deviation_errors(self) -> Array:
        """Their conditional standard deviations, (N, p)."""
        structure, solution = self.problem.structure, self.solution
        fixed = np.resize(solution.average.fixed, solution.uncertainty.fixed.shape)
        deviations = solution.uncertainty.effects - structure.means(fixed)
        shared, covariances = self.prior.shared_effects(deviations, solution.parameters)
        variances = (deviations - shared).var(axis=0) + covariances.diagonal(axis1=1, axis2=2)
        return np.sqrt(variances) * structure.random

    @cached_property
    def marginal(self) -> Marginal:
        """The model linearised about the subjects' estimates, by secants as wide as their uncertainty."""
        curvature = linearise(self.mean, self.effects[None], self.steps).curvature[0]
        return marginal_of(self.problem, curvature, self.solution.parameters)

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


def _check_finite(setup: Setup, solution: Solution) -> None:
    parts = {
        "the fixed effects": solution.parameters.fixed,
        "the variances": np.append(solution.parameters.covariance, solution.parameters.residual_variance),
        "the subjects' effects": solution.uncertainty.effects,
        "the curve's coefficients": solution.uncertainty.coefficients,
    }
    for name, values in parts.items():
        if not np.isfinite(values).all():
            raise NotFinite(
                f"the fit of {setup.data.response!r} broke down: {name} are not finite. That happens where the "
                "model can meet many rows exactly, or is undefined; try noise='white', or other starting values"
            )
