"""The report of a fit to one data set."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from snmmstudy.estimation.dictionary.families import SMOOTH
from snmmstudy.estimation.estimator import MixedEffectsEstimator as Fit
from snmmstudy.estimation.problem.means import CurveShape
from snmmstudy.estimation.results import summary
from snmmstudy.estimation.snmm import SNMM
from snmmstudy.report import fit_figures
from snmmstudy.report.page import Page
from snmmstudy.report.style import styled
from snmmstudy.settings import Settings
from snmmstudy.study import folders
from snmmstudy.study.building import build_model
from snmmstudy.study.single_fit import fit_path
from snmmstudy.tables import number, write_csv

_MOST_SUBJECTS = 20


def load_fits(folder: Path, settings: Settings) -> dict[str, Fit]:
    """A folder's saved fits, by method."""
    model = build_model(settings) if isinstance(settings.model, dict) else None
    return {method: SNMM.load(fit_path(folder, settings, method), model) for method in settings.methods}


def report(folder: Path) -> str:
    """The report of `+experiment=fit`."""
    settings = folders.read_settings(folder)
    return write(folder, load_fits(folder, settings), Path(str(settings.data.path)).name, settings.level)


def write_outputs(folder: Path, fit: Fit, level: float) -> None:
    """``parameters.csv``, ``subjects.csv``, ``fitted.csv`` and ``curve.csv``."""
    data, curve, whole = fit.fitted_.data, fit.curve(level=level), fit.curve(level=level, band="simultaneous")
    subjects = pd.concat([fit.random_effects_, fit.random_effects_se_.add_suffix("_se")], axis=1).reset_index(drop=True)
    subjects.insert(0, "subject", pd.Series(data.ids, dtype=object))
    subjects.insert(1, "n_observations", data.panel.counts)
    curve = curve.assign(simultaneous_lower=whole["lower"], simultaneous_upper=whole["upper"])
    if isinstance(fit, SNMM) and _has_velocity(fit):
        slopes = fit.velocity(level=level)
        curve = curve.assign(
            velocity=slopes["estimate"], velocity_lower=slopes["lower"], velocity_upper=slopes["upper"]
        )
    for name, table in {
        "parameters": fit.parameters(level),
        "subjects": subjects,
        "fitted": fit.residuals(),
        "curve": curve,
    }.items():
        write_csv(table, folder / f"{name}.csv")


def _has_velocity(fit: SNMM) -> bool:
    return isinstance(fit.fitted_.shape, CurveShape) and fit.fitted_.shape.model.name == "sitar"


