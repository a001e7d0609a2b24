"""What a trial reports: the groups' mean curves beside their data, and quantities for all pairs of groups."""

from collections.abc import Mapping, Sequence
from typing import Any
from warnings import catch_warnings

import numpy as np
import pandas as pd

from snmmstudy.errors import FitWarning, InputError, warn
from snmmstudy.estimation.estimator import MixedEffectsEstimator as Fit
from snmmstudy.estimation.inputs.groups import categories
from snmmstudy.report.answers import cell, groups_of, p_values, shared_times
from snmmstudy.report.page import Page

_TAKEN_AS_PLAIN = 0.99  # the level of the band that a typical contrast must leave


def disagreements(fit: Fit) -> list[str]:
    """A warning for each group whose typical contrast lies outside the simultaneous band of its mean one."""
    first, *others = groups_of(fit)
    notes = []
    for group in others:
        times = shared_times(fit, group, first)
        typical = fit.contrast(times, group.at, first.at)["estimate"]
        mean = fit.contrast(times, group.at, first.at, "simultaneous", _TAKEN_AS_PLAIN, "mean")
        excess = np.maximum(mean["lower"] - typical, typical - mean["upper"])
        if excess.max() > 0:
            worst = mean.loc[excess.idxmax()]
            notes.append(
                f"For {group.label}, less {first.label}, the typical curves differ by {cell(typical[excess.idxmax()])} "
                f"at {fit.fitted_.data.time} {cell(worst['time'])}, and the mean curves by {cell(worst['estimate'])}. "
                "The groups may not share a shape, or their subjects differ widely in timing. Report the mean curves, "
                "which follow the data."
            )
    return notes


def quantity_tables(page: Page, fit: Fit, asked: Sequence[tuple[str, Mapping[str, Any]]], level: float) -> None:
    """Add each quantity by group, and its differences or ratios for all pairs of each covariate's groups."""
    if not asked:
        return
    groups, pairs = [], []
    with catch_warnings(record=True, action="always", category=FitWarning) as caught:
        for label, arguments in asked:
            alone = {key: value for key, value in arguments.items() if key != "ratio"}
            for group in groups_of(fit):
                found = fit.estimate(**alone, at=group.at, level=level).drop("p_value")
                groups.append({"quantity": label, "group": group.label or "all", **found})
            for term in sorted(categories(fit.fitted_.data)):
                try:
                    table = fit.pairwise(term, **arguments, level=level)
                except InputError as error:  # only the fit can show it, and the rest of the report is sound
                    warn(f"The pairs of {term!r} have no {label!r}: {error}.")
                    continue
                pairs += [{"quantity": label, "covariate": term, **row} for row in table.to_dict("records")]
    percent = f"{100 * level:g}%"
    caption = (
        f"Quantities of the curve, with {percent} intervals. Without `between`, each runs from the first observed "
        "time to the last."
    )
    _table(page, "quantities", caption, pd.DataFrame(groups))
    if pairs:
        caption = (
            f"Each pair of groups: the first less the second, or over it for a ratio. The {percent} intervals and the "
            "p-values hold for all of one quantity's pairs at once."
        )
        _table(page, "pairwise", caption, pd.DataFrame(pairs))
    page.bullets(dict.fromkeys(str(warning.message) for warning in caught), warning=True)


def _table(page: Page, name: str, caption: str, table: pd.DataFrame) -> None:
    shown = table.map(cell)
    if "p_value" in table:
        shown["p_value"] = p_values(table["p_value"])
    heads = {"std_error": "Standard error", "p_value": "p"}
    page.table(name, caption, shown.rename(columns=lambda key: heads.get(key, key.capitalize())), table, printed=True)
