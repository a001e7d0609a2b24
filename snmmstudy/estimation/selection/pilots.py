"""Which rough fit `joint_saem` starts from. Each is scored by its likelihood, with departures allowed.

- *aligned*: the subjects are aligned from a common start.
- *groups apart*: the same, from a search of the groups' timings. Groups in antiphase would cancel, and distant ones
  would settle for differences in level.
- *levels only*: the pilot takes the noise for white. Where the common shape is weak, it then explains each subject's
  departures by an amplitude and a timing, and SAEM would stay in that poor mode.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from snmmstudy.estimation.curves.pilot import Pilot, run_pilot
from snmmstudy.estimation.inputs.setup import Setup
from snmmstudy.estimation.models.model import Model
from snmmstudy.estimation.noise.kernels import Exponential, White
from snmmstudy.estimation.noise.variance_functions import Constant, LogLinear
from snmmstudy.estimation.problem.state import Problem
from snmmstudy.estimation.selection.choices import Choice, choose
from snmmstudy.estimation.selection.noise import first_noise, rows_to_choose_on, working_model
from snmmstudy.estimation.selection.timings import search_timings


class Start(NamedTuple):
    """A pilot, and the problem and the first beta from which it was fitted."""

    setup: Setup
    pilot: Pilot


def score(problem: Problem, pilot: Pilot) -> float:
    """The log-likelihood of the responses in their own units, less one for each parameter.

    It is that of the model linearised about the pilot, with as general a noise as the user allows.
    """
    problem, request = problem.winsorised(), problem.noise
    rows = rows_to_choose_on(problem)
    rows = rows[~problem.panel.heaped[rows]]  # such rows have a probability and no density, which no scale changes
    # The pilot centres f, where SAEM finds its constant. Correlations between the effects make up for that.
    working = replace(working_model(problem, pilot).take(rows), structure=replace(problem.structure, full=True))

    variance = pilot.parameters.residual_variance
    noise = first_noise(problem, pilot.population_curve, variance, mean_is_known=False).noise
    kernel = request.start_of(Exponential, noise.units) if request.may_be_correlated else White()
    noise = noise.restarted(variance, Constant() if request.variance == (Constant,) else LogLinear(), kernel)
    maximum = working.maximise(noise, pilot.parameters.covariance, problem.tuning.selection.covariance_drift)

    scale = problem.response_scale
    log_jacobian = scale.log_jacobian(scale.inverse(working.panel.responses))
    return float(maximum.log_posterior + log_jacobian - pilot.curve_df - len(problem.structure.pairs))


def aligned(setup: Setup, model: Model, is_joint: bool) -> Start:
    """The subjects aligned, with f anchored on those that show it, so that a group with a flat curve can move."""
    if setup.covariates.terms:
        setup = setup.centred_on(run_pilot(setup.problem.winsorised(), model, setup.fixed, is_joint).information)
    return Start(setup, run_pilot(setup.problem.winsorised(), model, setup.fixed, is_joint))


def has_submodel(problem: Problem) -> bool:
    """Whether a random level is one random effect of several."""
    random = problem.structure.random
    return problem.intercept is not None and bool(random[problem.intercept]) and random.sum() > 1


def levels_only(setup: Setup, model: Model) -> tuple[Start, float]:
    """The submodel's pilot and its score. Its other effects get small variances, from which SAEM can raise them."""
    problem = setup.problem.winsorised()
    is_level = np.arange(len(problem.natural_units)) == problem.intercept
    tuning = replace(problem.tuning, pilot=replace(problem.tuning.pilot, first_stopping_pass=1))
    submodel = replace(problem, structure=replace(problem.structure, random=is_level), tuning=tuning)
    pilot = run_pilot(submodel, model, setup.fixed, is_joint=True)

    small_sds = problem.tuning.pilot.unseen_sd * problem.natural_units * (problem.structure.random & ~is_level)
    parameters = replace(pilot.parameters, covariance=pilot.parameters.covariance + np.diag(small_sds**2))
    return Start(setup, replace(pilot, parameters=parameters)), score(submodel, pilot)


def best_pilot(setup: Setup, model: Model) -> tuple[Start, float, list[Choice]]:
    """The aligned pilot, unless another scores clearly higher; the highest score; and the record."""
    tuning = setup.problem.tuning.pilot
    apart, misfit_left = search_timings(setup, model) if tuning.phase_search else (setup.fixed, 1.0)
    if misfit_left < tuning.decisive_misfit:
        # The score cannot judge this: where the groups' times differ, a rough f follows both, in step or not.
        setup = replace(setup, fixed=apart)
    first = aligned(setup, model, is_joint=True)
    candidates = {"aligned": (first, score(first.setup.problem, first.pilot))}
    if not np.array_equal(apart, setup.fixed):
        second = aligned(replace(setup, fixed=apart), model, is_joint=True)
        candidates["groups apart"] = second, score(second.setup.problem, second.pilot)
    if tuning.submodel and setup.problem.noise.may_be_correlated and has_submodel(setup.problem):
        candidates["levels only"] = levels_only(first.setup, model)
    scores = {name: value - tuning.submodel_margin * (name != "aligned") for name, (_, value) in candidates.items()}
    name, record = choose("start", scores)
    return candidates[name][0], max(value for _, value in candidates.values()), record
