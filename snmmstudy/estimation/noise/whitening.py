"""The one operation that the algorithms need of the noise: whitening each subject's residuals."""

from dataclasses import dataclass, replace

import numpy as np

from snmmstudy.estimation.base.numerics import Array
from snmmstudy.estimation.base.panel import Panel
from snmmstudy.estimation.noise import filtering
from snmmstudy.estimation.noise.latent import Hidden
from snmmstudy.estimation.noise.law import Noise


@dataclass(frozen=True, eq=False)
class Whitener:
    """Turns the residuals of m chains into independent ones of variance `unit`. White noise needs none.

    More than m series of means take the chains in turn.
    """

    noise: Noise
    unit: float
    steps: Array  # (m or 1, n, 8)
    responses: Array  # (m or 1, n); a censored one is a chain's draw

    @classmethod
    def of(
        cls,
        noise: Noise,
        panel: Panel,
        levels: Array,
        unit: float,
        hidden: Hidden,
    ) -> "Whitener":
        """The whitener of a panel at the `levels` that its variance follows."""
        excess = hidden.excess
        if noise.follows_draws and excess is not None:  # `residuals` divides by the multiplier
            excess = excess / noise.multiplier(levels) ** 2
        turns, loads, nuggets = noise.layout(panel, None if noise.follows_draws else levels, excess)
        steps = filtering.plan(turns, loads / np.sqrt(unit), nuggets / unit)
        return cls(noise, unit, steps, panel.responses[None] if hidden.responses is None else hidden.responses)

    def first(self) -> "Whitener":
        """That of the first chain alone."""
        return replace(self, steps=self.steps[:1], responses=self.responses[:1])

    def raw(self, means: Array) -> Array:
        """The residuals (R, n) about these means."""
        return (self.responses - means.reshape(-1, *self.responses.shape)).reshape(means.shape)

    def residuals(self, means: Array, levels: Array | None = None) -> Array:
        """The whitened residuals (R, n). A variance that follows the draws is taken at `levels`, or at the means."""
        residuals = self.raw(means)
        if self.noise.follows_draws:
            scale = self.noise.multiplier(means if levels is None else levels)
            residuals = (residuals.reshape(-1, *scale.shape) / scale).reshape(means.shape)
        return filtering.whiten(self.steps, residuals)

    def squares(self, means: Array) -> Array:
        """Each row's share (R, n) of `unit` times the deviance, less what does not depend on the means."""
        squares = self.residuals(means) ** 2
        return squares + 2 * self.unit * np.log(self.noise.multiplier(means)) if self.noise.follows_draws else squares
