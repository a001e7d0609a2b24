"""Do tests and intervals hold in the hard designs: small noisy groups, clusters, other shapes, and rhythms?

Usage: python experiments/calibration.py FOLDER [--replicates N]

Each design is a `Study` on simulated data. A run resumes.
"""

import argparse
from functools import partial
from pathlib import Path

import cases
import numpy as np
import pandas as pd

from snmmstudy import SNMM, Study
from snmmstudy.generators import curves
from snmmstudy.report.page import Page

HOURS = np.arange(0, 24, 1.0)
B_LESS_A = {"at": {"group": "B"}, "versus": {"group": "A"}}
TEST, SHAPE = {"quantity": "test", "term": "group"}, {"quantity": "test_shape", "term": "group"}
DRUG = {"at": {"arm": "drug"}, "versus": {"arm": "control"}}


def case(rng, make, estimands, **options):
    """One of `cases` as a generator. Each estimand has its meaning and its true value."""
    frame = make(seed=int(rng.integers(2**31)), **options).rename(columns={"person": "cluster"})
    frame.attrs["estimands"] = {name: meaning for name, (meaning, _) in estimands.items()}
    return frame, {name: truth for name, (_, truth) in estimands.items()}


def daily(**options):
    return SNMM("circadian", period=24, **options)


def four_arms(data, rng):
    """The least of the adjusted p-values, so that a rejection is any false difference."""
    fit = SNMM("shape_invariant", covariates="arm", random_state=rng, verbose=False).fit(data)
    return {"any pair": {"p_value": fit.pairwise("arm", "auc")["p_value"].min()}, "converged": fit.converged_}


def equal_arms(rng):
    return curves(rng, 32, arms=list("abcd"))[0], {"any pair": np.nan}


NULL_TESTS = {
    "test": (TEST, np.nan),
    "test of means": (TEST | {"target": "mean"}, np.nan),
    "test_shape": (SHAPE, np.nan),
}
QUANTITIES = {
    f"{name}, {target}": meaning | DRUG | {"target": target}
    for target in ("typical", "mean")
    for name, meaning in {
        "auc": {"quantity": "auc"},
        "change": {"quantity": "change"},
        "time_to": {"quantity": "time_to", "value": 5},
    }.items()
}
TRIAL = {
    "curve": "10 * expit(t - 5)",
    "arms": ["control", "drug"],
    "shifts": {"phi2": "0.1 * drug", "phi3": "-0.5 * drug"},
}
DIFFERENCE = (
    {"quantity": "curve", "band": "simultaneous"} | B_LESS_A,
    pd.Series(0.6 * cases.second_shape(HOURS), HOURS),
)
BY_GROUP = SNMM("shape_invariant", covariates="group")
# Each design's words, generator and method.
DESIGNS = {
    "spread": (
        "6 patients beside 24 controls, with three times their spread of levels; no true difference",
        partial(case, make=cases.few_patients, estimands=NULL_TESTS),
        BY_GROUP,
    ),
    "noise": (
        "the same, with three times their noise instead",
        partial(case, make=cases.few_patients, estimands=NULL_TESTS, spread=1, noise=3),
        BY_GROUP,
    ),
    "clusters": (
        "16 people on 5 days each; no true difference",
        partial(case, make=cases.days_in_people, estimands=NULL_TESTS | {"peak_time": (B_LESS_A, 0.0)}),
        daily(covariates="group"),
    ),
    "shapes": (
        "two rhythms that differ in shape, with curve_by; the band is simultaneous",
        partial(case, make=cases.other_shape, estimands={"difference": DIFFERENCE}),
        daily(curve_by="group"),
    ),
    "no rhythm": (
        "correlated noise, and no rhythm",
        partial(case, make=cases.no_rhythm, estimands={"test_rhythm": ({}, np.nan)}, correlation=0.5),
        daily(),
    ),
    "period": (
        "a rhythm of 22.5 hours, with estimate_period",
        partial(case, make=cases.free_running, estimands={"period": ({}, 22.5)}),
        daily(estimate_period=True),
    ),
    "quantities": (
        "two arms of 15, of which one rises earlier and further",
        partial(curves, estimands=QUANTITIES, **TRIAL),
        SNMM("shape_invariant", covariates="arm"),
    ),
    "pairs": ("four equal arms of 8, whose areas are compared in pairs", equal_arms, four_arms),
}


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--replicates", type=int, default=200)
    arguments = parser.parse_args()
    tables = []
    for name, (_, generator, method) in DESIGNS.items():
        study = Study(generator, {"snmmstudy": method}, output_dir=arguments.folder / "fits" / name)
        results = study.run(arguments.replicates, n_jobs=-1)
        table = results.table(["rejection", "coverage", "whole_coverage"])
        counts = table.numbers[["n_ok", "n_fits"]].astype(str).agg(" of ".join, axis=1)
        shown = table.replace("no p-value", "")
        tables.append(shown.assign(Design=name, Estimand=table.numbers["estimand"], **{"Usable fits": counts}))
    page = Page(arguments.folder, "Tests and intervals in hard designs")
    page.facts({name: words for name, (words, _, _) in DESIGNS.items()})
    columns = ["Design", "Estimand", "Usable fits", "Rejection", "Coverage", "Whole coverage"]
    caption = (
        "Tests are at 5%, and intervals at 95%. With no true difference, a rejection is false. Only fits that "
        "converged count, and Monte Carlo errors are in brackets."
    )
    page.table("calibration", caption, pd.concat(tables)[columns], printed=True)
    print(page.write())


if __name__ == "__main__":
    main()
