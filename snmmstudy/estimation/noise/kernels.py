"""Covariance kernels of a subject's departure from its curve, in state-space form (Hartikainen and Särkkä 2010).

A kernel is a stationary Gauss-Markov process x(t) with one or two entries. Over a gap d it moves by the transition
matrix T(d), its stationary covariance is P, and the departure is h'x. Its correlation is then h' T(d) P h / h' P h.
"""

from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
from scipy.special import expit

from snmmstudy.estimation.base.numerics import Array
from snmmstudy.estimation.noise.parts import Part, Reported, Units, parameter

Matrix = list[list[Any]]  # by rows; each entry is a number or an array
_FAR = 60.0  # ranges, beyond which nothing is remembered; a longer gap would only make the arithmetic underflow


@dataclass(frozen=True, eq=False)
class Kernel(Part):
    """The correlation of a subject's departures. Subclass it, as a frozen dataclass, for a kernel of your own.

    Give the class a `name` and a `transition`, and declare any further parameters with `parameter`. Override
    `stationary_covariance` and `observation_model` unless they are the identity and the state's first entry.

    Examples
    --------
    The simplest, whose correlation over a gap of d ranges is ``exp(-d)``:

    >>> from dataclasses import dataclass
    >>> import numpy as np
    >>> from snmmstudy import SNMM
    >>> from snmmstudy.estimation.noise import Kernel
    >>> @dataclass(frozen=True, eq=False)
    ... class Fading(Kernel):
    ...     name = "fading"
    ...
    ...     def transition(self, gaps):
    ...         return [[np.exp(-gaps)]]
    >>> model = SNMM("shape_invariant", noise={"correlation": Fading})
    """

    log_range: Any = parameter(-1.5, prior_mean=-1.0, prior_sd=1.0, vague_sd=3.0)  # as a share of the times' span
    # The weight of the quantile axis in the measure of distance. At None, distances are in plain time.
    logit_axis_weight: Any = parameter(None, prior_sd=1.5)

    is_correlated: ClassVar[bool] = True
    uses_quantile_axis: ClassVar[bool] = False  # even when the user names it; under `auto` every kernel may

    def transition(self, gaps: Array) -> Matrix:
        """The state's transition matrix T, 1 by 1 or 2 by 2, for gaps that are measured in ranges."""
        raise NotImplementedError

    def stationary_covariance(self) -> Matrix | None:
        """The state's stationary covariance P; or None for the identity."""
        return None

    def observation_model(self) -> list[Any]:
        """The weights h that make the departure from the state's entries."""
        return [1.0, 0.0]

    def on_quantile_axis(self, units: Units) -> Self:
        """With distances that may shrink where the times are sparse, unless the times are even anyway."""
        return replace(self, logit_axis_weight=0.0) if self.is_correlated and not units.time_axis.is_straight else self

    def positions(self, times: Array, units: Units) -> Array:
        """The times (n,) in ranges."""
        if self.logit_axis_weight is None:
            return times / units.time_axis.span * np.exp(-self.log_range)
        return units.time_axis(times, expit(self.logit_axis_weight)) * np.exp(-self.log_range)

    def standard_transitions(self, gaps: Array) -> Array:
        """T (..., 2, 2) as the filters take it: for a state whose P is I, and whose first entry is the departure.

        So its first entry is the correlation over the gap.
        """
        transitions = _stacked(self.transition(np.minimum(gaps, _FAR)), gaps.shape)
        covariance = self.stationary_covariance()
        if covariance is None and type(self).observation_model is Kernel.observation_model:
            return transitions
        # Whiten the state by the factor L of P, and then rotate L'h onto the first axis.
        shape = (*gaps.shape[:-1], 1)
        root = np.linalg.cholesky(_stacked(covariance or [], shape, diagonal=1.0))
        loadings = _stacked([self.observation_model()], shape) @ root
        angle = np.arctan2(loadings[..., 0, 1], loadings[..., 0, 0])
        rotation = _stacked([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]], shape)
        basis = root @ rotation
        return np.linalg.inv(basis) @ transitions @ basis

    def reported(self, units: Units, total_sd: Array) -> list[Reported]:
        reach = np.exp(self.log_range) * units.time_axis.span
        rows = [Reported("range", reach, "range of the serial correlation", "log"), *self.own_reported(units, reach)]
        if self.logit_axis_weight is not None:
            rows.append(
                Reported("warp", expit(self.logit_axis_weight), "how far the range follows the visits", "logit")
            )
        return rows

    def own_reported(self, units: Units, reach: Array) -> list[Reported]:
        """The parameters that this kernel adds to those of every kernel. `reach` is the range in the user's time."""
        everything = super().reported(units, np.ones(1))
        return [row for row in everything if row.name not in ("log_range", "logit_axis_weight")]


