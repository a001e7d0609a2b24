"""Performance measures as a figure with facets."""

import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from snmmstudy.errors import InputError, check_choice, listing
from snmmstudy.formats.style import MARKERS, label_columns, legend, line, literal, panels, styled
from snmmstudy.study.measures import RATE, wilson_interval
from snmmstudy.study.performance import COUNTS, MEASURES, grid_keys, groups
from snmmstudy.study.tables import LABELS

MOST_PANELS = 60


def measures_figure(
    summary: pd.DataFrame, measures: Sequence[str], x: str | None, column: str | None, row: str | None, level: float
) -> Figure:
    """See `Results.plot`."""
    keys = [*grid_keys(summary), "estimand"]
    named = [key for key in (x, column, row) if key is not None]
    for key in named:
        check_choice("key to plot by", key, [*keys, "method"])
    if len(set(named)) < len(named):
        raise InputError("x, column and row must each name another key")
    summary = summary[summary[list(measures)].notna().any(axis=1)]
    if summary.empty:
        raise InputError(f"no method gave what {listing(measures)} needs, so there is nothing to plot")
    unnamed = [key for key in keys if key not in named and summary[key].nunique(dropna=False) > 1]
    x = x or next((key for key in unnamed if key != "estimand"), "method")
    by_row = [key for key in [row, *unnamed] if key not in (None, x)]
    column = column or (by_row.pop() if by_row and row is None else None)

    strips = [
        (measure, names, rows)
        for measure in measures
        for names, rows in _facets(summary, by_row)
        if rows[measure].notna().any()
    ]
    columns = [names for names, _ in _facets(summary, [column] if column else [])]
    if len(strips) * len(columns) > MOST_PANELS:
        raise InputError(f"that would take {len(strips) * len(columns)} panels; choose fewer measures or estimands")
    methods, levels = summary["method"].unique().tolist(), summary[x].drop_duplicates()
    levels = levels.sort_values() if levels.dtype.kind in "if" else levels
    with styled():
        width = min(max(3.2 * len(columns), 5.5), 12)
        figure, axes = panels(len(strips) * len(columns), len(columns), 2.3, width, sharex=True, sharey="row")
        facets = [(*strip, own) for strip in strips for own in columns]
        for place, (panel, (measure, names, rows, own)) in enumerate(zip(axes, facets, strict=True)):
            rows = rows[rows[column].map(str) == str(own[column])] if column else rows
            _panel(panel, rows, measure, x, levels.map(str).tolist(), methods, level)
            title = ", ".join(f"{key} = {value}".removeprefix("estimand = ") for key, value in (names | own).items())
            panel.set_title(literal(textwrap.fill(title, 40)))
            panel.set_ylabel(LABELS[measure] * (place % len(columns) == 0))
        label_columns(axes, x)
        return legend(figure)


def _facets(summary: pd.DataFrame, keys: list[Any]) -> list[tuple[dict[str, Any], pd.DataFrame]]:
    return list(groups(summary, keys)) if keys else [({}, summary)]


def _panel(
    panel: Axes, rows: pd.DataFrame, measure: str, x: str, levels: list[str], methods: list[str], level: float
) -> None:
    """The levels of x stand at even steps, as a grid's sizes usually grow by factors."""
    is_numeric = rows[x].dtype.kind in "if"
    for place, method in enumerate(methods):
        own = rows[(rows["method"] == method) & np.isfinite(rows[measure])]
        own = own.assign(position=[levels.index(str(value)) for value in own[x]]).sort_values("position")
        bars = np.tile(2 * own[f"{measure}_mcse"].fillna(0).to_numpy(), (2, 1))
        for k, (share, count) in enumerate(zip(own[measure], own[COUNTS[measure]], strict=True)):
            if MEASURES[measure] is RATE and share in (0, 1):
                bars[:, k] = np.abs(np.subtract(wilson_interval(round(share * count), count), share))
        if MEASURES[measure] is RATE:
            bars = np.minimum(bars, [own[measure], 1 - own[measure]])
        style: dict[str, Any] = line(method, methods) | {"marker": MARKERS[place % len(MARKERS)], "markersize": 4}
        offset = 0.25 * ((place + 0.5) / len(methods) - 0.5) * (x != "method")
        style |= {} if is_numeric else {"linestyle": ""}
        panel.errorbar(own["position"] + offset, own[measure], bars, **style)
    nominal = {"bias": 0.0, "coverage": level, "whole_coverage": level, "rejection": 1 - level}
    if measure in nominal:
        panel.axhline(nominal[measure], color="black", linewidth=0.8)
    if MEASURES[measure] is RATE:
        panel.yaxis.set_major_formatter(PercentFormatter(1))
    is_crowded = sum(map(len, levels)) > 30
    panel.set_xticks(range(len(levels)), map(literal, levels), rotation=60 * is_crowded)
    panel.set_xlim(-0.4, len(levels) - 0.6)
