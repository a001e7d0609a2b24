"""The S step: adaptive Metropolis-within-Gibbs for the effects (Kuhn and Lavielle 2005). See also `moves.py`."""

import math
from typing import NamedTuple

import numpy as np

from snmmstudy.estimation.base.numerics import Array, apply, cholesky, quadratic_form, stable_inverse
from snmmstudy.estimation.linearised.local import linearise
from snmmstudy.estimation.linearised.marginal import Marginal
from snmmstudy.estimation.models.effects import Parameters
from snmmstudy.estimation.problem.means import Mean
from snmmstudy.estimation.problem.named_models import CurveCache
from snmmstudy.estimation.problem.state import Chains, Problem
from snmmstudy.estimation.saem.cluster_walk import ClusterWalk
from snmmstudy.estimation.saem.moves import BLOCK_ACCEPTANCE, WALK_SCALE, Moves, advance, advance_known, run_named

_FIXED_PER_WALK = 3  # a random walk slows in proportion to its dimension, so more fixed effects take more steps


class _LastState(NamedTuple):
    """Where an update left the chains. With a known function and white noise, the next starts from the same squares."""

    mean: Mean
    effects: bytes
    squares: Array


class Sampler:
    """A Markov kernel that leaves p(phi | y; theta, f) unchanged, and the tuning of its proposals.

    A sweep is one jump and then one random walk for each random effect. A jump is an independence proposal from the
    prior, in turn for all of a subject's effects and for one of them, and so can cross between modes. The walks follow
    the columns of a factor of each subject's approximate posterior covariance.
    """

    def __init__(self, problem: Problem, curve_is_drawn: bool = False) -> None:
        structure, n_effects = problem.structure, len(problem.natural_units)
        self.problem = problem
        self.random = np.flatnonzero(structure.random)
        self.scales = np.full(n_effects, WALK_SCALE)
        self.steps = 0.1 * problem.natural_units  # of the differences that measure the curvature

        # The fixed effects without a random part have no regression on phi, so they take a random walk too. Under
        # REML the covariates' effects join in, since Gibbs steps alone move them slowly where the data are weak.
        is_covariate = np.arange(len(structure.targets)) >= n_effects
        self.walking = (~structure.latent & ~structure.anchored) | (is_covariate & problem.restricted)
        # So do the other identified means, unless a drawn f's constant moves for them: as an effect's variance
        # vanishes, its mean and the subjects' values pin each other.
        self._walks_alone = curve_is_drawn and problem.restricted
        if self._walks_alone:
            moves_with_f = (np.arange(len(structure.targets)) == problem.intercept) & problem.free_constant
            self.walking |= ~structure.anchored & ~moves_with_f
        self._n_walking = int(self.walking.sum())
        self.fixed_scale = WALK_SCALE / np.sqrt(max(self._n_walking, 1))

        self._cluster_walk = structure.clusters and ClusterWalk(structure.clusters, len(self.random))
        self._n_sweeps_done = 0
        self._last: _LastState | None = None

    def measure(self, mean: Mean, chains: Chains) -> None:
        """Measure the likelihood's curvature where the chains are, by secants as wide as the posterior."""
        self._curvatures = linearise(mean, chains.effects, self.steps).curvature
        self.curvature = self._curvatures.mean(axis=0)

    def shape_proposals(self, theta: Parameters) -> None:
        """Fit the proposals to the last measured curvature and to theta."""
        self.marginal = marginal = Marginal(self.problem, self.curvature, theta)
        # Upper triangular, so that walks on the first effects leave the later ones, which shift a rough f, alone.
        self.factors = cholesky(marginal.conditional_covariance[:, ::-1, ::-1])[:, ::-1, ::-1].copy()
        posterior_sds = np.sqrt((self.factors**2).sum(axis=2))
        self.steps = np.maximum(posterior_sds, 1e-3 * self.problem.natural_units)
        if self._n_walking:
            # A ridge between the fixed effects lies along f, so a chain with its own f needs its own proposal.
            by_chain = (
                [Marginal(self.problem, each, theta) for each in self._curvatures] if self._walks_alone else [marginal]
            )
            informations = [each.fixed_information[self.walking][:, self.walking] for each in by_chain]
            self._fixed_factors = cholesky(np.array([stable_inverse(each) for each in informations]))
            # The share of a shift in its prior mean that a subject's data would undo.
            self._compensation = theta.covariance @ np.array([each.weights for each in by_chain])
        if self._cluster_walk:
            self._cluster_walk.shape_proposals(self.curvature, theta)

    def update(
        self, chains: Chains, mean: Mean, theta: Parameters, n_sweeps: int, rate: float, rng: np.random.Generator
    ) -> Array:
        """Move the chains in place, and return the residual sums of squares (m, N). The scales adapt at this `rate`."""
        effects, named, last = chains.effects, mean.named, self._last
        if last and last.mean is mean and last.effects == effects.tobytes():
            squares = last.squares
        elif named:
            squares = np.empty(effects.shape[:2])  # the compiled sweeps begin with them
        else:
            squares = mean.squares(effects)

        n_moves = n_sweeps * (1 + len(self.random))
        moves = Moves(
            effects=effects,
            proposal=np.empty_like(effects),
            squares=squares,
            prior_means=chains.prior_means(self.problem.structure),
            root=theta.root,
            precision=theta.precision,
            residual_variance=theta.residual_variance,
            random=self.random,
            factors=self.factors,
            scales=self.scales,
            adaptation_rate=rate,
            n_sweeps_done=self._n_sweeps_done,
            normals=rng.standard_normal((n_sweeps, 2, *effects.shape)),
            exponentials=rng.standard_exponential((n_moves, *squares.shape)),
        )
        self._n_sweeps_done += n_sweeps
        if named:
            run_named(moves, named, CurveCache.empty(len(effects), mean.panel), np.empty(squares.shape))
        else:
            with np.errstate(all="ignore"):
                _run_in_turn(moves, mean)
        for _ in range(math.ceil(n_sweeps * self._n_walking / _FIXED_PER_WALK)):
            self._walk_fixed_effects(chains, mean, moves, rng)
        if self._cluster_walk:
            self._cluster_walk.update(chains, mean, theta, moves, rng)
        self._last = _LastState(mean, effects.tobytes(), squares)
        return squares

    def tempering(self, chains: Chains) -> Array:
        """The power (q,) of the likelihood that each fixed effect's draws follow.

        Under REML each chain has its own values. Under ML the chains share those that walk, which so follow the
        likelihood raised to the number of chains, and concentrate at its maximum (Doucet, Godsill and Robert 2002).
        """
        return np.where(self.walking, self._n_sharing(chains), 1)

    def _n_sharing(self, chains: Chains) -> int:
        return 1 if self.problem.restricted else len(chains.effects)

    def _walk_fixed_effects(self, chains: Chains, mean: Mean, moves: Moves, rng: np.random.Generator) -> None:
        """One Metropolis step of the `walking` fixed effects, in which the random effects move to make up for it."""
        structure, n_sharing = self.problem.structure, self._n_sharing(chains)
        n_proposals = len(chains.effects) // n_sharing
        normals = rng.standard_normal((n_proposals, self._n_walking))
        step = np.zeros(chains.fixed.shape)
        step[:, self.walking] = apply(self._fixed_factors, normals) * self.fixed_scale / np.sqrt(n_sharing)
        shift = structure.means(step)
        proposal = chains.effects + shift - apply(self._compensation, shift)
        squares = mean.squares(proposal)

        # The change in minus twice the log posterior.
        in_likelihood = (squares - moves.squares) / moves.residual_variance
        in_prior = quadratic_form(proposal - moves.prior_means - shift, moves.precision)
        in_prior -= quadratic_form(chains.effects - moves.prior_means, moves.precision)
        # `shrinkage` is the precision of the covariates' weak normal prior.
        in_shrinkage = (step * (step + 2 * chains.fixed)) @ structure.shrinkage
        change = ((in_likelihood + in_prior).sum(axis=1) + in_shrinkage).reshape(n_proposals, -1).sum(axis=1)

        taken = np.repeat(change < 2 * rng.standard_exponential(n_proposals), n_sharing)
        chains.effects[taken] = proposal[taken]
        chains.fixed[taken] += step[taken]
        moves.squares[taken] = squares[taken]
        moves.prior_means[taken] += shift[taken]
        self.fixed_scale *= 1 + moves.adaptation_rate * (taken.mean() - BLOCK_ACCEPTANCE)


def _run_in_turn(moves: Moves, mean: Mean) -> None:
    """All the moves of a model that NumPy evaluates."""
    proposed = np.empty(moves.squares.shape)
    n_moves = len(moves.exponentials)
    bound = mean.bound(len(moves.effects))
    if bound is None:
        for move in range(n_moves + 1):
            advance(moves, move, mean.squares(moves.proposal) if move else proposed)
        return
    fields = tuple(moves)
    for move in range(n_moves + 1):
        advance_known(fields, move, bound.evaluate() if move else proposed, bound.arrays, proposed)
