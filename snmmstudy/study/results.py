"""Reading a result folder back as DataFrames."""

import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd

from snmmstudy.config.settings import SIMULATIONS, Settings
from snmmstudy.errors import FitWarning, InputError, listing
from snmmstudy.formats import files
from snmmstudy.study import folders, measures, points, standard_errors, store
from snmmstudy.study.stopping import StoppingRule

THEORY = "theory.json"
_TEXT = ("method", "criterion", "status", "message", "top_atom", "band", "unidentified", "noise")
Part = tuple[Path, dict[str, Any]]


class Unfinished(InputError):
    """A folder has nothing to show yet."""


@dataclass(frozen=True)
class Results:
    """A folder's manifest and tables. Each table is an attribute too, as in ``results.estimates``."""

    manifest: dict[str, Any]
    tables: dict[str, pd.DataFrame]
    stopped_at: int | None = None  # the number of replicates at which `target_mcse` was reached

    def __getitem__(self, name: str) -> pd.DataFrame:
        return self.tables[name]

    def __getattr__(self, name: str) -> pd.DataFrame:
        if name not in vars(self).get("tables", ()):
            raise AttributeError(f"these results have no {name!r}; they have {', '.join(vars(self).get('tables', ()))}")
        return self.tables[name]


def load_results(folder: str | PathLike[str]) -> Results:
    """Read what a run stored, finished or not.

    Returns
    -------
    Results
        A simulation has the tables ``estimates``, ``summary``, ``curves`` and ``paired``. A power study adds ``power``,
        and ``target_mcse`` adds ``precision``.
        A single fit has ``parameters``, ``subjects``, ``fitted`` and ``curve``, and the theory ``events``, ``rates``,
        ``designs`` and ``coherence``. A sweep or ``paper`` stacks its parts' tables, with a column for each swept key
        or the part.

    Examples
    --------
    >>> import subprocess, sys
    >>> from snmmstudy import load_results
    >>> settings = ["+experiment=semiparam", "methods=[lasso_saem]", "replicates=2", "n_jobs=1", "output_dir=out"]
    >>> run = subprocess.run([sys.executable, "-m", "snmmstudy.run", *settings], check=True, capture_output=True)
    >>> load_results("out").estimates["replicate"].tolist()
    [0, 1]
    """
    folder = Path(folder).expanduser()
    manifest = folders.read_manifest(folder)
    kind = manifest["experiment"]
    if kind in (*SIMULATIONS, "power"):
        return _simulation(folder, manifest)
    if kind == "theory":
        with files.unpacking(folder / THEORY, "the theory's results"):
            tables = {name: pd.DataFrame(rows) for name, rows in files.read_json(_stored(folder, THEORY)).items()}
    elif kind in ("fit", "auction"):
        tables = {
            name: _read_csv(_stored(folder, f"{name}.csv")) for name in ("parameters", "subjects", "fitted", "curve")
        }
    else:
        tables = stack(parts(folder))[0]
    return Results(manifest, tables)


def stack(found: Sequence[Part]) -> tuple[dict[str, pd.DataFrame], list[str]]:
    """The parts' tables one below another, and the names of the columns that tell the parts apart."""
    loaded, unfinished = [], []
    for path, values in found:
        try:
            loaded.append((values, load_results(path).tables))
        except Unfinished:
            unfinished.append(path.name)
    if found and not loaded:
        raise Unfinished(f"'{found[0][0].parent}' holds no finished fit yet; run its command again")
    if unfinished:
        warnings.warn(
            f"In '{found[0][0].parent}', the tables leave out {listing(unfinished)}, with no finished fit yet.",
            FitWarning,
            stacklevel=3,
        )
    taken = {column for _, tables in loaded for table in tables.values() for column in table}
    names = {key: f"swept.{key}" if key in taken else key for values, _ in loaded for key in values}
    stacks: dict[str, list[pd.DataFrame]] = {}
    for values, tables in loaded:
        for name, table in tables.items():
            labels = pd.DataFrame({names[key]: values[key] for key in names}, table.index)
            stacks.setdefault(name, []).append(pd.concat([labels, table], axis=1))
    return {name: pd.concat(tables, ignore_index=True) for name, tables in stacks.items()}, list(names.values())


def parts(folder: Path) -> list[Part]:
    """The folders within a sweep or `paper` that have been started, each with the values that set it apart."""
    manifest = folders.read_manifest(folder)
    if manifest["experiment"] == "sweep":
        return [(folder / point.folder, points.shown(point.values)) for point in points.stored(folder)]
    names, key = manifest.get("parts", []), "noise_kind" if manifest["experiment"] == "robustness" else "experiment"
    return [(folder / name, {key: name}) for name in names if (folder / name / folders.MANIFEST).exists()]


def _read_csv(path: Path) -> pd.DataFrame:
    with files.unpacking(path, "a table that the report writes"):
        return pd.read_csv(path, dtype={"subject": str}, keep_default_na=False, na_values=[""])


def _stored(folder: Path, name: str) -> Path:
    if not (folder / name).exists():
        raise Unfinished(f"'{folder}' has no {name} yet; run its command again")
    return folder / name


def _simulation(folder: Path, manifest: dict[str, Any]) -> Results:
    """The fits that the last run asked for, as far as its targets needed them, and their summaries."""
    settings = folders.read_settings(folder)
    with store.Store(_stored(folder, store.FILE).parent) as fits:
        context, rows = fits.context, fits.rows()
    truth, terms = estimands(settings, context)
    with files.unpacking(folder / store.FILE, "a study's fits"):
        estimates = tabulate(rows, settings, list(truth), terms)
    if estimates.empty:
        raise Unfinished(f"'{folder}' holds no finished fit yet; run its command again")
    rule = StoppingRule(settings, list(truth), terms)
    if stopped_at := rule.stop(estimates):
        # Built anew, so that no column's type depends on the rows that are left out.
        estimates = tabulate([row for row in rows if row["replicate"] < stopped_at], settings, list(truth), terms)
    tables = {"estimates": estimates, "summary": measures.summarise(estimates, truth)}
    tables |= {"curves": measures.summarise_curves(estimates), "paired": measures.paired(estimates, truth)}
    if settings.name == "power":
        tables["power"] = measures.power(estimates, terms, 1 - settings.level)
        meanings = tables["summary"]["parameter"].map(context["meanings"])
        tables["summary"] = standard_errors.at_the_end(tables["summary"].assign(meaning=meanings))
    if settings.targets:
        tables["precision"] = rule.table(estimates)
    return Results(manifest, tables, stopped_at)


def estimands(settings: Settings, context: Mapping[str, Any]) -> tuple[dict[str, float], list[str]]:
    """A study's true parameters by name, and the covariates that it tests."""
    pilot = context if settings.name == "power" else {}
    return pilot.get("truth", settings.truth.parameters()), pilot.get("terms", [])


def tabulate(stored: Iterable[dict[str, Any]], settings: Settings, names: list[str], terms: list[str]) -> pd.DataFrame:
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
        for row in stored
        if row["replicate"] < settings.replicates
        and row["method"] in settings.methods
        and row["criterion"] in settings.criteria
    ]
    rows.sort(key=lambda row: (row[0], settings.methods.index(row[1]), settings.criteria.index(row[2])))
    table = pd.DataFrame(rows, columns=columns).astype({name: float for name in columns[1:] if name not in _TEXT})
    # Release 0.1.0 stored a missing band as one that covers nothing.
    return table.assign(coverage=table["coverage"].where(table["band_width"].notna()))
