"""Population curves, their differences and their slopes, with bands; and the tests of covariates."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from snmmstudy.errors import InputError, check_choice
from snmmstudy.estimation.answers.intervals import Spread, warn_if_few
from snmmstudy.estimation.base.numerics import Array
from snmmstudy.estimation.inputs.groups import describe_group
from snmmstudy.estimation.results import bands, extrapolation
from snmmstudy.estimation.results.comparisons.comparison import TARGETS, Comparison, Curves, compare_at
from snmmstudy.estimation.results.comparisons.covariate_tests import test_covariate
from snmmstudy.estimation.results.fitted import Fitted
from snmmstudy.estimation.results.inference import check_level
from snmmstudy.estimation.results.population import At, population


class WaldTest(NamedTuple):
    """Wald's statistic and its degrees of freedom. The p-value refers their ratio to an F distribution."""

    statistic: float
    df: int
    p_value: float


def read_times(fit: Fitted, times: ArrayLike | None) -> tuple[Any, Array]:
    """Times as the user gave them, and as the model's t."""
    clock, observed = fit.data.clock, fit.problem.panel.times
    if times is None:
        t = np.linspace(observed.min(), observed.max(), 201)
        return clock.to_user(t), t
    shown = pd.Series([times] if np.ndim(times) == 0 else times, name="times").reset_index(drop=True)
    if shown.empty or shown.isna().any():
        raise InputError("times must hold at least one value, and none may be missing")
    return shown, clock.to_model(shown)


def read_between(fit: Fitted, between: Sequence[Any] | None) -> tuple[float, float] | None:
    """A pair of the user's times as the model's t."""
    if between is None:
        return None
    if len(t := read_times(fit, between)[1]) != 2 or not t[0] < t[1]:
        raise InputError(f"between must be an earlier time and a later one, not {between!r}")
    return t[0], t[1]


def ask(fit: Fitted, settings: Sequence[At], target: str, times: Array) -> Comparison:
    """The curves that a user asked about, with any warning of extrapolation or of too few subjects."""
    comparison = compare_at(fit, settings, target)
    warn_if_few(comparison.df, f"the curve of {' or '.join(map(describe_group, settings))}")
    extrapolation.warn_if_outside(fit, times, settings)
    return comparison


def one_or_two(at: At, versus: At) -> list[At]:
    """The settings of an answer that is a difference only if `versus` is given."""
    return [at] if versus is None else [at, versus]


def curve(
    fit: Fitted,
    times: ArrayLike | None = None,
    level: float = 0.95,
    band: str = "pointwise",
    at: Mapping[str, Any] | None = None,
    target: str = "typical",
) -> pd.DataFrame:
    """The population curve, in the data's own units.

    Parameters
    ----------
    times : array of shape (k,), optional
        By default, 201 points over the observed range.
    level : float
    band : {"pointwise", "simultaneous", "monte_carlo"}
        The first two include the uncertainty of the fixed effects, and for `joint_saem` and `snm` that of f.
        The last is the paper's: the Monte Carlo error of the estimate, which is not a confidence band.
    at : mapping, optional
        Values of the covariates, and of any other column that the model reads. By default, their averages.
    target : {"typical", "mean"}
        The curve of a subject whose random effects are zero; or the average of the subjects' curves, on the fitted
        scale. The mean curve is what a trial reports, and does not assume that groups share a shape.

    Returns
    -------
    DataFrame with k rows: ``time, estimate, lower, upper``
    """
    return _band(fit, times, level, band, [at], target, _heights).iloc[:, :4]


def contrast(
    fit: Fitted,
    times: ArrayLike | None = None,
    at: Mapping[str, Any] | None = None,
    versus: Mapping[str, Any] | None = None,
    band: str = "pointwise",
    level: float = 0.95,
    target: str = "typical",
) -> pd.DataFrame:
    """The population curve `at` some covariates, less that at `versus`; the arguments are as in `curve`.

    Returns
    -------
    DataFrame with k rows: ``time, estimate, lower, upper, std_error, p_value``
        The last two are those of each time alone, whatever the band.
    """
    if not at and not versus:
        raise InputError(
            "contrast needs two settings of the covariates, such as at={'sex': 'male'}, versus={'sex': 'female'}"
        )
    return _band(fit, times, level, band, [at, versus], target, _heights)


