"""What differs between ML and REML: the sufficient statistics and the M step (the paper's sections 2.1 and 2.2)."""

from functools import cached_property

import numpy as np

from snmmstudy.estimation.base.compiling import compiled
from snmmstudy.estimation.base.numerics import Array
from snmmstudy.estimation.models.effects import Parameters, deviate
from snmmstudy.estimation.problem.state import Chains, Problem, flatten, unflatten

Statistics = list[Array]


class _Criterion:
    def __init__(self, problem: Problem, start: Parameters, curve_is_drawn: bool) -> None:
        self.structure, self.start, self.n_observations = problem.structure, start, len(problem.panel)
        self.free = self.structure.latent & ~self.structure.anchored
        self.integrated = self.structure.latent & self.structure.anchored & curve_is_drawn
        self._integrates, self._anchors = self.integrated.any(), self.structure.anchored.any()
        self.origin = self.structure.means(start.fixed[None])
        self.n_subjects = len(self.structure.covariates)


class MaximumLikelihood(_Criterion):
    """The missing data are phi. Statistics are taken about the starting means, so that no digits cancel."""

    def statistics(self, chains: Chains, squares: Array, current: Parameters, rng: np.random.Generator) -> Statistics:
        """s1, s2 and s3, averaged over the chains; and the sampled fixed effects that have no random part."""
        deviations = chains.effects - self.origin
        if self._integrates:  # means that only place f are integrated out with it
            noise = rng.standard_normal(chains.fixed.shape)
            drawn = self.structure.regress(chains.effects, current.precision, chains.fixed, self.integrated, noise)
            deviations -= self.structure.means(drawn - chains.fixed)
        flat = deviations.reshape(-1, deviations.shape[-1])
        n_chains = len(squares)
        return [
            deviations.sum(axis=0) / n_chains,
            flat.T @ flat / n_chains,
            squares.sum() / n_chains,
            chains.fixed[0].copy(),
        ]

    def maximise(self, statistics: Statistics, chains: Chains, current: Parameters) -> Parameters:
        """The M step. The chains then draw about the new beta."""
        first, second, squares, sampled = statistics
        structure = self.structure
        start = self.start.fixed[None]
        change = structure.regress(first + self.origin, current.precision, start, self.free) - start
        means = structure.means(change)[0]
        cross = means.T @ (first - means / 2)
        scatter = second - cross - cross.T  # the sum of E (phi_i - A_i beta)(phi_i - A_i beta)'
        fixed = np.where(self.free, self.start.fixed + change[0], sampled)
        np.copyto(chains.fixed, fixed, where=self.free)
        return Parameters(fixed, scatter * structure.estimated / self.n_subjects, float(squares) / self.n_observations)


class RestrictedLikelihood(_Criterion):
    """The missing data are phi and beta, which has a flat prior.

    The statistics are laid out like a row of the trace.
    """

    @cached_property
    def _shares(self) -> Array:
        theta = Parameters(np.ones(len(self.free)), self.structure.estimated / self.n_subjects, 1 / self.n_observations)
        return flatten(theta)

    def statistics(self, chains: Chains, squares: Array, current: Parameters, rng: np.random.Generator) -> Statistics:
        """Draw each chain's beta given its phi; return beta, s1 and s2, averaged over the chains."""
        structure = self.structure
        precision, noise = current.precision, rng.standard_normal((2, *chains.fixed.shape))
        chains.fixed = drawn = structure.regress(chains.effects, precision, chains.fixed, self.free, noise[0])
        if self._anchors:
            # Anchoring only fixes where f sits. Gamma must still pay for not knowing those means.
            drawn = structure.regress(chains.effects, precision, chains.fixed, structure.latent, noise[1])
        row, room = np.zeros(len(self._shares)), np.empty(len(precision))
        _average(structure.covariates, structure.targets, chains.effects, chains.fixed, drawn, squares, room, row)
        return [row]

    def maximise(self, statistics: Statistics, chains: Chains, current: Parameters) -> Parameters:
        """The M step."""
        return unflatten(statistics[0] * self._shares, len(current.covariance))


@compiled
def _average(
    covariates: Array,
    targets: Array,
    effects: Array,
    fixed: Array,
    drawn: Array,
    squares: Array,
    room: Array,
    row: Array,
) -> None:
    """The mean over chains of `fixed`, of the effects' scatter about `drawn`, and of the total squares."""
    share, first, size = 1 / len(effects), len(targets), len(room)
    for chain in range(len(effects)):
        for j in range(first):
            row[j] += share * fixed[chain, j]
        for i in range(len(covariates)):
            deviate(covariates, targets, effects, drawn, chain, i, room)
            row[len(row) - 1] += share * squares[chain, i]
            for j in range(size):
                for k in range(j + 1):
                    row[first + j * size + k] += share * room[j] * room[k]
    for j in range(size):
        for k in range(j):
            row[first + k * size + j] = row[first + j * size + k]
