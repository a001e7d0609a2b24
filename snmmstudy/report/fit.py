"""The report of a fit to one data set: the answers first, and the algorithm last."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any
from warnings import catch_warnings

import pandas as pd

from snmmstudy.config.quantities import read_quantity
from snmmstudy.config.settings import Settings
from snmmstudy.errors import FitWarning, NeedsCode
from snmmstudy.estimation.answers import summary
from snmmstudy.estimation.dictionary.families import SMOOTH
from snmmstudy.estimation.estimator import MixedEffectsEstimator as Fit
from snmmstudy.estimation.snmm import SNMM
from snmmstudy.estimation.tuning.registry import METHODS
from snmmstudy.formats.files import read_json
from snmmstudy.formats.style import PALETTE, panels, styled
from snmmstudy.formats.tables import number, with_errors, write_csv
from snmmstudy.report import answers, check_figures, fit_figures, group_answers
from snmmstudy.report.page import Page
from snmmstudy.runs import folders
from snmmstudy.runs.builders import build_model
from snmmstudy.runs.results import load_results
from snmmstudy.runs.single_fit import COMPARISON, fit_path

_HIDDEN = {"interior": "rows within each series", "ends": "the ends of series", "subjects": "whole subjects"}


def load_fits(folder: Path, settings: Settings, trust: bool) -> dict[str, Fit]:
    """A folder's saved fits, by method. Only with `trust` is the code of a model written in Python run."""
    try:
        return {method: SNMM.load(fit_path(folder, settings, method)) for method in settings.methods}
    except NeedsCode:
        if not trust:
            raise
    return {method: SNMM.load(fit_path(folder, settings, method), build_model(settings)) for method in settings.methods}


def report(folder: Path, trust: bool) -> str:
    """The report of `+experiment=fit`."""
    settings = folders.read_settings(folder)
    stored = read_json(folder / COMPARISON) if (folder / COMPARISON).exists() else {}
    comparisons = {hide: stored[hide] for hide in settings.hidden if hide in stored}
    fits, source = load_fits(folder, settings, trust), Path(str(settings.data.path)).name
    return write(folder, fits, source, settings.level, comparisons, list(map(read_quantity, settings.quantities or ())))


def report_without_code(folder: Path) -> str:
    """What the stored tables alone can show."""
    results, page = load_results(folder), Page(folder, "A fit with a model written in Python")
    note = (
        "The subjects' curves, the answers and the checks are left out, because drawing them would run the code that "
        "this folder names. If you trust it, add --trust."
    )
    page.bullets([note], warning=True)
    with styled():
        figure, (axes,) = panels(1, 1, 3.8)
        curve, rows = results.curve, results.fitted[~results.fitted["outlier"]]
        times = [
            x if x.dtype.kind in "if" else fit_figures.plain_times(_dates_or_durations(x))
            for x in (curve["time"], rows["time"])
        ]
        fit_figures.points(axes, times[1], rows["response"].to_numpy())
        axes.fill_between(times[0], curve["lower"], curve["upper"], color=PALETTE[0], alpha=0.25, linewidth=0)
        axes.plot(times[0], curve["estimate"], color=PALETTE[0])
        axes.set(xlabel="time", ylabel="response")
        page.figure("curve", "The population curve with its pointwise band.", figure)
    page.table("parameters", "The estimates.", results.parameters, printed=True)
    return page.write()


def _dates_or_durations(texts: pd.Series) -> pd.Series:
    return (
        pd.to_timedelta(texts) if texts.str.contains("day").all() else pd.to_datetime(texts, format="ISO8601", utc=True)
    )


def write_outputs(folder: Path, fit: Fit, level: float) -> None:
    """``parameters.csv``, ``subjects.csv``, ``fitted.csv`` and ``curve.csv``."""
    data, curve, whole = fit.fitted_.data, fit.curve(level=level), fit.curve(level=level, band="simultaneous")
    subjects = pd.concat([fit.random_effects_, fit.random_effects_se_.add_suffix("_se")], axis=1).reset_index(drop=True)
    subjects.insert(0, "subject", pd.Series(data.ids, dtype=object))
    subjects.insert(1, "n_observations", data.panel.counts)
    curve = curve.assign(simultaneous_lower=whole["lower"], simultaneous_upper=whole["upper"])
    if isinstance(fit, SNMM) and answers.is_growth(fit):
        if fit.peak_velocity(level)["interior"].all():
            subjects = subjects.join(fit.subject_peaks(level).add_prefix("peak_").reset_index(drop=True))
        slopes = fit.velocity(level=level)
        curve = curve.assign(
            velocity=slopes["estimate"], velocity_lower=slopes["lower"], velocity_upper=slopes["upper"]
        )
    subjects = subjects.assign(noise_factor=fit.noise_factors_.to_numpy())
    if fit.cluster_effects_ is not None:
        subjects = subjects.assign(cluster=pd.Series(data.cluster_ids, dtype=object))
        write_csv(fit.cluster_effects_.rename_axis("cluster").reset_index(), folder / "clusters.csv")
    for name, table in {
        "parameters": fit.parameters(level),
        "subjects": subjects,
        "fitted": fit.residuals(),
        "curve": curve,
    }.items():
        write_csv(table, folder / f"{name}.csv")


