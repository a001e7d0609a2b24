"""The noise and Gamma together, in the linearised model with the random effects integrated out.

A long range competes with the level effect, and EM would crawl between them. This likelihood has no such trouble, so
it chooses the noise, starts its parameters, and gives their standard errors.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from snmmstudy.estimation.base.compiling import compiled
from snmmstudy.estimation.base.numerics import Array, cholesky, stable_inverse
from snmmstudy.estimation.base.panel import Panel
from snmmstudy.estimation.linearised.local import slopes
from snmmstudy.estimation.models.effects import Structure
from snmmstudy.estimation.noise import scoring
from snmmstudy.estimation.noise.kinds import Kind
from snmmstudy.estimation.noise.law import DEPARTURE, NUGGET, SCALED, Noise
from snmmstudy.estimation.noise.scoring import Residuals
from snmmstudy.estimation.problem.means import Mean

_ENOUGH_SUBJECTS, _ENOUGH_ROWS = 500, 10_000  # to choose a kind of noise
_DRIFT = 1.0  # the prior SD of a change in Gamma's log SDs, which keeps a variance from the zero that absorbs EM
# The log-likelihood that a kind must gain to be chosen. White noise passes each in about one data set of a hundred.
_PRICES = {"exponential": 4.0, "matern32": 4.0, "proportional": 2.0, "combined": 3.0, "power": 3.0, "smooth": 4.0}


def surplus(panel: Panel) -> int:
    """How many times over a study has the data that it takes to choose a kind of noise."""
    return min(len(panel.counts) // _ENOUGH_SUBJECTS, len(panel) // _ENOUGH_ROWS)


class Candidate(NamedTuple):
    """A fitted noise."""

    noise: Noise
    covariance: Array  # (p, p), Gamma
    value: float  # the log-likelihood, less the kind's price


@dataclass(frozen=True, eq=False)
class Working:
    """w = r + Z eta for m values of the effects. About posterior draws it follows the linear mixed model."""

    panel: Panel
    structure: Structure
    seen: Residuals
    columns: Array  # (1 + p, m, n), w and Z

    @classmethod
    def about(
        cls, mean: Mean, structure: Structure, effects: Array, deviations: Array, steps: Array, seen: Residuals
    ) -> "Working":
        """The model about effects (m, N, p) with these eta and residuals, by differences with `steps` (N, p)."""
        design = slopes(mean, effects, steps)
        working = seen.values + np.einsum("pmn,mnp->mn", design, deviations[:, mean.panel.subjects])
        return cls(mean.panel, structure, seen, np.concatenate([working[None], design]))

    def thinned(self) -> "Working":
        """Some of a large study's subjects. With all, the least misfit of an early iteration would look real."""
        if (stride := surplus(self.panel)) < 2:
            return self
        rows = np.flatnonzero(self.panel.subjects % stride == 0)
        seen = Residuals._make(None if x is None else x.take(rows, axis=1) for x in self.seen)
        return Working(self.panel.take(rows), self.structure, seen, self.columns.take(rows, axis=2))

    def _innovations(self, noise: Noise, free: Array, covariances: Array) -> tuple[Array, Array]:
        white, log_sds = scoring.whitened(noise, self.panel, self.seen, free, self.columns)
        (innovations, variances), p = np.empty((2, *white.shape[1:])), len(white) - 1
        room = np.empty((p, p)), np.empty(p), np.empty(p)
        _absorb(white, np.ascontiguousarray(covariances), self.panel.starts, room, innovations, variances)
        return innovations, log_sds + np.log(variances) / 2

    def fit(self, noise: Noise, covariance: Array) -> Candidate:
        """The best parameters of this kind, from these."""
        size, root, entries = noise.free.sum(), cholesky(covariance), np.tril(self.structure.estimated)
        n_entries, (means, precisions) = entries.sum(), (x[noise.free] for x in noise.prior())
        means, precisions = np.append(means, np.zeros(n_entries)), np.append(precisions, np.full(n_entries, _DRIFT**-2))

        def covariances(points: Array) -> Array:
            changes, places = np.zeros((len(points), *root.shape)), np.arange(len(root))
            changes[:, entries] = points[:, size:]
            changes[:, places, places] = np.exp(changes[:, places, places])
            return root @ changes @ (root @ changes).transpose(0, 2, 1)

        def slope_at(point: Array) -> scoring.Slope:
            slope = scoring.differentiate(lambda x: self._innovations(noise, x[:, :size], covariances(x)), point)
            return slope.with_prior(point - means, precisions)

        point, value = scoring.maximise(slope_at, np.append(noise.values[noise.free], np.zeros(n_entries)), 14, 0.1)
        values = noise.values.copy()
        values[noise.free] = point[:size]
        return Candidate(noise.at(values), covariances(point[None])[0], value - _price(noise.kind))

    def uncertainty(self, noise: Noise, covariance: Array, spreads: Array) -> Array:
        """The covariance of the estimates of Gamma's entries, as in `Structure.pairs`, sigma^2 and the free values."""
        pairs, size = self.structure.pairs, noise.free.sum()
        widths = np.sqrt(covariance.diagonal() + 1e-6 * spreads**2)
        units = np.zeros((len(pairs), *covariance.shape))
        for unit, (j, k) in zip(units, pairs, strict=True):
            unit[j, k] = unit[k, j] = widths[j] * widths[k]

        def innovations(x: Array) -> tuple[Array, Array]:
            return self._innovations(noise, x[:, -size:], covariance + np.tensordot(x[:, :-size], units, 1))

        slope = scoring.differentiate(innovations, np.append(np.zeros(len(pairs)), noise.values[noise.free]))
        information = slope.information + np.diag(np.append(np.zeros(len(pairs)), noise.prior()[1][noise.free]))
        moved = noise.nudged(1e-5)
        variances = (
            np.square(noise.sds(self.panel.times, noise.followed(self.seen.means, self.seen.levels), moved))
            .sum(axis=0)
            .mean(axis=(0, 2))
        )
        gradient = np.append(np.zeros(len(pairs)), variances[1:] - variances[0]) / 1e-5
        change = np.insert(np.diag(np.append(units.max(axis=(1, 2)), np.ones(size))), len(pairs), gradient, axis=0)
        return change @ stable_inverse(information) @ change.T


