"""The report of a simulation study."""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from snmmstudy.config.settings import Settings
from snmmstudy.estimation.models import NAMED
from snmmstudy.estimation.tuning.registry import METHODS
from snmmstudy.formats.style import styled
from snmmstudy.formats.tables import with_errors, write_csv
from snmmstudy.paper.replicate import EXAMPLE
from snmmstudy.paper.reports import (
    atom_claims,
    bias_claims,
    calibration,
    claims,
    comparison,
    precision,
    study_figures,
    study_tables,
    sweep_claims,
)
from snmmstudy.paper.reports.study_tables import wide
from snmmstudy.paper.summaries import is_told_f
from snmmstudy.report.page import Page
from snmmstudy.runs import folders
from snmmstudy.runs.results import load_results
from snmmstudy.study.results import Results
from snmmstudy.study.store import Store, Task

_VARIANCES = "variance components"


class _Study(NamedTuple):
    """What sets the pages of the paper's two simulations apart."""

    title: str
    tables: list[tuple[str, str, str]]  # each one's name, criterion and content
    judge: Callable[[Page, Settings, Results, Store], list[claims.Claim]]
    remarks: Callable[[Settings, Results], list[str]]


def first_study(folder: Path, trust: bool) -> str:
    """The report of `+experiment=parametric`."""
    tables = [("table1", "ml", "means"), ("table2", "ml", _VARIANCES), ("table3", "reml", _VARIANCES)]
    return _report(
        folder, _Study("The first simulation study: parametric estimation", tables, _first_claims, _first_study)
    )


def second_study(folder: Path, trust: bool) -> str:
    """The report of `+experiment=semiparam`."""
    tables = [("table4", "reml", _VARIANCES), ("table4_ml", "ml", _VARIANCES)]
    title = "The second simulation study: semiparametric estimation"
    return _report(folder, _Study(title, tables, _second_claims, _second_study))


def _report(folder: Path, study: _Study) -> str:
    """Write ``estimates.csv``, ``summary.csv``, the tables, the figures and the page."""
    results, settings = load_results(folder), folders.read_settings(folder)
    write_csv(results.estimates, folder / "estimates.csv")
    write_csv(results.summary, folder / "summary.csv")
    page = Page(folder, "A simulation study" if results.manifest["departures"] else study.title)
    with Store(folder) as store, styled():
        _what_was_run(page, settings, results, store.context["equation"])
        precision.targets(page, settings, results)
        verdicts = _estimates(page, settings, results, study)
        _performance(page, settings, results)
        page.heading("The paper's claims")
        if results.manifest["departures"]:
            page.text("They are judged here under this run's settings, which are not the paper's.")
        judged = study.judge(page, settings, results, store)
        if not results.manifest["departures"]:
            _against_the_paper(page, verdicts, judged)
            page.bullets(study.remarks(settings, results))
        _figures(page, settings, results.estimates, store)
    return page.write()


def _what_was_run(page: Page, settings: Settings, results: Results, equation: str) -> None:
    design, truth, saem, curve = settings.design, settings.truth, settings.saem, settings.curve
    times = "irregular times" if design.irregular else f"times, {design.time_step:g} apart"
    facts = {
        "Model": equation,
        "True f": str(curve["_target_"]) if isinstance(curve, dict) else curve.expression,
        "Truth": f"means {truth.mu}, variances {truth.gamma}, residual variance {truth.sigma2:g}",
        "Noise": str(truth.noise or "white"),
        "Design": f"{design.n_subjects} subjects at {design.n_times} {times}",
        "Data sets": f"{precision.data_sets(settings, results)}; every method sees the same ones",
    }
    if saem.iterations and {*claims.LASSOS, "semi_saem", "known_saem"} & set(settings.methods):
        facts["Paper's SAEM"] = (
            f"{saem.iterations} iterations (burn-in {saem.burn_in}), {saem.chains} chains, {saem.sweeps} sweeps"
        )
    if set(claims.LASSOS) & set(settings.methods):
        facts["LASSO"] = f"gamma = {settings.lasso.gamma:.3g}"
    page.heading("What was run")
    page.facts(facts | {method: _described(settings, method) for method in settings.methods})
    if departures := results.manifest["departures"]:
        page.text(f"These settings are not the paper's, so no published value is shown: {', '.join(departures)}.")
    page.bullets(study_tables.shortfalls(settings, results), warning=True)


