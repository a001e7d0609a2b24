"""What the algorithms pass around: the problem, the chains, a curve step, and the finished solution."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from snmmstudy.estimation.base.compiler import compiled
from snmmstudy.estimation.base.numerics import Array
from snmmstudy.estimation.base.panel import Panel
from snmmstudy.estimation.models.effects import Parameters, Structure
from snmmstudy.estimation.models.response_scales import IDENTITY_SCALE, ResponseScale
from snmmstudy.estimation.noise.model import Noise
from snmmstudy.estimation.noise.request import WHITE, NoiseRequest
from snmmstudy.estimation.noise.whitening import IDENTITY, Whitener
from snmmstudy.estimation.problem.means import Mean, Shape
from snmmstudy.estimation.tuning.records import Tuning

_MOST_DRAWS, _MOST_VALUES = 800, 6_000_000


@dataclass(frozen=True)
class Labels:
    """What tables and messages call the parameters."""

    effects: list[str]  # (p,)
    fixed: list[str]  # (q,)
    numbered: bool  # gamma1 and rho12, and not var(ka) and cor(ka, V)

    def variances(self, pairs: list[tuple[int, int]]) -> list[str]:
        """The names of Gamma's entries, with correlations for covariances, and then of sigma^2."""
        if self.numbered:
            names = [f"gamma{j + 1}" if j == k else f"rho{j + 1}{k + 1}" for j, k in pairs]
        else:
            effects = self.effects
            names = [f"var({effects[j]})" if j == k else f"cor({effects[j]}, {effects[k]})" for j, k in pairs]
        return [*names, "sigma2"]

    def cluster_variances(self, structure: Structure) -> list[str]:
        """The names of Omega's entries, if there are clusters."""
        return [f"cluster.{name}" for name in self.variances(structure.pairs)[:-1] if structure.clusters]

    def traced_variances(self, structure: Structure) -> list[str]:
        """Both, in the order of a trace."""
        *of_subjects, residual = self.variances(structure.pairs)
        return [*of_subjects, *self.cluster_variances(structure), residual]


@dataclass(frozen=True)
class Problem:
    """The fixed inputs of a fit."""

    panel: Panel
    structure: Structure
    labels: Labels
    restricted: bool  # REML
    natural_units: Array  # (p,), a change in each effect that matters; it sets the units of every numerical step
    intercept: int | None = None  # the effect that is added to the response
    log_amplitude: int | None = None  # the effect whose exponential multiplies f
    free_constant: bool = True  # whether f's constant is identified
    noise: NoiseRequest = WHITE
    winsorised_responses: Array | None = None  # (n,), with any gross outliers pulled in
    resolution: float = 0.0  # the step to which the responses are recorded
    tuning: Tuning = Tuning()
    response_scale: ResponseScale = IDENTITY_SCALE  # on which the panel's responses are

    @property
    def n_own(self) -> int:
        """The model's own effects; the others carry covariates that change within a subject."""
        return len(self.natural_units) - (len(self.panel.varying.targets) if self.panel.varying else 0)

    def winsorised(self) -> "Problem":
        """With the winsorised responses, which the starting values and the units come from."""
        if self.winsorised_responses is None:
            return self
        return replace(self, panel=replace(self.panel, responses=self.winsorised_responses))


@dataclass
class Chains:
    """The missing data of m Markov chains."""

    effects: Array  # (m, N, p), phi
    fixed: Array  # (m, q), the beta about which each chain draws its effects
    whitener: Whitener = IDENTITY
    cluster_effects: Array | None = None  # (m, C, p), u, if subjects are in clusters

    def prior_means(self, structure: Structure) -> Array:
        """The mean (m, N, p) about which each subject's eta lies."""
        means = structure.means(self.fixed)
        if self.cluster_effects is not None and structure.clusters is not None:
            means += self.cluster_effects[:, structure.clusters.index]
        return means


class NoiseStart(NamedTuple):
    """The kind of noise that a run keeps, with a start for its parameters and for its missing data."""

    noise: Noise
    population_curve: Array  # (1, n), a rough one
    outlier_variances: Array  # (1, n)
    factors: Array  # (1, N), of each subject's SD

    @classmethod
    def white(cls, panel: Panel) -> "NoiseStart":
        """That of the paper's methods."""
        no_outliers, ones = np.zeros((1, len(panel))), np.ones((1, len(panel.counts)))
        return cls(Noise.white(panel.times, 1.0), panel.responses[None], no_outliers, ones)


