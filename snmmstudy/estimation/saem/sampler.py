"""The S step: adaptive Metropolis-within-Gibbs for the effects (Kuhn and Lavielle 2005). See also `moves.py`."""

from typing import NamedTuple

import numpy as np

from snmmstudy.estimation.base.numerics import Array, cholesky
from snmmstudy.estimation.linearised.local import linearise
from snmmstudy.estimation.linearised.marginal import Marginal
from snmmstudy.estimation.models.effects import Parameters
from snmmstudy.estimation.problem.means import Mean
from snmmstudy.estimation.problem.named_models import CurveCache
from snmmstudy.estimation.problem.state import Chains, Problem
from snmmstudy.estimation.saem.cluster_walk import ClusterWalk
from snmmstudy.estimation.saem.fixed_walk import FixedWalk
from snmmstudy.estimation.saem.moves import WALK_SCALE, Moves, advance, advance_known, run_named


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

        self.fixed_walk = FixedWalk(problem, curve_is_drawn)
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
        if self.fixed_walk.size:
            self.fixed_walk.shape_proposals(self._curvatures, theta)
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
        if self.fixed_walk.size:
            self.fixed_walk.update(chains, mean, moves, rng)
        if self._cluster_walk:
            self._cluster_walk.update(chains, mean, theta, moves, rng)
        self._last = _LastState(mean, effects.tobytes(), squares)
        return squares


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