def _described(settings: Settings, method: str) -> str:
    if command := study_tables.command_of(settings, method):
        return f"a program, run as: {command}"
    return "a method of your own" if method in settings.estimators else METHODS[method].description


def _estimates(page: Page, settings: Settings, results: Results, study: _Study) -> pd.DataFrame:
    """The paper's tables, and the verdicts on their cells."""
    summary, verdicts = results.summary, []
    told = summary["method"].map(is_told_f)
    stock = None if isinstance(settings.model, dict) else NAMED.get(settings.model.name)
    effects = "the " + (", ".join(stock().meanings or ()) if stock else "effects")
    page.heading("Estimates")
    page.text(
        "Means, mean squared errors and 95% intervals of the mean are over the fits that converged. mu1, mu2 and mu3 "
        f"are the means of {effects}, gamma1, gamma2 and gamma3 their variances, and sigma2 the residual variance."
    )
    for name, criterion, what in study.tables:
        rows = summary[
            ~told
            & (summary["criterion"] == criterion)
            & (summary["parameter"].str.startswith("mu") == (what == "means"))
        ]
        if rows.empty:
            continue
        cells = {} if results.manifest["departures"] else comparison.published().get(name, {})
        number = "" if results.manifest["departures"] else f"Table {name[5]}: "
        caption = f"{number}{criterion.upper()} estimates of the {what}."
        caption += (
            ""
            if rows["identified"].all()
            else " * Not identified: f can take up any value of it, so it shows a convention or a drift."
        )
        page.table(name, caption, *study_tables.paper_table(rows, cells), printed=True)
        verdicts += [comparison.compare(name, rows)] if cells else []
    for criterion, rows in summary[told].groupby("criterion", sort=False):
        caption = (
            f"With f known, by {str(criterion).upper()}: SAEM against linearisation. The paper prints no figures for "
            "this."
        )
        page.table(f"known_{criterion}", caption, *study_tables.paper_table(rows, {}))
    counts = results.curves[["method", "criterion", "n_ok", "n_not_converged", "n_error", "median_seconds"]]
    heads = ["Method", "Criterion", "Converged", "Not converged", "Error", "Median seconds"]
    page.table(
        "fits",
        "How the fits ended. None is redrawn or dropped from estimates.csv.",
        counts.set_axis(heads, axis=1),
        counts,
    )
    return pd.concat([table for table in verdicts if len(table)] or [pd.DataFrame()])


def _performance(page: Page, settings: Settings, results: Results) -> None:
    summary, level, keys = (
        results.summary[results.summary["identified"]],
        f"{100 * settings.level:g}%",
        ["method", "criterion"],
    )
    page.heading("Accuracy and coverage")
    page.text(
        "Only the population curve, that of a subject whose random effects are zero, is identified. It is mapped "
        f"back to f's axes with the true means, and scored on {list(settings.truth.range)}. Monte Carlo errors are in "
        "brackets."
    )
    page.table(
        "curves",
        f"The curve and its {level} bands. {study_tables.BANDS} The whole curve is judged against the simultaneous "
        "band. Atoms or df is the mean number of atoms in a fit, or a spline's degrees of freedom.",
        study_tables.curve_table(results.curves),
        results.curves,
        printed=True,
    )
    given = summary[summary.groupby("parameter")["n_estimates"].transform("max") > 0]  # a program may leave some out
    page.table("bias", "Bias.", wide(given, keys, "parameter", with_errors(given, "bias", "mean_mcse")), summary)
    cells = with_errors(given, "interval_coverage", "interval_coverage_mcse", True)
    page.table(
        "intervals",
        f"How often a fit's own {level} interval holds the true value.",
        wide(given, keys, "parameter", cells),
        summary,
    )
    calibration.table(page, summary)
    if len(paired := results.paired):
        both = paired[paired["n_both"] > 0]
        shown = wide(
            both, ["first", "second", "criterion", "n_both"], "measure", with_errors(both, "difference", "mcse")
        )
        caption = (
            "Squared error of the first method less that of the second, on the data sets where both converged. "
            "Negative favours the first."
        )
        page.table("paired", caption, shown.rename(columns={"n_both": "data sets", "ise": "ISE"}), paired)
        precision.unsettled_pairs(page, paired)


