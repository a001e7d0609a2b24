"""How well the fits know their own error: the formulas of Morris, White and Crowther (2019), Table 6."""

import numpy as np
import pandas as pd

_MEASURES = ("empirical_se", "model_se", "model_se_relative_error", "bias_eliminated_coverage")
COLUMNS = [*(name + suffix for name in _MEASURES for suffix in ("", "_mcse")), "n_estimates", "n_std_errors"]
Measured = tuple[float, float]  # a measure, and its Monte Carlo error
_UNKNOWN = (np.nan, np.nan)


def of_parameter(usable: pd.DataFrame, parameter: str) -> dict[str, float]:
    """The `COLUMNS` of one method's usable fits. A fit that lacks a value is left out of the measures that need it."""
    columns = [parameter, *(f"{prefix}_{parameter}" for prefix in ("std_error", "ci_low", "ci_high"))]
    fits = usable.reindex(columns=columns).set_axis(["estimate", "std_error", "ci_low", "ci_high"], axis=1)
    fits = fits.dropna(subset="estimate")
    with_errors = fits.dropna(subset="std_error")
    values = (
        *empirical_se(fits["estimate"]),
        *model_se(with_errors["std_error"]),
        *relative_error(with_errors["estimate"], with_errors["std_error"]),
        *coverage_of(fits["estimate"].mean(), fits.dropna(subset=["ci_low", "ci_high"])),
        len(fits),
        len(with_errors),
    )
    return dict(zip(COLUMNS, values, strict=True))


def empirical_se(estimates: pd.Series) -> Measured:
    """The estimates' standard deviation. Its error takes them to be normal."""
    if len(estimates) < 2:
        return _UNKNOWN
    deviation = estimates.std()
    return deviation, deviation / np.sqrt(2 * (len(estimates) - 1))


def model_se(std_errors: pd.Series) -> Measured:
    """The root mean square of the fits' own standard errors."""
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
    if intervals.empty:
        return _UNKNOWN
    share = ((intervals["ci_low"] <= value) & (value <= intervals["ci_high"])).mean()
    return share, np.sqrt(share * (1 - share) / len(intervals))


def at_the_end(table: pd.DataFrame) -> pd.DataFrame:
    """A summary that has gained columns, with those of later releases last, so that each keeps its place."""
    return table[sorted(table.columns, key=lambda name: ("pointwise_coverage" in name, name in COLUMNS))]
