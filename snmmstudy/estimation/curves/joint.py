"""The curve step of `joint_saem`: f's coefficients are missing data, drawn from their conditional distribution.

`prior.py` has the model and `sweep.py` the Gibbs sampler. This file chooses the atoms that a sweep visits, by an
adaptive random scan, and draws its random numbers.
"""

import numpy as np

from snmmstudy.estimation.base.numerics import Array
from snmmstudy.estimation.curves.gram import Design
from snmmstudy.estimation.curves.hyperparameters import (
    EXPONENTIALS_PER_GROUP,
    FIRST_INCREMENT,
    KERNEL,
    LOG_SIZE,
    N_HYPERPARAMETERS,
    SLAB_SCALE,
)
from snmmstudy.estimation.curves.prior import AtomPrior
from snmmstudy.estimation.curves.smoothness import Smoothness
from snmmstudy.estimation.curves.spike_slab import RandomDraws
from snmmstudy.estimation.curves.sweep import CurveState, SweepWorkspace, sweep_chains
from snmmstudy.estimation.curves.translation import translate
from snmmstudy.estimation.dictionary.rows import reduce_rows
from snmmstudy.estimation.models.effects import Parameters
from snmmstudy.estimation.noise.kalman_filter import INVERSE_SD, NO_GAINS
from snmmstudy.estimation.problem.means import CurveShape, Mean, terms
from snmmstudy.estimation.problem.state import Chains, CurveStep, Problem


