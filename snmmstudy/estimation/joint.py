"""The curve step of `joint_saem`: f's coefficients are missing data, drawn from their conditional law."""

import numpy as np

from snmmstudy.estimation import spike_slab
from snmmstudy.estimation.effects import Parameters
from snmmstudy.estimation.means import CurveShape, Mean, terms
from snmmstudy.estimation.numerics import Array, compiled
from snmmstudy.estimation.regression import build
from snmmstudy.estimation.state import Chains, CurveStep, Problem
from snmmstudy.estimation.table import Grid, Pattern

_SLAB_SHAPE = 2.0  # of the inverse-gamma law of a group's slab variance
_FIRST_SWEEPS = 10  # so that the effects never meet a half-built curve


def level_is_free(problem: Problem, periodic: bool) -> bool:
    """Whether the data can tell f's constant from the subjects' levels; if not, f is made to average zero."""
    if problem.level is None:
        return True
    return problem.scale is not None and not problem.structure.full and not periodic


class JointStep(CurveStep):
    """One draw of the curve a chain, under a spike-and-slab prior whose variances and odds are drawn too.

    Atom 0 is the constant. The others are centred on `reference`, points on f's axis, and the slab of each is in
    units of its largest value there. `height` is the rough standard deviation of f, and `groups` has shape (M,).
    """

    shape: CurveShape

    def __init__(
        self, problem: Problem, shape: CurveShape, n_chains: int, groups: Array, reference: Array, height: float
    ) -> None:
        self.problem, self.shape, self.height, self.groups = problem, shape, height, groups[1:] - 1
        identity = np.eye(len(groups))
        self.centres = shape.table.evaluate(identity, reference).mean(axis=1) * (1 - identity[0])
        peaks = np.abs(shape.table.evaluate(identity[1:], np.linspace(reference.min(), reference.max(), 513))).max(1)
        # An atom that barely reaches the data must not get a vast slab.
        typical = np.array([np.median(peaks[self.groups == g]) for g in range(self.groups.max() + 1)])
        self.units = np.maximum(peaks, typical[self.groups]) ** 2
        self.units[self.units == 0] = 1
        self.membership = np.eye(len(typical))[self.groups]
        self.sizes = self.membership.sum(axis=0)
        self.free_level = level_is_free(problem, shape.model.period is not None)
        self.level_variance = (3 * height) ** 2
        self.weights = np.zeros((n_chains, len(groups)))  # of the centred atoms
        self.coefficients = self.weights.copy()
        self.common = np.full((n_chains, 1), height**2)
        self._variances = np.full(self.weights.shape, self.level_variance)
        self._log_odds = np.full(self.weights.shape, np.inf if self.free_level else -np.inf)
        self._workspace = np.empty((2, len(groups), len(groups)))
        self._sweeps = _FIRST_SWEEPS

    def update(self, chains: Chains, parameters: Parameters, rng: np.random.Generator) -> Mean:
        problem, table = self.problem, self.shape.table
        a, b, c = terms(self.shape.model, problem.panel, chains.effects)
        n_chains, n_atoms = self.weights.shape
        for _ in range(self._sweeps):
            self.draw_prior(rng)
            _draw_chains(
                (table.grid, table.pattern, table.pieces),
                (problem.panel.responses - a, b, c),
                (self.centres, parameters.residual_variance, self._variances, self._log_odds),
                (rng.random((n_chains, n_atoms + 2 * spike_slab.SWAPS)), rng.standard_normal((n_chains, n_atoms))),
                self.weights,
                self._workspace,
            )
        self._sweeps = 1
        if self.free_level and problem.level is not None and problem.structure.random[problem.level]:
            self._slide_level(chains, b[:, problem.panel.starts[:-1]], parameters, rng)
        self.coefficients = self.weights.copy()
        self.coefficients[:, 0] -= self.weights @ self.centres
        return self.shape.mean(problem.panel, self.coefficients)

    def draw_prior(self, rng: np.random.Generator) -> None:
        """Draw each group's inclusion probability and slab variance, and the scale that the slabs share."""
        weights = self.weights[:, 1:]
        included = (weights != 0) @ self.membership
        squares = (weights * weights * self.units) @ self.membership
        odds = rng.standard_gamma(1 + included) / rng.standard_gamma(1.5 * self.sizes - included)
        slabs = (_SLAB_SHAPE * self.common + squares / 2) / rng.standard_gamma(_SLAB_SHAPE + included / 2)
        rate = 0.5 / self.height**2 + (_SLAB_SHAPE / slabs).sum(axis=1, keepdims=True)
        self.common = rng.standard_gamma(0.5 + _SLAB_SHAPE * len(self.sizes), rate.shape) / rate
        self._variances[:, 1:] = slabs[:, self.groups] / self.units
        self._log_odds[:, 1:] = np.log(odds)[:, self.groups]

    def _slide_level(self, chains: Chains, amplitudes: Array, parameters: Parameters, rng: np.random.Generator) -> None:
        """Add k to f and take k b_i from each level, which changes no fitted value; k has a Gaussian law."""
        level, structure = self.problem.level, self.problem.structure
        carried = amplitudes.mean(axis=1) * self.problem.restricted  # under REML the mean level moves along
        direction = amplitudes - carried[:, None]
        deviations = (chains.effects - structure.means(chains.fixed))[..., level]
        variance = parameters.covariance[level, level]
        precision = (direction * direction).sum(axis=1) / variance + 1 / self.level_variance
        score = (direction * deviations).sum(axis=1) / variance - self.weights[:, 0] / self.level_variance
        shift = (score + np.sqrt(precision) * rng.standard_normal(len(score))) / precision
        self.weights[:, 0] += shift
        chains.effects[..., level] -= shift[:, None] * amplitudes
        chains.fixed[:, level] -= shift * carried


@compiled
def _draw_chains(
    table: tuple[Grid, Pattern, Array],
    data: tuple[Array, Array, Array],
    prior: tuple[Array, float, Array, Array],
    noise: tuple[Array, Array],
    weights: Array,
    workspace: Array,
) -> None:
    (z, b, c), (centres, residual_variance, variances, log_odds), (uniforms, normals) = data, prior, noise
    for k in range(len(weights)):
        regression = build(table[0], table[1], table[2], z[k], b[k], c[k])
        spike_slab.draw(
            regression, centres, residual_variance, variances[k], log_odds[k], weights[k], uniforms[k], normals[k], workspace
        )
