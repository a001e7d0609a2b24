"""The figures of a simulation study."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import seaborn as sns
from matplotlib.figure import Figure

from snmmstudy.formats.style import GREY, legend, line, literal, panels
from snmmstudy.formats.tables import symbol
from snmmstudy.paper.reports.study_tables import is_ours, side_by_side
from snmmstudy.study.store import Store, Task

Examples = Mapping[str, dict[str, Any]]  # each method's details on one data set
_QUANTILES = {"minimum": 0, "first quartile": 0.25, "median": 0.5, "third quartile": 0.75, "maximum": 1}


def _truth(axes: Any, context: Mapping[str, Any]) -> None:
    axes.plot(context["axis"], context["truth"], color="black", linewidth=0.9, label="true f")


def true_curve(context: Mapping[str, Any]) -> Figure:
    """f, with the range on which it is scored."""
    figure, (axes,) = panels(1, 1, 2.8)
    sns.lineplot(x=context["wide_axis"], y=context["wide_truth"], color="black", ax=axes)
    axes.axvspan(context["axis"][0], context["axis"][-1], color=GREY, alpha=0.12, linewidth=0)
    axes.set(xlabel="t", ylabel="f(t)")
    return figure


def estimates(context: Mapping[str, Any], examples: Examples) -> Figure:
    """f and each method's estimate and band."""
    figure, axes = panels(len(examples), 2 if len(examples) == 4 else 3, 2.7, sharex=True, sharey=True)
    for panel, (method, details) in zip(axes, examples.items(), strict=True):
        style = line(method, list(examples))
        if "lower" in details:
            panel.fill_between(
                context["axis"], details["lower"], details["upper"], color=style["color"], alpha=0.2, linewidth=0
            )
        _truth(panel, context)
        panel.plot(context["axis"], details["estimate"], **style)
        panel.set(title=literal(method), xlabel="t")
    axes[0].set_ylabel("f(t)")
    return legend(figure)


def subjects(context: Mapping[str, Any], examples: Examples) -> Figure:
    """The first subjects, with each method's fit."""
    groups = list(pd.DataFrame(context["example"]).groupby("subject"))
    figure, axes = panels(len(groups), 2, 1.5, sharex=True)
    for place, (panel, (subject, rows)) in enumerate(zip(axes, groups, strict=True)):
        for method, details in examples.items():
            panel.plot(
                details["subjects"]["times"],
                details["subjects"]["fits"][place],
                linewidth=0.9,
                **line(method, list(examples)),
            )
        panel.plot(rows["time"], rows["response"], "o", color="black", markersize=2.5, label="data")
        panel.set_title(f"subject {literal(subject)}", loc="left")
    figure.supxlabel("time")
    figure.supylabel("response")
    return legend(figure)


def ise_quantiles(context: Mapping[str, Any], usable: pd.DataFrame, store: Store) -> Figure:
    """For each method, its estimates at five quantiles of its own ISE."""
    methods = side_by_side(usable["method"])
    figure, axes = panels(5 * len(methods), 5, 1.7, 9.0, sharex=True, sharey=True)
    for row, method in enumerate(methods):
        ranked = usable[usable["method"] == method].sort_values("ise").to_dict("records")
        for panel, (name, share) in zip(axes[5 * row :], _QUANTILES.items(), strict=False):
            fit = ranked[round(share * (len(ranked) - 1))]
            _truth(panel, context)
            estimate = store.details(Task(fit["replicate"], method, fit["criterion"]))["estimate"]
            panel.plot(context["axis"], estimate, linewidth=1.1, **line(method, methods))
            panel.set_title(f"{name}, {fit['ise']:.3f}")
        axes[5 * row].set_ylabel(literal(method))
    figure.supxlabel("t")
    return legend(figure)