def _first_claims(page: Page, settings: Settings, results: Results, store: Store) -> list[claims.Claim]:
    estimates, truth = results.estimates, settings.truth.parameters()
    judged = claims.first_study(estimates, truth) + bias_claims.first_study(estimates, truth)
    claims.write(page, judged, claims.RULE)
    return judged


def _second_claims(page: Page, settings: Settings, results: Results, store: Store) -> list[claims.Claim]:
    estimates, truth = results.estimates, settings.truth.parameters()
    axis, curve, shares = np.array(store.context["axis"]), np.array(store.context["truth"]), {}
    scored = estimates[(estimates["status"] == "ok") & (estimates["criterion"] == "reml") & estimates["ise"].notna()]
    for method, rows in scored.groupby("method", sort=False):
        curves = np.array([store.details(Task(r, str(method), "reml"))["estimate"] for r in rows["replicate"]])
        shares[str(method)] = claims.peak_shares(axis, curve, curves)
    judged = claims.second_study(estimates, truth, shares) + bias_claims.second_study(estimates, truth)
    judged += atom_claims.second_study(estimates, atom_claims.stored_atoms(estimates, store))
    judged += atom_claims.design(settings) + sweep_claims.ELSEWHERE
    claims.write(page, judged, claims.RULE)
    if rises := [f"{name} {np.median(x):.0%}" for name, x in shares.items() if not np.isnan(x).any()]:
        page.text(f"{claims.PEAKS} The median fit's share of the true rise: {', '.join(rises)}.")
    return judged


def _against_the_paper(page: Page, verdicts: pd.DataFrame, judged: list[claims.Claim]) -> None:
    page.heading("Where and why we differ")
    page.bullets(claims.failures(judged))
    if len(verdicts):
        counts = ", ".join(f"{verdict}: {count}" for verdict, count in verdicts["verdict"].value_counts().items())
        page.text(f"{comparison.RULE} Of {len(verdicts)} published cells, {counts}.")
        page.table(
            "verdicts",
            "The verdict on each published cell, with the gap in joint standard errors.",
            study_tables.verdict_table(verdicts),
            verdicts,
        )
        page.bullets(comparison.explanations(verdicts))


def _converged(estimates: pd.DataFrame, method: str) -> str:
    statuses = estimates.loc[estimates["method"] == method, "status"]
    return f"{(statuses == 'ok').sum()} of {len(statuses)}"


def _first_study(settings: Settings, results: Results) -> list[str]:
    estimates = results.estimates
    notes = [
        "mu2 trades against the scale of f, and mu3 against its position. The published values away from zero are "
        "drift. We rescale f at every iteration, which holds mu2 at zero and changes nothing that is identified."
    ]
    means = results.summary[results.summary["parameter"] == "gamma1"].set_index(["method", "criterion"])["mean"]
    for method in ("semi_saem", "snm"):
        if (method, "ml") in means and (method, "reml") in means:
            notes.append(
                f"For {method}, the mean of gamma1 is {means[method, 'ml']:.2f} by ML and {means[method, 'reml']:.2f} "
                "by REML; the truth is 1."
            )
    if {"known_saem", "known_nlme"} <= set(estimates["method"]):
        notes.append(
            f"With f known, SAEM converged in {_converged(estimates, 'known_saem')} fits and our linearisation in "
            f"{_converged(estimates, 'known_nlme')}. The paper says that R's nlme failed on several data sets; ours "
            "damps its steps."
        )
    return notes


