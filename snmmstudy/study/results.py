"""What a run leaves: its tables, and for a study of the user's own, a table and a figure for a paper."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from snmmstudy.errors import InputError, check_choice
from snmmstudy.formats.files import unpacking
from snmmstudy.study import performance
from snmmstudy.study.store import FILE, Store
from snmmstudy.study.tables import Table, measures_table

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Unfinished(InputError):
    """A folder has nothing to show yet."""


@dataclass(frozen=True)
class Results:
    """A folder's manifest and tables. Each table is an attribute too, as in ``results.estimates``."""

    manifest: dict[str, Any]
    tables: dict[str, pd.DataFrame]
    stopped_at: int | None = None  # the number of replicates at which `target_mcse` was reached
    level: float = 0.95

    def __getitem__(self, name: str) -> pd.DataFrame:
        return self.tables[name]

    def __getattr__(self, name: str) -> pd.DataFrame:
        if name not in vars(self).get("tables", ()):
            raise AttributeError(f"these results have no {name!r}; they have {', '.join(vars(self).get('tables', ()))}")
        return self.tables[name]

    @property
    def has_estimands(self) -> bool:
        """Whether these are the results of a `Study`, or of a sweep of such studies."""
        return "estimand" in self.tables.get("summary", ())

    def measures(self) -> list[str]:
        """The performance measures that some method has."""
        return [name for name in performance.MEASURES if self._summary([], None)[name].notna().any()]

    def _summary(self, measures: Sequence[str], estimand: str | Sequence[str] | None) -> pd.DataFrame:
        if not self.has_estimands:
            raise InputError("table and plot are for a Study, or +experiment=study; see this folder's report instead")
        for name in measures:
            check_choice("measure", name, performance.MEASURES)
        known = self.summary["estimand"].unique().tolist()
        chosen = known if estimand is None else [estimand] if isinstance(estimand, str) else estimand
        for name in chosen:
            check_choice("estimand", name, known)
        return self.summary[self.summary["estimand"].isin(chosen)]

    def table(
        self,
        measures: str | Sequence[str] | None = None,
        versus: str | None = None,
        estimand: str | Sequence[str] | None = None,
    ) -> Table:
        """Some measures across the grid, each with its Monte Carlo error in brackets.

        Parameters
        ----------
        measures : list of str, optional
            Any of ``bias, empirical_se, model_se, rmse, coverage, width, rejection``, and for curves ``ise,
            whole_coverage, excludes_zero``. By default, all that some method has.
        versus : str, optional
            A method. Each measure then gets a column of its paired difference from that method's.
        estimand : str or list of str, optional
            By default, all.

        Returns
        -------
        Table
            A DataFrame of text, with ``to_latex``, ``to_markdown`` and ``write``; its ``numbers`` are in full.
        """
        chosen = self.measures() if measures is None else [measures] if isinstance(measures, str) else list(measures)
        summary = self._summary(chosen, estimand)
        if versus is not None:
            check_choice("method in versus", versus, summary["method"].unique())
            if len(differences := performance.paired(self.estimates, self.level, versus)):
                summary = summary.merge(differences, how="left")
        return measures_table(summary, chosen, versus)

    def plot(
        self,
        measure: str | Sequence[str],
        x: str | None = None,
        column: str | None = None,
        row: str | None = None,
        estimand: str | Sequence[str] | None = None,
    ) -> "Figure":
        """A measure against one of the grid's keys, with a line for each method and bars of two Monte Carlo errors.

        `column` and `row` each name another key, or ``"estimand"``, whose values get panels. Several measures get a
        row of panels each, and so does every value of a key that is not named: nothing is averaged over.
        """
        from snmmstudy.study.plots import measures_figure  # Matplotlib is slow to import, and workers never need it

        chosen = [measure] if isinstance(measure, str) else list(measure)
        return measures_figure(self._summary(chosen, estimand), chosen, x, column, row, self.level)


def stored(folder: Path, name: str) -> Path:
    """A file that a finished run has."""
    if not (folder / name).exists():
        raise Unfinished(f"'{folder}' has no {name} yet; run its command again")
    return folder / name


def read_study(folder: Path, manifest: dict[str, Any]) -> Results:
    """The fits that the last run of a `Study` asked for, and their summary. No code of the user's is run."""
    with Store(stored(folder, FILE).parent) as store, unpacking(folder / FILE, "a study's fits"):
        context = store.context
        estimates = performance.tabulate(store, context) if context else pd.DataFrame()
        if estimates.empty:
            raise Unfinished(f"'{folder}' holds no finished fit yet; run its command again")
        tables = {"estimates": estimates, "summary": performance.summarise(estimates, context["level"])}
        return Results(manifest, tables, context["stopped_at"], context["level"])


def hopeless_methods(estimates: pd.DataFrame) -> list[str]:
    """A sentence on each method all of whose fits failed, with the first cause."""
    failed = estimates[estimates["status"] == "error"]
    worked = estimates.loc[estimates["status"] != "error", "method"].unique()
    firsts = failed[~failed["method"].isin(worked)].drop_duplicates("method")
    return [f"All fits of {row['method']} failed. The first: {row['message']}" for row in firsts.to_dict("records")]


def shortfalls(estimates: pd.DataFrame, statuses: Sequence[str] = ("error", "not_converged", "ok")) -> list[str]:
    """A sentence on each method's fits that failed, that did not converge, or that have a note."""
    keys = performance.grid_keys(estimates)
    fits = estimates.drop_duplicates([*keys, "replicate", "method"])
    endings = {"error": "failed", "not_converged": "did not converge", "ok": "have a note"}
    sentences = []
    for method, own in fits.groupby("method", sort=False):
        is_notable = own["status"].isin(statuses) & ((own["status"] != "ok") | (own["message"] != ""))
        for status, rows in own[is_notable].groupby("status"):
            first = rows.iloc[0]
            place = ", ".join([f"replicate {first['replicate']}", *(f"{key}={first[key]}" for key in keys)])
            count = f"{len(rows)} of {len(own)} fits of {method} {endings[str(status)]}"
            sentences.append(f"{count}. The first is {place}. {first['message']}".strip())
    return sentences