def _stacked(matrix: Matrix, shape: tuple[int, ...], diagonal: float = 0.0) -> Array:
    """A matrix of arrays as an array (*shape, 2, 2) of matrices. Entries that it lacks come from `diagonal` times I."""
    stack = np.zeros((*shape, 2, 2))
    if diagonal:
        stack += diagonal * np.eye(2)
    for j, row in enumerate(matrix):
        for k, entry in enumerate(row):
            stack[..., j, k] = entry
    return stack


@dataclass(frozen=True, eq=False)
class White(Kernel):
    """No correlation: subjects have no departures, and all the noise is the nugget."""

    log_range: Any = parameter(None)

    name = "none"
    penalty = 0.0
    is_correlated = False

    def transition(self, gaps: Array) -> Matrix:
        return [[0.0]]

    def positions(self, times: Array, units: Units) -> Array:
        return times

    def reported(self, units: Units, total_sd: Array) -> list[Reported]:
        return []


@dataclass(frozen=True, eq=False)
class Exponential(Kernel):
    """The Ornstein-Uhlenbeck process, as in R's `corExp`: a correlation of exp(-d)."""

    name = "exponential"
    description = "roughly (exponential)"

    def transition(self, gaps: Array) -> Matrix:
        return [[np.exp(-gaps)]]


@dataclass(frozen=True, eq=False)
class Matern32(Kernel):
    """A correlation of (1 + x) exp(-x), with x = sqrt(3) d. The state is the departure and its scaled slope."""

    name = "matern32"
    description = "smoothly (Matern 3/2)"

    def transition(self, gaps: Array) -> Matrix:
        x = np.sqrt(3) * gaps
        decay = np.exp(-x)
        coupling = x * decay
        return [[decay + coupling, coupling], [-coupling, decay - coupling]]


@dataclass(frozen=True, eq=False)
class TwoScales(Kernel):
    """The sum of a lasting and a brief exponential process: a correlation of (1 - s) exp(-d) + s exp(-d / r)."""

    logit_brief_share: Any = parameter(-1.0, prior_sd=2.0)  # s
    logit_brief_ratio: Any = parameter(-4.0, prior_mean=-4.0, prior_sd=2.5)  # r

    name = "two_scales"
    description = "both briefly and lastingly (two exponentials)"
    uses_quantile_axis = True

    def transition(self, gaps: Array) -> Matrix:
        brief_gaps = np.minimum(gaps / expit(self.logit_brief_ratio), _FAR)
        return [[np.exp(-gaps), 0.0], [0.0, np.exp(-brief_gaps)]]

    def observation_model(self) -> list[Any]:
        return [np.sqrt(expit(-self.logit_brief_share)), np.sqrt(expit(self.logit_brief_share))]

    def own_reported(self, units: Units, reach: Array) -> list[Reported]:
        return [
            Reported("brief_share", expit(self.logit_brief_share), "brief share of the departures", "logit"),
            Reported("brief_range", reach * expit(self.logit_brief_ratio), "range of the brief correlation", "log"),
        ]


KERNELS: dict[str, type[Kernel]] = {kind.name: kind for kind in (White, Exponential, Matern32, TwoScales)}