def write(folder: Path, fits: Mapping[str, Fit], source: str, level: float) -> str:
    """Report on the first of the fits; the others appear beside it."""
    fit, percent = next(iter(fits.values())), f"{100 * level:g}%"
    data = fit.fitted_.data
    write_outputs(folder, fit, level)
    page = Page(folder, f"{data.response} over {data.time}, in {source}")
    page.heading("The fit")
    page.facts(summary.facts(fit.fitted_, fit.method, fit.log_likelihood()))
    warnings = fit.warnings() + [
        f"{method}: {other.notes_[0]}" for method, other in fits.items() if other is not fit and not other.converged_
    ]
    page.bullets(warnings, warning=True)
    if not warnings:
        page.text("There are no warnings.")
    page.heading("Parameters")
    for method, each in fits.items():
        parameter_table(page, "parameters" if each is fit else f"parameters_{method}", each, level)
    page.text(
        "Standard errors are conditional on the estimated curve. A mean that is not identified can be taken up by the "
        "curve, so only differences between subjects have meaning for that effect."
    )
    with styled():
        _curve_section(page, fits, level)
        page.heading("Subjects")
        chosen = _shown_subjects(fit)
        which = (
            "Every subject"
            if len(chosen) == len(data.ids)
            else f"{len(chosen)} subjects, evenly spread from the best fitted to the worst,"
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
        diagnostics(page, fit)
    return page.write()


def parameter_table(page: Page, name: str, fit: Fit, level: float) -> None:
    """One fit's parameters, with what each means."""
    table = fit.parameters(level)
    shown = table.set_axis(["Parameter", "Estimate", "Standard error", "Lower", "Upper", "Note"], axis=1)
    shown.insert(1, "Meaning", summary.meanings(fit.fitted_))
    shown[["Estimate", "Lower", "Upper"]] = shown[["Estimate", "Lower", "Upper"]].map(number, digits=4)
    page.table(name, f"Estimates by {fit.method}, with {100 * level:g}% intervals.", shown, table, printed=True)


def atom_table(page: Page, name: str, fit: Fit) -> None:
    """The atoms that a fit uses most, if it selects any."""
    if isinstance(fit, SNMM) and fit.method in ("joint_saem", "lasso_saem"):
        atoms = (
            fit.atoms_[fit.atoms_["inclusion"] > 0]
            .sort_values("inclusion", ascending=False, kind="stable")
            .reset_index()
        )
        local = atoms[(atoms["atom"] != "1") & ~atoms["atom"].str.startswith(SMOOTH) & (atoms["inclusion"] > 0.05)]
        shown = local.head(15) if fit.method == "joint_saem" else atoms
        caption = (
            f"The atoms that {fit.method} uses most, on f's own axis. Inclusion is the share of its curves that hold "
            "the atom."
        )
        page.table(name, caption, shown, atoms)


def _curve_section(page: Page, fits: Mapping[str, Fit], level: float) -> None:
    fit, percent = next(iter(fits.values())), f"{100 * level:g}%"
    page.heading("The population curve")
    caption = (
        f"The curve of a subject whose random effects are zero, with its pointwise {percent} band. It is not a range "
        "for individuals."
    )
    if fit.method in ("lasso_saem", "semi_saem"):
        caption += f" With {fit.method}, the band leaves out the error in estimating f."
    page.figure(
        "curve",
        caption + " Covariates are at their averages." * bool(fit.fitted_.data.covariates),
        fit_figures.population(fits, level),
    )
    if fit.fitted_.data.covariates:
        page.figure("groups", "The population curve by covariates.", fit_figures.groups(fit, level))
    if isinstance(fit, SNMM) and _has_velocity(fit):
        peak = fit.peak_velocity(level)
        table = peak.assign(quantity=["age at peak velocity", "peak velocity"])[
            ["quantity", "estimate", "lower", "upper"]
        ]
        if peak["interior"].all():
            page.table(
                "peak_velocity",
                f"The peak of the velocity, with {percent} intervals.",
                table.map(number, digits=4),
                table,
                printed=True,
            )
        else:
            page.bullets(["The velocity has no clear peak within the observed times."], warning=True)
        page.figure(
            "velocity",
            f"The velocity with its {percent} band, and the time of any peak with its interval.",
            fit_figures.velocity(fit, level),
        )
    atom_table(page, "atoms", fit)


def _shown_subjects(fit: Fit) -> list[Any]:
    ids, panel = fit.fitted_.data.ids, fit.fitted_.data.panel
    ranked = np.argsort(panel.total(fit.residuals()["residual"].to_numpy() ** 2) / panel.counts)
    return [
        ids[i] for i in sorted(ranked[np.linspace(0, len(ids) - 1, min(len(ids), _MOST_SUBJECTS)).round().astype(int)])
    ]


def diagnostics(page: Page, fit: Fit) -> None:
    """Residuals, random effects and traces."""
    page.heading("Diagnostics")
    caption = (
        f"The noise: {summary.noise_in_words(fit.fitted_)}. The lines are the model's SD and correlation, and the "
        "points "
        "those of the residuals, in bins."
    )
    page.figure("noise", caption, fit_figures.noise(fit))
    page.figure(
        "residuals",
        "Whitened residuals. Look for a trend, a funnel, or tails that leave the line.",
        fit_figures.residuals(fit),
    )
    page.figure(
        "effects",
        "The subjects' random effects, against the normal law and against each other.",
        fit_figures.effects(fit),
    )
    page.figure(
        "traces",
        "The parameters by iteration. After the burn-in (dots) they should wander about a level.",
        fit_figures.traces(fit),
    )
