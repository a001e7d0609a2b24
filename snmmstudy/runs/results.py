"""Reading a result folder back as DataFrames."""

from collections.abc import Sequence
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd

from snmmstudy.config.experiments import EXPERIMENTS
from snmmstudy.errors import listing, warn
from snmmstudy.formats import files
from snmmstudy.runs import folders, points
from snmmstudy.study import manifests
from snmmstudy.study.results import Results, Unfinished, stored

Part = tuple[Path, dict[str, Any]]


def load_results(folder: str | PathLike[str]) -> Results:
    """Read what a run stored, finished or not.

    Returns
    -------
    Results
        Any simulation has the tables ``estimates`` and ``summary``. The paper's add ``curves`` and ``paired``, a power
        study ``power``, and their ``target_mcse`` adds ``precision``.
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
    results: Results = (stacked if kind == folders.SWEEP else EXPERIMENTS[kind].step("load"))(folder, manifest)
    return results


def single(folder: Path, manifest: dict[str, Any]) -> Results:
    """Those of a single fit."""
    names = ("parameters", "subjects", "fitted", "curve")
    return Results(manifest, {name: _read_csv(stored(folder, f"{name}.csv")) for name in names})


def stacked(folder: Path, manifest: dict[str, Any]) -> Results:
    """Those of all the folders within one."""
    found = parts(folder)
    return Results(manifest, stack(found)[0], level=folders.read_settings(found[0][0]).level if found else 0.95)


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
        warn(f"In '{found[0][0].parent}', the tables leave out {listing(unfinished)}, with no finished fit yet.")
    taken = {column for _, tables in loaded for table in tables.values() for column in table}
    plain = {key: key.removeprefix("generator.") for values, _ in loaded for key in values}  # as in a Study's grid
    names = {key: f"swept.{key}" if name in taken else name for key, name in plain.items()}
    stacks: dict[str, list[pd.DataFrame]] = {}
    for values, tables in loaded:
        for name, table in tables.items():
            labels = pd.DataFrame({names[key]: values[key] for key in names}, table.index)
            stacks.setdefault(name, []).append(pd.concat([labels, table], axis=1))
    return {name: pd.concat(tables, ignore_index=True) for name, tables in stacks.items()}, list(names.values())


def parts(folder: Path) -> list[Part]:
    """The folders within a sweep or `paper` that have been started, each with the values that set it apart."""
    manifest = folders.read_manifest(folder)
    if manifest["experiment"] == folders.SWEEP:
        return [(folder / point.folder, points.shown(point.values)) for point in points.stored(folder)]
    names, key = manifest.get("parts", []), EXPERIMENTS[manifest["experiment"]].part_key
    return [(folder / name, {key: name}) for name in names if (folder / name / manifests.MANIFEST).exists()]


def _read_csv(path: Path) -> pd.DataFrame:
    with files.unpacking(path, "a table that the report writes"):
        return pd.read_csv(path, dtype={"subject": str}, keep_default_na=False, na_values=[""])
