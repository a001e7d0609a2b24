"""Groups of subjects: the column that gives each its own curve, and the group that the others are compared with."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from snmmstudy.errors import InputError
from snmmstudy.estimation.base.numerics import Array
from snmmstudy.estimation.inputs.formulas import Formula
from snmmstudy.estimation.inputs.labels import id_text, matching_levels
from snmmstudy.estimation.inputs.observations import Observations

MOST_GROUPS = 12  # a draw of the differences is cubic in their number


def with_curve_by(formulas: Mapping[str, str], effects: Sequence[str], curve_by: str | None) -> dict[str, str]:
    """The formulas, with `curve_by` in each effect's."""
    if curve_by is None:
        return dict(formulas)
    if not isinstance(curve_by, str) or "`" in curve_by:
        raise InputError(f"curve_by must name one column, not {curve_by!r}")
    completed = {}
    for effect in effects:
        text = formulas.get(effect, "1")
        completed[effect] = text if curve_by in Formula(text).columns else f"{text} + `{curve_by}`"
    return completed


def ordered_levels(data: Observations, name: str) -> list[Any]:
    """A covariate's distinct values, the reference first."""
    return data.levels.get(name) or sorted(set((data.covariates | data.varying)[name]))


def with_groups(data: Observations, curve_by: str | None, reference: Mapping[str, Any]) -> Observations:
    """With `curve_by` and the columns in `reference` read as categories, and each reference group first."""
    for name in dict.fromkeys([*reference, *[curve_by] * (curve_by is not None)]):
        if name not in data.covariates | data.varying:
            raise InputError(f"reference names {name!r}, which is not a covariate of this fit")
        levels = [id_text(value) for value in ordered_levels(data, name)]
        (first,) = matching_levels(f"reference group of {name}", [reference.get(name, levels[0])], levels)
        levels.sort(key=lambda level: level != first)
        place = "varying" if name in data.varying else "covariates"
        as_text = getattr(data, place) | {name: [id_text(value) for value in getattr(data, place)[name]]}
        data = replace(data, levels=data.levels | {name: levels}, **{place: as_text})
    if curve_by is not None and not 2 <= len(data.levels[curve_by]) <= MOST_GROUPS:
        raise InputError(
            f"curve_by needs a column with 2 to {MOST_GROUPS} groups, and {curve_by!r} has {len(data.levels[curve_by])}"
        )
    return replace(data, curve_by=curve_by)


def group_numbers(data: Observations, values: Sequence[Any]) -> Array:
    """Which curve each value of `curve_by` stands for, counted from 1."""
    numbering = {level: number for number, level in enumerate(data.levels[str(data.curve_by)], 1)}
    return np.array([numbering[text] for text in matching_levels(f"value of {data.curve_by}", values, numbering)], int)


def row_values_of(data: Observations, name: str) -> Array:
    """A covariate at each fitted row, (n,)."""
    if name in data.varying:
        return np.array(data.varying[name])
    return np.array(data.covariates[name])[data.panel.subjects]


def rows_of_group(data: Observations, at: Mapping[str, Any]) -> Array:
    """Which rows (n,) have these values of the groupings. A continuous covariate divides no groups."""
    chosen, groupings = np.ones(len(data.panel), bool), categories(data)
    for name in at.keys() & (data.covariates | data.varying).keys():
        values = row_values_of(data, name)
        if values.dtype.kind == "U":
            chosen &= values == matching_levels(f"value of {name}", [at[name]], ordered_levels(data, name))[0]
        elif name in groupings:
            chosen &= values == at[name]
    return chosen


def describe_group(at: Mapping[str, Any] | None) -> str:
    """Such as ``sex = female``."""
    return ", ".join(f"{name} = {id_text(value)}" for name, value in (at or {}).items()) or "the subjects as a whole"


def categories(data: Observations) -> dict[str, list[Any]]:
    """The covariates that divide the rows into a few groups, with those groups' values."""
    levels = {name: ordered_levels(data, name) for name in data.covariates | data.varying}
    return {
        name: values
        for name, values in levels.items()
        if 2 <= len(values) <= (MOST_GROUPS if isinstance(values[0], str) else 4)
    }