class CurveStep(ABC):
    """The part of an iteration that finds f, given the effects."""

    shape: Shape
    coefficients: Array  # (m, M), the current curves
    is_posterior = False  # whether they are draws, so that the estimate is a posterior mean

    @abstractmethod
    def update(self, chains: Chains, parameters: Parameters, rng: np.random.Generator) -> Mean:
        """Find each chain's curve, and return the mean that it gives."""

    @property
    def degrees_of_freedom(self) -> float:
        """How many parameters a curve amounts to."""
        return np.count_nonzero(self.coefficients) / len(self.coefficients)

    def draw_coefficients(self, count: int, residual_variance: float, rng: np.random.Generator) -> Array:
        """Curves (count, M) that show the uncertainty of the first chain's, given its effects."""
        return np.repeat(self.coefficients[:1], count, axis=0)

    def notes(self) -> list[str]:
        """What the user should know about the last curves."""
        return []


class KnownStep(CurveStep):
    """The curve step for a known mean function, which has nothing to find."""

    def __init__(self, problem: Problem, shape: Shape, n_chains: int) -> None:
        self.shape, self.coefficients = shape, np.empty((n_chains, 0))
        self._mean = shape.mean(problem.panel, self.coefficients)

    def update(self, chains: Chains, parameters: Parameters, rng: np.random.Generator) -> Mean:
        return self._mean


@dataclass(frozen=True)
class Draws:
    """D joint values of the fixed effects, the subjects' effects and the curve."""

    fixed: Array  # (D, q)
    effects: Array  # (D, N, p)
    coefficients: Array  # (D, M)


class PooledDraws(Draws):
    """Draws whose curves are averaged on the fitted scale, which makes the estimate a median in the user's units."""


@dataclass(frozen=True, kw_only=True)
class Solution:
    """What an algorithm returns."""

    parameters: Parameters
    noise: Noise
    average: Draws  # whose mean is the point estimate
    uncertainty: Draws  # whose variation is the uncertainty
    trace: Array  # (iterations, k), theta after each iteration; see `flatten`
    burn_in: int
    converged: bool
    message: str  # why not
    curve_df: float
    notes: list[str] = field(default_factory=list)
    outliers: Array | None = None  # (n,), each row's chance of being one, if the tails are heavy
    subject_factors: Array | None = None  # (N,), on the noise's SD, if subjects have their own
    imputed: Array | None = None  # (n,), the responses with each censored one's expected value, if any is

    @property
    def pooled(self) -> PooledDraws:
        """Those that give the estimate of a population curve."""
        return PooledDraws(self.average.fixed, self.average.effects, self.average.coefficients)

    def at(self, theta: Parameters) -> "Solution":
        """With another theta, to whose sigma^2 the noise is scaled."""
        noise = self.noise.times_variance(theta.residual_variance / self.parameters.residual_variance)
        return replace(self, parameters=theta, noise=noise)


def start_chains(
    problem: Problem, start: Parameters, effects: Array | None, n_chains: int, rng: np.random.Generator
) -> Chains:
    """Chains at the given effects (1, N, p), or else drawn from the starting distribution."""
    fixed = np.tile(start.fixed, (n_chains, 1))
    if effects is not None:
        return Chains(np.repeat(effects, n_chains, axis=0), fixed)
    centres = problem.structure.means(fixed)
    return Chains(centres + rng.standard_normal(centres.shape) @ start.root.T, fixed)


def most_draws(n_values: int) -> int:
    """How many draws of this many effects to keep."""
    return min(max(_MOST_VALUES // n_values, 100), _MOST_DRAWS)


def flatten(parameters: Parameters) -> Array:
    """Theta as a row of a trace: beta, Gamma, any Omega, and sigma^2."""
    return np.concatenate([parameters.fixed, *parameters.covariances, parameters.residual_variance], axis=None)


def unflatten(row: Array, structure: Structure) -> Parameters:
    """The inverse of `flatten`."""
    n_fixed, n_effects = len(structure.targets), len(structure.random)
    covariance, *others = row[n_fixed:-1].reshape(-1, n_effects, n_effects)
    return Parameters(row[:n_fixed], covariance, float(row[-1]), *others)


def recentre(structure: Structure, chains: Chains, which: Array) -> Array:
    """Shift the effects marked in `which` (p,) so that each chain's eta averages zero; return the shifts (m, p)."""
    shifts = np.zeros((len(chains.effects), len(which)))
    _recentre(structure.covariates, structure.targets, chains.effects, chains.fixed, which, shifts)
    return shifts


@compiled
def _recentre(covariates: Array, targets: Array, effects: Array, fixed: Array, which: Array, shifts: Array) -> None:
    n_chains, n_subjects, n_effects = effects.shape
    for chain in range(n_chains):
        for k in range(n_effects):
            total = 0.0
            for i in range(n_subjects * which[k]):
                total += effects[chain, i, k]
                for j in range(len(targets)):
                    total -= covariates[i, j] * fixed[chain, j] * (targets[j] == k)
            shifts[chain, k] = total / n_subjects
            for i in range(n_subjects * which[k]):
                effects[chain, i, k] -= shifts[chain, k]