class JointStep(CurveStep):
    """One draw of the curve a chain; the hyperparameters of its prior are drawn too."""

    shape: CurveShape
    is_posterior = True

    def __init__(
        self,
        problem: Problem,
        shape: CurveShape,
        n_chains: int,
        prior: AtomPrior,
        smoothness: Smoothness,
        sparse_from: int,
    ) -> None:
        self.problem = problem
        self.shape = shape
        self.prior = prior
        self.smoothness = smoothness
        self.tuning = problem.tuning.prior
        self.state = self._first_state(n_chains)
        self.coefficients = self.state.weights.copy()  # of the atoms as they are tabulated, uncentred

        longest_run = int(problem.panel.counts.max()) if problem.noise.may_be_correlated else 1
        self._workspace = SweepWorkspace.of(shape.table, longest_run, prior)
        random_intercept = problem.intercept is not None and problem.structure.random[problem.intercept]
        self._has_ridge = problem.free_constant and random_intercept
        self._iteration = 0
        # The iteration at which the sparse atoms may first enter.
        self._sparse_from = sparse_from if prior.has_smooth_part else 0

    def update(self, chains: Chains, parameters: Parameters, rng: np.random.Generator) -> Mean:
        panel = self.problem.panel
        self.draw(chains, parameters, *terms(self.shape.model, panel, chains.effects), rng)
        return self.shape.mean(panel, self.coefficients)

    def draw(
        self, chains: Chains, parameters: Parameters, a: Array, b: Array, c: Array, rng: np.random.Generator
    ) -> None:
        """Draw the `coefficients` in the regression of y - a on b f(c); a, b and c have shape (m, n)."""
        design = self._design(chains, parameters, a, b, c)
        starting = self._iteration in (0, self._sparse_from)
        for _ in range(self.tuning.first_sweeps if starting else 1):
            scanned = self._scanned(starting, rng)
            draws = self._random_draws(scanned, rng)
            sweep_chains(
                design, scanned, self.prior, self.smoothness, self.tuning.n_swaps, self.state, draws, self._workspace
            )
        self._iteration += 1
        weights = self.state.weights
        if self._has_ridge:
            translate(self.problem, chains, parameters, b, weights, self.prior.constant_precision, rng)
        self.coefficients = weights.copy()
        self.coefficients[:, 0] -= weights @ self.prior.centres

    @property
    def middle_kernel(self) -> int:
        """The place of the first kernel's middle range."""
        return min(self.tuning.n_ranges // 2, len(self.smoothness.precisions) - 1)

    @property
    def degrees_of_freedom(self) -> float:
        """The number of included atoms, less the smooth part's shrinkage in the last chain."""
        weights = self.state.weights
        n_included = np.count_nonzero(weights) / len(weights)
        if not self.prior.has_smooth_part:
            return float(n_included)
        last = self.state.hyperparameters[-1]
        prior_precision = np.exp(-2 * last[LOG_SIZE]) * self.smoothness.precisions[int(last[KERNEL])]
        increments = slice(FIRST_INCREMENT, self.prior.first_sparse)
        upper = np.triu(self._workspace.gram.products[increments, increments])
        posterior_precision = upper + np.triu(upper, 1).T
        shrinkage = np.trace(np.linalg.solve(posterior_precision, prior_precision))
        return float(n_included - (shrinkage + 1))  # the smooth part's first coefficient is held at zero

    def _first_state(self, n_chains: int) -> CurveState:
        """A flat curve, with the middle kernel."""
        n_atoms = len(self.prior.groups)
        hyperparameters = np.zeros((n_chains, N_HYPERPARAMETERS))
        hyperparameters[:, KERNEL] = self.middle_kernel
        hyperparameters[:, LOG_SIZE] = self.smoothness.log_size_mean
        hyperparameters[:, SLAB_SCALE] = self.prior.curve_height**2
        return CurveState(
            weights=np.zeros((n_chains, n_atoms)),
            hyperparameters=hyperparameters,
            inclusion_totals=np.zeros(n_atoms),
            visits=np.zeros(n_atoms),
        )

    def _design(self, chains: Chains, parameters: Parameters, a: Array, b: Array, c: Array) -> Design:
        """The regression of y - a on b f(c), in units of the noise."""
        responses, inverse_sds, gains = _noise_terms(self.problem, chains, parameters)
        table = self.shape.table
        rows = reduce_rows(table.grid, (responses - a) * inverse_sds, b * inverse_sds, c, merge=gains is NO_GAINS)
        return Design(table.pattern, table.pieces, rows, gains, self.problem.panel.starts)

    def _scanned(self, everything: bool, rng: np.random.Generator) -> Array:
        """Which atoms a sweep visits, (M,): those that have often been likely, and a random few of the others.

        The probabilities rest on the whole past, so that the adaptation diminishes. They ignore the current state,
        which would bias the sampler.
        """
        n_atoms = len(self.state.visits)
        if self._iteration < self._sparse_from:
            return np.zeros(n_atoms, bool)
        if everything:
            return np.ones(n_atoms, bool)
        base_rate = self.tuning.n_scanned / n_atoms
        boost = self.tuning.scan_boost * self.state.inclusion_totals / np.maximum(self.state.visits, 1)
        return rng.random(n_atoms) < base_rate + boost

    def _random_draws(self, scanned: Array, rng: np.random.Generator) -> RandomDraws:
        """A row for each chain. The slab variances take the first half of its exponentials and normals."""
        weights = self.state.weights
        most_atoms = np.count_nonzero(scanned) + np.count_nonzero(weights.any(axis=0)) + self.prior.first_sparse
        half = max(int(most_atoms) + 1, EXPONENTIALS_PER_GROUP * self.prior.n_groups)
        n_chains = len(weights)
        return RandomDraws(
            exponentials=rng.standard_exponential((n_chains, 2 * half)),
            normals=rng.standard_normal((n_chains, 2 * half)),
            uniforms=rng.random((n_chains, 2 * self.tuning.n_swaps + 1)),
        )


def _noise_terms(problem: Problem, chains: Chains, parameters: Parameters) -> tuple[Array, Array | float, Array]:
    """The responses, a factor that standardises each row, and the Kalman gains if the rows are correlated."""
    whitener = chains.whitener
    inverse_sd = parameters.residual_variance**-0.5
    if not whitener.is_identity and not whitener.is_correlated:
        return whitener.responses(problem.panel), inverse_sd * whitener.gains[..., INVERSE_SD], NO_GAINS
    return whitener.responses(problem.panel), inverse_sd, whitener.gains
