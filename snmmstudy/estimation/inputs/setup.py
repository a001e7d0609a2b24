"""From a user's frame and checked options to the problem that an algorithm solves."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from snmmstudy.errors import InputError, listing
from snmmstudy.estimation.base.numerics import Array
from snmmstudy.estimation.base.panel import Panel
from snmmstudy.estimation.inputs import ties
from snmmstudy.estimation.inputs.clustering import clusters_of
from snmmstudy.estimation.inputs.columns import Names
from snmmstudy.estimation.inputs.covariates import Covariates
from snmmstudy.estimation.inputs.cycles import LEAST_TIMES, cycle_notes, starting_periods
from snmmstudy.estimation.inputs.formulas import formula_columns
from snmmstudy.estimation.inputs.groups import with_groups
from snmmstudy.estimation.inputs.observations import Observations, check_fittable, check_scale, gather
from snmmstudy.estimation.inputs.options import CurveOptions, Options, capable
from snmmstudy.estimation.models.effects import Structure
from snmmstudy.estimation.models.model import Model
from snmmstudy.estimation.models.response_scales import ResponseScale
from snmmstudy.estimation.models.roles import find_roles
from snmmstudy.estimation.noise.gross_outliers import without_gross_outliers
from snmmstudy.estimation.problem.means import KnownShape, Mean
from snmmstudy.estimation.problem.state import Labels, Problem


@dataclass(frozen=True)
class Setup:
    """A problem, and what ties it to the user's rows and columns."""

    data: Observations
    covariates: Covariates
    problem: Problem
    fixed: Array  # (q,), the starting beta
    unidentified: Array  # (q,), means that f can mimic

    def centred_on(self, weights: Array) -> "Setup":
        """With each effect's covariates centred on a weighted mean of the subjects; `weights` has shape (N, p)."""
        covariates = self.covariates.centred_on(weights)
        structure = self.problem.structure
        shrinkage = _shrinkage(covariates, self.problem.natural_units) * (structure.shrinkage > 0)
        structure = replace(structure, covariates=covariates.matrix, shrinkage=shrinkage)
        fixed = np.linalg.solve(covariates.uncentre(), self.covariates.uncentre() @ self.fixed)
        return replace(self, covariates=covariates, problem=replace(self.problem, structure=structure), fixed=fixed)


def read_for_curve(
    frame: pd.DataFrame, names: Names, model: Model, options: Options, curve: CurveOptions
) -> Observations:
    """The rows that a model with an unknown curve is fitted to."""
    covariates = formula_columns(options.formulas)
    data = gather(frame, names, covariates=covariates, centre_time=model.centre_time, periodic=model.period is not None)
    check_fittable(data, LEAST_TIMES)
    return with_groups(ties.without_repeats(data), curve.curve_by, options.reference)


def set_up_curve(
    data: Observations, model: Model, options: Options, curve: CurveOptions, scale: ResponseScale
) -> Setup:
    """The problem of a model with an unknown curve, on one scale of the response."""
    effects = list(model.effects)
    random = options.random
    periodic = model.period is not None
    check_scale(scale, data.panel.responses, data.rows, data.response)
    scaled = replace(data, panel=replace(data.panel, responses=scale.forward(data.panel.responses)))
    covariates = Covariates(options.formulas, effects, data)
    winsorised = _winsorised(scaled, options)
    roles = find_roles(model, winsorised, curve.start)
    data = replace(data, notes=[*data.notes, *covariates.notes(), *cycle_notes(scaled, winsorised, model, roles.means)])

    padding = (0, len(covariates.terms))  # from the p means to the q fixed effects
    anchored = roles.unidentified.copy()
    if not curve.anchor and not options.method.is_linearised:
        anchored &= ~random | (np.arange(len(effects)) == roles.log_amplitude)
    shrinkage = _shrinkage(covariates, roles.natural_units) * (not options.method.is_linearised)
    fixed_names = [f"mu{k + 1}" for k in range(len(effects))]
    labels = Labels(effects, fixed_names, numbered=True)
    problem = _problem(scaled, covariates, options, labels, roles.natural_units, winsorised)
    amplitude_is_random = roles.log_amplitude is not None and random[roles.log_amplitude]
    problem = replace(
        problem,
        structure=replace(problem.structure, anchored=np.pad(anchored, padding), shrinkage=shrinkage),
        response_scale=scale,
        intercept=roles.intercept,
        log_amplitude=roles.log_amplitude if amplitude_is_random else None,
        free_constant=roles.constant_is_identified(random, options.full, periodic),
    )
    fixed = np.pad(roles.means, padding)
    fixed, notes = starting_periods(replace(scaled, panel=winsorised), model, problem.structure, fixed)
    return Setup(
        data=replace(data, notes=[*data.notes, *notes]),
        covariates=covariates,
        problem=problem,
        fixed=fixed,
        unidentified=np.pad(roles.unidentified, padding),
    )


def set_up_known(
    frame: pd.DataFrame, names: Names, shape: KnownShape, means: Array, columns: list[str], options: Options
) -> Setup:
    """The problem of a known mean function, which starts at `means` (p,) and reads some more `columns`."""
    effects = list(shape.effects)
    data = gather(frame, names, columns, formula_columns(options.formulas))
    check_fittable(data, least_times=1)
    data = ties.without_repeats(data)
    data = ties.without_known_responses(data, _means_near_start(data, shape, means))
    check_fittable(data, least_times=1)
    data = with_groups(data, None, options.reference)
    covariates = Covariates(options.formulas, effects, data)
    data = replace(data, notes=[*data.notes, *covariates.notes()])
    winsorised = _winsorised(data, options)
    _check_start(data, shape, means, options.noise.names["variance"])
    natural_units = known_natural_units(shape.mean(winsorised), means, shape)
    labels = Labels(effects, effects, numbered=False)
    problem = _problem(data, covariates, options, labels, natural_units, winsorised)
    fixed = np.pad(means, (0, len(covariates.terms)))
    return Setup(
        data=data, covariates=covariates, problem=problem, fixed=fixed, unidentified=problem.structure.anchored
    )


