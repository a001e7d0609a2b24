"""The report of a power study."""

from pathlib import Path

import numpy as np
import pandas as pd

from snmmstudy.formats.style import legend, line, literal, panels, styled
from snmmstudy.formats.tables import with_errors, write_csv
from snmmstudy.paper.reports import calibration, precision
from snmmstudy.paper.reports.study_tables import curve_table, shortfalls
from snmmstudy.report.page import Page
from snmmstudy.runs import folders
from snmmstudy.runs.results import load_results
from snmmstudy.study.store import Store
from snmmstudy.study.tables import rate_cell

CAUTION = (
    "The pilot's estimates are taken as the truth. A small pilot's effect is uncertain, and often too large: use "
    "truth.effect_scale to plan for the smallest effect that matters."
)


def power_table(power: pd.DataFrame, keys: list[str]) -> pd.DataFrame:
    """A row for each covariate and method, at each value of the swept keys."""
    shown = power[keys].astype(str).assign(Covariate=power["term"], Method=power["method"])
    rows = power.to_dict("records")
    shown["Power"] = [
        rate_cell(x["power"], x["power_mcse"], x["n_fits"]) if x["n_p_values"] else "no p-value" for x in rows
    ]
    shown["95% interval"] = [f"{row['ci_low']:.0%} to {row['ci_high']:.0%}" for row in rows]
    shown["Usable fits"] = [f"{row['n_ok']} of {row['n_fits']}" for row in power.to_dict("records")]
    if (power["n_p_values"] < power["n_ok"]).any():
        shown["Without a p-value"] = power["n_ok"] - power["n_p_values"]
    return shown.assign(Criterion=power["criterion"]) if power["criterion"].nunique() > 1 else shown


def report(folder: Path, trust: bool) -> str:
    """The power of each covariate's test; and the bias and coverage of the parameters and of the curve."""
    results, settings = load_results(folder), folders.read_settings(folder)
    with Store(folder) as store:
        facts = store.context
    for name in ("estimates", "summary", "power"):
        write_csv(results[name], folder / f"{name}.csv")
    page, estimates, summary = Page(folder, "Power, from a pilot's fit"), results.estimates, results.summary
    page.bullets([*facts["notes"], *shortfalls(settings, results)], warning=True)
    page.heading("Power")
    if facts["terms"]:
        caption = (
            f"How often the test of a covariate rejects at {100 * (1 - settings.level):g}%. A fit that failed or did "
            "not converge counts as no rejection. Monte Carlo errors are in brackets."
        )
        page.table("power", caption, power_table(results.power, []), results.power, printed=True)
    page.text(CAUTION if facts["terms"] else "The pilot's fit has no covariate, so there is nothing to test.")
    precision.targets(page, settings, results)
    page.heading("Bias and coverage")
    shown = pd.DataFrame(
        {
            "Method": summary["method"],
            "Parameter": summary["meaning"],
            "Truth": summary["truth"],
            "Bias": with_errors(summary, "bias", "mean_mcse"),
            "RMSE": np.sqrt(summary["mse"]),
            "Coverage": with_errors(summary, "interval_coverage", "interval_coverage_mcse", True),
        }
    )
    page.table("parameters", "The parameters, over the fits that converged.", shown, summary, printed=True)
    calibration.table(page, summary)
    caption = "The population curve, at each covariate's median or commonest level, over the pilot's times."
    page.table(
        "curves", caption, curve_table(results.curves).drop(columns=["Whole curve", "Atoms or df"]), results.curves
    )
    with styled():
        calibration.zip_plot(page, estimates, facts["truth"], settings.criteria[-1], settings.level)
        if facts["terms"]:
            _p_values(page, estimates, facts["terms"], 1 - settings.level)
    page.heading("What was run")
    page.facts(
        {
            "Pilot": (
                f"{facts['pilot_subjects']} subjects, fitted by {facts['method']}; the method 'pilot' repeats that"
            ),
            "Model": facts["equation"],
            "Noise": facts["noise"],
            "Design": f"{facts['n_subjects']} subjects with {facts['n_times']:.3g} times each, like the pilot's",
            "Covariates' effects": (
                f"the pilot's, times {1 if settings.truth.effect_scale is None else settings.truth.effect_scale}"
            ),
            "Data sets": precision.data_sets(settings, results),
        }
    )
    return page.write()


def _p_values(page: Page, estimates: pd.DataFrame, terms: list[str], alpha: float) -> None:
    figure, axes = panels(len(terms), 2, 2.6, sharey=True)
    levels, methods = np.geomspace(1e-3, 1, 100), list(estimates["method"].unique())
    for panel, term in zip(axes, terms, strict=True):
        for method, rows in estimates.groupby("method", sort=False):
            values = rows[f"p_{term}"].where(rows["status"] == "ok").to_numpy()
            panel.plot(levels, (values[:, None] < levels).mean(axis=0), **line(str(method), methods))
        panel.plot(levels, levels, color="black", linewidth=0.8, label="with no effect")
        panel.axvline(alpha, color="black", linewidth=0.8, linestyle=":")
        panel.set(xscale="log", xlabel="level of the test", ylabel=f"power for {literal(term)}", ylim=(-0.02, 1.02))
        panel.set_xticks([0.001, 0.01, 0.05, 0.2, 1], ["0.001", "0.01", "0.05", "0.2", "1"])
    page.figure("power", "The power at each level of the test.", legend(figure))
