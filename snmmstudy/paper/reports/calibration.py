"""How well the fits know their own error: Morris, White and Crowther's (2019) table, and their zip plot."""

import textwrap
from collections.abc import Mapping

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from snmmstudy.formats.style import PALETTE, legend, literal, panels
from snmmstudy.formats.tables import symbol, with_errors
from snmmstudy.report.page import Page
from snmmstudy.study.measures import coverage_of

_KINDS = {True: ("covers", PALETTE[5]), False: ("misses", PALETTE[1])}


def table(page: Page, summary: pd.DataFrame) -> None:
    """The empirical and the model standard error, and the bias-eliminated coverage."""
    rows = summary[summary["identified"] & (summary["n_estimates"] > 0)]
    shown = pd.DataFrame({"Method": rows["method"], "Criterion": rows["criterion"]})
    shown["Parameter"] = rows.get("meaning", rows["parameter"])
    shown["Empirical SE"] = with_errors(rows, "empirical_se", "empirical_se_mcse")
    shown["Model SE"] = with_errors(rows, "model_se", "model_se_mcse")
    shown["Relative error"] = with_errors(rows, "model_se_relative_error", "model_se_relative_error_mcse", True)
    coverages = with_errors(rows, "bias_eliminated_coverage", "bias_eliminated_coverage_mcse", True)
    shown["Bias-eliminated coverage"] = coverages
    shown["Fits with an SE"] = rows["n_std_errors"].astype(str) + " of " + rows["n_estimates"].astype(str)
    caption = (
        "Standard errors. The empirical one is the estimates' SD, and the model's is the root mean square of the fits' "
        "own; a negative relative error means that the fits are too sure. Bias-eliminated coverage is how often an "
        "interval holds the mean estimate. The Monte Carlo errors of the empirical SE and the relative error take the "
        "estimates to be normal, so they are too small for a skewed one."
    )
    page.table("standard_errors", caption, shown, rows)


def zip_plot(page: Page, estimates: pd.DataFrame, truth: Mapping[str, float], criterion: str, level: float) -> None:
    """Every interval of one criterion's usable fits, if any are stored."""
    usable = estimates[(estimates["status"] == "ok") & (estimates["criterion"] == criterion)]
    names = [name for name in truth if usable[f"ci_low_{name}"].notna().any()]
    if not names:
        return
    has_interval = usable[[f"ci_low_{name}" for name in names]].notna().any(axis=1)
    caption = (
        f"Zip plot of the {criterion.upper()} fits' {100 * level:g}% intervals, ranked by how near they come to "
        "missing the truth, which is the upright line. The misses should begin at the dashes. The grey band is the "
        "coverage, give or take two Monte Carlo errors. The longest intervals are cut at the panel's edge."
    )
    page.figure("zip", caption, _zips(usable[has_interval], {name: truth[name] for name in names}, level))


def ranked_intervals(fits: pd.DataFrame, name: str, truth: float) -> pd.DataFrame:
    """A parameter's intervals, from the safest to the worst miss, with their centiles.

    The rank is of the error over the interval's arm on the truth's side. For a Wald interval that is the rank of |z|;
    for a skewed one, too, it puts every miss above every hit.
    """
    columns = {name: "estimate", f"ci_low_{name}": "ci_low", f"ci_high_{name}": "ci_high"}
    rows = fits[list(columns)].rename(columns=columns).dropna()
    near_end = rows["ci_low"].where(truth < rows["estimate"], rows["ci_high"])
    rows["covers"] = (rows["ci_low"] <= truth) & (truth <= rows["ci_high"])
    rows["distance"] = ((truth - rows["estimate"]) / (near_end - rows["estimate"])).abs().fillna(0)
    rows = rows.sort_values(["covers", "distance"], ascending=[False, True])
    return rows.assign(centile=100 * (np.arange(len(rows)) + 0.5) / max(len(rows), 1))


def _zips(fits: pd.DataFrame, truth: Mapping[str, float], level: float) -> Figure:
    """A row for each method, and a column for each parameter."""
    methods, columns = list(fits.groupby("method", sort=False)), len(truth)
    height = 2.6 if len(methods) == 1 else 1.9
    figure, axes = panels(len(methods) * columns, columns, height, max(9.0, 1.2 * columns), sharex="col", sharey=True)
    limits = {name: _limits(fits, name, value) for name, value in truth.items()}
    for row, (method, own) in enumerate(methods):
        for panel, (name, value) in zip(axes[row * columns :], truth.items(), strict=False):
            _zip(panel, ranked_intervals(own, name, value), value, level, limits[name])
        axes[row * columns].set_ylabel(literal(textwrap.fill(str(method), 20)))
    for panel, name in zip(axes[-columns:], truth, strict=True):
        panel.set(xlim=limits[name], ylim=(0, 101), yticks=[0, 50, 100 * level])
        panel.set_xlabel(literal(textwrap.fill(symbol(name), 18)))
        panel.locator_params(axis="x", nbins=3 if columns < 6 else 2)
    figure.supylabel("centile of nearness to a miss")
    return legend(figure)


def _limits(fits: pd.DataFrame, name: str, truth: float) -> tuple[float, float]:
    """An axis for the truth, the estimates and most intervals: a vast one would squeeze the rest into a line."""
    core = np.array([truth, *fits[name].dropna()])
    ends = fits[[f"ci_low_{name}", f"ci_high_{name}"]].dropna().to_numpy()
    reach = 1.5 * np.median(ends[:, 1] - ends[:, 0])
    shown = np.append(core, ends.clip(core.min() - reach, core.max() + reach))
    shown = shown[np.isfinite(shown)]
    margin = 0.04 * np.ptp(shown) or 1.0
    return shown.min() - margin, shown.max() + margin


def _zip(panel: Axes, intervals: pd.DataFrame, truth: float, level: float, limits: tuple[float, float]) -> None:
    if intervals.empty:
        panel.text(0.5, 0.5, "no intervals", transform=panel.transAxes, ha="center", color=PALETTE[6])
        return
    share, error = coverage_of(truth, intervals)
    thickness = np.clip(100 / len(intervals), 0.5, 2.5)
    for covers, (label, colour) in _KINDS.items():
        own = intervals[intervals["covers"] == covers]
        low, high = own["ci_low"].clip(*limits), own["ci_high"].clip(*limits)
        panel.hlines(own["centile"], low, high, colour, linewidth=thickness, label=label)
    panel.axvline(truth, color="black", linewidth=0.8, label="truth")
    panel.axhline(100 * level, color="black", linestyle="--", linewidth=0.7, label="nominal")
    band = 100 * (share - 2 * error), 100 * (share + 2 * error)
    panel.axhspan(*band, color="0.88", linewidth=0, zorder=0, label="coverage")
    panel.set_title(f"{share:.0%} cover", fontsize="small")
