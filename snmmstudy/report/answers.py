"""What an analyst asks of a fit, by group and in the data's own units."""

from collections.abc import Callable
from typing import Any, NamedTuple
from warnings import catch_warnings

import numpy as np
import pandas as pd

from snmmstudy.errors import FitWarning
from snmmstudy.estimation.answers.rhythm_evidence import SIGNIFICANCE
from snmmstudy.estimation.answers.summary import effect_names
from snmmstudy.estimation.base.numerics import Array
from snmmstudy.estimation.estimator import MixedEffectsEstimator as Fit
from snmmstudy.estimation.inputs.groups import categories
from snmmstudy.estimation.problem.means import CurveShape
from snmmstudy.estimation.results.extrapolation import shared_range
from snmmstudy.estimation.results.periods import is_periodic
from snmmstudy.estimation.snmm import SNMM
from snmmstudy.formats.style import PALETTE
from snmmstudy.formats.tables import number
from snmmstudy.report.page import Page

_LIMITS = ["estimate", "lower", "upper"]


class Group(NamedTuple):
    """One combination of the covariates."""

    label: str
    at: dict[str, Any] | None
    rows: Array  # (n,), which observations are nearest to it


def groups_of(fit: Fit) -> list[Group]:
    """The commonest combinations of the covariates, a continuous one at its quartiles; or else the population."""
    data, used = fit.fitted_.data, set().union(*fit.fitted_.covariates.reads)
    if not used:
        return [Group("", None, np.ones(len(data.panel), bool))]
    table = pd.DataFrame(data.covariates, range(len(data.ids))).iloc[data.panel.subjects].reset_index(drop=True)
    table = table.assign(**data.varying)[sorted(used)]
    for name in table:
        if name in data.levels:
            table[name] = pd.Categorical(table[name], data.levels[name])
        elif table[name].dtype.kind in "if" and table[name].nunique() > 6:
            low, high = table[name].quantile([0.25, 0.75], interpolation="nearest")
            table[name] = np.where(table[name] <= table[name].median(), low, high)
    found = []
    for values in table.groupby(list(table), observed=True).size().nlargest(len(PALETTE)).sort_index().index:
        at = dict(zip(table.columns, values if isinstance(values, tuple) else [values], strict=True))
        label = ", ".join(
            f"{name} = {value:g}" if isinstance(value, float) else f"{name} = {value}" for name, value in at.items()
        )
        found.append(Group(label, at, np.all([table[name] == value for name, value in at.items()], axis=0)))
    return found


def shared_times(fit: Fit, *groups: Group) -> Any:
    """A fine grid, in the user's terms, over the times at which all these groups were seen."""
    return fit.fitted_.data.clock.to_user(np.linspace(*shared_range(fit.fitted_, [group.at for group in groups]), 201))


def is_growth(fit: Fit) -> bool:
    """Whether a fit's velocity is of interest."""
    return isinstance(fit.fitted_.shape, CurveShape) and fit.fitted_.shape.model.name == "sitar"


def _less(group: Group, first: Group) -> str:
    return f"{group.label}, less {first.label}"


def _by_group(fit: Fit, answer: Callable[..., pd.DataFrame], quantities: list[str]) -> pd.DataFrame:
    """An answer for each group, and each one's difference from the first."""
    first, *others = found = groups_of(fit)
    tables = [answer(at=group.at).assign(group=group.label) for group in found]
    tables += [answer(at=group.at, versus=first.at).assign(group=_less(group, first)) for group in others]
    table = pd.concat([each.assign(quantity=quantities) for each in tables], ignore_index=True)
    return table[["quantity", *_LIMITS, "group", *table.columns.intersection(["interior"])]]


def cell(value: Any) -> str:
    """A number, a date or a length of time as text."""
    if isinstance(value, pd.Timedelta):
        minutes = round(abs(value) / pd.Timedelta(minutes=1))
        clock = f"{'-' * (value < pd.Timedelta(0))}{minutes // 60:02d}:{minutes % 60:02d}"
        return clock if minutes < 48 * 60 else f"{value / pd.Timedelta(days=1):.1f} days"
    return value.strftime("%Y-%m-%d %H:%M") if isinstance(value, pd.Timestamp) else number(value, 4)


def _shown(table: pd.DataFrame) -> pd.DataFrame:
    shown = table[["group"] * table["group"].astype(bool).any().item() + ["quantity"]].join(table[_LIMITS].map(cell))
    return shown.rename(columns=str.capitalize)


def p_values(values: pd.Series) -> list[str]:
    """As text."""
    return ["< 0.0001" if p < 1e-4 else f"{p:.2g}" for p in values]


def _test_table(page: Page, name: str, caption: str, table: pd.DataFrame) -> None:
    shown = table.assign(p_value=p_values(table["p_value"]))
    shown = shown.set_axis([table.columns[0].capitalize(), "Statistic", "df", "p"], axis=1)
    page.table(name, caption, shown, table, printed=True)


def rhythm_tests(page: Page, fit: Fit) -> list[str]:
    """Add the test of a rhythm in each group, if the fit is periodic. Return the labels of the groups without one."""
    if not isinstance(fit, SNMM) or not is_periodic(fit.fitted_):
        return []
    groups = groups_of(fit)
    with catch_warnings(record=True, action="always", category=FitWarning) as caught:
        rows = [{"group": group.label or "all", **fit.test_rhythm(group.at)._asdict()} for group in groups]
    table = pd.DataFrame(rows)
    _test_table(page, "test_rhythm", "Is there a rhythm? The test allows for correlated noise.", table)
    without = [group.label for group, p in zip(groups, table["p_value"], strict=True) if p > SIGNIFICANCE]
    sentences = [
        f"There is no evidence of a rhythm{f' for {label}' * bool(label)}, so no amplitude or peak time is given."
        for label in without
    ]
    page.bullets([*sentences, *(str(warning.message) for warning in caught)], warning=True)
    return without


