"""Our summaries against the published cells: a verdict for each, computed from the run."""

import json
from importlib import resources
from typing import Any

import numpy as np
import pandas as pd

AGREES, DIFFERS, UNIDENTIFIED, TOO_FEW = "agrees", "differs", "not identified", "too few fits"
LEAST_FITS = 10
RULE = (
    "A cell agrees if it lies within three joint standard errors of the published one. The published error comes "
    "from the printed interval; for an MSE, which has none, it is taken to be like ours. Rounding is allowed for."
)

_MIXING = (
    "The LASSO's variances depend on how well the sampler mixes, and the paper gives neither its proposals nor its "
    "number of moves (sweep saem.sweeps to see this). Haar atoms that fit single observations add to their spread."
)
_PAYS = (
    "Our snm's REML pays for all three unknown means. R's, which the paper used, differs from its ML only by the "
    "factor (n - df) / (n - 1 - df), so it keeps ML's downward bias."
)
_GCV = (
    "The estimate of sigma2 follows the smoothness that GCV picks, and the paper does not say how its GCV was "
    "searched or what became of fits that interpolated."
)
_SELECTED = (
    "The published snm rests on the 51 data sets on which R converged, and R's variances include the drift of the "
    "mean amplitude. Ours removes that drift and keeps nearly all the data sets."
)
_DOMAIN = (
    "The excess of sigma2 over the truth comes from fitting periodic Haar wavelets to peaks that occur once, so its "
    "size depends on their domain, which the paper leaves open (sweep dictionary to see this)."
)
_UNKNOWN = "No cause is established. Among this many cells, a gap of this size sometimes arises by chance."


def published() -> dict[str, Any]:
    """The paper's figures. Only reports read them."""
    return dict(
        json.loads(resources.files("snmmstudy.paper.reports").joinpath("published.json").read_text(encoding="utf-8"))
    )


def _rounding_variance(printed: str) -> float:
    return (10.0 ** -len(printed.partition(".")[2])) ** 2 / 12


def compare(table: str, summary: pd.DataFrame) -> pd.DataFrame:
    """A row for each published cell of a table that the summary, of one criterion, has a counterpart for."""
    cells, rows = published()[table], []
    for ours in summary.to_dict("records"):
        if ours["parameter"] not in cells.get(ours["method"], ()):
            continue
        mean, mse, low, high = cells[ours["method"]][ours["parameter"]]
        variance = ours["mean_mcse"] ** 2 + ((float(high) - float(low)) / 3.92) ** 2
        mse_variance = ours["mse_mcse"] ** 2 * (1 + ours["n_ok"] / cells[ours["method"]]["n"])
        for statistic, printed, joint in (
            ("mean", mean, variance),
            ("mse", mse, mse_variance),
            ("ci_low", low, variance),
            ("ci_high", high, variance),
        ):
            z = (ours[statistic] - float(printed)) / np.sqrt(joint + _rounding_variance(printed))
            verdict = AGREES if abs(z) <= 3 else DIFFERS
            verdict = UNIDENTIFIED if not ours["identified"] else TOO_FEW if ours["n_ok"] < LEAST_FITS else verdict
            names = {"table": table, "method": ours["method"], "parameter": ours["parameter"], "statistic": statistic}
            reason = _reason(table, ours["method"], ours["parameter"], z) if verdict == DIFFERS else ""
            rows.append(
                names
                | {"ours": ours[statistic], "published": float(printed), "z": z, "verdict": verdict, "reason": reason}
            )
    return pd.DataFrame(
        rows, columns=["table", "method", "parameter", "statistic", "ours", "published", "z", "verdict", "reason"]
    )


def _reason(table: str, method: str, parameter: str, z: float) -> str:
    """The likely cause of a difference, where one is known that acts in its direction."""
    if method == "lasso_saem":
        return _DOMAIN if parameter == "sigma2" else _MIXING
    if table == "table4":
        return _SELECTED
    if parameter == "sigma2":
        return _GCV
    return _PAYS if (table, method) == ("table3", "snm") and z > 0 else _UNKNOWN


def explanations(verdicts: pd.DataFrame) -> list[str]:
    """One sentence for each table, method and cause: the cells that differ, and why."""
    labels, sentences = {"mean": "mean", "mse": "MSE", "ci_low": "lower limit", "ci_high": "upper limit"}, []
    for (table, method, reason), cells in verdicts[verdicts["verdict"] == DIFFERS].groupby(
        ["table", "method", "reason"], sort=False
    ):
        gaps = ", ".join(
            f"{labels[c['statistic']]} of {c['parameter']} {c['ours']:.3g} against {c['published']:g}"
            for c in cells.to_dict("records")
        )
        sentences.append(f"Table {str(table)[-1]}, {method}: {gaps}. {reason}")
    return sentences