def _problem(
    data: Observations, covariates: Covariates, options: Options, own: Labels, natural_units: Array, winsorised: Panel
) -> Problem:
    """With nothing anchored or shrunk. `own` and `natural_units` are those of the model's own effects."""
    if data.cluster is not None and options.method.is_linearised:
        raise InputError(f"{options.method.name} has one level, and takes no cluster; {capable(options.method)} does")
    n_fixed = len(covariates.targets)
    structure = Structure(
        covariates=covariates.matrix,
        targets=covariates.targets,
        random=np.pad(options.random, (0, covariates.n_effects - covariates.n_own)),
        full=options.full,
        anchored=np.zeros(n_fixed, bool),
        shrinkage=np.zeros(n_fixed),
        clusters=clusters_of(data.cluster_ids, data.cluster),
    )
    names = covariates.names(own.fixed)
    varying_names = names[covariates.n_own : covariates.n_effects]
    return Problem(
        panel=covariates.attach(data.panel),
        structure=structure,
        labels=Labels([*own.effects, *varying_names], names, own.numbered),
        restricted=options.restricted,
        natural_units=with_varying(covariates, natural_units),
        noise=options.noise,
        tuning=options.tuning,
        winsorised_responses=winsorised.responses,
        resolution=ties.resolution(data.panel),
    )


def with_varying(covariates: Covariates, natural_units: Array) -> Array:
    """The natural units (p,) of the model's own effects, and then of the covariates that change within a subject."""
    extra = slice(covariates.n_own, covariates.n_effects)
    return np.append(natural_units, natural_units[covariates.acts_on[extra]] / np.sqrt(covariates.variances[extra]))


def _winsorised(data: Observations, options: Options) -> Panel:
    """The panel from which the starting values come: if the tails may be heavy, without its gross outliers."""
    panel = data.panel
    if panel.censored is not None and not options.method.takes_any_noise:
        raise InputError(
            f"{data.response!r} is censored in row {data.rows[np.flatnonzero(panel.censored)[0]]}, and "
            f"{options.method.name} takes no censored responses; {capable(options.method)} does"
        )
    if not options.noise.may_have_outliers:
        return panel
    return replace(panel, responses=without_gross_outliers(panel, options.tuning.selection.gross_size))


def _shrinkage(covariates: Covariates, natural_units: Array) -> Array:
    """A weak prior on the covariates' effects keeps a group's log amplitude finite when its amplitude is zero."""
    return covariates.variances / (2.5 * natural_units[covariates.acts_on]) ** 2


def _magnitudes(shape: KnownShape, means: Array) -> Array:
    """The order of each effect (p,): its starting value, or 1 for a logarithm or a zero."""
    return np.where(np.array(shape.logged) | (means == 0), 1, np.abs(means))


def _means_near_start(data: Observations, shape: KnownShape, means: Array) -> Array:
    """A known function (k, n) at its start, and then far from it: with each effect moved alone, and with all."""
    sizes = _magnitudes(shape, means)
    moves = np.vstack([np.diag(sizes), sizes])
    points = means + np.vstack([0 * sizes, -0.99 * moves, 0.3 * moves, 9 * moves])
    try:
        return shape.mean(data.panel).values(np.repeat(points[:, None], len(data.ids), axis=1))
    except Exception as error:  # the user's own code may raise anything
        raise InputError(f"the model failed on NumPy arrays: {type(error).__name__}: {error}") from error


def _check_start(data: Observations, shape: KnownShape, means: Array, variance: str) -> None:
    """Try a known function at its start. A fault in only some rows is theirs."""
    values = _means_near_start(data, shape, means)[0]
    if not np.isfinite(values).any():
        raise InputError(f"the model is not finite at the starting values of {', '.join(shape.effects)}; try others")
    faults = {"not finite": ~np.isfinite(values)}
    if variance in ("proportional", "power"):
        faults[f"zero, where a {variance} variance allows no error (a combined one does),"] = values == 0
    for fault, rows in faults.items():
        if rows.any():
            places = np.flatnonzero(rows)
            raise InputError(
                f"the model is {fault} in rows {listing([data.rows[i] for i in places], 5)}, the first of which has "
                f"{data.time} = {data.raw_times[places[0]]:g}; leave those rows out, or change the model or its start"
            )


def known_natural_units(mean: Mean, means: Array, shape: KnownShape) -> Array:
    """For each effect, the change that moves the mean by half the response's standard deviation, within reason."""
    sizes = _magnitudes(shape, means)
    steps = 1e-4 * sizes
    points = means + np.concatenate([np.zeros((1, len(means))), np.diag(steps)])
    values = mean.values(np.repeat(points[:, None], len(mean.panel.counts), axis=1))
    mean_square_changes = ((values[1:] - values[0]) ** 2).mean(axis=1)
    slopes = np.sqrt(np.nan_to_num(mean_square_changes)) / steps
    natural_units = np.where(slopes > 0, 0.5 * np.std(mean.panel.responses) / np.maximum(slopes, 1e-300), sizes)
    return np.where(shape.logged, np.minimum(natural_units, 1), natural_units)
