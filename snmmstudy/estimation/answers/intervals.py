"""From the draws of a quantity to its interval, its standard error and its p-value; alone, or jointly with others."""

from typing import NamedTuple

import numpy as np
from scipy.special import stdtr, stdtrit

from snmmstudy.errors import warn
from snmmstudy.estimation.base.numerics import Array
from snmmstudy.estimation.results import bands

FEW_DF = 3.5  # below it, a 95% interval is over half again as wide as with a known variance
_HUGE = 1e300  # stands for an open end while quantiles are interpolated
_LEAST_COUNT = 20  # of draws beyond a statistic, for their share to be its p-value


class Spread(NamedTuple):
    """k estimates, and how far their draws reach on each side, in what would be standard errors for Student's t.

    So an interval may be skewed, and a 95% interval leaves zero exactly where the p-value is under 0.05.
    """

    estimate: Array  # (k,)
    below: Array  # (k,)
    above: Array  # (k,)
    df: Array | float

    @classmethod
    def of(cls, values: Array, df: Array | float) -> "Spread":
        """From the estimates and then the draws, (1 + D, k)."""
        lower, upper = limits(values, 0.95)
        with np.errstate(invalid="ignore"):
            below, above = np.nan_to_num([values[0] - lower, upper - values[0]], nan=np.inf, posinf=np.inf)
        return cls(values[0], below / stdtrit(df, 0.975), above / stdtrit(df, 0.975), df)

    @property
    def std_error(self) -> Array:
        """The mean of the two sides."""
        return (self.below + self.above) / 2

    def p_values(self, nulls: Array | float = 0.0) -> Array:
        """Two-sided, against the values `nulls` (..., k)."""
        with np.errstate(invalid="ignore", divide="ignore"):
            gaps = self.estimate - nulls
            statistics = np.abs(gaps) / np.where(gaps > 0, self.below, self.above)
        return 2 * stdtr(self.df, -np.nan_to_num(statistics, nan=0.0, posinf=_HUGE))

    def stretched(self, level: float) -> tuple[Array, Array]:
        """The limits at a level beyond the draws' reach."""
        critical_value = stdtrit(self.df, (1 + level) / 2)
        with np.errstate(invalid="ignore"):
            lower, upper = self.estimate - critical_value * self.below, self.estimate + critical_value * self.above
        return np.where(np.isnan(lower), -np.inf, lower), np.where(np.isnan(upper), np.inf, upper)


def limits(values: Array, level: float) -> tuple[Array, Array]:
    """The pointwise limits (k,) of values (1 + D, k). A draw may be infinite; one that is NaN counts on both sides."""
    if np.isfinite(values).all():
        return bands.pointwise(values[0], values[1:], level)
    lowest, highest = (np.nan_to_num(values, nan=end, posinf=_HUGE, neginf=-_HUGE) for end in (-_HUGE, _HUGE))
    ends = np.array(
        [bands.pointwise(lowest[0], lowest[1:], level)[0], bands.pointwise(highest[0], highest[1:], level)[1]]
    )
    lower, upper = np.where(np.abs(ends) > 1e-20 * _HUGE, np.copysign(np.inf, ends), ends)
    return lower, upper


def jointly(spread: Spread, draws: Array, level: float) -> tuple[Array, Array, Array]:
    """The limits and the p-values (k,) that hold for all k at once, by the largest t of the `draws` (D, k).

    They lie between the unadjusted ones and Bonferroni's, which take over where the draws are too few.
    """
    count = len(spread.estimate)
    least_p_values = np.sort(spread.p_values(draws).min(axis=1))
    error_rate = np.clip(np.quantile(least_p_values, 1 - level), (1 - level) / count, 1 - level)
    p_values = spread.p_values()
    shares = np.maximum(np.searchsorted(least_p_values, p_values, "right"), _LEAST_COUNT) / len(draws)
    return *spread.stretched(1 - error_rate), np.clip(shares, p_values, count * p_values)


def warn_if_few(df: float, what: str) -> None:
    """Say why an answer is wide."""
    if df < FEW_DF:
        warn(
            f"Too few subjects or clusters show how much {what} varies ({df:.1f} degrees of freedom), so the answer "
            "is wide."
        )
