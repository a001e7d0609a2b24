"""The four semiparametric methods: each is a curve step, a start and an algorithm."""

from functools import cached_property
from typing import Any

import numpy as np

from snmmstudy.estimation import options as checked
from snmmstudy.estimation import resolution
from snmmstudy.estimation.dictionary import Dictionary, default_dictionary, resolve_dictionary
from snmmstudy.estimation.effects import Parameters
from snmmstudy.estimation.families import Constant
from snmmstudy.estimation.joint import JointStep
from snmmstudy.estimation.lasso import LassoStep
from snmmstudy.estimation.linearisation import run_linearisation
from snmmstudy.estimation.means import CurveShape
from snmmstudy.estimation.models import Model
from snmmstudy.estimation.numerics import Array
from snmmstudy.estimation.pilot import Pilot, arguments, reference_points, run_pilot, smoother_for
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

    @cached_property
    def domain(self) -> tuple[float, float]:
        """The range that the default dictionary covers."""
        period, points = self.model.period, self.points(aligned=self.model.period is None)
        low, high, margin = float(points.min()), float(points.max()), 0.03 * float(np.ptp(points))
        return (low - margin, high + margin) if period is None else (low, low + period)

    @cached_property
    def levels(self) -> tuple[int, int]:
        """The default dictionary's cautious level, and its fine one."""
        low, high = self.domain
        return resolution.levels(self.model, self.problem.panel, self.points(aligned=False), high - low)

    def dictionary(self, level: int | None) -> Dictionary:
        """The user's dictionary, or the default for these data; without a level, the cautious one."""
        if self.options.dictionary is not None:
            return resolve_dictionary(self.options.dictionary)
        periodic = self.model.period is not None
        return default_dictionary(*self.domain, 2 ** (level or self.levels[0]), periodic, self.model.smooth)

    def shape(self, dictionary: Dictionary) -> CurveShape:
        """The dictionary tabulated over its period, or well beyond the points at which f can be needed."""
        if (period := self.model.period or dictionary.period) is not None:
            return CurveShape(self.model, tabulate(dictionary, dictionary.origin, dictionary.origin + period, True))
        points = self.points(aligned=self.options.dictionary is None or self.start[1] is not None)
        margin = 0.5 * float(np.ptp(points))
        return CurveShape(
            self.model, tabulate(dictionary, float(points.min()) - margin, float(points.max()) + margin, False)
        )

    def curve_step(self, level: int | None = None) -> CurveStep:
        """The method's curve step. `level` is that of the default dictionary."""
        options, problem, model = self.options, self.problem, self.model
        if options.method in ("semi_saem", "snm"):
            smoother = smoother_for(problem, model, self.points(aligned=model.period is None), 0.1)
            return SplineStep(
                problem, model, smoother, self.n_chains if options.method != "snm" else 1, options.smoothing
            )
        dictionary = self.dictionary(level)
        if options.method == "lasso_saem":
            return LassoStep(problem, self.shape(dictionary), self.n_chains, options.lasso_gamma)
        others = [family for family in dictionary.families if not isinstance(family, Constant)]
        dictionary = Dictionary([Constant(), *others], dictionary.period, dictionary.origin)
        reference = reference_points(model, self.points(aligned=True))
        return JointStep(problem, self.shape(dictionary), self.n_chains, dictionary.groups, reference, self.pilot)

    def run(self) -> tuple[CurveStep, Solution]:
        """Fit."""
        options, problem, (start, effects) = self.options, self.problem, self.start
        if options.method == "joint_saem" and options.dictionary is None:
            return self._run_fine_or_coarse()
        step = self.curve_step()
        if options.method == "snm":
            effects = problem.structure.means(start.fixed[None]) if effects is None else effects.copy()
            chains = Chains(effects, start.fixed[None].copy())
            return step, run_linearisation(problem, step, chains, start, options.max_iterations or 100, 5e-4, self.rng)
        return step, self._saem(step).run(self.rng, options.verbose)

    def _saem(self, step: CurveStep) -> Saem:
        options, (start, effects) = self.options, self.start
        chains = checked.start_chains(self.problem, start, effects, self.n_chains, self.rng)
        n_averaged = options.n_averaged or (None if options.method == "joint_saem" else 8)
        schedule = checked.make_schedule(options, chains.effects[..., 0].size, 240, 0.2, n_averaged)
        return Saem(self.problem, step, chains, start, schedule)

    def _run_fine_or_coarse(self) -> tuple[CurveStep, Solution]:
        """Start with the fine dictionary, and start again with a coarser one if the noise would mislead it."""
        (cautious, fine), panel, verbose = self.levels, self.problem.panel, self.options.verbose
        saem = self._saem(step := self.curve_step(fine))
        solution, level = saem.run(self.rng, verbose, first_check_only=True), fine
        if misfit := resolution.noise_misfit(panel, step.shape, solution.average):
            level = resolution.held_out_level(self.model, panel, self.pilot.effects, self.domain, cautious)
        elif not resolution.shifts_fill_gaps(self.model, panel, self.points(aligned=False), solution.average):
            level = cautious
        if level == fine:
            return step, solution if solution.converged else saem.run(self.rng, verbose)
        solution = self._saem(step := self.curve_step(level)).run(self.rng, verbose)
        if level < cautious:
            solution.notes.append(
                f"The noise looks {misfit}, so the curve has less detail than these data would otherwise allow "
                f"({step.coefficients.shape[1]} atoms), and intervals may be too narrow."
            )
        return step, solution
