"""Metropolis-Hastings moves on the effects, for all chains and subjects at once."""

import numpy as np

from snmmstudy.estimation.effects import Parameters
from snmmstudy.estimation.local import Marginal, linearise
from snmmstudy.estimation.means import Mean
from snmmstudy.estimation.numerics import Array, apply, compiled, quadratic_form, square_root, stable_inverse
from snmmstudy.estimation.state import Chains, Problem

_WALK_ACCEPTANCE, _SHARED_ACCEPTANCE = 0.44, 0.3


class Sampler:
    """A kernel that leaves p(phi | y; theta, f) unchanged, and the tuning of its proposals.

    A sweep is one jump and then one random walk for each random effect. Jumps come from the prior, in turn for all
    of a subject's effects and for one of them, and so can cross between modes. The walks follow the columns of a
    factor of each subject's approximate posterior covariance.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        structure = problem.structure
        self.random = np.flatnonzero(structure.random).tolist()
        # Under REML the covariates' effects join in, since Gibbs draws alone move them slowly where data are weak.
        slopes = (np.arange(len(structure.targets)) >= len(problem.spreads)) & problem.restricted
        self.shared = (~structure.latent & ~structure.anchored) | slopes
        self._has_shared = bool(self.shared.any())
        self.scales = [2.4] * len(problem.spreads)
        self.shared_scale = 2.4 / np.sqrt(max(self.shared.sum(), 1))
        self._steps = 0.1 * problem.spreads
        self._sweeps = 0

    def measure(self, mean: Mean, chains: Chains) -> None:
        """Measure the likelihood's curvature where the chains are, by secants as wide as the posterior."""
        self.curvature = linearise(mean, chains.effects, self._steps).curvature.mean(axis=0)

    def shape_proposals(self, parameters: Parameters) -> None:
        """Fit the proposals to the last measured curvature and to theta."""
        marginal = Marginal(self.problem, self.curvature, parameters)
        # Upper triangular, so that walks on the first effects leave the later ones, which shift a rough f, alone.
        self.factors = square_root(marginal.conditional_covariance[:, ::-1, ::-1])[:, ::-1, ::-1].copy()
        widths = np.sqrt((self.factors**2).sum(axis=2))
        self._steps = np.maximum(widths, 1e-3 * self.problem.spreads)
        if self._has_shared:
            self._shared_factor = square_root(stable_inverse(marginal.fixed_information[self.shared][:, self.shared]))
            self._compensation = parameters.covariance @ marginal.weights

    def update(
        self, chains: Chains, mean: Mean, parameters: Parameters, n_sweeps: int, gain: float, rng: np.random.Generator
    ) -> Array:
        """Move the chains in place, and return the residual sums of squares (m, N). `gain` is the rate of tuning."""
        structure, effects, variance = self.problem.structure, chains.effects, parameters.residual_variance
        precision = parameters.precision
        root = parameters.root
        centres, squares, proposal = structure.means(chains.fixed), mean.squares(effects), np.empty_like(effects)
        all_normals = rng.standard_normal((n_sweeps, 2, *effects.shape))
        all_tolerances = rng.standard_exponential((n_sweeps, 1 + len(self.random), *squares.shape))
        for normals, tolerances in zip(all_normals, all_tolerances, strict=True):
            self._sweeps += 1
            single = -1 if self._sweeps % 2 else self.random[self._sweeps // 2 % len(self.random)]
            _jump(effects, centres, root, precision, single, normals[0], proposal)
            _accept(
                effects, proposal, centres, precision, False, squares, mean.squares(proposal), variance, tolerances[0]
            )
            for k, tolerance in zip(self.random, tolerances[1:], strict=True):
                _walk(effects, self.factors, k, self.scales[k], normals[1], proposal)
                rate = _accept(
                    effects, proposal, centres, precision, True, squares, mean.squares(proposal), variance, tolerance
                )
                self.scales[k] *= 1 + gain * (rate - _WALK_ACCEPTANCE)
            if self._has_shared:
                self._move_shared(chains, mean, centres, precision, squares, variance, gain, rng)
        return squares

    def _move_shared(
        self,
        chains: Chains,
        mean: Mean,
        centres: Array,
        precision: Array,
        squares: Array,
        variance: float,
        gain: float,
        rng: np.random.Generator,
    ) -> None:
        """A random walk on the fixed effects that have no random part; the random effects move to make up for it.

        Under REML each chain has its own values. Under ML the chains share them, so that they follow the likelihood
        raised to the number of chains, which concentrates at its maximum.
        """
        n_chains = len(squares)
        copies = 1 if self.problem.restricted else n_chains
        noise = rng.standard_normal((n_chains // copies, self.shared.sum())) * self.shared_scale / np.sqrt(copies)
        step = np.zeros(chains.fixed.shape)
        step[:, self.shared] = noise @ self._shared_factor.T
        shift = self.problem.structure.means(step)
        proposal = chains.effects + shift - apply(self._compensation, shift)
        proposed = mean.squares(proposal)
        prior = quadratic_form(proposal - centres - shift, precision) - quadratic_form(
            chains.effects - centres, precision
        )
        shrinkage = (step * (step + 2 * chains.fixed)) @ self.problem.structure.shrinkage
        change = (((proposed - squares) / variance + prior).sum(axis=1) + shrinkage).reshape(len(noise), -1).sum(axis=1)
        taken = np.repeat(change < 2 * rng.standard_exponential(len(noise)), copies)
        chains.effects[taken], squares[taken] = proposal[taken], proposed[taken]
        chains.fixed[taken] += step[taken]
        centres[taken] += shift[taken]
        self.shared_scale *= 1 + gain * (taken.mean() - _SHARED_ACCEPTANCE)


@compiled
def _jump(
    effects: Array, centres: Array, root: Array, precision: Array, single: int, normals: Array, out: Array
) -> None:
    """Propose from the prior: all the effects, or if `single` is not negative, that one given the others."""
    n_chains, n_subjects, n_effects = effects.shape
    for chain in range(n_chains):
        for i in range(n_subjects):
            for j in range(n_effects):
                value = effects[chain, i, j]
                if single < 0:
                    value = centres[chain, i, j]
                    for k in range(j + 1):
                        value += root[j, k] * normals[chain, i, k]
                elif j == single:
                    value += normals[chain, i, j] / np.sqrt(precision[j, j])
                    for k in range(n_effects):
                        value -= precision[j, k] * (effects[chain, i, k] - centres[chain, i, k]) / precision[j, j]
                out[chain, i, j] = value


@compiled
def _walk(effects: Array, factors: Array, column: int, scale: float, normals: Array, out: Array) -> None:
    for chain in range(len(effects)):
        for i in range(effects.shape[1]):
            for j in range(effects.shape[2]):
                out[chain, i, j] = effects[chain, i, j] + scale * normals[chain, i, column] * factors[i, j, column]


@compiled
def _accept(
    effects: Array,
    proposal: Array,
    centres: Array,
    precision: Array,
    with_prior: bool,
    squares: Array,
    proposed: Array,
    variance: float,
    tolerances: Array,
) -> float:
    """Take each subject's proposal or not, and return the share taken. `tolerances` are minus log uniforms."""
    n_chains, n_subjects, n_effects = effects.shape
    taken = 0
    for chain in range(n_chains):
        for i in range(n_subjects):
            change = (proposed[chain, i] - squares[chain, i]) / variance
            if with_prior:
                for j in range(n_effects):
                    for k in range(n_effects):
                        total = proposal[chain, i, k] + effects[chain, i, k] - 2 * centres[chain, i, k]
                        change += (proposal[chain, i, j] - effects[chain, i, j]) * precision[j, k] * total
            if change < 2 * tolerances[chain, i]:
                taken += 1
                squares[chain, i] = proposed[chain, i]
                for j in range(n_effects):
                    effects[chain, i, j] = proposal[chain, i, j]
    return taken / (n_chains * n_subjects)
