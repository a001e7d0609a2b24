"""Where each group starts in time: a search on a grid for the shifts under which one smooth curve suits them all."""

import numpy as np

from snmmstudy.estimation.base.numerics import Array
from snmmstudy.estimation.base.panel import Panel
from snmmstudy.estimation.curves.points import arguments
from snmmstudy.estimation.curves.spline import Smoother, smoother_for
from snmmstudy.estimation.inputs.setup import Setup
from snmmstudy.estimation.models.model import Model

_PASSES = 2  # between the curve and the subjects' levels and amplitudes
_LEAST_AMPLITUDE = 0.2  # over the common curve's; a negative one would hide a group in antiphase


def search_timings(setup: Setup, model: Model) -> tuple[Array, float]:
    """Beta with the best effects of the covariates on the timing; and the share of the misfit that they leave."""
    problem = setup.problem.winsorised()
    tuning, structure = problem.tuning.pilot, problem.structure
    fixed, covariates = setup.fixed.copy(), setup.covariates

    def points_with(column: int, change: float) -> Array:
        return arguments(problem, model, structure.means(fixed[None] + change * np.eye(len(fixed))[[column]]))

    slopes = np.arange(problem.n_own, len(fixed))
    units = problem.natural_units[covariates.acts_on[slopes]] / np.ptp(covariates.by_row[:, slopes], axis=0)
    # Of all the effects, a shift is the one that moves every row along f's axis in the same direction.
    moves = [points_with(effect, unit) - points_with(0, 0) for effect, unit in enumerate(problem.natural_units)]
    is_shift = [(move > 0).all() or (move < 0).all() for move in moves]
    shifts = [column for column in slopes if is_shift[covariates.acts_on[column]]]
    if not shifts:
        return fixed, 1.0
    smoother = smoother_for(problem, model, points_with(0, 0), tuning.margin)
    smoother.most_df = tuning.phase_df

    unshifted = _misfit(problem.panel, smoother, points_with(0, 0))
    grid = sorted(range(-tuning.phase_steps, tuning.phase_steps + 1), key=abs)
    for column in shifts * (tuning.phase_rounds if len(shifts) > 1 else 1):
        changes = units[column - problem.n_own] * np.array(grid)
        misfits = [_misfit(problem.panel, smoother, points_with(int(column), change)) for change in changes]
        fixed[column] += changes[np.argmin(misfits)]
    return fixed, min(misfits) / max(unshifted, 1e-300)


def _misfit(panel: Panel, smoother: Smoother, points: Array) -> float:
    """The mean square about one curve of the points (n,), where each subject has its own level and amplitude."""

    def subject_means(values: Array) -> Array:
        return (panel.total(values) / panel.counts)[panel.subjects]

    responses = panel.responses
    levels, amplitudes = np.full(len(panel), responses.mean()), np.ones(len(panel))
    for _ in range(_PASSES):
        spline = smoother.fit(responses - levels, amplitudes, points, "gml")
        curve = smoother.table.evaluate(spline.coefficients[None], points)[0]
        centred = curve - subject_means(curve)
        slopes = subject_means(centred * responses) / np.maximum(subject_means(centred**2), 1e-300)
        amplitudes = np.maximum(slopes, _LEAST_AMPLITUDE)
        levels = subject_means(responses - amplitudes * curve)
    return float(np.mean((responses - levels - amplitudes * curve) ** 2))
