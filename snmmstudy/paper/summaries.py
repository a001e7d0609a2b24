"""The summaries of the paper's studies, from `study`'s measures. Only fits that are `ok` count."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import combinations
from typing import Any

import pandas as pd

from snmmstudy.study import measures
from snmmstudy.study.measures import Z, median_error, replicates_to_settle

_MEASURES = ("empirical_se", "model_se", "model_se_relative_error", "bias_eliminated_coverage")
COLUMNS = [*(name + suffix for name in _MEASURES for suffix in ("", "_mcse")), "n_estimates", "n_std_errors"]
_MEANS = ("coverage", "band_width", "simultaneous_coverage", "n_atoms", "spline_df")


def groups(estimates: pd.DataFrame) -> Iterator[tuple[dict[str, Any], pd.DataFrame, pd.DataFrame]]:
    """For each method and criterion: their names, all their rows, and the usable ones."""
    for (method, criterion), rows in estimates.groupby(["method", "criterion"], sort=False):
        yield {"method": method, "criterion": criterion}, rows, rows[rows["status"] == "ok"]


def is_told_f(method: str) -> bool:
    """Whether a method's name says that it knows the true curve. It is compared only with its like."""
    return method.startswith("known_")


def unidentified(rows: pd.DataFrame) -> set[str]:
    """The parameters that any of a method's fits calls not identified."""
    return set(" ".join(rows["unidentified"].dropna().unique()).split())


def of_parameter(usable: pd.DataFrame, parameter: str) -> dict[str, float]:
    """The `COLUMNS` of one method's usable fits. A fit that lacks a value is left out of the measures that need it."""
    columns = [parameter, *(f"{prefix}_{parameter}" for prefix in ("std_error", "ci_low", "ci_high"))]
    fits = usable.reindex(columns=columns).set_axis(["estimate", "std_error", "ci_low", "ci_high"], axis=1)
    fits = fits.dropna(subset="estimate")
    with_errors = fits.dropna(subset="std_error")
    values = (
        *measures.empirical_se(fits["estimate"]),
        *measures.model_se(with_errors["std_error"]),
        *measures.relative_error(with_errors["estimate"], with_errors["std_error"]),
        *measures.coverage_of(fits["estimate"].mean(), fits.dropna(subset=["ci_low", "ci_high"])),
        len(fits),
        len(with_errors),
    )
    return dict(zip(COLUMNS, values, strict=True))


def at_the_end(table: pd.DataFrame) -> pd.DataFrame:
    """A summary that has gained columns, with those of later releases last, so that each keeps its place."""
    return table[sorted(table.columns, key=lambda name: ("pointwise_coverage" in name, name in COLUMNS))]


def summarise(estimates: pd.DataFrame, truth: Mapping[str, float]) -> pd.DataFrame:
    """The paper's mean, MSE and 95% interval of the mean; the bias; and how good a fit's own errors are."""
    summary = []
    for names, rows, usable in groups(estimates):
        conventions = unidentified(rows)
        for parameter, value in truth.items():
            mean, error, squares = usable[parameter].mean(), usable[parameter].sem(), (usable[parameter] - value) ** 2
            summary.append(
                names
                | {"parameter": parameter, "truth": value, "n_ok": len(usable), "mean": mean, "mse": squares.mean()}
                | {"ci_low": mean - Z * error, "ci_high": mean + Z * error, "bias": mean - value}
                | {"mean_mcse": error, "mse_mcse": squares.sem(), "n_fits": len(rows)}
                | {
                    "interval_coverage": usable[f"covers_{parameter}"].mean(),
                    "interval_coverage_mcse": usable[f"covers_{parameter}"].sem(),
                }
                | {"identified": parameter not in conventions, "n_intervals": usable[f"covers_{parameter}"].count()}
                | of_parameter(usable, parameter)
            )
    return pd.DataFrame(summary)


def summarise_curves(estimates: pd.DataFrame) -> pd.DataFrame:
    """A row a method: its fits by status, ISE, its band's coverage and width, its size, and the fits behind each."""
    summary = []
    for names, rows, usable in groups(estimates):
        entry = names | {
            f"n_{status}": int((rows["status"] == status).sum()) for status in ("ok", "not_converged", "error")
        }
        entry |= {"median_ise": usable["ise"].median(), "median_ise_mcse": median_error(usable["ise"])}
        for column in _MEANS:
            entry |= {column: usable[column].mean(), f"{column}_mcse": usable[column].sem()}
        entry |= {"band": next(iter(usable["band"].dropna()), ""), "median_seconds": rows["seconds"].median()}
        entry |= {f"n_with_{column}": usable[column].count() for column in ("ise", *_MEANS)}
        errors = usable.get("held_out_rmse", pd.Series(dtype=float))
        entry |= {"held_out_rmse": errors.mean(), "held_out_rmse_mcse": errors.sem()}
        pointwise = usable.get("pointwise_coverage", pd.Series(dtype=float))
        entry |= {"pointwise_coverage": pointwise.mean(), "pointwise_coverage_mcse": pointwise.sem()}
        summary.append(entry | {"n_with_pointwise_coverage": pointwise.count()})
    return pd.DataFrame(summary)


def power(estimates: pd.DataFrame, terms: Sequence[str], alpha: float) -> pd.DataFrame:
    """How often each covariate's test rejects, with Wilson's 95% interval. An unusable fit does not reject."""
    table = []
    for term in terms:
        for names, rows, usable in groups(estimates):
            n, count = len(rows), int((usable[f"p_{term}"] < alpha).sum())
            rate = measures.RATE.of((rows["status"] == "ok") & (rows[f"p_{term}"] < alpha))
            limits = measures.wilson_interval(count, n)
            table.append([*names.values(), term, n, len(usable), *rate, *limits, usable[f"p_{term}"].count()])
    columns = [
        "method",
        "criterion",
        "term",
        "n_fits",
        "n_ok",
        "power",
        "power_mcse",
        "ci_low",
        "ci_high",
        "n_p_values",
    ]
    return pd.DataFrame(table, columns=columns)


def paired(estimates: pd.DataFrame, truth: Mapping[str, float]) -> pd.DataFrame:
    """Differences between two methods on the data sets where both converged: of squared errors, and of ISE."""
    losses = {}
    for names, _, usable in groups(estimates):
        rows = usable.set_index("replicate")
        squares = {name: (rows[name] - value) ** 2 for name, value in truth.items() if not name.startswith("mu")}
        losses[names["method"], names["criterion"]] = pd.DataFrame(squares | {"ise": rows["ise"]})
    table = []
    for first, second in combinations(losses, 2):
        if first[1] == second[1] and is_told_f(first[0]) == is_told_f(second[0]):
            gaps = (losses[first] - losses[second]).dropna(how="all")
            table += [
                {"first": first[0], "second": second[0], "criterion": first[1], "n_both": gaps[name].count()}
                | {"measure": name, "difference": gaps[name].mean(), "mcse": gaps[name].sem()}
                for name in gaps
            ]
    replicates = estimates["replicate"].nunique()
    for row in table:
        row["replicates_needed"] = replicates_to_settle(row["difference"], row["mcse"], replicates)
    columns = ["first", "second", "criterion", "n_both", "measure", "difference", "mcse", "replicates_needed"]
    return pd.DataFrame(table, columns=columns)
