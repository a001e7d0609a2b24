"""The part of an iteration that finds the noise: its kind during the burn-in, and its parameters throughout."""

from dataclasses import replace

import numpy as np

from snmmstudy.estimation.base.numerics import Array
from snmmstudy.estimation.base.warp import Warp
from snmmstudy.estimation.linearised.variances import Working, choose
from snmmstudy.estimation.models.effects import Parameters
from snmmstudy.estimation.noise.kinds import WHITE
from snmmstudy.estimation.noise.law import Noise, Scales
from snmmstudy.estimation.noise.scoring import Residuals, complete_slope
from snmmstudy.estimation.noise.whitening import Whitener
from snmmstudy.estimation.problem.means import Mean
from snmmstudy.estimation.problem.state import Chains, Problem

_CHOOSING_ROWS = 800  # the chains that the linearised model sees hold about this many rows, and are at least one


class NoiseStep:
    """The noise's parameters have no small sufficient statistic, so they take stochastic Fisher scoring steps.

    While the noise is white there is nothing to do, and sigma^2 is the M step's.
    """

    def __init__(self, problem: Problem, burn_in: int, exact: bool) -> None:
        self.problem, self.burn_in, self.exact = problem, burn_in, exact
        self.choices = {max(burn_in * sixths // 6, 1) for sixths in (1, 3, 6)} if problem.noise != WHITE else set()
        self.noise: Noise | None = None
        self.trace: list[Array | None] = []
        self._levels = problem.panel.responses[None]

    def start(self, chains: Chains, mean: Mean, theta: Parameters) -> None:
        """Begin with a named variance, which may change the fit too much to wait for."""
        kind = self.problem.noise.settled()._replace(correlation="none")
        if self.choices:
            self._levels = self._population(chains, mean)
        if kind != WHITE:
            self.noise = Noise.initial(kind, self._scales(), theta.residual_variance)
            chains.whitener = Whitener.of(self.noise, self.problem.panel, self._levels, theta.residual_variance)

    def _population(self, chains: Chains, mean: Mean) -> Array:
        return mean.values(self.problem.structure.means(chains.fixed)).mean(axis=0, keepdims=True)

    def _scales(self) -> Scales:
        panel, levels = self.problem.panel, self._levels
        sd = float(np.std(panel.responses))
        size = max(float(np.sqrt(np.mean(levels**2))), 1e-6 * sd)
        extent = float(levels.min() + levels.max()) / 2, max(float(np.ptp(levels)), 1e-3 * sd)
        return Scales(Warp.of(panel.times), sd, extent, size, self.exact)

    def _seen(self, chains: Chains, mean: Mean) -> Residuals:
        means = mean.values(chains.effects)
        return Residuals(self.problem.panel.responses - means, means, self._levels, None)

    def working(self, chains: Chains, mean: Mean, steps: Array) -> Working:
        """The linearised model about the first few chains."""
        structure, count = self.problem.structure, min(max(_CHOOSING_ROWS // len(self.problem.panel), 1), 2)
        seen = Residuals._make(x if x is None else x[:count] for x in self._seen(chains, mean))
        deviations = chains.effects - structure.means(chains.fixed)
        return Working.about(mean.first(count), structure, chains.effects[:count], deviations[:count], steps, seen)

    def update(
        self, k: int, chains: Chains, mean: Mean, theta: Parameters, step_size: float, steps: Array
    ) -> Parameters:
        """Iteration k. Set the chains' whitener, and return theta with sigma^2 the mean variance."""
        panel = self.problem.panel
        if k in self.choices or self.noise is not None:
            seen = self._seen(chains, mean)
            rate = 1 if self.noise is None else 1 / max(k - self.burn_in + 4, 4)
            self._levels = self._levels + rate * (self._population(chains, mean) - self._levels)
        if k in self.choices:
            theta = self._choose(self.working(chains, mean, steps), theta)
        elif self.noise is not None:
            values = self.noise.values.copy()
            values[self.noise.free] += step_size * complete_slope(self.noise, panel, seen).step()
            self.noise = self.noise.at(values)
        self.trace.append(None if self.noise is None else self.noise.values)
        if self.noise is None:
            chains.whitener = None
            return theta
        variance = float(self.noise.variance(panel.times, self.noise.followed(seen.means, self._levels)).mean())
        chains.whitener = Whitener.of(self.noise, panel, self._levels, variance)
        return replace(theta, residual_variance=variance)

    def _choose(self, working: Working, theta: Parameters) -> Parameters:
        asked, noise = self.problem.noise, self.noise
        if noise is None or (asked.settled().correlated and not noise.kind.correlated):
            noise = Noise.initial(asked.settled(), self._scales(), theta.residual_variance)
        best = choose(working, asked, noise, theta.covariance)
        self.noise = None if best.noise.kind == WHITE else best.noise
        if self.noise is None and noise.kind == WHITE:
            return theta
        variance = float(
            best.noise.variance(working.panel.times, best.noise.followed(working.seen.means, self._levels)).mean()
        )
        return Parameters(theta.fixed, best.covariance * self.problem.structure.estimated, variance)

    def estimate(self, first: int) -> Noise | None:
        """The noise at the mean of its values from iteration `first`, or from the last choice if that is later."""
        if self.noise is None:
            return None
        last_choice = max((k for k in self.choices if k <= len(self.trace)), default=1)
        return self.noise.at(np.mean(np.array(self.trace[max(first, last_choice) - 1 :]), axis=0))