def write(
    folder: Path,
    fits: Mapping[str, Fit],
    source: str,
    level: float,
    comparisons: Mapping[str, Any] | None = None,
    quantities: Sequence[tuple[str, Mapping[str, Any]]] = (),
) -> str:
    """Report on the first of the fits; the others appear beside it."""
    fit, percent = next(iter(fits.values())), f"{100 * level:g}%"
    data = fit.fitted_.data
    write_outputs(folder, fit, level)
    page, warnings = Page(folder, f"{data.response} over {data.time}, in {source}"), fit.warnings()
    page.bullets(warnings[: not fit.converged_], warning=True)
    with styled():
        page.heading("Results")
        with catch_warnings(record=True, action="always", category=FitWarning) as caught:
            warnings = _results(page, fits, level) + warnings[not fit.converged_ :]
        warnings += dict.fromkeys(str(each.message) for each in caught)
        group_answers.quantity_tables(page, fit, quantities, level)
        warnings += [
            f"{name}: {each.notes_[0]}" for name, each in fits.items() if each is not fit and not each.converged_
        ]
        _warnings(page, fit, warnings)
        page.heading("The model")
        page.facts(summary.facts(fit.fitted_, fit.method, fit.log_likelihood()))
        for method, each in fits.items():
            parameter_table(page, "parameters" if each is fit else f"parameters_{method}", each, level)
        page.text(
            "Standard errors are conditional on the estimated curve. A mean that is not identified can be taken up by "
            "the curve, so only differences between subjects have meaning for that effect."
        )
        _comparisons(page, comparisons or {}, percent)
        page.heading("Subjects")
        chosen = fit_figures.shown_subjects(fit)
        which = (
            "Every subject"
            if len(chosen) == len(data.ids)
            else f"{len(chosen)} subjects, from the best fitted to the worst, each"
        )
        page.figure(
            "subjects", f"{which} with its curve and {percent} band.", fit_figures.subjects(fits, chosen, level)
        )
        if isinstance(fit, SNMM):
            caption = (
                "The data before and after each subject's effects are taken out. If the model suits, the aligned "
                "points hug the curve."
            )
            page.figure("aligned", caption, fit_figures.alignment(fit))
        diagnostics(page, fit, level)
    atom_table(page, "atoms", fit)
    return page.write()


def _results(page: Page, fits: Mapping[str, Fit], level: float) -> list[str]:
    fit, percent = next(iter(fits.values())), f"{100 * level:g}%"
    grouped = len(answers.groups_of(fit)) > 1
    caption = (
        f"The curve of a subject whose random effects are zero, with its pointwise {percent} band. It is not a range "
        "for individuals."
    )
    if fit.fitted_.problem.response_scale.name != "identity":
        caption += (
            f" It is a median, since the model is of the {fit.fitted_.problem.response_scale.name} of the response."
        )
    if METHODS[fit.method].averages_curves:
        caption += f" With {fit.method}, the band leaves out the error in estimating f."
    without_rhythm = answers.rhythm_tests(page, fit)
    if grouped:
        page.figure("groups", f"By group. {caption}", fit_figures.groups(fit, level))
    else:
        page.figure("curve", caption, fit_figures.population(fits, level))
    warnings = answers.write(page, fit, level, without_rhythm)
    if isinstance(fit, SNMM) and answers.is_growth(fit):
        caption = f"The velocity with its {percent} band, and the time of any peak with its interval."
        page.figure("velocity", caption, fit_figures.velocity(fit, level))
    if grouped:
        caption = (
            f"Differences between the groups' curves. Where a simultaneous {percent} band leaves zero, they differ."
        )
        page.figure("contrast", caption, fit_figures.contrasts(fit, level))
        answers.contrast_table(page, fit, level)
        caption = (
            f"The mean curves, which a trial reports, with pointwise {percent} bands. They do not assume that the "
            "groups share a shape. The marks are the observed means, on the fitted scale; they leave a curve where "
            "subjects drop out for their values, or where other covariates differ."
        )
        page.figure("means", caption, fit_figures.mean_curves(fit, level))
        warnings += group_answers.disagreements(fit)
        caption = "For reference, the curve at the average covariates, as in curve.csv. It is no one group's curve."
        page.figure("curve", caption, fit_figures.population(fits, level))
    return warnings


