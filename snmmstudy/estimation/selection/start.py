"""Where a fit starts: at what the user gave, and for the rest at a rough fit to the data."""

from dataclasses import dataclass, field, replace

import numpy as np
import scipy

from snmmstudy.estimation.base.numerics import Array
from snmmstudy.estimation.curves.pilot import Pilot, run_known_pilot
from snmmstudy.estimation.inputs.options import CurveOptions, Options
from snmmstudy.estimation.inputs.setup import Setup, known_natural_units, with_varying
from snmmstudy.estimation.models.effects import Parameters
from snmmstudy.estimation.models.model import Model
from snmmstudy.estimation.noise.request import WHITE
from snmmstudy.estimation.problem.means import KnownShape
from snmmstudy.estimation.problem.state import NoiseStart, Problem
from snmmstudy.estimation.selection import pilots
from snmmstudy.estimation.selection.choices import Choice
from snmmstudy.estimation.selection.noise import choose_noise, first_noise


@dataclass(frozen=True)
class Selection:
    """All that is settled before the first iteration."""

    setup: Setup
    parameters: Parameters
    effects: Array | None  # (1, N, p); None if they are to be drawn from theta
    pilot: Pilot | None = None  # None if nothing needs it
    score: float | None = None  # the pilot's, if it was chosen by one
    noise: NoiseStart | None = None  # None for the paper's methods, whose noise is white
    choices: list[Choice] = field(default_factory=list)


def _given_covariance(setup: Setup, options: Options) -> Array | None:
    given = options.start_covariance
    return None if given is None else np.pad(given, (0, len(setup.problem.natural_units) - len(given)))


def find_start(setup: Setup, model: Model, options: Options, curve: CurveOptions) -> Selection:
    """The start for an unknown curve, with the noise still to be chosen."""
    covariance = _given_covariance(setup, options)
    variance = options.start_residual_variance
    is_given = curve.start is not None and covariance is not None and variance is not None
    pilot, score, choices = None, None, list[Choice]()
    if options.method.draws_f:
        (setup, pilot), score, choices = pilots.best_pilot(setup, model)
    elif not is_given or setup.covariates.terms or (model.period is None and curve.dictionary is None):
        setup, pilot = pilots.aligned(setup, model, is_joint=False)
    if is_given or pilot is None:
        assert covariance is not None and variance is not None
        return Selection(setup, Parameters(setup.fixed, covariance, variance), None, pilot, score, choices=choices)
    found = pilot.parameters
    covariance = found.covariance if covariance is None else covariance
    parameters = Parameters(found.fixed, covariance, variance or found.residual_variance)
    return Selection(setup, parameters, pilot.effects, pilot, score, choices=choices)


def with_noise(start: Selection, options: Options, mean_is_known: bool) -> Selection:
    """With the noise that suits the pilot, and with the Gamma that goes with it unless one was given."""
    problem, pilot, theta = start.setup.problem, start.pilot, start.parameters
    assert pilot is not None
    if problem.noise == WHITE:
        return replace(
            start, noise=first_noise(problem, pilot.population_curve, theta.residual_variance, mean_is_known)
        )
    noise, covariance, choices = choose_noise(problem, pilot, mean_is_known)
    if options.start_covariance is None and not noise.noise.is_white:
        theta = replace(theta, covariance=covariance * problem.structure.estimated)
    return replace(start, parameters=theta, noise=noise, choices=[*start.choices, *choices])


def find_known_start(setup: Setup, shape: KnownShape, options: Options) -> Selection:
    """The start for a known function. Only noise that may not be white needs a pilot."""
    setup, theta = _pooled_start(setup, shape, options)
    problem = setup.problem
    means = problem.structure.means(theta.fixed[None])
    if problem.noise == WHITE:
        population_curve = shape.mean(problem.panel).values(means)
        return Selection(
            setup, theta, means, noise=first_noise(problem, population_curve, theta.residual_variance, True)
        )
    pilot = run_known_pilot(problem.winsorised(), shape, theta.fixed)
    return with_noise(Selection(setup, pilot.parameters, pilot.effects, pilot), options, mean_is_known=True)


def _pooled_start(setup: Setup, shape: KnownShape, options: Options) -> tuple[Setup, Parameters]:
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