def spreads(usable: pd.DataFrame, truth: Mapping[str, float]) -> Figure:
    """Each estimate over the replicates, against its true value."""
    methods = list(usable["method"].unique())
    labels = usable["method"].map(literal)
    if usable["criterion"].nunique() > 1:
        labels = labels + ", " + usable["criterion"].str.upper()
    colours = {label: line(method, methods)["color"] for label, method in zip(labels, usable["method"], strict=True)}
    figure, axes = panels(len(truth), 3, 0.9 + 0.22 * len(colours), sharey=True)
    for panel, (name, value) in zip(axes, truth.items(), strict=True):
        means = {"marker": "D", "markerfacecolor": "white", "markeredgecolor": "black", "markersize": 3.5}
        sns.boxplot(
            x=usable[name],
            y=labels,
            hue=labels,
            palette=colours,
            orient="h",
            fliersize=1.5,
            linewidth=0.8,
            showmeans=True,
            meanprops=means,
            legend=False,
            ax=panel,
        )
        if name != "ise":
            panel.axvline(value, color="black", linestyle="--", linewidth=0.9)
        elif (usable[name] > 0).all():
            panel.set_xscale("log")
            panel.xaxis.set_major_formatter("{x:g}")
            panel.tick_params(which="minor", labelbottom=False)
        panel.set(xlabel="ISE" if name == "ise" else literal(symbol(name)), ylabel="")
    return figure


def traces(examples: Examples, truth: Mapping[str, float]) -> Figure:
    """The variances after each iteration, a row a method."""
    names = [name for name in truth if not name.startswith("mu")]
    figure, axes = panels(len(names) * len(examples), len(names), 1.5, 9.0)
    for row, (method, details) in enumerate(examples.items()):
        for panel, name in zip(axes[len(names) * row :], names, strict=False):
            values = details["trace"].get(name, [])
            panel.plot(np.arange(1, len(values) + 1), values, color=line(method, list(examples))["color"], linewidth=1)
            panel.axhline(truth[name], color="black", linestyle="--", linewidth=0.8)
            if details["burn_in"]:
                panel.axvline(details["burn_in"], color=GREY, linestyle=":")
            panel.set_title(literal(symbol(name)) if row == 0 else "")
            panel.locator_params(axis="x", integer=True, nbins=4)
        axes[len(names) * row].set_ylabel(literal(method))
    figure.supxlabel("iteration")
    return figure


def atom_frequencies(usable: pd.DataFrame, store: Store) -> pd.DataFrame:
    """For each method's twelve commonest atoms, the mean share of a fit's curves that hold them."""
    rows = []
    for method, fits in usable.groupby("method", sort=False):
        totals: Counter[str] = Counter()
        for replicate, criterion in zip(fits["replicate"], fits["criterion"], strict=True):
            shares = store.details(Task(replicate, str(method), criterion)).get("atoms", {})
            # A default dictionary is placed by each data set, so its atoms are pooled by kind.
            totals.update(_by_kind(shares) if is_ours(str(method)) else shares)
        rows += [
            {"method": method, "atom": atom, "frequency": total / len(fits)} for atom, total in totals.most_common(12)
        ]
    return pd.DataFrame(rows, columns=["method", "atom", "frequency"])


def _by_kind(shares: Mapping[str, float]) -> Counter[str]:
    kinds: Counter[str] = Counter()
    for name, share in shares.items():
        word = name.split("(")[0].split(" at ")[0]
        kinds.update(
            {
                {"1": "constant", "cos": "waves", "sin": "waves", "cubic": "cubic bumps", "triangle": "triangles"}.get(
                    word, word
                ): share
            }
        )
    return kinds


def atoms(frequencies: pd.DataFrame, methods: Sequence[str]) -> Figure:
    """Bars of `atom_frequencies`."""
    groups = list(frequencies.groupby("method", sort=False))
    figure, axes = panels(len(groups), 2, 3.0)
    for panel, (method, rows) in zip(axes, groups, strict=True):
        colour = line(str(method), methods)["color"]
        sns.barplot(x=rows["frequency"], y=rows["atom"].map(literal), color=colour, orient="h", errorbar=None, ax=panel)
        panel.set(
            title=literal(method),
            ylabel="",
            xlabel="atoms of this kind in a curve" if is_ours(str(method)) else "share of curves with the atom",
        )
    return figure