def _price(kind: Kind) -> float:
    """Noise that is not white in one way seldom is in the other, so the two together are cheaper."""
    return sum(_PRICES.get(name, 0) for name in kind) - (kind.correlated and kind.variance != "constant")


def choose(working: Working, asked: Kind, noise: Noise, covariance: Array) -> Candidate:
    """The best noise that `asked` allows: each open key in turn, from the current noise."""
    working = working.thinned()
    best = working.fit(noise, covariance)
    variances: Sequence[str] = ("constant", "smooth")
    if (working.seen.means > 0).all():
        variances = (*variances, *(SCALED if noise.scales.exact else ()))
    options = {
        "correlation": ("none", "exponential", "matern32") if working.panel.counts.max() > 1 else (),
        "variance": variances,
    }
    for key, names in options.items():
        start = best
        for name in names if getattr(asked, key) == "auto" else ():
            if name != getattr(start.noise.kind, key):
                other = _as_kind(start.noise, start.noise.kind._replace(**{key: name}), asked, working)
                best = max(best, working.fit(other, covariance), key=lambda candidate: candidate.value)
    return best


def _as_kind(noise: Noise, kind: Kind, asked: Kind, working: Working) -> Noise:
    """A start for another kind, with all that it shares with this one."""
    variance = noise.variance(working.panel.times, noise.followed(working.seen.means, working.seen.levels)).mean()
    other = Noise.initial(kind, noise.scales, variance, asked.correlation in ("auto", "two_scales"))
    shared = noise.free & other.free
    if kind.correlated != noise.kind.correlated or kind.variance in SCALED:
        shared[[NUGGET, DEPARTURE]] = False
    return other.at(np.where(shared, noise.values, other.values)).with_shares(noise.shares)


@compiled
def _absorb(
    white: Array, covariances: Array, starts: Array, room: tuple[Array, ...], innovations: Array, variances: Array
) -> None:
    """Recursive least squares on whitened w and Z (1 + p, m, B, n): the innovations, whitened, and their variances."""
    p, (spread, centre, pull) = len(white) - 1, room
    for chain in range(white.shape[1]):
        for b in range(white.shape[2]):
            for i in range(len(starts) - 1):
                for j in range(p):
                    centre[j] = 0.0
                    for k in range(p):
                        spread[j, k] = covariances[b, j, k]
                for row in range(starts[i], starts[i + 1]):
                    surprise, variance = white[0, chain, b, row], 1.0
                    for j in range(p):
                        total = 0.0
                        for k in range(p):
                            total += spread[j, k] * white[1 + k, chain, b, row]
                        pull[j] = total
                        surprise -= white[1 + j, chain, b, row] * centre[j]
                        variance += white[1 + j, chain, b, row] * total
                    variance = max(variance, 1.0)
                    for j in range(p):
                        gain = pull[j] / variance
                        centre[j] += gain * surprise
                        for k in range(p):
                            spread[j, k] -= gain * pull[k]
                    innovations[chain, b, row], variances[chain, b, row] = surprise / math.sqrt(variance), variance
