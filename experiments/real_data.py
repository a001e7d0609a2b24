"""Held-out prediction on a folder of real data sets, beside R's general tools.

Usage: python experiments/real_data.py FOLDER SUITE

SUITE holds sets.csv (set, model), a file for each set (subject, time, response, fold, task), and peers.csv (set, task,
peer, rmse, interval_score) with the scores of the R packages on the same folds. real_data_peers.py writes that last
file, and describes the others.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

from snmmstudy import SNMM
from snmmstudy.formats.style import MARKERS, PALETTE, legend, panels, styled
from snmmstudy.report.page import Page

COLUMNS = ["subject", "time", "response"]
OURS = {"snmmstudy, auto scale": "auto", "snmmstudy, default": "identity"}  # each entry's response_scale
N_SEEDS = 2
CREDITS = {
    "auctions": "Jank and Shmueli (2010)",
    **dict.fromkeys(("berkeley_girls", "boys_from_birth", "girls_weight"), "Tuddenham and Snyder (1954)"),
    **dict.fromkeys(
        ("canada", "knee_angle", "lip", "pinch_force", "precipitation"),
        "Ramsay and Silverman (2005), and their sources",
    ),
    "bilirubin": "the Mayo Clinic",
    "brain_tract": "Johns Hopkins University and the Kennedy-Krieger Institute",
    "cd4": "the Multicenter AIDS Cohort Study",
    "child_weight": "the GUSTO study",
    "cows": "the authors of R's saemix",
    "fertility": "Gapminder",
    "gdp": "Summers and Heston (1991)",
    "infant_bmi": "the CONTENT study",
    "investment": "Grunfeld (1958)",
    "mavoglurant": "Wendling and others",
    "medfly_eggs": "Carey and others (1998)",
    "swimmers": "the French Swimming Federation",
    **dict.fromkeys(("warfarin", "warfarin_effect"), "O'Reilly and others (1963, 1968)"),
    "chicks": "Crowder and Hand (1990)",
    "cortisol": "Wang and Brown (1996)",
    "dialyzer": "Vonesh and Carter (1992)",
    "dieting": "Krone and others (2020)",
    **dict.fromkeys(("cefamandole", "dnase", "soybean"), "Davidian and Giltinan (1995)"),
    "dog_potassium": "Grizzle and Allen (1969)",
    "infant_length": "the SMOCC study",
    **dict.fromkeys(("milk", "spruce"), "Diggle, Liang and Zeger (1994)"),
    "ovary": "Pierson and Ginther (1987)",
    "oxboys": "Goldstein (1987)",
    "theophylline": "Upton, in Boeckmann, Sheiner and Beal (1994)",
}


def read_set(suite, name):
    return pd.read_csv(suite / f"{name}.csv", dtype={"subject": str})


def held_out(suite, name, model, entry, seed):
    """A row a task."""
    data, parts = read_set(suite, name), []
    for fold in range(4):
        estimator = SNMM(model, response_scale=OURS[entry], random_state=100 * seed + fold, verbose=False)
        with warnings.catch_warnings(action="ignore"):
            fit = estimator.fit(data.loc[data["fold"] != fold, COLUMNS])
        hidden = data[data["fold"] == fold]
        band = fit.predict_interval(hidden[COLUMNS[:2]])
        parts.append(hidden.join(band).assign(converged=fit.converged_))
    converged = np.mean([part["converged"].all() for part in parts])
    return scored(pd.concat(parts)).assign(converged=converged, set=name, peer=entry).reset_index()


def our_scores(suite, sets):
    """By entry, set and task, averaged over the seeds."""
    jobs = [
        delayed(held_out)(suite, name, model, entry, seed)
        for entry in OURS
        for name, model in sets[["set", "model"]].to_numpy()
        for seed in range(N_SEEDS)
    ]
    by_seed = pd.concat(Parallel(-1)(jobs)).groupby(["peer", "set", "task"], sort=False)
    return by_seed.agg(lambda values: values.mean(skipna=False)).reset_index()


def scored(rows):
    """By task: the RMSE, and the 95% intervals' score and coverage. One missing prediction leaves a score missing."""
    beyond = (rows["lower"] - rows["response"]).clip(lower=0) + (rows["response"] - rows["upper"]).clip(lower=0)
    losses = {
        "rmse": (rows["response"] - rows["estimate"]) ** 2,
        "interval_score": rows["upper"] - rows["lower"] + beyond * 2 / 0.05,
        "coverage": (beyond == 0).astype(float).where(beyond.notna()),
    }
    means = pd.DataFrame(losses).groupby(rows["task"]).agg(lambda values: values.mean(skipna=False))
    return means.assign(rmse=np.sqrt(means["rmse"]))


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("suite", type=Path)
    arguments = parser.parse_args()
    sets, peers = (pd.read_csv(arguments.suite / f"{name}.csv") for name in ("sets", "peers"))
    ours = our_scores(arguments.suite, sets)
    scores, keys = pd.concat([ours, peers], ignore_index=True), ["rmse", "interval_score"]
    best = peers.groupby(["set", "task"])[keys].min()
    scores[keys] /= best.loc[pd.MultiIndex.from_frame(scores[["set", "task"]])].to_numpy()

    def geometric(ratios):
        return np.exp(np.log(ratios).mean())

    table = scores.groupby(["task", "peer"], sort=False).agg(
        Sets=("rmse", "count"),
        RMSE=("rmse", geometric),
        Worst=("rmse", "max"),
        Score=("interval_score", geometric),
        Coverage=("coverage", "mean"),
    )
    table = table.reset_index().sort_values(["task", "RMSE"])
    arguments.folder.mkdir(parents=True, exist_ok=True)
    page, own = Page(arguments.folder, "Real data, against R"), scores[scores["peer"] == next(iter(OURS))]
    page.text(
        f"{len(sets)} public data sets, in four folds. 'fill' predicts hidden rows within a series, and 'forecast' its "
        "end. Every score is a ratio to that of the best R package on that set and task, so below 1 is a win. The "
        "defaults were developed with these sets in view, which favours them. Ours is joint_saem, with "
        f"response_scale='auto' and with its default scale, each over {N_SEEDS} seeds. A peer is scored on "
        "the sets that it applies to and did not fail on."
    )
    caption = "Geometric means over the sets, of the RMSE and of the 95% intervals' score; and the worst RMSE."
    page.table("summary", caption, table.rename(columns={"task": "Task", "peer": "Method"}), printed=True)
    wins = own.groupby("task")["rmse"].agg(lambda ratios: f"{(ratios < 1).sum()} of {len(ratios)}")
    by_task = "; ".join(f"{task}, {n}" for task, n in wins.items())
    page.text(f"With the auto scale, wins: {by_task}. Converged: {own['converged'].mean():.1%}.")
    with styled():
        figure, axes = panels(own["task"].nunique(), 2, 7.5, sharey=True)
        order = {name: place for place, name in enumerate(sets["set"][::-1])}
        for panel, (task, rows) in zip(axes, scores.groupby("task"), strict=True):
            for peer, each in rows.groupby("peer"):
                place = list(scores["peer"].unique()).index(peer)
                style = {"color": PALETTE[place % 7], "markersize": 4 if place else 6, "alpha": 0.6 if place else 1}
                style |= {"markerfacecolor": "none"} if place >= 7 else {}
                panel.plot(each["rmse"].clip(upper=2), each["set"].map(order), MARKERS[place % 7], label=peer, **style)
            panel.axvline(1, color="black", linewidth=0.8)
            panel.set(title=task, yticks=list(order.values()), yticklabels=list(order))
        figure.supxlabel("RMSE over the best R package's (2 or more at the edge)")
        page.figure("sets", "Each method on each set.", legend(figure))
    page.table("sets", "Ours with the auto scale, set by set.", own[["set", "task", *keys, "coverage", "converged"]])
    if credits := [CREDITS[name] for name in sets["set"] if name in CREDITS]:
        page.text(f"The data were collected or published by: {'; '.join(dict.fromkeys(credits))}.")
    print(page.write())


if __name__ == "__main__":
    main()
