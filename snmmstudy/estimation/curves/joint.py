"""The curve step of `joint_saem`: f's coefficients are missing data, drawn from their conditional law."""

from typing import NamedTuple

import numpy as np

from snmmstudy.estimation.base.compiling import compiled
from snmmstudy.estimation.base.numerics import Array
from snmmstudy.estimation.curves import spike_slab
from snmmstudy.estimation.curves.pilot import Pilot
from snmmstudy.estimation.dictionary.regression import build
from snmmstudy.estimation.dictionary.table import Grid, Pattern
from snmmstudy.estimation.models.effects import Parameters
from snmmstudy.estimation.problem.means import CurveShape, Mean, terms
from snmmstudy.estimation.problem.state import Chains, CurveStep, Problem

_SLAB_SHAPE = 2.0  # of the inverse-gamma law of a group's slab variance
_FIRST_SWEEPS = 10  # so that the effects never meet a half-built curve


class Prior(NamedTuple):
    """The fixed parts of the prior. Atom 0 is the constant, and belongs to no group."""

    groups: Array  # (M,)
    sizes: Array  # (G,), the atoms in each group
    units: Array  # (M,), each atom's squared height
    centres: Array  # (M,), each atom's mean, which is taken from it
    height: float  # the rough standard deviation of f
    level_variance: float  # of the constant; zero if f must average zero
    surcharges: Array  # (G,), taken from the log odds where residuals are correlated


class JointStep(CurveStep):
    """One draw of the curve a chain, under a spike-and-slab prior whose variances and odds are drawn too.

    The atoms are centred on `reference`, points on f's axis, and each one's slab is in units of its height there.
    `groups` has shape (M,), with the constant alone in group 0.
    """

    shape: CurveShape
    is_posterior = True

    def __init__(
        self, problem: Problem, shape: CurveShape, n_chains: int, groups: Array, reference: Array, pilot: Pilot
    ) -> None:
        self.problem, self.shape, height, sizes = problem, shape, pilot.height, np.bincount(groups)[1:]
        # Correlated residuals overstate the evidence for an atom, most of all for a narrow one, which is one of many.
        surcharges = 3 * (pilot.design_effect - 1) * np.log(np.maximum(sizes / 16, 1))
        centres = shape.table.atoms(reference).mean(axis=0) * (groups > 0)
        peaks = np.abs(shape.table.atoms(np.linspace(reference.min(), reference.max(), 513))).max(axis=0)
        # An atom that barely reaches the data must not get a vast slab.
        units = (
            np.maximum(peaks, np.array([np.median(peaks[groups == g]) for g in range(groups.max() + 1)])[groups]) ** 2
        )
        level_variance = (3 * height) ** 2 * problem.free_constant
        self.prior = Prior(
            groups - 1, sizes, np.where(units > 0, units, 1), centres, height, level_variance, surcharges
        )
        self.weights = np.zeros((n_chains, len(groups)))  # of the centred atoms
        self.coefficients = self.weights.copy()
        self.scales = np.full(n_chains, height**2)  # what the slab variances have in common
        self._slides = level_variance > 0 and problem.level is not None and problem.structure.random[problem.level]
        self._workspace = np.empty((2, len(groups), len(groups)))
        self._sweeps = _FIRST_SWEEPS

    def update(self, chains: Chains, parameters: Parameters, rng: np.random.Generator) -> Mean:
        problem, table = self.problem, self.shape.table
        a, b, c = terms(self.shape.model, problem.panel, chains.effects)
        _draw_chains(
            (table.grid, table.pattern, table.pieces),
            (problem.panel.responses - a, b, c),
            self.prior,
            parameters.residual_variance,
            (self.weights, self.scales, self._workspace),
            self._sweeps,
            rng,
        )
        self._sweeps = 1
        if self._slides:
            _slide_level(
                (chains.effects, chains.fixed, self.weights),
                problem.structure.means(chains.fixed),
                b.take(problem.panel.starts[:-1], axis=1),
                problem.level,
                (parameters.covariance[problem.level, problem.level], self.prior.level_variance),
                problem.restricted,
                rng.standard_normal(len(b)),
            )
        self.coefficients = self.weights.copy()
        self.coefficients[:, 0] -= self.weights @ self.prior.centres
        return self.shape.mean(problem.panel, self.coefficients)


