"""An axis on which the observations are spread more evenly: people measure densely where things change quickly."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from snmmstudy.estimation.base.numerics import Array

_NODES = 129
_BANDWIDTH = 0.05  # as a share of the observations
_STRENGTH = 0.8  # the usual share of the distribution function in the axis


@dataclass(frozen=True, eq=False)
class QuantileAxis:
    """Maps the range of some points to [0, 1], by a mixture of the straight line and their distribution function."""

    quantiles: Array  # smoothed, at equal steps

    @classmethod
    def of(cls, points: Array) -> "QuantileAxis":
        """The warp of points (n,). Evenly spaced ones give a straight line, however often each is repeated."""
        distinct, counts = np.unique(points, return_counts=True)
        if len(distinct) < 2:
            return cls(distinct[0] + np.linspace(0, 1, _NODES))
        ranks = np.cumsum(counts) - counts / 2
        spacings = np.diff(np.interp(np.linspace(ranks[0], ranks[-1], _NODES), ranks, distinct))
        weights = np.exp(-0.5 * (np.arange(-25, 26) / (_BANDWIDTH * len(spacings))) ** 2)
        spacings = np.convolve(np.pad(spacings, 25, "symmetric"), weights / weights.sum(), "valid")
        return cls(distinct[0] + np.append(0, np.cumsum(spacings)))

    @property
    def span(self) -> float:
        """The length of the range."""
        return float(self.quantiles[-1] - self.quantiles[0])

    @property
    def is_straight(self) -> bool:
        """Whether the points are spread about evenly as they are."""
        return bool(np.abs(self(self.quantiles, 0.0) - self(self.quantiles, 1.0)).max() < 0.06)

    def __call__(self, x: Array, strength: float | Array = _STRENGTH) -> Array:
        """The places of x on the axis, which goes on beyond the range."""
        last, straight, shares = self._last[0]
        if last is not x:  # a fit asks for the same times at every iteration
            straight = (x - self.quantiles[0]) / self.span
            shares = _extended(x, self.quantiles, np.linspace(0, 1, len(self.quantiles)))
            self._last[0] = x, straight, shares
        return straight + strength * (shares - straight)

    @cached_property
    def _last(self) -> list[tuple[Array, Array, Array]]:
        return [(np.empty(0),) * 3]

    def inverse(self, places: Array) -> Array:
        """The points at these places."""
        return _extended(places, self(self.quantiles), self.quantiles)


def _extended(x: Array, nodes: Array, values: Array) -> Array:
    """Linear interpolation, whose end pieces go on."""
    slopes = (values[[1, -1]] - values[[0, -2]]) / (nodes[[1, -1]] - nodes[[0, -2]])
    return (
        np.interp(x, nodes, values) + slopes[0] * np.minimum(x - nodes[0], 0) + slopes[1] * np.maximum(x - nodes[-1], 0)
    )