def _second_study(settings: Settings, results: Results) -> list[str]:
    estimates = results.estimates
    paper, notes = comparison.published()["semiparam"], []
    lasso = estimates[(estimates["method"] == "lasso_saem") & (estimates["status"] == "ok")]
    if len(lasso):
        notes += [
            f"The atoms that the paper lists number 13 + 240, though it says {paper['dictionary_size']}. We use the "
            "list.",
            "The paper does not give the Haar wavelets' domain. We take them modulo 1, the reading that gives its "
            "overestimate of sigma2: the true peaks occur once, and these atoms repeat them a period away.",
            "No atom of that reading can carry a peak: the wavelets average zero over a sixteenth of the axis, and the "
            "waves stop at frequency 5.",
        ]
    if "lasso_saem_boxes" in settings.methods:
        notes.append(
            "lasso_saem_boxes reads the paper's Haar functions as boxes on [0, 1], which can carry a peak. That "
            "reading was found by trying several, so its verdicts are a best case and no test. None that was tried "
            "gives both Table 4's sigma2 and a lower ISE than our snm's."
        )
    if "snm" in settings.methods:
        notes.append(
            f"Our snm converged in {_converged(estimates, 'snm')} fits (paper: 51 of 100), because drift in what is "
            "not identified does not count as failure. Its periodic spline is misspecified here, as f is not "
            "periodic."
        )
    return notes


def _figures(page: Page, settings: Settings, estimates: pd.DataFrame, store: Store) -> None:
    context, truth, criterion = store.context, settings.truth.parameters(), settings.criteria[-1]
    methods = [method for method in settings.methods if not is_told_f(method)] or settings.methods
    usable = estimates[estimates["status"] == "ok"]
    scored = usable[usable["method"].isin(methods) & (usable["criterion"] == criterion) & usable["ise"].notna()]
    details = {method: store.details(Task(EXAMPLE, method, criterion)) for method in methods}
    curves, examples = (
        {method: entry for method, entry in details.items() if key in entry} for key in ("estimate", "trace")
    )
    page.heading("Figures")
    page.text(
        f"Curves and traces are of the {criterion.upper()} fits. The single data set is the first, replicate {EXAMPLE}."
    )
    page.figure("true_curve", "The true f. It is scored on the shaded range.", study_figures.true_curve(context))
    if curves:
        page.figure(
            "estimate",
            "f and its estimates on one data set. lasso_saem and semi_saem have the paper's band, and the others their "
            "pointwise band.",
            study_figures.estimates(context, curves),
        )
    if examples:
        page.figure(
            "subjects",
            "That data set's subjects (up to ten) and their fitted curves.",
            study_figures.subjects(context, examples),
        )
    if len(scored):
        page.figure(
            "ise_quantiles",
            "Each method's estimates at five quantiles of its ISE.",
            study_figures.ise_quantiles(context, scored, store),
        )
    spread = {name: value for name, value in truth.items() if name == "mu1" or not name.startswith("mu")}
    if shown := {name: value for name, value in (spread | {"ise": 0.0}).items() if usable[name].notna().any()}:
        page.figure(
            "spread",
            "The estimates over the data sets. Dashes mark the truth, and diamonds the means.",
            study_figures.spreads(usable, shown),
        )
    calibration.zip_plot(page, estimates, truth, criterion, settings.level)
    if examples:
        page.figure(
            "traces",
            "The variances by iteration on one data set. Dashes mark the truth, and dots the end of the burn-in.",
            study_figures.traces(examples, truth),
        )
    if len(frequencies := study_figures.atom_frequencies(scored, store)):
        page.figure(
            "atoms",
            "How often the commonest atoms are chosen. haar(j, k) is the k-th wavelet of level j, and box(j, k) its "
            "box.",
            study_figures.atoms(frequencies, methods),
        )