def velocity(
    fit: Fitted,
    times: ArrayLike | None = None,
    level: float = 0.95,
    at: Mapping[str, Any] | None = None,
    versus: Mapping[str, Any] | None = None,
    target: str = "typical",
) -> pd.DataFrame:
    """The slope of `curve`, less any at `versus`, with a pointwise band: ``time, estimate, lower, upper``."""
    return _band(fit, times, level, "pointwise", one_or_two(at, versus), target, slopes).iloc[:, :4]


def curve_draws(
    fit: Fitted,
    times: ArrayLike | None = None,
    at: Mapping[str, Any] | None = None,
    target: str = "typical",
    kept: bool = False,
) -> Array:
    """The D draws of `curve` that make its band, as an array of shape (D, k).

    To compare groups, use `estimate`: a difference has fewer or more degrees of freedom than its two curves.
    With `kept`, they are instead the algorithm's last curves, whose spread is the paper's Monte Carlo band.
    """
    t = read_times(fit, times)[1]
    return population(fit, fit.solution.average, t, at) if kept else ask(fit, [at], target, t).curves(t)[1:]


def test(fit: Fitted, term: str, target: str = "typical") -> WaldTest:
    """Test a covariate on all its effects, and in all its terms, at once: ``statistic, df, p_value``.

    The variance comes from the spread of the subjects, or of the clusters, so the level holds where the model is wrong.
    With ``target="mean"``, the null is that the covariate does not change the mean curve, in any way.
    """
    check_choice("target", target, TARGETS)
    result = test_covariate(fit, term, target)
    warn_if_few(result.denominator_df, f"the effect of {term!r}")
    return WaldTest(result.statistic, result.df, result.p_value)


def _heights(fit: Fitted, curves: Curves, times: Array) -> Array:
    return curves(times)


def slopes(fit: Fitted, curves: Curves, times: Array) -> Array:
    """The slopes (D, n) of a function that gives D curves, by central differences."""
    first, last = fit.problem.panel.times.min(), fit.problem.panel.times.max()
    step = 1e-3 * (last - first)
    # Beyond the data a curve may be held level, so a difference at either end looks only inwards.
    centres = np.where((first <= times) & (times <= last), np.clip(times, first + step, last - step), times)
    return (curves(centres + step) - curves(centres - step)) / (2 * step)


def _band(
    fit: Fitted,
    times: ArrayLike | None,
    level: float,
    band: str,
    settings: Sequence[At],
    target: str,
    feature: Callable[[Fitted, Curves, Array], Array],
) -> pd.DataFrame:
    """The estimate and the band of a `feature` of the curve at each time, or of its difference."""
    shown, t = read_times(fit, times)
    check_choice("band", band, bands.BANDS)
    check_level(level)
    comparison = ask(fit, settings, target, t)
    values = comparison.difference(lambda curves: feature(fit, curves, t))
    lower, upper = _limits(comparison, t, values, level, band)
    table = pd.DataFrame({"time": shown, "estimate": values[0], "lower": lower, "upper": upper})
    if len(settings) == 1:
        return table
    spread = Spread.of(values, comparison.df)
    return table.assign(std_error=spread.std_error, p_value=spread.p_values())


def _limits(comparison: Comparison, t: Array, values: Array, level: float, band: str) -> tuple[Array, Array]:
    if band == "monte_carlo":
        own, *other = (population(comparison.fit, comparison.fit.solution.average, t, at) for at in comparison.settings)
        return bands.monte_carlo(values[0], own - sum(other), level)
    if band == "simultaneous":
        return bands.simultaneous(values[0], values[1:], level, comparison.are_dependent)
    return bands.pointwise(values[0], values[1:], level)


def bands_of(fit: Fitted, t: Array, level: float, names: Sequence[str]) -> tuple[Array, list[tuple[Array, Array]]]:
    """The population curve (n,) at the model's t, and the limits of several bands, which share their draws."""
    comparison = compare_at(fit, [None])
    values = comparison.curves(t)
    return values[0], [_limits(comparison, t, values, level, name) for name in names]
