"""The nested-loop plot (Rücker and Schwarzer 2014): every point of a sweep along one axis."""

import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from snmmstudy.formats.style import DASHES, GREY, legend, line, literal, panels

LEAST_KEYS = 3
Panel = tuple[str, pd.DataFrame, str, str, float | None]  # label, rows, value, its error, a line to draw


def loops(rows: pd.DataFrame, keys: Sequence[str]) -> tuple[pd.DataFrame, dict[str, list[Any]]]:
    """The points in the order of nested loops, the first key's outermost; and each key's values in their order."""
    points, levels = rows[list(keys)].drop_duplicates(), {}
    for key in keys:
        values = list(points[key].unique())
        levels[key] = sorted(values) if pd.api.types.is_numeric_dtype(points[key]) else values
    ordered = points.sort_values(list(keys), key=lambda column: column.map(levels[str(column.name)].index))
    return ordered.reset_index(drop=True), levels


def figure(keys: Sequence[str], entries: Sequence[Panel]) -> Figure:
    """A panel of steps for each measure, above one that shows the keys' values."""
    everything = pd.concat([rows[[*keys, "method", "criterion"]] for _, rows, *_ in entries])
    points, levels = loops(everything, keys)
    methods, criteria = (list(everything[name].unique()) for name in ("method", "criterion"))
    edges = _edges(len(points))
    heights = [1.6] * len(entries) + [0.5 * len(keys)]
    drawn, axes = panels(len(heights), 1, float(np.mean(heights)), 9.0, sharex=True, height_ratios=heights)
    for panel, (label, rows, value, error, reference) in zip(axes, entries, strict=False):
        for (method, criterion), own in rows.groupby(["method", "criterion"], sort=False):
            style = line(str(method), methods)
            if len(criteria) > 1:
                style["label"] += f", {str(criterion).upper()}"
                style["linestyle"] = DASHES[criteria.index(criterion)]
            placed = points.merge(own, how="left", on=list(keys))
            centre, half = placed[value].to_numpy(float), 2 * placed[error].to_numpy(float)
            panel.plot(edges, np.repeat(centre, 2), **style)
            low, high = np.repeat(centre - half, 2), np.repeat(centre + half, 2)
            panel.fill_between(edges, low, high, color=style["color"], alpha=0.15, linewidth=0)
        if reference is not None:
            panel.axhline(reference, color="black", linewidth=0.8)
        panel.set_ylabel(literal(textwrap.fill(label, 20)))
    _keys(axes[-1], points, levels)
    for panel in axes:
        panel.set(xlim=(0, len(points)), xticks=[])
        for start in points.drop_duplicates(keys[0]).index[1:]:
            panel.axvline(start, color="0.85", linewidth=0.8, zorder=0)
    drawn.align_ylabels()
    return legend(drawn)


def _edges(count: int) -> np.ndarray:
    """Both ends of each step, so that a missing value takes away its own step alone."""
    return np.repeat(np.arange(count + 1), 2)[1:-1]


def _keys(panel: Axes, points: pd.DataFrame, levels: dict[str, list[Any]]) -> None:
    """For each key, a line that rises through its values."""
    for place, (key, values) in enumerate(levels.items()):
        rises = points[key].map(values.index).to_numpy() / max(len(values) - 1, 1)
        panel.plot(_edges(len(points)), np.repeat(0.45 * rises - place, 2), color=GREY)
        label = textwrap.shorten(f"{key}: {', '.join(map(str, values))}", 120, placeholder=" ...")
        panel.text(0.005 * len(points), 0.55 - place, literal(label), va="bottom", fontsize=8.8)
    panel.set(ylim=(0.85 - len(levels), 1), yticks=[], xlabel=f"the sweep's {len(points)} points, a step each")
    panel.spines["left"].set_visible(False)
