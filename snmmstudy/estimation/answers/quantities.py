"""Any number that is read off a curve: its estimate, interval and test, for a group, two groups or all pairs."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from snmmstudy.errors import InputError, check_choice, listing, warn
from snmmstudy.estimation.answers.curves import ask, one_or_two, read_between, read_times
from snmmstudy.estimation.answers.growth import vertices
from snmmstudy.estimation.answers.intervals import Spread, jointly, limits
from snmmstudy.estimation.base.numerics import Array
from snmmstudy.estimation.inputs.groups import categories, describe_group
from snmmstudy.estimation.results.extrapolation import shared_range
from snmmstudy.estimation.results.fitted import Fitted
from snmmstudy.estimation.results.inference import check_level
from snmmstudy.estimation.results.population import At

COLUMNS = ["estimate", "std_error", "lower", "upper", "p_value"]
Function = Callable[[Any, Array], float]
POINTS = 201


# Each takes the times (n,) and the curves (1 + D, n), the estimate first, and gives a number for each curve.


def _value(times: Array, curves: Array) -> Array:
    return curves[:, 0]


def _change(times: Array, curves: Array) -> Array:
    return curves[:, -1] - curves[:, 0]


def _auc(times: Array, curves: Array) -> Array:
    return (curves[:, 1:] + curves[:, :-1]) @ np.diff(times) / 2


def _maximum(times: Array, curves: Array) -> Array:
    """A draw's own highest point is raised by its ripples, so each is read where the estimate is highest."""
    return curves[:, curves[0].argmax()]


def _time_of_maximum(times: Array, curves: Array) -> Array:
    tops = curves.argmax(axis=1)
    return times[tops] + vertices(curves, tops)[0] * (times[1] - times[0])


def _time_to(times: Array, curves: Array, value: float | None = None, fraction: float | None = None) -> Array:
    """Infinite for a curve that never gets there."""
    if fraction is None:
        excess = (curves - value) * (1 if curves[0, 0] <= value else -1)
    else:
        changes = curves - curves[:, :1]
        excess = (changes - fraction * changes[:, -1:]) * np.sign(changes[:, -1:])
    after = (excess >= 0).argmax(axis=1)
    before, rows = np.maximum(after - 1, 0), np.arange(len(curves))
    rise = excess[rows, after] - excess[rows, before]
    shares = np.divide(-excess[rows, before], rise, out=np.zeros(len(rise)), where=rise > 0)
    return np.where((excess >= 0).any(axis=1), times[before] + shares * (times[after] - times[before]), np.inf)


NAMED: dict[str, Callable[..., Array]] = {
    "value": _value,
    "change": _change,
    "auc": _auc,
    "maximum": _maximum,
    "time_of_maximum": _time_of_maximum,
    "time_to": _time_to,
}
_ARE_TIMES = ("time_of_maximum", "time_to")


@dataclass(frozen=True)
class Quantity:
    """A named quantity with its arguments, or the user's function."""

    kind: str | Function
    between: Sequence[Any] | None = None
    time: Any = None
    value: float | None = None
    fraction: float | None = None

    def __post_init__(self) -> None:
        if not callable(self.kind):
            check_choice("quantity", self.kind, NAMED)
        takes = {"value": ["time"], "time_to": ["between", "value", "fraction"]}.get(str(self.kind), ["between"])
        for name in ("between", "time", "value", "fraction"):
            if getattr(self, name) is not None and name not in takes:
                raise InputError(f"the quantity {self.name!r} takes {listing(takes)}, and not {name!r}")
        if self.kind == "value" and (self.time is None or np.ndim(self.time)):
            raise InputError("the quantity 'value' needs one time, such as time=21")
        if self.kind == "time_to" and (self.value is None) == (self.fraction is None):
            raise InputError("the quantity 'time_to' needs either a value or a fraction of the whole change")
        if self.value is not None and not (isinstance(self.value, int | float | np.number) and np.isfinite(self.value)):
            raise InputError(f"value must be a number, not {self.value!r}")
        if self.fraction is not None and not (isinstance(self.fraction, int | float) and 0 < self.fraction <= 1):
            raise InputError(f"fraction must lie above 0 and at most at 1, such as 0.5, not {self.fraction!r}")

    @property
    def name(self) -> str:
        """What messages call it."""
        return self.kind if isinstance(self.kind, str) else getattr(self.kind, "__name__", "function")

    def grid(self, fit: Fitted, groups: Sequence[At]) -> Array:
        """The model's t at which the curves are needed; by default, where all the groups were seen."""
        if self.kind == "value":
            return read_times(fit, self.time)[1]
        first, last = read_between(fit, self.between) or shared_range(fit, groups)
        return np.linspace(first, last, POINTS)

    def of(self, fit: Fitted, t: Array, curves: Array) -> Array:
        """Its value for each of the curves (m, n). A time is a number in the user's units, or in days."""
        if callable(self.kind):
            times = fit.data.clock.to_user(t)
            values = [self.kind(times, curve) for curve in curves]
            if np.ndim(values[0]) or np.asarray(values[0]).dtype.kind not in "biuf":
                raise InputError(f"the function {self.name!r} must return one number, and gave {values[0]!r}")
            return np.array(values, float)
        return self.named(t + fit.data.clock.centre, curves)

    def named(self, times: Array, curves: Array) -> Array:
        """The same for a named quantity, at times (n,) that are plain numbers."""
        arguments = {"value": self.value, "fraction": self.fraction} if self.kind == "time_to" else {}
        return NAMED[str(self.kind)](times, curves, **arguments)


