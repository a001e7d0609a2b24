"""A Metropolis step of the fixed effects, in which the random effects move to make up for it.

The proposal follows the linearised posterior. So where f is nearly straight, and a group's level, amplitude and timing
stand in for each other, it runs along their ridge.
"""

import math

import numpy as np

from snmmstudy.estimation.base.compiler import compiled, inlined
from snmmstudy.estimation.base.numerics import Array, apply, cholesky, stable_inverse
from snmmstudy.estimation.linearised.marginal import Marginal
from snmmstudy.estimation.models.effects import Parameters
from snmmstudy.estimation.problem.means import Mean
from snmmstudy.estimation.problem.state import Chains, Problem
from snmmstudy.estimation.saem.moves import BLOCK_ACCEPTANCE, WALK_SCALE, Moves

_FIXED_PER_WALK = 3  # a random walk slows in proportion to its dimension, so more fixed effects take more steps


class FixedWalk:
    """A random walk of the `walking` fixed effects. Under REML each chain has its own; under ML all share one."""

    def __init__(self, problem: Problem, curve_is_drawn: bool) -> None:
        structure = problem.structure
        places = np.arange(len(structure.targets))
        self.problem = problem
        # The fixed effects without a random part have no regression on phi, so they walk. Under REML the covariates'
        # effects join in, since Gibbs steps alone move them slowly where the data are weak.
        is_covariate = places >= len(problem.natural_units)
        self.walking = (~structure.latent & ~structure.anchored) | (is_covariate & problem.restricted)
        # So do the other identified means, unless a drawn f's constant moves for them: as an effect's variance
        # vanishes, its mean and the subjects' values pin each other.
        self._follows_own_curve = curve_is_drawn and problem.restricted
        if self._follows_own_curve:
            moves_with_f = (places == problem.intercept) & problem.free_constant
            self.walking |= ~structure.anchored & ~moves_with_f
        self.size = int(self.walking.sum())
        self.scale = WALK_SCALE / np.sqrt(max(self.size, 1))

    def shape_proposals(self, curvatures: Array, theta: Parameters) -> None:
        """Fit them to the chains' curvatures (m, N, p, p). A ridge lies along f, so a drawn f needs its own."""
        by_chain = curvatures if self._follows_own_curve else [curvatures.mean(axis=0)]
        marginals = [Marginal(self.problem, curvature, theta) for curvature in by_chain]
        covariances = [stable_inverse(each.fixed_information[self.walking][:, self.walking]) for each in marginals]
        self._factors = np.zeros((len(marginals), len(self.walking), self.size))
        self._factors[:, self.walking] = cholesky(np.array(covariances))
        # The share of a shift in its prior mean that a subject's data would undo.
        self._undone = theta.covariance @ np.array([each.weights for each in marginals])

    def tempering(self, chains: Chains) -> Array:
        """The power (q,) of the likelihood that each fixed effect's draws follow.

        Those that the chains share follow it to the power of their number, and so concentrate at its maximum (Doucet,
        Godsill and Robert 2002).
        """
        return np.where(self.walking, self._n_sharing(chains), 1)

    def _n_sharing(self, chains: Chains) -> int:
        return 1 if self.problem.restricted else len(chains.effects)

    def update(self, chains: Chains, mean: Mean, moves: Moves, rng: np.random.Generator) -> None:
        """Move the chains in place, with the `moves`' sums of squares and prior means."""
        structure, n_sharing = self.problem.structure, self._n_sharing(chains)
        n_proposals = len(chains.effects) // n_sharing
        n_walks = math.ceil(len(moves.normals) * self.size / _FIXED_PER_WALK)
        directions = apply(self._factors, rng.standard_normal((n_walks, n_proposals, self.size)))
        for direction, exponentials in zip(directions, rng.standard_exponential((n_walks, n_proposals)), strict=True):
            steps = direction * (self.scale / math.sqrt(n_sharing))
            shifts = structure.means(steps)
            _propose(chains.effects, shifts, self._undone, moves.proposal)
            squares = mean.squares(moves.proposal)
            acceptance = _accept(moves, squares, chains.fixed, steps, shifts, structure.shrinkage, exponentials)
            self.scale *= 1 + moves.adaptation_rate * (acceptance - BLOCK_ACCEPTANCE)


@compiled
def _propose(effects: Array, shifts: Array, undone: Array, proposal: Array) -> None:
    """Each subject follows the shift in its prior mean, less what its data would undo."""
    n_chains, n_subjects, n_effects = effects.shape
    for chain in range(n_chains):
        own_shifts, own_undone = chain % len(shifts), chain % len(undone)
        for i in range(n_subjects):
            for j in range(n_effects):
                value = effects[chain, i, j] + shifts[own_shifts, i, j]
                for k in range(n_effects):
                    value -= undone[own_undone, i, j, k] * shifts[own_shifts, i, k]
                proposal[chain, i, j] = value


@inlined
def _change(moves: Moves, squares: Array, shifts: Array, own: int, chain: int) -> float:
    """One chain's change in minus twice the log density of y and phi. In the prior, a'Pa - b'Pb = (a - b)'P(a + b)."""
    effects, proposal, means = moves.effects, moves.proposal, moves.prior_means
    change = 0.0
    for i in range(effects.shape[1]):
        change += (squares[chain, i] - moves.squares[chain, i]) / moves.residual_variance
        for k in range(effects.shape[2]):
            both = proposal[chain, i, k] - shifts[own, i, k] + effects[chain, i, k] - 2 * means[chain, i, k]
            for j in range(effects.shape[2]):
                difference = proposal[chain, i, j] - shifts[own, i, j] - effects[chain, i, j]
                change += difference * moves.precision[j, k] * both
    return change


@compiled
def _accept(
    moves: Moves, squares: Array, fixed: Array, steps: Array, shifts: Array, shrinkage: Array, exponentials: Array
) -> float:
    """Take each proposal for the chains that share it, or not; return the share taken."""
    n_chains, n_subjects, n_effects = moves.effects.shape
    n_taken = 0
    for own in range(len(steps)):
        change = 0.0
        for chain in range(own, n_chains, len(steps)):
            change += _change(moves, squares, shifts, own, chain)
            for j in range(len(shrinkage)):  # the precision of the covariates' weak normal prior
                change += shrinkage[j] * steps[own, j] * (steps[own, j] + 2 * fixed[chain, j])
        if not change < 2 * exponentials[own]:
            continue
        n_taken += 1
        for chain in range(own, n_chains, len(steps)):
            for j in range(len(shrinkage)):
                fixed[chain, j] += steps[own, j]
            for i in range(n_subjects):
                moves.squares[chain, i] = squares[chain, i]
                for j in range(n_effects):
                    moves.effects[chain, i, j] = moves.proposal[chain, i, j]
                    moves.prior_means[chain, i, j] += shifts[own, i, j]
    return n_taken / len(steps)
