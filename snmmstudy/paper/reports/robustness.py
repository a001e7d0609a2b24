"""The report of the robustness study: each method under each kind of noise."""

from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from snmmstudy.config.sections import TrueNoise
from snmmstudy.formats.style import MARKERS, legend, line, literal, panels, styled
from snmmstudy.formats.tables import symbol, with_errors, write_csv
from snmmstudy.paper.reports import precision
from snmmstudy.paper.summaries import at_the_end
from snmmstudy.report.page import Page
from snmmstudy.runs import folders
from snmmstudy.runs.results import load_results, parts

_KEYS = ["noise_kind", "method", "criterion"]


def report(folder: Path, trust: bool) -> str:
    """One table and one figure of bias, ISE, coverage and held-out error."""
    results, settings = load_results(folder), folders.read_settings(folder)
    for name in ("estimates", "summary"):
        write_csv(results[name], folder / f"{name}.csv")
    table, measures = (
        results.curves,
        {"median_ise": "Median ISE", "pointwise_coverage": "Pointwise coverage", "held_out_rmse": "Held-out RMSE"},
    )
    for name, rows in results.summary.groupby("parameter", sort=False):
        if not str(name).startswith("mu"):
            own = rows[[*_KEYS, "bias", "mean_mcse"]].set_axis([*_KEYS, f"bias_{name}", f"bias_{name}_mcse"], axis=1)
            table, measures[f"bias_{name}"] = table.merge(own, on=_KEYS), f"Bias of {symbol(str(name))}"
    shown = pd.DataFrame({"Noise": table["noise_kind"], "Method": table["method"]})
    shown = shown.assign(Criterion=table["criterion"]) if len(settings.criteria) > 1 else shown
    shown["Usable fits"] = [
        f"{ok} of {total}"
        for ok, total in zip(table["n_ok"], table.filter(regex="^n_(ok|not_|err)").sum(axis=1), strict=True)
    ]
    for key, label in measures.items():
        shown[label] = with_errors(table, key, f"{key}_mcse", key == "pointwise_coverage")
    page = Page(folder, "Robustness: the methods under four kinds of noise")
    if "precision" in results.tables:
        page.bullets(precision.missed_targets(results.precision, ["noise_kind"]), warning=True)
    caption = (
        "Over the fits that converged, with Monte Carlo errors in brackets. Coverage is that of each method's "
        "pointwise confidence band. The true sigma2 leaves the outliers out, and so do the held-out values."
    )
    page.table("robustness", caption, shown, at_the_end(table), printed=True)
    with styled():
        figure = _figure(table[table["criterion"] == settings.criteria[-1]], measures, settings.level)
        page.figure("robustness", "The same measures. Bars reach two Monte Carlo errors.", figure)
    design, found = settings.design, parts(folder)
    page.heading("What was run")
    count = f"{'At most ' * bool(settings.targets)}{settings.replicates}"
    page.text(
        f"{count} data sets of {design.n_subjects} subjects at {design.n_times} times, from seed "
        f"{settings.seed}. Each subject has {design.held_out} further observations at random times, which are "
        "predicted. The noise is of the kinds that joint_saem can choose, which favours it; the paper's methods take "
        "it as white."
    )
    page.facts({path.name: str(folders.read_settings(path).truth.noise or TrueNoise()) for path, _ in found})
    page.links({f"The full report under {path.name} noise": path.name for path, _ in found})
    return page.write()


def _figure(table: pd.DataFrame, measures: dict[str, str], level: float) -> Figure:
    figure, axes = panels(len(measures), 2, 1.9, sharex=True)
    kinds, methods = list(table["noise_kind"].unique()), list(table["method"].unique())
    for panel, (key, label) in zip(axes, measures.items(), strict=True):
        for place, (method, rows) in enumerate(table.groupby("method", sort=False)):
            x = np.array([kinds.index(kind) for kind in rows["noise_kind"]]) + 0.6 * (
                (place + 0.5) / len(methods) - 0.5
            )
            style = line(str(method), methods) | {"linestyle": "", "marker": MARKERS[place % 7], "markersize": 4}
            panel.errorbar(x, rows[key], 2 * rows[f"{key}_mcse"], **style)
        if key.startswith("bias") or key == "pointwise_coverage":
            panel.axhline(level * (key == "pointwise_coverage"), color="black", linewidth=0.8)
        panel.set(ylabel=literal(label), xticks=range(len(kinds)), xticklabels=[literal(kind) for kind in kinds])
    return legend(figure)
