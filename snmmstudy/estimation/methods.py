"""The four semiparametric methods: each is a curve step, a start and an algorithm."""

from functools import cached_property
from typing import Any

import numpy as np

from snmmstudy.estimation import options as checked
from snmmstudy.estimation.dictionary import Dictionary, default_dictionary, resolve_dictionary
from snmmstudy.estimation.effects import Parameters
from snmmstudy.estimation.families import Constant
from snmmstudy.estimation.joint import JointStep
from snmmstudy.estimation.lasso import LassoStep
from snmmstudy.estimation.linearisation import run_linearisation
from snmmstudy.estimation.means import CurveShape
from snmmstudy.estimation.models import Model
from snmmstudy.estimation.numerics import Array
from snmmstudy.estimation.pilot import Pilot, arguments, distinct_points, reference_points, run_pilot, smoother_for
from snmmstudy.estimation.saem import Saem
from snmmstudy.estimation.spline import SplineStep
from snmmstudy.estimation.state import Chains, CurveStep, Problem, Solution
from snmmstudy.estimation.table import tabulate

METHODS = ("joint_saem", "lasso_saem", "semi_saem", "snm")


class Method:
    """One fit of a problem, under the options of an `SNMM`. The pilot runs only if something is not given."""

    def __init__(self, options: Any, problem: Problem, model: Model, fixed: Array, rng: np.random.Generator) -> None:
        self.options, self.problem, self.model, self.fixed, self.rng = options, problem, model, fixed, rng
        n_subjects = len(problem.panel.counts)
        self.n_chains = options.n_chains or (4 if n_subjects < 50 else 2 if n_subjects < 400 else 1)

    @cached_property
    def pilot(self) -> Pilot:
        """The rough fit from which the defaults come."""
        return run_pilot(self.problem, self.model, self.fixed, self.rng)

    @cached_property
    def start(self) -> tuple[Parameters, Array | None]:
        """The starting theta, and the pilot's effects unless the user gave all of theta."""
        covariance, variance = checked.given_variances(self.options, self.problem)
        if self.options.start is not None and covariance is not None and variance is not None:
            return Parameters(self.fixed, covariance, variance), None
        found = self.pilot.parameters
        covariance = found.covariance if covariance is None else covariance
        return Parameters(found.fixed, covariance, variance or found.residual_variance), self.pilot.effects

    def points(self, aligned: bool) -> Array:
        """Where the data see f: after the pilot's alignment, or at the starting means."""
        effects = self.pilot.effects if aligned else self.problem.structure.means(self.fixed[None])
        return arguments(self.problem, self.model, effects)

    def dictionary(self) -> Dictionary:
        """The user's dictionary, or the default for these data."""
        if self.options.dictionary is not None:
            return resolve_dictionary(self.options.dictionary)
        period, points = self.model.period, self.points(aligned=self.model.period is None)
        low, high, margin = float(points.min()), float(points.max()), 0.03 * float(np.ptp(points))
        domain = (low - margin, high + margin) if period is None else (low, low + period)
        # The narrowest bump spans six observations. Where subjects share few times, it also spans their gaps:
        # between such times f is seen only through the shifts, and would bend to fit each subject's residuals.
        gaps = np.diff(distinct_points(self.model, self.points(aligned=False)))
        per_gap = np.clip((len(gaps) + 1) / 5, 1, max(len(self.problem.panel.counts) / 8, 4))
        n_bumps = min(len(points) / 1.5, per_gap * (domain[1] - domain[0]) / np.quantile(gaps, 0.2))
        return default_dictionary(*domain, n_bumps, period is not None, self.model.smooth)

    def shape(self, dictionary: Dictionary) -> CurveShape:
        """The dictionary tabulated over its period, or well beyond the points at which f can be needed."""
        if (period := self.model.period or dictionary.period) is not None:
            return CurveShape(self.model, tabulate(dictionary, dictionary.origin, dictionary.origin + period, True))
        points = self.points(aligned=self.options.dictionary is None or self.start[1] is not None)
        margin = 0.5 * float(np.ptp(points))
        return CurveShape(
            self.model, tabulate(dictionary, float(points.min()) - margin, float(points.max()) + margin, False)
        )

    def curve_step(self) -> CurveStep:
        """The method's curve step."""
        options, problem, model = self.options, self.problem, self.model
        if options.method in ("semi_saem", "snm"):
            smoother = smoother_for(problem, model, self.points(aligned=model.period is None), 0.1)
            return SplineStep(
                problem, model, smoother, self.n_chains if options.method != "snm" else 1, options.smoothing
            )
        dictionary = self.dictionary()
        if options.method == "lasso_saem":
            return LassoStep(problem, self.shape(dictionary), self.n_chains, options.lasso_gamma)
        others = [family for family in dictionary.families if not isinstance(family, Constant)]
        dictionary = Dictionary([Constant(), *others], dictionary.period, dictionary.origin)
        reference = reference_points(model, self.points(aligned=True))
        return JointStep(problem, self.shape(dictionary), self.n_chains, dictionary.groups, reference, self.pilot)

    def run(self) -> tuple[CurveStep, Solution]:
        """Fit."""
        options, problem, (start, effects), step = self.options, self.problem, self.start, self.curve_step()
        if options.method == "snm":
            effects = problem.structure.means(start.fixed[None]) if effects is None else effects.copy()
            chains = Chains(effects, start.fixed[None].copy())
            return step, run_linearisation(problem, step, chains, start, options.max_iterations or 100, 5e-4, self.rng)
        chains = checked.start_chains(problem, start, effects, self.n_chains, self.rng)
        joint = options.method == "joint_saem"
        n_averaged = options.n_averaged or (None if joint else 8)
        schedule = checked.make_schedule(options, chains.effects[..., 0].size, 240, 0.2, n_averaged)
        return step, Saem(problem, step, chains, start, schedule).run(self.rng, options.verbose)
