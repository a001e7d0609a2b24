"""Performance measures and their Monte Carlo errors: Morris, White and Crowther (2019), Table 6."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

Z = 1.959964
Measured = tuple[float, float]  # a measure, and its Monte Carlo error
_UNKNOWN = (np.nan, np.nan)


def mean(values: pd.Series) -> Measured:
    """Their mean, as of errors for the bias. An infinite one has no error."""
    return values.mean(), values.sem() if np.isfinite(values).all() else np.nan


def rate(hits: pd.Series) -> Measured:
    """The mean of shares, or of zeros and ones."""
    return (hits.mean(), hits.std(ddof=0) / np.sqrt(len(hits))) if len(hits) else _UNKNOWN


def wilson_interval(count: int, total: int) -> tuple[float, float]:
    """Wilson's 95% interval of a share."""
    centre, half = count + Z**2 / 2, Z * np.sqrt(count * (total - count) / total + Z**2 / 4)
    return max(centre - half, 0) / (total + Z**2), min((centre + half) / (total + Z**2), 1)


def empirical_se(estimates: pd.Series) -> Measured:
    """The estimates' standard deviation. Its error takes them to be normal."""
    if len(estimates) < 2:
        return _UNKNOWN
    deviation = estimates.std()
    return deviation, deviation / np.sqrt(2 * (len(estimates) - 1))


def model_se(std_errors: pd.Series) -> Measured:
    """The root mean square of the fits' own standard errors; or of their errors, which is the RMSE."""
    variances = std_errors**2
    root = np.sqrt(variances.mean())
    return root, variances.sem() / (2 * root) if root > 0 else np.nan


def relative_error(estimates: pd.Series, std_errors: pd.Series) -> Measured:
    """The model standard error over the empirical one, less one."""
    model, model_error = model_se(std_errors)
    empirical, empirical_error = empirical_se(estimates)
    if not (model > 0 and empirical > 0):
        return _UNKNOWN
    ratio = model / empirical
    return ratio - 1, ratio * np.hypot(model_error / model, empirical_error / empirical)


def coverage_of(value: float, intervals: pd.DataFrame) -> Measured:
    """The share of the intervals that hold a value."""
    return rate((intervals["ci_low"] <= value) & (value <= intervals["ci_high"]))


def replicates_to_settle(gap: float, error: float, replicates: int) -> float:
    """How many replicates would make a gap of this size two Monte Carlo errors; NaN if it is more already.

    The error falls as the root of their number (Siepe, Bartoš and others 2024).
    """
    if not (error > 0 and abs(gap) <= 2 * error):
        return np.nan
    return float(np.floor(replicates * (2 * error / gap) ** 2) + 1) if gap else np.inf


def median_error(values: pd.Series) -> float:
    """From the order statistics that bracket the median, so it assumes no shape."""
    if values.count() < 4:
        return np.nan
    half = min(Z / 2 / np.sqrt(values.count()), 0.5)
    return float((values.quantile(0.5 + half) - values.quantile(0.5 - half)) / (2 * Z))


class Measure(NamedTuple):
    """A way to sum up the fits' values."""

    of: Callable[[pd.Series], Measured]
    influence: Callable[[pd.Series, float], pd.Series]  # of each value, given the measure; for the delta method

    def difference(self, own: pd.Series, other: pd.Series) -> Measured:
        """Between two methods, whose values are paired by data set."""
        first, second = self.of(own)[0], self.of(other)[0]
        if not np.isfinite([first, second]).all():
            return _UNKNOWN
        return first - second, (self.influence(own, first) - self.influence(other, second)).sem()


MEAN = Measure(mean, lambda values, _: values)
RATE = Measure(rate, lambda values, _: values)
SPREAD = Measure(empirical_se, lambda values, sd: (values - values.mean()) ** 2 / (2 * sd or 1))
ROOT_MEAN_SQUARE = Measure(model_se, lambda values, root: values**2 / (2 * root or 1))