def estimate(
    fit: Fitted,
    quantity: str | Function,
    between: Sequence[Any] | None = None,
    at: Mapping[str, Any] | None = None,
    versus: Mapping[str, Any] | None = None,
    ratio: bool = False,
    target: str = "typical",
    level: float = 0.95,
    *,
    time: Any = None,
    value: float | None = None,
    fraction: float | None = None,
) -> pd.Series:
    """A number that is read off the population curve; or its difference or ratio between two groups.

    Parameters
    ----------
    quantity : str or callable
        ``"value"`` (at `time`), ``"change"``, ``"auc"``, ``"maximum"``, ``"time_of_maximum"``, or ``"time_to"`` (a
        `value`, or a `fraction` of the whole change; an ED50 is ``fraction=0.5``). Or a function
        ``(times, curve) -> float`` of two arrays of shape (201,).
    between : pair of times, optional
        By default, the times over which the groups were seen.
    at, versus : mapping, optional
        Values of the covariates. With `versus`, the result is the difference, or with `ratio` the ratio.
    ratio : bool
    target : {"typical", "mean"}
        As in `curve`.
    level : float
    time, value, fraction
        The arguments of ``"value"`` and ``"time_to"``.

    Returns
    -------
    Series: ``estimate, std_error, lower, upper, p_value``
        The null value is 0, and for a ratio 1. If a curve may never reach a value, the interval is open.
    """
    check_level(level)
    if ratio and versus is None:
        raise InputError("a ratio needs two settings of the covariates: at and versus")
    asked, settings = Quantity(quantity, between, time, value, fraction), one_or_two(at, versus)
    values, df = _draws(fit, asked, asked.grid(fit, settings), settings, ratio, target)
    spread = Spread.of(values[:, None], df)
    table = _table(fit, asked, spread, *limits(values[:, None], level), spread.p_values(), ratio, versus is not None)
    return table.iloc[0].rename(asked.name)


def pairwise(
    fit: Fitted,
    term: str,
    quantity: str | Function,
    between: Sequence[Any] | None = None,
    at: Mapping[str, Any] | None = None,
    pairs: str = "all",
    ratio: bool = False,
    target: str = "typical",
    level: float = 0.95,
    *,
    time: Any = None,
    value: float | None = None,
    fraction: float | None = None,
) -> pd.DataFrame:
    """`estimate` for the pairs of a covariate's groups, with intervals and p-values that hold for all at once.

    `pairs` is ``"all"``, as in Tukey's method, or ``"reference"`` for each group against the first, as in Dunnett's.
    `at` sets any other covariates.

    Returns
    -------
    DataFrame with a row a pair: ``at, versus, estimate, std_error, lower, upper, p_value``
    """
    check_level(level)
    check_choice("pairs", pairs, ("all", "reference"))
    groupings = categories(fit.data)
    if term not in groupings:
        raise InputError(
            f"{term!r} does not divide this fit into groups; those that do: {listing(list(groupings)) or 'none'}"
        )
    groups, asked = groupings[term], Quantity(quantity, between, time, value, fraction)
    chosen = [(later, first) for first, later in combinations(groups, 2) if pairs == "all" or first == groups[0]]
    t = asked.grid(fit, [{**(at or {}), term: group} for group in groups])
    found = [_draws(fit, asked, t, [{**(at or {}), term: group} for group in pair], ratio, target) for pair in chosen]
    values = np.column_stack([draws for draws, _ in found])
    spread = Spread.of(values, np.array([df for _, df in found]))
    table = _table(fit, asked, spread, *jointly(spread, values[1:], level), ratio, is_contrast=True)
    return pd.concat([pd.DataFrame(chosen, columns=["at", "versus"]), table], axis=1)


def _draws(
    fit: Fitted, asked: Quantity, t: Array, settings: Sequence[At], ratio: bool, target: str
) -> tuple[Array, float]:
    """The estimate and the draws (1 + D,) of the quantity, its difference or its log ratio; and their df."""
    comparison = ask(fit, settings, target, t)
    values = comparison.each(lambda curves: asked.of(fit, t, curves(t)))
    for at, own in zip(settings, values, strict=True):
        _warn_if_undefined(asked, at, own)
        if ratio and own[0] <= 0:
            raise InputError(
                f"a ratio needs positive numbers, and the {asked.name} of {describe_group(at)} is {own[0]:.4g}"
            )
    with np.errstate(divide="ignore", invalid="ignore"):
        own, *other = np.log(np.maximum(values, 0)) if ratio else values
        return own - sum(other), comparison.df


def _warn_if_undefined(asked: Quantity, at: At, values: Array) -> None:
    share = np.mean(~np.isfinite(values[1:]))
    if share or not np.isfinite(values[0]):
        what = "may never get there" if asked.kind == "time_to" else f"may have no finite {asked.name}"
        warn(
            f"The curve of {describe_group(at)} {what} between these times: so it is in {share:.1%} of the draws. "
            "They count as beyond all the others, so the interval may be open."
        )


def _table(
    fit: Fitted, asked: Quantity, spread: Spread, lower: Array, upper: Array, p: Array, ratio: bool, is_contrast: bool
) -> pd.DataFrame:
    """The five columns, in the user's terms."""
    table = pd.DataFrame(dict(zip(COLUMNS, (spread.estimate, spread.std_error, lower, upper, p), strict=True)))
    places, clock = ["estimate", "lower", "upper"], fit.data.clock
    if ratio:
        with np.errstate(over="ignore"):
            table[places] = np.exp(table[places])
        table["std_error"] *= table["estimate"]
    elif asked.kind in _ARE_TIMES and clock.kind != "number":  # no date is infinite, so an open end is NaT
        for name, days in table.iloc[:, :4].replace([np.inf, -np.inf], np.nan).items():
            is_span = is_contrast or name == "std_error"
            table[name] = clock.spans(days.to_numpy()) if is_span else clock.to_user(days.to_numpy() - clock.centre)
    return table
