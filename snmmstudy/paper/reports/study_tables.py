"""The tables of a simulation study, laid out for reading."""

from collections.abc import Iterable
from typing import Any

import pandas as pd

from snmmstudy.config.settings import Settings
from snmmstudy.estimation.tuning.registry import METHODS
from snmmstudy.formats.tables import number, with_errors
from snmmstudy.paper.reports import comparison
from snmmstudy.paper.summaries import at_the_end
from snmmstudy.study.results import Results

BANDS = (
    "Coverage is the share of points inside the band that Band names: the one that the method's authors propose. The "
    "paper's is the Monte Carlo error of an average, and no confidence band. Pointwise coverage is that of each "
    "method's pointwise confidence band, and so compares like with like."
)
_STATISTICS = {"Mean": ("mean",), "MSE": ("mse",), "95% CI": ("ci_low", "ci_high")}


def is_ours(method: str) -> bool:
    """Whether a method is this project's own estimator."""
    return method in METHODS and METHODS[method].draws_f


def method_label(method: str) -> str:
    """Marks our own estimator wherever it stands among the paper's."""
    return f"{method} (not in the paper)" if is_ours(method) else method


def side_by_side(methods: Iterable[str]) -> list[str]:
    """The methods in their order, but with a method's second reading next to its first."""
    names = list(dict.fromkeys(methods))
    firsts = {name: METHODS[name].alias_of for name in names if name in METHODS and METHODS[name].alias_of in names}
    return sorted(names, key=lambda name: names.index(firsts.get(name) or name))


def _cell(statistic: str, values: list[str]) -> str:
    return f"[{'; '.join(values)}]" if statistic == "95% CI" and all(values) else values[0]


def paper_table(summary: pd.DataFrame, cells: dict[str, Any]) -> tuple[pd.DataFrame, pd.DataFrame]:
    """A summary of one criterion in the paper's layout, with the published `cells` beneath ours; and its numbers."""
    heads = {row["parameter"]: row["parameter"] for row in summary.to_dict("records")}
    truth = {row["parameter"]: f"{row['truth']:g}" for row in summary.to_dict("records")}
    rows = [{"Statistic": "True value", "Method": "", "Usable fits": ""} | truth]
    for statistic, keys in _STATISTICS.items():
        for place, method in enumerate(side_by_side(summary["method"])):
            records = summary[summary["method"] == method].to_dict("records")
            row = {"Statistic": "" if place else statistic, "Method": method_label(str(method))}
            row["Usable fits"] = f"{records[0]['n_ok']} of {records[0]['n_fits']}"
            rows.append(
                row
                | {
                    r["parameter"]: _cell(statistic, [number(r[key]) for key in keys]) + "*" * (not r["identified"])
                    for r in records
                }
            )
            if method in cells:
                places = [("mean", "mse", "ci_low", "ci_high").index(key) for key in keys]
                row = {"Statistic": "", "Method": f"{method}, published", "Usable fits": f"{cells[method]['n']} of 100"}
                rows.append(row | {name: _cell(statistic, [cells[method][name][k] for k in places]) for name in heads})
    data = summary.copy()
    for place, key in enumerate(("mean", "mse", "ci_low", "ci_high") if cells else ()):
        pairs = zip(data["method"], data["parameter"], strict=True)
        data[f"published_{key}"] = [
            float(cells[method][name][place]) if method in cells else None for method, name in pairs
        ]
    return pd.DataFrame(rows), at_the_end(data)


def wide(rows: pd.DataFrame, keys: list[str], column: str, cells: list[str]) -> pd.DataFrame:
    """Cells spread over the values of `column`, in the order in which rows and columns first come."""
    table: dict[tuple[Any, ...], dict[str, Any]] = {}
    for record, cell in zip(rows.to_dict("records"), cells, strict=True):
        table.setdefault(tuple(record[key] for key in keys), {key: record[key] for key in keys})[record[column]] = cell
    return pd.DataFrame(list(table.values()))


def _on_fewer(curves: pd.DataFrame, cells: list[str], measure: str) -> list[str]:
    """Say in a cell how many fits it rests on, where some usable ones lack the measure."""
    counts = zip(cells, curves[f"n_with_{measure}"], curves["n_ok"], strict=True)
    return [f"{cell}, on {count} of {usable}" if 0 < count < usable else cell for cell, count, usable in counts]


def band_names(curves: pd.DataFrame) -> pd.Series:
    """Which band each row's `coverage` is of."""
    return curves["band"].replace({"monte_carlo": "paper's"})


def curve_table(curves: pd.DataFrame) -> pd.DataFrame:
    """ISE, coverage, width and size, a row a method."""
    pointwise = with_errors(curves, "pointwise_coverage", "pointwise_coverage_mcse", True)
    columns = {
        "Method": curves["method"].map(method_label),
        "Criterion": curves["criterion"],
        "Usable fits": curves["n_ok"],
        "Median ISE": _on_fewer(curves, with_errors(curves, "median_ise", "median_ise_mcse"), "ise"),
        "Band": band_names(curves),
        "Coverage": _on_fewer(curves, with_errors(curves, "coverage", "coverage_mcse", True), "coverage"),
        "Width": _on_fewer(curves, with_errors(curves, "band_width", "band_width_mcse"), "band_width"),
        "Whole curve": with_errors(curves, "simultaneous_coverage", "simultaneous_coverage_mcse", True),
        "Atoms or df": curves["n_atoms"].fillna(curves["spline_df"]),
        "Pointwise coverage": _on_fewer(curves, pointwise, "pointwise_coverage"),
    }
    return pd.DataFrame(columns)


def verdict_table(verdicts: pd.DataFrame) -> pd.DataFrame:
    """A row for each table, method and parameter, with the verdict on each of its cells."""
    judged = (comparison.AGREES, comparison.DIFFERS)
    cells = [
        f"{verdict} ({z:+.1f})" if verdict in judged else verdict
        for verdict, z in zip(verdicts["verdict"], verdicts["z"], strict=True)
    ]
    table = wide(verdicts.assign(table=verdicts["table"].str[-1]), ["table", "method", "parameter"], "statistic", cells)
    return table.rename(columns={"mse": "MSE", "ci_low": "lower limit", "ci_high": "upper limit"})


def shortfalls(settings: Settings, results: Results) -> list[str]:
    """Warnings of the fits that are missing, of those that raised an error, and of what a program left unscored."""
    estimates, replicates = results.estimates, results.stopped_at or settings.replicates
    wanted = replicates * len(settings.methods) * len(settings.criteria)
    unfinished = f"{len(estimates)} of {'at most ' * bool(settings.targets)}{wanted} fits are stored"
    warnings = [f"The study is unfinished: {unfinished}."] * (len(estimates) < wanted)
    for method, rows in estimates[estimates["status"] == "error"].groupby("method"):
        warnings.append(f"{len(rows)} fits of {method} raised an error. The first: {rows['message'].iloc[0]}")
    noted = estimates[(estimates["status"] == "ok") & (estimates["message"] != "")]
    for method, rows in noted.groupby("method"):
        if command_of(settings, str(method)):
            warnings.append(f"{len(rows)} fits of {method} have a note. The first: {rows['message'].iloc[0]}")
    return warnings


def command_of(settings: Settings, method: str) -> str | None:
    """The command of a method that is a program, as text."""
    entry = settings.estimators.get(method, {})
    is_program = str(entry.get("_target_")).endswith(".ExternalEstimator") and isinstance(entry.get("command"), list)
    return " ".join(map(str, entry["command"])) if is_program else None