def _warnings(page: Page, fit: Fit, warnings: list[str]) -> None:
    """The outliers' own warnings give way to their table."""
    rows, data = fit.residuals().query("outlier"), fit.fitted_.data
    if warnings:
        page.heading("Warnings")
    page.bullets([text for text in warnings if "ossible outlier" not in text], warning=True)
    if len(rows):
        table = rows[["row", "subject", "time", "response", "fitted", "outlier_probability"]]
        shown = table.nlargest(50, "outlier_probability").sort_index().astype({"subject": str}).map(number, digits=5)
        shown = shown.set_axis(["Row", "Subject", "Time", data.response + " ", "Fitted", "Probability"], axis=1)
        effect = "discounts" if fit.noise_["tails"] == "heavy" else "may be distorted by"
        caption = f"Possible outliers: {len(rows)}{', of which 50 are listed' * (len(rows) > 50)}. "
        page.table("outliers", f"{caption}The fit {effect} them; none is deleted.", shown, table, printed=True)


def _comparisons(page: Page, comparisons: Mapping[str, Any], percent: str) -> None:
    if comparisons:
        page.heading("Choosing a model")
    for hide, rows in comparisons.items():
        table = pd.DataFrame(rows)
        shown = table[["model", "rmse", "interval_score", "coverage"]].set_axis(
            ["Model", "RMSE", "Interval score", "Coverage"], axis=1
        )
        for key, name in (("rmse", "RMSE"), ("interval_score", "Interval score")):
            shown[f"{name} less the first's (s.e.)"] = [
                "",
                *with_errors(table, f"{key}_difference", f"{key}_difference_se")[1:],
            ]
        shown["Folds converged, failed"] = [f"{row['n_converged']}, {row['n_failed']}" for row in rows]
        caption = (
            f"Cross-validation that hides {_HIDDEN[hide]}. Lower scores are better, and the {percent} intervals "
            "should cover that share."
        )
        page.table(f"compare_{hide}", caption, shown, table, printed=True)


def parameter_table(page: Page, name: str, fit: Fit, level: float) -> None:
    """One fit's parameters, by what each means."""
    table = fit.parameters(level)
    shown = summary.readable(fit.fitted_, table)
    shown[["Estimate", "Lower", "Upper"]] = shown[["Estimate", "Lower", "Upper"]].map(number, digits=4)
    caption = f"Estimates by {fit.method}, with {100 * level:g}% intervals."
    if fit.fitted_.data.curve_by:
        caption += " The groups' own curves differ beyond these effects, so compare the groups by their curves."
    page.table(name, caption, shown, table, printed=True)


def atom_table(page: Page, name: str, fit: Fit) -> None:
    """The atoms that a fit uses most, if it selects any."""
    if not isinstance(fit, SNMM) or not METHODS[fit.method].has_atoms:
        return
    atoms = shown = (
        fit.atoms_.query("inclusion > 0").sort_values("inclusion", ascending=False, kind="stable").reset_index()
    )
    if METHODS[fit.method].draws_f:
        shown = atoms[
            (atoms["atom"] != "1") & ~atoms["atom"].str.startswith(SMOOTH) & (atoms["inclusion"] > 0.05)
        ].head(15)
    if shown.empty:
        page.text(
            f"The curve of {fit.method} is its smooth part alone: no local atom is included in over 5% of its draws."
        )
        write_csv(atoms, page.folder / "tables" / f"{name}.csv")
        return
    caption = (
        f"The atoms that {fit.method} uses most, on f's own axis. Inclusion is the share of its curves that hold the "
        "atom."
    )
    page.table(name, caption, shown, atoms)


def diagnostics(page: Page, fit: Fit, level: float) -> None:
    """The checks of the model, and then the traces."""
    page.heading("Checks")
    caption = (
        "A visual predictive check. The data's quantiles should lie within the bands that simulating from the fit "
        "gives."
    )
    page.figure("vpc", caption, check_figures.predictive_check(fit, level))
    caption = "The fitted noise's SD and correlation, beside those of the residuals in bins."
    page.figure("noise", caption, check_figures.noise(fit))
    caption = "Whitened residuals. Look for a trend, a funnel, or tails that leave the line."
    page.figure("residuals", caption, check_figures.residuals(fit))
    caption = "The subjects' random effects, against the normal distribution and against each other."
    page.figure("effects", caption, check_figures.effects(fit))
    page.heading("The algorithm")
    caption = (
        f"The parameters of {fit.method} by iteration. After the burn-in (dots) they should wander about a level. "
        "Only a mean that f can mimic may drift, and its value then depends on when the run ended."
    )
    page.figure("traces", caption, check_figures.traces(fit))
