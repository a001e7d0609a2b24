"""Performance measures as a table for a paper."""

from collections.abc import Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd

from snmmstudy.formats import tables
from snmmstudy.formats.files import write_text
from snmmstudy.formats.tables import with_error
from snmmstudy.study.measures import RATE, wilson_interval
from snmmstudy.study.performance import COUNTS, MEASURES, grid_keys

LABELS = {name: name.replace("_", " ").capitalize() for name in MEASURES}
LABELS |= {"empirical_se": "Empirical SE", "model_se": "Model SE", "rmse": "RMSE", "ise": "ISE"}


class Table(pd.DataFrame):
    """Cells of text, ready for a paper. `numbers` has the same rows in full precision."""

    _metadata = ["numbers"]
    numbers: pd.DataFrame

    def to_latex(self, buf: str | PathLike[str] | None = None) -> str:  # type: ignore[override]
        """A booktabs tabular, which is also written to any file `buf`."""
        return _written(tables.to_latex(self), buf)

    def to_markdown(self, buf: str | PathLike[str] | None = None) -> str:  # type: ignore[override]
        """Likewise, in Markdown."""
        return _written(tables.to_markdown(self), buf)

    def write(self, stem: str | PathLike[str]) -> None:
        """Write ``stem.tex``, ``stem.md``, and the numbers as ``stem.csv``."""
        self.to_latex(f"{stem}.tex")
        self.to_markdown(f"{stem}.md")
        tables.write_csv(self.numbers, Path(f"{stem}.csv"))


def _written(text: str, path: str | PathLike[str] | None) -> str:
    if path is not None:
        write_text(Path(path), text)
    return text


def rate_cell(share: float, error: float, count: int) -> str:
    """A rate with its error. One of 0% or 100% has Wilson's 95% interval instead, since its error is not zero."""
    if share not in (0, 1):
        return with_error(share, error, percent=True)
    low, high = wilson_interval(round(share * count), count)
    return f"{share:.0%} [{100 * low:.1f}, {100 * high:.1f}]"


def _cell(row: Mapping[Any, Any], name: str) -> str:
    value, error, count = row[name], row[f"{name}_mcse"], row[COUNTS[name]]
    if pd.isna(value):
        return "no p-value" * (name == "rejection" and not row["n_curves"])
    cell = rate_cell(value, error, count) if MEASURES[name] is RATE else with_error(value, error)
    return cell + f", on {count}" * bool(count < row["n_ok"])


def measures_table(summary: pd.DataFrame, measures: Sequence[str], versus: str | None) -> Table:
    """A row for each estimand, point and method. An estimand with none of the measures is left out."""
    keys, estimands = grid_keys(summary), summary["estimand"]
    has_any = summary[list(measures)].notna().any(axis=1).groupby(estimands).transform("any")
    order = estimands.map({name: place for place, name in enumerate(estimands.unique())})
    summary = summary.loc[order[has_any | ~has_any.any()].sort_values(kind="stable").index].reset_index(drop=True)
    rows = summary.to_dict("records")
    cells = {"Estimand": summary["estimand"]} if summary["estimand"].nunique() > 1 else {}
    cells |= {key: summary[key].map(str) for key in keys} | {"Method": summary["method"]}
    if (summary["n_ok"] < summary["n_fits"]).any():
        cells["Usable fits"] = pd.Series([f"{row['n_ok']} of {row['n_fits']}" for row in rows])
    columns = [*keys, "method", "estimand", "n_ok", "n_fits"]
    for name in measures:
        cells[LABELS[name]] = pd.Series([_cell(row, name) for row in rows])
        columns += [name, f"{name}_mcse", COUNTS[name]]
        if (gap := f"{name}_difference") in summary:
            gaps = [with_error(row[gap], row[f"{gap}_mcse"], MEASURES[name] is RATE) for row in rows]
            cells[f"{LABELS[name]} less {versus}'s"] = pd.Series(gaps)
            columns += [gap, f"{gap}_mcse"]
    table = Table(cells)
    table.numbers = summary[list(dict.fromkeys(columns))]
    return table
