"""From a user's frame and checked options to the problem that an algorithm solves."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from snmmstudy.errors import InputError
from snmmstudy.estimation.base.numerics import Array
from snmmstudy.estimation.base.panel import Panel
from snmmstudy.estimation.inputs.covariates import Covariates, formula_columns
from snmmstudy.estimation.inputs.observations import Names, Observations, check_fittable, gather
from snmmstudy.estimation.inputs.options import NOISE_METHODS, CurveOptions, Options, capable
from snmmstudy.estimation.models.effects import Structure
from snmmstudy.estimation.models.model import Model
from snmmstudy.estimation.models.roles import find_roles
from snmmstudy.estimation.noise.screening import without_gross_outliers
from snmmstudy.estimation.problem.means import KnownShape, Mean
from snmmstudy.estimation.problem.state import Labels, Problem

LEAST_TIMES = 4


@dataclass(frozen=True)
class Arranged:
    """A problem, and what ties it to the user's rows and columns."""

    data: Observations
    covariates: Covariates
    problem: Problem
    fixed: Array  # (q,), the starting beta
    unidentified: Array  # (q,), means that f can mimic

    def centred_on(self, weights: Array) -> "Arranged":
        """With each effect's covariates centred on a weighted mean of the subjects; `weights` has shape (N, p)."""
        covariates = self.covariates.centred_on(weights)
        structure = replace(self.problem.structure, covariates=covariates.matrix)
        structure = replace(
            structure, shrinkage=_shrinkage(covariates, self.problem.spreads) * (structure.shrinkage > 0)
        )
        return replace(self, covariates=covariates, problem=replace(self.problem, structure=structure))


def arrange_curve(frame: pd.DataFrame, names: Names, model: Model, options: Options, curve: CurveOptions) -> Arranged:
    """The problem of a model with an unknown curve."""
    effects, random = list(model.effects), options.random
    data = gather(frame, names, (), formula_columns(options.formulas), model.centre_time)
    check_fittable(data, LEAST_TIMES)
    covariates = Covariates(options.formulas, effects, data.covariates, len(data.ids))
    calm = _calm(data, options)
    roles = find_roles(model, calm, curve.start)
    data = _check_cycle(data, model, roles.means)

    held, padding = roles.unidentified.copy(), (0, len(covariates.terms))
    if not curve.anchor and options.method != "snm":
        held &= ~random | (np.arange(len(effects)) == roles.scale)
    shrinkage = _shrinkage(covariates, roles.spreads) * (options.method != "snm")
    structure = Structure(covariates.matrix, covariates.targets, random, options.full, np.pad(held, padding), shrinkage)
    labels = Labels(effects, covariates.names([f"mu{k + 1}" for k in range(len(effects))]), numbered=True)
    scale = roles.scale if roles.scale is not None and random[roles.scale] else None
    free = roles.constant_is_identified(random, options.full, model.period is not None)
    problem = Problem(
        data.panel,
        structure,
        labels,
        options.restricted,
        roles.spreads,
        roles.level,
        scale,
        free,
        options.noise,
        calm.responses,
    )
    return Arranged(data, covariates, problem, np.pad(roles.means, padding), np.pad(roles.unidentified, padding))


def arrange_known(
    frame: pd.DataFrame, names: Names, shape: KnownShape, means: Array, columns: list[str], options: Options
) -> Arranged:
    """The problem of a known mean function, which starts at `means` (p,) and reads some more `columns`."""
    effects = list(shape.effects)
    data = gather(frame, names, columns, formula_columns(options.formulas))
    check_fittable(data, least_times=1)
    covariates = Covariates(options.formulas, effects, data.covariates, len(data.ids))
    nothing = np.zeros(len(covariates.targets), bool)
    structure = Structure(covariates.matrix, covariates.targets, options.random, options.full, nothing, nothing * 0.0)
    labels = Labels(effects, covariates.names(effects), numbered=False)
    spreads = known_spreads(shape.mean(calm := _calm(data, options)), means, shape)
    problem = Problem(
        data.panel, structure, labels, options.restricted, spreads, noise=options.noise, calm=calm.responses
    )
    return Arranged(data, covariates, problem, np.pad(means, (0, len(covariates.terms))), nothing)


def _calm(data: Observations, options: Options) -> Panel:
    """The panel from which the starting values come: if the tails may be heavy, without its gross outliers."""
    panel = data.panel
    if panel.censored is not None and options.method not in NOISE_METHODS:
        raise InputError(
            f"{data.response!r} is censored in row {data.rows[np.flatnonzero(panel.censored)[0]]}, and "
            f"{options.method} "
            f"takes no censored responses; {capable(options.method)} does"
        )
    return panel if options.noise.tails == "normal" else replace(panel, responses=without_gross_outliers(panel))


def _shrinkage(covariates: Covariates, spreads: Array) -> Array:
    """A weak prior on the covariates' effects keeps a group's log amplitude finite when its amplitude is zero."""
    return covariates.matrix.var(axis=0) / (2.5 * spreads[covariates.targets]) ** 2


def known_spreads(mean: Mean, means: Array, shape: KnownShape) -> Array:
    """For each effect, the change that moves the mean by half the response's standard deviation, within reason."""
    sizes = np.where(np.array(shape.logged) | (means == 0), 1, np.abs(means))
    points = means + np.concatenate([np.zeros((1, len(means))), np.diag(1e-4 * sizes)])
    try:
        values = mean.values(np.repeat(points[:, None], len(mean.panel.counts), axis=1))
    except Exception as error:
        raise InputError(f"the model failed on NumPy arrays: {type(error).__name__}: {error}") from error
    if not np.isfinite(values[0]).all():
        raise InputError(f"the model is not finite at the starting values of {', '.join(shape.effects)}; try others")
    slopes = np.sqrt(np.nan_to_num(((values[1:] - values[0]) ** 2).mean(axis=1))) / (1e-4 * sizes)
    spreads = np.where(slopes > 0, 0.5 * np.std(mean.panel.responses) / np.maximum(slopes, 1e-300), sizes)
    return np.where(shape.logged, np.minimum(spreads, 1), spreads)


def _check_cycle(data: Observations, model: Model, means: Array) -> Observations:
    """Catch a period in other units than the times."""
    if model.period is None:
        return data
    times = np.unique(data.panel.times)
    cycles = model.terms(np.repeat(means[:, None, None], len(times), axis=2), times)[2][0] / model.period
    if (n_phases := len(np.unique(np.round(cycles - cycles[0], 6) % 1))) < LEAST_TIMES:
        raise InputError(
            f"too few distinct times within a cycle: {data.time!r} has {n_phases}, and at least {LEAST_TIMES} are "
            f"needed; set period to the length of a cycle in the units of {data.time!r}, such as 24 for hours"
        )
    if np.ptp(cycles) < 0.5 or np.median(np.abs(np.diff(cycles))) > 0.4:
        note = f"The times span {np.ptp(cycles):.3g} cycles; check that period is in the units of {data.time!r}."
        return replace(data, notes=[*data.notes, note])
    return data
