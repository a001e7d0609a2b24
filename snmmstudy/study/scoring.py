"""What a method gives for an estimand, checked; and the scores of a curve."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from snmmstudy.errors import InputError, check_choice

GIVEN = ("estimate", "std_error", "lower", "upper", "p_value")
LARGEST = 1e60  # the Monte Carlo error of a mean squared error takes the fourth power
_ROUNDING = 1e-9  # of a grid's span
Array = NDArray[np.float64]


class CurveScore(NamedTuple):
    """NaN where there is no estimate, or no band."""

    ise: float  # the mean squared error over the true curve's times
    coverage: float  # the share of those times at which the band holds it
    width: float
    whole_coverage: float  # 1 if the band holds it at all of them
    excludes_zero: float  # 1 if the band leaves zero anywhere


def checked_truth(result: Any) -> tuple[Any, dict[str, float | pd.Series]]:
    """A generator's data, and each estimand's true number or curve."""
    if not (isinstance(result, tuple) and len(result) == 2 and isinstance(result[1], Mapping) and result[1]):
        raise InputError("a generator must return two things: the data, and a dict of each estimand's true value")
    truth: dict[str, float | pd.Series] = {}
    for name, value in result[1].items():
        try:
            if isinstance(value, pd.Series):
                truth[str(name)] = pd.Series(value.to_numpy(float), value.index.to_numpy(float))
            else:
                truth[str(name)] = _number(value)
        except (TypeError, ValueError):
            raise InputError(
                f"the true value of {name!r} must be a number, or a Series of numbers indexed by time, and "
                f"is {value!r:.60}"
            ) from None
    return result[0], truth


def _number(value: Any) -> float:
    if isinstance(value, str):
        raise TypeError(value)
    return math.nan if value is None else float(value.item() if isinstance(value, np.ndarray) else value)


def checked_numbers(name: str, answer: Any) -> list[float]:
    """The five `GIVEN`, from a number or from a mapping of any of them. What is missing is NaN."""
    given = answer if isinstance(answer, Mapping | pd.Series) else {"estimate": answer}
    for key in given.keys():  # noqa: SIM118, as a Series iterates over its values
        check_choice(f"entry of {name!r}", key, GIVEN)
    try:
        estimate, error, lower, upper, p_value = (_number(given.get(key)) for key in GIVEN)
    except (TypeError, ValueError):
        raise ValueError(f"{name!r} must be a number, or a dict of numbers, and is {answer!r:.80}") from None
    faults = {
        f"an estimate of {estimate}": abs(estimate) > LARGEST,
        f"a standard error of {error}": error < 0 or error > LARGEST,
        f"an interval from {lower} to {upper}": lower > upper or math.isnan(lower) != math.isnan(upper),
        f"a p-value of {p_value}": p_value < 0 or p_value > 1,
    }
    for fault, holds in faults.items():
        if holds:
            raise ValueError(f"{name!r} has {fault}")
    return [estimate, error, -math.inf if lower < -LARGEST else lower, math.inf if upper > LARGEST else upper, p_value]


def interpolated(curve: pd.DataFrame, times: Array) -> pd.DataFrame:
    """A curve's ``estimate, lower, upper`` at some times, by straight lines; NaN beyond its own times."""
    curve = curve.reindex(columns=["time", "estimate", "lower", "upper"]).astype(float).sort_values("time")
    grid = curve["time"].to_numpy()
    slack = _ROUNDING * np.ptp(grid)
    inside = (grid[0] - slack <= times) & (times <= grid[-1] + slack)
    columns = {name: np.where(inside, np.interp(times, grid, curve[name]), np.nan) for name in curve.columns[1:]}
    return pd.DataFrame({"time": times} | columns)


def score_curve(truth: Array, estimate: Array, lower: Array, upper: Array) -> CurveScore:
    """All four are at the same times. Where a band is missing, it neither covers nor misses."""
    if np.any(np.abs(estimate) > LARGEST):
        raise ValueError(f"the curve reaches {np.nanmax(np.abs(estimate)):g}")
    ise, has_band = float(np.mean((estimate - truth) ** 2)), ~np.isnan(lower) & ~np.isnan(upper)
    if not has_band.any():
        return CurveScore(ise, *[math.nan] * 4)
    truth, lower, upper = truth[has_band], lower[has_band], upper[has_band]
    if np.any(lower > upper):
        raise ValueError("the band's lower end is above its upper one")
    covered = (lower <= truth) & (truth <= upper)
    width = float(np.mean(upper - lower)) if max(-lower.min(), upper.max()) <= LARGEST else math.inf
    return CurveScore(ise, float(covered.mean()), width, float(covered.all()), float(np.any((lower > 0) | (upper < 0))))


def checked_curve(name: str, answer: Any, truth: pd.Series) -> CurveScore:
    """The score of a method's DataFrame against the true curve."""
    if not (isinstance(answer, pd.DataFrame) and {"time", "estimate"} <= set(answer.columns) and len(answer)):
        raise ValueError(f"{name!r} is a curve, so it must be a DataFrame with the columns 'time' and 'estimate'")
    own = interpolated(answer, truth.index.to_numpy())
    return score_curve(truth.to_numpy(), *(own[column].to_numpy() for column in ("estimate", "lower", "upper")))
