"""The combined report of a multirun."""

import re
import textwrap
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from snmmstudy.config.sections import Show
from snmmstudy.errors import InputError
from snmmstudy.formats.style import DASHES, MARKERS, PALETTE, legend, line, literal, panels, styled
from snmmstudy.formats.tables import symbol, with_errors, write_csv
from snmmstudy.paper.reports import claims, precision, sweep_claims
from snmmstudy.paper.reports.power import CAUTION, power_table
from snmmstudy.paper.reports.study_tables import BANDS, curve_table, wide
from snmmstudy.paper.summaries import at_the_end
from snmmstudy.report import nested_loop, own_study
from snmmstudy.report.nested_loop import Panel
from snmmstudy.report.page import Page
from snmmstudy.runs import folders
from snmmstudy.runs.results import parts, stack
from snmmstudy.study.results import Results


def report(folder: Path, trust: bool) -> str:
    """One table over all the points, and each measure against each swept setting."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        points = parts(folder)
    if not points:
        raise InputError(f"the sweep in '{folder}' has no results yet; run its command again")
    tables, keys = stack(points)
    page = Page(folder, f"A sweep over {', '.join(keys) or 'one point'}")
    page.bullets([str(warning.message) for warning in caught], warning=True)
    if "precision" in tables:
        page.bullets(precision.missed_targets(tables["precision"], keys), warning=True)
    if "estimand" in tables.get("summary", ()):
        settings = folders.read_settings(points[-1][0])
        own_study.write(page, Results({}, tables, level=settings.level), settings.show or Show())
        tables = {}
    page.heading("Points")
    page.links(
        {
            ", ".join(f"{key} = {value}" for key, value in values.items()) or "the one point": path.name
            for path, values in points
            if (path / "report.html").exists()
        }
    )
    if tables:
        page.heading("Combined results")
    for name in ("parameters", "events"):
        if name in tables:
            page.table(name, f"The {name} at every point.", tables[name], printed=True)
    if len(tables.get("power", ())):
        _power(page, keys, tables["power"])
    if "summary" in tables:
        for name in ("summary", "estimates"):
            write_csv(tables[name], folder / f"{name}.csv")
        labels = ["noise_kind"] * ("noise_kind" in tables["summary"])
        _simulations(page, [*keys, *labels], tables["summary"], tables["curves"])
        if len(judged := sweep_claims.table(points)):
            page.heading("The paper's claims")
            claims.write(page, judged, f"{claims.RULE} {sweep_claims.RULE}")
    return page.write()


def _power(page: Page, keys: list[str], power: pd.DataFrame) -> None:
    write_csv(power, page.folder / "power.csv")
    caption = "The power of each covariate's test. A fit that failed or did not converge counts as no rejection."
    page.table("power", caption, power_table(power, keys), power, printed=True)
    page.text(CAUTION)
    entries: list[Panel] = [
        (f"power for {term}", rows, "power", "power_mcse", 0.8) for term, rows in power.groupby("term", sort=False)
    ]
    with styled():
        for key in keys:
            figure = _against(key, [*(other for other in keys if other != key), "method", "criterion"], entries)
            for panel in figure.axes:
                panel.set_ylim(0, 1.02)
            caption = f"Power against {key}. Bars reach two Monte Carlo errors, and the line marks 80%."
            page.figure("power_by_" + re.sub(r"\W", "_", key), caption, figure)
        _nested_loop(page, "power", "Power", keys, entries)


def _simulations(page: Page, keys: list[str], summary: pd.DataFrame, curves: pd.DataFrame) -> None:
    variances, ids = summary[~summary["parameter"].str.fullmatch(r"mu\d+")], [*keys, "method", "criterion"]
    variances = variances.assign(parameter=variances.get("meaning", variances["parameter"]))
    means = wide(variances, [*ids, "n_ok"], "parameter", with_errors(variances, "mean", "mean_mcse"))
    scores = curve_table(curves)[["Median ISE", "Coverage", "Atoms or df", "Band", "Pointwise coverage"]]
    combined = pd.concat([means, scores], axis=1).rename(columns={"n_ok": "usable fits"})
    combined[keys] = combined[keys].astype(str)
    caption = (
        "Means over the fits that converged. Monte Carlo errors are in brackets. Points of one design and seed share "
        f"their data sets. {BANDS}"
    )
    numbers = at_the_end(summary.merge(curves.drop(columns="n_ok"), on=ids))
    page.table("sweep", caption, combined, numbers, printed=True)
    by_parameter = list(variances.groupby("parameter", sort=False))
    measures: dict[str, list[Panel]] = {
        "bias": [(f"bias of {symbol(str(name))}", rows, "bias", "mean_mcse", 0.0) for name, rows in by_parameter],
        "mse": [(f"MSE of {symbol(str(name))}", rows, "mse", "mse_mcse", None) for name, rows in by_parameter],
        "curve": [
            ("median ISE", curves, "median_ise", "median_ise_mcse", None),
            ("coverage of the pointwise band", curves, "pointwise_coverage", "pointwise_coverage_mcse", None),
        ],
    }
    page.heading("Figures")
    titles = {"bias": "Bias", "mse": "MSE", "curve": "ISE and coverage"}
    with styled():
        for name, entries in measures.items():
            _nested_loop(page, name, titles[name], keys, entries)
        for key in keys:
            for name, entries in measures.items():
                caption = f"{titles[name]} against {key}. Bars reach two Monte Carlo errors."
                page.figure(
                    f"{name}_by_" + re.sub(r"\W", "_", key),
                    caption,
                    _against(key, [k for k in ids if k != key], entries),
                )


def _nested_loop(page: Page, name: str, title: str, keys: list[str], entries: list[Panel]) -> None:
    if len(keys) >= nested_loop.LEAST_KEYS:
        caption = (
            f"{title} at every point, in a nested-loop plot. Each grey line at the foot is a setting, and rises "
            "through the values written above it. Shading reaches two Monte Carlo errors."
        )
        page.figure(f"{name}_nested_loop", caption, nested_loop.figure(keys, entries))


def _against(key: str, others: list[str], entries: list[Panel]) -> Figure:
    """A line for each method and each combination of the other swept settings."""
    figure, axes = panels(len(entries), 2, 2.4, sharex=True)
    for panel, (label, rows, value, error, reference) in zip(axes, entries, strict=True):
        levels, methods = list(rows[key].unique()), list(rows["method"].unique())
        numeric = pd.api.types.is_numeric_dtype(rows[key])
        levels = sorted(levels) if numeric else levels
        varying = [name for name in others if name != "method" and rows[name].nunique() > 1]
        variants = list(dict.fromkeys(map(tuple, rows[varying].to_numpy().tolist())))
        groups = list(rows.groupby(["method", *varying], sort=False))
        for place, (names, own) in enumerate(groups):
            variant = variants.index(tuple(names[1:]))
            x = np.array([levels.index(level) for level in own[key]]) + 0.2 * (place - (len(groups) - 1) / 2) / len(
                groups
            )
            order, style = np.argsort(x), line(str(names[0]), methods)
            settings = [f"{name} = {setting}" for name, setting in zip(varying, names[1:], strict=True)]
            style["label"] = literal(", ".join([str(names[0]), *settings]))
            style |= {
                "linestyle": DASHES[variant % 7] if numeric else "",
                "marker": MARKERS[place % 7],
                "markersize": 4,
            }
            style |= {"color": PALETTE[variant % 7]} if len(methods) == 1 and varying else {}
            panel.errorbar(x[order], own[value].to_numpy()[order], 2 * own[error].to_numpy()[order], **style)
        if reference is not None:
            panel.axhline(reference, color="black", linewidth=0.8)
        panel.set_xticks(
            range(len(levels)), [literal(level) for level in levels], rotation=0 if len(levels) < 5 or numeric else 30
        )
        panel.set(ylabel=literal(textwrap.fill(label, 30)), xlim=(-0.4, len(levels) - 0.6))
    figure.supxlabel(literal(key))
    return legend(figure)