def _rhythm(page: Page, fit: SNMM, level: float, without_rhythm: list[str]) -> None:
    quantities = ["mesor", "amplitude", "time of peak", "time of trough", *["period"] * fit.estimate_period]
    with catch_warnings(action="ignore", category=FitWarning):  # the page has said so already
        table = _by_group(fit, lambda **where: fit.rhythm(level=level, **where), quantities)
    first, *others = labels = [group.label for group in groups_of(fit)]
    has_rhythm = [label not in without_rhythm for label in labels]
    has_rhythm += [label not in without_rhythm and first not in without_rhythm for label in others]
    table["has_rhythm"] = np.repeat(has_rhythm, len(quantities))
    is_difference = table.index >= len(labels) * len(quantities)
    is_finding = table["has_rhythm"] | (table["quantity"] == "mesor")
    is_finding |= is_difference & (table["quantity"] == "amplitude")
    caption = (
        f"The rhythm of {fit.fitted_.data.response}, with {100 * level:g}% intervals. The mesor is its mean, and the "
        f"amplitude half of peak less trough. Times are within {'the first' if fit.estimate_period else 'one'} cycle, "
        "and differences go the short way round."
    )
    page.table("rhythm", caption, _shown(table[is_finding]), table, printed=True)


def _peak_velocity(page: Page, fit: SNMM, level: float) -> list[str]:
    quantities = ["age at peak velocity", "peak velocity"]
    table = _by_group(fit, lambda **where: fit.peak_velocity(level, **where), quantities)
    clear = table[table["interior"]]
    if len(clear):
        # The first rows of the file are at the average covariates.
        average = fit.peak_velocity(level).assign(quantity=quantities, group="")[table.columns]
        stored = pd.concat([average, table]) if table["group"].iloc[0] else table
        caption = f"The peak of the velocity, with {100 * level:g}% intervals."
        page.table("peak_velocity", caption, _shown(clear), stored, printed=True)
    unclear = table["group"][~table["interior"] & ~table["group"].str.contains(", less ")].unique()
    return [
        f"The velocity has no clear peak within the observed times{f' for {x}' * bool(x)}, so none is given."
        for x in unclear
    ]


def contrast_table(page: Page, fit: Fit, level: float) -> None:
    """Add each group's curve less the first's, at a few of the observed times."""
    data, (first, *others) = fit.fitted_.data, groups_of(fit)
    tables = []
    for group in others:
        start, end = shared_range(fit.fitted_, [group.at, first.at])
        shared = data.panel.times[(start <= data.panel.times) & (data.panel.times <= end)]
        times = data.clock.to_user(np.unique(np.quantile(shared, np.linspace(0, 1, 5), method="nearest")))
        tables.append(fit.contrast(times, at=group.at, versus=first.at, level=level).assign(group=_less(group, first)))
    table = pd.concat(tables, ignore_index=True)
    shown = table[["group"]].join(table[["time", *_LIMITS]].map(cell)).rename(columns=str.capitalize)
    page.table("contrast", f"Those differences at a few times, each with its {100 * level:g}% interval.", shown, table)


def _variation(page: Page, fit: Fit) -> None:
    table = fit.variation()
    shown = table.assign(**table[["between", "within", "icc"]].map(number, digits=2))
    shown = shown.set_axis(["Quantity", "Unit", "SD between", "SD within", "Intraclass correlation"], axis=1)
    caption = f"The variation between values of {fit.fitted_.data.cluster}, and between the subjects within one."
    page.table("variation", caption, shown, table.rename_axis("effect").reset_index(), printed=True)


def _covariate_tests(page: Page, fit: Fit) -> None:
    used = fit.fitted_.covariates.testable()
    if used:
        table = pd.DataFrame([{"covariate": name, **fit.test(name)._asdict()} for name in used])
        caption = f"Does each term change the {', '.join(effect_names(fit.fitted_))}? All are tested at once."
        units = "subjects" if fit.fitted_.data.cluster is None else "clusters"
        _test_table(page, "tests", f"{caption} The variance is that between the {units}.", table)
        table = pd.DataFrame([{"covariate": name, **fit.test(name, "mean")._asdict()} for name in used])
        _test_table(page, "tests_of_means", "Does it change the mean curve, in any way?", table)
    groupings = sorted(categories(fit.fitted_.data))
    if groupings and isinstance(fit, SNMM):
        table = pd.DataFrame([{"covariate": name, **fit.test_shape(name)._asdict()} for name in groupings])
        caption = "Beyond that, do the groups differ in the shape of their curves? A permutation test."
        _test_table(page, "test_shape", caption, table)


def write(page: Page, fit: Fit, level: float, without_rhythm: list[str]) -> list[str]:
    """Add the tables that apply to a fit, and return any warnings."""
    warnings = []
    if isinstance(fit, SNMM) and is_growth(fit):
        warnings = _peak_velocity(page, fit, level)
    if isinstance(fit, SNMM) and is_periodic(fit.fitted_):
        _rhythm(page, fit, level, without_rhythm)
    if fit.fitted_.data.cluster is not None:
        _variation(page, fit)
    _covariate_tests(page, fit)
    return warnings
