"""Running a method, which is a curve step and an algorithm."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from snmmstudy.estimation.base.numerics import Array
from snmmstudy.estimation.curves.group_curves import GroupStep
from snmmstudy.estimation.curves.joint_setup import JointSetup
from snmmstudy.estimation.curves.lasso import LassoStep
from snmmstudy.estimation.curves.pilot import Pilot
from snmmstudy.estimation.curves.points import arguments, distinct_points
from snmmstudy.estimation.curves.spline import SplineStep, smoother_for
from snmmstudy.estimation.dictionary.dictionaries import Dictionary, default_dictionary
from snmmstudy.estimation.dictionary.table import tabulate
from snmmstudy.estimation.inputs.options import CurveOptions, Options
from snmmstudy.estimation.linearised.linearisation import run_linearisation
from snmmstudy.estimation.models.model import Model
from snmmstudy.estimation.problem.means import CurveShape, KnownShape
from snmmstudy.estimation.problem.state import Chains, CurveStep, KnownStep, Problem, Solution, start_chains
from snmmstudy.estimation.saem.loop import Saem
from snmmstudy.estimation.saem.schedule import Schedule
from snmmstudy.estimation.selection.start import Selection

# How far beyond the points at which the data see f, as shares of their range:
_ATOM_MARGIN = 0.03  # the LASSO's default atoms reach
_SPLINE_MARGIN = 0.1  # the spline reaches
_TABLE_MARGIN = 0.5  # a dictionary is tabulated


@dataclass(frozen=True)
class CurveFit:
    """One fit of a problem with an unknown curve."""

    problem: Problem
    model: Model
    options: Options
    curve: CurveOptions
    start: Selection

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

    @property
    def schedule(self) -> Schedule:
        """SAEM's. With few observations a subject, the effects and a drawn f pin each other, and both move slowly."""
        is_joint = self.options.method.draws_f
        counts, tuning = self.problem.panel.counts, self.options.tuning.schedule
        effects_per_row = self.options.random.sum() / counts.mean()
        slowness = np.clip(1.5 * effects_per_row, 1, tuning.most_slowness) if is_joint else 1
        first_check = int(tuning.first_check * slowness)
        n_averaged = self.curve.n_averaged or (None if is_joint else 8)
        return self.options.schedule(self.n_chains * len(counts), first_check, tuning.precision, n_averaged)

    def points(self, aligned: bool) -> Array:
        """Where the data see f: after the pilot's alignment, or at the starting means."""
        effects = self.pilot.effects if aligned else self.problem.structure.means(self.start.setup.fixed[None])
        return arguments(self.problem, self.model, effects)

    def domain(self) -> tuple[float, float]:
        """The period, or the range of the shifted times with a margin."""
        period = self.model.period
        points = self.points(aligned=period is None)
        low = float(points.min())
        if period is not None:
            return low, low + period
        margin = _ATOM_MARGIN * float(np.ptp(points))
        return low - margin, float(points.max()) + margin

    def lasso_dictionary(self) -> Dictionary:
        """The default atoms of the LASSO."""
        low, high = self.domain()
        panel = self.problem.panel
        # The narrowest bump spans six observations. Where subjects share few times it also spans their gaps, since
        # between such times f is seen only through the shifts.
        gaps = np.diff(distinct_points(self.model, self.points(aligned=False)))
        per_gap = np.clip((len(gaps) + 1) / 5, 1, max(len(panel.counts) / 8, 4))
        count = min(per_gap * (high - low) / np.quantile(gaps, 0.2), len(panel) / 1.5)
        return default_dictionary(low, high, count, self.model.period is not None, self.model.smooth)

    def shape(self, dictionary: Dictionary) -> CurveShape:
        """The dictionary tabulated over its period, or well beyond the points at which f can be needed."""
        period = self.model.period or dictionary.period
        if period is not None:
            return CurveShape(self.model, tabulate(dictionary, dictionary.origin, dictionary.origin + period, True))
        points = self.points(aligned=self.curve.dictionary is None or self.start.effects is not None)
        margin = _TABLE_MARGIN * float(np.ptp(points))
        table = tabulate(dictionary, float(points.min()) - margin, float(points.max()) + margin, False)
        return CurveShape(self.model, table)

    @cached_property
    def joint_setup(self) -> JointSetup:
        """What the curve step of `joint_saem` is made from."""
        sparse_from = len(self.schedule.events.withhold_atoms)
        return JointSetup(self.problem, self.model, self.pilot, self.points(aligned=False), self.n_chains, sparse_from)

    def curve_step(self) -> CurveStep:
        """The method's curve step."""
        method = self.options.method
        problem = self.problem
        model = self.model
        if method.curve_step == "spline":
            smoother = smoother_for(problem, model, self.points(aligned=model.period is None), _SPLINE_MARGIN)
            n_chains = 1 if method.is_linearised else self.n_chains
            return SplineStep(problem, model, smoother, n_chains, self.curve.smoothing)
        if method.curve_step == "lasso":
            shape = self.shape(self.curve.dictionary or self.lasso_dictionary())
            return LassoStep(problem, shape, self.n_chains, self.curve.lasso_gamma)
        setup = self.joint_setup
        if self.curve.dictionary is not None:
            return setup.dictionary_step(self.curve.dictionary, self.shape)
        step = setup.default_step()
        return step if self.curve.curve_by is None else GroupStep(step, self.pilot)

    def run(self, rng: np.random.Generator) -> tuple[CurveStep, Solution]:
        """Iterate."""
        options, problem, start, effects = self.options, self.problem, self.start.parameters, self.start.effects
        step = self.curve_step()
        if options.method.is_linearised:
            effects = problem.structure.means(start.fixed[None]) if effects is None else effects.copy()
            chains = Chains(effects, start.fixed[None].copy())
            return step, run_linearisation(problem, step, chains, start, options.max_iterations or 100, 5e-4, rng)
        chains = start_chains(problem, start, effects, self.n_chains, rng)
        held = self.joint_setup.burn_in_variances() if options.method.draws_f else None
        return step, Saem(problem, step, chains, start, self.schedule, self.start.noise, held).run(rng, options.verbose)


def run_known(shape: KnownShape, options: Options, start: Selection, rng: np.random.Generator) -> Solution:
    """Iterate, with a known mean function."""
    problem, theta = start.setup.problem, start.parameters
    if options.method.is_linearised:
        step, chains = KnownStep(problem, shape, 1), start_chains(problem, theta, start.effects, 1, rng)
        return run_linearisation(problem, step, chains, theta, options.max_iterations or 100, 1e-5, rng)
    n_chains = options.n_chains or min(-(-400 // len(problem.panel.counts)), 40)
    chains = start_chains(problem, theta, start.effects, n_chains, rng)
    tuning = options.tuning.schedule
    schedule = options.schedule(chains.effects[..., 0].size, tuning.first_check_known, tuning.precision_known, None)
    step = KnownStep(problem, shape, n_chains)
    return Saem(problem, step, chains, theta, schedule, start.noise).run(rng, options.verbose)
