"""The methods: each is a curve step and an algorithm."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from snmmstudy.estimation.base.numerics import Array
from snmmstudy.estimation.curves import resolution
from snmmstudy.estimation.curves.joint import JointStep
from snmmstudy.estimation.curves.lasso import LassoStep
from snmmstudy.estimation.curves.pilot import Pilot, arguments, reference_points, smoother_for
from snmmstudy.estimation.curves.spline import SplineStep
from snmmstudy.estimation.dictionary.composing import Dictionary, default_dictionary
from snmmstudy.estimation.dictionary.families import Constant
from snmmstudy.estimation.dictionary.table import tabulate
from snmmstudy.estimation.inputs.options import SPLINE_METHODS, CurveOptions, Options
from snmmstudy.estimation.linearised.linearisation import run_linearisation
from snmmstudy.estimation.models.effects import Parameters
from snmmstudy.estimation.models.model import Model
from snmmstudy.estimation.problem.means import CurveShape, KnownShape
from snmmstudy.estimation.problem.state import Chains, CurveStep, KnownStep, Problem, Solution, start_chains
from snmmstudy.estimation.saem.loop import Saem
from snmmstudy.estimation.starting import Start


@dataclass(frozen=True)
class Method:
    """One fit of a problem with an unknown curve."""

    problem: Problem
    model: Model
    options: Options
    curve: CurveOptions
    start: Start

    @property
    def n_chains(self) -> int:
        """As asked, or fewer the more subjects there are."""
        n_subjects = len(self.problem.panel.counts)
        return self.options.n_chains or (4 if n_subjects < 50 else 2 if n_subjects < 400 else 1)

    @property
    def pilot(self) -> Pilot:
        """The rough fit from which the defaults come."""
        assert self.start.pilot is not None
        return self.start.pilot

    def points(self, aligned: bool) -> Array:
        """Where the data see f: after the pilot's alignment, or at the starting means."""
        effects = self.pilot.effects if aligned else self.problem.structure.means(self.start.fixed[None])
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
        if self.curve.dictionary is not None:
            return self.curve.dictionary
        periodic = self.model.period is not None
        return default_dictionary(*self.domain, 2 ** (level or self.levels[0]), periodic, self.model.smooth)

    def shape(self, dictionary: Dictionary) -> CurveShape:
        """The dictionary tabulated over its period, or well beyond the points at which f can be needed."""
        if (period := self.model.period or dictionary.period) is not None:
            return CurveShape(self.model, tabulate(dictionary, dictionary.origin, dictionary.origin + period, True))
        points = self.points(aligned=self.curve.dictionary is None or self.start.effects is not None)
        margin = 0.5 * float(np.ptp(points))
        return CurveShape(
            self.model, tabulate(dictionary, float(points.min()) - margin, float(points.max()) + margin, False)
        )

    def curve_step(self, level: int | None = None) -> CurveStep:
        """The method's curve step. `level` is that of the default dictionary."""
        options, problem, model = self.options, self.problem, self.model
        if options.method in SPLINE_METHODS:
            smoother = smoother_for(problem, model, self.points(aligned=model.period is None), 0.1)
            return SplineStep(
                problem, model, smoother, self.n_chains if options.method != "snm" else 1, self.curve.smoothing
            )
        dictionary = self.dictionary(level)
        if options.method == "lasso_saem":
            return LassoStep(problem, self.shape(dictionary), self.n_chains, self.curve.lasso_gamma)
        others = [family for family in dictionary.families if not isinstance(family, Constant)]
        dictionary = Dictionary([Constant(), *others], dictionary.period, dictionary.origin)
        reference = reference_points(model, self.points(aligned=True))
        return JointStep(problem, self.shape(dictionary), self.n_chains, dictionary.groups, reference, self.pilot)

    def run(self, rng: np.random.Generator) -> tuple[CurveStep, Solution]:
        """Iterate."""
        options, problem, start, effects = self.options, self.problem, self.start.parameters, self.start.effects
        if options.method == "joint_saem" and self.curve.dictionary is None:
            return self._run_fine_or_coarse(rng)
        step = self.curve_step()
        if options.method == "snm":
            effects = problem.structure.means(start.fixed[None]) if effects is None else effects.copy()
            chains = Chains(effects, start.fixed[None].copy())
            return step, run_linearisation(problem, step, chains, start, options.max_iterations or 100, 5e-4, rng)
        return step, self._saem(step, rng).run(rng, options.verbose)

    def _saem(self, step: CurveStep, rng: np.random.Generator) -> Saem:
        chains = start_chains(self.problem, self.start.parameters, self.start.effects, self.n_chains, rng)
        n_averaged = self.curve.n_averaged or (None if self.options.method == "joint_saem" else 8)
        schedule = self.options.schedule(chains.effects[..., 0].size, 240, 0.2, n_averaged)
        return Saem(self.problem, step, chains, self.start.parameters, schedule)

    def _run_fine_or_coarse(self, rng: np.random.Generator) -> tuple[CurveStep, Solution]:
        """Start with the fine dictionary, and start again with a coarser one if the noise would mislead it."""
        (cautious, fine), panel, verbose = self.levels, self.problem.panel, self.options.verbose
        saem = self._saem(step := self.curve_step(fine), rng)
        solution, level = saem.run(rng, verbose, first_check_only=True), fine
        if misfit := resolution.noise_misfit(panel, step.shape, solution.average):
            level = resolution.held_out_level(self.model, panel, self.pilot.effects, self.domain, cautious)
        elif not resolution.shifts_fill_gaps(self.model, panel, self.points(aligned=False), solution.average):
            level = cautious
        if level == fine:
            return step, solution if solution.converged else saem.run(rng, verbose)
        solution = self._saem(step := self.curve_step(level), rng).run(rng, verbose)
        if level < cautious:
            solution.notes.append(
                f"The noise looks {misfit}, so the curve has less detail than these data would otherwise allow "
                f"({step.coefficients.shape[1]} atoms), and intervals may be too narrow."
            )
        return step, solution


def run_known(
    problem: Problem, shape: KnownShape, options: Options, start: Parameters, rng: np.random.Generator
) -> Solution:
    """Iterate, with a known mean function."""
    centres = problem.structure.means(start.fixed[None])
    if options.method == "linearisation":
        step, chains = KnownStep(problem, shape, 1), Chains(centres, start.fixed[None].copy())
        return run_linearisation(problem, step, chains, start, options.max_iterations or 100, 1e-5, rng)
    n_chains = options.n_chains or min(-(-400 // centres.shape[1]), 40)
    chains = start_chains(problem, start, centres, n_chains, rng)
    schedule = options.schedule(chains.effects[..., 0].size, 600, 0.1, None)
    return Saem(problem, KnownStep(problem, shape, n_chains), chains, start, schedule).run(rng, options.verbose)
