"""The likelihood of variance parameters, with its score and its Fisher information, from a filter's innovations."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from snmmstudy.estimation.base.numerics import Array
from snmmstudy.estimation.base.panel import Panel
from snmmstudy.estimation.noise import filtering
from snmmstudy.estimation.noise.law import Noise

# For B sets of parameters (B, d), the whitened innovations and the logarithms of their SDs; each (m or 1, B, n).
Innovations = Callable[[Array], tuple[Array, Array]]
_STEP = 1e-5
_LONGEST = 1.5  # of a scoring step, in any one parameter


class Residuals(NamedTuple):
    """What m chains say of the noise."""

    values: Array  # (m, n)
    means: Array  # (m, n), about which they are
    levels: Array  # (1, n), the population curve
    excess: Array | None  # (m, n), of outliers


class Slope(NamedTuple):
    """A log-likelihood, averaged over the chains, with its derivatives in d parameters."""

    value: float
    score: Array  # (d,)
    information: Array  # (d, d)

    def with_prior(self, offsets: Array, precisions: Array) -> "Slope":
        """With independent normal priors, from whose means the parameters lie at `offsets`."""
        pull = precisions * offsets
        return Slope(self.value - offsets @ pull / 2, self.score - pull, self.information + np.diag(precisions))

    def step(self) -> Array:
        """Fisher's scoring step, shortened if it is long."""
        step = np.linalg.solve(self.information, self.score)
        return step * min(1, _LONGEST / max(np.abs(step).max(), 1e-300))


def whitened(noise: Noise, panel: Panel, seen: Residuals, free: Array, columns: Array) -> tuple[Array, Array]:
    """`columns` (k, m, n) whitened under B sets of the `free` values, (k, m, B, n); and the log SDs (m or 1, B, n)."""
    values = np.tile(noise.values, (len(free), 1))
    values[:, noise.free] = free
    steps = filtering.plan(*noise.layout(panel, noise.followed(seen.means, seen.levels), seen.excess, values))
    white = filtering.whiten(steps, np.repeat(columns.reshape(-1, len(panel)), len(free), axis=0))
    shape = (len(free), len(panel))
    return white.reshape(*columns.shape[:2], *shape), -np.log(steps[..., filtering.WEIGHT]).reshape(-1, *shape)


def differentiate(innovations: Innovations, point: Array) -> Slope:
    """By forward differences; the information is that of Harvey (1989, section 3.4)."""
    white, log_sds = innovations(point + _STEP * np.eye(len(point) + 1, len(point), -1))
    base, wider = white[:, :1], (log_sds[:, 1:] - log_sds[:, :1]) / _STEP
    moved = (white[:, 1:] - base) / _STEP
    score = -(moved @ base.transpose(0, 2, 1)).mean(axis=0)[:, 0] - wider.sum(axis=2).mean(axis=0)
    moved += base * wider
    information = sum(k * (x @ x.transpose(0, 2, 1)).mean(axis=0) for k, x in ((1, moved), (2, wider)))
    return Slope(
        float(-np.square(base).sum() / 2 / len(base) - log_sds[:, 0].sum() / len(log_sds)),
        score,
        np.asarray(information),
    )


def complete_slope(noise: Noise, panel: Panel, seen: Residuals) -> Slope:
    """The slope in the noise's free values given the effects and the curve, with their prior."""

    def innovations(free: Array) -> tuple[Array, Array]:
        white, log_sds = whitened(noise, panel, seen, free, seen.values[None])
        return white[0], log_sds

    point, (means, precisions) = noise.values[noise.free], noise.prior()
    return differentiate(innovations, point).with_prior(point - means[noise.free], precisions[noise.free])


def maximise(slope_at: Callable[[Array], Slope], point: Array, most_steps: int, enough: float) -> tuple[Array, float]:
    """Fisher scoring with step halving, until a step gains less than `enough`; the best point and its value."""
    best, fraction = slope_at(point), 1.0
    for _ in range(most_steps):
        if not (step := fraction * best.step()) @ best.score > enough:
            break
        if (tried := slope_at(point + step)).value > best.value:
            point, best, fraction = point + step, tried, min(2 * fraction, 1)
        else:
            fraction /= 3
    return point, best.value
