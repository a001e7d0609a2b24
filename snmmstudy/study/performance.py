"""A study's stored rows as two tables: its estimates, and each method's performance measures."""

import math
import sys
from collections.abc import Iterator, Mapping
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from snmmstudy.study import measures
from snmmstudy.study.scoring import GIVEN, CurveScore
from snmmstudy.study.stopping import LEAST_VALUES, is_reached, never_zero
from snmmstudy.study.store import Store

MEASURES = {
    "bias": measures.MEAN,
    "empirical_se": measures.SPREAD,
    "model_se": measures.ROOT_MEAN_SQUARE,
    "rmse": measures.ROOT_MEAN_SQUARE,
    "coverage": measures.RATE,
    "width": measures.MEAN,
    "rejection": measures.RATE,
    "ise": measures.MEAN,
    "whole_coverage": measures.RATE,
    "excludes_zero": measures.RATE,
}
# The column that counts the fits behind each.
COUNTS = dict.fromkeys(("bias", "empirical_se", "rmse"), "n_estimates") | {"model_se": "n_std_errors"}
COUNTS |= dict.fromkeys(("coverage", "width", "whole_coverage", "excludes_zero"), "n_intervals")
COUNTS |= {"rejection": "n_p_values", "ise": "n_curves"}
TARGETS = (*MEASURES, "power")  # which is another word for rejection
_NUMBERS = ["truth", *GIVEN, *CurveScore._fields]
_ESTIMATES = ["replicate", "method", "estimand", "truth", *GIVEN, "status", "message", "seconds", *CurveScore._fields]
COLUMNS = {*_ESTIMATES, *MEASURES, *COUNTS.values(), *(f"{name}_mcse" for name in MEASURES), "n_ok", "n_fits"}
_BLOCK = 50_000  # rows that are Python objects at once


def tabulate(store: Store, context: Mapping[str, Any]) -> pd.DataFrame:
    """A row for each point, replicate, method and estimand that the `context` asks for."""
    rows, blocks = _rows(store, context), list[pd.DataFrame]()
    columns = ["point", "replicate", "method", "estimand", "status", "message", "seconds", *_NUMBERS]
    while (block := list(islice(rows, _BLOCK))) or not blocks:
        blocks.append(pd.DataFrame(block, columns=columns).astype(dict.fromkeys(columns[:3], int)))
    table = pd.concat(blocks, ignore_index=True)
    del blocks
    table = table.take(np.lexsort([table[name] for name in ("method", "replicate", "point")])).reset_index(drop=True)
    table["method"] = pd.Index(context["methods"]).take(table["method"])
    points = pd.DataFrame(list(context["points"].values())).take(table["point"]).reset_index(drop=True)
    return pd.concat([points, table[_ESTIMATES]], axis=1)


def _rows(store: Store, context: Mapping[str, Any]) -> Iterator[list[Any]]:
    points, methods = ({name: place for place, name in enumerate(context[key])} for key in ("points", "methods"))
    for (replicate, method, variant), row in store.items():
        if replicate < context["replicates"] and method in methods and variant in points:
            ending = [sys.intern(row["status"]), sys.intern(row["message"]), row["seconds"]]
            # A fit that killed its process has not even a truth.
            for name, numbers in (row.get("estimands") or dict.fromkeys(context["estimands"][variant], [])).items():
                missing = [math.nan] * (len(_NUMBERS) - len(numbers))
                yield [points[variant], replicate, methods[method], sys.intern(name), *ending, *numbers, *missing]


def grid_keys(table: pd.DataFrame) -> list[str]:
    """The columns of either table that tell the points apart."""
    return [name for name in table.columns[: table.columns.get_loc("method")] if name != "replicate"]


def values_of(fits: pd.DataFrame, level: float) -> dict[str, pd.Series]:
    """For each measure, what each fit adds to it; NaN where it gave nothing."""
    errors, truth, lower, upper = fits["estimate"] - fits["truth"], fits["truth"], fits["lower"], fits["upper"]
    covers = ((lower <= truth) & (truth <= upper)).astype(float).where(lower.notna() & truth.notna())
    return {
        "bias": errors,
        "empirical_se": errors.fillna(fits["estimate"]),  # a truth may differ between replicates, or be unknown
        "model_se": fits["std_error"],
        "rmse": errors,
        "coverage": covers.fillna(fits["coverage"]),
        "width": (upper - lower).fillna(fits["width"]),
        "rejection": (fits["p_value"] < round(1 - level, 12)).astype(float).where(fits["p_value"].notna()),
        **{name: fits[name] for name in ("ise", "whole_coverage", "excludes_zero")},
    }


def groups(estimates: pd.DataFrame, keys: list[str]) -> Iterator[tuple[dict[str, Any], pd.DataFrame]]:
    """The values of the keys and the rows of each group, in the order in which they first come."""
    for _, rows in estimates.groupby(keys, sort=False, dropna=False):
        yield {key: rows[key].iloc[0] for key in keys}, rows


def summarise(estimates: pd.DataFrame, level: float) -> pd.DataFrame:
    """A row for each point, method and estimand. Only fits that are `ok` count."""
    keys, summary = [*grid_keys(estimates), "method", "estimand"], []
    for names, rows in groups(estimates, keys):
        usable = rows[rows["status"] == "ok"]
        entry, counts = names | {"n_ok": len(usable)}, dict.fromkeys(COUNTS.values(), 0)
        for name, values in values_of(usable, level).items():
            entry[name], entry[f"{name}_mcse"] = MEASURES[name].of(values.dropna())
            counts[COUNTS[name]] = max(counts[COUNTS[name]], values.count())
        summary.append(entry | {"n_fits": len(rows)} | counts)
    return pd.DataFrame(summary)


def paired(estimates: pd.DataFrame, level: float, reference: str) -> pd.DataFrame:
    """Each method's measures less those of the `reference`, on the replicates where both gave a value."""
    keys, table = [*grid_keys(estimates), "estimand"], []
    for names, rows in groups(estimates, keys):
        usable = rows[rows["status"] == "ok"].set_index("replicate")
        theirs = values_of(usable[usable["method"] == reference], level)
        for method in [method for method in rows["method"].unique() if method != reference]:
            entry = names | {"method": method}
            for name, values in values_of(usable[usable["method"] == method], level).items():
                both = pd.concat([values, theirs[name]], axis=1).dropna()
                difference = MEASURES[name].difference(both.iloc[:, 0], both.iloc[:, 1])
                entry[f"{name}_difference"], entry[f"{name}_difference_mcse"] = difference
            table.append(entry)
    return pd.DataFrame(table)


def is_precise(summary: pd.DataFrame, targets: Mapping[str, float]) -> bool:
    """Whether every Monte Carlo error meets its target. A method is not held to what it never reports."""
    for row in summary.to_dict("records"):
        for name, target in targets.items():
            measure = "rejection" if name == "power" else name
            count, error = row[COUNTS[measure]], row[f"{measure}_mcse"]
            if math.isnan(row[measure]) and row["n_ok"] >= LEAST_VALUES:
                continue
            if not is_reached(never_zero(error, count) if MEASURES[measure] is measures.RATE else error, count, target):
                return False
    return True
