"""The stored rows of the paper's experiments, as tables."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from snmmstudy.config.settings import Settings
from snmmstudy.formats import files
from snmmstudy.paper import summaries
from snmmstudy.paper.stopping import StoppingRule
from snmmstudy.runs import folders
from snmmstudy.study import store
from snmmstudy.study.results import Results, Unfinished, stored

THEORY = "theory.json"
_TEXT = ("method", "criterion", "status", "message", "top_atom", "band", "unidentified", "noise")


def theory(folder: Path, manifest: dict[str, Any]) -> Results:
    """The theory's tables."""
    with files.unpacking(folder / THEORY, "the theory's results"):
        return Results(manifest, {name: pd.DataFrame(x) for name, x in files.read_json(stored(folder, THEORY)).items()})


def rows_of(fits: store.Store) -> list[dict[str, Any]]:
    """Every fit's row."""
    return [row | {"criterion": task.variant} for task, row in fits.items()]


def load(folder: Path, manifest: dict[str, Any]) -> Results:
    """The fits that the last run asked for, as far as its targets needed them, and their summaries."""
    settings = folders.read_settings(folder)
    with store.Store(stored(folder, store.FILE).parent) as fits:
        context, rows = fits.context, rows_of(fits)
    truth, terms = estimands(settings, context)
    with files.unpacking(folder / store.FILE, "a study's fits"):
        estimates = tabulate(rows, settings, list(truth), terms)
    if estimates.empty:
        raise Unfinished(f"'{folder}' holds no finished fit yet; run its command again")
    rule = StoppingRule(settings, list(truth), terms)
    if stopped_at := rule.stop(estimates):
        # Built anew, so that no column's type depends on the rows that are left out.
        estimates = tabulate([row for row in rows if row["replicate"] < stopped_at], settings, list(truth), terms)
    tables = {"estimates": estimates, "summary": summaries.summarise(estimates, truth)}
    tables |= {"curves": summaries.summarise_curves(estimates), "paired": summaries.paired(estimates, truth)}
    if "terms" in context:
        tables["power"] = summaries.power(estimates, terms, 1 - settings.level)
        meanings = tables["summary"]["parameter"].map(context["meanings"])
        tables["summary"] = summaries.at_the_end(tables["summary"].assign(meaning=meanings))
    if settings.targets:
        tables["precision"] = rule.table(estimates)
    return Results(manifest, tables, stopped_at)


def estimands(settings: Settings, context: Mapping[str, Any]) -> tuple[dict[str, float], list[str]]:
    """A study's true parameters by name, and the covariates that it tests."""
    return (context["truth"], context["terms"]) if "terms" in context else (settings.truth.parameters(), [])


def tabulate(fits: Iterable[dict[str, Any]], settings: Settings, names: list[str], terms: list[str]) -> pd.DataFrame:
    """The stored rows that the settings ask for, in their order, as in ``estimates.csv``."""
    columns = [
        "replicate",
        "method",
        "criterion",
        "status",
        "message",
        "seconds",
        *names,
        "ise",
        "coverage",
        "n_atoms",
        "top_atom",
    ]
    columns += [
        "band",
        "band_width",
        "simultaneous_coverage",
        "spline_df",
        "iterations",
        *(f"covers_{name}" for name in names),
        "unidentified",
        "noise",
        "held_out_rmse",
        *(f"p_{term}" for term in terms),
        *(f"{prefix}_{name}" for prefix in ("std_error", "ci_low", "ci_high") for name in names),
        "pointwise_coverage",
    ]
    rows: list[list[Any]] = [
        [row.get(column) for column in columns]
        for row in fits
        if row["replicate"] < settings.replicates
        and row["method"] in settings.methods
        and row["criterion"] in settings.criteria
    ]
    rows.sort(key=lambda row: (row[0], settings.methods.index(row[1]), settings.criteria.index(row[2])))
    table = pd.DataFrame(rows, columns=columns).astype({name: float for name in columns[1:] if name not in _TEXT})
    # Release 0.1.0 stored a missing band as one that covers nothing.
    return table.assign(coverage=table["coverage"].where(table["band_width"].notna()))