@compiled
def _draw_chains(
    table: tuple[Grid, Pattern, Array],
    data: tuple[Array, Array, Array],
    prior: Prior,
    residual_variance: float,
    state: tuple[Array, Array, Array],
    n_sweeps: int,
    rng: np.random.Generator,
) -> None:
    (z, b, c), (weights, scales, workspace) = data, state
    for k in range(len(weights)):
        regression = build(table[0], table[1], table[2], z[k], b[k], c[k])
        for _ in range(n_sweeps):
            variances, log_odds, scales[k] = draw_prior(prior, weights[k], scales[k], rng)
            spike_slab.draw(
                regression, prior.centres, residual_variance, variances, log_odds, weights[k], workspace, rng
            )


@compiled
def draw_prior(prior: Prior, weights: Array, scale: float, rng: np.random.Generator) -> tuple[Array, Array, float]:
    """Draw each atom's slab variance and log odds of inclusion, both (M,), and the slabs' common scale."""
    n_groups, groups, units = len(prior.sizes), prior.groups, prior.units
    included, squares = np.zeros(n_groups), np.zeros(n_groups)
    for j in range(1, len(weights)):
        if weights[j] != 0:
            included[groups[j]] += 1
            squares[groups[j]] += weights[j] ** 2 * units[j]
    odds, slabs, rate = np.empty(n_groups), np.empty(n_groups), 0.5 / prior.height**2
    for g in range(n_groups):
        # Beta(1, size^2 / 4): a looser prior lets many narrow atoms join forces to fit the noise.
        against = prior.sizes[g] ** 2 / 4 + prior.sizes[g] - included[g]
        odds[g] = np.log(rng.standard_gamma(1 + included[g]) / max(rng.standard_gamma(against), 1e-100))
        odds[g] -= prior.surcharges[g]
        slabs[g] = (_SLAB_SHAPE * scale + squares[g] / 2) / rng.standard_gamma(_SLAB_SHAPE + included[g] / 2)
        rate += _SLAB_SHAPE / slabs[g]
    variances, log_odds = np.empty(len(weights)), np.empty(len(weights))
    variances[0], log_odds[0] = (prior.level_variance, np.inf) if prior.level_variance > 0 else (1.0, -np.inf)
    for j in range(1, len(weights)):
        variances[j], log_odds[j] = slabs[groups[j]] / units[j], odds[groups[j]]
    return variances, log_odds, rng.standard_gamma(0.5 + _SLAB_SHAPE * n_groups) / rate


@compiled
def _slide_level(
    state: tuple[Array, Array, Array],
    centres: Array,
    amplitudes: Array,
    level: int,
    variances: tuple[float, float],
    restricted: bool,
    normals: Array,
) -> None:
    """Add k to f and take k b_i from each level, which changes no fitted value; k has a Gaussian law."""
    (effects, fixed, weights), (between, prior) = state, variances
    for chain in range(len(effects)):
        carried = amplitudes[chain].mean() if restricted else 0.0  # under REML the mean level moves along
        precision, score = 1 / prior, -weights[chain, 0] / prior
        for i in range(effects.shape[1]):
            direction = amplitudes[chain, i] - carried
            precision += direction**2 / between
            score += direction * (effects[chain, i, level] - centres[chain, i, level]) / between
        shift = (score + np.sqrt(precision) * normals[chain]) / precision
        weights[chain, 0] += shift
        fixed[chain, level] -= shift * carried
        for i in range(effects.shape[1]):
            effects[chain, i, level] -= shift * amplitudes[chain, i]
