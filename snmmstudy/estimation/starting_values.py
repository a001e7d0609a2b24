"""Where a fit starts: at what the user gave, and for the rest at a rough fit to the data."""

from copy import deepcopy
from dataclasses import dataclass, replace

import numpy as np
import scipy

from snmmstudy.estimation.base.numerics import Array
from snmmstudy.estimation.curves.pilot import Pilot, run_pilot
from snmmstudy.estimation.inputs.options import CurveOptions, Options
from snmmstudy.estimation.inputs.setup import Setup, known_natural_units, with_varying
from snmmstudy.estimation.models.effects import Parameters
from snmmstudy.estimation.models.model import Model
from snmmstudy.estimation.pilot_selection import better_pilot
from snmmstudy.estimation.problem.means import KnownShape
from snmmstudy.estimation.problem.state import Problem


@dataclass(frozen=True)
class Start:
    """The start of a fit with an unknown curve."""

    parameters: Parameters
    effects: Array | None  # (1, N, p); None if the user gave all of theta, from which they are then drawn
    fixed: Array  # (q,), beta before the pilot
    pilot: Pilot | None  # None if nothing needs it
    score: float | None = None  # the pilot's, if it was chosen by one


def _given_covariance(setup: Setup, options: Options) -> Array | None:
    given = options.start_covariance
    return None if given is None else np.pad(given, (0, len(setup.problem.natural_units) - len(given)))


def find_start(
    setup: Setup, model: Model, options: Options, curve: CurveOptions, rng: np.random.Generator
) -> tuple[Setup, Start]:
    """The start for an unknown curve, and the problem with its covariates centred."""
    covariance = _given_covariance(setup, options)
    variance = options.start_residual_variance
    joint = options.method == "joint_saem"

    def pilot_of(setup: Setup) -> Pilot:
        return run_pilot(setup.problem.winsorised(), model, setup.fixed, is_joint=joint, rng=rng)

    if setup.covariates.terms:
        # f is anchored on the subjects that show it, so that a group with a flat curve is free to move.
        setup = setup.centred_on(pilot_of(setup).information)
    fixed = setup.fixed
    if curve.start is not None and covariance is not None and variance is not None:
        pilot_places_atoms = joint or (model.period is None and curve.dictionary is None)
        pilot = pilot_of(setup) if pilot_places_atoms else None
        return setup, Start(Parameters(fixed, covariance, variance), None, fixed, pilot)
    pilot, score = pilot_of(setup), None
    if options.noise.may_be_correlated:
        pilot, score = better_pilot(setup.problem.winsorised(), model, fixed, pilot, deepcopy(rng))
    found = pilot.parameters
    if covariance is None:
        covariance = found.covariance
    parameters = Parameters(found.fixed, covariance, variance or found.residual_variance)
    return setup, Start(parameters, pilot.effects, fixed, pilot, score)


def find_known_start(setup: Setup, shape: KnownShape, options: Options) -> tuple[Setup, Parameters]:
    """The given theta; or what is missing from it, by least squares on the pooled subjects."""
    covariance = _given_covariance(setup, options)
    variance = options.start_residual_variance
    if covariance is not None and variance is not None:
        return setup, Parameters(setup.fixed, covariance, variance)
    problem = setup.problem.winsorised()
    fixed, unexplained_share = _pooled_least_squares(problem, shape, setup.fixed)

    own_mean = shape.mean(replace(problem.panel, varying=None))
    own_units = known_natural_units(own_mean, fixed[: problem.n_own], shape)
    natural_units = with_varying(setup.covariates, own_units)
    setup = replace(setup, problem=replace(setup.problem, natural_units=natural_units))
    if covariance is None:
        covariance = np.diag(natural_units**2 * problem.structure.random)
    noise_share = max(problem.tuning.pilot.first_noise_share * unexplained_share, 1e-10)
    pooled_variance = noise_share * float(np.var(problem.panel.responses))
    return setup, Parameters(fixed, covariance, variance or pooled_variance)


def _pooled_least_squares(problem: Problem, shape: KnownShape, fixed: Array) -> tuple[Array, float]:
    """Beta with no random effects, searched from `fixed`; and the share of the responses' variance that it leaves."""
    structure = problem.structure
    responses = problem.panel.responses
    mean = shape.mean(problem.panel)
    covariate_sizes = np.sqrt((structure.covariates**2).mean(axis=0))
    units = problem.natural_units[structure.targets] / covariate_sizes

    def residuals(change: Array) -> Array:
        effects = structure.means((fixed + change * units)[None])
        return (responses - mean.values(effects)[0]) / np.std(responses)

    def jacobian(change: Array) -> Array:
        """By forward differences; or by backward ones, where a step forward leaves the function's domain."""
        steps = np.full(len(change), np.sqrt(np.finfo(float).eps)) * np.maximum(np.abs(change), 1)
        forward = scipy.optimize.approx_fprime(change, residuals, steps)
        if np.isfinite(forward).all():
            return forward
        backward = scipy.optimize.approx_fprime(change, residuals, -steps)
        return np.where(np.isfinite(forward), forward, np.nan_to_num(backward, posinf=0, neginf=0))

    best = scipy.optimize.least_squares(residuals, np.zeros(len(fixed)), jacobian, max_nfev=200)
    return fixed + best.x * units, float(np.mean(best.fun**2))
